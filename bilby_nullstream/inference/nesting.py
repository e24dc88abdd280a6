"""Posterior draws on the unit cube, by nested sampling in batches.

At each step the worse half of the live points dies, and copies of the better half are moved by
Metropolis steps, all at once. This costs ten times as much as ``annealing``, but it keeps a narrow
mode, and a faint signal's spike on a plateau of noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.annealing import effective_size, systematic_choice
from bilby_nullstream.inference.kernel_mixture import KernelMixture

_FEWEST_LIVE = 2000
_SAMPLES_PER_LIVE = 2.5
_KERNELS, _NEIGHBOURS = 32, 24
_MOST_STEPS, _MOST_SWEEPS = 400, 8
_LOCAL_WORTH = 0.25  # of an accepted local step, beside an independent one
_LEFT = 0.3  # stop when the live points could add no more than this fraction to the evidence


class NestedDraws(NamedTuple):
    """Points of equal weight, and the evidence.

    ``mixing`` is how many independent moves a copy made on average. It is near 1 if all went well.
    """

    points: Array
    log_evidence: float
    error: float
    evaluations: int
    mixing: float


def nested_draws(
    log_likelihood: Callable[[Array], Array], periodic: Array, count: int, rng: np.random.Generator
) -> NestedDraws:
    """``log_likelihood`` takes rows of points, and ``periodic`` flags the axes that wrap round."""
    size = 4 * math.ceil(max(_FEWEST_LIVE, count / _SAMPLES_PER_LIVE) / 4)
    live = _LivePoints(log_likelihood, periodic, size, rng)
    dead, moves, log_volume, log_evidence = [], [], 0.0, -math.inf
    while live.values.max() + log_volume > log_evidence + math.log(_LEFT):
        if len(dead) == _MOST_STEPS:
            moves = [0.0]
            break
        points, values = live.drop_worse_half()
        dead.append((points, values + log_volume - math.log(size), np.full(len(values), len(dead))))
        log_evidence = np.logaddexp(log_evidence, special.logsumexp(dead[-1][1]))
        log_volume -= math.log(2)
        moves.append(live.replenish(values.max()))
    dead.append((live.points, live.values + log_volume - math.log(size), np.full(size, len(dead))))
    points, log_weights, steps = map(np.concatenate, zip(*dead, strict=True))
    # Each halving has a variance of 1/size in ln volume, and imperfect moves add as much again.
    variance = 2 * (special.softmax(log_weights) @ steps / size + 1 / effective_size(log_weights))
    return NestedDraws(
        points[rng.permutation(systematic_choice(log_weights, count, rng))],
        float(special.logsumexp(log_weights)),
        math.sqrt(variance),
        live.evaluations,
        float(np.mean(moves)),
    )


class _LivePoints:
    def __init__(
        self,
        log_likelihood: Callable[[Array], Array],
        periodic: Array,
        size: int,
        rng: np.random.Generator,
    ) -> None:
        self._log_likelihood, self._periodic, self._rng = log_likelihood, periodic, rng
        self.points = rng.random((size, len(periodic)))
        self.values = log_likelihood(self.points)
        self.evaluations = size

    def drop_worse_half(self) -> tuple[Array, Array]:
        worse, better = np.split(np.argsort(self.values, kind="stable"), 2)
        dropped, better = (self.points[worse], self.values[worse]), self._rng.permutation(better)
        self.points, self.values = self.points[better], self.values[better]
        return dropped

    def replenish(self, floor: float) -> float:
        """Add a moved copy of each point, and return how many independent moves the copies made."""
        count, moves = len(self.values), 0.0
        self.points, self.values = np.tile(self.points, (2, 1)), np.tile(self.values, 2)
        # A proposal fitted to a point's own parent would be biased, so each half guides the other.
        halves = np.split(np.arange(count), 2)
        for sweep in range(_MOST_SWEEPS):
            for parents, others in (halves, halves[::-1]):
                moved = count + parents
                guides = np.unique(self.points[np.concatenate([others, count + others])], axis=0)
                moves += self._step(moved, *self._independent(moved, guides), floor) / count
                moves += (
                    _LOCAL_WORTH * self._step(moved, *self._local(moved, guides), floor) / count
                )
            if sweep and moves >= 0.8:
                break
        return moves

    def _independent(self, moved: Array, guides: Array) -> tuple[Array, Array]:
        mixture = KernelMixture(self._centres(guides), guides, _NEIGHBOURS, self._periodic)
        proposed = np.empty((0, len(self._periodic)))
        while len(proposed) < len(moved):
            more = mixture.draw(len(moved) - len(proposed), self._rng)[0]
            proposed = np.concatenate([proposed, more])
        return proposed, mixture.log_density(self.points[moved]) - mixture.log_density(proposed)

    def _centres(self, guides: Array) -> Array:
        """Half at random, and half each as far as can be from the rest, so no mode goes without."""
        centres, nearest = [], np.full(len(guides), math.inf)
        for index in range(_KERNELS):
            choice = nearest.argmax() if 2 * index >= _KERNELS else self._rng.integers(len(guides))
            centres.append(guides[choice])
            apart = self._apart(guides, guides[choice])
            nearest = np.minimum(nearest, np.einsum("ij,ij->i", apart, apart))
        return np.array(centres)

    def _local(self, moved: Array, guides: Array) -> tuple[Array, Array]:
        """Along the difference of two other points, by any of a wide range of fractions."""
        difference = self._apart(*self._rng.choice(guides, (2, len(moved))))
        fractions = np.exp(self._rng.uniform(math.log(0.04), 0, (len(moved), 1)))
        proposed = self.points[moved] + fractions * difference
        return np.where(self._periodic, proposed % 1, proposed), np.zeros(len(moved))

    def _apart(self, first: Array, second: Array) -> Array:
        return first - second - self._periodic * np.rint(first - second)

    def _step(self, moved: Array, proposed: Array, log_odds: Array, floor: float) -> int:
        tried = (np.abs(proposed - 0.5) < 0.5).all(axis=1)
        tried &= log_odds > -self._rng.exponential(size=len(moved))
        if not tried.any():
            return 0
        moved, proposed = moved[tried], proposed[tried]
        values = self._log_likelihood(proposed)
        self.evaluations += len(values)
        taken = values >= floor
        self.points[moved[taken]], self.values[moved[taken]] = proposed[taken], values[taken]
        return int(taken.sum())
