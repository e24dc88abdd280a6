"""An eccentric orbit that shrinks by radiating (Peters 1964), and whose periastron advances.

A source is a mapping with the names and units of ``Source``, whose values broadcast. Its
``frequency`` is twice the mean rate of revolution and its ``phase`` is twice the mean longitude, so
that at no eccentricity both are a circular binary's. With no ``chirp_mass`` the ellipse is fixed.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.physics.binary import chirp_fraction, time_to_merger
from bilby_nullstream.physics.constants import SOLAR_MASS

AGE_STEP = 0.002
_LOGITS = -30.0, 14.0  # the table's ends, in ln(e² / (1 − e²))
_GAUSS_NODES, _TRACK_NODES = 24, 20
_LATEST = 0.9  # of the time to merger. A track converges slowly beyond
_FASTEST_ADVANCE = 0.6


class Decay(NamedTuple):
    """Peters' curve, at even ``ages``: ln of the time to merger, less a constant of each orbit.

    ``log_lifetimes`` are over that of a circular orbit of the same frequency.
    """

    ages: Array
    log_eccentricities: Array
    log_lifetimes: Array


@cache
def decay() -> Decay:
    """The one curve that every orbit follows."""
    logits, step = np.linspace(*_LOGITS, 40_001, retstep=True)
    squares, rest = 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))
    shape = 1 + 121 / 304 * squares
    rates = 24 / 19 * squares ** (24 / 19) * shape ** (1181 / 2299) / np.sqrt(rest)
    below = rates[0] / np.expm1(24 / 19 * step)  # the same sum, from no eccentricity
    ages = np.log(step * (below + np.cumsum(rates) - rates / 2))
    log_axes = np.log(squares ** (6 / 19) * shape ** (870 / 2299) / rest)
    even = np.arange(ages[0], ages[-1], AGE_STEP)
    columns = np.log(squares) / 2, ages - ages[0] - 4 * (log_axes - log_axes[0])
    return Decay(even, *(np.interp(even, ages, column) for column in columns))


def age_of(eccentricity: Numbers) -> Array:
    """An orbit's place on the curve of :func:`decay`."""
    curve = decay()
    return np.interp(np.log(np.maximum(eccentricity, 1e-300)), curve.log_eccentricities, curve.ages)


def _on_curve(ages: Array) -> tuple[Array, Array]:
    curve = decay()
    places = np.clip((ages - curve.ages[0]) / AGE_STEP, 0, len(curve.ages) - 1.000001)
    rows = places.astype(int)
    first, second = (one[rows] + (places - rows) * (one[rows + 1] - one[rows]) for one in curve[1:])
    return first, second


def lifetime_share(eccentricity: Numbers) -> Array:
    """The time to merger, over that of a circular orbit of the same frequency."""
    return np.exp(_on_curve(age_of(eccentricity))[1])


def lifetime(source: Mapping[str, Any]) -> Array:
    """The time to merger, in seconds."""
    circular = time_to_merger(source["chirp_mass"], source["frequency"])
    return circular * lifetime_share(source["eccentricity"])


def periastron_advance(source: Mapping[str, Any]) -> Any:
    """The periastron's rate over the mean rate of revolution, at first post-Newtonian order."""
    if source.get("chirp_mass") is None:
        return 0.0
    total = source["chirp_mass"] * SOLAR_MASS / chirp_fraction(source["mass_ratio"])
    return 3 * np.cbrt(np.pi * source["frequency"] * total) ** 2 / (1 - source["eccentricity"] ** 2)


def _shrunk(source: Mapping[str, Any], log_left: Array) -> dict[str, Any]:
    """With its size and shape as they are when the time to merger has changed by this logarithm."""
    age = age_of(source["eccentricity"])
    (first_e, first_life), (log_e, log_life) = _on_curve(age), _on_curve(age + log_left)
    speed = np.exp(3 / 8 * (log_life - first_life - log_left))
    return {
        **source,
        "frequency": source["frequency"] * speed,
        "amplitude": source["amplitude"] * np.cbrt(speed) ** 2,
        "eccentricity": source["eccentricity"] * np.exp(log_e - first_e),
    }


def _rates(source: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the two angles, in radians a second."""
    turning = np.pi * source["frequency"]
    return {"phase": 2 * turning, "mean_anomaly": turning * (1 - periastron_advance(source))}


def _steady(times: Numbers, source: Mapping[str, Any]) -> dict[str, Any]:
    angles = {name: source[name] + rate * times for name, rate in _rates(source).items()}
    return {**source, **angles}


def _log_left(times: Numbers, source: Mapping[str, Any]) -> Array:
    passed = times / lifetime(source)
    if np.max(passed) > _LATEST:
        raise InputError("an eccentric binary so near to its merger is not modelled")
    return np.log1p(-passed)


def shrunk_at(time: Numbers, source: Mapping[str, Any]) -> dict[str, Any]:
    """:func:`orbit_at` for a source with a chirp mass, but with its two angles left as they are."""
    return _shrunk(source, _log_left(time, source))


def orbit_at(time: Numbers, source: Mapping[str, Any]) -> dict[str, Any]:
    """A source's parameters as they are at one time, in seconds, which may be millennia ago."""
    if source.get("chirp_mass") is None:
        return _steady(time, source)
    log_left, (nodes, weights) = _log_left(time, source), legendre.leggauss(_GAUSS_NODES)
    steps = np.multiply.outer((nodes + 1) / 2, log_left)
    seconds = -lifetime(source) * np.exp(steps) * log_left / 2
    angles = {
        name: source[name] + np.tensordot(weights, rate * seconds, 1)
        for name, rate in _rates(_shrunk(source, steps)).items()
    }
    return {**_shrunk(source, log_left), **angles}


@cache
def _interpolation() -> tuple[Array, Array, Array]:
    """Chebyshev nodes, and the matrices from values there to their series and to its integral's."""
    nodes = chebyshev.chebpts1(_TRACK_NODES)
    series = np.linalg.inv(chebyshev.chebvander(nodes, _TRACK_NODES - 1))
    return nodes, series.T, chebyshev.chebint(series).T


def track(times: Array, source: Mapping[str, Any]) -> dict[str, Any]:
    """The same and the periastron's ``advance``, at a row of nearby times.

    They make the last axis, on which the source's values have one entry.
    """
    if source.get("chirp_mass") is None:
        return {**_steady(times, source), "advance": 0.0}
    first, last = min(times.min(), -1.0), max(times.max(), 1.0)
    middle, half = (first + last) / 2, (last - first) / 2
    nodes, to_series, to_integral = _interpolation()
    slow = shrunk_at(middle + half * nodes, source)
    slow["advance"] = periastron_advance(slow)
    if np.max(slow["advance"]) > _FASTEST_ADVANCE:
        raise InputError("an eccentric binary whose periastron is so close is not modelled")
    places = np.clip((np.append(times, 0.0) - middle) / half, -1, 1)
    terms = np.cos(np.arange(_TRACK_NODES + 1)[:, None] * np.arccos(places))
    values = to_series @ terms[:-1, :-1]
    integrals = half * to_integral @ (terms[:, :-1] - terms[:, -1:])
    smooth = "frequency", "amplitude", "eccentricity", "advance"
    return {
        **source,
        **{name: slow[name] @ values for name in smooth},
        **{name: source[name] + rate @ integrals for name, rate in _rates(slow).items()},
    }
