"""The sum over all the fringes, in cells that are split wherever probability is still blurred.

A cell is a node in each of three trees, whose children are 4 n to 4 n + 3: a HEALPix pixel's UNIQ
number, and a range of the posterior of the frequency and of the chirp mass, which is whole at 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.signals.circular.fringes.anchors import Anchors
from bilby_nullstream.signals.circular.fringes.factor_table import FactorTable
from bilby_nullstream.signals.circular.fringes.regions import Regions
from bilby_nullstream.sky import pixels

_MOST_LOOK_UPS = 12_000_000  # cells × anchors, which take a few seconds
_FEWEST_CHARGED = 6  # anchors, since a cell has costs of its own
_RESOLVED = 0.3  # the blur at which a cell is about as wide as a peak's σ
_NEGLIGIBLE, _LEAST_TOTAL = 1e-7, 0.01
_PARTS, _LAST_PART = 6, 0.03  # each round takes one part of the work that is left
_DEEPEST = 4**24
_CELLS_PER_CALL = 2048
_GAUSS = 0.5 + np.array([[-1], [1]]) / 12**0.5


class Cells(NamedTuple):
    """``nodes`` is cells × 3. Each has its probability with the lags ``free``, and its ``mass``.

    ``blur`` says how far it is from resolving the fringes, most of all along its ``axis``.
    """

    nodes: Array
    regions: Array
    free: Array
    mass: Array
    blur: Array
    axis: Array

    def at(self, rows: Array) -> "Cells":
        return Cells(*(column.take(rows, axis=0) for column in self))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def most_cells(anchors: int) -> int:
    """How many one sum may try."""
    return _MOST_LOOK_UPS // max(anchors, _FEWEST_CHARGED)


def ranges(nodes: Array) -> tuple[Array, Array]:
    """The lowest level of each node in a tree of ranges, and its width."""
    widths = np.ldexp(1.0, -((np.frexp(nodes)[1] - 1) & ~1))
    return nodes * widths - 1, widths


@dataclass(frozen=True, eq=False)
class FringeSum:
    """``time`` is that of the ``table``'s lags, in seconds after the reference time."""

    anchors: Anchors
    regions: Regions
    table: FactorTable
    time: float

    def lags(self, nodes: Array, regions: Array) -> tuple[Array, Array]:
        """The mean lags (anchors × cells), and for each axis their variances within the cells."""
        lows, widths = ranges(nodes[:, 1:].T)
        frequencies, masses = (
            self.regions.values(axis, regions, lows[axis] + widths[axis] * _GAUSS)
            for axis in range(2)
        )
        # The lags are nearly linear in the frequency, and in the rate at which it grows.
        frequencies, rates = np.exp(frequencies), np.exp(5 / 3 * masses)
        frequency, rate = frequencies.mean(axis=0), rates.mean(axis=0)
        directions = unit_vector(*pixels.centres(nodes[:, 0]))
        lags = self.anchors.lags(directions, frequency, rate**0.6, self.time)
        steps = [
            lags.by_angle * np.sqrt(pixels.areas(nodes[:, 0]) / 12),
            lags.by_frequency * (frequencies[1] / frequency - 1),
            lags.by_mass * (rates[1] / rate - 1),
        ]
        return lags.lag, np.square(steps, dtype=np.float32)

    def _evaluated(self, nodes: Array, regions: Array, free: Array) -> Cells:
        sharpness = self.table.sharpness.astype(np.float32)

        def of_part(start: int) -> Cells:
            part = slice(start, start + _CELLS_PER_CALL)
            lag, variances = self.lags(nodes[part], regions[part])
            lanes = self.table.joint(regions[part], lag, variances.sum(axis=0))
            factor = lanes @ np.full(lanes.shape[1], 1 / lanes.shape[1], np.float32)
            blurs = np.sum(np.log(1 + variances) * sharpness.take(regions[part], axis=1), axis=1)
            blurs[nodes[part].T >= _DEEPEST] = 0.0
            given = nodes[part], regions[part], free[part]
            return Cells(*given, free[part] * factor, blurs.sum(axis=0), blurs.argmax(axis=0))

        return Cells.joined(thread_map(of_part, range(0, len(nodes), _CELLS_PER_CALL)))

    def _split(self, cells: Cells) -> Cells:
        nodes, axes = cells.nodes.repeat(4, axis=0), cells.axis.repeat(4)
        rows = np.arange(len(nodes))
        nodes[rows, axes] = 4 * nodes[rows, axes] + rows % 4
        return self._evaluated(nodes, cells.regions.repeat(4), cells.free.repeat(4) / 4)

    def cells(self, uniq: Array, probability: Array) -> Cells:
        """Those that fill a smooth map. Their masses sum to the factor that the evidence gains."""
        regions = self.regions.holding(unit_vector(*pixels.centres(uniq)))
        nodes = np.column_stack([uniq, np.ones((len(uniq), 2), np.int64)])
        live, done, settled = self._evaluated(nodes, regions, probability), [], 0.0
        left = splits = most_cells(len(self.anchors.places)) // 4
        while left > _LAST_PART * splits:
            least = _NEGLIGIBLE * max(settled + live.mass.sum(), _LEAST_TOTAL)
            rows = np.flatnonzero((live.blur > _RESOLVED) & (live.mass > least))
            if not len(rows):
                break
            urgency = live.mass[rows] * np.minimum(live.blur[rows], 1)
            count, kept = min(left // _PARTS + 1, len(rows)), min(left, len(rows))
            rows = rows[np.argpartition(-urgency, [count - 1, kept - 1])[:kept]]
            done.append(live.at(np.delete(np.arange(len(live.mass)), rows)))
            settled, left = settled + done[-1].mass.sum(), left - count
            chosen, waiting = np.sort(rows[:count]), np.sort(rows[count:])
            live = Cells.joined([live.at(waiting), self._split(live.at(chosen))])
        return Cells.joined([*done, live])
