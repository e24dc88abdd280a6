"""Known candidates for a binary."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import convert_fields
from bilby_nullstream.data.catalogue import RANGES
from bilby_nullstream.data.limits import check_frequency, check_range
from bilby_nullstream.physics.constants import DAY

MAX_TARGETS = 100_000
MAX_FITTED_ECCENTRICITY = 0.8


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
    total_mass : float, optional
        That of both holes in their own frame, in solar masses. It gives a limit on the mass ratio.
    total_mass_error : float, optional
        The standard deviation of log10 of that. By default it is 0.2.
    eccentricity : float, optional
        At the epoch, up to 0.8. Without it the orbit is circular, unless that is set free.
    """

    name: str
    ra: float
    dec: float
    distance: float
    redshift: float
    frequency: float
    frequency_error: float | None = None
    epoch: float | None = None
    total_mass: float | None = None
    total_mass_error: float | None = None
    eccentricity: float | None = None

    def __post_init__(self) -> None:
        convert_fields(self, ra="rad", dec="rad", distance="Mpc", epoch="s")
        convert_fields(self, frequency="Hz", frequency_error="Hz", total_mass="solMass")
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
        if self.eccentricity is not None:
            what = f"{self.name}: the eccentricity"
            check_range(what, self.eccentricity, 0, MAX_FITTED_ECCENTRICITY)
        if self.total_mass is not None:
            what = f"{self.name}: the total mass in solar masses"
            check_range(what, self.total_mass, *RANGES["black_hole_mass"])
        if self.total_mass_error is not None:
            if self.total_mass is None:
                raise InputError(f"{self.name}: has an error of the total mass, but no total mass")
            check_range(f"{self.name}: the total mass's error in dex", self.total_mass_error, 0, 2)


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
