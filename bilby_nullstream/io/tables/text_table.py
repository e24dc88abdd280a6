"""Tables as people save them: the one reader behind residual, pulsar and galaxy tables.

It takes any common encoding and separator, titles, comments, a commented header, a row of units,
decimal commas and ECSV. A reader names the columns that it knows::

    table = read_text_table(path, {"rms": ("sigma", "noise"), **POSITION_COLUMNS})
    rms = table.quantity("rms", SECONDS)
    ra, dec = positions(table)
"""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.io.tables import table_cells
from bilby_nullstream.io.tables.table_cells import Aliases, Heading
from bilby_nullstream.io.tables.table_layout import find_layout
from bilby_nullstream.io.tables.units import unit_name
from bilby_nullstream.io.text_file import read_text

MAX_LINES = 5_000_000

Column = str | int


@dataclass(frozen=True)
class TextTable:
    """A table's cells. Ask for a column by the reader's key for it, or by its place.

    ``headings`` is empty if the file has no header; :meth:`with_headings` then supplies one.
    ``lines`` holds each row's line number in the file.
    """

    source: str
    headings: Sequence[Heading]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, key: str) -> bool:
        return bool(self.places(key))

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.headings) or max(i + 1 for i, cell in enumerate(self.rows[0]) if cell)

    @property
    def unused(self) -> list[str]:
        """The headings that were not recognised."""
        return [heading.text for heading in self.headings if heading.key is None]

    def with_headings(self, *names: str) -> "TextTable":
        """The same cells under these keys, each with an optional unit: ``"ra=deg"``."""
        parts = [name.partition("=") for name in names]
        return replace(self, headings=[Heading(key, key, unit or None) for key, _, unit in parts])

    def places(self, key: str) -> list[int]:
        """Where the columns of this key are."""
        return [place for place, heading in enumerate(self.headings) if heading.key == key]

    def place(self, column: Column) -> int:
        """Where the one column of this key is."""
        if isinstance(column, int):
            return column
        places = self.places(column)
        if len(places) == 1:
            return places[0]
        if places:
            both = " and ".join(repr(self.headings[place].text) for place in places)
            raise InputError(f"{self.source}: both {both} could be the {column}; keep one")
        found = ", ".join(heading.text for heading in self.headings)[:200]
        has = f"its columns are {found}" if found else "it has no header that names its columns"
        raise InputError(f"{self.source}: has no column named {column}; {has}")

    def label(self, column: Column) -> str:
        """A column as a message names it."""
        place = self.place(column)
        return f"column {self.headings[place].text!r}" if self.headings else f"column {place + 1}"

    def error(self, row: int, column: Column, fault: str) -> InputError:
        """An error that names a cell's line, column and content, followed by ``fault``."""
        cell = self.rows[row][self.place(column)]
        return InputError(
            f"{self.source}: line {self.lines[row]}, {self.label(column)}: {cell[:40]!r} {fault}"
        )

    def require(self, column: Column, is_good: Array, fault: str) -> None:
        """Raise :meth:`error` for the first row that is not good."""
        if not is_good.all():
            raise self.error(int(is_good.argmin()), column, fault)

    def text(self, column: Column) -> list[str]:
        """A column's cells."""
        place = self.place(column)
        return [
            cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")
            for cell in (row[place] for row in self.rows)
        ]

    def numbers(self, column: Column, *, allow_missing: bool = False) -> Array:
        """A column's finite numbers, with NaN for an empty cell or ``n/a`` if that is allowed."""
        cells = self.text(column)
        if not self._has_commas and not any("_" in cell for cell in cells):
            try:
                values = np.array(cells, float)
            except ValueError:
                pass
            else:
                if np.isfinite(values).all():
                    return values
        mark = table_cells.certain_mark(cells) or self._decimal_mark
        return np.array(
            [self._number(row, column, cell, mark, allow_missing) for row, cell in enumerate(cells)]
        )

    def _number(
        self, row: int, column: Column, cell: str, mark: str | None, allow_missing: bool
    ) -> float:
        cell = table_cells.plain(cell)
        if allow_missing and cell.lower() in table_cells.MISSING:
            return math.nan
        marks = table_cells.decimal_marks(cell)
        values = {each: table_cells.to_number(cell, each) for each in marks}
        if not values or not math.isfinite(values[marks[0]]):
            raise self.error(row, column, "is not a finite number")
        if len(set(values.values())) == 1:
            return values[marks[0]]
        if mark is None:
            either = f"could be {values['.']:g} or {values[',']:g}"
            raise self.error(row, column, f"{either}; write plain numbers with a decimal point")
        return values[mark]

    @cached_property
    def _has_commas(self) -> bool:
        cells = (cell for row in self.rows for cell in row if "," in cell)
        return any(table_cells.decimal_marks(table_cells.plain(cell)) for cell in cells)

    @cached_property
    def _decimal_mark(self) -> str | None:
        if not self._has_commas:
            return "."
        return table_cells.certain_mark(cell for row in self.rows for cell in row)

    def unit(self, column: Column) -> str | None:
        """The unit that the header states for a column: its usual name, or else as written."""
        stated = self.headings[self.place(column)].unit if self.headings else None
        return stated and (unit_name(stated) or stated)

    def quantity(
        self,
        column: Column,
        units: Mapping[str, float],
        default: str | None = None,
        *,
        allow_missing: bool = False,
    ) -> Array:
        """A column's numbers times the size of its unit, one of ``units`` (see ``io.units``).

        If the header states none and there is no ``default``, the user is asked for it.
        """
        unit = self.unit(column) or default
        if unit is None or unit not in units:
            fault = "has no unit" if unit is None else f"has the unit {unit!r}"
            raise InputError(
                f"{self.source}: {self.label(column)} {fault}; put one of {', '.join(units)} "
                "in brackets after its name in the header"
            )
        return self.numbers(column, allow_missing=allow_missing) * units[unit]


def read_text_table(path: PathLike, aliases: Aliases) -> TextTable:
    """Read a table. ``aliases`` gives, for each key, the other names of its column.

    Write those in lower case with letters and digits only: ``ntoas`` also matches ``N_TOAs``.
    """
    text = read_text(path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: is past the limit of {MAX_LINES:,} lines for a table")
    try:
        return TextTable(str(path), *find_layout(text, aliases))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
