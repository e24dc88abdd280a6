"""A list of candidates as it was understood, for its user to check."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from bilby_nullstream._typing import Array
from bilby_nullstream.data.target import Target
from bilby_nullstream.physics.constants import DAY, YEAR
from bilby_nullstream.physics.galaxies import MEASURED_SCATTER
from bilby_nullstream.report.layout import PrintedTable

_OPTIONAL = ("frequency_error", "epoch", "total_mass", "total_mass_error", "eccentricity")
_MOST_ROWS = 10
_PRINTED = {
    "name": ("", "s"),
    "ra": ("RA (deg)", ".3f"),
    "dec": ("Dec (deg)", ".3f"),
    "distance": ("Mpc", ",.5g"),
    "redshift": ("z", ".3g"),
    "nanohertz": ("wave (nHz)", ".4g"),
    "nanohertz_error": ("±", ".2g"),
    "years": ("orbit (yr)", ".4g"),
    "epoch": ("MJD", ".0f"),
    "eccentricity": ("e", ".3g"),
    "total_mass": ("total mass", ".3g"),
    "total_mass_scatter": ("± dex", ".2g"),
}


def listed_columns(listed: Sequence[Target]) -> dict[str, Array]:
    """In degrees and MJD. An optional column that no candidate fills is left out."""
    names = ("frequency", "ra", "dec", "distance", "redshift", *_OPTIONAL)
    columns = {name: np.array([getattr(one, name) for one in listed], float) for name in names}
    columns.update(ra=np.degrees(columns["ra"]) % 360, dec=np.degrees(columns["dec"]))
    columns["epoch"] /= DAY
    given = np.nan_to_num(columns.pop("total_mass_error"), nan=MEASURED_SCATTER)
    columns["total_mass_scatter"] = np.where(np.isnan(columns["total_mass"]), np.nan, given)
    known = {name: values for name, values in columns.items() if np.isfinite(values).any()}
    return {"name": np.array([one.name for one in listed]), **known}


def as_read(table: Table) -> PrintedTable:
    """The first rows of a table that has the :func:`listed_columns`."""
    shown = table[:_MOST_ROWS].copy()
    shown["nanohertz"], shown["years"] = 1e9 * shown["frequency"], 2 / shown["frequency"] / YEAR
    if "frequency_error" in shown.colnames:
        shown["nanohertz_error"] = 1e9 * shown["frequency_error"]
    part = f", the first {len(shown)} of {len(table):,}" if len(table) > len(shown) else ""
    return PrintedTable(f"The list as it was read{part}:", shown, _PRINTED)
