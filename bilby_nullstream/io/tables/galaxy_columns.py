"""The columns that catalogues and lists of candidates share: names, distances and redshifts."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.catalogue import RANGES
from bilby_nullstream.io.tables.table_positions import POSITION_COLUMNS
from bilby_nullstream.io.tables.text_table import TextTable
from bilby_nullstream.io.tables.units import KILOMETRES_PER_SECOND, MEGAPARSECS, unit_name
from bilby_nullstream.physics.galaxies import luminosity_distance

MAX_NAME_LENGTH = 200
LOGARITHMS = ("log", "log10", "lg")

_DISTANCES = ("distance", "dist", "d", "dl", "luminositydistance", "lumdist", "dlum", "bestdist")
GALAXY_COLUMNS = {
    **POSITION_COLUMNS,
    "name": (
        *("galaxy", "galaxyname", "object", "objname", "objectname", "mainid", "host"),
        *("target", "targetname", "candidate", "candidatename", "sourcename"),
    ),
    "id": (
        "identifier",
        "2mass",
        "2massid",
        "2masx",
        "designation",
        "source",
        "sourceid",
        "pgc",
        "objid",
        "gwgc",
        "hyperleda",
    ),
    "distance": (
        *(log + name for log in ("", *LOGARITHMS) for name in _DISTANCES),
        *("distmpc=mpc", "dmpc=mpc"),
    ),
    "distance_modulus": ("distmod", "modulus", "modbest"),
    "cmb_redshift": ("zcmb",),
    "redshift": (
        "z",
        "zspec",
        "specz",
        "zhelio",
        "zhel",
        "zh",
        "redshiftz",
        "specredshift",
        "spectroscopicredshift",
    ),
    "photometric_redshift": (
        "zphot",
        "zphoto",
        "photoz",
        "photz",
        "zph",
        "photoredshift",
        "photredshift",
    ),
    "cmb_velocity": ("vcmb", "czcmb"),
    "velocity": ("cz", "vel", "vh", "vhel", "vhelio", "hrv", "rv", "radialvelocity", "v"),
}
_LIGHT_SPEED = 299_792.458  # km/s
# Any nearer, and a galaxy's own motion swamps the expansion.
_LEAST_REDSHIFT = 1e-3
# No host of a binary is known beyond this, and a magnitude in the z band usually is.
_REDSHIFTS, _LEAST_Z_MAGNITUDE = (-0.02, 10.0), 7.0
_REDSHIFT_KEYS = ("cmb_redshift", "redshift", "cmb_velocity", "velocity", "photometric_redshift")
_HUBBLE_DISTANCE = 4400.0  # Mpc
_NO_NAME = {"null", "-", "--", "---"}
_NINES = (9.99, 9.999, 99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999)


class Distances(NamedTuple):
    """Luminosity distances in Mpc, and the redshifts that the table gives. NaN is unknown."""

    distance: Array
    redshift: Array


def only_file(path: Path) -> Path:
    """The file itself, or the one file in a folder."""
    if not path.is_dir():
        return path
    files = [x for x in path.iterdir() if x.is_file() and not x.name.startswith((".", "~$"))]
    if len(files) != 1:
        raise InputError(f"{path}: holds {len(files)} files; name the table's own file")
    return files[0]


def first_notes(table: TextTable) -> list[str]:
    """The lines and the columns that were not used."""
    unused = f"{table.source}: columns not used: {', '.join(table.unused)[:200]}"
    return [*table.notes, unused] if table.unused else table.notes


def galaxy_names(table: TextTable) -> Array:
    """Each galaxy's name, or else its identifier, or else its line."""
    names = [""] * len(table)
    for place in [*table.places("name"), *table.places("id")]:
        cells = table.text(place)
        lengths = np.fromiter(map(len, cells), int)
        table.require(place, lengths <= MAX_NAME_LENGTH, "is too long for a name")
        names = [
            old or ("" if new in _NO_NAME else new) for old, new in zip(names, cells, strict=True)
        ]
    return np.array([name or f"line {table.lines[row]}" for row, name in enumerate(names)])


def known_numbers(table: TextTable, place: int, notes: list[str], highest: float = np.inf) -> Array:
    """A column's numbers, with NaN for the marks that catalogues put for an unknown value.

    Those are 0, -1, -99 and the like, and also 99.99 and the like if that is over ``highest``.
    """
    values = table.numbers(place, allow_missing=True)
    marks = np.array([0, -1, -9, *np.negative(_NINES), *(x for x in _NINES if x > highest)])
    is_mark = np.isin(values.astype(np.float32), marks.astype(np.float32))
    if is_mark.any():
        found = " or ".join(f"{mark:g}" for mark in np.unique(values[is_mark]))
        notes.append(
            f"{table.source}: {found} in {table.label(place)} was taken for an unknown value, "
            f"in {is_mark.sum():,} of {len(table):,} rows"
        )
    return np.where(is_mark, np.nan, values)


def holds_logarithms(table: TextTable, place: int) -> bool:
    """Whether a column's name or unit says that it holds log10 of its quantity."""
    heading = table.headings[place]
    return bool(re.search(r"log|lg|dex|^\[.*\]$", f"{heading.unit}".lower())) or bool(
        re.match(r"\W*(log|lg)", heading.text.lower())
    )


