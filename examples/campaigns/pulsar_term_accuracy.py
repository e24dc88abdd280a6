"""The pulsar-term kernel against a plain sum over dense grids, at and beside the true source."""

import itertools
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import bilby_nullstream as bn

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from plain_pulsar_term import case, log_ratio

warnings.simplefilter("ignore", bn.ResultWarning)
binaries = [(3e-9, 1e7), (3e-9, 2e10), (8e-9, 1e8), (8e-9, 3e9), (2e-8, 3e8), (5e-8, 1e9)]
errors = []
for seed, (binary, snr) in enumerate(itertools.product(binaries, [1, 5, 25, 100])):
    array, source = case(*binary, snr, seed)
    if seed % 3:
        source = replace(source, ra=source.ra + 1 / snr, chirp_mass=1.2 * source.chirp_mass)
    ours = bn.PulsarTermLikelihood(array).log_likelihood_ratio(vars(source))
    errors.append(abs(ours - log_ratio(array, source, 1000 + 50 * snr, 64 + 7 * snr)))
print(f"{len(errors)} cases from SNR 1 to 100: the largest error in ln L is {max(errors):.1e}")
sys.exit(int(max(errors) > 0.01))
