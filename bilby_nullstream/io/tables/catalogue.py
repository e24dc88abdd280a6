"""Galaxy catalogues: any table with positions, and the headerless files of 2MASS and GLADE+."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.data.catalogue import RANGES, Catalogue
from bilby_nullstream.io.tables import galaxy_columns
from bilby_nullstream.io.tables.galaxy_columns import LOGARITHMS, in_range, known_numbers
from bilby_nullstream.io.tables.table_positions import positions
from bilby_nullstream.io.tables.text_table import TextTable, read_text_table

BLACK_HOLE_MASSES = ("mbh", "bhmass", "massbh", "smbhmass", "blackholemass")
_STELLAR_MASSES = ("stellarmass", "mstar", "mstellar", "mstel", "massstellar")
# For the observer, the handiest first. A bare letter could be something else, such as a latitude.
_BANDS = {
    "v": ("vmag", "magv", "vtmag"),
    "r": ("rmag", "magr", "petromagr", "modelmagr", "cmodelmagr"),
    "b": ("bmag", "magb", "btmag", "bt", "btc"),
    "g": ("gmag", "magg", "petromagg", "modelmagg"),
    "i": ("imag", "magi", "petromagi", "modelmagi"),
    "some": ("mag", "magnitude", "appmag", "apparentmag", "apparentmagnitude"),
}
_COLUMNS = {
    **{f"{band} band": names for band, names in _BANDS.items()},
    **galaxy_columns.GALAXY_COLUMNS,
    "absolute_k": (
        *("mk", "mks", "kabs", "absk", "abskmag", "absolutekmagnitude", "absolutekmag"),
    ),
    "total_k": ("ktmag", "kt", "ktc", "ktot", "kmext"),
    "k_magnitude": ("k", "kmag", "ks", "ksmag", "magk"),
    "isophotal_k": ("kcmag", "kc", "kmk20fe"),
    "black_hole_mass": [log + name for log in ("", *LOGARITHMS) for name in BLACK_HOLE_MASSES],
    "stellar_mass": [log + name for log in ("", *LOGARITHMS) for name in _STELLAR_MASSES],
    "some_mass": ("logmass", "log10mass"),
}
_K_MAGNITUDES = ("absolute_k", "total_k", "k_magnitude", "isophotal_k")  # the best first
_SOLAR_MASSES = {"msun": 1.0}
_2MASS_ID = re.compile(r"J?\d{6}\.?\d*[-+−]\d{6}\.?\d*")
_2MASS_HEADINGS = ("id", "ra=deg", "dec=deg", "distance=mpc", "k_magnitude", "name")
# By their places from 1, of the 39 or 40 in GLADE+ (Dálya et al. 2022). The eighth is G or Q.
_GLADE_HEADINGS = {
    **dict.fromkeys([3, 4, 5, 6, 7], "name"),
    **{1: "id", 9: "ra=deg", 10: "dec=deg", 19: "k_magnitude", 28: "redshift", 29: "cmb_redshift"},
    **{33: "distance=mpc", 36: "stellar_mass=1e10 Msun"},
}
_AB_OF_VEGA = 1.85  # in the K band
# A table whose typical mass is below this has a scale that it does not state.
_LEAST_TYPICAL_MASS = 1e4


def read_catalogue(path: PathLike) -> Catalogue:
    """Read a table of galaxies.

    It needs right ascensions and declinations. These are used if it has them: names; distances,
    distance moduli, redshifts or velocities; magnitudes; stellar and black-hole masses.

    Parameters
    ----------
    path : str or path
        A table as text or in one of astropy's formats, or a folder that holds only that.

    Returns
    -------
    Catalogue
        Its ``notes`` say what was assumed or left unused.
    """
    table = read_text_table(galaxy_columns.only_file(Path(path)), _COLUMNS)
    if not table.headings and table.width == 6 and _2MASS_ID.fullmatch(table.text(0, 1)[0]):
        table = table.with_headings(*_2MASS_HEADINGS)
    if not table.headings and table.width in (39, 40) and set(table.text(7, 100)) <= {"G", "Q"}:
        table = table.with_headings(*(_GLADE_HEADINGS.get(at + 1, "") for at in range(table.width)))
    notes = galaxy_columns.first_notes(table)
    ra, dec = positions(table)
    distance, redshift = galaxy_columns.galaxy_distances(table, notes)
    magnitude, band = _apparent_magnitudes(table, distance, notes)
    return Catalogue(
        ra,
        dec,
        galaxy_columns.galaxy_names(table),
        distance,
        _k_magnitudes(table, distance, notes),
        _masses(table, "black_hole_mass", "black_hole_mass", notes),
        stellar_mass=_stellar_masses(table, notes),
        redshift=np.where(redshift < RANGES["redshift"][0], np.nan, redshift),
        magnitude=magnitude,
        band=band,
        notes=tuple(notes),
    )


def _k_magnitudes(table: TextTable, distance: Array, notes: list[str]) -> Array:
    """Absolute magnitudes, each from the best column that has one."""
    best = np.full(len(table), np.nan)
    for key in (key for key in _K_MAGNITUDES if key in table):
        if np.isnan(best).any():
            magnitudes = table.agreed(key, partial(_absolute_k, table, distance, notes), 0.02)
            best = np.where(np.isnan(best), magnitudes, best)
    return best


def _absolute_k(table: TextTable, distance: Array, notes: list[str], place: int) -> Array:
    words = set(re.findall(r"\w+", (table.unit(place) or "").lower()))
    if not words <= {"mag", "ab", "abmag", "vega", "2mass", "abs", "absolute", "app", "apparent"}:
        table.require_unit(place)
    magnitudes = known_numbers(table, place, notes, 40) - _AB_OF_VEGA * bool(
        words & {"ab", "abmag"}
    )
    if not _are_absolute(magnitudes):
        notes.append(f"{table.source}: {table.label(place)} is taken to be apparent")
        magnitudes = magnitudes - 5 * np.log10(distance) - 25
    return in_range(table, place, magnitudes, "k_magnitude", "is not a galaxy's magnitude")


def _apparent_magnitudes(table: TextTable, distance: Array, notes: list[str]) -> tuple[Array, str]:
    """The first column that gives any, and its name. No ranking needs it, so none is refused."""
    optical = [place for band in _BANDS for place in table.places(f"{band} band")]
    infrared = [place for key in reversed(_K_MAGNITUDES) for place in table.places(key)]
    for place in (*optical, *infrared):
        try:
            values = known_numbers(table, place, notes if place in optical else [], 40)
            is_absolute = _are_absolute(values)
            values = values + 5 * np.log10(distance) + 25 if is_absolute else values
            in_range(table, place, values, "magnitude", "is not a magnitude")
        except InputError as error:
            notes.append(f"a column of magnitudes was not used: {error}")
            continue
        if np.isfinite(values).any():
            name = "K" if place in infrared else table.headings[place].text
            return values, name + (", from the absolute magnitude" if is_absolute else "")
    return np.empty(0), ""


def _are_absolute(magnitudes: Array) -> bool:
    return bool(np.sum(magnitudes > -5) <= np.sum(magnitudes <= -5))


def _stellar_masses(table: TextTable, notes: list[str]) -> Array:
    if "stellar_mass" in table or "some_mass" not in table:
        return _masses(table, "stellar_mass", "stellar_mass", notes)
    notes.append(
        f"{table.source}: {table.label('some_mass')} is taken to be the stellar mass "
        "(a black hole's is named log_MBH)"
    )
    return _masses(table, "some_mass", "stellar_mass", notes)


def _masses(table: TextTable, key: str, quantity: str, notes: list[str]) -> Array:
    if key not in table:
        return np.empty(0)
    # A logarithm of two decimals is good to a little over 1%.
    return table.agreed(key, partial(solar_masses, table, quantity, notes), tolerance=0.02)


def solar_masses(table: TextTable, quantity: str, notes: list[str], place: int) -> Array:
    """A column of masses, or of their logarithms, for this field of a catalogue."""
    values = known_numbers(table, place, notes, 20)
    if galaxy_columns.holds_logarithms(table, place):
        values = 10 ** values.clip(-99, 99)
    values = values * table.size_of(
        place, galaxy_columns.linear_unit(table, place) or "msun", _SOLAR_MASSES
    )
    what, name = ("black hole's", "MBH") if quantity == "black_hole_mass" else ("stellar", "Mstar")
    if np.sum(values < _LEAST_TYPICAL_MASS) > np.sum(values >= _LEAST_TYPICAL_MASS):
        raise InputError(
            f"{table.source}: {table.label(place)} is too small for a {what} mass in solar masses. "
            f"Its source says whether it has a scale, as in '{name} (1e10 Msun)', or is "
            f"a logarithm, 'log_{name}'; put that in the header"
        )
    return in_range(table, place, values, quantity, f"is not a {what} mass")
