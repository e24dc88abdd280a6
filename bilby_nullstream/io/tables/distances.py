"""Pulsar distances: a table, or a dictionary such as enterprise's pulsar_distances.json."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import in_unit
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.pulsar import Distance, Pulsar
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.noise.noise_dictionary import parse_json
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables.table_cells import known_names, read_heading
from bilby_nullstream.io.tables.table_positions import NAME_COLUMN
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table
from bilby_nullstream.io.tables.typed_table import is_fits
from bilby_nullstream.io.tables.units import KILOPARSECS, unit_name
from bilby_nullstream.io.text_file import read_text

DEFAULT_ERROR = 0.2
"""The fractional error of a distance that comes with none: NANOGrav's for those from the DM."""

# No pulsar is nearer than 80 pc, or timed beyond 70 kpc.
_NEAREST_PC, _FARTHEST_KPC = 80, 70
_ERRORS = ("err", "error", "sigma", "σ", "unc", "uncertainty", "std")
_COLUMNS = {
    **NAME_COLUMN,
    "distance": ("dist", "d", "pdist", "l", "mean"),
    "dm_distance": ("distdm", "dmdist"),
    "error": (
        *_ERRORS,
        *("edist", "edistance", "sigmad", "errd"),
        *(name + error for name in ("d", "dist", "distance", "pdist") for error in _ERRORS),
    ),
}

_Entry = tuple[str, float, float]  # a name, and a distance and its error in kpc, or NaN


def with_distances(
    pulsars: Sequence[Pulsar], given: Any, notes: Notes, *, must_match: bool = True
) -> list[Pulsar]:
    """The pulsars, with the distances of a file or a mapping in place of their own.

    What it says of other pulsars is not checked. If it ``must_match``, it has to name one of these.
    """
    source = "distances" if isinstance(given, Mapping) else given
    loaded = {canonical_name(pulsar.name): pulsar.name for pulsar in pulsars}
    with reading(source, "pulsar names, each with a distance and its error"):
        distances: dict[str, Distance] = {}
        for name, mean, sigma in _entries(given, loaded, notes):
            if math.isnan(mean):
                continue
            key = canonical_name(name)
            if math.isnan(sigma):
                sigma = DEFAULT_ERROR * mean
                notes.add(
                    f"distances with no error were given one of {DEFAULT_ERROR:.0%}", loaded[key]
                )
            distance = _checked(name, mean, sigma)
            if distances.setdefault(key, distance) != distance:
                raise InputError(f"{name} is given twice, with different distances")
        found = [distances.get(canonical_name(pulsar.name)) for pulsar in pulsars]
        if must_match and not any(found):
            raise InputError(f"has no distance for any loaded pulsar, such as {pulsars[0].name}")
        pairs = list(zip(pulsars, found, strict=True))
        notes.add_each(
            "the given distances lack pulsars, which keep their files' own, if any",
            (pulsar.name for pulsar, distance in pairs if not distance),
        )
        return [replace(pulsar, distance=new) if new else pulsar for pulsar, new in pairs]


def _checked(name: str, mean: float, sigma: float) -> Distance:
    if mean > _FARTHEST_KPC:
        raise InputError(
            f"{name}: no pulsar is timed as far away as {mean:g} kpc; if that is in parsecs, give "
            "it in kpc, or state the unit, as in 'distance (pc)'"
        )
    if not (mean > 0 and 0 <= sigma < math.inf):
        raise InputError(f"{name}: {mean:g} ± {sigma:g} is not a distance and its error")
    return Distance(mean, sigma)


def _entries(given: Any, loaded: Collection[str], notes: Notes) -> Iterator[_Entry]:
    """The entries of the loaded pulsars."""
    if isinstance(given, Mapping):
        items = list(given.items())
    elif _is_json(given):
        content = parse_json(read_text(given), given, _Pairs)
        if not isinstance(content, list):
            raise InputError("does not map pulsar names to distances")
        items = content if isinstance(content, _Pairs) else [_named(row) for row in content]
    else:
        yield from _table_entries(read_text_table(given, _COLUMNS), loaded, notes)
        return
    for name, value in items:
        if canonical_name(str(name)) in loaded:
            yield name, *_in_kiloparsecs(name, value)


def _is_json(path: Any) -> bool:
    if str(path).lower().endswith(".json"):
        return True
    is_text = Path(path).is_file() and not is_fits(Path(path))  # a pipe can be read only once
    return is_text and read_text(path).lstrip().startswith("{")


