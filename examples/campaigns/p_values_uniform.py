"""The full model's p-values are uniform, in red noise and a correlated background with no binary.

Each data set has noise of other sizes. Its rank among its own trials is spread over that rank's
step, so that it can be compared with a line. A killed run resumes in the same folder.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np

import bilby_nullstream as bn
from bilby_nullstream.inference.checks.coverage import coverage, verdict
from bilby_nullstream.inference.checks.model_comparison import COMPARED
from bilby_nullstream.inference.significance.false_alarm import from_parts
from bilby_nullstream.inference.significance.sampled_trials import Part, SampledTrials
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.simulation.arrays import with_new_noise

FREQUENCIES = {"one-frequency": 8e-9, "search": (5e-9, 15e-9)}
MODES = 6


def noisy_array(pulsars, rng):
    array = bn.simulate_array(pulsars, toas=60, uneven=True, timing_model=True)
    laws = [bn.PowerLaw(rng.uniform(-15, -13.5), rng.uniform(2, 5), MODES) for _ in array]
    own = [
        replace(pulsar, noise=bn.NoiseModel(power_laws=(replace(law, span=array.span),)))
        for pulsar, law in zip(array, laws, strict=True)
    ]
    background = bn.Background(rng.uniform(-14.8, -14.2), modes=MODES, correlations="hd")
    drawn = with_new_noise(replace(array, pulsars=own, background=background), rng)
    free = bn.FreeBackground(modes=MODES, correlations="hd")
    return replace(drawn, red_noise=bn.FreeRedNoise(modes=MODES), background=free)


def ranks(options, case, rng):
    """The spread ranks among simulations and among scrambles."""
    model = Model(noisy_array(options.pulsars, rng), WITH_PULSAR_TERMS)
    prior = SourcePrior.isotropic(FREQUENCIES[case], bn.AmplitudePrior.log_uniform(), CHIRP_MASSES)
    posterior = solve(model, prior, rng, COMPARED)
    parts = [
        Part(posterior.model, row.posterior.prior, row.log_prior, row.log_bayes_factor)
        for row in posterior.spectrum()
    ]
    trials, found = SampledTrials.of(posterior, parts), {}
    for kind in ("simulations", "scrambles"):
        if count := getattr(options, kind):
            values = np.array([trials.log_bayes_factors(kind, rng) for _ in range(count)])
            alarm = from_parts(kind, trials.observed, values, trials.log_weights, 0.0)
            found[kind] = (alarm.louder + rng.random()) / (count + 1)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=FREQUENCIES, default=list(FREQUENCIES))
    sizes = {"data-sets": 500, "pulsars": 8, "simulations": 9, "scrambles": 9, "workers": 1}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options, passed = parser.parse_args(), []
    for case in options.cases:
        settings = {
            name: getattr(options, name) for name in ("pulsars", "simulations", "scrambles")
        }
        running = {"journal": f"{case}.jsonl", "workers": options.workers, "progress": case}
        items, seed = [case] * options.data_sets, list(FREQUENCIES).index(case)
        found = run_campaign(ranks, items, options, seed=seed, settings=settings, **running)
        for kind in found[0]:
            p_values = [one[kind] for one in found]
            whole, low = verdict(p_values), coverage(p_values, 0.1)
            print(
                f"{case}, {kind}: {low.fraction:.1%} of {low.trials} below 0.1, "
                f"KS p = {whole.ks_p_value:.2g}"
            )
            passed.append(whole.calibrated and low.covers)
    sys.exit(0 if all(passed) else "missed")
