"""Loud sinusoids in one pulsar, such as a binary's, which must not be taken for its noise."""

import math

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.noise.precision import Precision

HIGHEST_FREQUENCY = 3.2e-7  # Hz; where the collaborations' searches end

_DEGREES = (3, 16)
_CYCLES_PER_DEGREE = 2.5
_PER_FOURIER_BIN = 4
_MOST_FREQUENCIES = 4000
_APART = 1.5  # Fourier bins between two peaks


def loudest_sinusoids(precision: Precision, toas: Array, count: int) -> list[tuple[float, float]]:
    """The frequency in Hz and the χ² of up to ``count`` separate peaks, the highest first."""
    span = float(np.ptp(toas))
    steps = min(math.floor(HIGHEST_FREQUENCY * span * _PER_FOURIER_BIN), _MOST_FREQUENCIES)
    if steps <= _PER_FOURIER_BIN:
        return []
    grid = np.arange(_PER_FOURIER_BIN, steps + 1) / (_PER_FOURIER_BIN * span)
    chi2 = precision.periodogram(toas, grid).chi2
    peaks: list[tuple[float, float]] = []
    while len(peaks) < count and chi2.max() > 0:
        # Even sampling makes aliases, which tie. The lowest is the likeliest.
        best = int(np.argmax(chi2 > chi2.max() * (1 - 1e-3)))
        peaks.append((float(grid[best]), float(chi2[best])))
        chi2[np.abs(grid - grid[best]) * span < _APART] = 0
    return peaks


def sinusoid_columns(toas: Array, frequency: float) -> Array:
    """TOAs × columns: a cosine and a sine, times each Legendre polynomial in turn.

    The polynomials allow for an error in the frequency, for a pulsar term that is close by, and
    for drift. There are more of them at high frequencies, where binaries drift more.
    """
    degree = int(np.clip(frequency * np.ptp(toas) / _CYCLES_PER_DEGREE, *_DEGREES))
    times = toas - (toas.min() + toas.max()) / 2
    envelopes = np.polynomial.legendre.legvander(2 * times / np.ptp(toas), degree)
    waves = envelopes * np.exp(2j * np.pi * frequency * times)[:, None]
    return np.ascontiguousarray(waves).view(float)
