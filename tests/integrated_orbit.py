"""A binary's residuals from its equations of motion, with no orbital elements in between.

The motion has the first post-Newtonian terms and the leading radiation reaction, in harmonic
coordinates. Lengths and times are in units of the total mass.
"""

import numpy as np
from scipy.integrate import solve_ivp

from bilby_nullstream.physics.binary import chirp_fraction
from bilby_nullstream.physics.constants import SOLAR_MASS

ACCURATE = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}


def motion(_, state, eta, radiates):
    x, y, vx, vy = state
    r, v2 = (x * x + y * y) ** 0.5, vx * vx + vy * vy
    rdot = (x * vx + y * vy) / r
    radial = 1 + (1 + 3 * eta) * v2 - 1.5 * eta * rdot**2 - (4 + 2 * eta) / r
    along = -(4 - 2 * eta) * rdot
    if radiates:
        radial -= 1.6 * eta * rdot / r * (3 * v2 + 17 / 3 / r)
        along += 1.6 * eta / r * (v2 + 3 / r)
    ax, ay = (-(radial * place / r + along * speed) / r**2 for place, speed in [(x, vx), (y, vy)])
    return vx, vy, ax, ay


def integrated(chirp_mass, mass_ratio, frequency, eccentricity, cos_iota, times):
    """The source that is measured from one orbit without radiation, and its plus and cross.

    It starts at apastron on the x axis, near this frequency and eccentricity.
    """
    total = chirp_mass * SOLAR_MASS / chirp_fraction(mass_ratio)
    eta, axis = mass_ratio / (1 + mass_ratio) ** 2, (np.pi * frequency * total) ** (-2 / 3)
    far = axis * (1 + eccentricity)
    start = [far, 0, 0, ((1 - eccentricity) / far) ** 0.5]

    def at_periastron(_, state, *__):
        return state[0] * state[2] + state[1] * state[3]

    at_periastron.direction, at_periastron.terminal = 1, True
    half = solve_ivp(motion, (0, np.inf), start, events=at_periastron, args=(eta, 0), **ACCURATE)
    x, y = half.y[:2, -1]
    turning, near = np.arctan2(y, x) % (2 * np.pi) / half.t[-1], np.hypot(x, y)
    source = {
        "frequency": turning / total / np.pi,
        "eccentricity": (far - near) / (far + near),
        "chirp_mass": chirp_mass,
        "mass_ratio": mass_ratio,
        "cos_iota": cos_iota,
        "mean_anomaly": np.pi,
        "amplitude": 1e-14,
        "phase": 0.0,
        "psi": 0.0,
    }
    parts = [
        solve_ivp(motion, (0, own[-1]), start, t_eval=own, args=(eta, 1), **ACCURATE).y
        for own in (times[times < 0][::-1] / total, times[times >= 0] / total)
    ]
    x, y, vx, vy = np.hstack([parts[0][:, ::-1], parts[1]])
    # The first derivative of the quadrupole moment as the sky shows it, scaled to the amplitude.
    scale = -source["amplitude"] / (2 * np.pi * source["frequency"]) * turning ** (1 / 3)
    return source, scale * (x * vx - cos_iota**2 * y * vy), scale * cos_iota * (x * vy + y * vx)


def match(first, second):
    """The normalised overlap in white noise, with nothing adjusted."""
    return np.vdot(first, second) / np.linalg.norm(first) / np.linalg.norm(second)
