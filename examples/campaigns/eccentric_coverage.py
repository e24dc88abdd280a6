"""Eccentric binaries through `analyse`: do its regions cover, and its eccentricities?

Each is in an array of its own, with red noise and a correlated background. The arguments are the
first binary's number and the last's, plus one. The only options that `analyse` gets turn off its
p-values, which change no map. Each takes a few minutes.

With --question, a tenth as long: in place of the search, a circular binary is fitted only where the
pulsars have the most power, and the same question is asked of it. With --circular, the binaries
have no eccentricity.
"""

import math
import sys
import time
import warnings

import numpy as np
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream.inference.search.harmonics import eccentric_orbit
from bilby_nullstream.inference.solve.solve import QUICK, solve
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.choice import FULL
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.antenna import random_directions
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.simulation.arrays import draw_distances

SEED, SNR = 27, 20
warnings.simplefilter("ignore", bn.ResultWarning)


def simulated(number, circular):
    rng = np.random.default_rng([SEED, number])
    array = bn.simulate_array(
        8,
        toas=80,
        span=6 * YEAR,
        timing_model=True,
        red_noise=bn.PowerLaw(-14.3, 3),
        background=bn.Background(-14.7, correlations="hd"),
        seed=rng,
    )
    source = bn.Source(
        *np.ravel(random_directions(1, rng)),
        frequency=rng.uniform(15e-9, 25e-9),
        cos_iota=rng.uniform(-1, 1),
        psi=rng.uniform(0, np.pi),
        phase=rng.uniform(0, 2 * np.pi),
        chirp_mass=10 ** rng.uniform(7, 9),
        eccentricity=rng.uniform(0.1, 0.7) * (not circular),
        mean_anomaly=rng.uniform(0, 2 * np.pi),
        mass_ratio=10 ** rng.uniform(-2, 0),
    )
    return bn.inject(array, source, snr=SNR, distances=draw_distances(array, rng)), source


def analysed(array):
    """The map, ln B against a circular orbit, the eccentricity's quantiles, and a remark."""
    result = bn.analyse(array, simulations=0, scrambles=0)
    assert result.failure is None, result.failure
    orbit, second = result.search.orbit, result.search.second
    said = f"{result.search.frequency * 1e9:.1f} nHz, {result.verdict}"
    said += ", and a second" * bool(second and second.has_evidence)
    if orbit is None:
        return result.skymap, math.nan, [math.nan] * 3, said
    return result.skymap, orbit["log_bayes_factor"], orbit["eccentricity_5_50_95"], said


def questioned(array):
    tried, rng = np.arange(1.5, 1e-7 * array.span, 0.1) / array.span, np.random.default_rng(0)
    powers = [np.sum(x.whitened()[0] ** 2) for x in InnerProduct(array).apart.spectrum(tried)]
    window = tuple(tried[np.argmax(powers)] + np.array([-0.75, 0.75]) / array.span)
    prior = SourcePrior.isotropic(window, bn.AmplitudePrior.log_uniform(), CHIRP_MASSES)
    model = Model(FULL.applied_to(array), WITH_PULSAR_TERMS)
    circular = solve(model, prior, rng, QUICK, with_signals=True, in_one_bin=True)
    density, log_b = 1 / math.log(window[1] / window[0]), circular.log_bayes_factor
    orbit = eccentric_orbit(circular, density, 1000, Stages(None, 1, False), rng, log_b)
    gain = orbit.log_bayes_factor - log_b
    best = orbit if gain >= EVIDENCE_THRESHOLD else circular
    said = f"{best.frequency * 1e9:.1f} nHz, peak {circular.frequency * 1e9:.1f}, ln B {log_b:.1f}"
    said += ", in doubt" * bool(best.doubts)
    return best.skymap(), gain, orbit.samples.quantiles("eccentricity", [0.05, 0.5, 0.95]), said


def measured(number):
    (array, source), start = simulated(number, "--circular" in sys.argv), time.process_time()
    find = questioned if "--question" in sys.argv else analysed
    skymap, gain, (low, median, high), said = find(array)
    level = float(skymap.crossmatch(source.ra, source.dec).searched_probability)
    print(
        f"{number}: e {source.eccentricity:.3f}, found {low:.3f} {median:.3f} {high:.3f}; "
        f"region {level:.3f}; {gain:.1f} against circular; {source.frequency * 1e9:.1f} nHz, "
        f"found {said}; {time.process_time() - start:.0f} s",
        flush=True,
    )
    return {
        "in the 50% region": level < 0.5,
        "in the 90% region": level < 0.9,
        "e in its 90% interval": low <= source.eccentricity <= high,
        "e below its median": source.eccentricity < median,
        "an eccentric orbit is favoured": gain >= EVIDENCE_THRESHOLD,
    }


if __name__ == "__main__":
    numbers = [int(one) for one in sys.argv[1:] if one.isdecimal()] or [0, 40]
    rows = list(map(measured, range(*numbers)))
    for name in rows[0]:
        print(f"{name}: {sum(row[name] for row in rows)} of {len(rows)}")
    for level in (0.5, 0.9):
        print(f"99.9% interval for {level:.0%}:", *stats.binom.interval(0.999, len(rows), level))
