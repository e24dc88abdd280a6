"""Finding a text table's separator, header and rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from bilby_nullstream._errors import InputError
from bilby_nullstream.io.tables.table_cells import Aliases, Heading, is_numeric, plain, read_heading
from bilby_nullstream.io.tables.units import unit_name

MAX_CELLS = 20_000_000

_SAMPLE = 200  # lines, among which the header must be
_BLANKS, _WIDE_BLANKS = " ", "  "
_COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|##+[,;\t])#*|%+|//)")
_DECORATION = re.compile(r"[-=+|:_,;\"\s]*|\s*```\w*\s*|\"?sep=.\"?")
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average", "median"}


class Layout(NamedTuple):
    """Headings (none, if the file has none), the rows' cells, and the rows' line numbers."""

    headings: list[Heading]
    rows: list[list[str]]
    lines: list[int]


def find_layout(text: str, aliases: Aliases) -> Layout:
    """Take the first separator under which the text is a table."""
    lines = text.split("\n")
    if text.startswith("# %ECSV"):
        return _ecsv_layout(lines, aliases)
    sample = [line for line in islice(filter(_is_content, lines), _SAMPLE) if len(line) < 1e6]
    failures = []
    for separator in _separators(sample):
        try:
            return _layout(lines, separator, aliases)
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _is_content(line: str) -> bool:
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
    number = start

    def content() -> Iterator[str]:
        nonlocal number
        for line in islice(lines, start, None):
            number += 1
            if _is_content(line):
                yield _with_one_separator(line, separator) + "\n"

    delimiter = "\t" if separator == _WIDE_BLANKS else separator
    try:
        for cells in csv.reader(content(), delimiter=delimiter, skipinitialspace=True):
            yield number, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"line {number} cannot be split into cells: {error}") from error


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


def _layout(lines: Sequence[str], separator: str, aliases: Aliases) -> Layout:
    sample = list(islice(_rows(lines, separator), _SAMPLE))
    counts = [sum(map(is_numeric, cells[:100])) for _, cells in sample]
    if not any(counts):
        raise InputError("holds no rows of numbers")
    usual = Counter(count for count in counts if count).most_common(1)[0][0]
    numeric = [row for row, count in zip(sample, counts, strict=True) if 2 * count > usual]
    width = Counter(_filled(cells) for _, cells in numeric).most_common(1)[0][0]
    first = numeric[0][0]

    headings, start = _find_header(lines[: first - 1], separator, aliases, width)
    if not headings:
        # What stands above the numbers is a title, a header of unknown names, or a damaged row.
        start = first - 1
        for (number, cells), count in zip(sample, counts, strict=True):
            if number < first and _filled(cells) == width:
                if count:
                    start = number - 1
                    break
                headings, start = [Heading(cell) for cell in cells[:width]], number
    return _body(lines, separator, start, headings, len(headings) or width)


def _find_header(
    above: Sequence[str], separator: str, aliases: Aliases, width: int
) -> tuple[list[Heading], int]:
    """The line with the most known names, commented or not, and its number."""
    best: list[Heading] = []
    best_score, best_number = (0, False), 0
    for number, line in list(enumerate(above, 1))[-_SAMPLE:]:
        is_comment = bool(_COMMENT.match(line))
        for cells in _ways_to_split(line, separator):
            headings = [read_heading(cell, aliases) for cell in cells[: _filled(cells)]]
            known = sum(heading.key is not None for heading in headings)
            fits = len(headings) == width
            is_prose = not fits and (known < 2 or (is_comment and 2 * known <= len(headings)))
            if known and not is_prose and (known, fits) >= best_score:
                best, best_score, best_number = headings, (known, fits), number
    for line in above[best_number:] if best else ():
        for cells in _ways_to_split(line, separator):
            if _is_row_of_units(cells) and _filled(cells) <= len(best):
                if separator in (_BLANKS, _WIDE_BLANKS) and len(cells) != len(best):
                    continue  # which unit is whose cannot be told
                for place, unit in enumerate(cell.strip("()[]") for cell in cells[: len(best)]):
                    best[place] = best[place]._replace(unit=best[place].unit or unit or None)
                break
    return best, best_number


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
    layout = Layout(headings, [], [])
    names = [heading.text for heading in headings]
    for number, cells in _rows(lines, separator, start):
        if cells[:width] == names or (headings and not layout.rows and _is_row_of_units(cells)):
            continue
        if len(cells) < width or any(cells[width:]):
            expected = "the header has" if headings else "the other rows have"
            count = len(cells) if len(cells) < width else _filled(cells)
            raise InputError(f"line {number} has {count} cells, but {expected} {width}")
        if (first := next(filter(None, cells), "").lower().rstrip(":")) in _SUMMARIES:
            raise InputError(f"line {number} is a {first}, not a row of data; remove it")
        layout.rows.append(cells)
        layout.lines.append(number)
        if len(layout.rows) * width > MAX_CELLS:
            raise InputError(f"is past the limit of {MAX_CELLS:,} cells for a table")
    if not layout.rows:
        raise InputError("holds no rows of numbers")
    return layout


def _ecsv_layout(lines: Sequence[str], aliases: Aliases) -> Layout:
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    start = next((place for place, line in enumerate(lines) if not line.startswith("#")), 0)
    try:
        header = get_header_from_yaml([line[2:] for line in lines[1:start] if line[:2] != "##"])
        headings = []
        for column in header["datatype"]:
            # A SkyCoord is saved as the columns NAME.ra and NAME.dec.
            heading = read_heading(re.sub(r".*\.(?=(ra|dec)$)", "", column["name"]), aliases)
            unit = str(column.get("unit") or "") or heading.unit
            headings.append(Heading(column["name"], heading.key, unit))
        separator = {" ": _BLANKS, ",": ","}[header.get("delimiter", " ")]
    except (YamlParseError, LookupError, TypeError, AttributeError) as error:
        raise InputError("its ECSV header is damaged") from error
    return _body(lines, separator, start, headings, len(headings))
