"""Finding a text table's separator, header and rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.io.tables.table_cells import (
    Cells,
    Heading,
    Names,
    is_numeric,
    packed,
    plain,
    read_heading,
)
from bilby_nullstream.io.tables.units import unit_name

MAX_CELLS = 20_000_000

_SAMPLE = 200  # lines, among which the header must be
_ROWS_PER_CHUNK = 200  # so few that they are freed before the garbage collector looks at them
_BLANKS, _WIDE_BLANKS = " ", "  "
_COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|##+[,;\t])#*|%+|//)")
_DECORATION = re.compile(r"[-=+|:_,;\"\s]*|\s*```\w*\s*|\"?sep=.\"?")
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "median"}


class Layout(NamedTuple):
    """Headings (none, if the file has none), each column's cells, and the rows' line numbers.

    ``notes`` names the lines that were skipped although they could have been rows.
    """

    headings: list[Heading]
    columns: list[Cells]
    lines: Array
    notes: tuple[str, ...] = ()


def find_layout(text: str, names: Names) -> Layout:
    """Take the first separator under which the text is a table."""
    lines = text.split("\n")
    if text.startswith("# %ECSV"):
        return _ecsv_layout(lines, names)
    sample = [line for line in islice(filter(_is_content, lines), _SAMPLE) if len(line) < 1e6]
    failures = []
    for separator in _separators(sample):
        try:
            return _layout(lines, separator, names)
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _is_content(line: str) -> bool:
    if line[:1].isalnum() and not line.startswith("sep="):  # the usual case, and the quickest
        return True
    return not (_COMMENT.match(line) or _DECORATION.fullmatch(line))


def _separators(sample: Sequence[str]) -> list[str]:
    with_digits = [line for line in sample if re.search(r"\d", line)] or sample
    for separator in ";|,\t":
        if 2 * sum(separator in line for line in with_digits) <= len(with_digits):
            continue
        if separator == "\t":
            return ["\t", _BLANKS]
        if separator != "," or not _commas_are_within_cells(sample):
            return [separator]
    return [_BLANKS, _WIDE_BLANKS]


def _commas_are_within_cells(sample: Sequence[str]) -> bool:
    """Whether tabs or spaces part the cells, although most lines have a comma too."""
    if 2 * sum("\t" in line and ",\t" not in line for line in sample) > len(sample):
        return True
    rows = [line.split() for line in sample]
    if any(row[0].count(",") > 1 for row in rows):
        return False
    decimal = [
        len(row) > 1 and all(is_numeric(word) for word in row if "," in word) for row in rows
    ]
    return sum(decimal) > 0.7 * len(rows)


def _rows(lines: Sequence[str], separator: str, start: int = 0) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row from line ``start`` on, with the row's last line number."""
    number, row_start = start, None

    def content() -> Iterator[str]:
        nonlocal number, row_start
        for line in islice(lines, start, None):
            number += 1
            if row_start is not None:
                # The reader wants more of the same row, so a quoted cell goes on here.
                _check_continuation(line, delimiter, row_start)
                yield line + "\n"
            elif _is_content(line):
                row_start = number
                yield _with_one_separator(line, separator) + "\n"
        if row_start is not None and len(lines) > 1:
            raise InputError(f"line {row_start} opens a quotation mark that is never closed")

    delimiter = "\t" if separator == _WIDE_BLANKS else separator
    try:
        for cells in csv.reader(content(), delimiter=delimiter, skipinitialspace=True):
            row_start = None
            yield number, list(map(str.strip, cells))
    except csv.Error as error:
        raise InputError(f"line {number} cannot be split into cells: {error}") from error


def _check_continuation(line: str, delimiter: str, row_start: int) -> None:
    """A stray quotation mark, such as a ditto, would swallow the rows up to the next one."""
    quoted = line.partition('"')[0].split(delimiter)
    numbers = sum(is_numeric(cell.strip()) for cell in quoted[:100])
    if numbers >= 2 and (delimiter != _BLANKS or 2 * numbers > len(quoted)):
        raise InputError(f"line {row_start} opens a quotation mark that takes in the next rows")


