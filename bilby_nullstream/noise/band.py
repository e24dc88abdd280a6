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
MARGIN = 3  # rows beyond each end of the band, for six-point interpolation
_ROWS_PER_CYCLE = 20  # y is then interpolated to 1e-6, and x to 1e-7


class Band(NamedTuple):
    """Tables with a row at each frequency (row − ``MARGIN``) × ``step``.

    Phases count from ``offset`` seconds after the reference time. Axes of length 2 are for the
    sine, whose series has the odd polynomials, and the cosine, whose series has the even ones.
    """

    step: float
    offset: float
    span: float
    series: Array  # rows × 2 × terms
    terms: Array  # how many terms each row needs
    data: Array  # pulsars × 2 × terms: (d|polynomial)
    gram: Array  # pulsars × 2 × terms × 2 × terms
    y: Array  # pulsars × rows × (sin sin, sin cos, cos cos)
    sharpness: Array  # pulsars × rows: the mean power of f ∂/∂f of f^(−1/3) times a sinusoid

    @property
    def highest(self) -> float:
        """The top of the band, in Hz."""
        return (len(self.series) - 2 * MARGIN - 1) * self.step


def tabulate_band(weighting: NoiseWeighting, highest: float) -> Band:
    """The band from zero to ``highest`` Hz. Correlations between pulsars are left out."""
    array = weighting.array
    span = max(array.span, 1.0)
    if highest * span > MAX_CYCLES:
        raise InputError(
            f"the pulsar term is modelled up to {MAX_CYCLES} cycles in the data's span, "
            f"{MAX_CYCLES / span:.3g} Hz, not at {highest:g} Hz"
        )
    step = 1 / (_ROWS_PER_CYCLE * span)
    frequencies = step * np.arange(-MARGIN, math.ceil(highest / step) + MARGIN + 1)
    z = np.pi * span * np.abs(frequencies)
    terms = np.ceil((z + 7.5 * np.cbrt(z) + 4) / 2).astype(np.int64)
    orders = 2 * np.arange(terms[-1]) + np.array([[1], [0]])
    series = special.jv(orders, np.pi * span * frequencies[:, None, None])
    series *= np.where(orders == 0, 1, 2) * (-1) ** np.arange(terms[-1])

    positive = np.maximum(frequencies, step)[:, None, None]
    slopes = (positive * np.gradient(series, step, axis=0) - series / 3) / np.cbrt(positive)
    middle = array.start + span / 2
    tables = []
    for one, residuals in zip(weighting.pulsars, weighting.residuals, strict=True):
        polynomials = chebyshev.chebvander((one.pulsar.toas - middle) / (span / 2), orders.max())
        whitened = one.whiten(polynomials[:, orders.ravel()])
        gram = (whitened.T @ whitened).reshape(*orders.shape, *orders.shape)
        data = (one.whiten(residuals) @ whitened).reshape(orders.shape)
        sharpness = _quadratic_forms(gram, slopes)[:, ::2].mean(axis=1)
        tables.append((data, gram, _quadratic_forms(gram, series), sharpness))
    offset = float(middle - array.reference_time)
    return Band(step, offset, span, series, terms, *map(np.array, zip(*tables, strict=True)))


def _quadratic_forms(gram: Array, series: Array) -> Array:
    pairs = [(0, 0), (0, 1), (1, 1)]
    return np.column_stack(
        [np.sum(series[:, a] @ gram[a, :, b] * series[:, b], 1) for a, b in pairs]
    )
