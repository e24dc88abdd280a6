"""The pulsars' noise states under each background, of which memory holds only a few."""

import mmap
import pickle
import tempfile
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import IO, Any, Protocol

from bilby_nullstream.noise.states.states import NoiseStates

_MOST_BYTES, _MOST_ON_DISK = 500_000_000, 4_000_000_000
# Beyond so many bytes, a cell stays only if its ln L is within this of the best.
_SPARE_BYTES, _UNLIKELY = 250_000_000, 6.0


class _Cell(Protocol):
    @property
    def key(self) -> Hashable: ...


class KeptStates:
    """The least likely cells leave memory first, and are made again if they are needed.

    If that ``is_dear``, those that will be needed wait in a nameless file of this process's own.
    ``on_use`` is called once for each cell that will be needed, with its states.
    """

    def __init__(
        self,
        make: Callable[[Any], list[NoiseStates]],
        is_dear: bool = True,
        on_use: Callable[[Any, list[NoiseStates]], None] | None = None,
    ) -> None:
        self._on_use = on_use
        self._make, self._is_dear, self._lock = make, is_dear, threading.Lock()
        self._kept: OrderedDict[Hashable, list[NoiseStates]] = OrderedDict()
        self._making: dict[Hashable, threading.Lock] = {}
        self._wanted: set[Hashable] = set()
        self._files: dict[Hashable, IO[bytes]] = {}

    def __call__(self, cell: _Cell, will_return: bool = True) -> list[NoiseStates]:
        key = cell.key
        with self._making.setdefault(key, threading.Lock()):
            states = self._kept.get(key) or self._read(key) or self._make(cell)
            if self._on_use and will_return and key not in self._wanted:
                self._on_use(cell, states)
            size = sum(one.size for one in states) + 1
            with self._lock:
                self._kept[key] = states
                self._kept.move_to_end(key)
                self._wanted.update([key] * (will_return and self._is_dear))
                self._trim(size)
        return states

    def _trim(self, size: int) -> None:
        """For cells of about this size. The latest stays."""
        while len(self._kept) > max(2, min(_SPARE_BYTES, _MOST_BYTES) // size):
            *others, _ = evidences = {key: self._log_evidence(key) for key in self._kept}
            least = min(others, key=evidences.__getitem__)
            is_unlikely = evidences[least] < max(evidences.values()) - _UNLIKELY
            if not is_unlikely and len(self._kept) * size <= _MOST_BYTES:
                return
            if least in self._wanted and len(self._files) * size < _MOST_ON_DISK:
                self._write(least)
            del self._kept[least]

    def _log_evidence(self, key: Hashable) -> float:
        return sum(one.log_evidence for one in self._kept[key])

    def _write(self, key: Hashable) -> None:
        if key not in self._files:
            with suppress(OSError):
                file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, file.close)
                pickle.dump(self._kept[key], file, protocol=5)
                file.flush()
                self._files[key] = file

    def _read(self, key: Hashable) -> list[NoiseStates] | None:
        if (file := self._files.get(key)) is None:
            return None
        # A map, since a forked child would share the file's position.
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
            return list(pickle.loads(whole))

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptStates, (self._make, self._is_dear, self._on_use)
