"""Series at a pulsar's TOAs, as the columns of a matrix that is never written out in full.

A slow series hardly changes within an observation, of which each may give dozens of TOAs. So it is
held at a time or two in each, with a sparse matrix that spreads those values to the TOAs.
"""

from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import BasisNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components

Matrix = Any  # dense or sparse

LEAST_TOAS = 1000  # with fewer, sparse matrices cost more than they save

_LONGEST_EPOCH = 2e-9  # of the pulsar's span, and at most ``EPOCH_SECONDS``
_INSTANT = 2e-6  # of the longest epoch: the TOAs' own rounding
_MOST_TURN = 2e-5  # radians in an epoch, of which a straight line misses 5e-11
_MOST_NODES = 0.7  # for each TOA


class Metric(Protocol):
    """The inverse covariance of white noise."""

    def solve(self, columns: Matrix) -> Matrix: ...

    def gram(self, columns: Array) -> Array: ...


class Block(NamedTuple):
    """The columns ``spread @ values``, or with no values the ``spread`` itself."""

    spread: Matrix
    values: Array | None = None

    @property
    def width(self) -> int:
        return (self.spread if self.values is None else self.values).shape[1]

    @property
    def is_dense(self) -> bool:
        return isinstance(self.spread, np.ndarray)

    def at_nodes(self, coefficients: Array) -> Array:
        """What the ``spread`` takes, to give the columns times these coefficients."""
        return coefficients if self.values is None else self.values @ coefficients

    def overlaps(self, series: Matrix) -> Matrix:
        """The columns' dot products with TOAs × k series."""
        sums = self.spread.T @ series
        return sums if self.values is None else self.values.T @ sums


class Columns:
    """Blocks side by side. ``places`` are each one's columns."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks: list[Block] = []
        for is_dense, run in groupby((x for x in blocks if x.width), lambda one: one.is_dense):
            own = list(run)
            self.blocks += [Block(np.hstack([one.spread for one in own]))] if is_dense else own
        ends = list(accumulate((one.width for one in self.blocks), initial=0))
        self.places, self.width = [slice(*pair) for pair in pairwise(ends)], ends[-1]

    def times(self, coefficients: Array, start: int = 0) -> Array:
        """TOAs × k sums of the columns from ``start`` on, given columns × k coefficients."""
        whole = np.zeros((self.width, *coefficients.shape[1:]))
        whole[start : start + len(coefficients)] = coefficients
        pairs = zip(self.blocks, self.places, strict=True)
        return np.asarray(sum(one.spread @ one.at_nodes(whole[place]) for one, place in pairs))

    def overlaps(self, series: Matrix) -> Array:
        """Columns × k dot products with TOAs × k series."""
        return np.concatenate([as_dense(one.overlaps(series)) for one in self.blocks])

    def products(self, white: Metric, other: Block) -> Array:
        """The inner products with another block's columns."""
        return _products(self.blocks, white, other)

    def gram(self, white: Metric) -> Array:
        """The columns' inner products with each other."""
        gram = np.empty((self.width, self.width))
        for before, (block, place) in enumerate(zip(self.blocks, self.places, strict=True)):
            above = _products(self.blocks[: before + (not block.is_dense)], white, block)
            own = white.gram(block.spread) if block.is_dense else above[place]
            above = np.vstack([above[: place.start], (own + own.T) / 2])
            gram[: place.stop, place], gram[place, : place.stop] = above, above.T
        return gram


def _products(blocks: Sequence[Block], white: Metric, other: Block) -> Array:
    found = [np.empty((0, other.width))]
    solved = white.solve(other.spread) if blocks else None
    for block in blocks:
        core = block.spread.T @ solved
        core = core if other.values is None else core @ other.values
        found.append(as_dense(core if block.values is None else block.values.T @ core))
    return np.vstack(found)


class TimeNodes:
    """A few ``times``, and the TOAs × times matrix that will ``spread`` a slow series from them.

    Each epoch has its first TOA and its last, with a straight line between. If the nodes need not
    be ``exact``, it has its middle alone, which errs by under 1e-5 and typically by 1e-8.
    """

    def __init__(self, toas: Array, exact: bool) -> None:
        longest = min(_LONGEST_EPOCH * np.ptp(toas), components.EPOCH_SECONDS) or 1.0
        scaled = (toas - toas.min()) * components.EPOCH_SECONDS / longest
        order, epoch_of = components.epochs_among(scaled, np.ones(len(toas), bool), as_tempo2=True)
        ends = np.cumsum(np.bincount(epoch_of))
        firsts, lasts = toas[order[np.append(0, ends[:-1])]], toas[order[ends - 1]]
        self._longest = float(np.max(lasts - firsts))
        is_line = exact & (lasts - firsts > _INSTANT * longest)
        self.times = np.append(np.where(is_line, firsts, (firsts + lasts) / 2), lasts[is_line])

        on_line = is_line[epoch_of]
        rows, lines = order[on_line], epoch_of[on_line]
        shares = np.zeros(len(toas))
        shares[on_line] = (toas[rows] - firsts[lines]) / (lasts - firsts)[lines]
        second_nodes = (len(firsts) - 1 + np.cumsum(is_line))[lines]
        places = np.append(order, rows), np.append(epoch_of, second_nodes)
        entries = np.append(1 - shares, shares[on_line])
        self.spread = sparse.csr_array((entries, places), (len(toas), len(self.times)))

    @classmethod
    def of(cls, pulsar: Pulsar, exact: bool) -> "TimeNodes | None":
        """Its nodes, if they are so much fewer than its TOAs as to save work."""
        if len(pulsar.toas) < LEAST_TOAS:
            return None
        nodes = cls(pulsar.toas, exact)
        return nodes if len(nodes.times) < _MOST_NODES * len(pulsar.toas) else None

    def can_hold(self, term: components.LowRankNoise) -> bool:
        """Whether a term's columns are slow functions of time, but for each TOA's response."""
        if isinstance(term, BasisNoise):
            return False
        assert term.span is not None
        highest = term.frequencies[-1] if term.frequencies else term.modes / term.span
        return 2 * np.pi * highest * self._longest < _MOST_TURN


def term_block(term: components.LowRankNoise, pulsar: Pulsar, nodes: TimeNodes | None) -> Block:
    """A noise term's basis functions, on the nodes if there are any that can hold them."""
    origin = pulsar.toas.min()
    if isinstance(term, BasisNoise) or not (nodes and nodes.can_hold(term)):
        return Block(components.term_columns(term, pulsar, origin))
    spread = scaled_rows(nodes.spread, components.response(term, pulsar)[:, None])
    spread.eliminate_zeros()
    used = np.flatnonzero(np.bincount(spread.indices, minlength=len(nodes.times)))
    return Block(spread[:, used], components.fourier_modes(term, nodes.times[used] - origin))


def scaled_rows(matrix: Matrix, factors: Array) -> Matrix:
    """A copy with each row times its factor. ``factors`` is a column."""
    if isinstance(matrix, np.ndarray):
        return factors * matrix
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= factors[:, 0].repeat(np.diff(scaled.indptr))
    return scaled


def as_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
