"""Printing chosen columns of a table."""

from collections.abc import Mapping
from typing import Any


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
