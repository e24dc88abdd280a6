"""Sky positions in a table: decimal, sexagesimal, or spread over several columns."""

from collections.abc import Sequence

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
        *("radeg=deg", "rajd=deg", "rarad=rad", "rah=h", "rahms=h", "ram=m", "ras=s"),
    ),
    "dec": (
        *("decj", "decj2000", "dec2000", "decicrs", "declination", "decl", "delta", "δ"),
        *("de", "dej2000", "deicrs", "decdeg=deg", "dedeg=deg", "decjd=deg", "decrad=rad"),
        *("decd=deg", "ded=deg", "decdms=deg", "decm=m", "dem=m", "decs=s", "des=s"),
    ),
}
_FRACTIONS = {"m": 1 / 60, "arcmin": 1 / 60, "s": 1 / 3600, "arcsec": 1 / 3600}


def positions(table: TextTable, names: Sequence[str] = ()) -> tuple[Array, Array]:
    """Each row's ICRS right ascension and declination, in radians.

    A decimal right ascension with no unit is taken for degrees only if some exceed 24. Otherwise
    the pulsars' ``names`` may settle it, and if they do not, the user is asked.
    """
    if any("1950" in heading.text for heading in table.headings if heading.key in ("ra", "dec")):
        raise InputError(f"{table.source}: the positions are B1950; give them in J2000")
    ra, ra_unit, ra_place = _angles(table, "ra", "h")
    dec, dec_unit, dec_place = _angles(table, "dec", "deg")
    if ra_unit is None:
        ra_unit = _unstated_unit(table, ra, dec, dec_unit, names)
    dec_unit = dec_unit or ("rad" if ra_unit == "rad" else "deg")
    ra, dec = ra * RADIANS[ra_unit], dec * RADIANS[dec_unit]
    # The margin lets a rounded π or π/2 pass.
    is_ra = (ra >= -np.pi - 1e-4) & (ra <= 2 * np.pi + 1e-4)
    table.require(ra_place, is_ra, f"is not a right ascension in {ra_unit}")
    table.require(dec_place, np.abs(dec) <= np.pi / 2 + 1e-4, f"is not a declination in {dec_unit}")
    return ra % (2 * np.pi), dec.clip(-np.pi / 2, np.pi / 2)


def _angles(table: TextTable, key: str, sexagesimal_unit: str) -> tuple[Array, str | None, int]:
    """An angle's values, their unit if it is stated, and its leading column."""
    places = table.places(key) or [table.place(key)]
    parts = [place for place in places if table.unit(place) in _FRACTIONS]
    signs = [place for place in places if set(table.text(place)) <= {"+", "-", "−", ""}]
    wholes = [place for place in places if place not in parts + signs]
    if len(wholes) != 1 or len({_FRACTIONS[table.unit(p) or ""] for p in parts}) < len(parts):
        wholes, parts, signs = [table.place(key)], [], []
    place = wholes[0]
    unit = table.unit(place)
    if unit is not None and unit not in RADIANS:
        raise InputError(f"{table.source}: {table.label(place)} must be in deg, h or rad")
    cells = [plain(cell).lower() for cell in table.text(place)]
    if any(_is_sexagesimal(cell) for cell in cells[:100]):
        values, unit = _sexagesimal(table, place, cells, unit, sexagesimal_unit)
    else:
        values = table.numbers(place)
    # The sign is that of the text, since -00 is negative too.
    negative = np.array([cell.startswith("-") for cell in cells])
    for sign in signs:
        negative |= np.array([plain(cell) == "-" for cell in table.text(sign)])
    values = np.abs(values)
    for part in parts:
        fraction = table.numbers(part)
        table.require(part, (fraction >= 0) & (fraction <= 60), "is not between 0 and 60")
        values = values + fraction * _FRACTIONS[table.unit(part) or ""]
    return np.where(negative, -values, values), unit or (sexagesimal_unit if parts else None), place


def _is_sexagesimal(cell: str) -> bool:
    return bool(SEXAGESIMAL.fullmatch(cell)) and not decimal_marks(cell)


def _sexagesimal(
    table: TextTable, place: int, cells: Sequence[str], stated: str | None, usual: str
) -> tuple[Array, str]:
    values, units = [], set()
    for row, cell in enumerate(cells):
        if not (match := SEXAGESIMAL.fullmatch(cell)):
            raise table.error(row, place, "is not sexagesimal, as other rows are")
        whole, minutes, seconds = (
            float((match[part] or "0").replace(",", "."))
            for part in ("whole", "minutes", "seconds")
        )
        if minutes > 60 or seconds > 60:
            raise table.error(row, place, "has more than 60 minutes or seconds")
        units.add({"h": "h", "d": "deg", "°": "deg"}.get(match["mark"], stated or usual))
        if len(units) > 1:
            raise table.error(row, place, "is not in the unit of the rows above")
        values.append(whole + minutes / 60 + seconds / 3600)
    return np.array(values), units.pop()


def _unstated_unit(
    table: TextTable, ra: Array, dec: Array, dec_unit: str | None, names: Sequence[str]
) -> str:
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
            f"{table.source}: {table.label('ra')} could be in degrees, hours or radians; "
            "say which in the header, as in 'RA (deg)' or 'RA (h)'"
        )
    return fitting[0]
