"""How a result is laid out as text: labelled rows, and tables in columns."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

Row = tuple[str, str]
"""A label and its text. An empty label continues the row above."""

_LABEL_WIDTH = 13
_LINE_WIDTH = 100


class PrintedTable(NamedTuple):
    """The part of a table that is worth printing.

    ``columns`` gives a heading and a format for each name; those not in ``table`` are skipped.
    The format ``"s"`` marks text, which is aligned left.
    """

    title: str
    table: Any
    columns: Mapping[str, tuple[str, str]]

    def cells(self) -> list[tuple[str, list[str]]]:
        """Each column's format, with its heading and then its cells as text. NaN is a dash."""
        return [
            (style, [heading, *(_cell(value, style) for value in self.table[name])])
            for name, (heading, style) in self.columns.items()
            if name in self.table.colnames
        ]


def labelled(label: str, lines: Iterable[str]) -> list[Row]:
    """Rows that share one label."""
    return [("" if place else label, line) for place, line in enumerate(lines)]


def rows_text(rows: Iterable[Row]) -> str:
    """Labels in one column, and wrapped text in another."""
    printed = []
    for label, text in rows:
        lines = textwrap.wrap(
            text, _LINE_WIDTH - _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False
        )
        printed.append(f"{label:{_LABEL_WIDTH - 1}} " + f"\n{' ' * _LABEL_WIDTH}".join(lines))
    return "\n".join(printed)


def table_text(printed: PrintedTable) -> str:
    """The title, if there is one, over aligned columns."""
    columns = []
    for style, cells in printed.cells():
        width = max(map(len, cells))
        columns.append([c.ljust(width) if style == "s" else c.rjust(width) for c in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return "\n".join([printed.title, *lines] if printed.title else lines)


def _cell(value: Any, style: str) -> str:
    text = format(value, style) if value == value else "-"
    return "".join(letter if letter.isprintable() else " " for letter in text)
