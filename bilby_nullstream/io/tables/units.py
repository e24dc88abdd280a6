"""Units as people write them in a table's header.

astropy's parser comes second: it refuses ``mus``, ``YRS`` and ``usec``, and reads ``MS`` as
megasiemens. Each mapping below takes a unit's name to its size.
"""

import math
import re
import unicodedata
import warnings
from collections.abc import Mapping

from bilby_nullstream.physics.constants import DAY, YEAR

SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "h": 3600.0,
    "d": DAY,
    "wk": 7 * DAY,
    "month": YEAR / 12,
    "yr": YEAR,
}
MEGAHERTZ = {"hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3}
HERTZ = {"nhz": 1e-9, "uhz": 1e-6, "hz": 1.0, "1/yr": 1 / YEAR, "1/d": 1 / DAY}
KILOPARSECS = {"pc": 1e-3, "kpc": 1.0, "mpc": 1e3, "gpc": 1e6}
MEGAPARSECS = {unit: size / 1e3 for unit, size in KILOPARSECS.items()}
KILOMETRES_PER_SECOND = {"km/s": 1.0, "m/s": 1e-3}
RADIANS = {"rad": 1.0, "deg": math.pi / 180, "d": math.pi / 180, "h": math.pi / 12}

_SPELLINGS = {
    "ns": "nsec nanosec nanosecond",
    "us": "μs mus usec μsec musec microsec microsecond",
    "ms": "msec millisec millisecond",
    "s": "sec second",
    "m": "min minute",
    "h": "hr hour hourangle hms h:m:s hh:mm:ss hhmmss",
    "d": "day mjd",
    "wk": "week",
    "month": "",
    "yr": "y a year",
    "1/yr": "/yr #/yr n/yr number/yr yr-1 yr^-1 peryr peryear 1/year /year",
    "1/d": "/d d-1 d^-1 perday 1/day /day",
    "nhz": "nanohertz",
    "uhz": "μhz muhz microhertz",
    "hz": "hertz",
    "khz": "",
    "mhz": "",
    "ghz": "",
    "pc": "parsec",
    "kpc": "",
    "mpc": "",
    "gpc": "",
    "km/s": "kms kms-1 km.s-1 kms^-1 km/sec",
    "m/s": "m.s-1",
    "rad": "radian",
    "deg": "° degree dms d:m:s dd:mm:ss ddmmss",
    "arcmin": "am ' ′ arcminute",
    "arcsec": "as \" '' ′′ arcsecond",
    "mas": "",
    "mag": "",
    "msun": "solmass msol m_sun m_solar m_odot msolar m☉ m⊙ solarmass solarmasses",
}
_NAME_OF = {word: name for name, words in _SPELLINGS.items() for word in (name, *words.split())}
_FOR_ASTROPY = {"s": "s", "hz": "Hz", "pc": "pc", "km/s": "km/s", "msun": "solMass"}
# 1e10, 10^10, 10**10, the CDS's 10+10, or 1000.
_SCALED = re.compile(
    r"[x×]? ?(?:(?:(?P<lead>\d+\.?\d*) ?[x×] ?)?10(?:\^|\*\*|(?=[-+]))\(?(?P<power>[-+]?\d\d?)\)?"
    r"|(?P<plain>\d+\.?\d*(?:[eE][-+]?\d\d?)?))[ .*x×_]*(?P<unit>\D.*)"
)


def is_unit(text: str) -> bool:
    """Whether this is a known unit, perhaps with a scale, as in ``1e10 Msun``."""
    return bool(
        unit_name(text) or ((match := _SCALED.fullmatch(text)) and unit_name(match["unit"]))
    )


def unit_size(text: str, units: Mapping[str, float]) -> float | None:
    """The size of any unit of the same kind as ``units``, or None if it is not one."""
    scale = 1.0
    if not unit_name(text) and (match := _SCALED.fullmatch(text)) and match["unit"][0] != "/":
        scale = float(match["plain"] or f"{match['lead'] or 1}e{match['power']}")
        text = match["unit"]
    if name := unit_name(text):
        return scale * units[name] if name in units else None
    from astropy.units import Unit

    for name in units.keys() & _FOR_ASTROPY:
        try:
            with warnings.catch_warnings(action="ignore"):
                return scale * float(Unit(text).to(_FOR_ASTROPY[name])) * units[name]
        except (ValueError, TypeError, AttributeError):
            pass
    return None


def unit_name(text: str) -> str | None:
    """The one name of a unit, such as ``us`` for ``µs``, or None if it is not known."""
    word = unicodedata.normalize("NFKC", text).casefold().strip(" ()[]{}.")
    word = word.replace("−", "-").replace(" ", "")
    word = word[1:-1] if len(word) > 2 and word[0] == word[-1] == '"' else word  # VizieR's "h:m:s"
    word = re.sub(r"(?<=ss)\.s+$", "", word)  # hh:mm:ss.ss
    singular = word.removesuffix("s") if len(word) > 2 else word
    return _NAME_OF.get(word) or _NAME_OF.get(singular)
