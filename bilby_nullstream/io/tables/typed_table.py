"""Tables that describe their own columns to astropy: FITS, ECSV, VOTable, MRT and the rest."""

from __future__ import annotations

import gzip
import io
import re
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.tables.table_cells import (
    Cells,
    Heading,
    Names,
    joined_unit,
    packed,
    read_heading,
    with_unit,
)
from bilby_nullstream.io.tables.table_layout import MAX_CELLS, Layout, layout_of_rows
from bilby_nullstream.io.tables.table_rows import split_rows
from bilby_nullstream.io.tables.units import is_unit
from bilby_nullstream.io.text_file import MAX_TEXT_BYTES

if TYPE_CHECKING:
    from astropy.table import Table

MAX_FITS_BYTES = 4_000_000_000

_FITS_START, _GZIP_START = b"SIMPLE  =", b"\x1f\x8b"
_HEADER_LENGTH = 100_000  # characters, within which a format shows itself
_OTHER_BINARIES = {
    b"\x89HDF": ("an HDF5 table", "hdf5"),
    b"PAR1\x15": ("a Parquet table", "parquet"),
}
# What shows each of astropy's formats of text, and what to call it.
_TEXT_STYLES = {
    "cds": (r"(?i)^ *Byte-by-byte Description", "a machine-readable table"),
    "ipac": (
        r"^\|(?:[ -]*(?:char|int|long|double|float|real|date|[cildfr])[ -]*\|)+ *$",
        "an IPAC table",
    ),
    "html": (r"(?is)\A\s*<.*?(?<=<)table\b", "an HTML table"),
    "rdb": (r"^\d*[NS](\t\d*[NS])+$", "an RDB table"),
    "sextractor": (r"\A# +1 +[A-Za-z]\w*.*\n# +[2-9] +[A-Za-z]", "a SExtractor table"),
    "daophot": (r"^#N .*\n#U ", "a DAOphot table"),
    "tdat": (r"(?i)^<HEADER>", "a TDAT table"),
}
# What a description may say that changes a column's meaning.
_MEANINGS = re.compile(r"\b(comoving|angular[ -]diameter|rest[ -]frame|[BJ]?1950)\b", re.IGNORECASE)
_SKYCOORD_PREFIX = re.compile(r".*\.(?=(ra|dec)$)")
_LAST_BRACKETS = re.compile(r"\[([^\]]*)\]$")  # where some descriptions keep the unit
_DISTANT_DATA = re.compile(r"<(?:\w+:)?STREAM\b[^>]*\bhref", re.IGNORECASE)


def binary_layout(path: PathLike, names: Names) -> Layout | None:
    """The first table of a FITS, HDF5 or Parquet file, or None for any other file."""
    if not is_binary_table(Path(path)):
        return None
    from astropy.io import fits
    from astropy.table import Table

    for start, (kind, style) in _OTHER_BINARIES.items():
        if _first_bytes(Path(path)).startswith(start):
            with _reading(path, kind), Path(path).open("rb") as file:
                if Path(path).stat().st_size > MAX_TEXT_BYTES:
                    raise InputError(f"is past the limit of {MAX_TEXT_BYTES / 1e6:g} MB for {kind}")
                return _layout(Table.read(file, format=style), names)
    # An open file, since astropy would take some names for addresses and download them.
    with _reading(path, "a FITS table"), Path(path).open("rb") as file:
        warnings.filterwarnings("error", "File may have been truncated")
        with fits.open(file) as hdus:
            tables = (hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU))
            if (hdu := next(tables, None)) is None:
                raise InputError("is a FITS file with no table in it")
            if hdu.size > MAX_FITS_BYTES:
                raise InputError(f"is past the limit of {MAX_FITS_BYTES / 1e9:g} GB for a table")
            table = Table.read(hdu, unit_parse_strict="silent")
            units = {column.name: column.unit for column in hdu.columns}
            frame = _frame(hdu.header.get("RADESYS"), hdu.header.get("EQUINOX"))
            return _layout(table, names, units, dict.fromkeys(units, frame))


def is_binary_table(path: Path) -> bool:
    """Whether a file starts as FITS, HDF5 or Parquet does, whatever its name."""
    return _first_bytes(path).startswith((_FITS_START, *_OTHER_BINARIES))


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    try:
        with path.open("rb") as file:
            start = file.read(len(_FITS_START))
        if not start.startswith(_GZIP_START):
            return start
        with gzip.open(path) as file:
            return file.read(len(_FITS_START))
    except (OSError, EOFError, zlib.error):
        return b""  # the reader of text names the cause


def described_layout(path: PathLike, text: str, names: Names) -> Layout | None:
    """The table in the text of a format that describes itself, or None for any other text."""
    head = text[:_HEADER_LENGTH]
    if head.startswith("# %ECSV"):
        with _reading(path, "an ECSV table"):
            return _ecsv_layout(text.split("\n"), names)
    if head.lstrip().startswith("<") and re.search(r"<(\w+:)?VOTABLE", head):
        with _reading(path, "a VOTable"):
            return _votable_layout(text, names)
    for style, (sign, kind) in _TEXT_STYLES.items():
        if re.search(sign, head, re.MULTILINE):
            from astropy.io import ascii

            with _reading(path, kind):
                lines = text.rstrip("\n").split("\n")
                layout = _layout(table := ascii.read(lines, format=style, guess=False), names)
            above = 0 if style in ("html", "tdat") else len(lines) - len(table)
            return layout._replace(lines=layout.lines + above)
    return None