class _Pairs(list[tuple[str, Any]]):
    """A JSON object with all its entries, since one of a pulsar that is not loaded may repeat."""


def _fields(record: Any) -> dict[str | None, tuple[Any, str | None]]:
    """A record's values, each with its unit, under the keys of a table's columns."""
    names = known_names(_COLUMNS | {"unit": ("units",)})
    headed = [(read_heading(str(key), names), value) for key, value in dict(record).items()]
    return {heading.key: (value, heading.unit) for heading, value in headed}


def _named(row: Any) -> tuple[str, Any]:
    """One of a list of records, or of lists that start with the name."""
    if isinstance(row, _Pairs) and "name" in (fields := _fields(row)):
        return fields["name"][0], row
    if type(row) is list and row:
        return row[0], row[1:]
    raise InputError("does not map pulsar names to distances")


def _in_kiloparsecs(name: str, value: Any) -> tuple[float, float]:
    """From a distance, [distance, error], [distance, error, method] or a record of them."""
    fault = f"{name}: {str(value)[:60]} is not a distance in kpc, or [distance, error]"
    units: list[Any] = [None, None]
    if isinstance(value, Mapping | _Pairs):
        fields = _fields(value)
        if "distance" not in fields:
            raise InputError(fault)
        (mean, unit), (sigma, error_unit) = fields["distance"], fields.get("error", (None, None))
        unit = unit or fields.get("unit", (None,))[0]
        value, units = [mean, sigma], [unit, error_unit or unit]
    value = in_unit(value, "kpc", f"the distance of {name}")
    parts = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    # A third number could be the other half of an uneven error, or anything else.
    if not parts or not all(isinstance(part, str | None) for part in parts[2:]):
        raise InputError(fault)
    if len(parts) == 2 and isinstance(parts[1], str) and parts[1].isalpha():
        parts = [parts[0], None, parts[1]]
    units = [
        unit or next(filter(None, map(unit_name, filter(None, parts[2:]))), "kpc") for unit in units
    ]
    try:
        mean, sigma = (
            math.nan if part is None else float(part) * KILOPARSECS[unit_name(str(unit)) or ""]
            for part, unit in zip([*parts, None], units, strict=False)
        )
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(fault) from error
    return mean, sigma


def _table_entries(table: TextTable, loaded: Collection[str], notes: Notes) -> Iterator[_Entry]:
    for note in table.notes:
        notes.add(note)
    if not table.headings:
        table = _with_usual_headings(table, notes)
    notes.add_each("columns of the distances were not used", table.unused)
    # psrcat can list a pulsar under both its names.
    columns = [table.text(place) for place in table.places("name") or [table.place("name")]]
    names = {
        row: name
        for row, spellings in enumerate(zip(*columns, strict=True))
        for name in spellings
        if canonical_name(name) in loaded
    }
    if not names:
        return
    table = table.at_rows(list(names))
    key = "dm_distance" if "dm_distance" in table and "distance" not in table else "distance"
    first = (table.places(key) or [table.place(key)])[0]
    table = table.with_errors_apart(first, "error")
    unit = table.unit(first) or _certain_unit(table, first, notes)
    means = table.agreed(key, lambda at: table.quantity(at, KILOPARSECS, unit, allow_missing=True))
    table.require(first, ~(means <= 0), "is not positive; leave unknown ones empty")

    def errors(place: int) -> Any:
        if table.unit(place) == "%":
            return table.numbers(place, allow_missing=True) * means / 100
        return table.quantity(place, KILOPARSECS, unit, allow_missing=True)

    sigmas = table.agreed("error", errors) if "error" in table else np.full(len(table), np.nan)
    yield from zip(names.values(), means.tolist(), sigmas.tolist(), strict=True)


def _with_usual_headings(table: TextTable, notes: Notes) -> TextTable:
    has_method = table.width == 4 and all(cell[:1].isalpha() for cell in table.text(3))
    if table.width not in (2, 3) and not has_method:
        return table
    notes.add("a table with no header was read as name, distance and error", table.source)
    return table.with_headings(*("name", "distance", "error", "method")[: table.width])


def _certain_unit(table: TextTable, place: int, notes: Notes) -> str | None:
    values = table.numbers(place, allow_missing=True)
    is_near, is_far = (values < _NEAREST_PC).any(), (values > _FARTHEST_KPC).any()
    unit = "kpc" if not is_far else "pc" if not is_near else None
    if unit:
        notes.add(f"the distances have no unit, and can only be in {unit}", table.source)
    return unit
