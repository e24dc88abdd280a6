"""The one writer and reader of this package's ECSV tables."""

import io
import re
from pathlib import Path

from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream._plain import plain
from bilby_nullstream._version import __version__

FORMAT_VERSION = 1


def write_table(table: Table, path: PathLike, kind: str, command_line: str | None = None) -> None:
    """Write a table whole or not at all, with its units and its ``meta``.

    The header also records ``kind`` (what the table is, such as ``"hosts"``), the versions of
    the format and the package, and the command that made it.
    """
    stamp = {"kind": kind, "format_version": FORMAT_VERSION, "package_version": __version__}
    if command_line is not None:
        stamp["command_line"] = command_line
    stamped = table.copy(copy_data=False)
    stamped.meta = {**stamp, **plain(table.meta), **stamp}
    text = io.StringIO()
    stamped.write(text, format="ascii.ecsv")
    header, rows = re.split(r"^(?=[^#])", text.getvalue(), maxsplit=1, flags=re.MULTILINE)
    # astropy leaves a first cell such as #2 unquoted, and every reader then skips its row.
    rows = re.sub(r"^(#\S*)", r'"\1"', rows, flags=re.MULTILINE)
    with atomic_path(path) as scratch:
        scratch.write_text(header + rows, encoding="utf-8")


def read_table(path: PathLike, kind: str | None = None) -> Table:
    """Read a table that :func:`write_table` wrote, of this ``kind`` or of any."""
    try:
        table = Table.read(Path(path).read_text("utf-8-sig").split("\n"), format="ascii.ecsv")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"{path}: this is not a whole ECSV table: {error}") from error
    if kind and table.meta.get("kind") != kind:
        raise InputError(f"{path}: this is not a table of the kind {kind!r}")
    if (version := table.meta.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{path}: its format has version {version}, and this release reads {FORMAT_VERSION}"
        )
    for name, column in table.columns.items():
        if column.dtype.kind == "U" and hasattr(column, "mask"):  # ECSV reads "" as missing
            table[name] = column.filled("")
    return table
