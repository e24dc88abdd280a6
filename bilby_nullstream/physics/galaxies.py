"""What a galaxy's light says about its black hole, and the binaries that the hole could be."""

from functools import lru_cache

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.physics.binary import chirp_fraction
from bilby_nullstream.physics.constants import SQUARE_DEGREES_PER_STERADIAN

ESTIMATED_SCATTER = 0.4
"""The error in dex of a black hole's mass from its galaxy's K magnitude or stellar mass."""
MEASURED_SCATTER = 0.2
"""The error in dex that is assumed of a catalogue's own black-hole masses."""
MASS_RATIOS = (0.01, 1.0)
"""The bounds of the log-uniform prior on a binary's mass ratio."""
EQUAL_MASS_FRACTION = 0.25**0.6
"""The largest chirp mass that a binary can have, as a fraction of its total mass."""
# Per Mpc³, above 1e11 solar masses of stars: from the mass function of Baldry et al. 2012.
_MASSIVE_GALAXIES = 3.2e-4


def black_hole_mass(k_magnitude: Numbers) -> Numbers:
    """Solar masses, for an early-type galaxy of this absolute K magnitude that is all bulge.

    The stellar mass is Cappellari's (2013).
    """
    return black_hole_mass_of_bulge(10 ** (10.58 - 0.44 * (k_magnitude + 23)))


def black_hole_mass_of_bulge(stellar_mass: Numbers) -> Numbers:
    """Solar masses, for a bulge of this many (McConnell & Ma 2013)."""
    return 10**8.46 * (stellar_mass / 1e11) ** 1.05


def chirp_mass_density(log_fraction: Array, scatter: float) -> Array:
    """The density of log10(chirp mass / a galaxy's estimated black-hole mass)."""
    nodes, log_density = _chirp_mass_table(scatter)
    return np.exp(np.interp(log_fraction, nodes, log_density))


@lru_cache
def _chirp_mass_table(scatter: float) -> tuple[Array, Array]:
    levels = (np.arange(200) + 0.5) / 200
    ratio = MASS_RATIOS[0] * (MASS_RATIOS[1] / MASS_RATIOS[0]) ** levels
    centres = np.log10(chirp_fraction(ratio))
    # Out to where the density all but underflows, so that hopeless hosts still have an order.
    nodes = np.linspace(centres[0] - 25 * scatter, centres[-1] + 25 * scatter, 2000)
    exponents = -0.5 * ((nodes[:, None] - centres) / scatter) ** 2
    norm = np.log(len(centres) * scatter * np.sqrt(2 * np.pi))
    return nodes, special.logsumexp(exponents, axis=1) - norm


@lru_cache
def _distance_table() -> tuple[Array, Array]:
    from astropy.cosmology import Planck18  # slow to import

    redshifts = np.geomspace(1e-7, 30, 400)
    return np.log(redshifts), np.log(Planck18.luminosity_distance(redshifts).value)


def luminosity_distance(redshift: Array) -> Array:
    """Mpc, in the Planck 2018 cosmology."""
    return np.exp(np.interp(np.log(redshift), *_distance_table()))


def redshift(distance: Array) -> Array:
    """The inverse of :func:`luminosity_distance`."""
    return np.exp(np.interp(np.log(distance), *_distance_table()[::-1]))


def comoving_volume(distance: Array) -> Array:
    """Mpc³ within a luminosity distance."""
    return 4 / 3 * np.pi * (distance / (1 + redshift(distance))) ** 3


def massive_galaxies(distance: float) -> float:
    """Those of over 1e11 solar masses in a deg², out to so many Mpc, at today's density."""
    sky = 4 * np.pi * SQUARE_DEGREES_PER_STERADIAN
    return float(_MASSIVE_GALAXIES * comoving_volume(np.asarray(distance)) / sky)
