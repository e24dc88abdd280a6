"""Timing residuals from an eccentric binary, with all their harmonics.

The strain is the second derivative of the orbit's quadrupole moment, so the residual is the first.
Sources are as in ``eccentric_orbit``.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.physics.eccentric_orbit import orbit_at, track

Shapes = tuple[Array, Array, Array]


def eccentric_anomaly(mean_anomaly: Array, e: Numbers) -> tuple[Array, Array]:
    """Its sine and cosine, to 1e-10: Mikkola's (1987) cubic, and one step of fourth order."""
    mean = mean_anomaly - 2 * np.pi * np.rint(mean_anomaly / (2 * np.pi))
    alpha, beta = (1 - e) / (4 * e + 0.5), mean / (8 * e + 1)
    root = np.cbrt(beta + np.copysign(np.sqrt(beta * beta + alpha * alpha * alpha), beta))
    s = root - alpha / root
    s -= 0.078 * np.square(s * s) * s / (1 + e)
    guess = mean + e * s * (3 - 4 * s * s)
    sin, cos = np.sin(guess), np.cos(guess)
    lack, slope = mean - guess + e * sin, 1 - e * cos
    step = lack / (slope + lack / slope * e * sin / 2)
    step = lack / (slope + step * e * (sin / 2 + step * cos / 6))
    along, across = 1 - step * step / 2, step * (1 - step * step / 6)
    return sin * along + cos * across, cos * along - sin * across


def shapes(phase: Numbers, mean_anomaly: Array, e: Numbers, advance: Numbers) -> Shapes:
    """What take the place of a circular orbit's sin and cos of the phase, and a breathing part.

    The periastron's ``advance`` is shared out along the orbit as the true anomaly is.
    """
    sin, cos = eccentric_anomaly(mean_anomaly, e)
    root = np.sqrt(1 - e * e)
    lead = e * sin + 2 * np.arctan(e * sin / (1 + root - e * cos))  # true less mean anomaly
    angle, breathing = phase + 2 * lead / (1 - advance), (advance - 1) * e * sin
    sin, cos = np.sin(angle), np.cos(angle)
    return root * sin + breathing * cos, root * cos - breathing * sin, breathing


def shapes_along(times: Array, source: Mapping[str, Any], precision: type = float) -> Shapes:
    """The :func:`shapes` in seconds, at times as for ``track``."""
    now = track(times, source)
    size: Array = np.asarray(now["amplitude"] / (2 * np.pi * now["frequency"]), precision)
    names = "phase", "mean_anomaly", "eccentricity", "advance"
    sine, cosine, breathing = shapes(*(np.asarray(now[name], precision) for name in names))
    return size * sine, size * cosine, size * breathing


def responses(source: Mapping[str, Any], pattern: Array) -> Shapes:
    """How much of each shape a pulsar sees, whose ``pattern`` has plus and cross on a last axis."""
    cos_iota, cos, sin = source["cos_iota"], np.cos(2 * source["psi"]), np.sin(2 * source["psi"])
    plus = pattern[..., 0] * cos + pattern[..., 1] * sin
    cross = pattern[..., 1] * cos - pattern[..., 0] * sin
    return plus * (1 + cos_iota**2) / 2, -cross * cos_iota, plus * (1 - cos_iota**2) / 2


def term(times: Array, source: Mapping[str, Any], pattern: Array) -> Array:
    """The Earth term of a source, or minus the pulsar term of the source as it was then."""
    pairs = zip(responses(source, pattern), shapes_along(times, source), strict=True)
    return np.asarray(sum(response * shape for response, shape in pairs))


def eccentric_residuals(
    times: Array,
    source: Mapping[str, Any],
    pattern: Array,
    delay: Numbers | None = None,
    phase: Numbers | None = None,
    mean_anomaly: Numbers | None = None,
) -> Array:
    """As ``pulsar_residuals``, for an eccentric source, whose pulsar term has a second angle."""
    earth = term(times, source, pattern)
    if delay is None:
        return earth
    angles = {"phase": phase, "mean_anomaly": mean_anomaly}
    given = {name: one for name, one in angles.items() if one is not None}
    return earth - term(times, {**orbit_at(-delay, source), **given}, pattern)
