"""A grid over a free background's amplitude and slope, refined wherever its posterior lies."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import Background, FreeBackground

Node = tuple[int, ...]
#: For each background: ln L of noise alone, and the same with a binary marginalised.
LogEvidences = Callable[[Sequence[Background]], Sequence[tuple[float, float]]]

_FIRST_CELLS = {"log10_amplitude": 16, "gamma": 4}
_MOST_CELLS = 2**12
_NEGLIGIBLE = 10.0  # in ln L below the peak
# The mean square step in ln L between neighbours. For a Gaussian it is (step / σ)².
_ROUGHNESS = 0.8


class Interval(NamedTuple):
    """The 5%, 50% and 95% points of a posterior."""

    lower: float
    median: float
    upper: float


@dataclass(frozen=True, eq=False)
class BackgroundMarginal:
    """One parameter's posterior density at ``values``, without a binary and with one."""

    values: Array
    density_without_binary: Array
    density_with_binary: Array
    without_binary: Interval
    with_binary: Interval


class BackgroundGrid:
    """The trapezoid rule over the prior, less the nodes that no posterior reaches.

    Nodes spread out from those that matter, which follows a narrow ridge wherever it leads. Then
    each axis is halved in step for as long as ln L changes much between neighbours.
    """

    def __init__(self, free: FreeBackground, log_evidences: LogEvidences) -> None:
        self._free, self._log_evidences = free, log_evidences
        bounds = {name: getattr(free, name) for name in _FIRST_CELLS}
        self._bounds = {name: pair for name, pair in bounds.items() if np.ndim(pair)}
        self._cells = [_FIRST_CELLS[name] for name in self._bounds]
        self._known: dict[Node, Array] = {}
        self._add(list(itertools.product(*(range(cells + 1) for cells in self._cells))))
        while rough := [axis for axis in range(len(self._cells)) if self._is_rough(axis)]:
            self._halve(rough[0])
            while missing := self._frontier():
                self._add(missing)

    @property
    def backgrounds(self) -> list[Background]:
        """The background at each node."""
        return [self._background(node) for node in self._known]

    @property
    def log_masses(self) -> Array:
        """ln of prior times likelihood, as nodes × (without a binary, with one)."""
        edges = (np.array(list(self._known)) % self._cells == 0).sum(axis=1)
        log_prior = -np.log(2) * edges - np.log(self._cells).sum()
        return np.array(list(self._known.values())) + log_prior[:, None]

    def marginals(self) -> dict[str, BackgroundMarginal]:
        """The posterior of each free parameter."""
        posteriors, nodes = special.softmax(self.log_masses, axis=0).T, np.array(list(self._known))
        marginals = {}
        for axis, (name, bounds) in enumerate(self._bounds.items()):
            values = np.linspace(bounds[0], bounds[1], self._cells[axis] + 1)
            widths = np.gradient(values)
            widths[[0, -1]] /= 2
            alone, both = (np.bincount(nodes[:, axis], p, len(values)) / widths for p in posteriors)
            marginals[name] = BackgroundMarginal(
                values, alone, both, _interval(values, alone), _interval(values, both)
            )
        return marginals

    def _background(self, node: Node) -> Background:
        axes = zip(self._bounds.values(), node, self._cells, strict=True)
        values = [low + (high - low) * (index / cells) for (low, high), index, cells in axes]
        amplitude, gamma, *_ = *values, self._free.gamma
        return Background(amplitude, gamma, self._free.modes, self._free.correlations)

    def _add(self, nodes: list[Node]) -> None:
        values = self._log_evidences([self._background(node) for node in nodes])
        self._known.update(zip(nodes, np.array(values), strict=True))

    def _halve(self, axis: int) -> None:
        self._cells[axis] *= 2
        self._known = {_moved(node, axis, node[axis]): old for node, old in self._known.items()}

    def _frontier(self) -> list[Node]:
        floor = np.max(list(self._known.values()), axis=0) - _NEGLIGIBLE
        neighbours = {
            _moved(node, axis, step)
            for node, values in self._known.items()
            if (values > floor).any()
            for axis, cells in enumerate(self._cells)
            for step in (-1, 1)
            if 0 <= node[axis] + step <= cells
        }
        return sorted(neighbours - self._known.keys())

    def _is_rough(self, axis: int) -> bool:
        roughness = np.zeros(2)
        posteriors = special.softmax(self.log_masses, axis=0)
        for (node, values), mass in zip(self._known.items(), posteriors, strict=True):
            for step in (-1, 1):
                roughness += (
                    mass * (self._known.get(_moved(node, axis, step), values) - values) ** 2
                )
        return self._cells[axis] < _MOST_CELLS and roughness.max() / 2 > _ROUGHNESS


def _moved(node: Node, axis: int, step: int) -> Node:
    return (*node[:axis], node[axis] + step, *node[axis + 1 :])


def _interval(values: Array, density: Array) -> Interval:
    from scipy.interpolate import CubicSpline  # slow to import

    fine = np.linspace(values[0], values[-1], 16 * len(values))
    smooth = np.maximum(CubicSpline(values, density)(fine), 0)
    below = np.concatenate([[0], np.cumsum(smooth[1:] + smooth[:-1])])
    return Interval(*np.interp([0.05, 0.5, 0.95], below / below[-1], fine).tolist())
