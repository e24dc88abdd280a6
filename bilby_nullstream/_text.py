"""Quantities as people read them, in the terminal and in figures."""

import difflib
from collections.abc import Iterable


def number_text(value: float) -> str:
    """Three figures or more, with no exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def area_text(area: float) -> str:
    return f"{number_text(area)} deg²"


def p_value_text(p_value: float) -> str:
    return f"p = {p_value:.2g}" if p_value > 1e-99 else "p < 1e-99"


def position_text(ra: float, dec: float, *, digits: int = 3) -> str:
    """For angles in degrees."""
    return f"RA {ra:.{digits}f}°, Dec {dec:+.{digits}f}°"


def percent_text(probability: float) -> str:
    """A probability, which is never rounded to a certainty."""
    if 0 < probability < 0.001:
        return "under 0.1%"
    if 0.999 < probability < 1:
        return "over 99.9%"
    return f"{probability:.1%}".replace(".0%", "%")


def sentence(text: str) -> str:
    """With a capital and a full stop."""
    return text[:1].upper() + text[1:] + ("" if text.endswith((".", "?")) else ".")


def listing(items: Iterable[str], most: int = 6, separator: str = ", ") -> str:
    """The first few by name, and the rest by number: ``a, b and 3 more``."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return separator.join(items[:most]) + more


def counted(number: int, noun: str) -> str:
    """``1 file``, or ``1,200 files``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(typed: str, known: Iterable[str]) -> str:
    """``; did you mean …?`` with the nearest of the known words, or nothing if none is near."""
    words = {word.lower().lstrip("-"): word for word in known}
    bare = typed.lower().lstrip("-")
    near = difflib.get_close_matches(bare, words, 1, 0.7)
    near = near or [word for word in words if len(bare) > 2 and bare in word][:3]
    return f"; did you mean {' or '.join(words[word] for word in near)}?" if near else ""
