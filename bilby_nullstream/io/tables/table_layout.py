"""Which rows of a text table are its header, its units and its data.

From the top, a table may have titles, a header, a row of units, and then data. The data are found
first, as the rows with about the usual count of numbers. The header is the line above them, be it
a comment or not, that has the most names which the reader knows.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise, repeat
from statistics import mode
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.io.tables.table_cells import (
    Cells,
    Heading,
    Names,
    count_numeric,
    packed,
    plain,
    read_heading,
    with_unit,
)
from bilby_nullstream.io.tables.table_rows import (
    BLANKS,
    COMMENT,
    SAMPLE,
    WIDE_BLANKS,
    Row,
    likely_separators,
    split_line,
    split_rows,
)
from bilby_nullstream.io.tables.units import is_unit

MAX_CELLS = 20_000_000

_ROWS_PER_CHUNK = 200  # so few that they are freed before the garbage collector looks at them
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "median"}
_RULE = re.compile(r" *[-=]+( +[-=]+)+ *")
_NAME_WITH_UNIT = re.compile(r"[^\s(\[]++(?:\s*+[(\[][^)\]]{0,40}[)\]])*")  # as in "rms (ns)"


class Layout(NamedTuple):
    """Headings (none, if the file has none), each column's cells, and the rows' line numbers.

    ``notes`` names the lines that were skipped although they could have been rows.
    """

    headings: list[Heading]
    columns: list[Cells]
    lines: Array
    notes: tuple[str, ...] = ()


class _Data(NamedTuple):
    """What the first rows of data show of them all."""

    first_line: int
    width: int
    least_numbers: int  # in a row: over half of the usual count
    is_numbered: bool  # whether the first column counts the rows


def find_layout(text: str, names: Names) -> Layout:
    """The table under the first separator that makes one of the text."""
    lines, failures = text.split("\n"), []
    for separator in likely_separators(lines):
        try:
            return _layout(lines, separator, names)
        except InputError as error:
            failures.append(error)
    if ruled := _parted_as_ruled(lines):
        return _layout(ruled, "|", names)
    raise failures[0]


def _parted_as_ruled(lines: Sequence[str]) -> list[str]:
    """With bars in the gaps of a rule such as ``----- ---``, if no line has text in those."""
    rule = next((line for line in lines[:SAMPLE] if _RULE.fullmatch(line)), "")
    gaps = [gap.start() for gap in re.finditer(r"(?<=\S) +(?=\S)", rule)]
    if not gaps or any(line[gap : gap + 1].strip() for line in lines for gap in gaps):
        return []
    edges = list(pairwise([0, *gaps, None]))
    return ["|" + "|".join(line[start:end] for start, end in edges) for line in lines]


def _layout(lines: Sequence[str], separator: str, names: Names) -> Layout:
    comments: dict[int, str] = {}
    sample = list(islice(split_rows(lines, separator, 0, comments), SAMPLE))
    data = _data_among(sample)
    top = lines[: data.first_line - 1]
    above = [(line, cells) for line, cells in sample if line < data.first_line]

    headings, header_line = _known_header(top, separator, names, data)
    if headings:
        for text in top[header_line:]:
            headings = _with_units(headings, top[header_line - 1], text, separator)
    else:
        headings, header_line = _unknown_header(above, data)
    if headings and len(headings) == data.width - 1 and data.is_numbered:
        headings.insert(0, Heading(""))  # as psrcat, R and pandas print their tables
    width = len(headings) or data.width

    # Any other row between the header and the data is a damaged one, and must not be skipped.
    not_data, notes = [], []
    for line, cells in (row for row in above if headings and row[0] > header_line):
        if _is_row_of_units(cells):
            not_data.append(cells[:width])
        elif _filled(cells) < width and header_line in comments:
            not_data.append(cells[:width])
            notes.append(f"line {line} was taken for a title, and skipped")
    rows = split_rows(lines, separator, header_line, comments)
    layout = layout_of_rows(rows, headings, width, not_data)

    below = (item for item in comments.items() if item[0] > header_line or not headings)
    commented = ((line, split_line(text, separator)) for line, text in below)
    return layout._replace(notes=(*notes, *_note_hidden_rows(commented, width, data)))


def _data_among(sample: Sequence[Row]) -> _Data:
    counts = {line: count for line, cells in sample if (count := count_numeric(cells))}
    if not counts:
        raise InputError("holds no rows of numbers")
    least = mode(counts.values()) // 2 + 1
    rows = {line: cells for line, cells in sample if counts.get(line, 0) >= least}
    firsts = [cells[0] for cells in rows.values()]
    is_numbered = any(firsts == [str(row + base) for row in range(len(rows))] for base in (0, 1))
    return _Data(min(rows), mode(map(_filled, rows.values())), least, is_numbered)


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _known_header(
    top: Sequence[str], separator: str, names: Names, data: _Data
) -> tuple[list[Heading], int]:
    """The last of these lines that has the most known names, and its number."""
    best: list[Heading] = []
    best_score, best_line = (0, False), 0
    for line, text in list(enumerate(top, 1))[-SAMPLE:]:
        ways = _ways_to_split(text, separator)
        # Parted at every space, "orbital period" and "period error" would seem to be more names.
        for cells in ways[:1] if _filled(ways[0]) == data.width > 1 and separator == "\t" else ways:
            headings = [read_heading(cell, names) for cell in cells[: _filled(cells)]]
            known = sum(heading.key is not None for heading in headings)
            fits = len(headings) == data.width
            # A sentence may use a column's name or two, and most of all in a comment.
            is_prose = known < 2 or (COMMENT.match(text) and 2 * known <= len(headings))
            if known and (fits or not is_prose) and (known, fits) >= best_score:
                best, best_score, best_line = headings, (known, fits), line
    return best, best_line


def _unknown_header(above: Sequence[Row], data: _Data) -> tuple[list[Heading], int]:
    """The last row of words that is as wide as the data, if any, and the line before the data."""
    headings: list[Heading] = []
    header_line = data.first_line - 1
    for line, cells in (row for row in above if _filled(row[1]) == data.width):
        if count_numeric(cells):  # a damaged row of data
            return headings, line - 1
        headings, header_line = [Heading(cell) for cell in cells[: data.width]], line
    return headings, header_line


def _ways_to_split(text: str, separator: str) -> list[list[str]]:
    """A header over columns that blanks part is often typed in a style of its own."""
    if mark := COMMENT.match(text):
        text = re.sub(r"(?i)^\s*(columns?|fields)\s*:", "", text[mark.end() :])
    if separator not in ("\t", BLANKS, WIDE_BLANKS) or '"' in text:
        return [split_line(text, separator)]
    ways = [split_line(text, each) for each in (separator, ",", WIDE_BLANKS)]
    return [*ways, _NAME_WITH_UNIT.findall(plain(text))]


def _is_row_of_units(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell.strip("-")]
    known = sum(is_unit(cell) or cell[0] + cell[-1] in ("()", "[]") for cell in filled)
    return 2 * known >= len(filled) > 0 and not count_numeric(filled)


def _with_units(headings: list[Heading], header: str, text: str, separator: str) -> list[Heading]:
    """The headings with the units in a line below the header, if it is a row of units."""
    ways = filter(_is_row_of_units, _ways_to_split(text, separator))
    cells = next((cells for cells in ways if _filled(cells) <= len(headings)), [])
    if cells and separator in (BLANKS, WIDE_BLANKS) and len(cells) != len(headings):
        cells = _words_under(headings, header, text)
    units = chain((cell.strip("()[]") or None for cell in cells), repeat(None))
    return list(map(with_unit, headings, units))


def _words_under(headings: Sequence[Heading], header: str, text: str) -> list[str]:
    """The word of a line that stands under each heading, or nothing if they do not line up."""
    words, cells, end = list(re.finditer(r"[^\s#]+", text.expandtabs())), [], 0
    for heading in headings:
        begin = header.expandtabs().find(heading.text, end)
        end = begin + len(heading.text)
        cells.append(" ".join(x[0] for x in words if x.start() < end and x.end() > begin >= 0))
    return cells if list(filter(None, cells)) == [word[0] for word in words] else []


def _note_hidden_rows(comments: Iterable[Row], width: int, data: _Data) -> Iterator[str]:
    """A row whose first cell is a name such as #1 reads as a comment, so the user is told."""
    hidden = (
        str(line)
        for line, cells in comments
        if _filled(cells) <= width <= len(cells) and count_numeric(cells) >= data.least_numbers
    )
    if listed := ", ".join(islice(hidden, 5)):
        more = ", …" if next(hidden, None) else ""
        yield f"rows that start with a comment's mark were skipped, on line {listed}{more}"


