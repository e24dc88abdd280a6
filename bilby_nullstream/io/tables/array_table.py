"""Tables that describe an array, one pulsar a row: position, rms, span, and TOAs or cadence."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import MAX_PULSARS, MAX_TOAS
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.noise_model import Background, PowerLaw
from bilby_nullstream.data.planned import PlannedPulsar, averaged, planned_array
from bilby_nullstream.data.pulsar import Distance
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables.distances import read_distances
from bilby_nullstream.io.tables.table_positions import (
    NAME_COLUMN,
    POSITION_COLUMNS,
    SPHERICAL_COLUMNS,
    is_spherical,
    positions,
)
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table
from bilby_nullstream.io.tables.units import KILOPARSECS, SECONDS
from bilby_nullstream.physics.constants import YEAR

_COLUMNS = {
    **NAME_COLUMN,
    **POSITION_COLUMNS,
    **SPHERICAL_COLUMNS,
    "rms": (
        *("wrms", "sigma", "σ", "noise", "whitenoise", "precision", "timingprecision"),
        *("rmsres", "rmsresidual", "residualrms", "timingrms", "toaerr", "toaerror"),
        *("rmsus=us", "rmsμs=us", "rmsmus=us", "rmsns=ns"),
    ),
    "span": (
        *("t", "tobs", "tspan", "timespan", "dataspan", "baseline", "duration"),
        *("years=yr", "tyr=yr", "tyrs=yr", "spanyr=yr", "spanyears=yr"),
    ),
    "toas": ("n", "ntoa", "ntoas", "nobs", "numtoas", "numberoftoas", "toacount", "observations"),
    "cadence": ("dt", "δt", "interval", "cad", "cadencedays=d"),
    "red_amplitude": ("log10a", "log10ared", "redlog10a", "rnlog10a", "rednoiselog10a"),
    "red_gamma": ("gamma", "γ", "gammared", "rngamma", "rednoisegamma"),
    "red_strain": ("arn",),
    "distance": ("dist", "pdist"),
    "distance_error": ("disterr", "disterror", "distanceerr", "edist", "sigmad", "sigmadist"),
    "residual": ("residuals", "res", "resid"),
}
_AUTHORS_LAYOUT = ("ra=h", "ra=m", "dec=deg", "dec=arcmin", "rms=us", "span=yr", "toas")
_TIMING_SUFFIXES = {".feather", ".h5", ".hdf5", ".hdf", ".par", ".tim", ".pkl", ".pickle"}


class PulsarTable(NamedTuple):
    """The table's pulsars, and what was assumed or left unused in reading it."""

    pulsars: list[PlannedPulsar]
    notes: list[str]


def read_array_table(
    path: PathLike,
    *,
    timing_model: str = "full",
    average: bool = False,
    background: float | Background | None = None,
    distances: Any = None,
) -> PulsarArray:
    """The array that a table of pulsars describes, with even TOAs and residuals of zero.

    Parameters
    ----------
    path : str or path
        A table with a row for each pulsar: its position, rms, span, and TOAs or cadence. The
        units are in the header, as in ``rms (ns)``. It may give a distance and its error.
    timing_model : {"full", "spin", "none"}
        What is fitted: spin and astrometry, spin alone, or nothing.
    average : bool
        Give every pulsar the mean span and number of TOAs, as the paper does.
    background : float or Background, optional
        Common red noise: log10 of its amplitude, or a record.
    distances : str, path or dict, optional
        Some pulsars' distances and errors, as for :func:`read_array`, in place of the table's.

    Returns
    -------
    PulsarArray
        Its ``notes`` say what was assumed or left unused.
    """
    pulsars, notes = read_pulsar_table(path)
    if distances is not None:
        remarks = Notes()
        given = read_distances(distances, [one.name for one in pulsars], remarks)
        pulsars = [replace(one, distance=given.get(one.name, one.distance)) for one in pulsars]
        notes += remarks.lines()
    if average:
        pulsars = averaged(pulsars)
        span, toas = pulsars[0].span / YEAR, pulsars[0].toas
        notes.append(f"each pulsar was given the average of {toas:,} TOAs in {span:.1f} years")
    common = Background(background) if isinstance(background, int | float) else background
    return planned_array(pulsars, timing_model, common, notes)


