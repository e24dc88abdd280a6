"""The mean over a uniform phase φ of exp(a cos φ + b sin φ + c cos 2φ + d sin 2φ), at any SNR.

On the quadratic part's own axes the circle folds into a quarter, with one peak. A trapezoid rule
fine enough for that peak is summed outwards from it, so the cost does not grow with the SNR.
"""

import math
from functools import lru_cache

import numpy as np

from bilby_nullstream._compiled import fast_exp, helper, inline, kernel
from bilby_nullstream._typing import Array

_FINEST = 3 * 2**15  # cells in a quarter turn of the table: enough for an SNR of 40,000
_MOST_CELLS = 2**30
_NEGLIGIBLE = 10.0
_INVERSE_FACTORIALS = np.array([1 / math.factorial(n) for n in range(16)])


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
    while cells < needed and cells < _MOST_CELLS:
        cells = 4 * cells // 3 if cells % 3 == 0 else 3 * cells // 2
    return cells, _FINEST // cells


@inline
def _node(circle: Array, node: int, cells: int, stride: int) -> tuple[float, float]:
    """A node's cosine and sine. A stride of 0 is for a lattice finer than the table."""
    if stride:
        return circle[node * stride, 0], circle[node * stride, 1]
    return math.cos(node * np.pi / (2 * cells)), math.sin(node * np.pi / (2 * cells))


@inline
def folded(along: float, across: float, cos: float, sin: float) -> float:
    """What the other three quarters add to the integrand, as a factor."""
    return (1 + fast_exp(-2 * along * cos)) * (1 + fast_exp(-2 * across * sin))


@helper
def mean_of(along: float, across: float, bend: float, circle: Array) -> tuple[float, float]:
    """The mean, to 2e-4, as an exponent and a factor."""
    cells, stride = lattice(along + across + 4 * bend)
    peak, above = 0, cells
    while above - peak > 1:
        middle = (peak + above) // 2
        cos, sin = _node(circle, middle, cells, stride)
        if across * cos > (along + 4 * bend * cos) * sin:
            peak = middle
        else:
            above = middle
    top = -math.inf
    for node in (peak, above):
        cos, sin = _node(circle, node, cells, stride)
        top = max(top, exponent(along, across, bend, cos, sin))
    total = 0.0
    for node, step in ((peak, -1), (above, 1)):
        while 0 <= node <= cells:
            cos, sin = _node(circle, node, cells, stride)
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


@inline
def _bessel(order: int, t: float, terms: int) -> float:
    """Iₙ(2√t) / t^(n/2), from so many terms of its series."""
    total = 0.0
    for m in range(terms - 1, -1, -1):
        total = total * t + _INVERSE_FACTORIALS[m] * _INVERSE_FACTORIALS[m + order]
    return total


@inline
def is_faint(a: float, b: float, c: float, d: float) -> bool:
    """Whether :func:`faint_mean` serves."""
    return (a * a + b * b < 36) & (c * c + d * d < 2.25)


@inline
def faint_mean(a: float, b: float, c: float, d: float) -> float:
    """The mean, to 3e-5, with no branch or exponential: Σ Iₖ(|c + id|) I₂ₖ(|a + ib|) cos kδ."""
    s, t = (a * a + b * b) / 4, (c * c + d * d) / 4
    # Each lean is Re[((a + ib)² (c − id) / 8)^k], which follows Chebyshev's recurrence.
    first, square = ((a * a - b * b) * c + 2 * a * b * d) / 8, s * s * t
    second = 2 * first * first - square
    third = 2 * first * second - square * first
    fourth = 2 * first * third - square * second
    others = first * _bessel(1, t, 5) * _bessel(2, s, 10)
    others += second * _bessel(2, t, 4) * _bessel(4, s, 9)
    others += third * _bessel(3, t, 3) * _bessel(6, s, 7)
    others += fourth * _bessel(4, t, 2) * _bessel(8, s, 5)
    return _bessel(0, t, 6) * _bessel(0, s, 12) + 2 * others


@kernel
def draw(a: float, b: float, c: float, d: float, offset: float, level: float) -> float:
    """A phase from the integrand, on a lattice that resolves it, for two uniform numbers."""
    curvature = math.hypot(a, b) + 4 * math.hypot(c, d)
    count = int(min(10 + 6 * math.sqrt(curvature), 4 * _FINEST))
    step = 2 * math.pi / count
    turn, here = complex(math.cos(step), math.sin(step)), 0j
    start = complex(math.cos(offset * step), math.sin(offset * step))
    top, total, chosen = -math.inf, 0.0, 0
    for sweep in range(3):  # the peak, then the total, then the draw
        here, wanted, total = start, level * total, 0.0
        for node in range(count):
            twice = here * here
            value = a * here.real + b * here.imag + c * twice.real + d * twice.imag
            here *= turn
            if sweep == 0:
                top = max(top, value)
                continue
            total += fast_exp(value - top)
            chosen = node
            if sweep == 2 and total >= wanted:
                break
    return (chosen + offset) * step
