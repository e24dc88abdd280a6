"""How a result is laid out: labelled rows, tables in columns, and the sections of a page."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from bilby_nullstream._drawing import headline_of
from bilby_nullstream._text import number_text, percent_text
from bilby_nullstream.report.captions import caption

Row = tuple[str, str]
"""A label and its text. An empty label continues the row above."""

PERCENT, NUMBER = "%", "n"
"""Formats of a probability, which is never rounded to a certainty, and of a number of any size."""
MOST_ROWS = 200  # of a table on the page or in LaTeX

_LABEL_WIDTH = 13
_LINE_WIDTH = 100


class PrintedTable(NamedTuple):
    """The part of a table that is worth printing.

    ``columns`` gives a heading and a format for each name; those not in ``table`` are skipped.
    The format ``"s"`` marks text, which is aligned left. A saved table has a ``name``.
    """

    title: str
    table: Any
    columns: Mapping[str, tuple[str, str]]
    name: str = ""

    def cells(self) -> list[tuple[str, list[str]]]:
        """Each column's format, with its heading and then its cells as text. NaN is a dash."""
        return [
            (style, [heading, *(_cell(value, style) for value in self.table[name])])
            for name, (heading, style) in self.columns.items()
            if name in self.table.colnames
        ]

    def meanings(self) -> list[tuple[str, str]]:
        """The heading and the description of each column that has one."""
        return [
            (heading, self.table[name].description.replace("NaN", "a dash"))
            for name, (heading, _) in self.columns.items()
            if name in self.table.colnames
            and self.table[name].description
            and heading not in ("", "±")
            and name not in ("frequency_low", "frequency_high")  # their headings say it all
        ]


class Picture(NamedTuple):
    """A figure on a page: its PNG file, its width in inches, and its caption."""

    png: bytes
    inches: float
    caption: str

    @classmethod
    def of(cls, name: str, figure: Any, png: bytes) -> "Picture":
        text = caption(name, warnings=headline_of(figure)[1])
        return cls(png, figure.get_figwidth(), f"{text} ({name}.png)" if text else f"{name}.png")


class Section(NamedTuple):
    """A part of a result's page.

    ``figures`` are names among the result's own, or patterns of names. A table is given, or is the
    name of a saved one. ``skymap`` is shown as a map to point at, which names the nearest of
    ``galaxies``: a table with name, ra and dec in degrees.
    """

    title: str
    rows: Sequence[Row] = ()
    figures: Sequence[str] = ()
    tables: Sequence[PrintedTable | str] = ()
    skymap: Any = None
    galaxies: Any = None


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
    if getattr(value, "ndim", 0):
        return ", ".join(_cell(part, style) for part in value)
    if value != value or hasattr(value, "mask"):
        return "-"
    if getattr(value, "dtype", None) == "bool" and style == "s":
        return "yes" if value else "no"
    if style == PERCENT:
        return percent_text(value)
    if style == NUMBER:
        return number_text(value) if abs(value) < 1e6 else f"{value:.3g}"
    text = str(value) if style == "s" else format(value, style)
    return "".join(letter if letter.isprintable() else " " for letter in text)
