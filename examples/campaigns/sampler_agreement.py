"""The samplers agree with each other and with grid mode, at SNR 12: simulated, and in EPTA DR2.

Passes if every pair's marginals are within 0.01 bit at 2,000 independent samples or more,
dynesty's ln B is within three of its error bars of grid mode's, and areas agree to 15%.
dynesty samples all six parameters of the simulated source, and only the position of the other.
"""

import sys
from itertools import combinations
from pathlib import Path

import bilby
import numpy as np
from scipy import spatial, stats

import bilby_nullstream as bn

sys.path.insert(0, str(Path(__file__).parents[1]))
sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from compare_samplers import NAMES, SOURCE, compare, run_samplers, simulated_array
from timing import data_folder

SKY_ONLY = ("amplitudes", {"nlive": 1000, "sample": "unif", "bootstrap": 0})


def divergence(first, second):
    """The Jensen-Shannon divergence in bits, between kernel estimates as in bilby's reviews."""
    grid = np.linspace(min(first.min(), second.min()), max(first.max(), second.max()), 100)
    width = max(len(first) ** -0.2, len(second) ** -0.2)
    densities = [stats.gaussian_kde(samples, width)(grid) for samples in (first, second)]
    return spatial.distance.jensenshannon(*densities, base=2) ** 2


bilby.core.utils.setup_logger(log_level="WARNING")
epta = bn.inject(bn.read_array(data_folder() / "epta_dr2"), SOURCE, snr=12)
passed = True
for name, array in {"simulated": simulated_array(), "epta_dr2": epta}.items():
    results = run_samplers(array, name, **({"dynesty": SKY_ONLY} if array is epta else {}))
    print(f"\n{name}")
    grid, *maps = compare(array, results, name).values()
    worst, where = max(
        (divergence(results[a].posterior[key], results[b].posterior[key]), f"{key}, {a} and {b}")
        for a, b in combinations(results, 2)
        for key in NAMES
    )
    nested = results["dynesty"]
    sigmas = (nested.log_bayes_factor - grid.log_bayes_factor) / nested.log_evidence_err
    areas = max(abs(skymap.credible_area() / grid.credible_area() - 1) for skymap in maps)
    fewest = min(len(result.posterior) for result in results.values())
    print(f"largest divergence {worst:.4f} bit ({where}); fewest samples {fewest}")
    print(
        f"dynesty's ln B is off by {sigmas:+.1f} error bars; areas by at most {areas:.1%}",
        flush=True,
    )
    passed &= worst < 0.01 and fewest >= 2000 and abs(sigmas) < 3 and areas < 0.15
sys.exit(int(not passed))
