"""Units, in seconds (G = c = 1) unless the name says otherwise."""

import math

DAY = 86400.0
JD_AT_MJD_ZERO = 2_400_000.5
YEAR = 365.25 * DAY

_LIGHT_SPEED = 299792458.0
SOLAR_MASS = 1.3271244e20 / _LIGHT_SPEED**3  # IAU 2015 nominal GM
KILOPARSEC = 1e3 * 149597870700.0 * 648000 / math.pi / _LIGHT_SPEED
MEGAPARSEC = 1e3 * KILOPARSEC

SQUARE_DEGREES_PER_STERADIAN = (180 / math.pi) ** 2
REFERENCE_RADIO_MHZ = 1400.0
DISPERSION = 1 / 2.41e-4  # s MHz² for 1 pc cm⁻³, by the timing packages' convention
