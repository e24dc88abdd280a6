"""What is known of a pulsar's distance: a positive Gaussian, or else a broad log-uniform prior."""

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.pulsar import Distance

UNKNOWN_KPC = (0.15, 7.0)


def distance_quantiles(distance: Distance | None, levels: Numbers) -> Array:
    """The distances in kpc below which these fractions of the prior lie."""
    levels = np.asarray(levels)
    if distance is None:
        near, far = UNKNOWN_KPC
        return near * (far / near) ** levels
    negative = special.ndtr(-distance.mean / distance.sigma) if distance.sigma else 0.0
    return distance.mean + distance.sigma * special.ndtri(negative + levels * (1 - negative))
