"""Galaxy catalogues: any text or FITS table with positions, and the headerless 2MASS list."""

import re
import warnings
from pathlib import Path

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.data.catalogue import RANGES, Catalogue
from bilby_nullstream.io.tables.table_cells import read_heading
from bilby_nullstream.io.tables.table_layout import MAX_CELLS
from bilby_nullstream.io.tables.table_positions import POSITION_COLUMNS, positions
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table
from bilby_nullstream.io.tables.units import KILOPARSECS
from bilby_nullstream.physics.galaxies import luminosity_distance

_COLUMNS = {
    **POSITION_COLUMNS,
    "name": ("galaxy", "galaxyname", "object", "objname", "objectname", "mainid", "host"),
    "id": ("identifier", "2mass", "2massid", "2masx", "designation", "source", "sourceid", "pgc"),
    "distance": ("dist", "d", "dl", "luminositydistance", "lumdist", "distmpc=mpc", "dmpc=mpc"),
    "redshift": ("z", "zcmb", "zspec"),
    "k_magnitude": (
        *("k", "kmag", "ks", "ksmag", "mk", "mks", "magk", "kabs", "absk", "abskmag"),
        *("absolutek", "absolutekmagnitude", "absolutekmag"),
    ),
    "black_hole_mass": (
        *("mbh", "bhmass", "massbh", "smbhmass", "logmbh", "log10mbh", "lgmbh", "logbhmass"),
        *("log10bhmass", "logblackholemass", "log10blackholemass"),
    ),
}
_MEGAPARSECS = {unit: size / 1e3 for unit, size in KILOPARSECS.items()}
_SOLAR_MASSES = {"msun": 1.0}
_2MASS_ID = re.compile(r"J?\d{6}\.?\d*[-+−]\d{6}\.?\d*")
_2MASS_HEADINGS = ("id", "ra=deg", "dec=deg", "distance=mpc", "k_magnitude", "name")


def read_catalogue(path: PathLike) -> Catalogue:
    """Read a table of galaxies, or the one table in a folder.

    It needs right ascensions and declinations. Names, distances or redshifts, K magnitudes and
    black-hole masses are used if it has them.
    """
    path = _only_file(Path(path))
    is_fits = path.name.lower().removesuffix(".gz").endswith((".fits", ".fit"))
    table = _fits_table(path) if is_fits else read_text_table(path, _COLUMNS)
    if not table.headings and table.width == 6 and _2MASS_ID.fullmatch(table.text(0)[0]):
        table = table.with_headings(*_2MASS_HEADINGS)
    notes = [f"{path}: columns not used: {', '.join(table.unused)[:200]}"] if table.unused else []
    ra, dec = positions(table)
    distance = _distances(table, notes)
    return Catalogue(
        ra,
        dec,
        _names(table),
        distance,
        _k_magnitudes(table, distance, notes),
        _black_hole_masses(table),
        tuple(notes),
    )


def _only_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    files = [file for file in path.iterdir() if file.is_file() and not file.name.startswith(".")]
    if len(files) != 1:
        raise InputError(f"{path}: holds {len(files)} files; name the catalogue's own file")
    return files[0]


def _fits_table(path: Path) -> TextTable:
    """The cells of the known columns, so that one set of rules serves both formats."""
    from astropy.io import fits

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("error", "File may have been truncated")
            with fits.open(file, memmap=False) as hdus:
                tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
                if not tables or not tables[0].header["NAXIS2"]:
                    raise ValueError("it holds no rows")
                data = tables[0].data
    except (OSError, EOFError, ValueError, TypeError, Warning, fits.VerifyError) as error:
        cause = getattr(error, "strerror", None) or str(error).split(". ")[0]
        raise InputError(f"{path}: cannot be read as a FITS table: {cause}") from error
    named = [(column, read_heading(column.name, _COLUMNS)) for column in data.columns]
    if len(data) * sum(heading.key is not None for _, heading in named) > MAX_CELLS:
        raise InputError(f"{path}: is past the limit of {MAX_CELLS:,} cells for a table")
    headings = [heading._replace(unit=column.unit or heading.unit) for column, heading in named]
    cells = [
        [str(cell).strip() for cell in data[h.text].tolist()] if h.key else [""] * len(data)
        for h in headings
    ]
    return TextTable(str(path), headings, list(zip(*cells, strict=True)), range(1, len(data) + 1))


def _names(table: TextTable) -> Array:
    """Each galaxy's name, or else its identifier, or else its line."""
    names = [f"line {line}" for line in table.lines]
    for place in [*table.places("name"), *table.places("id")][::-1]:
        names = [new or old for new, old in zip(table.text(place), names, strict=True)]
    return np.array(names)


def _checked(table: TextTable, column: str, values: Array, key: str, fault: str) -> Array:
    low, high = RANGES[key]
    table.require(column, ~((values < low) | (values > high)), f"{fault}; leave unknown ones empty")
    return values


def _distances(table: TextTable, notes: list[str]) -> Array:
    distance = np.full(len(table), np.nan)
    if "distance" in table:
        if table.unit("distance") is None:
            notes.append(f"{table.source}: {table.label('distance')} is taken to be in Mpc")
        distance = table.quantity("distance", _MEGAPARSECS, "mpc", allow_missing=True)
        _checked(table, "distance", distance, "distance", "is not a galaxy's distance")
    if "redshift" in table and np.isnan(distance).any():
        redshift = table.numbers("redshift", allow_missing=True)
        table.require("redshift", ~(np.abs(redshift) > 20), "is not a redshift")
        # Any nearer, and a galaxy's own motion swamps the expansion.
        usable = np.isnan(distance) & (redshift > 1e-3)
        distance[usable] = luminosity_distance(redshift[usable])
        notes.append(
            f"{table.source}: {usable.sum():,} distances come from redshifts (Planck 2018)"
        )
    return distance


def _k_magnitudes(table: TextTable, distance: Array, notes: list[str]) -> Array:
    if "k_magnitude" not in table:
        return np.empty(0)
    magnitudes = table.numbers("k_magnitude", allow_missing=True)
    if np.sum(magnitudes > -5) > np.sum(magnitudes <= -5):
        notes.append(f"{table.source}: {table.label('k_magnitude')} is taken to be apparent")
        magnitudes = magnitudes - 5 * np.log10(distance) - 25
    return _checked(table, "k_magnitude", magnitudes, "k_magnitude", "is not a galaxy's magnitude")


def _black_hole_masses(table: TextTable) -> Array:
    key = "black_hole_mass"
    if key not in table:
        return np.empty(0)
    heading = table.headings[table.place(key)]
    if re.search(r"log|lg|dex", f"{heading.text} {heading.unit}".lower()):
        masses = 10 ** table.numbers(key, allow_missing=True).clip(-99, 99)
    else:
        masses = table.quantity(key, _SOLAR_MASSES, "msun", allow_missing=True)
    fault = "is not a black hole's mass in solar masses (name a column of logarithms log_MBH)"
    return _checked(table, key, masses, key, fault)
