"""Lists of candidate binaries: a position, a redshift or distance, and a frequency or period."""

import re
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from astropy.time import Time

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MAX_FREQUENCY, MIN_FREQUENCY
from bilby_nullstream.data.target import MAX_TARGETS, Target, Targets
from bilby_nullstream.io.public.datasets import cautions_about
from bilby_nullstream.io.tables import galaxy_columns
from bilby_nullstream.io.tables.catalogue import BLACK_HOLE_MASSES, solar_masses
from bilby_nullstream.io.tables.galaxy_columns import LOGARITHMS, holds_logarithms, linear_unit
from bilby_nullstream.io.tables.table_cells import MISSING, decimal_marks, plain
from bilby_nullstream.io.tables.table_positions import positions
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table
from bilby_nullstream.io.tables.units import HERTZ, SECONDS
from bilby_nullstream.physics import galaxies
from bilby_nullstream.physics.constants import DAY, JD_AT_MJD_ZERO

_QUANTITIES = {"frequency": ("f", "freq", "frequency", "nu", "ν"), "period": ("p", "per", "period")}
_OWNERS = {
    "wave": ("gw", "wave", "gravitationalwave"),
    "orbit": ("orb", "orbit", "orbital", "binary"),
    "unstated": ("",),
}
_FRAMES = {"observed": ("", "obs", "observed"), "rest": ("rest", "restframe", "sourceframe")}
_ERRORS = ("e", "err", "error", "sigma", "σ", "unc", "uncertainty")
_WAVES_PER_CYCLE = {"wave": 1, "orbit": 2}
_DATE_STYLES = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d %Y",
    "%B %d %Y",
    "%Y %b %d",
)


def _timing_columns() -> dict[str, list[str]]:
    """Keys such as ``orbit period rest``, and the same with ``error``, each with its spellings."""
    columns = {}
    for owner, quantity, frame in product(_OWNERS, _QUANTITIES, _FRAMES):
        names = {
            log + name
            for whose, what, where in product(_OWNERS[owner], _QUANTITIES[quantity], _FRAMES[frame])
            for name in (
                where + whose + what,
                where + what + whose,
                whose + what + where,
                what + whose + where,
            )
            for log in ("", *LOGARITHMS)
        }
        key = f"{owner} {quantity} {frame}"
        columns[key] = sorted(names)
        columns[f"{key} error"] = [x for n, e in product(names, _ERRORS) for x in (n + e, e + n)]
    return columns


_TIMING_COLUMNS = _timing_columns()
_TOTAL_MASSES = [
    log + name
    for log in ("", *LOGARITHMS)
    for name in ("totalmass", "masstotal", "mtot", "mtotal", "binarymass", *BLACK_HOLE_MASSES)
]
_MASS_ERROR = "total_mass error"
_COLUMNS = {
    **_TIMING_COLUMNS,
    **galaxy_columns.GALAXY_COLUMNS,
    "total_mass": _TOTAL_MASSES,
    _MASS_ERROR: [x for n, e in product(_TOTAL_MASSES, _ERRORS) for x in (n + e, e + n)],
    "eccentricity": ("eccentricity", "ecc", "e0", "orbitaleccentricity"),
    "error": _ERRORS[1:],
    "epoch": ("mjd", "epochmjd", "referenceepoch", "refepoch", "referencemjd", "tref"),
}


