"""Loud sinusoids in one pulsar, such as a binary's, which must not be taken for its noise."""

import math

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.noise.precision import Precision

HIGHEST_FREQUENCY = 3.2e-7  # Hz; where the collaborations' searches end

#: A sinusoid's amplitude and phase are polynomials of up to this degree in time. That allows for
#: an error in its frequency, for drift, and for a pulsar term that is close by.
DEGREE = 3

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
    """TOAs × columns: a cosine and a sine, times each Legendre polynomial up to ``DEGREE``."""
    times = toas - (toas.min() + toas.max()) / 2
    envelopes = np.polynomial.legendre.legvander(2 * times / np.ptp(toas), DEGREE)
    waves = envelopes * np.exp(2j * np.pi * frequency * times)[:, None]
    return np.ascontiguousarray(waves).view(float)
