"""draws.ecsv: posterior draws kept beside a sky map, for ranking hosts."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.io.outputs.ecsv import read_table
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sky.source_draws import checked

FILE_NAME = "draws.ecsv"
_KIND = "source draws"
_UNITS = {
    "ra": "rad",
    "dec": "rad",
    "frequency": "Hz",
    "chirp_mass": "solMass",
    "luminosity_distance": "Mpc",
    "psi": "rad",
    "phase": "rad",
    "mean_anomaly": "rad",
}


def draws_table(draws: Draws) -> Table:
    """The table that is saved as draws.ecsv."""
    units = {name: unit for name, unit in _UNITS.items() if name in draws.columns}
    return Table(dict(draws.columns), units=units, meta={"kind": _KIND})


def read_draws(folder: PathLike, command_line: str | None) -> Draws | None:
    """The draws in this folder, if it holds any that this command made: another's are of no use."""
    path = Path(folder) / FILE_NAME
    if not path.exists():
        return None
    table = read_table(path, _KIND)
    if table.meta.get("command_line") != command_line:
        return None
    try:
        columns = {name: np.ma.filled(table[name].astype(float), np.nan) for name in table.colnames}
        return checked(Draws({name: np.asarray(values) for name, values in columns.items()}))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged: {error}") from error
