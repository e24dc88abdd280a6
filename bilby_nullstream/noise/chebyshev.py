"""Slow signals as Chebyshev series in x, which runs from −1 to 1 across an array's span.

A signal with no power above some frequency needs few terms, however many TOAs there are.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bilby_nullstream._typing import Array, Numbers


def terms_for(cycles: Numbers) -> Array:
    """How many terms give a sinusoid of so many cycles in the span to 1e-12.

    Its coefficients are Bessel functions of z = π × cycles, which die away past the order z.
    """
    z = np.pi * np.abs(cycles)
    return np.ceil(z + 9 * np.cbrt(z) + 5).astype(np.int64)


@lru_cache(16)
def transform(terms: int) -> tuple[Array, Array]:
    """The nodes in x, and the matrix by which a row of values there gives its coefficients."""
    nodes = chebyshev.chebpts1(terms)
    matrix = np.cos(np.outer(np.arccos(nodes), np.arange(terms))) * 2 / terms
    matrix[:, 0] /= 2
    return nodes, matrix


def wave_series(cycles: Array, terms: int) -> Array:
    """Rows of coefficients, whose even terms make cos(π cycles x) and odd terms the sine."""
    orders = np.arange(terms)
    signs = np.where(orders, 2, 1) * (-1) ** (orders // 2)
    return special.jv(orders, np.pi * np.asarray(cycles)[:, None]) * signs


def sinusoid_series(cycles: Array, delay: float, terms: int) -> Array:
    """Terms × 2F: the sine and then the cosine of π cycles (x + ``delay``), for each of F."""
    series, odd = wave_series(cycles, terms).T, (np.arange(terms) % 2)[:, None]
    sine, cosine = series * odd, series * (1 - odd)
    cos, sin = np.cos(np.pi * cycles * delay), np.sin(np.pi * cycles * delay)
    return np.stack([cos * sine + sin * cosine, cos * cosine - sin * sine], -1).reshape(terms, -1)
