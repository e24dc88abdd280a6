"""What a loaded result has in place of the objects that it was saved from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.sky.skymap import SkyMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SavedRecord(SimpleNamespace):
    """The public fields and properties of a record, or of one stage of a result."""


@dataclass(frozen=True)
class PulsarOutline:
    """A pulsar without its timing data: its name, and its position in radians."""

    name: str
    ra: float
    dec: float


@dataclass(frozen=True)
class ArrayOutline:
    """An array without its timing data, which can be drawn but not analysed."""

    pulsars: tuple[PulsarOutline, ...]
    description: str

    def __len__(self) -> int:
        return len(self.pulsars)

    def __iter__(self) -> Iterator[PulsarOutline]:
        return iter(self.pulsars)

    def __repr__(self) -> str:
        return f"<ArrayOutline: {self.description}>"

    @property
    def names(self) -> list[str]:
        return [pulsar.name for pulsar in self]

    @property
    def positions(self) -> Array:
        return unit_vector(np.array([p.ra for p in self]), np.array([p.dec for p in self]))

    def describe(self) -> str:
        return self.description


class SavedMap(SkyMap):
    """A map with whatever it was saved with, such as its ``summary`` and its ``draws``."""

    _array: Any = None
    _source: Any = None
    draws: Any = None

    @property
    def skymap(self) -> SkyMap:
        return self

    def plot(self, pulsars: Any = None, source: Any = None) -> Figure:
        return super().plot(
            self._array if pulsars is None else pulsars, self._source if source is None else source
        )

    @classmethod
    def of(cls, skymap: SkyMap, **attributes: Any) -> SavedMap:
        saved = cls.__new__(cls)
        vars(saved).update({**vars(skymap), **attributes})
        return saved
