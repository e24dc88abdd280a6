"""The sizes and ranges that are accepted. All are well beyond real use."""

import math
import secrets
from numbers import Integral
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import in_unit

MIN_PULSARS = 3
MAX_PULSARS = 2000
MAX_TOAS = 5_000_000  # for one pulsar
MAX_COLUMNS = 10_000  # timing parameters, or basis functions of one noise process
MAX_MATRIX_ENTRIES = 500_000_000  # TOAs × columns, for one pulsar: 4 GB
MAX_CORRELATED_COLUMNS = 20_000  # pulsars × 2 × modes of a correlated background: 3 GB
MAX_DRAWS = 100_000

MIN_FREQUENCY = 1e-11
MAX_FREQUENCY = 1e-4


def check_frequency(frequency: Any) -> float:
    """The frequency in Hz, if a pulsar timing array could be asked about it."""
    frequency = _number("the frequency in Hz", in_unit(frequency, "Hz", "frequency"))
    if MIN_FREQUENCY <= frequency <= MAX_FREQUENCY:
        return frequency
    meant_nanohertz = math.isfinite(frequency) and MIN_FREQUENCY <= frequency * 1e-9 <= 1e-5
    hint = f"; did you mean {frequency:g} nHz ({frequency * 1e-9:g})?" if meant_nanohertz else ""
    allowed = f"{MIN_FREQUENCY:g} to {MAX_FREQUENCY:g} Hz"
    raise InputError(f"a frequency of {frequency:g} Hz is outside {allowed}{hint}")


def check_range(what: str, value: float, low: float, high: float) -> None:
    """Refuse a value outside [low, high], NaN included."""
    if not low <= _number(what, value) <= high:
        raise InputError(f"{what} must be between {low:g} and {high:g}, not {value:g}")


def check_size(name: str, toas: int, columns: int) -> None:
    """Refuse a pulsar that is too large, before its arrays are made."""
    if toas > MAX_TOAS:
        raise InputError(f"{name}: {toas:,} TOAs is past the limit of {MAX_TOAS:,}")
    if columns > MAX_COLUMNS:
        raise InputError(f"{name}: {columns:,} columns is past the limit of {MAX_COLUMNS:,}")
    if toas * columns > MAX_MATRIX_ENTRIES:
        raise InputError(
            f"{name}: {toas:,} TOAs × {columns:,} columns is past the limit of "
            f"{MAX_MATRIX_ENTRIES:,} entries"
        )


def check_draws(draws: int) -> None:
    """Refuse a number of effective posterior draws that is of no use."""
    check_range("the number of draws", draws, 50, MAX_DRAWS)


def check_temperature(temperature: float) -> None:
    """Refuse a divisor of ln L that is of no use."""
    check_range("the temperature", temperature, 1e-3, 1e6)


def check_seed(seed: Any) -> int:
    """A seed that can be recorded. None asks for a fresh one."""
    if seed is None:
        return secrets.randbits(32)
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"the seed must be a whole number, 0 or more, or None, not {seed!r}")
    return int(seed)


def _number(what: str, value: Any) -> float:
    try:
        if not isinstance(value, str):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{what} must be one number, not {' '.join(repr(value).split()):.60}")
