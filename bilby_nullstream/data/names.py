"""Pulsar names: one star may be written J1857+0943, B1855+09 or 1855+09."""

import math
import re

# The pulsars with B1950 names that are timed precisely. Later discoveries have only J names.
_J_NAME_OF = {
    "B0531+21": "J0534+2200",
    "B0833-45": "J0835-4510",
    "B1257+12": "J1300+1240",
    "B1516+02A": "J1518+0204A",
    "B1534+12": "J1537+1155",
    "B1620-26": "J1623-2631",
    "B1820-30A": "J1823-3021A",
    "B1821-24": "J1824-2452A",
    "B1821-24A": "J1824-2452A",
    "J1824-2452": "J1824-2452A",
    "B1855+09": "J1857+0943",
    "B1913+16": "J1915+1606",
    "B1937+21": "J1939+2134",
    "B1953+29": "J1955+2908",
    "B1957+20": "J1959+2048",
}
_DASHES = str.maketrans("−–—‐‑", "-----")
NAME_PATTERN = re.compile(r"(?<![0-9])[BJbj]?\d{4}[-+](?:\d{4}|\d{2})(?!\d)(?:[A-Z](?![A-Za-z]))?")


def canonical_name(name: str) -> str:
    """One spelling for all the names of a pulsar: its J name, where that is known."""
    text = name.translate(_DASHES).strip().upper()
    match = re.fullmatch(r"(?:PSR[\s_]*)?([BJ]?)\s*(\d{4}[-+](\d{4}|\d{2})[A-Z]*)", text)
    if not match:
        return name.strip()
    full = (match[1] or ("J" if len(match[3]) == 4 else "B")) + match[2]
    return _J_NAME_OF.get(full, full)


def is_catalogue_name(name: str) -> bool:
    """Whether this is a name of the usual kind, made from a position."""
    return bool(re.fullmatch(r"[BJ]\d{4}[-+]\d{2,4}[A-Z]*", canonical_name(name)))


def degrees_from_name(name: str, ra: float, dec: float) -> float | None:
    """Roughly how far a position (radians) is from the one that a J name spells out."""
    match = re.match(r"J(\d\d)(\d\d)([-+])(\d\d)(\d\d)", canonical_name(name))
    if not match:
        return None
    named_ra = math.radians(15 * (int(match[1]) + (int(match[2]) + 0.5) / 60))
    named_dec = math.radians(int(match[4]) + (int(match[5]) + 0.5) / 60) * int(match[3] + "1")
    cosine = math.sin(dec) * math.sin(named_dec)
    cosine += math.cos(dec) * math.cos(named_dec) * math.cos(ra - named_ra)
    return math.degrees(math.acos(max(-1.0, min(1.0, cosine))))
