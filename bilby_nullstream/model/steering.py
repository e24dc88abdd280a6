"""Spending a sample's points where the background's correlations want them.

A sampler sees an uncorrelated background. What correlations add to ln L, on average over all that
is summed out, is nearly a number for each cell of the background, plus a multiple of each pulsar's
own ln L for the source. Both are fitted to trial draws. An error in them costs only efficiency.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.noise.noise_grid import BackgroundCell

# The fit's priors: what ln of the weight gains for a unit of each, and its scatter about the fit.
_PER_LOG_RATIO, _PER_CELL, _PER_DECADE, _PER_SLOPE, _SCATTER = 0.4, 0.7, 10.0, 2.0, 0.7
_BEYOND = 1.5  # how far the fit is followed, past what the trial draws show


class Steering(NamedTuple):
    """ln of a factor on the sampled density, as a part ``by_cell`` and a part :meth:`by_source`."""

    by_cell: Array
    slopes: Array
    bounds: tuple[float, float] = (0.0, 0.0)

    def by_source(self, log_ratios: Array) -> Array:
        """From sources × pulsars of ln L − ln L(noise)."""
        return np.clip(log_ratios @ self.slopes, *self.bounds)

    @classmethod
    def fitted(
        cls, cells: Sequence[BackgroundCell], drawn: Array, log_ratios: Array, log_weights: Array
    ) -> "Steering":
        """By ridge regression, for draws in the ``drawn`` cells."""
        places = np.array([cell.key for cell in cells]) * [_PER_DECADE, _PER_SLOPE]
        of_cells = np.hstack([places, _PER_CELL * np.eye(len(cells))])
        design = np.hstack([_PER_LOG_RATIO * log_ratios, of_cells[drawn]])
        design -= design.mean(axis=0)
        normal = design.T @ design + _SCATTER**2 * np.eye(design.shape[1])
        slopes, rest = np.split(np.linalg.solve(normal, log_weights @ design), log_ratios.shape[1:])
        by_cell, slopes = of_cells @ rest, _PER_LOG_RATIO * slopes
        by_cell = np.clip(by_cell, *_reach(by_cell[drawn]))
        return cls(by_cell - by_cell.max(), slopes, _reach(log_ratios @ slopes))


def _reach(seen: Array) -> tuple[float, float]:
    return seen.min() - _BEYOND, seen.max() + _BEYOND
