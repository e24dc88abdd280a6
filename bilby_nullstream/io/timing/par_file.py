"""What is read from a par file without a timing package: name, position and dialect."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream.io.text_file import read_text
from bilby_nullstream.physics.antenna import sky_angles, unit_vector

MAX_PAR_BYTES = 10_000_000

_OBLIQUITY = math.radians(84381.406 / 3600)  # IERS 2010; the others differ by under 0.05 arcsec


def is_comment(line: str) -> bool:
    """Whether a line of a par or tim file is empty or a comment."""
    return bool(re.match(r"\s*(#|$)|[Cc]{1,2}(\s|$)", line))


def par_number(text: str) -> float:
    """A finite number, perhaps with Fortran's D for its exponent."""
    try:
        value = float(text.lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{text[:40]!r} is not a finite number")
    return value


@dataclass(frozen=True)
class ParFile:
    """A par file's lines, each split into words."""

    path: Path
    lines: list[list[str]]

    @classmethod
    def read(cls, path: Path) -> "ParFile":
        text = read_text(path, MAX_PAR_BYTES)
        par = cls(path, [line.split() for line in text.split("\n") if not is_comment(line)])
        for keys in (("PSRJ", "PSR", "PSRB"), ("F0", "P0", "F", "P")):
            if par.value(*keys) is None:
                raise InputError(f"{path}: is truncated or not a par file: it has no {keys[0]}")
        return par

    def words(self, *keys: str) -> list[str]:
        """What follows the first of these keys that the file has."""
        found = (line for key in keys for line in self.lines if line[0].upper() == key)
        return next((line[1:] for line in found if line[1:]), [])

    def value(self, *keys: str) -> str | None:
        """The value of the first of these keys that the file has."""
        return next(iter(self.words(*keys)), None)

    @property
    def name(self) -> str:
        return str(self.value("PSRJ", "PSR", "PSRB"))

    def position(self) -> tuple[float, float]:
        """ICRS right ascension and declination in radians."""
        ra, dec = self.value("RAJ", "RA"), self.value("DECJ", "DEC")
        if ra and dec:
            return math.radians(15 * _sexagesimal(ra)), math.radians(_sexagesimal(dec))
        longitude, latitude = self.value("ELONG", "LAMBDA"), self.value("ELAT", "BETA")
        if not (longitude and latitude):
            raise InputError("has no position: RAJ and DECJ, or ELONG and ELAT")
        x, y, z = unit_vector(*np.radians([par_number(longitude), par_number(latitude)]))
        cosine, sine = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
        angles = sky_angles(np.array([x, cosine * y - sine * z, sine * y + cosine * z]))
        return float(angles[0]), float(angles[1])

    def why_tempo2(self) -> str | None:
        """What in this file PINT would not follow faithfully, if anything."""
        if self.value("UNITS") is None:
            return "no UNITS line, which to tempo2 means TCB"
        only_tempo2 = {"UNITS": "TCB SI", "BINARY": "T2", "TIMEEPH": "IF99", "DILATEFREQ": "Y 1"}
        for key, values in only_tempo2.items():
            if (value := (self.value(key) or "").upper()) in values.split():
                return f"{key} {value}"
        return None


def _sexagesimal(text: str) -> float:
    size = sum(abs(par_number(part)) / 60**place for place, part in enumerate(text.split(":")[:3]))
    return -size if text.startswith("-") else size
