"""Posterior draws on the unit cube, by sequential Monte Carlo.

Particles are reweighted while the likelihood's exponent climbs from 0 to 1, and moved by
Metropolis steps in between. This costs ten times as much as ``annealing``, but a narrow mode keeps
its share of the particles even where no fitted proposal covers it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.annealing import (
    KernelMixture,
    effective_size,
    next_exponent,
    systematic_choice,
)

PARTICLES = 2000
_OVERLAP = 0.5
_MOST_STEPS = 300
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 10
_LOCAL_WORTH = 0.25  # of an accepted local step, beside an independent one
_CORRELATION = 3.0  # how much the particles' shared ancestry inflates the evidence's variance


class Particles(NamedTuple):
    """Points of equal weight, and the evidence. ``mixing`` is below 1 if moves were rare."""

    points: Array
    log_evidence: float
    error: float
    evaluations: int
    mixing: float


def tempered_draws(
    log_likelihood: Callable[[Array], Array], periodic: Array, count: int, rng: np.random.Generator
) -> Particles:
    """``log_likelihood`` takes rows of points, and ``periodic`` flags the axes that wrap round."""
    swarm = _Swarm(log_likelihood, periodic, rng)
    exponent = log_evidence = variance = 0.0
    for step in range(_MOST_STEPS, 0, -1):
        even = np.full(PARTICLES, -math.log(PARTICLES))
        higher = next_exponent(even, swarm.values, exponent, _OVERLAP) if step > 1 else 1.0
        log_weights = (higher - exponent) * swarm.values
        log_evidence += special.logsumexp(log_weights + even)
        variance += 1 / effective_size(log_weights) - 1 / PARTICLES
        swarm.resample(log_weights)
        swarm.move(exponent := higher)
        if exponent == 1:
            break
    kept, mixing = [], []
    for _ in range(math.ceil(count / PARTICLES)):
        mixing.append(swarm.move(1.0) + swarm.move(1.0))
        kept.append(swarm.points.copy())
    points = rng.permutation(np.concatenate(kept))[:count]
    error = math.sqrt(_CORRELATION * variance)
    return Particles(points, float(log_evidence), error, swarm.evaluations, min(mixing))


class _Swarm:
    def __init__(
        self, log_likelihood: Callable[[Array], Array], periodic: Array, rng: np.random.Generator
    ) -> None:
        self._log_likelihood, self._periodic, self._rng = log_likelihood, periodic, rng
        self.points = rng.random((PARTICLES, len(periodic)))
        self.values = log_likelihood(self.points)
        self.evaluations = PARTICLES

    def resample(self, log_weights: Array) -> None:
        chosen = self._rng.permutation(systematic_choice(log_weights, PARTICLES, self._rng))
        self.points, self.values = self.points[chosen], self.values[chosen]

    def move(self, exponent: float) -> float:
        """Step until the mean particle has made one independent move; return how many it made."""
        moves = 0.0
        for sweep in range(1, _MOST_SWEEPS + 1):
            # Each half is moved by a proposal built from the other, which keeps the target exact.
            halves = np.split(self._rng.permutation(PARTICLES), 2)
            for moved, others in (halves, halves[::-1]):
                guides = self.points[others]
                moves += self._step(moved, *self._independent(moved, guides), exponent)
                moves += _LOCAL_WORTH * self._step(moved, *self._local(moved, guides), exponent)
            if sweep >= _FEWEST_SWEEPS and moves >= 1:
                break
        return moves

    def _independent(self, moved: Array, guides: Array) -> tuple[Array, Array]:
        even = np.full(len(guides), -math.log(len(guides)))
        mixture = KernelMixture(guides, even, self._periodic, self._rng)
        proposed = np.empty((0, len(self._periodic)))
        while len(proposed) < len(moved):
            proposed = np.concatenate([proposed, mixture.draw(self._rng)[0]])[: len(moved)]
        return proposed, mixture.log_density(self.points[moved]) - mixture.log_density(proposed)

    def _local(self, moved: Array, guides: Array) -> tuple[Array, Array]:
        """Along the difference of two other particles, by any of a wide range of fractions."""
        first, second = self._rng.choice(guides, (2, len(moved)))
        difference = first - second - self._periodic * np.rint(first - second)
        fractions = np.exp(self._rng.uniform(math.log(0.02), 0, (len(moved), 1)))
        proposed = self.points[moved] + fractions * difference
        return np.where(self._periodic, proposed % 1, proposed), np.zeros(len(moved))

    def _step(self, moved: Array, proposed: Array, log_odds: Array, exponent: float) -> float:
        inside = (np.abs(proposed - 0.5) < 0.5).all(axis=1)
        moved, proposed, log_odds = moved[inside], proposed[inside], log_odds[inside]
        values = self._log_likelihood(proposed)
        self.evaluations += len(values)
        log_odds = log_odds + exponent * (values - self.values[moved])
        taken = log_odds > -self._rng.exponential(size=len(values))
        self.points[moved[taken]], self.values[moved[taken]] = proposed[taken], values[taken]
        return float(taken.sum() / PARTICLES)
