"""How results are laid out in the terminal."""

import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

Row = tuple[str, str]

_LABEL_WIDTH = 13
_LINE_WIDTH = 100


def print_notes(notes: Iterable[str]) -> None:
    """What the readers assumed, on standard error."""
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def print_warnings(warnings: Iterable[object]) -> None:
    """On standard error, after whatever result they are about."""
    sys.stdout.flush()
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def print_rows(rows: Sequence[Row]) -> None:
    """Labels in one column, and wrapped text in another."""
    for label, text in rows:
        lines = textwrap.wrap(
            text, _LINE_WIDTH - _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False
        )
        print(label.ljust(_LABEL_WIDTH - 1), f"\n{' ' * _LABEL_WIDTH}".join(lines))


def print_written(outdir: Path, names: Sequence[str]) -> None:
    """The last line of a command's output."""
    print("Wrote".ljust(_LABEL_WIDTH - 1), f"{', '.join(names)} in {outdir}")


def print_columns(table: Any, columns: Mapping[str, tuple[str, str]]) -> None:
    """``columns`` gives a heading and a format for each name. Those not in the table are skipped.

    Text is aligned left and numbers right, and NaN is a dash.
    """
    printed = []
    for name, (heading, style) in columns.items():
        if name in table.colnames:
            cells = [heading, *(_cell(value, style) for value in table[name])]
            width = max(map(len, cells))
            printed.append([c.ljust(width) if style == "s" else c.rjust(width) for c in cells])
    for row in zip(*printed, strict=True):
        print("  ".join(row).rstrip())


def _cell(value: Any, style: str) -> str:
    text = format(value, style) if value == value else "-"
    return "".join(letter if letter.isprintable() else " " for letter in text)
