"""The delay of radio waves in the solar wind."""

from functools import lru_cache

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.constants import DAY, KILOPARSEC

_AU_IN_PARSECS = np.pi / 648000
_AU_IN_DAYS = KILOPARSEC / 1e3 * _AU_IN_PARSECS / DAY
_DISPERSION = 4.148808e3  # s MHz² for a dispersion measure of 1 pc cm⁻³
_JULIAN_DATE_OF_MJD_0 = 2400000.5
_STEPS_PER_DAY = 8


def solar_wind_delay(ra: float, dec: float, toas: Array, radio_frequencies: Array) -> Array:
    """Each TOA's delay in seconds, for a 1 / r² wind of one electron per cm³ at 1 au.

    The dispersion measure is (1 au)² ρ / (r sin ρ), where r is the Earth's distance from the Sun,
    and ρ the angle at the Sun between the Earth and the pulsar.
    ``toas`` are barycentric MJD × 86400, and ``radio_frequencies`` are MHz.
    """
    direction = unit_vector(ra, dec)
    # The ephemeris is slow. In 90 minutes the Earth strays only 90 km from a straight line.
    steps, step_of = np.unique(np.round(toas / DAY * _STEPS_PER_DAY), return_inverse=True)
    days = steps / _STEPS_PER_DAY
    from_sun, velocity, from_barycentre = np.swapaxes(list(map(_earth, days.tolist())), 0, 1)
    # A pulse reaches the Earth up to 500 s away from its barycentric time.
    lag = toas / DAY - (days + from_barycentre @ direction * _AU_IN_DAYS)[step_of]
    earth = from_sun[step_of] + velocity[step_of] * lag[:, None]
    angle = np.arctan2(np.linalg.norm(np.cross(earth, direction), axis=1), earth @ direction)
    column = _AU_IN_PARSECS / (np.linalg.norm(earth, axis=1) * np.sinc(angle / np.pi))
    return _DISPERSION * column / radio_frequencies**2


@lru_cache(2**16)
def _earth(mjd: float) -> Array:
    """Its position and velocity about the Sun, and its barycentric position, in au and days."""
    from erfa import ufunc

    from_sun, from_barycentre, _ = ufunc.epv00(_JULIAN_DATE_OF_MJD_0, mjd)
    return np.array([from_sun["p"], from_sun["v"], from_barycentre["p"]])
