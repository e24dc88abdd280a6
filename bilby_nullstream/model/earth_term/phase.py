"""Integrating out and drawing the phase alone.

The signal is linear in cos φ and sin φ, so with five ``terms`` t::

    ln L(φ) = t₀ + t₁ cos φ + t₂ sin φ + t₃ cos 2φ + t₄ sin 2φ

Only when y is a multiple of the identity do t₃ and t₄ vanish and leave the paper's Bessel
function. The midpoint rule converges exponentially here, and skips cells that hold nothing.
"""

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.model.earth_term import phase_kernel, point_kernel


def log_mean_over_phase(
    v: Array, gram: Array, amplitude: float, cos_iota: float, psi: float
) -> float:
    """ln of the likelihood ratio's mean over a uniform phase, for one direction's v and G."""
    return phase_kernel.log_mean(point_kernel.phase_terms(v, gram, amplitude, cos_iota, psi))


def draw_phase(
    v: Array, gram: Array, amplitude: float, cos_iota: float, psi: float, rng: np.random.Generator
) -> float:
    """An exact draw from the phase's posterior, by rejection."""
    terms = point_kernel.phase_terms(v, gram, amplitude, cos_iota, psi)
    if not np.isfinite(terms).all():
        return np.nan
    centres, width, _, ceilings = phase_kernel.cells(terms)
    cumulative = np.cumsum(np.exp(ceilings - ceilings.max()))
    while True:
        chosen = np.searchsorted(cumulative, rng.uniform(0, cumulative[-1], 8))
        phases = centres[chosen] + width * rng.uniform(-0.5, 0.5, 8)
        accepted = phase_kernel.evaluate(terms, phases)[0] > ceilings[chosen] - rng.exponential(
            size=8
        )
        if accepted.any():
            return float(phases[accepted.argmax()])
