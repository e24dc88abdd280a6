"""A table's cells: numbers however they are spelled, and headings with their units."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.io.tables.units import is_unit, unit_name

_SIGNS = str.maketrans("−–—‐‑", "-----")
_MISSING_WORDS = {"nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
MISSING = _MISSING_WORDS | {"", "-", "--", "---", "*", "...", "?"}
_THOUSANDS = {".": ", '", ",": ". '"}  # the marks between them, for each decimal mark
_NUMBER = {
    mark: re.compile(
        rf"[-+]?+(?:(?:[1-9]\d{{0,2}}+(?:[{thousands}]\d{{3}})+|\d++)(?:[{mark}]\d*+)?+|[{mark}]\d++)"
        r"(?:[eEdD][-+]?\d++)?+"
    )
    for mark, thousands in _THOUSANDS.items()
}
_PART = r"\d++(?:[.,]\d*+)?"
SEXAGESIMAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<whole>{_PART})(?: ?(?P<mark>[:hd°]) ?| +)"
    rf"(?:(?P<minutes>{_PART})(?:(?: ?[:m'′] ?| +)(?:(?P<seconds>{_PART}) ?(?:s|\"|''|′′)?)?)?)?"
)
PLUS_MINUS = re.compile(r"\s*(?:±|\+/?-)\s*")
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")
# Words beside a name that say only what is assumed anyway, and those that stand for no unit.
_ASSUMED = re.compile(
    r"(?<!\S)(j?2000(\.0)?|icrs|fk5|tdb|bat|mjd|decimal|sexagesimal|optional|approx\.?|in"
    r"|1[ -]?(σ|sigma))(?!\S)"
    r"|^([-#?1]|--+|none|null|n/a|unitless|dimensionless|count|number|float|double|int)$",
    re.IGNORECASE,
)
_POWERS = re.compile(r"[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+|\^\{[-+]?\d+\}")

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
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def count_readable(cells: str, mark: str) -> int:
    """How many packed cells, from the first on, are missing or are numbers under this mark."""
    usual = rf"-?[0-9]++[{mark}][0-9]++"  # four times quicker to match than the whole pattern
    cell = "|".join([usual, _NUMBER[mark].pattern, *map(re.escape, MISSING)])
    readable = re.match(rf"(?:(?:{cell})\0)++", cells + "\0")
    return readable[0].count("\0") if readable else 0


def to_numbers(cells: str, mark: str) -> Array:
    """Packed cells, all of which are readable under this mark, with NaN for those missing."""
    digits = unpacked(cells.translate(str.maketrans(mark + "d", ".e", _THOUSANDS[mark])))
    return np.array(["nan" if cell in MISSING else cell for cell in digits], float)


def is_numeric(cell: str) -> bool:
    """Whether a cell is a number, perhaps with its error, or a sexagesimal angle."""
    cell = PLUS_MINUS.split(plain(cell), maxsplit=1)[0]
    return bool(decimal_marks(cell) or SEXAGESIMAL.fullmatch(cell))


def count_numeric(cells: Sequence[str]) -> int:
    """How many of a row's first hundred cells are numeric."""
    return sum(map(is_numeric, cells[:100]))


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

    A bracket is part of the name if that makes a known one, as in ``log(M_BH)`` and ``z (CMB)``.
    Whatever else it holds goes into the unit, so that no reader can pass over it.
    """
    name = re.sub(r"(?i)m_?\*", "mstar", _with_plain_powers(text[:200]))
    name = re.sub(r"(?i)^(log(?:_?10)?) ?\(([^)]*)\)", r"\1 \2", name)
    remarks, name = _remarks(_BRACKETS.findall(name)), _BRACKETS.sub(" ", name)
    before, _, after = name.partition("/")
    if "".join(_words(before)) in known and is_unit(after.strip()):
        name, remarks = before, [*remarks, after.strip()]
    words = _words(name)
    if "".join(words) not in known and len(words) > 1 and not any(map(is_unit, remarks)):
        count = 2 if unit_name(" ".join(words[-2:])) and len(words) > 2 else 1  # as in km/s
        if unit_name(last := " ".join(words[-count:])):
            words, remarks = [word for word in words[:-count] if word != "in"], [*remarks, last]
    name, left = "".join(words), []
    for remark in remarks:
        more = "" if is_unit(remark) or re.match(r"(?i)log|lg", remark) else "".join(_words(remark))
        if longer := more and next((x for x in (name + more, more + name) if x in known), ""):
            name = longer
        else:
            left.append(remark)
    key, implied = known.get(name, (None, None))
    return Heading(text, key, joined_unit(*left) or implied)


def joined_unit(*statements: str | None) -> str | None:
    """All that is said of a column's unit. Statements that disagree make one that is refused."""
    remarks = _remarks(_with_plain_powers(text) for text in statements if text)
    return " ".join({unit_name(text) or text: text for text in remarks}.values()) or None


def with_unit(heading: Heading, unit: str | None) -> Heading:
    """Given a unit apart from the name. That overrules only one which the name merely implies."""
    stated = heading.unit if _BRACKETS.search(heading.text) else None
    return heading._replace(unit=joined_unit(stated, unit) or heading.unit)


def _with_plain_powers(text: str) -> str:
    return plain(_POWERS.sub(lambda power: "^" + plain(power[0]).strip("^{}"), text))


def _remarks(brackets: Iterable[str]) -> list[str]:
    pieces = (piece.strip() for text in brackets for piece in re.split("[,;]", text))
    return [kept for piece in pieces if (kept := _ASSUMED.sub("", piece).strip())]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.casefold())
