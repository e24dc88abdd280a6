"""Plain tables of residuals, and the table of positions that goes with them."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.data.names import NAME_PATTERN, canonical_name, degrees_from_name
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables.table_positions import (
    NAME_COLUMN,
    POSITION_COLUMNS,
    SPHERICAL_COLUMNS,
    positions,
)
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table
from bilby_nullstream.io.tables.units import MEGAHERTZ, SECONDS, unit_name
from bilby_nullstream.io.timing.timing_data import (
    TIMING_MODELS,
    TimingData,
    check_units,
    with_timing_model,
)
from bilby_nullstream.physics.constants import DAY, JD_AT_MJD_ZERO

_MODEL_COLUMN = {"timing_model": ()}
_COLUMNS = {
    **NAME_COLUMN,
    **_MODEL_COLUMN,
    "mjd": ("toa", "toas", "time", "t", "bat", "sat", "epoch", "date", "jd", "toamjd", "timemjd"),
    "residual": (
        *("residuals", "res", "resid", "resids", "r", "timingresidual", "timingresiduals"),
        *("post", "postfit", "postfitresidual", "pre", "prefit", "prefitresidual"),
    ),
    "error": (
        *("errors", "err", "errs", "sigma", "σ", "unc", "uncertainty", "uncertainties"),
        *("toaerr", "toaerrs", "toaerror", "toauncertainty", "reserr", "residualerror"),
        *("residualerr", "residualuncertainty"),
    ),
    "frequency": ("freq", "freqs", "radiofrequency", "obsfreq", "nu", "ν"),
    "backend": ("backends", "backendflags", "flag", "system", "sys", "group"),
}
_DESIGN_COLUMN = re.compile(r"(?:mmat|design)_?\d+", re.IGNORECASE)
_TIME_UNITS = {name: SECONDS[name] for name in ("s", "ms", "us", "ns", "d")}
# Typical residuals and errors of this size can only be seconds: in milliseconds they would beat
# the best pulsar.
_SURELY_SECONDS = (5e-9, 2e-5)
_SAME_POSITION = np.radians(1 / 60)


class Position(NamedTuple):
    """A row of the table of positions, with its angles in radians."""

    name: str
    ra: float
    dec: float
    timing_model: str = ""


# By canonical name. A fault matters only if that pulsar is loaded.
Positions = Mapping[str, Position | InputError]


def read_positions(path: PathLike) -> Positions:
    """A table of pulsar names, RA and Dec."""
    table = read_text_table(
        path, NAME_COLUMN | POSITION_COLUMNS | SPHERICAL_COLUMNS | _MODEL_COLUMN
    )
    if not table.headings and table.width == 3:
        table = table.with_headings("name", "ra", "dec")
    # psrcat can list a pulsar under both its names.
    columns = [table.text(place) for place in table.required_places("name")]
    angles = list(zip(*positions(table, columns[0]), strict=True))
    models = _timing_models(table)
    found: dict[str, Position | InputError] = {}
    for place, names in zip(table.places("name"), columns, strict=True):
        for row, (name, (ra, dec)) in enumerate(zip(names, angles, strict=True)):
            key = canonical_name(name)
            earlier = found.setdefault(key, Position(name, ra, dec, str(models[row])))
            if isinstance(earlier, InputError):
                continue
            if not np.allclose(earlier[1:3], (ra, dec), rtol=0, atol=_SAME_POSITION):
                found[key] = table.error(row, place, "is given twice, with different positions")
            elif (offset := degrees_from_name(name, ra, dec) or 0) > 2:
                fault = (
                    f"is {offset:.0f}° from where its name puts it; check the units of RA and Dec"
                )
                found[key] = table.error(row, place, fault)
    return found


def stated_units(residual_unit: str | None) -> tuple[str | None, str | None]:
    """The user's word on the units of the residuals and of the errors: ``us``, or ``s,us``."""
    if residual_unit is None:
        return None, None
    names = [unit_name(word) for word in residual_unit.split(",")]
    if len(names) > 2 or not set(names) <= set(_TIME_UNITS):
        raise InputError(
            f"{option('residual_unit')} is s, ms, us or ns, or two, not {residual_unit!r}"
        )
    return names[0], names[-1]


