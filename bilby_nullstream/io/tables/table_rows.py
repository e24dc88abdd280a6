"""A text table's lines as rows of cells: its separator, its comments and its quotation marks.

The csv module does the splitting. pandas and astropy are not used for it: they let a stray
quotation mark swallow rows in silence, and do not say on which line a row stood.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from bilby_nullstream._errors import InputError
from bilby_nullstream.io.tables.table_cells import count_numeric, is_numeric

SAMPLE = 200  # lines that show a table's form, among which its header must be
BLANKS, WIDE_BLANKS = " ", "  "  # the separators that stand for any blanks, and for two or more
# A spreadsheet's faults, such as #N/A, are cells and start no comment.
COMMENT = re.compile(r"\s*(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|##+[,;\t])#*|%+|//)")

_DECORATION = re.compile(
    r"[-=+|:_,;\"\s]*|\s*```\w*\s*|\"?sep=.\"?"
    r"|(Starting|Finished) general2? plugin\s*|Finishing off: time taken.*"  # tempo2's own lines
)

Row = tuple[int, list[str]]
"""The number of the line on which a row starts, from 1, and its cells."""


def likely_separators(lines: Sequence[str]) -> list[str]:
    """The separators that are worth trying, the likeliest first."""
    sample = [line for line in islice(filter(_is_content, lines), SAMPLE) if len(line) < 1e6]
    with_digits = [line for line in sample if re.search(r"\d", line)] or sample
    for separator in ";|,\t":
        is_usual = 2 * sum(separator in line for line in with_digits) > len(with_digits)
        if is_usual and not (separator == "," and _commas_are_within_cells(sample)):
            return ["\t", BLANKS] if separator == "\t" else [separator]
    return [BLANKS, WIDE_BLANKS]


def _commas_are_within_cells(sample: Sequence[str]) -> bool:
    """Whether tabs or spaces part the cells, although most lines have a comma too."""
    if 2 * sum("\t" in line and ",\t" not in line for line in sample) > len(sample):
        return True
    rows = [line.split() for line in sample]
    if any(row[0].count(",") > 1 for row in rows):
        return False
    decimal = sum(len(row) > 1 and all(is_numeric(x) for x in row if "," in x) for row in rows)
    return decimal > 0.7 * len(rows)


def split_rows(
    lines: Sequence[str], separator: str, after: int, comments: dict[int, str]
) -> Iterator[Row]:
    """The rows below line number ``after``, less blank lines and rules.

    The text of each comment that is passed goes into ``comments``, under its line number.
    """
    delimiter = "\t" if separator == WIDE_BLANKS else separator
    is_loose = separator in (BLANKS, WIDE_BLANKS, "|")
    start = 0  # the first line of the row that the reader is in, or 0 between rows

    def feed() -> Iterator[str]:
        nonlocal start
        for number, line in enumerate(islice(lines, after, None), after + 1):
            if start:  # the reader wants more of the same row, so a quoted cell goes on here
                if _starts_as_a_row(line, delimiter):
                    fault = "opens a quotation mark that takes in the next rows"
                    raise InputError(f"line {start} {fault}")
                yield line + "\n"
            elif _is_content(line):
                start = number
                yield (_tidied(line, separator) if is_loose or "#" in line else line) + "\n"
            elif mark := COMMENT.match(line):
                comments[number] = line[mark.end() :]
        if start and len(lines) > 1:
            raise InputError(f"line {start} opens a quotation mark that is never closed")

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            yield start, [cell.strip() for cell in cells]
            start = 0
    except csv.Error as error:
        raise InputError(f"line {start} cannot be split into cells: {error}") from error


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line taken alone."""
    return next((cells for _, cells in split_rows([line], separator, 0, {})), [])


def _is_content(line: str) -> bool:
    if line[:1].isalnum() and not line.startswith(
        ("sep=", "Starting ", "Finish")
    ):  # the usual case
        return True
    return not (COMMENT.match(line) or _DECORATION.fullmatch(line))


def _starts_as_a_row(line: str, delimiter: str) -> bool:
    """Whether a quoted line looks like data, as it does after a stray mark such as a ditto."""
    cells = [cell.strip() for cell in line.partition('"')[0].split(delimiter)]
    numbers = count_numeric(cells)
    return numbers >= 2 and (delimiter != BLANKS or 2 * numbers > len(cells))


def _tidied(line: str, separator: str) -> str:
    """The line less any comment at its end, and with one character between its cells."""
    if "# " in line and '"' not in line:
        if separator in (BLANKS, WIDE_BLANKS):
            line = line.partition("# ")[0]
        elif separator not in line.rpartition(" # ")[2]:
            line = line.rsplit(" # ", 1)[0]
    if separator == BLANKS:
        return " ".join(line.split())
    if separator == WIDE_BLANKS:
        return re.sub(r"\s{2,}|\t", "\t", line.strip())
    return line.strip().removeprefix("|") if separator == "|" else line