def _votable_layout(text: str, names: Names) -> Layout:
    from astropy.io import votable

    if _DISTANT_DATA.search(text):
        raise InputError("is a VOTable that only links to its rows; save one that holds them")
    # The text is decoded already, so its declaration of an encoding no longer holds.
    content = re.sub(r"^\s*<\?xml[^>]*>", "", text).encode()
    whole = votable.parse(io.BytesIO(content), verify="ignore")
    tables = list(whole.iter_tables())
    if not tables:
        raise InputError("is a VOTable with no table in it")
    table = tables[0].to_table(use_names_over_ids=True)
    systems = {one.ID: _frame(one.system, one.equinox) for one in whole.iter_coosys()}
    fields = list(zip(table.colnames, tables[0].fields, strict=True))
    frames = {name: systems.get(field.ref, "") for name, field in fields}
    layout = _layout(table, names, {name: field.unit for name, field in fields}, frames)
    more = (f"only the first of its {len(tables)} tables was read",) if len(tables) > 1 else ()
    return layout._replace(notes=more)


def _ecsv_layout(lines: list[str], names: Names) -> Layout:
    """Only the header goes to astropy, whose errors in rows name no line."""
    from astropy.table.meta import get_header_from_yaml

    comments = takewhile(lambda line: line.startswith("#"), lines[1:])
    header = get_header_from_yaml([line[2:] for line in comments if line[:2] != "##"])
    frames = _saved_frames(dict(header.get("meta", {})))
    headings = [
        _heading(x["name"], x.get("unit"), x.get("description"), frames.get(x["name"]), names)
        for x in header["datatype"]
    ]
    rows = split_rows(lines, header.get("delimiter", " "), 0, {})
    return layout_of_rows(rows, headings, len(headings))


@contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[None]:
    """Astropy's readers raise errors of many types, and warn of harmless breaches of standards."""
    with warnings.catch_warnings(action="ignore"), reading(path, kind, Exception):
        yield


def _heading(
    name: str, unit: Any, description: str | None, frame: str | None, names: Names
) -> Heading:
    """A column's name, with all else that the file says of its meaning."""
    short, description = _SKYCOORD_PREFIX.sub("", name), description or ""
    heading = read_heading(short, names)
    if (last := _LAST_BRACKETS.search(description)) and not (unit or heading.unit):
        unit = last[1] if is_unit(last[1]) else None
    heading = with_unit(heading._replace(text=name), str(unit or ""))
    meaning = match[1].lower() if (match := _MEANINGS.search(description)) else ""
    if heading.key in ("ra", "dec"):
        meaning = frame or (meaning if "1950" in meaning and "2000" not in description else "")
    elif meaning.startswith("rest"):
        return heading._replace(key=read_heading(f"{short} (rest)", names).key)
    elif heading.key != "distance" or "1950" in meaning or "luminosity" in description.lower():
        return heading
    return heading._replace(unit=joined_unit(heading.unit, meaning))


def _frame(system: str | None, equinox: Any) -> str:
    """The name of a celestial frame, or nothing if it is as good as the ICRS."""
    name, year = (system or "").lower().removeprefix("eq_"), str(equinox or "2000")
    is_j2000 = name in ("", "fk5") and re.fullmatch(r"J?2000(\.0*)?", year)
    return "" if name == "icrs" or is_j2000 else f"{name} {equinox or ''}".strip()


def _saved_frames(meta: Mapping[str, Any]) -> dict[str, str]:
    """A SkyCoord is saved as the columns NAME.ra and NAME.dec, and its frame in the metadata."""
    return {
        f"{name}.{angle}": _frame(saved.get("frame"), saved.get("equinox"))
        for name, saved in meta.get("__serialized_columns__", {}).items()
        for angle in ("ra", "dec")
    }


def _layout(
    table: Table,
    names: Names,
    units: Mapping[str, Any] | None = None,
    frames: Mapping[str, str] | None = None,
) -> Layout:
    """The cells of the known columns, so that one set of rules serves every format.

    ``units`` are as the file spells them, which astropy may not have understood.
    """
    from astropy.table import represent_mixins_as_columns

    if not len(table):
        raise InputError("holds no rows")
    table = represent_mixins_as_columns(table)
    frames = {**(frames or {}), **_saved_frames(table.meta)}
    headings = []
    for name, column in table.columns.items():
        unit = (units or {}).get(name, column.unit)
        heading = _heading(name, unit, column.description, frames.get(name), names)
        headings.append(heading if column.ndim == 1 else heading._replace(key=None))
    if len(table) * sum(heading.key is not None for heading in headings) > MAX_CELLS:
        raise InputError(f"is past the limit of {MAX_CELLS:,} cells for a table")
    # Readers may want any column of a small table, and a survey has hundreds that none wants.
    is_small, empty = len(table) * len(headings) <= MAX_CELLS // 4, packed([""] * len(table))
    columns = [
        _cells(column) if heading.key or (is_small and column.ndim == 1) else empty
        for column, heading in zip(table.itercols(), headings, strict=True)
    ]
    return Layout(headings, columns, np.arange(1, len(table) + 1))


def _cells(column: Any) -> Cells:
    values, is_masked = np.asarray(column), np.ma.getmaskarray(column)
    if values.dtype.kind == "f":
        return np.where(is_masked, np.nan, values.astype(float))
    text = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values.tolist())
    return packed(
        "" if masked else cell.replace("\0", " ").strip()
        for cell, masked in zip(text, is_masked.tolist(), strict=True)
    )
