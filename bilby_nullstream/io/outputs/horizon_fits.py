"""horizon.fits: a flat HEALPix map, with a column for each chirp mass."""

from typing import Any

import healpy as hp
import numpy as np
from astropy.table import Table

from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream._version import __version__

FORMAT_VERSION = 1


def write_horizon(table: Table, path: PathLike) -> None:
    """From the table of the horizon over the sky. A pixel that has none is healpy's UNSEEN."""
    masses, radii = table.meta["chirp_masses"], table.meta["effective_radii"]
    maps = np.nan_to_num(np.array(table["horizon"]), nan=hp.UNSEEN).reshape(len(masses), -1)
    cards: list[tuple[Any, ...]] = [
        ("CREATOR", "bilby_nullstream"),
        ("VCSVERS", __version__, "software version"),
        ("FMTVERS", FORMAT_VERSION, "version of this header's layout"),
        ("GWFREQ", table.meta["frequency"], "[Hz] gravitational-wave frequency"),
        ("LEVEL", table.meta["level"], "of the limits on the luminosity distance"),
        ("SIGNAL", table.meta["signal"]),
    ]
    for number, (mass, radius) in enumerate(zip(masses, radii, strict=True), 1):
        cards.append((f"MCHIRP{number}", mass, f"[solMass] redshifted, for column {number}"))
        if np.isfinite(radius):
            cards.append((f"REFF{number}", radius, "[Mpc] its effective radius"))
    names = [
        f"HORIZON_{np.format_float_scientific(mass, trim='-', exp_digits=1)}" for mass in masses
    ]
    with atomic_path(path) as scratch:
        hp.write_map(
            scratch,
            maps,
            nest=True,
            dtype=np.float64,
            fits_IDL=False,
            coord="C",
            column_names=[name.upper().replace("+", "").replace(".", "P") for name in names],
            column_units="Mpc",
            extra_header=cards,
            overwrite=True,
        )