def read_residual_table(
    path: Path,
    known: Positions | None,
    residual_unit: str | None,
    keeps: Callable[[str], bool],
    notes: Notes,
) -> list[TimingData]:
    """The pulsar that a table's file is named after, or those in its column of names.

    One that the caller ``keeps`` needs a position. The others are returned only for their names.
    """
    table = read_text_table(path, _COLUMNS)
    for note in table.notes:
        notes.add(note)
    if not table.headings and table.width == 3:
        notes.add("tables with no header were read as MJD, residual and error", path.name)
        table = table.with_headings("mjd", "residual", "error")
    series = {"toas": _times(table), **_residuals_and_errors(table, residual_unit, notes)}
    if "frequency" in table:
        series["radio_frequencies"] = _radio_frequencies(table)
    if "backend" in table:
        series["backends"] = np.array(table.text("backend"))
    places = [at for at, x in enumerate(table.headings) if _DESIGN_COLUMN.fullmatch(x.text)]
    design = np.array([table.numbers(at) for at in places]).reshape(-1, len(table)).T
    unused = (text for text in table.unused if text and not _DESIGN_COLUMN.fullmatch(text))
    notes.add_each("columns of residual tables were not used", unused)
    if known is None:
        raise InputError(
            f"{path}: a residual table needs its pulsar's position: give "
            f"{option('pulsar_positions')}, or put positions.csv (name, RA, Dec) beside it"
        )
    written = table.text("name") if "name" in table else [_name_in(path, known)] * len(table)
    canonical = {name: canonical_name(name) for name in set(written)}
    names = np.array([canonical[name] for name in written])
    models = _timing_models(table)
    data = []
    with reading(path, "a residual table"):
        for key in dict.fromkeys(names.tolist()):
            position = known.get(key) or InputError(f"the table of positions has no pulsar {key!r}")
            if isinstance(position, InputError):
                if keeps(key):
                    raise position
                position = Position(key, 0.0, 0.0)
            name, ra, dec, listed_model = position
            rows = {field: values[names == key] for field, values in series.items()}
            pulsar = Pulsar(name, ra, dec, **rows, design_matrix=design[names == key])
            check_units(pulsar)
            stated = {*models[names == key].tolist(), listed_model} - {""}
            if len(stated) > 1:
                raise InputError(f"the timing_model of {name} is given as both full and spin")
            pulsar = with_timing_model(pulsar, notes, min(stated, default=None))
            _note_repeats(pulsar, notes)
            data.append(TimingData(pulsar, str(path)))
    return data


def _timing_models(table: TextTable) -> Array:
    """Each row's word on what was fitted to its pulsar, which is empty if it has none."""
    if "timing_model" not in table:
        return np.full(len(table), "")
    models = np.char.lower(table.text("timing_model"))
    fault = f"is not {' or '.join(TIMING_MODELS)}"
    table.require("timing_model", np.isin(models, ["", *TIMING_MODELS]), fault)
    return models


def _name_in(path: Path, known: Positions) -> str:
    match = NAME_PATTERN.search(path.name)
    return match[0] if match and canonical_name(path.stem) not in known else path.stem


def _times(table: TextTable) -> Array:
    """MJD × 86400, from MJD, JD or those seconds, whose ranges do not overlap."""
    values = table.numbers("mjd")
    middle = np.median(values)
    days = values / DAY if middle > 1e9 else values - JD_AT_MJD_ZERO if middle > 2e6 else values
    if table.unit("mjd") not in (None, "jd", "utc", "tcb", "s" if middle > 1e9 else "d"):
        unit = table.unit("mjd")
        raise InputError(f"{table.source}: {table.label('mjd')} is in {unit!r}; give the MJD")
    table.require("mjd", (days > 39_000) & (days < 100_000), "is not an MJD, such as 55000.5")
    return values if middle > 1e9 else days * DAY


def _residuals_and_errors(table: TextTable, given: str | None, notes: Notes) -> dict[str, Array]:
    keys = ("residual", "error")
    values = {key: table.numbers(key) for key in keys}
    table.require("error", values["error"] > 0, "is not positive")
    sizes = {key: float(np.median(np.abs(values[key]))) for key in keys}
    units = {}
    for key, stated in zip(keys, stated_units(given), strict=True):
        units[key] = table.unit(key) or stated
        if stated and units[key] != stated:
            notes.add(
                f"the units in tables' headers overruled {option('residual_unit')}", table.source
            )
    for key, other in (keys, keys[::-1]):
        if units[key]:
            continue
        if units[other] and (
            not sizes["residual"] or 0.1 < sizes["residual"] / sizes["error"] < 30
        ):
            units[key] = units[other]
        elif _SURELY_SECONDS[0] < sizes[key] < _SURELY_SECONDS[1] or not sizes[key]:
            units[key] = "s"
        else:
            raise InputError(
                f"{table.source}: {table.label(key)} has no unit, and values near {sizes[key]:.2g} "
                f"do not settle it; give {option('residual_unit')}, or name the column "
                f"'{key} (us)'"
            )
        notes.add(f"{key}s with no unit were read in {units[key]}, from their size", table.source)
    return {f"{key}s": table.quantity(key, _TIME_UNITS, units[key]) for key in keys}


def _radio_frequencies(table: TextTable) -> Array:
    values = table.numbers("frequency")
    table.require("frequency", values > 0, "is not positive")
    is_megahertz = 50 < np.median(values) < 20_000
    return table.quantity("frequency", MEGAHERTZ, "mhz" if is_megahertz else None)


def _note_repeats(pulsar: Pulsar, notes: Notes) -> None:
    rows = np.column_stack([pulsar.toas, pulsar.residuals, pulsar.errors, pulsar.radio_frequencies])
    if len(np.unique(rows, axis=0)) < len(rows):
        notes.add("some rows are exact repeats, and each was counted as a TOA", pulsar.name)