def read_targets(path: PathLike, *, frequency_of: str | None = None) -> Targets:
    """Read a list of candidate binaries.

    Each row gives a position, a redshift or a distance, and a frequency or a period. A name, the
    frequency's or period's error, the epoch at which it held, the eccentricity, and the total mass
    and its error are optional. Redshifts and distances are converted in the Planck 2018 cosmology.
    A binary's wave has twice its orbit's frequency, so the heading must say which is meant, as
    ``GW frequency (nHz)`` and ``orbital period (yr)`` do.

    Parameters
    ----------
    path : str or path
        A table in any format that :func:`read_catalogue` takes, or a folder that holds only that.
    frequency_of : {"wave", "orbit"}, optional
        Whose frequency or period a column holds, if its heading does not say.

    Returns
    -------
    Targets
        A tuple of :class:`Target`. Its ``notes`` say what was assumed, and name the rows that
        were left out for lack of a frequency or a distance.
    """
    if frequency_of not in (None, *_WAVES_PER_CYCLE):
        raise InputError(f"{option('frequency_of')} is 'wave' or 'orbit', not {frequency_of!r}")
    table = read_text_table(galaxy_columns.only_file(Path(path)), _COLUMNS)
    if len(table) > MAX_TARGETS:
        raise InputError(
            f"{path}: {len(table):,} rows is past the limit of {MAX_TARGETS:,} targets"
        )
    notes = galaxy_columns.first_notes(table) + cautions_about(Path(table.source))
    names = galaxy_columns.galaxy_names(table)
    ra, dec = positions(table)
    distance, redshift = _distances(table, names, notes)
    table = _with_mass_errors_named(table)
    masses = _total_masses(table, notes)
    frequency, error = _frequencies(table, frequency_of, redshift, notes)
    epoch, eccentricity = _epochs(table, notes), np.full(len(table), np.nan)
    if "eccentricity" in table:
        eccentricity = table.numbers("eccentricity", allow_missing=True)

    for what, values in (("distance or redshift", distance), ("frequency or period", frequency)):
        if np.isnan(values).any():
            lacking = ", ".join(names[np.isnan(values)])
            notes.append(f"{table.source}: rows with no {what} were left out: {lacking}")
    targets = []
    for row in np.flatnonzero(np.isfinite(distance * frequency)):
        known = [float(column[row]) for column in (ra, dec, distance, redshift, frequency)]
        optional = [
            None if np.isnan(column[row]) else float(column[row])
            for column in (error, epoch, *masses, eccentricity)
        ]
        try:
            targets.append(Target(str(names[row]), *known, *optional))
        except InputError as fault:
            raise InputError(f"{table.source}: line {table.lines[row]}: {fault}") from fault
    if not targets:
        raise InputError(f"{table.source}: no row has both a distance and a frequency")
    return Targets(targets, notes)


def _distances(table: TextTable, names: Array, notes: list[str]) -> tuple[Array, Array]:
    """Each row's luminosity distance and redshift. Either follows from the other."""
    distance, given = galaxy_columns.galaxy_distances(table, notes)
    if np.isnan(distance).all():
        raise table.lacks("a redshift (over 0.001) or a distance, such as 'z' or 'distance (Mpc)'")
    implied = galaxies.redshift(distance)
    # Peculiar motions move a redshift by up to 0.003, and other cosmologies by up to a tenth.
    differs = np.abs(given - implied) > 0.003 + 0.1 * implied
    if differs.any():
        notes.append(
            f"{table.source}: the distance is not the redshift's luminosity distance (is it "
            f"comoving?), and both were used as given: {', '.join(names[differs])}"
        )
    return distance, np.where(given > 0, given, implied)


def _with_mass_errors_named(table: TextTable) -> TextTable:
    """Those in the masses' own cells, or in a bare column of errors after them."""
    for place in table.places("total_mass"):
        table = table.with_errors_apart(place, _MASS_ERROR)
        if place + 1 in table.places("error"):
            headings = list(table.headings)
            headings[place + 1] = headings[place + 1]._replace(key=_MASS_ERROR)
            table = replace(table, headings=headings)
    return table


def _total_masses(table: TextTable, notes: list[str]) -> tuple[Array, Array]:
    """In solar masses, and their errors in dex."""
    masses, errors = np.full((2, len(table)), np.nan)
    if "total_mass" in table:
        read = partial(solar_masses, table, "black_hole_mass", notes)
        masses = table.agreed("total_mass", read, tolerance=0.02)
    if _MASS_ERROR not in table:
        return masses, errors
    place, of_mass = table.place(_MASS_ERROR), table.required_places("total_mass")[0]
    errors, unit = table.numbers(place, allow_missing=True), table.unit(place)
    table.require(place, ~(errors < 0), "is not an error of 0 or more")
    is_in_dex = "log" in table.headings[place].text.lower() or holds_logarithms(table, place)
    if unit == "%":
        errors = errors / 100 / np.log(10)
    elif not (is_in_dex or (unit is None and holds_logarithms(table, of_mass))):
        size = table.size_of(place, unit or linear_unit(table, of_mass) or "msun", {"msun": 1.0})
        errors = errors * size / masses / np.log(10)
        fault = "is under a millionth of the mass; if it is in dex, put (dex) after its heading"
        table.require(place, ~((errors > 0) & (errors < 1e-6 / np.log(10))), fault)
    return masses, np.where(np.isnan(masses), np.nan, errors)