def _with_one_separator(line: str, separator: str) -> str:
    if "# " in line and '"' not in line and separator in (_BLANKS, _WIDE_BLANKS):
        line = line.partition("# ")[0]
    elif " # " in line and '"' not in line and separator not in line.rpartition(" # ")[2]:
        line = line.rpartition(" # ")[0]
    if separator == _BLANKS:
        return " ".join(line.split())
    if separator == _WIDE_BLANKS:
        return re.sub(r"\s{2,}|\t", "\t", line.strip())
    return line.strip().removeprefix("|") if separator == "|" else line


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _layout(lines: Sequence[str], separator: str, names: Names) -> Layout:
    sample = list(islice(_rows(lines, separator), _SAMPLE))
    counts = [sum(map(is_numeric, cells[:100])) for _, cells in sample]
    if not any(counts):
        raise InputError("holds no rows of numbers")
    usual = Counter(count for count in counts if count).most_common(1)[0][0]
    numeric = [row for row, count in zip(sample, counts, strict=True) if 2 * count > usual]
    width = Counter(_filled(cells) for _, cells in numeric).most_common(1)[0][0]
    first = numeric[0][0]

    headings, start = _find_header(lines[: first - 1], separator, names, width)
    notes = []
    if len(headings) == width - 1 and _are_numbered([cells for _, cells in numeric]):
        headings.insert(0, Heading(""))  # as psrcat, R and pandas print their tables
    if headings and _COMMENT.match(lines[start - 1]):
        for number, cells in sample:
            is_short = _filled(cells) < len(headings) and not _is_row_of_units(cells)
            if start < number < first and is_short:
                notes.append(f"line {number} was taken for a title, and skipped")
                start = number
    if not headings:
        # What stands above the numbers is a title, a header of unknown names, or a damaged row.
        start = first - 1
        for (number, cells), count in zip(sample, counts, strict=True):
            if number < first and _filled(cells) == width:
                if count:
                    start = number - 1
                    break
                headings, start = [Heading(cell) for cell in cells[:width]], number
    width = len(headings) or width
    layout = _body(lines, separator, start, headings, width)
    commented = _commented_rows(lines, separator, start if headings else 0, width, usual)
    commented = [n for n in commented if n not in layout.lines]  # the end of a quoted cell
    if commented:
        listed = ", ".join(map(str, commented[:5])) + (", …" if len(commented) > 5 else "")
        notes.append(f"rows that start with a comment's mark were skipped, on line {listed}")
    return layout._replace(notes=tuple(notes))


