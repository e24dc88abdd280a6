"""Integrating out and drawing the phase alone.

The signal is linear in cos φ and sin φ, so with five ``terms`` t::

    ln L(φ) = t₀ + t₁ cos φ + t₂ sin φ + t₃ cos 2φ + t₄ sin 2φ

Only when y is a multiple of the identity do t₃ and t₄ vanish and leave the paper's Bessel
function. The midpoint rule converges exponentially here, and skips cells that hold nothing.
"""

import math

import numpy as np
from numba import njit

from bilby_nullstream._typing import Array

_NEGLIGIBLE = 30.0
PHASES = 2 * np.pi * np.arange(5) / 5
"""ln L at these phases fixes it at all others."""
_TERMS_FROM_VALUES = np.linalg.inv(
    np.array([PHASES**0, np.cos(PHASES), np.sin(PHASES), np.cos(2 * PHASES), np.sin(2 * PHASES)]).T
)


def phase_terms(values: Array) -> Array:
    """The five terms, from ln L at ``PHASES``."""
    return _TERMS_FROM_VALUES @ values


@njit(cache=True, nogil=True)
def _evaluate(terms: Array, phases: Array) -> tuple[Array, Array]:
    """ln L and its slope."""
    cos, sin = np.cos(phases), np.sin(phases)
    cos_2, sin_2 = cos * cos - sin * sin, 2 * sin * cos
    value = terms[0] + terms[1] * cos + terms[2] * sin + terms[3] * cos_2 + terms[4] * sin_2
    return value, terms[2] * cos - terms[1] * sin + 2 * (terms[4] * cos_2 - terms[3] * sin_2)


@njit(cache=True, nogil=True)
def _cells(terms: Array) -> tuple[Array, float, Array, Array]:
    """The centres and width of cells that resolve L, and ln L's central and largest values."""
    curvature = math.hypot(terms[1], terms[2]) + 4 * math.hypot(terms[3], terms[4])
    width = 2 * np.pi / 32
    centres = (np.arange(32) + 0.5) * width
    while True:
        values, slopes = _evaluate(terms, centres)
        ceilings = values + np.abs(slopes) * width / 2 + curvature * width**2 / 8
        if not curvature * width**2 > 0.7 or width < 1e-9:
            return centres, width, values, ceilings
        centres = centres[ceilings >= values.max() - _NEGLIGIBLE]
        width /= 2
        centres = np.concatenate((centres - width / 2, centres + width / 2))


@njit(cache=True, nogil=True)
def log_mean_over_phase(terms: Array) -> float:
    """ln of L's mean over a uniform phase."""
    _, width, values, _ = _cells(terms)
    largest = values.max()
    return largest + math.log(np.exp(values - largest).sum() * width / (2 * np.pi))


def draw_phase(terms: Array, rng: np.random.Generator) -> float:
    """An exact draw from the phase's posterior, by rejection."""
    centres, width, _, ceilings = _cells(terms)
    cumulative = np.cumsum(np.exp(ceilings - ceilings.max()))
    while True:
        cells = np.searchsorted(cumulative, rng.uniform(0, cumulative[-1], 8))
        phases = centres[cells] + width * rng.uniform(-0.5, 0.5, 8)
        accepted = phases[_evaluate(terms, phases)[0] > ceilings[cells] - rng.exponential(size=8)]
        if accepted.size:
            return float(accepted[0])
