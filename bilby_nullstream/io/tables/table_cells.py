"""One cell of a table: a number however it is spelled, or a heading with its unit."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from bilby_nullstream._typing import Array
from bilby_nullstream.io.tables.units import unit_name

_SIGNS = str.maketrans("−–—‐‑", "-----")
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_SPELLED_WITH = {
    ".": re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[, ']\d{{3}})+|\d+)(?:\.\d*)?|\.\d+){_EXPONENT}"
    ),
    ",": re.compile(rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[. ']\d{{3}})+|\d+)(?:,\d*)?|,\d+){_EXPONENT}"),
}
_PART = r"\d++(?:[.,]\d*+)?"
SEXAGESIMAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<whole>{_PART})(?: ?(?P<mark>[:hd°]) ?| +)"
    rf"(?:(?P<minutes>{_PART})(?:(?: ?[:m'′] ?| +)(?:(?P<seconds>{_PART}) ?(?:s|\"|''|′′)?)?)?)?"
)
PLUS_MINUS = re.compile(r"\s*(?:±|\+/?-)\s*")
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "*", "...", "?"}
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
_FRAMES = {"j2000", "j2000.0", "2000", "icrs", "fk5", "tdb", "bat", "mjd"}

Aliases = Mapping[str, Sequence[str]]
Names = Mapping[str, tuple[str, str | None]]
Cells = str | Array
"""A column: the numbers of a typed table, or text as :func:`packed` joins it."""


def packed(cells: Iterable[str]) -> str:
    """A column's cells in one string, which takes a tenth of a list's memory. No text has a NUL."""
    return "\0".join(cells)


def unpacked(cells: Cells, count: int | None = None) -> list[str]:
    """A column's cells, or the first ``count`` of them."""
    if isinstance(cells, str):
        return cells.split("\0", -1 if count is None else count)[:count]
    return ["" if value != value else repr(value) for value in cells[:count].tolist()]


def plain(cell: str) -> str:
    """A cell with ordinary digits, spaces and minus signs."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip()


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number: both, for 12 or 1,234."""
    return [mark for mark, pattern in _SPELLED_WITH.items() if pattern.fullmatch(cell)]


def certain_mark(cells: Iterable[str]) -> str | None:
    """The one decimal mark that these cells show that they use."""
    shown = {marks[0] for cell in cells if len(marks := decimal_marks(plain(cell))) == 1}
    return shown.pop() if len(shown) == 1 else None


def to_number(cell: str, mark: str) -> float:
    """The value of a cell that is a number under this decimal mark."""
    digits = re.sub(r"[, ']" if mark == "." else r"[. ']", "", cell)
    return float(digits.replace(",", ".").lower().replace("d", "e"))


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, perhaps with its error, or a sexagesimal angle."""
    cell = PLUS_MINUS.split(plain(cell), maxsplit=1)[0]
    return bool(decimal_marks(cell) or SEXAGESIMAL.fullmatch(cell))


class Heading(NamedTuple):
    """A column's name as written, the reader's ``key`` for it, and its unit, if it has them."""

    text: str
    key: str | None = None
    unit: str | None = None


def known_names(aliases: Aliases) -> Names:
    """Each name's key, and the unit that it implies: ``rah=h`` is a name that implies hours."""
    return {
        alias.partition("=")[0]: (key, alias.partition("=")[2] or None)
        for key, names in aliases.items()
        for alias in (key.replace("_", ""), *names)
    }


def read_heading(text: str, known: Names) -> Heading:
    """Recognise ``Residual (us)``, ``residual[µs]``, ``RES_US`` or ``residual / us``.

    A bracket that holds a name is part of it, as in ``log(M_BH)``.
    """
    lower = plain(text)[:200].casefold().replace("m*", "mstar")
    lower = re.sub(r"^(log(?:_?10)?) ?\(([^)]*)\)", r"\1 \2", lower)
    stated = [unit.strip() for unit in _BRACKETS.findall(lower)]
    unit = next((unit for unit in stated if unit and unit not in _FRAMES), None)
    words = re.findall(r"[^\W_]+", _BRACKETS.sub(" ", lower))
    if "".join(words) not in known and len(words) > 1 and not unit:
        count = 2 if unit_name(" ".join(words[-2:])) and len(words) > 2 else 1  # as in km/s
        if unit_name(" ".join(words[-count:])):
            unit = " ".join(words[-count:])
            words = [word for word in words[:-count] if word != "in"]
    key, implied = known.get("".join(words), (None, None))
    return Heading(text, key, unit or implied)
