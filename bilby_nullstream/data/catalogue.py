"""A list of galaxies that could host a binary."""

from dataclasses import dataclass, field

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import not_given

RANGES = {
    "distance": (1e-2, 3e5),
    "k_magnitude": (-35.0, -5.0),
    "black_hole_mass": (1e2, 1e12),
}
"""The values that are taken for real: Mpc, absolute magnitudes and solar masses."""


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue:
    """Galaxies at ICRS ``ra`` and ``dec``, in radians. The rest is optional, and NaN if unknown.

    ``distance`` is the luminosity distance in Mpc, ``k_magnitude`` is absolute, and
    ``black_hole_mass`` is in solar masses. ``notes`` says what a reader assumed.
    """

    ra: Array
    dec: Array
    names: Array = field(default_factory=not_given)
    distance: Array = field(default_factory=not_given)
    k_magnitude: Array = field(default_factory=not_given)
    black_hole_mass: Array = field(default_factory=not_given)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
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