def _frequencies(
    table: TextTable, frequency_of: str | None, redshift: Array, notes: list[str]
) -> tuple[Array, Array]:
    """The wave's observed frequency and its error, from whichever column each row fills."""
    for at, heading in enumerate(table.headings):
        if f"{heading.key} error" in _TIMING_COLUMNS:
            table = table.with_errors_apart(at, f"{heading.key} error")
    keys = [heading.key or "" for heading in table.headings]
    places = [at for at, key in enumerate(keys) if f"{key} error" in _TIMING_COLUMNS]
    if not places:
        raise table.lacks("a column such as 'GW frequency (nHz)' or 'orbital period (yr)'")
    owned = [place for place in places if not keys[place].startswith("unstated")]
    if owned and frequency_of is None:
        for place in set(places) - set(owned):
            notes.append(
                f"{table.source}: {table.label(place)} was not used, since it does not say "
                "whether it is the wave's or the orbit's"
            )
        places = owned
    frequency, error = np.full((2, len(table)), np.nan)
    errors = _error_places(table, places, notes)
    for place in places:
        owner, quantity, frame = keys[place].split()
        values, fraction = _in_hertz(table, place, quantity, errors.get(place), notes)
        values = values * _WAVES_PER_CYCLE[_owner(table, place, owner, frequency_of, notes)]
        values = values / (1 + redshift) if frame == "rest" else values
        is_outside = (values < MIN_FREQUENCY) | (values > MAX_FREQUENCY)
        allowed = f"{MIN_FREQUENCY:g} to {MAX_FREQUENCY:g} Hz"
        table.require(place, ~is_outside, f"gives a wave's frequency outside {allowed}")
        # Each may have been rounded to two figures.
        differs = np.abs(values - frequency) > 0.06 * frequency
        table.require(place, ~differs, "gives another frequency than an earlier column; keep one")
        frequency = np.where(np.isnan(frequency), values, frequency)
        error = np.where(np.isnan(error), fraction * values, error)
    return frequency, np.where(error > 0, error, np.nan)


def _owner(table: TextTable, place: int, stated: str, given: str | None, notes: list[str]) -> str:
    if stated == "unstated" and given is None:
        raise InputError(
            f"{table.source}: {table.label(place)} could be the wave's or the orbit's, which "
            "differ by a factor of two; name it as in 'GW frequency (nHz)' or "
            f"'orbital period (yr)', or give {option('frequency_of', 'wave')} or "
            f"{option('frequency_of', 'orbit')}"
        )
    if given is not None and stated not in ("unstated", given):
        notes.append(
            f"{table.source}: {table.label(place)} is the {stated}'s, as its heading says, "
            f"in spite of {option('frequency_of', given)}"
        )
    return given if stated == "unstated" and given else stated


def _error_places(table: TextTable, places: list[int], notes: list[str]) -> dict[int, int]:
    """The column of errors for each of these: the one named after it, or a bare one after it."""
    keys = [heading.key or "" for heading in table.headings]
    found = {}
    for place in places:
        quantity = keys[place].split()[1]
        # "period error" will do if there is only one period.
        alike = [key for key in keys if f"{key} error" in _TIMING_COLUMNS and quantity in key]
        named = [
            f"{keys[place]} error",
            *[f"unstated {quantity} observed error"][: len(alike) == 1],
        ]
        if match := next((name for name in named if name in table), None):
            found[place] = table.place(match)
        elif place + 1 in table.places("error"):
            found[place] = place + 1
    for at, key in enumerate(keys):
        if at in found.values():
            continue
        # A bare error is that of the column before it, if that can have one.
        if key == "error" and at and keys[at - 1] not in ("name", "id", "epoch", "ra", "dec"):
            notes.append(
                f"{table.source}: {table.label(at)} after {table.label(at - 1)} was not used"
            )
        elif key == "error" or (key in _TIMING_COLUMNS and key.removesuffix(" error") not in keys):
            raise InputError(
                f"{table.source}: {table.label(at)} does not say whose error it is; name it after "
                "its column, as in 'orbital period error'"
            )
    return found


