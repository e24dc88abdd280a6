"""The evidence of a likelihood on the unit cube, by annealed adaptive importance sampling.

Each round draws from a mixture of Student-t kernels fitted to the last rounds, while the
likelihood's exponent climbs from 0 to 1. Every round after that is an unbiased estimate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.kernel_mixture import KernelMixture

_DRAWS_PER_ROUND = 1000
_KERNELS, _NEIGHBOURS, _FITTED_POINTS = 48, 40, 400
_OVERLAP = 0.4  # the effective fraction of a sample that survives one step in the exponent
_FEWEST_EFFECTIVE = 100
_ROUNDS_POOLED = 3
_SETTLING_ROUNDS, _FEWEST_FINAL_ROUNDS, _MOST_FINAL_ROUNDS = 2, 3, 24
_MOST_STEPS = 200


class Evidence(NamedTuple):
    """ln of the likelihood's mean over the cube, its standard error, and the best point seen."""

    log_evidence: float
    error: float
    best: Array
    evaluations: int


class _Round(NamedTuple):
    points: Array
    log_likelihood: Array
    log_proposal: Array

    def log_weights(self, exponent: float) -> Array:
        return exponent * self.log_likelihood - self.log_proposal


def annealed_evidence(
    log_likelihood: Callable[[Array], Array],
    periodic: Array,
    rng: np.random.Generator,
    tolerance: float = 0.1,
) -> Evidence:
    """``log_likelihood`` takes rows of points, and ``periodic`` flags the axes that wrap round.

    It stops when the error is below ``tolerance``, or gives up and reports a larger one. A mode
    that is never found is missing from both the value and the error. That befalls one with a
    thirtieth of the volume of another.
    """
    points = rng.random((2 * _DRAWS_PER_ROUND, len(periodic)))
    rounds = [_Round(points, log_likelihood(points), np.zeros(len(points)))]

    def add_round(exponent: float) -> _Round:
        points, log_weights, _ = _pooled(rounds, exponent)
        chosen = systematic_choice(_flattened(log_weights), _FITTED_POINTS, rng)
        centres = points[rng.permutation(chosen)[:_KERNELS]]
        proposal = KernelMixture(centres, points[np.unique(chosen)], _NEIGHBOURS, periodic)
        points, drawn = proposal.draw(_DRAWS_PER_ROUND, rng)
        # Dividing by the fraction that fell inside the cube normalises the density there.
        log_proposal = proposal.log_density(points) + math.log(drawn / len(points))
        rounds.append(_Round(points, log_likelihood(points), log_proposal))
        return rounds[-1]

    exponent = 0.0
    while exponent < 1:
        _, log_weights, values = _pooled(rounds, exponent)
        exponent = _next_exponent(_flattened(log_weights), values, exponent)
        exponent = exponent if len(rounds) < _MOST_STEPS else 1.0
        add_round(exponent)
    for _ in range(_SETTLING_ROUNDS - 1):
        add_round(1.0)
    final = []
    for count in range(1, _MOST_FINAL_ROUNDS + 1):
        final.append(add_round(1.0).log_weights(1.0))
        # The first rounds have the worst proposals, so a growing share of them is left out.
        log_weights = np.concatenate(final[count // 4 :])
        error = math.sqrt(max(1 / effective_size(log_weights) - 1 / len(log_weights), 0.0))
        if count >= _FEWEST_FINAL_ROUNDS and error < tolerance:
            break
    points, values, _ = map(np.concatenate, zip(*rounds, strict=True))
    log_mean = special.logsumexp(log_weights) - math.log(len(log_weights))
    return Evidence(float(log_mean), error, points[values.argmax()], len(points))


def effective_size(log_weights: Array) -> float:
    """How many independent draws a weighted sample is worth."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _pooled(rounds: list[_Round], exponent: float) -> tuple[Array, Array, Array]:
    """The last rounds' points, ln weights and ln L. Each round counts by its effective size."""
    recent = rounds[-_ROUNDS_POOLED:]
    parts = [one.log_weights(exponent) for one in recent]
    parts = [special.log_softmax(part) + math.log(effective_size(part)) for part in parts]
    points, values, _ = map(np.concatenate, zip(*recent, strict=True))
    return points, np.concatenate(parts), values


def systematic_choice(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices in proportion to their weights, with the least possible scatter."""
    levels = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(special.softmax(log_weights))[:-1], levels)


def _next_exponent(log_weights: Array, values: Array, exponent: float) -> float:
    """The highest that leaves enough of a sample effective. Its weights sum to one."""
    values = values - values.max()

    def excess(log_step: float) -> float:
        once, twice = (
            special.logsumexp(log_weights + n * math.exp(log_step) * values) for n in (1, 2)
        )
        return float(2 * once - twice - math.log(_OVERLAP))

    if excess(math.log(1 - exponent)) >= 0:
        return 1.0
    return exponent + math.exp(optimize.brentq(excess, -200, math.log(1 - exponent), xtol=0.02))


def _flattened(log_weights: Array) -> Array:
    """Normalised, with the largest weights clipped if too few points would otherwise count."""
    ranked = np.sort(log_weights)[::-1]
    for rank in (0, 2, 5, 10, 20, 40, _FEWEST_EFFECTIVE):
        clipped = np.minimum(log_weights, ranked[rank])
        if effective_size(clipped) >= _FEWEST_EFFECTIVE:
            break
    return special.log_softmax(clipped)
