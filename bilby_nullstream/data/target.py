"""Known candidates for a binary."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from bilby_nullstream._quantities import convert_fields
from bilby_nullstream.data.catalogue import RANGES
from bilby_nullstream.data.limits import check_frequency, check_range
from bilby_nullstream.physics.constants import DAY

MAX_TARGETS = 100_000


@dataclass(frozen=True)
class Target:
    """A candidate binary. Each number may be given as an astropy quantity.

    Parameters
    ----------
    name : str
        What the tables and figures call it.
    ra, dec : float
        Its ICRS position, in radians.
    distance : float
        Its luminosity distance, in Mpc.
    redshift : float
        Its redshift.
    frequency : float
        The wave's observed frequency in Hz, which is twice the orbit's.
    frequency_error : float, optional
        The standard deviation of that, in Hz. Without it the frequency is exact.
    epoch : float, optional
        When the wave had that frequency, as MJD × 86400 seconds.
    """

    name: str
    ra: float
    dec: float
    distance: float
    redshift: float
    frequency: float
    frequency_error: float | None = None
    epoch: float | None = None

    def __post_init__(self) -> None:
        convert_fields(self, ra="rad", dec="rad", distance="Mpc", epoch="s")
        convert_fields(self, frequency="Hz", frequency_error="Hz")
        check_range(f"{self.name}: ra in radians", self.ra, -2 * math.pi, 2 * math.pi)
        check_range(f"{self.name}: dec in radians", self.dec, -math.pi / 2, math.pi / 2)
        check_range(f"{self.name}: the distance in Mpc", self.distance, *RANGES["distance"])
        check_range(f"{self.name}: the redshift", self.redshift, 0, 30)
        check_frequency(self.frequency)
        if self.frequency_error is not None:
            what = f"{self.name}: the frequency's error in Hz"
            check_range(what, self.frequency_error, 0, self.frequency)
        if self.epoch is not None:
            check_range(
                f"{self.name}: the epoch (MJD × 86400)", self.epoch, -4e3 * DAY, 1.1e5 * DAY
            )


class Targets(tuple[Target, ...]):
    """A tuple of targets, with what their reader assumed.

    Parameters
    ----------
    targets : iterable of Target
        The candidates.
    notes : iterable of str
        What was assumed, missing or not understood. It is kept as the tuple ``notes``.
    """

    notes: tuple[str, ...]

    def __new__(cls, targets: Iterable[Target] = (), notes: Iterable[str] = ()) -> Self:
        self = super().__new__(cls, targets)
        self.notes = tuple(notes)
        return self

    def __repr__(self) -> str:
        return f"<Targets: {len(self):,} candidates>"
