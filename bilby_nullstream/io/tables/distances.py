"""Pulsar distances: a table, or a dictionary such as enterprise's pulsar_distances.json."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import in_unit
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.pulsar import Distance, distance_of_kind
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.json_text import parse_json
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables.published_distances import DISPERSION_ERROR
from bilby_nullstream.io.tables.table_cells import MISSING, known_names, plain, read_heading
from bilby_nullstream.io.tables.table_positions import NAME_COLUMN
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table
from bilby_nullstream.io.tables.typed_table import is_binary_table
from bilby_nullstream.io.tables.units import KILOPARSECS, unit_name
from bilby_nullstream.io.text_file import read_text

DEFAULT_ERROR = 0.2
"""The fractional error of a distance that comes with none, unless it is from the DM."""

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
    "method": ("kind", "tag", "disttype", "distmethod", "distancemethod"),
}
_KINDS = {
    **dict.fromkeys(("px", "plx", "parallax", "vlbi", "gaia"), "PX"),
    **dict.fromkeys(("dm", "dispersion measure", "ne2001", "ne2025", "ymw16"), "DM"),
}

_Entry = tuple[str, float, float, str]  # a name, a distance and its error in kpc or NaN, a method


def read_distances(given: Any, names: Sequence[str], notes: Notes) -> dict[str, Distance]:
    """What a file or a mapping has for these pulsars. What it says of others is not checked."""
    source = "distances" if isinstance(given, Mapping) else given
    loaded = {canonical_name(name): name for name in names}
    with reading(source, "pulsar names, each with a distance and its error"):
        distances: dict[str, Distance] = {}
        for written, mean, sigma, method in _entries(given, loaded, notes):
            if math.isnan(mean):
                continue
            name, word = loaded[canonical_name(written)], plain(method).lower().strip(" .")
            if not (kind := _KINDS.get(word, "")) and word not in MISSING:
                remark = "distances whose method is neither PX nor DM were given Gaussian errors"
                notes.add(remark, f"{name} ({method[:20]})")
            if math.isnan(sigma):
                share = DISPERSION_ERROR if kind == "DM" else DEFAULT_ERROR
                notes.add(f"distances with no error were given one of {share:.0%}", name)
                sigma = share * mean
            distance = _checked(written, mean, sigma, kind)
            if (first := distances.setdefault(name, distance)) != distance or first.kind != kind:
                raise InputError(f"{written} is given twice, with different distances")
        if not distances:
            raise InputError(f"has no distance for any loaded pulsar, such as {names[0]}")
        return distances


def _checked(name: str, mean: float, sigma: float, kind: str) -> Distance:
    if mean > _FARTHEST_KPC:
        raise InputError(
            f"{name}: no pulsar is timed as far away as {mean:g} kpc; if that is in parsecs, give "
            "it in kpc, or state the unit, as in 'distance (pc)'"
        )
    if not (mean > 0 and 0 <= sigma < math.inf):
        raise InputError(f"{name}: {mean:g} ± {sigma:g} is not a distance and its error")
    return distance_of_kind(mean, sigma, kind)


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
    # A pipe can be read only once.
    is_text = Path(path).is_file() and not is_binary_table(Path(path))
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


def _in_kiloparsecs(name: str, value: Any) -> tuple[float, float, str]:
    """From a distance, [distance, error], [distance, error, method] or a record of them."""
    fault = f"{name}: {str(value)[:60]} is not a distance in kpc, or [distance, error]"
    units: list[Any] = [None, None]
    method = value.kind if isinstance(value, Distance) else None
    if isinstance(value, Mapping | _Pairs):
        fields = _fields(value)
        if "distance" not in fields:
            raise InputError(fault)
        (mean, unit), (sigma, error_unit) = fields["distance"], fields.get("error", (None, None))
        unit = unit or fields.get("unit", (None,))[0]
        value, units = [mean, sigma], [unit, error_unit or unit]
        method = fields.get("method", (None,))[0]
    value = in_unit(value, "kpc", f"the distance of {name}")
    parts = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    # A third number could be the other half of an uneven error, or anything else.
    if not parts or not all(isinstance(part, str | None) for part in parts[2:]):
        raise InputError(fault)
    if len(parts) == 2 and isinstance(parts[1], str) and parts[1][:1].isalpha():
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
    words = (word for word in parts[2:] if word and unit_name(word) not in KILOPARSECS)
    return mean, sigma, str(method or next(words, ""))


def _table_entries(table: TextTable, loaded: Collection[str], notes: Notes) -> Iterator[_Entry]:
    for note in table.notes:
        notes.add(note)
    if not table.headings:
        table = _with_usual_headings(table, notes)
    notes.add_each("columns of the distances were not used", table.unused)
    # psrcat can list a pulsar under both its names.
    columns = [table.text(place) for place in table.required_places("name")]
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
    first = table.required_places(key)[0]
    table = table.with_errors_apart(first, "error")
    unit = table.unit(first) or _certain_unit(table, first, notes)
    means = table.agreed(key, lambda at: table.quantity(at, KILOPARSECS, unit, allow_missing=True))
    table.require(first, ~(means <= 0), "is not positive; leave unknown ones empty")

    def errors(place: int) -> Any:
        if table.unit(place) == "%":
            return table.numbers(place, allow_missing=True) * means / 100
        return table.quantity(place, KILOPARSECS, unit, allow_missing=True)

    sigmas = table.agreed("error", errors) if "error" in table else np.full(len(table), np.nan)
    methods = ["DM" if key == "dm_distance" else ""] * len(table)
    if "method" in table:
        methods = [
            stated or implied for stated, implied in zip(table.text("method"), methods, strict=True)
        ]
    yield from zip(names.values(), means.tolist(), sigmas.tolist(), methods, strict=True)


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