def linear_unit(table: TextTable, place: int) -> str | None:
    """The unit of a column's quantity, also if it holds logarithms: ``log(Mpc)`` gives Mpc."""
    unit = re.sub(r"(?i)log_?(10(?![*^+]))?|lg|dex", "", table.unit(place) or "").strip(" ()[]_")
    return unit_name(unit) or unit or None


def in_range(table: TextTable, place: int, values: Array, key: str, fault: str) -> Array:
    """The values, if each is NaN or inside the catalogue's range for ``key``."""
    low, high = RANGES[key]
    table.require(place, ~((values < low) | (values > high)), f"{fault}; leave unknown ones empty")
    return values


def galaxy_distances(table: TextTable, notes: list[str]) -> Distances:
    """Each row's own distance, or else that of its distance modulus, redshift or velocity."""
    distance, redshift = np.full((2, len(table)), np.nan)
    if "distance" in table:
        distance = table.agreed("distance", lambda place: _megaparsecs(table, place, notes))
    if "distance_modulus" in table:
        table.require_unit(place := table.place("distance_modulus"), "mag")
        implied = 10 ** (known_numbers(table, place, notes, 60).clip(-99, 99) / 5 - 5)
        in_range(table, place, implied, "distance", "is not a galaxy's distance modulus")
        _check_against(table, distance, implied, place, 2.0)
        distance = np.where(np.isnan(distance), implied, distance)
    given = distance.copy()
    for key in _REDSHIFT_KEYS:
        alike = np.full(len(table), np.nan)
        for place in table.places(key):
            values = _redshifts(table, place, key, notes)
            # Frames of rest differ by less than this.
            if np.any(np.abs(values - alike) > 0.003 + 0.02 * np.abs(alike)):
                raise table.conflict(key)
            alike = np.where(np.isnan(alike), values, alike)
            hubbles = np.where(values > 0.003, _HUBBLE_DISTANCE * values * (1 + values / 2), np.nan)
            _check_against(table, given, hubbles, place, 30.0)
            redshift = np.where(np.isnan(redshift), values, redshift)
            usable = np.isnan(distance) & (values > _LEAST_REDSHIFT)
            if usable.any():
                distance[usable] = luminosity_distance(values[usable])
                notes.append(
                    f"{table.source}: {usable.sum():,} distances come from the redshifts in "
                    f"{table.label(place)} (Planck 2018)"
                )
    return Distances(distance, redshift)


def _check_against(
    table: TextTable, distance: Array, implied: Array, place: int, factor: float
) -> None:
    """Refuse distances that are typically over a ``factor`` from those that a column implies."""
    ratios = (distance / implied)[np.isfinite(distance / implied)]
    if len(ratios) and not 1 / factor < (ratio := np.median(ratios)) < factor:
        raise InputError(
            f"{table.source}: the distances are typically {ratio:.2g} times those of "
            f"{table.label(place)}; check their unit, or remove the column that is wrong"
        )


def _megaparsecs(table: TextTable, place: int, notes: list[str]) -> Array:
    if holds_logarithms(table, place):
        values = 10 ** table.numbers(place, allow_missing=True).clip(-99, 99)
    else:
        values = known_numbers(table, place, notes)
    if (unit := linear_unit(table, place)) is None:
        notes.append(f"{table.source}: {table.label(place)} is taken to be in Mpc")
    values = values * table.size_of(place, unit or "mpc", MEGAPARSECS)
    return in_range(table, place, values, "distance", "is not a galaxy's distance")


def _redshifts(table: TextTable, place: int, key: str, notes: list[str]) -> Array:
    unit = table.unit(place)
    if _is_magnitude(table, place, key):
        notes.append(f"{table.source}: {table.label(place)} may be a magnitude, and was not used")
        return np.full(len(table), np.nan)
    if key.endswith("velocity") or unit in KILOMETRES_PER_SECOND:
        size = table.size_of(place, unit or "km/s", KILOMETRES_PER_SECOND)
        values = known_numbers(table, place, notes, 9e4) * size / _LIGHT_SPEED
    else:
        table.require_unit(place, "z", "redshift", "helio", "heliocentric", "spectroscopic")
        values = known_numbers(table, place, notes, 9)
    low, high = _REDSHIFTS
    fault = f"gives a redshift outside {low:g} to {high:g}; if it is a magnitude, name it zmag"
    table.require(place, ~((values < low) | (values > high)), fault)
    return values


def _is_magnitude(table: TextTable, place: int, key: str) -> bool:
    """V and z are also bands. In SDSS's tables, z follows u, g, r and i."""
    letters = [heading.text.strip("'′").lower() for heading in table.headings]
    if (unit := table.unit(place)) or len(letters[place]) > 1:
        return bool(re.match(r"(?i)(ab ?)?mag|ab$", unit or ""))
    if key == "velocity":
        return True
    others = sum(len(table.places(one)) for one in _REDSHIFT_KEYS) - 1
    values = known_numbers(table, place, [], 9)
    is_large = np.sum(values > _LEAST_Z_MAGNITUDE) > np.sum(values <= _LEAST_Z_MAGNITUDE)
    return bool(is_large and (others or {"g", "r", "i"} & set(letters)))