def _in_hertz(
    table: TextTable, place: int, quantity: str, error_place: int | None, notes: list[str]
) -> tuple[Array, Array]:
    """A column of frequencies or periods as frequencies, and their errors as fractions."""
    numbers = table.numbers(place, allow_missing=True)
    is_logarithm = holds_logarithms(table, place)
    values = 10 ** numbers.clip(-99, 99) if is_logarithm else numbers
    table.require(place, ~(values <= 0), "is not positive; leave unknown ones empty")
    units, unit = HERTZ if quantity == "frequency" else SECONDS, linear_unit(table, place)
    if unit is None and quantity == "frequency" and not np.any(values > MAX_FREQUENCY / 100):
        notes.append(f"{table.source}: {table.label(place)} has no unit, and can only be in Hz")
        unit = "hz"
    values = values * table.size_of(place, unit, units)

    fraction = np.full(len(table), np.nan)
    if error_place is not None:
        errors, own = table.numbers(error_place, allow_missing=True), table.unit(error_place)
        table.require(error_place, ~(errors < 0), "is not an error of 0 or more")
        if own == "%":
            fraction = errors / 100
        elif holds_logarithms(table, error_place) or (is_logarithm and own is None):
            fraction = errors * np.log(10)
        else:
            fraction = errors * table.size_of(error_place, own or unit, units) / values
    return values if quantity == "frequency" else 1 / values, fraction


def _epochs(table: TextTable, notes: list[str]) -> Array:
    """MJD × 86400, from dates, or from years, MJDs or JDs, whose ranges do not overlap."""
    if "epoch" not in table:
        return np.full(len(table), np.nan)
    notes.append(f"{table.source}: {table.label('epoch')} is taken for when each frequency held")
    cells = [plain(cell).lower() for cell in table.text("epoch")]
    if not all(cell in MISSING or decimal_marks(cell) for cell in cells):
        return _dates(table, cells) * DAY
    values = table.numbers("epoch", allow_missing=True)
    is_mjd = "mjd" in table.label("epoch").lower()
    is_year = (values > 1850) & (values < 2150) & (not is_mjd)
    days = np.where(values > 2e6, values - JD_AT_MJD_ZERO, values)
    days[is_year] = Time(values[is_year], format="jyear").mjd
    is_good = is_year | ~((days < 15_000) | (days > 100_000))
    table.require("epoch", is_good, "is not an MJD, a JD, a year or a date")
    # A spreadsheet's own count of days, from 1900, reaches 50,000 in 2036.
    fault = "could be an MJD or a spreadsheet's date; name the column MJD, or write 2003-05-23"
    table.require("epoch", is_mjd | is_year | ~(values < 50_000), fault)
    return days * DAY


def _dates(table: TextTable, cells: list[str]) -> Array:
    """MJDs, in whichever one style fits every cell. A time of day is of no account."""
    import pandas as pd

    cells = [re.sub(r"[t ]\d\d?:\d\d.*", "", cell) for cell in cells]
    is_given = np.array([cell not in MISSING for cell in cells])
    words = [" ".join(re.findall(r"[^\W_]+", cell)) for cell in cells]
    dates = (pd.to_datetime(words, format=style, errors="coerce") for style in _DATE_STYLES)
    readings = np.array([each.to_julian_date() for each in dates]) - JD_AT_MJD_ZERO
    counts = np.isfinite(readings).sum(axis=1)
    best = readings[counts == counts.max()]
    table.require("epoch", np.isfinite(best[0]) == is_given, "is not a date such as 2003-05-23")
    fault = "could have its day or its month first; write it as 2003-05-23"
    table.require("epoch", ~(np.ptp(best, axis=0) > 0), fault)
    return best[0]
