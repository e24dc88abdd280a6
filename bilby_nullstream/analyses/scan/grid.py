"""The frequencies of a search, and where the data are blind."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Integral

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_frequency
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.transmission_function import is_blind
from bilby_nullstream.signals.circular.earth_term.spectrum import shares

MAX_FREQUENCIES = 20_000
POINTS_PER_RESOLUTION = 8
MAX_STEPS = 32


def blind_frequencies(weighting: InnerProduct, frequencies: Array) -> Array:
    """Where the timing fit absorbs a signal. A search that is blind throughout is refused."""
    blind = np.concatenate(thread_map(partial(is_blind, weighting), shares(frequencies)))
    if blind.all():
        raise InputError(
            f"the data are blind from {frequencies[0] * 1e9:.4g} to {frequencies[-1] * 1e9:.4g} "
            "nHz: fitting the timing models absorbs any signal there"
        )
    return blind


def check_steps(steps: object, is_range: bool) -> None:
    """Refuse what is no number of steps to a Fourier bin."""
    name = option("steps_per_bin")
    if not (isinstance(steps, Integral) and 1 <= int(steps) <= MAX_STEPS):
        raise InputError(f"{name} is a whole number from 1 to {MAX_STEPS}, not {steps!r}")
    if steps != 1 and not is_range:
        raise InputError(f"{name} is for a range of frequencies")


def even_frequencies(span: float, bounds: tuple[float, float] | None, steps: int = 1) -> Array:
    """Between the bounds, or else from 1/span to 100 nHz, with at least so many to 1/span."""
    if not span > 0:
        raise InputError("all the TOAs are at one time, so there are no frequencies to search")
    if bounds is not None and np.shape(bounds) != (2,):
        raise InputError(f"a frequency range is a pair, (low, high) in Hz, not {bounds}")
    lowest, highest = map(check_frequency, (1 / span, 1e-7) if bounds is None else bounds)
    if not lowest < highest:
        raise InputError(
            f"the lowest frequency, {lowest * 1e9:.4g} nHz, must be below the highest, "
            f"{highest * 1e9:.4g} nHz"
        )
    count = max(3, 1 + math.ceil((highest - lowest) * span * max(steps, POINTS_PER_RESOLUTION)))
    _check_count(count)
    return np.linspace(lowest, highest, count)


def given_frequencies(frequencies: Sequence[float] | Array) -> Array:
    """A user's own, in order."""
    _check_count(np.size(frequencies))
    return np.unique([check_frequency(frequency) for frequency in np.ravel(frequencies)])


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_FREQUENCIES:
        raise InputError(f"a search takes 1 to {MAX_FREQUENCIES:,} frequencies, not {count:,}")
