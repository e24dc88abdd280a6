"""The products of all the sinusoids in a band with the data, and with each other.

Across the array's span, with x from −1 to 1, sin zx and cos zx are short Chebyshev series whose
coefficients are Bessel functions of z = π f T. So the inner products of those few polynomials give
x(f), y(f) and the cross products of any two frequencies, pulsar by pulsar.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.noise.weighting import NoiseWeighting

MAX_CYCLES = 300
MARGIN = 3  # nodes beyond each end of the band, for six-point interpolation
_NODES_PER_CYCLE = 20  # y is then interpolated to 1e-6, and x to 1e-7


class Band(NamedTuple):
    """Tables at the frequencies (node − ``MARGIN``) × ``step``.

    Phases count from ``offset`` seconds after the reference time. The odd terms of a series make
    the sine, and the even ones the cosine.
    """

    step: float
    offset: float
    span: float
    series: Array  # terms × nodes
    terms: Array  # how many terms each node needs
    data: Array  # pulsars × terms: (d|polynomial)
    gram: Array  # pulsars × terms × terms
    y: Array  # pulsars × (sin sin, sin cos, cos cos) × nodes
    sharpness: Array  # pulsars × nodes: the mean power of f ∂/∂f of f^(−1/3) times a sinusoid

    @property
    def highest(self) -> float:
        """The top of the band, in Hz."""
        return (len(self.terms) - 2 * MARGIN - 2) * self.step


def tabulate_band(weighting: NoiseWeighting, highest: float) -> Band:
    """The band from zero to ``highest`` Hz. Correlations between pulsars are left out."""
    array = weighting.array
    span = max(array.span, 1.0)
    if highest * span > MAX_CYCLES:
        raise InputError(
            f"the pulsar term is modelled up to {MAX_CYCLES} cycles in the data's span, "
            f"{MAX_CYCLES / span:.3g} Hz, not at {highest:g} Hz"
        )
    step = 1 / (_NODES_PER_CYCLE * span)
    frequencies = step * np.arange(-MARGIN, math.ceil(highest / step) + MARGIN + 2)
    z = np.pi * span * frequencies
    terms = np.ceil(np.abs(z) + 7.5 * np.cbrt(np.abs(z)) + 4).astype(np.int64)
    orders = np.arange(terms.max())[:, None]
    series = special.jv(orders, z) * np.where(orders, 2, 1) * (-1) ** (orders // 2)
    positive = np.maximum(frequencies, step)
    slopes = (positive * np.gradient(series, step, axis=1) - series / 3) / np.cbrt(positive)

    middle = array.start + span / 2
    tables = []
    for one, residuals in zip(weighting.pulsars, weighting.residuals, strict=True):
        times = (one.pulsar.toas - middle) / (span / 2)
        whitened = one.whiten(chebyshev.chebvander(times, len(orders) - 1))
        data, gram = one.whiten(residuals) @ whitened, whitened.T @ whitened
        sharpness = _quadratic_forms(gram, slopes)[::2].mean(axis=0)
        tables.append((data, gram, _quadratic_forms(gram, series), sharpness))
    offset = float(middle - array.reference_time)
    return Band(step, offset, span, series, terms, *map(np.array, zip(*tables, strict=True)))


def _quadratic_forms(gram: Array, series: Array) -> Array:
    sine, cosine = slice(1, None, 2), slice(0, None, 2)
    pairs = [(sine, sine), (sine, cosine), (cosine, cosine)]
    return np.array([np.sum(series[a] * (gram[a, b] @ series[b]), axis=0) for a, b in pairs])
