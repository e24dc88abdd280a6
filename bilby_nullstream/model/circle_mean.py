"""The mean over a uniform phase φ of exp(a cos φ + b sin φ + c cos 2φ + d sin 2φ), at any SNR.

On the quadratic part's own axes the circle folds into a quarter, with one peak. A trapezoid rule
fine enough for that peak is summed outwards from it, so the cost does not grow with the SNR.
"""

import math
from functools import lru_cache

import numpy as np

from bilby_nullstream._compiled import fast_exp, inline, kernel
from bilby_nullstream._typing import Array

_FINEST = 3 * 2**15  # cells in a quarter turn: enough for an SNR of 40,000 in one pulsar
_NEGLIGIBLE = 10.0


@lru_cache
def quarter_circle() -> Array:
    """The cosines and sines that :func:`mean_of` takes."""
    angles = np.linspace(0, np.pi / 2, _FINEST + 1)
    return np.column_stack([np.cos(angles), np.sin(angles)])


@inline
def principal(a: float, b: float, c: float, d: float) -> tuple[float, float, float]:
    """The same mean's coefficients of cos φ, sin φ and cos 2φ, with none negative."""
    bend, square = math.sqrt(c * c + d * d), a * a + b * b
    lean = (c * (a * a - b * b) + 2 * d * a * b) / bend if bend else square
    return math.sqrt(max(square + lean, 0.0) / 2), math.sqrt(max(square - lean, 0.0) / 2), bend


@inline
def lattice(curvature: float) -> tuple[int, int]:
    """The number of cells for a curvature of along + across + 4 bend, and their stride."""
    needed = 1.07 * math.sqrt(curvature) + 1
    cells = 2
    while cells < needed and cells < _FINEST:
        cells = 4 * cells // 3 if cells % 3 == 0 else 3 * cells // 2
    return cells, _FINEST // cells


@inline
def folded(along: float, across: float, cos: float, sin: float) -> float:
    """What the other three quarters add to the integrand, as a factor."""
    return (1 + fast_exp(-2 * along * cos)) * (1 + fast_exp(-2 * across * sin))


@kernel
def mean_of(along: float, across: float, bend: float, circle: Array) -> tuple[float, float]:
    """The mean, to 2e-4, as an exponent and a factor."""
    cells, stride = lattice(along + across + 4 * bend)
    peak, above = 0, cells
    while above - peak > 1:
        middle = (peak + above) // 2
        cos, sin = circle[middle * stride, 0], circle[middle * stride, 1]
        if across * cos > (along + 4 * bend * cos) * sin:
            peak = middle
        else:
            above = middle
    top = max(
        exponent(along, across, bend, circle[peak * stride, 0], circle[peak * stride, 1]),
        exponent(along, across, bend, circle[above * stride, 0], circle[above * stride, 1]),
    )
    total = 0.0
    for node, step in ((peak, -1), (above, 1)):
        while 0 <= node <= cells:
            cos, sin = circle[node * stride, 0], circle[node * stride, 1]
            drop = exponent(along, across, bend, cos, sin) - top
            if drop < -_NEGLIGIBLE:
                break
            weight = 1.0 if 0 < node < cells else 0.5
            total += weight * fast_exp(drop) * folded(along, across, cos, sin)
            node += step
    return top, total / (4 * cells)


@inline
def exponent(along: float, across: float, bend: float, cos: float, sin: float) -> float:
    return along * cos + across * sin + bend * (cos - sin) * (cos + sin)
