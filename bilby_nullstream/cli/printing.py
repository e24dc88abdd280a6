"""Showing a result in the terminal, and saving it."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bilby_nullstream.results.result import Result

_MOST_NAMED = 6  # of files with one suffix
_KINDS = {".png": "figures", ".ecsv": "tables"}


def save_and_print(result: Result, args: Namespace) -> None:
    """Save a result in ``--outdir``, and print it. ``main`` prints its emitted warnings last."""
    asked = {"report": args.report, "formats": args.formats}
    written = result.save(args.outdir, command_line=args.command_line, **asked)
    print_notes(result._side_notes())
    print(result._findings(), end="\n\n" if result.printed_tables() else "\n")
    print_files(Path(args.outdir), written)


def print_files(outdir: Path, written: Sequence[Path]) -> None:
    """A few of a kind by name, and more by their number."""
    folders = sorted({path.parent for path in written} - {outdir})
    written = [path for path in written if path.parent not in folders]
    counts = Counter(path.suffix for path in written)
    names = [path.name for path in written if counts[path.suffix] <= _MOST_NAMED]
    names += [
        f"{n} {_KINDS.get(suffix, suffix[1:] + ' files')}"
        for suffix, n in counts.items()
        if n > _MOST_NAMED
    ]
    print_written(outdir, [*names, *(f"{folder.name}/" for folder in folders)])


def print_notes(notes: Iterable[str]) -> None:
    """What the readers assumed, on standard error."""
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def print_warnings(warnings: Iterable[object]) -> None:
    """On standard error, after whatever result they are about."""
    sys.stdout.flush()
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def print_written(outdir: Path, names: Sequence[str]) -> None:
    """The last line of a command's output."""
    print(f"{'Wrote':12} {', '.join(names)} in {outdir}")
