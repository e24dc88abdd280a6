"""Sky positions in a table: decimal, sexagesimal, or spread over several columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.names import degrees_from_name
from bilby_nullstream.io.tables.table_cells import SEXAGESIMAL, decimal_marks, plain
from bilby_nullstream.io.tables.text_table import TextTable
from bilby_nullstream.io.tables.units import RADIANS

NAME_COLUMN = {"name": ("pulsar", "psr", "psrj", "psrb", "jname", "pulsarname", "psrname")}
POSITION_COLUMNS = {
    "ra": (
        *("raj", "raj2000", "ra2000", "raicrs", "rightascension", "alpha", "α"),
        *(
            "radeg=deg",
            "radegj2000=deg",
            "rajd=deg",
            "rarad=rad",
            "rah=h",
            "rahms=h",
            "ram=m",
            "ras=s",
        ),
    ),
    "dec": (
        *("decj", "decj2000", "dec2000", "decicrs", "declination", "decl", "delta", "δ"),
        *("de", "dej2000", "deicrs", "decdeg=deg", "dedeg=deg", "decjd=deg", "decrad=rad"),
        *("decd=deg", "ded=deg", "decdms=deg", "decm=m", "dem=m", "decs=s", "des=s"),
    ),
}
SPHERICAL_COLUMNS = {"phi": ("φ",), "theta": ("θ",)}  # as hasasia and enterprise give them
_FRACTIONS = {"m": 1 / 60, "arcmin": 1 / 60, "s": 1 / 3600, "arcsec": 1 / 3600}
_MARKS = {"h": "h", "d": "deg", "°": "deg"}
_BOUNDS = {
    "ra": ("right ascension", -np.pi, 2 * np.pi),
    "dec": ("declination", -np.pi / 2, np.pi / 2),
}
_AGREEMENT = np.radians(0.25)  # a right ascension that was cut at whole minutes still agrees


class _Angle(NamedTuple):
    """An angle's values, their unit if it is stated, and its leading column."""

    values: Array
    unit: str | None
    place: int


def positions(table: TextTable, names: Sequence[str] = ()) -> tuple[Array, Array]:
    """Each row's ICRS right ascension and declination, in radians.

    A decimal right ascension with no unit is taken for degrees only if some exceed 24. Otherwise
    the pulsars' ``names`` may settle it, and if they do not, the user is asked.
    """
    if is_spherical(table):
        phi, theta = (table.quantity(key, RADIANS, "rad") for key in SPHERICAL_COLUMNS)
        table.require("phi", np.abs(phi) < 2 * np.pi + 1e-4, "is not a right ascension in radians")
        is_good = np.abs(theta - np.pi / 2) < np.pi / 2 + 1e-4
        table.require("theta", is_good, "is not an angle from the north pole, in radians")
        return phi % (2 * np.pi), np.pi / 2 - theta.clip(0, np.pi)
    if any("1950" in heading.text for heading in table.headings if heading.key in ("ra", "dec")):
        raise InputError(f"{table.source}: the positions are B1950; convert them to J2000")
    # Catalogues often give each angle twice, in degrees and in sexagesimal.
    ras, decs = _spellings(table, "ra", "h"), _spellings(table, "dec", "deg")
    first, stated = ras[0], decs[0].unit
    unit = first.unit or _unstated_unit(table, first, decs[0].values, stated, names)
    ra = [_in_radians(table, "ra", angle, unit) for angle in ras]
    dec = [_in_radians(table, "dec", angle, "rad" if unit == "rad" else "deg") for angle in decs]
    for key, (one, *others) in (("ra", ra), ("dec", dec)):
        if any(np.any(np.cos(other - one) < np.cos(_AGREEMENT)) for other in others):
            raise table.conflict(key)
    return ra[0] % (2 * np.pi), dec[0].clip(-np.pi / 2, np.pi / 2)


def is_spherical(table: TextTable) -> bool:
    """Whether the positions are right ascensions ``phi`` and polar angles ``theta``."""
    return "phi" in table and "theta" in table and "dec" not in table


def _in_radians(table: TextTable, key: str, angle: _Angle, default: str) -> Array:
    unit = angle.unit or default
    values = angle.values * RADIANS[unit]
    what, low, high = _BOUNDS[key]
    # The margin lets a rounded π or π/2 pass.
    is_good = (values >= low - 1e-4) & (values <= high + 1e-4)
    table.require(angle.place, is_good, f"is not a {what} in {unit}")
    return values