def _are_numbered(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first column counts the rows."""
    firsts = [cells[0] for cells in rows]
    return any(firsts == [str(row + base) for row in range(len(rows))] for base in (0, 1))


def _commented_rows(
    lines: Sequence[str], separator: str, start: int, width: int, usual: int
) -> list[int]:
    """The first few comments that have a row's shape, with about its ``usual`` count of numbers."""
    found = (
        number
        for number, line in enumerate(islice(lines, start, None), start + 1)
        if not line[:1].isalnum() and (mark := _COMMENT.match(line))
        for _, cells in _rows([line[mark.end() :]], separator)
        if _filled(cells) <= width <= len(cells) and 2 * sum(map(is_numeric, cells)) > usual
    )
    return list(islice(found, 6))


def _find_header(
    above: Sequence[str], separator: str, names: Names, width: int
) -> tuple[list[Heading], int]:
    """The line with the most known names, commented or not, and its number."""
    best: list[Heading] = []
    best_score, best_number = (0, False), 0
    for number, line in list(enumerate(above, 1))[-_SAMPLE:]:
        is_comment = bool(_COMMENT.match(line))
        for cells in _ways_to_split(line, separator):
            headings = [read_heading(cell, names) for cell in cells[: _filled(cells)]]
            known = sum(heading.key is not None for heading in headings)
            fits = len(headings) == width
            is_prose = not fits and (known < 2 or (is_comment and 2 * known <= len(headings)))
            if known and not is_prose and (known, fits) >= best_score:
                best, best_score, best_number = headings, (known, fits), number
    for line in above[best_number:] if best else ():
        for cells in _ways_to_split(line, separator):
            if _is_row_of_units(cells) and _filled(cells) <= len(best):
                if separator in (_BLANKS, _WIDE_BLANKS) and len(cells) != len(best):
                    cells = _words_under(best, above[best_number - 1], line)
                for place, unit in enumerate(cell.strip("()[]") for cell in cells[: len(best)]):
                    best[place] = best[place]._replace(unit=best[place].unit or unit or None)
                break
    return best, best_number


def _words_under(headings: Sequence[Heading], header: str, line: str) -> list[str]:
    """The word of a line that stands under each heading, or nothing if they do not line up."""
    words, cells, end = list(re.finditer(r"[^\s#]+", line.expandtabs())), [], 0
    for heading in headings:
        begin = header.expandtabs().find(heading.text, end)
        end = begin + len(heading.text)
        cells.append(" ".join(x[0] for x in words if x.start() < end and x.end() > begin >= 0))
    return cells if list(filter(None, cells)) == [word[0] for word in words] else []


def _ways_to_split(line: str, separator: str) -> list[list[str]]:
    if match := _COMMENT.match(line):
        line = re.sub(r"(?i)^\s*(columns?|fields)\s*:", "", line[match.end() :])
    ways = [cells for _, cells in _rows([line], separator)]
    if separator in ("\t", _BLANKS, _WIDE_BLANKS) and '"' not in line:
        ways += [cells for other in (",", _WIDE_BLANKS) for _, cells in _rows([line], other)]
        # A unit in brackets belongs to the name before it.
        ways.append(re.findall(r"[^\s(\[]++(?:\s*+[(\[][^)\]]{0,40}[)\]])*", plain(line)))
    return ways


def _is_row_of_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-")]
    known = sum(bool(unit_name(cell)) or cell[0] + cell[-1] in ("()", "[]") for cell in filled)
    return 2 * known >= len(filled) > 0 and not any(map(is_numeric, filled))


def _body(
    lines: Sequence[str], separator: str, start: int, headings: list[Heading], width: int
) -> Layout:
    rows = _checked_rows(lines, separator, start, headings, width)
    numbers: list[int] = []
    pieces = []
    while chunk := list(islice(rows, _ROWS_PER_CHUNK)):
        numbers += (number for number, _ in chunk)
        if len(numbers) * width > MAX_CELLS:
            raise InputError(f"is past the limit of {MAX_CELLS:,} cells for a table")
        pieces.append([packed(column) for column in zip(*(row for _, row in chunk), strict=True)])
    if not numbers:
        raise InputError("holds no rows of numbers")
    columns: list[Cells] = [packed(parts) for parts in zip(*pieces, strict=True)]
    return Layout(headings, columns, np.array(numbers))


def _checked_rows(
    lines: Sequence[str], separator: str, start: int, headings: list[Heading], width: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows of data. Long listings repeat their header and their units, which are left out."""
    repeated, is_first = [[heading.text for heading in headings]], True
    for number, cells in _rows(lines, separator, start):
        row = cells if len(cells) == width else cells[:width]
        if is_first and headings and _is_row_of_units(cells):
            repeated.append(row)
        if row in repeated:
            continue
        is_first = False
        if row is not cells and (len(cells) < width or any(cells[width:])):
            expected = "the header has" if headings else "the other rows have"
            count = len(cells) if len(cells) < width else _filled(cells)
            raise InputError(f"line {number} has {count} cells, but {expected} {width}")
        if (first := (row[0] or next(filter(None, row), "")).lower().rstrip(":")) in _SUMMARIES:
            raise InputError(f"line {number} is a {first}, not a row of data; remove it")
        yield number, row


def _ecsv_layout(lines: Sequence[str], names: Names) -> Layout:
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    start = next((place for place, line in enumerate(lines) if not line.startswith("#")), 0)
    try:
        header = get_header_from_yaml([line[2:] for line in lines[1:start] if line[:2] != "##"])
        headings = []
        for column in header["datatype"]:
            # A SkyCoord is saved as the columns NAME.ra and NAME.dec.
            heading = read_heading(re.sub(r".*\.(?=(ra|dec)$)", "", column["name"]), names)
            unit = str(column.get("unit") or "") or heading.unit
            headings.append(Heading(column["name"], heading.key, unit))
        separator = {" ": _BLANKS, ",": ","}[header.get("delimiter", " ")]
    except (YamlParseError, LookupError, TypeError, AttributeError) as error:
        raise InputError("its ECSV header is damaged") from error
    return _body(lines, separator, start, headings, len(headings))
