"""The paper's model: p-values under noise alone, and null tests of Earth terms, are uniform."""

import sys
import warnings
from itertools import islice

import numpy as np

import bilby_nullstream as bn
from bilby_nullstream.inference.checks.coverage import coverage, verdict
from bilby_nullstream.inference.checks.fitted_source import fitted_null_test
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.null_test import NullTest
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.simulation.arrays import with_new_noise
from bilby_nullstream.simulation.injections import Population, injections

TRIALS, NULL_TRIALS = 300, 1500
rng = np.random.default_rng(7)
warnings.filterwarnings("ignore", category=UserWarning)


def spread(alarm):
    """A rank among few trials, spread over its own step so that it can be compared with a line."""
    return (alarm.louder + rng.random()) / (len(alarm.trials) + 1)


def is_uniform(label, p_values):
    found = verdict(p_values)
    low = coverage(p_values, 0.1)
    print(f"{label}: {low.fraction:.1%} of {low.trials} below 0.1, KS p = {found.ks_p_value:.2g}")
    return found.calibrated and low.covers


passed = []
array = bn.simulate_array(
    12, toas=80, uneven=True, timing_model=True, red_noise=bn.PowerLaw(-14, 4, 10)
)
alarms = []
for seed in range(TRIALS):
    options = {"nside": 4, "simulations": 39, "scrambles": 39, "limits": False, "seed": seed}
    found = bn.scan(with_new_noise(array, rng), (1 / array.span, 2e-8), model="paper", **options)
    alarms.append([spread(found.simulations), spread(found.scrambles)])
passed += map(is_uniform, ["scan, simulations", "scan, scrambles"], np.transpose(alarms))

weighting = InnerProduct(bn.read_array(bn.fetch("epta-dr2")))
positions = weighting.array.positions
for snr in (5, 15):
    tests = []
    for one in islice(injections(weighting, Population(8e-9, snr=snr), rng), NULL_TRIALS):
        posterior = EarthTermLikelihood(one.products, positions, bn.AmplitudePrior.log_uniform())
        tests.append(fitted_null_test(posterior, rng, 200))
    passed.append(is_uniform(f"EPTA DR2, null test at SNR {snr}", [t.p_value for t in tests]))
    is_uniform("    were the fit ignored", [NullTest(t.chi2, t.dof).p_value for t in tests])
sys.exit(0 if all(passed) else "missed")