def _spellings(table: TextTable, key: str, sexagesimal_unit: str) -> list[_Angle]:
    """Each way in which the table gives an angle: in one column, or spread over several."""
    places = table.required_places(key)
    parts = [place for place in places if table.unit(place) in _FRACTIONS]
    signs = [place for place in places if _holds_signs(table, place)]
    wholes = [place for place in places if place not in parts + signs]
    if not wholes or len({_FRACTIONS[table.unit(part) or ""] for part in parts}) < len(parts):
        wholes, parts, signs = [table.place(key)], [], []
    # Minutes and seconds go with the column before them.
    split = max((place for place in wholes if place < min(parts, default=0)), default=wholes[0])
    return [
        _angle(table, place, *((parts, signs) if place == split else ([], [])), sexagesimal_unit)
        for place in wholes
    ]


def _holds_signs(table: TextTable, place: int) -> bool:
    return all(set(table.text(place, count)) <= {"+", "-", "−", ""} for count in (100, None))


def _angle(
    table: TextTable, place: int, parts: list[int], signs: list[int], sexagesimal_unit: str
) -> _Angle:
    unit = table.unit(place)
    if unit is not None and unit not in RADIANS:
        raise InputError(
            f"{table.source}: {table.label(place)} says {unit!r}; convert the positions to J2000 "
            "(ICRS), in deg, h or rad"
        )
    if any(_is_sexagesimal(plain(cell).lower()) for cell in table.text(place, 100)):
        values, unit = _sexagesimal(table, place, unit, sexagesimal_unit), "deg"
    else:
        values = table.numbers(place)
    negative = np.signbit(values)  # -00 is negative too
    for sign in signs:
        negative |= np.array([plain(cell) == "-" for cell in table.text(sign)])
    values = np.abs(values)
    for part in parts:
        fraction = table.numbers(part)
        table.require(part, (fraction >= 0) & (fraction <= 60), "is not between 0 and 60")
        values = values + fraction * _FRACTIONS[table.unit(part) or ""]
    unit = unit or (sexagesimal_unit if parts else None)
    return _Angle(np.where(negative, -values, values), unit, place)


def _is_sexagesimal(cell: str) -> bool:
    return bool(SEXAGESIMAL.fullmatch(cell)) and not decimal_marks(cell)


def _sexagesimal(table: TextTable, place: int, stated: str | None, usual: str) -> Array:
    """Degrees. A cell that spells out its unit, as 12h30m does, overrules the header."""
    values, unmarked = np.empty(len(table)), np.zeros(len(table), bool)
    for row, cell in enumerate(table.text(place)):
        if not (match := SEXAGESIMAL.fullmatch(plain(cell).lower())):
            raise table.error(row, place, "is not sexagesimal, as other rows are")
        sign, leading, mark, *fractions = match.groups("0")
        whole, minutes, seconds = (float(x.replace(",", ".")) for x in (leading, *fractions))
        if minutes > 60 or seconds > 60:
            raise table.error(row, place, "has more than 60 minutes or seconds")
        size = 15 if _MARKS.get(mark, stated or usual) == "h" else 1
        values[row] = (-size if sign == "-" else size) * (whole + minutes / 60 + seconds / 3600)
        unmarked[row] = mark not in _MARKS
    if unmarked.any() and usual == "h" != (stated or usual) and values[unmarked].max() < 24:
        raise table.error(
            int(unmarked.argmax()),
            place,
            f"looks like hours, but the header says {stated}; write 'RA (h)', or cells as 12d30m",
        )
    return values


def _unstated_unit(
    table: TextTable, angle: _Angle, dec: Array, dec_unit: str | None, names: Sequence[str]
) -> str:
    ra = angle.values
    if np.abs(ra).max() > 24:
        return "deg"
    fitting = []
    for unit in ("deg", "h", "rad"):
        scale = RADIANS[dec_unit or ("rad" if unit == "rad" else "deg")]
        rows = zip(names, ra * RADIANS[unit], dec * scale, strict=False)
        offsets = [offset for row in rows if (offset := degrees_from_name(*row)) is not None]
        if offsets and max(offsets) < 1:
            fitting.append(unit)
    if len(fitting) != 1:
        raise InputError(
            f"{table.source}: {table.label(angle.place)} could be in degrees, hours or radians; "
            "say which in the header, as in 'RA (deg)' or 'RA (h)'"
        )
    return fitting[0]
