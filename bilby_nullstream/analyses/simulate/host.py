"""The galaxies that simulated binaries are put in."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._text import suggestion
from bilby_nullstream.physics import galaxies

_MOST_SUGGESTED_FROM = 50_000  # names


class Host(NamedTuple):
    """``chirp_mass`` is redshifted, for equal halves of its black hole. NaN is unknown."""

    name: str
    ra: float
    dec: float
    distance: float
    chirp_mass: float

    def known(self, name: str) -> float:
        """Its distance or its chirp mass, which the catalogue must give."""
        if math.isnan(value := getattr(self, name)):
            lacking = "distance" if name == "distance" else "mass or K magnitude, with a distance,"
            raise InputError(f"the catalogue has no {lacking} for {self.name}; give {option(name)}")
        return value


def host_galaxies(names: Sequence[str | None], given: Any) -> list[Host]:
    """Those of these names in a catalogue, whatever their case and spaces."""
    from bilby_nullstream.analyses.hosts.host_fit import black_holes
    from bilby_nullstream.analyses.hosts.run import as_catalogue

    if given is None or None in names:
        raise InputError(f"give {option('host')} and {option('catalogue')} together")
    catalogue, found = as_catalogue(given), []
    observed = black_holes(catalogue)[0] * (1 + galaxies.redshift(catalogue.distance))
    columns = (
        catalogue.ra,
        catalogue.dec,
        catalogue.distance,
        galaxies.EQUAL_MASS_FRACTION * observed,
    )
    listed = np.char.lower(np.char.replace(catalogue.names, " ", ""))
    for name in map(str, names):
        rows = np.flatnonzero(listed == name.replace(" ", "").lower())
        if len(rows) > 1:
            raise InputError(f"the catalogue has {len(rows)} galaxies named {name}")
        if not len(rows):
            hint = suggestion(name, catalogue.names[:_MOST_SUGGESTED_FROM].tolist())
            raise InputError(f"the catalogue has no galaxy named {name}{hint}")
        found.append(Host(str(catalogue.names[rows[0]]), *(float(x[rows[0]]) for x in columns)))
    return found