def is_array_table(path: PathLike) -> bool:
    """Whether a path is meant as a table of pulsars, and not as timing data."""
    if not Path(path).is_file() or Path(path).suffix.lower() in _TIMING_SUFFIXES:
        return False
    table = read_text_table(path, _COLUMNS)
    if not table.headings:
        return table.width == len(_AUTHORS_LAYOUT)
    return "residual" not in table and any(
        key in table for key in ("ra", "dec", "phi", "span", "toas")
    )


def read_pulsar_table(path: PathLike) -> PulsarTable:
    """Each row as a pulsar."""
    table = read_text_table(path, _COLUMNS)
    notes = table.notes
    if len(table) > MAX_PULSARS:
        raise InputError(f"{path}: {len(table):,} rows is past the limit of {MAX_PULSARS} pulsars")
    if not table.headings:
        table = _in_authors_layout(table)
        notes.append(
            "with no header, the columns were taken for RA hours and minutes, Dec degrees and "
            "arcminutes, rms in µs, span in years and number of TOAs"
        )
    if is_spherical(table):
        table = _in_hasasias_terms(table, notes)
    if table.unused:
        notes.append(f"these columns were not used: {', '.join(table.unused)}")
    names = _names(table)
    ra, dec = positions(table, names)
    rms, span = _rms(table, notes), _span(table, notes)
    toas = _toas(table, span, notes)
    distances = _distances(table, names, notes)
    rows = zip(names, ra, dec, rms, span, toas, _red_noise(table), strict=True)
    pulsars = []
    for line, (name, *numbers, count, red) in zip(table.lines, rows, strict=True):
        east, north, sigma, seconds = map(float, numbers)
        try:
            law = None if red is None else PowerLaw(*red)
            timing = sigma, seconds, int(count)
            pulsars.append(PlannedPulsar(name, east, north, *timing, law, distances.get(name)))
        except InputError as error:
            raise InputError(f"{path}: line {line}: {error}") from error
    return PulsarTable(pulsars, notes)


def _in_authors_layout(table: TextTable) -> TextTable:
    if table.width == len(_AUTHORS_LAYOUT):
        whole = [table.numbers(place) % 1 == 0 for place in (0, 2, 6)]
        if np.all(whole):
            return table.with_headings(*_AUTHORS_LAYOUT)
    raise InputError(
        f"{table.source}: has no header; add one such as 'RA (deg), Dec (deg), rms (ns), "
        "span (yr), TOAs'"
    )


def _in_hasasias_terms(table: TextTable, notes: list[str]) -> TextTable:
    """The arguments of its ``sim_pta``, where cad is TOAs a year and alpha a spectral index."""
    notes.append("phi and theta were taken for right ascension and the angle from the north pole")
    headings = list(table.headings)
    for place, heading in enumerate(headings):
        if heading.text.lower() == "cad" and not heading.unit:
            notes.append("column 'cad' was taken to be in TOAs a year, as in hasasia")
            headings[place] = heading._replace(unit="1/yr")
        elif heading.text.lower() in ("alpha", "α"):
            headings[place] = heading._replace(key="red_alpha")
    return replace(table, headings=headings)


def _names(table: TextTable) -> list[str]:
    given = table.text("name") if "name" in table else [""] * len(table)
    names = [name or f"row {row}" for row, name in enumerate(given, 1)]
    first: dict[str, int] = {}
    for row, name in enumerate(names):
        if (earlier := first.setdefault(canonical_name(name), row)) != row:
            raise table.error(row, "name", f"is the same pulsar as on line {table.lines[earlier]}")
    return names


def _seconds(table: TextTable, key: str, usual: str | None, notes: list[str]) -> Array:
    """A column of times. ``usual`` is the one unit that its values suit, if there is one."""
    if usual and table.unit(key) is None:
        notes.append(f"{table.label(key)} has no unit, and was taken to be in {usual}")
    seconds = table.quantity(key, SECONDS, usual)
    table.require(key, seconds > 0, "is not positive")
    return seconds


def _rms(table: TextTable, notes: list[str]) -> Array:
    # An rms of 30 or 100 may be in nanoseconds or microseconds, so the user is asked.
    numbers = table.numbers("rms")
    usual = "s" if numbers.max() < 1e-3 else "us" if 0.01 <= np.median(numbers) < 10 else None
    return _seconds(table, "rms", usual, notes)


