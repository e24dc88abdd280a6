"""Which eccentric binaries the model holds for, and the prior on their mass ratio."""

import numpy as np

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.model.window import Window
from bilby_nullstream.physics.binary import chirp_fraction, mass_ratio_of
from bilby_nullstream.physics.eccentric_orbit import lifetime_share, periastron_advance

FASTEST_ADVANCE = 0.25
"""The periastron's, as a share of a turn in each turn."""
LEAST_MASS_RATIO = 0.01


def _closest(frequency: Numbers, eccentricity: Numbers) -> Array:
    """The chirp mass at which equal masses have the fastest advance that is allowed."""
    unit = {"frequency": frequency, "eccentricity": eccentricity, "chirp_mass": 1, "mass_ratio": 1}
    return np.asarray((FASTEST_ADVANCE / periastron_advance(unit)) ** 1.5)


def heaviest(window: Window, frequency: Numbers, eccentricity: Numbers) -> Array:
    """The chirp mass above which a binary merges too soon, or its periastron is too close."""
    soonest = window.heaviest(frequency) * lifetime_share(eccentricity) ** (3 / 5)
    return np.minimum(soonest, _closest(frequency, eccentricity))


def mass_ratios(levels: Array, columns: Columns) -> Array:
    """Log-uniform over those that the model holds for, so that no chirp mass is less likely."""
    closest = _closest(columns["frequency"], columns["eccentricity"])
    least = mass_ratio_of(chirp_fraction(1.0) * columns["chirp_mass"] / closest)
    return np.maximum(least, LEAST_MASS_RATIO) ** (1 - levels)
