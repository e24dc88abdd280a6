"""The posterior and the evidence of a likelihood on the unit cube.

Nested sampling finds the modes. Importance sampling, from kernels fitted to its points, then gives
their shares and the evidence without its bias. The two evidences check each other.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.sampling.kernel_mixture import KernelMixture
from bilby_nullstream.sampling.nested import nested_points
from bilby_nullstream.sampling.weighted_points import LogLikelihood, WeightedPoints

_FEWEST_KERNELS, _MOST_KERNELS, _POINTS_PER_KERNEL = 8, 48, 80
_FITTED_POINTS, _REFITS = 6000, 8
_FEWEST_TRIES = 4000  # in one round
_MOST_ROUNDS = 24
_CHUNK = 2000
_LARGEST_GAP = 1.5  # in ln evidence. Nested sampling's is usually 0.1 to 0.6 too high
_TOO_FEW = 0.2  # of the effective size that was asked for


class CubePosterior(NamedTuple):
    """A weighted sample, the standard error of its ln evidence, and whether to trust both."""

    sample: WeightedPoints
    error: float
    converged: bool
    evaluations: int


def cube_posterior(
    log_likelihood: LogLikelihood,
    periodic: Array,
    effective_size: int,
    live_points: int,
    rng: np.random.Generator,
) -> CubePosterior:
    """A sample worth ``effective_size`` draws. ``periodic`` flags the axes that wrap round.

    A mode that the live points never find is missing from both the sample and the error.
    """
    evaluations = 0

    def counted(points: Array) -> Array:
        nonlocal evaluations
        evaluations += len(points)
        return log_likelihood(points)

    nested = nested_points(counted, periodic, live_points, rng)
    rounds: list[WeightedPoints] = []
    for _ in range(_MOST_ROUNDS):
        proposal = fitted_proposal(_pooled([nested, *rounds]), periodic, rng)
        rounds.append(_round(counted, proposal, max(_FEWEST_TRIES, 2 * effective_size), rng))
        sample = _averaged(rounds)
        if len(rounds) > 1 and sample.effective_size >= effective_size:
            break
    error, gap = sample.effective_size**-0.5, abs(sample.log_evidence - nested.log_evidence)
    converged = gap < _LARGEST_GAP and sample.effective_size > _TOO_FEW * effective_size
    return CubePosterior(sample, error if converged else max(error, gap), converged, evaluations)


def fitted_proposal(
    sample: WeightedPoints, periodic: Array, rng: np.random.Generator
) -> KernelMixture:
    """As many kernels as the sample can shape. Its largest weights are cut, lest they be all."""
    cut = np.sort(sample.log_weights)[-math.isqrt(len(sample.log_weights)) // 4]
    indexed = WeightedPoints(np.arange(len(sample.points)), np.minimum(sample.log_weights, cut))
    rows, counts = np.unique(indexed.resampled(_FITTED_POINTS, rng), return_counts=True)
    points, size = sample.points[rows], min(indexed.effective_size, len(rows))
    kernels = int(np.clip(size / _POINTS_PER_KERNEL, _FEWEST_KERNELS, _MOST_KERNELS))
    mixture = KernelMixture.around(points, kernels, len(points) // kernels + 20, periodic, rng)
    for _ in range(_REFITS):
        mixture = mixture.refitted(points, counts * size / _FITTED_POINTS)
    return mixture


def _round(
    log_likelihood: LogLikelihood, proposal: KernelMixture, tries: int, rng: np.random.Generator
) -> WeightedPoints:
    points = proposal.draw(tries, rng)
    chunks = np.array_split(points, 1 + len(points) // _CHUNK)
    log_weights = [log_likelihood(chunk) - proposal.log_density(chunk) for chunk in chunks]
    return WeightedPoints(points, np.concatenate(log_weights) - math.log(tries))


def _averaged(rounds: list[WeightedPoints]) -> WeightedPoints:
    """Each round is unbiased. The first have the worst proposals, so some of them are left out."""
    kept = rounds[len(rounds) // 3 :]
    points, log_weights = map(np.concatenate, zip(*kept, strict=True))
    return WeightedPoints(points, log_weights - math.log(len(kept)))


def _pooled(samples: list[WeightedPoints]) -> WeightedPoints:
    """To fit a proposal to: each sample counts by its effective size."""
    weights = [
        special.log_softmax(one.log_weights) + math.log(one.effective_size) for one in samples
    ]
    return WeightedPoints(np.concatenate([one.points for one in samples]), np.concatenate(weights))
