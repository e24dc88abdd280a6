"""An eccentric orbit's residuals as harmonics of its mean anomaly."""

from functools import cache

import numpy as np

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.physics.eccentric_binary import shapes

ROWS_PER_DEPTH = 80
"""A row of the table is for each such step in 1 − √(1 − e)."""
ADVANCE = 0.08
"""That of the table's second layer. The first has none."""
_ROWS, _HARMONICS, _SAMPLES = 70, 512, 2048  # to an eccentricity of 0.98


@cache
def harmonic_table() -> Array:
    """Eccentricities × two advances of periastron × harmonics k from 0 × three amplitudes.

    With θ = k × the mean anomaly, and φ twice the periastron's longitude, the ``shapes`` are

        cosine = Σ first cos φ cos θ − second sin φ sin θ,    breathing = Σ third sin θ

    and the sine is the cosine of φ − π/2.
    """
    e = 1 - (1 - np.arange(_ROWS)[:, None, None] / ROWS_PER_DEPTH) ** 2
    anomaly = 2 * np.pi * np.arange(_SAMPLES) / _SAMPLES
    found = shapes(2 * anomaly, anomaly, e, np.array([[0.0], [ADVANCE]]))
    sine, cosine, breathing = (np.fft.rfft(one)[..., :_HARMONICS] * 2 / _SAMPLES for one in found)
    return np.stack([cosine.real, -sine.imag, -breathing.imag], axis=-1)


def size_near(harmonic: int, eccentricity: Array) -> Array:
    """That of a face-on orbit's residuals at one harmonic, with a part of its neighbours'."""
    powers = np.mean(harmonic_table()[:, 0, harmonic - 1 : harmonic + 2, :2] ** 2, axis=2)
    sizes = np.sqrt(powers @ [0.2 * (harmonic > 1), 1, 0.2] + 1e-3)
    return np.interp(ROWS_PER_DEPTH * (1 - np.sqrt(1 - eccentricity)), np.arange(_ROWS), sizes)


def last_harmonic(eccentricity: Numbers, lost: float) -> Array:
    """That above which a face-on orbit's residuals have no more than this share of their power."""
    rows = np.ceil(ROWS_PER_DEPTH * (1 - np.sqrt(1 - eccentricity))).astype(int)
    return _last_harmonics(lost)[np.minimum(rows, _ROWS - 1)]


@cache
def _last_harmonics(lost: float) -> Array:
    below = np.cumsum(np.sum(harmonic_table()[:, 0, :, :2] ** 2, axis=2), axis=1)
    return np.asarray(np.argmax(below >= (1 - lost) * below[:, -1:], axis=1))
