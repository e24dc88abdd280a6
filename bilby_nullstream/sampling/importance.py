"""The posterior and the evidence of a likelihood on the unit cube.

Nested sampling finds the modes. Importance sampling, from kernels fitted to its points, then gives
their shares and the evidence without its bias. The two evidences check each other.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.sampling.kernel_mixture import KernelMixture
from bilby_nullstream.sampling.nested import Pool
from bilby_nullstream.sampling.weighted_points import WeightedPoints

_FEWEST_KERNELS, _MOST_KERNELS, _POINTS_PER_KERNEL = 6, 32, 60
_FITTED_POINTS, _PLAIN_REFITS, _REFITS = 4000, 2, 6
_FEWEST_TRIES = 2000  # the unit of a round's size
_MOST_TRIES = 48  # in all, for each effective point that is wanted
_LARGEST_GAP = 1.5  # in ln evidence. Nested sampling's is usually 0.05 to 0.2 too low
_CONVERGED_SHARE = 0.2  # of the effective size that was asked for


class CubePosterior(NamedTuple):
    """A weighted sample, the standard error of its ln evidence, and whether to trust both."""

    sample: WeightedPoints
    error: float
    converged: bool
    evaluations: int


def refined(pool: Pool, effective_size: int, rng: np.random.Generator) -> CubePosterior:
    """A sample worth ``effective_size`` draws, from the pool that ``climb`` leaves.

    A mode that the climb never found is missing from both the sample and the error.
    """
    first_estimate, base = pool.weighted.log_evidence, max(effective_size, _FEWEST_TRIES)
    rounds: list[WeightedPoints] = []
    tries = 2 * base
    while True:
        proposal = fitted_proposal(pool.weighted, pool.periodic, rng, pool.values)
        points = pool.add(proposal, tries)
        log_weights = pool.values[-tries:] - np.log(tries * proposal.density(points))
        rounds.append(WeightedPoints(points, log_weights))
        sample = _averaged(rounds)
        lacking = effective_size / sample.effective_size - 1
        if lacking <= 0 or sum(len(one.points) for one in rounds) >= _MOST_TRIES * base:
            break
        tries = int(np.clip(1.1 * lacking * len(sample.points), base / 2, base * (1 + len(rounds))))
    error, gap = sample.effective_size**-0.5, abs(sample.log_evidence - first_estimate)
    converged = gap < _LARGEST_GAP and sample.effective_size > _CONVERGED_SHARE * effective_size
    error = error if converged else max(error, gap)
    return CubePosterior(sample, error, converged, len(pool.points))


def fitted_proposal(
    sample: WeightedPoints,
    periodic: Array,
    rng: np.random.Generator,
    log_densities: Array | None = None,
) -> KernelMixture:
    """As many kernels as the sample can shape. Its largest weights are cut, lest they be all.

    Given the target's ``log_densities``, the fit leans towards the points that it serves worst,
    since those set the variance of its weights.
    """
    cut = np.sort(sample.log_weights)[-1 - math.isqrt(len(sample.log_weights)) // 12]
    indexed = WeightedPoints(np.arange(len(sample.points)), np.minimum(sample.log_weights, cut))
    rows, counts = np.unique(indexed.resampled(_FITTED_POINTS, rng), return_counts=True)
    points, size = sample.points[rows], min(indexed.effective_size, len(rows))
    kernels = int(np.clip(size / _POINTS_PER_KERNEL, _FEWEST_KERNELS, _MOST_KERNELS))
    mixture = KernelMixture.around(points, kernels, len(points) // kernels + 20, periodic, rng)
    for step in range(_REFITS):
        leaning = None if log_densities is None or step < _PLAIN_REFITS else log_densities[rows]
        mixture = mixture.refitted(points, counts * size / _FITTED_POINTS, leaning)
    return mixture


def _averaged(rounds: list[WeightedPoints]) -> WeightedPoints:
    """Each round is unbiased. The first have the worst proposals, so some of them are left out."""
    kept = rounds[len(rounds) // 3 :]
    total = sum(len(one.points) for one in kept)
    return WeightedPoints(
        np.concatenate([one.points for one in kept]),
        np.concatenate([one.log_weights + math.log(len(one.points) / total) for one in kept]),
    )
