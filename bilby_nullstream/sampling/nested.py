"""Finding a posterior on the unit cube, by nested sampling in batches.

At each step the worse half of the live points dies, and copies of the better half are moved by
Metropolis steps, all at once. Unlike annealing, this keeps a narrow mode, and a faint signal's
spike on a plateau of noise. The modes' shares and the evidence are rough: ``importance`` refines
them.
"""

import math

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.sampling.kernel_mixture import KernelMixture, apart
from bilby_nullstream.sampling.weighted_points import LogLikelihood, WeightedPoints

_MOST_KERNELS, _POINTS_PER_KERNEL, _NEIGHBOURS = 32, 25, 30
_MOST_STEPS, _FEWEST_SWEEPS, _MOST_SWEEPS = 400, 2, 8
_LOCAL_WORTH = 0.25  # of an accepted local step, beside an independent one
_ENOUGH_MOVES = 0.8  # independent ones, for the average copy
_LEFT = 0.3  # stop when the live points could add no more than this fraction to the evidence


def nested_points(
    log_likelihood: LogLikelihood, periodic: Array, live_points: int, rng: np.random.Generator
) -> WeightedPoints:
    """``periodic`` flags the axes that wrap round."""
    size = 4 * math.ceil(live_points / 4)
    live = _LivePoints(log_likelihood, periodic, size, rng)
    dead: list[tuple[Array, Array]] = []
    log_volume, log_evidence = 0.0, -math.inf
    for _ in range(_MOST_STEPS):
        if live.values.max() + log_volume < log_evidence + math.log(_LEFT):
            break
        points, values = live.drop_worse_half()
        dead.append((points, values + log_volume - math.log(size)))
        log_evidence = np.logaddexp(log_evidence, special.logsumexp(dead[-1][1]))
        log_volume -= math.log(2)
        live.replenish(values.max())
    dead.append((live.points, live.values + log_volume - math.log(size)))
    return WeightedPoints(*map(np.concatenate, zip(*dead, strict=True)))


class _LivePoints:
    def __init__(
        self, log_likelihood: LogLikelihood, periodic: Array, size: int, rng: np.random.Generator
    ) -> None:
        self._log_likelihood, self._periodic, self._rng = log_likelihood, periodic, rng
        self.points = rng.random((size, len(periodic)))
        self.values = log_likelihood(self.points)

    def drop_worse_half(self) -> tuple[Array, Array]:
        worse, better = np.split(np.argsort(self.values, kind="stable"), 2)
        dropped, better = (self.points[worse], self.values[worse]), self._rng.permutation(better)
        self.points, self.values = self.points[better], self.values[better]
        return dropped

    def replenish(self, floor: float) -> None:
        """Add a moved copy of each point."""
        count, moves = len(self.values), 0.0
        self.points, self.values = np.tile(self.points, (2, 1)), np.tile(self.values, 2)
        # A proposal fitted to a point's own parent would be biased, so each half guides the other.
        halves = np.split(np.arange(count), 2)
        for sweep in range(1, _MOST_SWEEPS + 1):
            for parents, others in (halves, halves[::-1]):
                moved = count + parents
                copies = self.points[count + others]
                guides = np.vstack(
                    [self.points[others], copies[copies[:, 0] != self.points[others, 0]]]
                )
                moves += self._step(moved, *self._independent(moved, guides), floor)
                moves += _LOCAL_WORTH * self._step(moved, *self._local(moved, guides), floor)
            if sweep >= _FEWEST_SWEEPS and moves >= _ENOUGH_MOVES * count:
                break

    def _independent(self, moved: Array, guides: Array) -> tuple[Array, Array]:
        kernels = int(np.clip(len(guides) // _POINTS_PER_KERNEL, 2, _MOST_KERNELS))
        mixture = KernelMixture.around(guides, kernels, _NEIGHBOURS, self._periodic, self._rng)
        mixture = mixture.refitted(guides, np.ones(len(guides)))
        proposed = mixture.draw(len(moved), self._rng)
        return proposed, mixture.log_density(self.points[moved]) - mixture.log_density(proposed)

    def _local(self, moved: Array, guides: Array) -> tuple[Array, Array]:
        """Along the difference of two other points, by any of a wide range of fractions."""
        first, second = self._rng.choice(guides, (2, len(moved)))
        fractions = np.exp(self._rng.uniform(math.log(0.04), 0, (len(moved), 1)))
        proposed = self.points[moved] + fractions * apart(first, second, self._periodic)
        return np.where(self._periodic, proposed % 1, proposed), np.zeros(len(moved))

    def _step(self, moved: Array, proposed: Array, log_odds: Array, floor: float) -> int:
        tried = (np.abs(proposed - 0.5) < 0.5).all(axis=1)
        tried &= log_odds > -self._rng.exponential(size=len(moved))
        if not tried.any():
            return 0
        moved, proposed = moved[tried], proposed[tried]
        values = self._log_likelihood(proposed)
        taken = values >= floor
        self.points[moved[taken]], self.values[moved[taken]] = proposed[taken], values[taken]
        return int(taken.sum())
