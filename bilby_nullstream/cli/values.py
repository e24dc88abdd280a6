"""Turning what people type into numbers. Each function is an argparse ``type``."""

import math
import re
from argparse import ArgumentTypeError
from collections.abc import Callable

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.limits import check_frequency
from bilby_nullstream.io.tables.units import HERTZ, unit_name
from bilby_nullstream.report.paper import check_formats


def number(text: str) -> float:
    """A finite number."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def positive(text: str) -> float:
    """A number above zero."""
    if (value := number(text)) <= 0:
        raise ArgumentTypeError(f"must be positive, not {text}")
    return value


def whole(text: str) -> int:
    """A whole number, zero or more."""
    if not text.strip().isdecimal():
        raise ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def count(text: str) -> int:
    """A whole number, one or more."""
    if (value := whole(text)) == 0:
        raise ArgumentTypeError("must be at least 1")
    return value


def frequency(text: str) -> float:
    """Hz, from ``4.5e-9`` or ``4.5nHz``."""
    match = re.fullmatch(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*(\w*)\s*", text.lower())
    if not match or (unit := unit_name(match[2] or "hz")) not in HERTZ:
        raise ArgumentTypeError(f"{text!r} is not a frequency; write it as 4.5nHz or 4.5e-9")
    try:
        return check_frequency(float(f"{number(match[1]) * HERTZ[unit]:.15g}"))
    except InputError as error:
        raise ArgumentTypeError(str(error)) from error


def several(kind: Callable[[str], object]) -> Callable[[str], list[object]]:
    """The type of an option that takes values of this kind, with commas between them."""
    return lambda text: [kind(part) for part in text.split(",")]


def nside(text: str) -> int:
    """A HEALPix resolution for a flat map."""
    if not text.isdecimal() or int(text) not in [2**order for order in range(12)]:
        raise ArgumentTypeError(f"must be a power of two from 1 to 2048, not {text}")
    return int(text)


def formats(text: str) -> tuple[str, ...]:
    """Formats for a paper, such as ``pdf,tex``."""
    try:
        return check_formats(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from error
