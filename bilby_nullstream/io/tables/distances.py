"""Pulsar distances: a table, or a dictionary such as enterprise's pulsar_distances.json."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.pulsar import Distance, Pulsar
from bilby_nullstream.io.noise.noise_dictionary import parse_json
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables.table_positions import NAME_COLUMN
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table
from bilby_nullstream.io.tables.units import KILOPARSECS
from bilby_nullstream.io.text_file import read_text
from bilby_nullstream.io.timing.timing_data import reading

_ERRORS = ("err", "error", "sigma", "σ", "unc", "uncertainty")
_COLUMNS = {
    **NAME_COLUMN,
    "distance": ("dist", "d", "pdist", "l"),
    "error": (
        *_ERRORS,
        *("edist", "edistance", "sigmad", "errd"),
        *(name + error for name in ("d", "dist", "distance", "pdist") for error in _ERRORS),
    ),
}


def with_distances(pulsars: Sequence[Pulsar], given: Any, notes: Notes) -> list[Pulsar]:
    """The pulsars, with the distances of a file or a mapping in place of their own."""
    source = "distances" if isinstance(given, Mapping) else given
    with reading(source, "pulsar names, each with a distance and its error"):
        distances: dict[str, Distance] = {}
        for name, pair in _entries(given, notes):
            distance = Distance(*map(float, pair))
            if distances.setdefault(canonical_name(name), distance) != distance:
                raise InputError(f"{name} is given twice, with different distances")
        found = [distances.get(canonical_name(pulsar.name)) for pulsar in pulsars]
        if not any(found):
            raise InputError(f"has no distance for any loaded pulsar, such as {pulsars[0].name}")
        pairs = list(zip(pulsars, found, strict=True))
        notes.add_each(
            "the given distances lack pulsars, which keep their files' own, if any",
            (pulsar.name for pulsar, distance in pairs if not distance),
        )
        return [replace(pulsar, distance=new) if new else pulsar for pulsar, new in pairs]


def _entries(given: Any, notes: Notes) -> Iterable[tuple[str, Any]]:
    if isinstance(given, Mapping):
        return given.items()
    if Path(given).suffix.lower() == ".json":
        return dict(parse_json(read_text(given), given)).items()
    table = read_text_table(given, _COLUMNS)
    if not table.headings and table.width == 3:
        table = table.with_headings("name", "distance", "error")
    unit = table.unit("distance") or _certain_unit(table, notes)
    means = table.quantity("distance", KILOPARSECS, unit, allow_missing=True)
    percent = {"%": 1.0} if table.unit("error") == "%" else {}
    sigmas = table.quantity("error", KILOPARSECS | percent, unit, allow_missing=True)
    if percent:
        sigmas = sigmas * means / 100
    table.require("distance", ~(means <= 0), "is not positive")
    table.require("error", np.isnan(means) | (sigmas >= 0), "is not an error of 0 or more")
    rows = zip(table.text("name"), means, sigmas, strict=True)
    return [(name, (mean, sigma)) for name, mean, sigma in rows if not np.isnan(mean)]


def _certain_unit(table: TextTable, notes: Notes) -> str | None:
    """No pulsar is nearer than 80 pc, or timed beyond 70 kpc."""
    values: Array = table.numbers("distance", allow_missing=True)
    unit = "kpc" if not (values > 70).any() else "pc" if not (values < 80).any() else None
    if unit:
        notes.add(f"the distances have no unit, and can only be in {unit}", table.source)
    return unit
