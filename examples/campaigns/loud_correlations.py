"""Beside loud correlations, ln B is plain Monte Carlo's, and its stated error is its scatter.

Usage: loud_correlations.py [SEEDS [BATCHES]], 20 and 13,500 by default. A batch is 1,000 sources of
the plain Monte Carlo, and with none its values are taken from the tests.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import stats

from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.campaign import job_rng

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from loud_arrays import CASES, LoudArray

SEEDS, BATCHES = [*map(int, sys.argv[1:]), *(20, 13_500)[len(sys.argv[1:]) :]]
SETTINGS = SamplerSettings(draws=120, live_points=250, refits=1)

passed = []
low, high = np.sqrt(np.array(stats.chi2(SEEDS - 1).interval(0.999)) / (SEEDS - 1))
for case, (arguments, *expected) in CASES.items():
    loud, rng = LoudArray(*arguments), np.random.default_rng(0)
    if BATCHES:
        noise, apart = loud.noise(4000, rng), loud.noise(4000, rng, correlated=False)
        expected = noise.log_total - apart.log_total, loud.sources(noise, BATCHES, rng).log_total
    runs = [solve(loud.model, loud.prior, job_rng(k), SETTINGS) for k in range(SEEDS)]
    found = {
        "correlations": [(one.noise.draws.log_total, one.noise.error) for one in runs],
        "a binary": [(one.log_bayes_factor, one.error) for one in runs],
    }
    for (name, rows), plain in zip(found.items(), expected, strict=True):
        values, errors = np.transpose(rows)
        scatter, stated = values.std(ddof=1), np.sqrt(np.mean(errors**2))
        print(
            f"{case}: ln B of {name} is {values.mean():.2f} for {plain:.2f}; "
            f"scatter {scatter:.3f}, stated {stated:.3f}",
            flush=True,
        )
        passed += [abs(values.mean() - plain) < 0.3, low < scatter / stated < high]
sys.exit(not all(passed))
