"""Independent draws from a density on a unit cube of a few dimensions, and its integral.

Cells are halved until a ceiling that is constant on each lies close above the density. Proposals
under that ceiling are then accepted or rejected, so the cells leave no mark on the draws.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array

LogDensity = Callable[[Array], Array]
"""Takes points of shape (n, dimensions)."""

_TARGET_ACCEPTANCE = 0.6
_LEAST_ACCEPTANCE = 0.1
_HEADROOM = 0.1  # in ln density, above what a cell's neighbours suggest
_ABOVE_BEST, _FAR_BELOW = 10.0, 30.0  # in ln density
_HALVINGS_PAST_BEST = 2.5
_CLIPPED_SHARE = 1e-4  # the most probability that may lie above the ceiling
_SMALLEST_WIDTH = 1e-13
_CAUTIOUS_CELLS = 200_000  # past this, as at an SNR of 500 in three dimensions, caution is too dear
_MOST_CELLS = 1_000_000
_BATCH = 200_000


class CubeDraws(NamedTuple):
    """Points of shape (count, dimensions), and ln of the integral with its standard error."""

    points: Array
    log_integral: float
    log_integral_error: float
    evaluations: int


class _Cells(NamedTuple):
    centres: Array
    widths: Array
    values: Array
    spreads: Array

    def take(self, index: Array) -> "_Cells":
        return _Cells(*(part[index] for part in self))

    @property
    def highest(self) -> Array:
        """How high ln density may reach in each cell.

        At a jump, as in the direction of a pulsar, no halving shrinks the spread. So a cell that is
        far smaller than the best one, and still far below it, is taken to hide nothing.
        """
        best = self.values.argmax()
        smaller = np.log2(self.widths[best] / self.widths).mean(axis=1) > _HALVINGS_PAST_BEST
        empty = smaller & (self.values < self.values[best] - _FAR_BELOW)
        cap = self.values[best] + np.where(empty, -_FAR_BELOW, _ABOVE_BEST)
        # A steep cell is not yet resolved, and may hold a ridge that all its family missed.
        steep = 2 * np.maximum(self.spreads - 3, 0) * (len(self.values) < _CAUTIOUS_CELLS)
        return np.minimum(self.values + self.spreads + steep, cap)

    def log_masses(self, values: Array) -> Array:
        return values + np.log(self.widths).sum(axis=1)


def draw_from_cube(
    log_density: LogDensity,
    edges: Sequence[Array],
    count: int,
    rng: np.random.Generator,
    rough: LogDensity | None = None,
) -> CubeDraws:
    """``edges`` cuts each axis into first cells, within which ln density must be smooth.

    ``rough`` is a cheaper version of the density, good enough to shape the ceiling.
    """
    if not edges:
        return CubeDraws(np.empty((count, 0)), float(log_density(np.empty((1, 0)))[0]), 0.0, 1)
    cells, evaluations = _refined_cells(rough or log_density, edges, count)
    ceilings = cells.highest + _HEADROOM
    log_total = logsumexp(cells.log_masses(ceilings))
    chances = np.exp(cells.log_masses(ceilings) - log_total)

    points, ratios, thresholds = np.empty((0, len(edges))), np.empty(0), np.empty(0)
    wanted = 1000 + count / _TARGET_ACCEPTANCE
    while True:
        chosen = rng.choice(len(chances), min(int(wanted), _BATCH), p=chances / chances.sum())
        offsets = rng.uniform(-0.5, 0.5, (len(chosen), len(edges)))
        new = cells.centres[chosen] + offsets * cells.widths[chosen]
        points = np.concatenate([points, new])
        ratios = np.append(ratios, np.exp(log_density(new) - ceilings[chosen]))
        thresholds = np.append(thresholds, rng.random(len(new)))
        accepted = np.flatnonzero(ratios > thresholds * _ceiling_factor(ratios))
        if len(accepted) >= count:
            break
        if len(ratios) > 10 * _BATCH and len(accepted) < 1e-3 * len(ratios):
            raise InputError("the posterior is too rough for exact draws; use another sampler")
        wanted = 1000 + 1.1 * (count - len(accepted)) * len(ratios) / (len(accepted) + 1)
    error = ratios.std() / ratios.mean() / np.sqrt(len(ratios))
    log_integral = log_total + np.log(ratios.mean())
    evaluations += len(ratios)
    return CubeDraws(points[accepted[:count]], float(log_integral), float(error), evaluations)


def _ceiling_factor(ratios: Array) -> float:
    """How much the ceiling must rise, if the proposals found density above it."""
    allowed, factor = _CLIPPED_SHARE * ratios.sum(), 1.0
    above = ratios[ratios > 1]
    while np.maximum(above - factor, 0).sum() > allowed:
        factor *= 1.1
    return factor


def _refined_cells(
    log_density: LogDensity, edges: Sequence[Array], count: int
) -> tuple[_Cells, int]:
    def grid(axes: list[Array]) -> Array:
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    centres = grid([(axis[1:] + axis[:-1]) / 2 for axis in edges])
    cells = _halved(log_density, centres, grid([np.diff(axis) for axis in edges]), None)
    evaluations = len(cells.values)
    while len(cells.values) < _MOST_CELLS:
        # A ceiling stands high above a steep cell, so a peak between centres draws attention.
        log_upper = cells.log_masses(cells.highest)
        upper = np.exp(log_upper - log_upper.max())
        waste = upper * -np.expm1(-cells.spreads) * (cells.widths.min(axis=1) > _SMALLEST_WIDTH)
        acceptance = 1 - waste.sum() / upper.sum() - _HEADROOM
        # Past this point, more cells would cost more than the proposals that they save.
        if acceptance > np.clip(count / evaluations, _LEAST_ACCEPTANCE, _TARGET_ACCEPTANCE):
            break
        order = np.argsort(-log_upper - np.log(-np.expm1(-cells.spreads) + 1e-300))
        batch = max(200, int(np.searchsorted(np.cumsum(waste[order]), 0.5 * waste.sum())))
        worst = cells.take(order[:batch])
        halves = _halved(log_density, worst.centres, worst.widths, worst)
        cells = _Cells(*map(np.concatenate, zip(cells.take(order[batch:]), halves, strict=True)))
        evaluations += len(halves.values)
    return cells, evaluations


def _halved(
    log_density: LogDensity, centres: Array, widths: Array, parents: _Cells | None
) -> _Cells:
    """Halve cells along every axis. A spread is the range of ln density within a family."""
    corners = np.array(list(product((-0.25, 0.25), repeat=centres.shape[1])))
    points = (centres[:, None] + corners * widths[:, None]).reshape(-1, centres.shape[1])
    values = log_density(points).reshape(len(centres), -1)
    if not np.isfinite(values).all():
        raise InputError("the likelihood is not finite everywhere in the priors' range")
    family = values if parents is None else np.column_stack([values, parents.values])
    spreads = np.ptp(family, axis=1)
    if parents is not None:  # no faster than a parabola flattens, lest siblings agree by chance
        spreads = np.maximum(spreads, parents.spreads / 4)
    widths, spreads = (np.repeat(part, len(corners), axis=0) for part in (widths / 2, spreads))
    return _Cells(points, widths, values.ravel(), spreads)
