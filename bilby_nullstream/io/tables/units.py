"""Units as people write them in a table's header.

astropy's parser is not used: it refuses ``mus``, ``YRS`` and ``usec``, and reads ``MS`` as
megasiemens. Each mapping below takes a unit's name to its size.
"""

import math
import unicodedata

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
    "1/yr": "/yr yr-1 yr^-1 peryr peryear 1/year /year",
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
    "msun": "solmass msol m_sun m☉ m⊙ solarmass solarmasses",
}
_NAME_OF = {word: name for name, words in _SPELLINGS.items() for word in (name, *words.split())}


def unit_name(text: str) -> str | None:
    """The one name of a unit, such as ``us`` for ``µs``, or None if it is not known."""
    word = unicodedata.normalize("NFKC", text).casefold().strip(" ()[]{}.")
    word = word.replace("−", "-").replace(" ", "")
    word = word[1:-1] if len(word) > 2 and word[0] == word[-1] == '"' else word  # VizieR's "h:m:s"
    singular = word.removesuffix("s") if len(word) > 2 else word
    return _NAME_OF.get(word) or _NAME_OF.get(singular)
