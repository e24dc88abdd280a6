"""The posterior and the evidence of a likelihood on the unit cube.

Nested sampling finds the modes. Importance sampling, from kernels fitted to its points, then gives
their shares and the evidence without its bias. The two evidences check each other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.sampling.kernel_mixture import KernelMixture
from bilby_nullstream.sampling.nested import Pool
from bilby_nullstream.sampling.weighted_points import WeightedPoints

_FEWEST_KERNELS, _MOST_KERNELS, _POINTS_PER_KERNEL = 6, 32, 60
_FITTED_POINTS, _PLAIN_REFITS, _REFITS = 4000, 2, 6
_FEWEST_TRIES = 2000  # the unit of a round's size
_WIDER, _ODDS = 1.8, (4, 1)  # a wider copy of the kernels bounds the weights at their fringes
_LARGEST_GAP = 1.5  # in ln evidence. Nested sampling's is usually 0.05 to 0.2 too low
_CONVERGED_SHARE = 0.2  # of the effective size that was asked for


class CubePosterior(NamedTuple):
    """A weighted sample, the standard error of its ln evidence, and whether to trust both."""

    sample: WeightedPoints
    error: float
    converged: bool
    evaluations: int


def refined(
    pool: Pool,
    effective_size: int,
    rng: np.random.Generator,
    shortfall: Callable[[WeightedPoints], float] = lambda _: 0.0,
    most_tries: int = 75,
) -> CubePosterior:
    """A sample worth ``effective_size`` draws, from the pool that ``climb`` leaves.

    ``shortfall`` is the factor by which a sample must grow to meet any other need, and
    ``most_tries`` bounds the points that are drawn for each effective one. A mode that the climb
    never found is missing from both the sample and the error.
    """
    climbed, values, base = pool.weighted, pool.values, max(effective_size, _FEWEST_TRIES)
    rounds: list[WeightedPoints] = []
    tries = 2 * base
    while True:
        seen = WeightedPoints.averaged([climbed, *rounds])
        proposal = defended_proposal(seen, pool.periodic, rng, values)
        points = proposal.draw(tries, rng)
        values = np.append(values, pool.log_likelihood(points))
        log_weights = values[-tries:] - np.log(tries * proposal.density(points))
        rounds.append(WeightedPoints(points, log_weights))
        sample = WeightedPoints.averaged(
            rounds[len(rounds) // 3 :]
        )  # the first have the worst proposals
        lacking = max(effective_size / sample.effective_size, shortfall(sample)) - 1
        if lacking <= 0 or sum(len(one.points) for one in rounds) >= most_tries * base:
            break
        tries = int(np.clip(1.1 * lacking * len(sample.points), base / 2, base * (1 + len(rounds))))
    error = math.sqrt(max(1 / sample.effective_size - 1 / len(sample.points), 0.0))
    gap = abs(sample.log_evidence - climbed.log_evidence)
    converged = gap < _LARGEST_GAP and sample.effective_size > _CONVERGED_SHARE * effective_size
    return CubePosterior(sample, error if converged else max(error, gap), converged, len(values))


def defended_proposal(
    sample: WeightedPoints,
    periodic: Array,
    rng: np.random.Generator,
    log_densities: Array | None = None,
) -> KernelMixture:
    fitted = fitted_proposal(sample, periodic, rng, log_densities)
    return KernelMixture.joined([fitted, fitted._replace(roots=_WIDER * fitted.roots)], _ODDS)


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
