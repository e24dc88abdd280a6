"""A list of galaxies that could host a binary."""

from dataclasses import dataclass, field

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import convert_fields
from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import not_given

RANGES = {
    "distance": (1e-2, 3e5),
    "k_magnitude": (-35.0, -5.0),
    "black_hole_mass": (1e2, 1e12),
    "stellar_mass": (1e2, 1e14),
    "redshift": (-0.01, 30.0),
    "magnitude": (-5.0, 40.0),
}
"""The values that are taken for real: Mpc, magnitudes and solar masses."""


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue:
    """Galaxies that could host a binary.

    All but the position is optional, and NaN where it is unknown. Angles, distances and masses may
    be given as astropy quantities.

    Parameters
    ----------
    ra, dec : array_like
        ICRS positions, in radians.
    names : array_like of str, optional
        By default, each row's number.
    distance : array_like, optional
        Luminosity distances, in Mpc.
    k_magnitude : array_like, optional
        Absolute K magnitudes.
    black_hole_mass : array_like, optional
        In solar masses.
    notes : tuple of str
        What a reader assumed.
    stellar_mass : array_like, optional
        In solar masses.
    redshift, magnitude : array_like, optional
        Redshifts and apparent magnitudes, which are only passed on to the observer.
    band : str
        That of the magnitudes.
    """

    ra: Array
    dec: Array
    names: Array = field(default_factory=not_given)
    distance: Array = field(default_factory=not_given)
    k_magnitude: Array = field(default_factory=not_given)
    black_hole_mass: Array = field(default_factory=not_given)
    notes: tuple[str, ...] = ()
    stellar_mass: Array = field(default_factory=not_given)
    redshift: Array = field(default_factory=not_given)
    magnitude: Array = field(default_factory=not_given)
    band: str = ""

    def __post_init__(self) -> None:
        convert_fields(self, ra="rad", dec="rad", distance="Mpc", k_magnitude="mag")
        convert_fields(self, black_hole_mass="solMass", stellar_mass="solMass", magnitude="mag")
        count = np.size(self.ra)
        if not count:
            raise InputError("the catalogue holds no galaxies")
        if not np.size(self.names):
            object.__setattr__(
                self, "names", np.char.add("row ", np.arange(1, count + 1).astype(str))
            )
        for name in ("ra", "dec", "names", *RANGES):
            values = np.asarray(getattr(self, name), str if name == "names" else float)
            if name in RANGES and not values.size:
                values = np.full(count, np.nan)
            if values.shape != (count,):
                raise InputError(f"the catalogue's {name} has shape {values.shape}, not ({count},)")
            object.__setattr__(self, name, values)
        if not (np.all(np.abs(self.ra) <= 2 * np.pi) and np.all(np.abs(self.dec) <= np.pi / 2)):
            raise InputError("the catalogue's ra and dec must be in radians")
        for name, (low, high) in RANGES.items():
            if np.any(getattr(self, name) < low) or np.any(getattr(self, name) > high):
                raise InputError(f"the catalogue's {name} must be between {low:g} and {high:g}")

    def __len__(self) -> int:
        return len(self.ra)

    def __repr__(self) -> str:
        return f"<Catalogue: {len(self):,} galaxies>"
