"""What is read from a par file without a timing package: name, position and dialect."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile
from pathlib import Path

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.io.text_file import read_text
from bilby_nullstream.physics.antenna import sky_angles, unit_vector
from bilby_nullstream.physics.constants import DAY

MAX_PAR_BYTES = 10_000_000

_OBLIQUITY = math.radians(84381.406 / 3600)  # IERS 2010; the others differ by under 0.05 arcsec
_NAMES = ("PSRJ", "PSR", "PSRB")
_NOT_NUMBERS = (*_NAMES, "RAJ", "RA", "DECJ", "DEC", "TZRSITE")
_TEMPO2_VALUES = {
    "UNITS": ("TCB", "SI"),
    "BINARY": ("T2",),
    "TIMEEPH": ("IF99",),
    "DILATEFREQ": ("Y", "1"),
    "DM_SERIES": ("POLY",),
    "JUMP": ("NAME", "SCALED"),
}
# Terms of the timing model that the other package skips.
_TEMPO2_KEYS = re.compile(
    r"TNSHAPELETEVENT|TOFFSET|FJUMP|SATJUMP|PHASE|DMMODEL|DMOFF|_DM|_CM|DM_[SC]1YR|CHROM_INDEX"
    r"|CLK_CORR_CHAIN|EPH(EM)?_FILE|NO_SS_SHAPIRO|TEMPO1|BRAKE|PMRV|PM(RA|DEC|LAMBDA|BETA)2|DSHK"
    r"|FDD[CI]|FDJUMP\d+|FDJUMP_SCALE|GAUS[A-Z]+_\d+|GL(F0D|TD)[23]_\d+|(CHROMX|SX)\w*_\d+|BPJ\w+"
    r"|_?NE_SW_(SIN|IFUNC)|_NE_SW|DMASSPLANET\d*|WAVDM\w*|WAVE_(FREQ|SIN\d+|COS\d+)|ORBPX"
    r"|(OM|PB)2DOT|(C?GW[A-Z]*|QUAD)_\w+"
)
_PINT_KEYS = re.compile(
    r"((DM|CM)?WX(SIN|COS)|CMX|SWXDM|PW(F\d|PH)|EXPDIPAMP|CHROMGAUSS_LOGAMP|T0X|A1X)_\d+"
    r"|ORBWAVE[CS]\d+|BINARY2"
)


def par_number(text: str) -> float:
    """A finite number, perhaps with Fortran's D for its exponent."""
    try:
        value = float(text.lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise InputError(f"{text[:40]!r} is not a finite number")
    return value


def is_number(text: str) -> bool:
    """Whether :func:`par_number` reads this."""
    try:
        par_number(text)
    except InputError:
        return False
    return True


def read_lines(path: Path, *max_bytes: int) -> list[str]:
    """The lines of a par or tim file, less a word processor's minus and a spreadsheet's commas."""
    text = read_text(path, *max_bytes).replace("−", "-").replace("–", "-")
    return [line.rstrip(",;") for line in text.split("\n")]


@dataclass(frozen=True)
class ParFile:
    """A par file's lines, each split into words, and whether its header says that PINT wrote it."""

    path: Path
    lines: list[list[str]]
    is_by_pint: bool = False

    @classmethod
    def read(cls, path: Path) -> "ParFile":
        """Read a par file, and check what tempo2 would misread without a word."""
        text = read_lines(path, MAX_PAR_BYTES)
        lines = []
        for number, line in enumerate(text, 1):
            words = list(takewhile(lambda word: not word.startswith("#"), line.split()))
            if words and words[0].upper() not in ("C", "CC"):
                if (word := _broken_number(words)) is not None:
                    raise InputError(f"{path}: line {number}: {word[:40]!r} is not a number")
                lines.append(words)
        par = cls(path, lines, any(re.match(r"\s*#\s*PINT_version", line) for line in text))
        for keys in (_NAMES, ("F0", "P0", "F", "P")):
            if par.value(*keys) is None:
                raise InputError(f"{path}: is truncated or not a par file: it has no {keys[0]}")
        return par

    @property
    def text(self) -> str:
        """The file as a timing package is given it."""
        return "".join(" ".join(words) + "\n" for words in self.lines)

    def words(self, *keys: str) -> list[str]:
        """What follows the first of these keys that the file has. Its last line counts."""
        found = (line for key in keys for line in self.lines[::-1] if line[0].upper() == key)
        return next((line[1:] for line in found if line[1:]), [])

    def value(self, *keys: str) -> str | None:
        """The value of the first of these keys that the file has."""
        return next(iter(self.words(*keys)), None)

    def is_free(self, *keys: str) -> bool:
        """Whether the first of these keys that the file has carries a fit flag."""
        return "".join(self.words(*keys)[1:2]).upper() in ("1", "Y", "T")

    def without(self, *keys: str) -> "ParFile":
        """The file less these keys' lines."""
        return replace(self, lines=[words for words in self.lines if words[0].upper() not in keys])

    def with_line(self, *words: str) -> "ParFile":
        """The file with this line, in place of any that has the same key."""
        return replace(self, lines=[*self.without(words[0]).lines, list(words)])

    @property
    def name(self) -> str:
        """The pulsar's name."""
        return str(self.value(*_NAMES))

    def position(self) -> tuple[float, float]:
        """ICRS right ascension and declination in radians."""
        from astropy.coordinates import Angle

        ra, dec = self.value("RAJ", "RA"), self.value("DECJ", "DEC")
        if ra and dec:
            with warnings.catch_warnings(action="ignore"):  # of seconds that were rounded to 60
                return float(Angle(ra, "hourangle").rad), float(Angle(dec, "deg").rad)
        longitude, latitude = self.value("ELONG", "LAMBDA"), self.value("ELAT", "BETA")
        if not (longitude and latitude):
            raise InputError("has no position: RAJ and DECJ, or ELONG and ELAT")
        x, y, z = unit_vector(*np.radians([par_number(longitude), par_number(latitude)]))
        cosine, sine = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
        angles = sky_angles(np.array([x, cosine * y - sine * z, sine * y + cosine * z]))
        return float(angles[0]), float(angles[1])

    def flags_named(self) -> set[str]:
        """The flags by which its lines choose TOAs, in lower case and with no dash."""
        words = (word for line in self.lines for word in line[1:])
        return {word[1:].lower() for word in words if re.match(r"-[^\d.]", word)}

    def why_tempo2(self) -> str | None:
        """What in this file PINT would not follow faithfully, if anything."""
        if self.value("UNITS") is None:
            return "no UNITS line, which to tempo2 means TCB"
        for key, *rest in self.lines:
            if (value := "".join(rest[:1]).upper()) in _TEMPO2_VALUES.get(key.upper(), ()):
                return f"{key} {value}"
            if _TEMPO2_KEYS.fullmatch(key.upper()):
                return key
        if self.is_by_pint:
            return None
        if self.value("PB") and self.nonzero_keys(r"FB[1-9]\d*") and not self.value("FB0"):
            return "PB with FB1 or higher, and no FB0"
        return self._chromatic_measure()

    def fd_shift(self, frequencies: Array) -> float:
        """The most by which it moves TOAs of these MHz to apply FD terms after the orbit's delay.

        PINT does so, and tempo2 before 2026 applies them first. The result is in seconds.
        """
        size, days, rate = (par_number(self.value(key) or "0") for key in ("A1", "PB", "FB0"))
        logs = np.log(frequencies[frequencies > 0] / 1000)
        terms = [
            par_number(self.words(k)[0]) * logs ** int(k[2:]) for k in self.nonzero_keys(r"FD\d+")
        ]
        if not (terms and logs.size):
            return 0.0
        speed = 2 * math.pi * size * (rate or (days and 1 / (days * DAY)))
        return abs(speed) * float(np.ptp(np.sum(terms, axis=0)))

    def why_pint(self) -> str | None:
        """What in this file tempo2 would not follow faithfully, if anything."""
        own = (words[0] for words in self.lines if _PINT_KEYS.fullmatch(words[0].upper()))
        return next(own, self._chromatic_measure() if self.is_by_pint else None)

    def nonzero_keys(self, pattern: str) -> list[str]:
        """The keys of this form whose values are not zero."""
        keys = dict.fromkeys(words[0].upper() for words in self.lines if words[1:])
        return [k for k in keys if re.fullmatch(pattern, k) and par_number(self.words(k)[0])]

    def _chromatic_measure(self) -> str | None:
        """A CM term, which the two packages give different units."""
        return next(iter(self.nonzero_keys(r"CM\d*")), None)


def _broken_number(words: list[str]) -> str | None:
    """A word such as 211,37 or 211.37(5), of which tempo2 would take some other number."""
    if words[0].upper() in _NOT_NUMBERS or not re.match(r"[A-Z_][A-Z\d_]*$|TN", words[0]):
        return None
    for before, word in pairwise(words):
        is_value = before is words[0] and re.match(r"[-+]?\.?\d", word)
        has_comma = re.match(r"[-+]?\d+,\d", word) and not re.match(r"-\D", before)
        if (is_value or has_comma) and not is_number(word):
            return word
    return None
