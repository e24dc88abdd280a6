"""Design matrices that are mostly zeros, as they are when each DMX parameter has a few days."""

import mmap
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bilby_nullstream._typing import Array

_Fact = TypeVar("_Fact")

SPARSE_SHARE = 1 / 8  # of a column's entries
_LEAST_ENTRIES = 20_000

_facts: dict[int, dict[object, Any]] = {}  # by the identity of each unpacked matrix that is alive


class PackedDesign(NamedTuple):
    """A matrix as the ``dense`` columns' values in rows, and the other columns' entries.

    ``places`` count along the columns, end to end.
    """

    is_dense: Array
    dense: Array
    places: Array
    entries: Array

    @classmethod
    def of(cls, design: Array) -> "PackedDesign":
        """From TOAs × parameters. Every bit is kept, a zero's sign too."""
        is_set = design.view(np.int64) != 0
        is_dense = np.count_nonzero(is_set, axis=0) > SPARSE_SHARE * len(design)
        is_set[:, is_dense] = False
        columns, rows = np.divmod(places := np.flatnonzero(is_set.T), len(design))
        return cls(is_dense, design.T[is_dense], places, design[rows, columns])

    def unpacked(self) -> Array:
        """The matrix, read-only. Its long runs of zeros are never written, so take no memory."""
        shape = len(self.is_dense), self.dense.shape[1]
        # numpy would ask for huge pages, and one entry would then claim 2 MB.
        memory = mmap.mmap(-1, max(8 * shape[0] * shape[1], 8), access=mmap.ACCESS_COPY)
        columns = np.ndarray(shape, float, memory)
        columns[self.is_dense] = self.dense
        columns.ravel()[self.places] = self.entries
        columns.flags.writeable = False
        _facts[id(design := columns.T)] = {}
        weakref.finalize(design, _facts.pop, id(design))
        return design


def compact(design: Array) -> Array:
    """A large matrix as :meth:`PackedDesign.unpacked` gives it, and a small one as it is."""
    is_left = design.size < _LEAST_ENTRIES or is_compact(design)
    return design if is_left else PackedDesign.of(design).unpacked()


def is_compact(design: Array) -> bool:
    """Whether a matrix is from :meth:`PackedDesign.unpacked`, and so can never change."""
    return id(design) in _facts


def known_of(design: Array, find: Callable[[Array], _Fact]) -> _Fact:
    """``find(design)``, which is found only once for a matrix that can never change."""
    facts = _facts.get(id(design), {})
    if find not in facts:
        facts[find] = find(design)
    return facts[find]
