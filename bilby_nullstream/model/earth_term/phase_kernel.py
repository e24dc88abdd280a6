"""The likelihood's mean over phase. ``inference.phase`` says what the five ``terms`` are."""

import math

import numpy as np

from bilby_nullstream._compiled import kernel
from bilby_nullstream._typing import Array

_NEGLIGIBLE = 30.0


@kernel
def evaluate(terms: Array, phases: Array) -> tuple[Array, Array]:
    """ln L and its slope."""
    values, slopes = np.empty(len(phases)), np.empty(len(phases))
    for k in range(len(phases)):
        cos, sin = math.cos(phases[k]), math.sin(phases[k])
        cos_2, sin_2 = cos * cos - sin * sin, 2 * sin * cos
        values[k] = terms[0] + terms[1] * cos + terms[2] * sin + terms[3] * cos_2 + terms[4] * sin_2
        slopes[k] = terms[2] * cos - terms[1] * sin + 2 * (terms[4] * cos_2 - terms[3] * sin_2)
    return values, slopes


@kernel
def cells(terms: Array) -> tuple[Array, float, Array, Array]:
    """The centres and width of cells that resolve L, and ln L's central and largest values."""
    curvature = math.hypot(terms[1], terms[2]) + 4 * math.hypot(terms[3], terms[4])
    width = 2 * np.pi / 32
    centres = (np.arange(32) + 0.5) * width
    while True:
        values, slopes = evaluate(terms, centres)
        ceilings = values + np.abs(slopes) * width / 2 + curvature * width**2 / 8
        if not 0.7 < curvature * width**2 < math.inf or width < 1e-9:
            return centres, width, values, ceilings
        centres = centres[ceilings >= values.max() - _NEGLIGIBLE]
        width /= 2
        centres = np.concatenate((centres - width / 2, centres + width / 2))


@kernel
def log_mean(terms: Array) -> float:
    """ln of L's mean over a uniform phase."""
    _, width, values, _ = cells(terms)
    largest = values.max()
    return largest + math.log(np.exp(values - largest).sum() * width / (2 * np.pi))
