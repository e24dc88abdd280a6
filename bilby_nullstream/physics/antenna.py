"""How a pulsar's residuals respond to a wave from a given direction."""

import numpy as np

from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.physics.constants import KILOPARSEC

# Within about 1e-12 rad of a pulsar, the position angle around it is rounding error.
_ALIGNED = 1e-24


def unit_vector(ra: Numbers, dec: Numbers) -> Array:
    """Cartesian unit vectors, of shape (..., 3), for angles in radians."""
    ra, dec = np.broadcast_arrays(ra, dec)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def sky_angles(vector: Array) -> tuple[Array, Array]:
    """Right ascension in [0, 2π) and declination of vectors of shape (..., 3)."""
    x, y, z = np.moveaxis(np.asarray(vector, dtype=float), -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def random_directions(count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Isotropic right ascensions and declinations."""
    return rng.uniform(0, 2 * np.pi, count), np.arcsin(rng.uniform(-1, 1, count))


def pulsar_delays(ra: Numbers, dec: Numbers, pulsars: Array, distances: Array) -> Array:
    """Seconds by which each pulsar's term shows a source earlier, for distances in kpc."""
    return distances * KILOPARSEC * np.maximum(1 - unit_vector(ra, dec) @ pulsars.T, 0.0)


@takes_quantities(ra="rad", dec="rad")
def antenna_patterns(ra: Numbers, dec: Numbers, pulsars: Array) -> Array:
    """How each pulsar responds to the two polarisations of a source's Earth term.

    With p towards the pulsar, Ω the direction of propagation, and m and n across it::

        F+ = ((m·p)² − (n·p)²) / (2 (1 + Ω·p))        F× = (m·p)(n·p) / (1 + Ω·p)

    For a source exactly behind a pulsar this is 0/0, and the limit along the meridian is used.

    Parameters
    ----------
    ra, dec : float, array or Quantity
        The source's ICRS right ascension and declination, in radians.
    pulsars : array of shape (N, 3)
        Unit vectors to the pulsars, as in ``PulsarArray.positions``.

    Returns
    -------
    array of shape (..., N, 2)
        The response matrix F: plus and cross for each pulsar.
    """
    ra, dec = np.broadcast_arrays(ra, dec)
    sin_ra, cos_ra, sin_dec, cos_dec = np.sin(ra), np.cos(ra), np.sin(dec), np.cos(dec)
    along_m = np.stack([-sin_ra, cos_ra], axis=-1) @ pulsars[:, :2].T
    along_n = np.stack([sin_dec * cos_ra, sin_dec * sin_ra, -cos_dec], axis=-1) @ pulsars.T
    nearness = np.stack([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec], axis=-1) @ pulsars.T

    # 1 + Ω·p = ((m·p)² + (n·p)²) / (1 − Ω·p), which keeps its digits close to the pulsar.
    across = along_m**2 + along_n**2
    aligned = across < _ALIGNED
    if aligned.any():
        along_m[aligned], along_n[aligned], across[aligned] = 0.0, 1.0, 1.0
    gain = (1 + nearness) / across
    plus = 0.5 * gain * (along_m - along_n) * (along_m + along_n)
    return np.moveaxis(np.array([plus, gain * along_m * along_n]), 0, -1)
