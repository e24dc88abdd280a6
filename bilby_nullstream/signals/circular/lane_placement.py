"""Moving a site's even lanes to the orientations at which the data allow their amplitudes.

A loud binary hides by being edge on, with a polarisation that the best pulsars cannot hear.
Those few orientations make the long tail that sets a limit.
"""

import numpy as np

from bilby_nullstream._compiled import fast_log, inline
from bilby_nullstream._typing import Array

LANES = 64
COS_IOTA, LOG_JACOBIAN = 4, 5
"""Rows of a site's lanes. Before them are the right and the left polarisation, as complex pairs."""
# The least widths of the crowding: pulsar terms move the best phases, but not a response's null.
_NARROWEST_MATCH, _NARROWEST_NULL = np.float32(0.2**2), np.float32(0.02**2)
_HALF, _ONE, _TWO, _FOUR, _EIGHT, _TINY = (np.float32(x) for x in (0.5, 1, 2, 4, 8, 1e-18))


@inline
def _crowded(
    cos: float, sin: float, x: float, y: float, size: float, narrowest: float
) -> tuple[float, float, float]:
    """A number of this ``size``, crowded towards the phase of x + iy, and the Jacobian.

    ``cos`` and ``sin`` are of half its even phase, and the law is the wrapped Cauchy.
    """
    along, across = x + _TINY, y + _TINY
    pull = np.sqrt(along * along + across * across)
    width = np.sqrt(narrowest + (_ONE - narrowest) / (_ONE + size * pull))
    sin *= width
    inverse = _ONE / (cos * cos + sin * sin)
    real, imaginary, scale = cos * cos - sin * sin, _TWO * cos * sin, size * inverse / pull
    real, imaginary = along * real - across * imaginary, along * imaginary + across * real
    return scale * real, scale * imaginary, width * inverse


@inline
def place_lanes(
    placed: Array, even: Array, right: complex, left: complex, mixing: complex, power: float
) -> None:
    """Fill ``placed`` from the ``even`` lanes, given m_R, m_L, q and n of the Earth term alone.

    For circular polarisations z, those are such that roughly

    ln L = Re(z_R m_R* + z_L m_L*) − Re(q z_R z_L*) − ½ n (|z_R|² + |z_L|²)
    """
    pair = mixing.conjugate() * left
    rx, ry, lx, ly = (
        np.float32(right.real),
        np.float32(right.imag),
        np.float32(left.real),
        np.float32(left.imag),
    )
    qx, qy, px, py = (
        np.float32(mixing.real),
        np.float32(mixing.imag),
        np.float32(pair.real),
        np.float32(pair.imag),
    )
    whole = np.float32(power)
    for n in range(np.uint64(LANES)):
        amplitude, level = even[0, n], even[1, n]
        square = _NARROWEST_NULL + (_ONE - _NARROWEST_NULL) * _EIGHT / (
            _EIGHT + whole * amplitude * amplitude
        )
        rest = (_ONE - level) * (_ONE + level) + square * level * level
        slope = np.sqrt(square / rest)
        cos_iota = level * slope
        up, down = _HALF + _HALF * cos_iota, _HALF - _HALF * cos_iota
        first, second = amplitude * up * up, amplitude * down * down
        # The first phase is placed with the second summed out, and the second given the first.
        pull = lx * lx + ly * ly + first * first * (qx * qx + qy * qy)
        share = second * second / np.sqrt(_FOUR + second * second * pull)
        x, y = rx - share * px, ry - share * py
        a, b, one = _crowded(even[2, n], even[3, n], x, y, first, _NARROWEST_MATCH)
        x, y = lx - a * qx + b * qy, ly - a * qy - b * qx
        c, d, other = _crowded(even[4, n], even[5, n], x, y, second, _NARROWEST_NULL)
        placed[0, n], placed[1, n], placed[2, n], placed[3, n] = a, b, c, d
        placed[COS_IOTA, n], placed[LOG_JACOBIAN, n] = cos_iota, one * other * slope / rest
    for n in range(np.uint64(LANES)):
        placed[LOG_JACOBIAN, n] = fast_log(placed[LOG_JACOBIAN, n] + 1e-300)
