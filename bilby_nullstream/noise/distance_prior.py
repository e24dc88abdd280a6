"""The prior of a pulsar's distance L ± σ, whose shape goes by how it was measured.

As in NANOGrav's searches, a parallax is Gaussian in 1 / L, and a dispersion measure's distance is
flat within σ, with Gaussian edges. Any other is Gaussian, and an unknown one is log-uniform.

A precise distance also sets its pulsar term's phase, which a few σ would turn right round. So for
that phase the prior has a heavy tail, which is far too narrow to change the term's frequency.
"""

import math

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.pulsar import Distance

UNKNOWN_KPC = (0.15, 7.0)
#: The standard deviation of the edges of a flat prior, over σ.
EDGE = 0.25
#: A parallax's prior ends at this multiple of L. A poor one would otherwise reach to infinity.
PARALLAX_REACH = 5.0
#: The chance that a quoted distance is wrong. Its error is then Cauchy, with a scale of so many σ.
WRONG_CHANCE, WRONG_SCALE = 0.1, 5.0


def distance_quantiles(distance: Distance | None, levels: Numbers) -> Array:
    """The distances in kpc below which these fractions of the prior lie."""
    levels = np.asarray(levels)
    if distance is None:
        near, far = UNKNOWN_KPC
        return near * (far / near) ** levels
    mean, sigma = distance
    if not sigma:
        return np.full(levels.shape, mean)
    if distance.kind == "PX":
        kept = special.ndtr((1 - 1 / PARALLAX_REACH) * mean / sigma)
        return mean / (1 - sigma / mean * special.ndtri(levels * kept))
    if distance.kind == "DM":
        return mean + sigma * _flat_quantiles(-mean / sigma, levels)
    negative = special.ndtr(-mean / sigma)
    return mean + sigma * special.ndtri(negative + levels * (1 - negative))


def coherences(spread: Array) -> tuple[Array, Array]:
    """The mean cosine of a phase's error, if one σ of the distance turns it by ``spread`` radians.

    It is in two parts, which add up: for a distance that is right, and for one that is wrong.
    """
    right, wrong = np.exp(-(spread**2) / 2), np.exp(-WRONG_SCALE * spread)
    return (1 - WRONG_CHANCE) * right, WRONG_CHANCE * wrong


def _flat_quantiles(least: float, levels: Array) -> Array:
    """Of a density that is 1 from −1 to 1, has Gaussian edges, and is cut off below ``least``."""
    edges = EDGE * math.sqrt(2 * math.pi)
    lost = edges * special.ndtr(min(least + 1, 0) / EDGE) + max(least + 1, 0)
    area = lost + levels * (2 + edges - lost)
    in_flat = np.clip(area - edges / 2, 0, 2)
    return in_flat - 1 + EDGE * special.ndtri((area - in_flat) / edges)