def _span(table: TextTable, notes: list[str]) -> Array:
    return _seconds(table, "span", "yr" if table.numbers("span").max() <= 60 else None, notes)


def _toas(table: TextTable, span: Array, notes: list[str]) -> Array:
    if "toas" in table:
        if "cadence" in table:
            notes.append(f"{table.label('cadence')} was not used, since the TOAs are counted")
        column, count = "toas", table.numbers("toas")
        table.require_unit("toas", "1/yr", "yr", "toas", "total")
        if table.unit("toas") in ("1/yr", "yr"):  # the second is of TOAs/yr
            count = np.round(count * span / YEAR)
        table.require(column, count % 1 == 0, "is not a whole number of TOAs")
    elif "cadence" not in table:
        raise table.lacks("a column of TOAs or cadence")
    elif table.unit("cadence") == "1/yr":
        column, count = "cadence", np.round(table.numbers("cadence") * span / YEAR)
    elif not table.unit("cadence") and (is_spherical(table) or "'cad'" in table.label("cadence")):
        raise InputError(
            f"{table.source}: {table.label('cadence')} could be in days, or in TOAs a year as in "
            "hasasia; say which, as in 'cadence (days)' or 'cadence (1/yr)'"
        )
    else:
        column, count = "cadence", np.round(span / _seconds(table, "cadence", "d", notes))
    table.require(column, (count >= 2) & (count <= MAX_TOAS), f"must give 2 to {MAX_TOAS:,} TOAs")
    return count


def _distances(table: TextTable, names: list[str], notes: list[str]) -> dict[str, Distance]:
    """Those of the pulsars that have one. An error with no unit is in the distance's."""
    if "distance" not in table:
        if "distance_error" in table:
            raise table.lacks("a column of distances, to go with their errors")
        return {}
    table = table.with_errors_apart(table.place("distance"), "distance_error")
    if not table.unit("distance"):
        notes.append(f"{table.label('distance')} was not used, since it has no unit, such as (pc)")
        return {}
    means = table.quantity("distance", KILOPARSECS, allow_missing=True)
    errors = np.full(len(table), np.nan)
    if "distance_error" in table:
        unit = table.unit("distance")
        errors = table.quantity("distance_error", KILOPARSECS, unit, allow_missing=True)
    table.require("distance", ~np.isnan(means) | np.isnan(errors), "is missing, but has an error")
    if np.isnan(means).all():
        return {}
    remarks, pairs = Notes(), zip(means.tolist(), errors.tolist(), strict=True)
    try:
        found = read_distances(dict(zip(names, pairs, strict=True)), names, remarks)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from error
    notes += remarks.lines()
    return found


def _red_noise(table: TextTable) -> list[tuple[float, float] | None]:
    """Each pulsar's log10 A and slope, or None where both cells are empty."""
    sizes = [key for key in ("red_amplitude", "red_strain") if key in table]
    slopes = [key for key in ("red_gamma", "red_alpha") if key in table]
    if not (sizes or slopes):
        return [None] * len(table)
    if len(sizes) != 1 or len(slopes) != 1:
        raise InputError(
            f"{table.source}: red noise needs both the columns log10_A and gamma, once"
        )
    (size,), (slope,) = sizes, slopes
    for key in (size, slope):
        table.require_unit(key)
    amplitude, gamma = (table.numbers(key, allow_missing=True) for key in (size, slope))
    if size == "red_strain":
        table.require(size, ~(amplitude < 0), "is negative; name a column of logarithms log10_A")
        amplitude, gamma = np.where(amplitude == 0, np.nan, [amplitude, gamma])
        amplitude = np.log10(amplitude)
    gamma = 3 - 2 * gamma if slope == "red_alpha" else gamma
    is_paired = np.isnan(amplitude) == np.isnan(gamma)
    table.require(slope, is_paired, "and log10_A must both be given, or both be empty")
    fault = "is over 3/2" if slope == "red_alpha" else "is negative"
    table.require(slope, ~(gamma < 0), f"{fault}; the spectrum is f^(−gamma)")
    pairs = zip(amplitude.tolist(), gamma.tolist(), strict=True)
    return [None if np.isnan(pair[0]) else pair for pair in pairs]
