"""Tables as people save them: the one reader behind residual, pulsar and galaxy tables.

It takes any common encoding and separator, titles, comments, a commented header, a row of units
and decimal commas, LaTeX, and the formats that describe themselves to astropy.
A reader names the columns that it knows::

    table = read_text_table(path, {"rms": ("sigma", "noise"), **POSITION_COLUMNS})
    rms = table.quantity("rms", SECONDS)
    ra, dec = positions(table)
"""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.tables import table_cells
from bilby_nullstream.io.tables.latex_table import plain_latex
from bilby_nullstream.io.tables.table_cells import (
    Aliases,
    Cells,
    Heading,
    decimal_marks,
    packed,
    plain,
    unpacked,
)
from bilby_nullstream.io.tables.table_layout import find_layout
from bilby_nullstream.io.tables.typed_table import binary_layout, described_layout
from bilby_nullstream.io.tables.units import unit_name, unit_size
from bilby_nullstream.io.text_file import read_text

MAX_LINES = 5_000_000

_SAMPLE = 1000  # rows that show a table's decimal mark

Column = str | int


@dataclass(frozen=True)
class TextTable:
    """A table's cells. Ask for a column by the reader's key for it, or by its place.

    ``headings`` is empty if the file has no header; :meth:`with_headings` then supplies one.
    ``lines`` holds each row's line number in the file. ``skipped`` says which lines were left out
    although they could have been rows; each reader passes on ``notes``.
    """

    source: str
    headings: Sequence[Heading]
    columns: Sequence[Cells]
    lines: Array
    skipped: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, key: str) -> bool:
        return bool(self.places(key))

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.columns)

    @property
    def notes(self) -> list[str]:
        """What the user should know of how the file was read."""
        return [f"{self.source}: {remark}" for remark in self.skipped]

    @property
    def unused(self) -> list[str]:
        """The headings that were not recognised."""
        return [heading.text for heading in self.headings if heading.key is None and heading.text]

    def with_headings(self, *names: str) -> "TextTable":
        """The same cells under these keys, each with an optional unit: ``"ra=deg"``."""
        parts = [name.partition("=") for name in names]
        return replace(
            self, headings=[Heading(key, key or None, unit or None) for key, _, unit in parts]
        )

    def with_errors_apart(self, place: int, key: str) -> "TextTable":
        """The table with the errors of cells such as ``1.05 ± 0.03`` in a new column of ``key``."""
        pairs = [[*table_cells.PLUS_MINUS.split(cell, 1), ""] for cell in self.text(place)]
        if not any(pair[1] for pair in pairs):
            return self
        columns = [*self.columns, packed(pair[1] for pair in pairs)]
        columns[place] = packed(pair[0] for pair in pairs)
        headings = [*self.headings, self.headings[place]._replace(key=key)]
        return replace(self, headings=headings, columns=columns)

    def at_rows(self, rows: Sequence[int] | Array) -> "TextTable":
        """The table of these rows alone."""
        columns = [
            packed(map(unpacked(cells).__getitem__, rows))
            if isinstance(cells, str)
            else cells[rows]
            for cells in self.columns
        ]
        return replace(self, columns=columns, lines=self.lines[rows])

    def places(self, key: str) -> list[int]:
        """Where the columns of this key are."""
        return [place for place, heading in enumerate(self.headings) if heading.key == key]

    def required_places(self, key: str) -> list[int]:
        """Where the columns of this key are, of which there must be one or more."""
        if key not in self:
            raise InputError(f"{self.source}: has no column named {key}; {self._columns_text}")
        return self.places(key)

    def place(self, column: Column) -> int:
        """Where the column of this key is. Of several that agree, it is the first."""
        if isinstance(column, int):
            return column
        first, *others = self.required_places(column)
        if not all(self._agree(first, other) for other in others):
            raise self.conflict(column)
        return first

    def lacks(self, what: str) -> InputError:
        """The error for a table that has none of the columns that could give ``what``."""
        return InputError(f"{self.source}: needs {what}, but {self._columns_text}")

    @property
    def _columns_text(self) -> str:
        found = ", ".join(heading.text for heading in self.headings)[:200]
        return f"its columns are {found}" if found else "it has no header that names its columns"

    def _agree(self, first: int, second: int) -> bool:
        if self.unit(first) != self.unit(second):
            return False
        if self.text(first) == self.text(second):
            return True
        try:
            one, other = (self.numbers(place, allow_missing=True) for place in (first, second))
        except InputError:
            return False
        return np.array_equal(one, other, equal_nan=True)

    def conflict(self, key: str) -> InputError:
        """The error for columns of one key that differ."""
        both = " and ".join(repr(self.headings[place].text) for place in self.places(key))
        what = key.replace("_", " ")
        return InputError(f"{self.source}: both {both} could be the {what}, and differ; keep one")

    def agreed(self, key: str, read: Callable[[int], Array], tolerance: float = 1e-3) -> Array:
        """What ``read`` makes of the columns of a key, which must agree to a relative tolerance.

        So a quantity may be given twice, in two units. One column fills the other's gaps.
        """
        values, *others = map(read, self.required_places(key))
        for other in others:
            if np.any(np.abs(other - values) > tolerance * np.abs(values)):
                raise self.conflict(key)
            values = np.where(np.isnan(values), other, values)
        return values

    def label(self, column: Column) -> str:
        """A column as a message names it."""
        place = self.place(column)
        return f"column {self.headings[place].text!r}" if self.headings else f"column {place + 1}"

    def error(self, row: int, column: Column, fault: str) -> InputError:
        """An error that names a cell's line, column and content, followed by ``fault``."""
        cell = self.text(column, row + 1)[row]
        return InputError(
            f"{self.source}: line {self.lines[row]}, {self.label(column)}: {cell[:40]!r} {fault}"
        )

    def require(self, column: Column, is_good: Array, fault: str) -> None:
        """Raise :meth:`error` for the first row that is not good."""
        if not is_good.all():
            raise self.error(int(is_good.argmin()), column, fault)

    def text(self, column: Column, count: int | None = None) -> list[str]:
        """A column's cells, or the first ``count`` of them."""
        cells = self.columns[self.place(column)]
        if isinstance(cells, str) and not cells.isascii():
            cells = unicodedata.normalize("NFC", cells).replace("\xa0", " ")
        return unpacked(cells, count)

    def numbers(self, column: Column, *, allow_missing: bool = False) -> Array:
        """A column's finite numbers, with NaN for an empty cell or ``n/a`` if that is allowed."""
        place = self.place(column)
        cells = self.columns[place]
        values = self._parse(place, cells) if isinstance(cells, str) else cells.copy()
        is_good = np.isfinite(values) | (allow_missing & np.isnan(values))
        self.require(place, is_good, "is not a finite number")
        return values

    def _parse(self, place: int, cells: str) -> Array:
        """A column has one decimal mark. If both would suit it, the other columns decide."""
        cells = plain(cells).lower()
        readable = {mark: table_cells.count_readable(cells, mark) for mark in ".,"}
        if (row := max(readable.values())) < len(self):
            is_number = decimal_marks(unpacked(cells, row + 1)[row])
            fault = "has another decimal mark than the rows above"
            raise self.error(row, place, fault if is_number else "is not a finite number")
        marks = [mark for mark, count in readable.items() if count == len(self)]
        if len(marks) > 1 and self._decimal_mark:
            marks = [self._decimal_mark]
        values, *others = (table_cells.to_numbers(cells, mark) for mark in marks)
        if others and (differs := np.abs(values - others[0]) > 0).any():
            row = int(differs.argmax())
            either = f"could be {values[row]:g} or {others[0][row]:g}"
            raise self.error(row, place, f"{either}; write plain numbers with a decimal point")
        return values

    @cached_property
    def _decimal_mark(self) -> str | None:
        """A point if no number has a comma, or else the one mark that the first rows show."""
        columns = [cells for cells in self.columns if isinstance(cells, str)]
        with_commas = (x for cells in columns if "," in cells for x in unpacked(cells) if "," in x)
        if not any(decimal_marks(plain(cell)) for cell in with_commas):
            return "."
        suited = (decimal_marks(plain(x)) for cells in columns for x in unpacked(cells, _SAMPLE))
        shown = {marks[0] for marks in suited if len(marks) == 1}
        return shown.pop() if len(shown) == 1 else None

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
        """A column's numbers times the size of its unit, one of ``units`` (see ``units.py``).

        If the header states none and there is no ``default``, the user is asked for it.
        """
        size = self.size_of(column, self.unit(column) or default, units)
        return self.numbers(column, allow_missing=allow_missing) * size

    def size_of(self, column: Column, unit: str | None, units: Mapping[str, float]) -> float:
        """The size of a column's unit, which must be of the kind of ``units``, at any scale."""
        if unit and (size := unit_size(unit, units)):
            return size
        start, known = f"{self.source}: {self.label(column)}", ", ".join(units)
        if unit is None:
            raise InputError(
                f"{start} has no unit; put the one that it is in, such as {known}, in brackets "
                "after its name in the header"
            )
        raise InputError(
            f"{start} has the unit {unit!r}, which is not understood here; convert its values to "
            f"one of {known}, and put that alone in brackets after its name"
        )

    def require_unit(self, column: Column, *allowed: str) -> None:
        """Refuse a column of plain numbers whose heading says more than one of ``allowed``."""
        if (unit := self.unit(column)) and unit.casefold() not in allowed:
            raise InputError(
                f"{self.source}: {self.label(column)} says {unit!r}, which is not understood; "
                "convert its values if that changes their meaning, and then remove it"
            )


def read_text_table(path: PathLike, aliases: Aliases) -> TextTable:
    """Read a table. ``aliases`` gives, for each key, the other names of its column.

    Write those in lower case with letters and digits only: ``ntoas`` also matches ``N_TOAs``.
    """
    names = table_cells.known_names(aliases)
    with reading(path, "a table"):
        if layout := binary_layout(path, names):
            return TextTable(str(path), *layout)
        text = read_text(path)
        if text.count("\n") > MAX_LINES:
            raise InputError(f"is past the limit of {MAX_LINES:,} lines for a table")
        layout = described_layout(path, text, names) or find_layout(
            plain_latex(text) or text, names
        )
        return TextTable(str(path), *layout)