def layout_of_rows(
    rows: Iterable[Row], headings: list[Heading], width: int, not_data: Sequence[list[str]] = ()
) -> Layout:
    """The rows as columns, less the header and ``not_data``, which long listings repeat."""
    data = _checked(rows, headings, width, [[heading.text for heading in headings], *not_data])
    lines: list[int] = []
    pieces = []
    while chunk := list(islice(data, _ROWS_PER_CHUNK)):
        numbers, cells = zip(*chunk, strict=True)
        lines += numbers
        if len(lines) * width > MAX_CELLS:
            raise InputError(f"is past the limit of {MAX_CELLS:,} cells for a table")
        pieces.append([packed(column) for column in zip(*cells, strict=True)])
    if not lines:
        raise InputError("holds no rows of numbers")
    return Layout(headings, [packed(parts) for parts in zip(*pieces, strict=True)], np.array(lines))


def _checked(
    rows: Iterable[Row], headings: list[Heading], width: int, left_out: list[list[str]]
) -> Iterator[Row]:
    """The rows less their empty cells past ``width``. A total or a ragged row is refused."""
    for line, whole in rows:
        cells = whole if len(whole) == width else whole[:width]
        if cells in left_out:
            continue
        if cells is not whole and (len(whole) < width or any(whole[width:])):
            expected = "the header has" if headings else "the other rows have"
            count = len(whole) if len(whole) < width else _filled(whole)
            raise InputError(f"line {line} has {count} cells, but {expected} {width}")
        if (first := (cells[0] or next(filter(None, cells), "")).lower().rstrip(":")) in _SUMMARIES:
            raise InputError(f"line {line} is a {first}, not a row of data; remove it")
        yield line, cells
