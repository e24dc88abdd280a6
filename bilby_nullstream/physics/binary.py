"""Timing residuals from a circular binary.

Times are in seconds from the reference time, frequencies are the wave's in Hz, chirp masses are
redshifted and in solar masses, and luminosity distances are in Mpc.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.physics.constants import MEGAPARSEC, SOLAR_MASS

SIZES = ("amplitude", "chirp_mass", "luminosity_distance")
"""At one frequency, any two of these fix the third."""

MOST_DRIFT = 0.1
"""The phase, in radians at the ends of the data, that a constant frequency may miss."""


def strain_amplitudes(amplitude: Numbers, cos_iota: Numbers, psi: Numbers, phase: Numbers) -> Array:
    """The four amplitudes (+sin, +cos, ×sin, ×cos), of shape (..., 4).

    Divided by ω, they multiply sin ωt and cos ωt in the residuals of each polarisation.
    """
    plus, cross = amplitude * (1 + cos_iota**2) / 2, amplitude * cos_iota
    cos_2psi, sin_2psi = np.cos(2 * psi), np.sin(2 * psi)
    cos, sin = np.cos(phase), np.sin(phase)
    return np.stack(
        [
            plus * cos_2psi * cos - cross * sin_2psi * sin,
            plus * cos_2psi * sin + cross * sin_2psi * cos,
            plus * sin_2psi * cos + cross * cos_2psi * sin,
            plus * sin_2psi * sin - cross * cos_2psi * cos,
        ],
        axis=-1,
    )


def _polarisations(
    size: Numbers, wave_phase: Array, cos_iota: float, psi: float
) -> dict[str, Array]:
    plus = size * (1 + cos_iota**2) / 2 * np.sin(wave_phase)
    cross = -size * cos_iota * np.cos(wave_phase)
    cos_2psi, sin_2psi = np.cos(2 * psi), np.sin(2 * psi)
    return {"plus": plus * cos_2psi - cross * sin_2psi, "cross": plus * sin_2psi + cross * cos_2psi}


@takes_quantities(times="s", frequency="Hz", psi="rad", phase="rad")
def circular_binary(
    times: Array,
    amplitude: float,
    frequency: float,
    cos_iota: float,
    psi: float,
    phase: float,
    **kwargs: Any,
) -> dict[str, Array]:
    """The residuals of a binary of constant frequency.

    Before the rotation by 2ψ they are::

        a+ = A/(2ω) (1 + cos²ι) sin(ωt + phase)        a× = −(A/ω) cos ι cos(ωt + phase)

    Parameters
    ----------
    times : array or Quantity
        In seconds from the reference time.
    amplitude : float
        A = 2h, twice the strain that collaborations publish.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    cos_iota : float
        The cosine of the inclination.
    psi, phase : float or Quantity
        The polarisation angle, and the wave's phase at the reference time, in radians.
    **kwargs
        Ignored, so that all of a source's parameters can be passed.

    Returns
    -------
    dict of str to array
        The ``plus`` and ``cross`` residuals, in seconds.
    """
    omega = 2 * np.pi * frequency
    return _polarisations(amplitude / omega, omega * np.asarray(times) + phase, cos_iota, psi)


@takes_quantities(times="s", frequency="Hz", chirp_mass="solMass", psi="rad", phase="rad")
def evolving_binary(
    times: Array,
    amplitude: float,
    frequency: float,
    chirp_mass: float,
    cos_iota: float,
    psi: float,
    phase: float,
    **kwargs: Any,
) -> dict[str, Array]:
    """As :func:`circular_binary`, for a binary that shrinks by radiating, at leading order.

    The amplitude, frequency and phase hold at time 0. After the merger there is no signal.

    Parameters
    ----------
    times : array or Quantity
        In seconds from the reference time.
    amplitude : float
        A = 2h, twice the strain that collaborations publish.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    chirp_mass : float or Quantity
        Redshifted, in solar masses.
    cos_iota : float
        The cosine of the inclination.
    psi, phase : float or Quantity
        The polarisation angle, and the wave's phase at the reference time, in radians.
    **kwargs
        Ignored, so that all of a source's parameters can be passed.

    Returns
    -------
    dict of str to array
        The ``plus`` and ``cross`` residuals, in seconds.
    """
    left, advance = evolution(times, frequency, chirp_mass)
    size = amplitude / (2 * np.pi * frequency) * left ** (1 / 8)
    return _polarisations(size, phase + advance, cos_iota, psi)


def evolution(times: Numbers, frequency: Numbers, chirp_mass: Numbers | None) -> tuple[Any, Any]:
    """The time left to the merger, over that at time 0, and the phase that the wave has gained.

    The frequency goes as the first to the power −3/8. With no chirp mass, it is steady.
    """
    omega = 2 * np.pi * frequency
    if chirp_mass is None:
        return np.ones(np.shape(omega * times)), omega * times
    lifetime = time_to_merger(chirp_mass, frequency)
    with np.errstate(divide="ignore"):
        log_left = np.log1p(-np.minimum(np.asarray(times) / lifetime, 1))
    return np.exp(log_left), -1.6 * omega * lifetime * np.expm1(5 / 8 * log_left)


def binary_at(time: Numbers, source: Mapping[str, Any]) -> dict[str, Any]:
    """A source's parameters, with its frequency, amplitude and phase as they are at this time."""
    left, advance = evolution(time, source["frequency"], source.get("chirp_mass"))
    return {
        **source,
        "frequency": source["frequency"] * left ** (-3 / 8),
        "amplitude": source["amplitude"] * left ** (-1 / 4),
        "phase": source["phase"] + advance,
    }


def pulsar_residuals(
    times: Array,
    source: Mapping[str, Any],
    pattern: Array,
    delay: Numbers | None = None,
    phase: Numbers | None = None,
) -> Array:
    """In a pulsar whose antenna ``pattern`` has plus and cross on its last axis. All broadcast.

    With a ``delay`` in seconds there is a pulsar term, which shows the binary so much earlier. Any
    ``phase`` of that term at time 0 takes the place of the one that follows from the delay.
    """
    waveform = circular_binary if source.get("chirp_mass") is None else evolving_binary

    def term(times: Array, parameters: Mapping[str, Any]) -> Array:
        wave = waveform(times, **parameters)
        return pattern[..., 0] * wave["plus"] + pattern[..., 1] * wave["cross"]

    if delay is None:
        return term(times, source)
    if phase is None:
        return term(times, source) - term(times - delay, source)
    return term(times, source) - term(times, {**binary_at(-delay, source), "phase": phase})


def time_to_merger(chirp_mass: Numbers, frequency: Numbers) -> Numbers:
    """(5/256) 𝓜^(−5/3) (πf)^(−8/3), in seconds."""
    return 5 / 256 * (chirp_mass * SOLAR_MASS) ** (-5 / 3) * (np.pi * frequency) ** (-8 / 3)


def phase_drift(chirp_mass: Numbers, frequency: Numbers, seconds: float) -> Numbers:
    """π ḟ t²: the phase that a constant frequency misses after so long."""
    return 3 / 8 * np.pi * frequency / time_to_merger(chirp_mass, frequency) * seconds**2


def drifts(chirp_mass: Numbers, frequency: Numbers, span: float) -> Any:
    """Whether a constant frequency is too poor a model of this binary, in data of this span."""
    with np.errstate(divide="ignore"):
        return phase_drift(np.asarray(chirp_mass, float), frequency, span / 2) > MOST_DRIFT


def binary_amplitude(chirp_mass: Numbers, distance: Numbers, frequency: Numbers) -> Numbers:
    """A = 4 𝓜^(5/3) (πf)^(2/3) / D, which is twice the h that collaborations publish."""
    mass = chirp_mass * SOLAR_MASS
    return 4 * mass ** (5 / 3) * (np.pi * frequency) ** (2 / 3) / (distance * MEGAPARSEC)


def binary_distance(chirp_mass: Numbers, amplitude: Numbers, frequency: Numbers) -> Numbers:
    """The luminosity distance at which this binary has this amplitude."""
    return binary_amplitude(chirp_mass, 1.0, frequency) / amplitude


def binary_chirp_mass(amplitude: Numbers, distance: Numbers, frequency: Numbers) -> Numbers:
    """The chirp mass that gives this amplitude at this luminosity distance."""
    return (amplitude / binary_amplitude(1.0, distance, frequency)) ** (3 / 5)


def chirp_fraction(mass_ratio: Numbers) -> Numbers:
    """The chirp mass over the total mass: q^(3/5) / (1 + q)^(6/5)."""
    return mass_ratio**0.6 / (1 + mass_ratio) ** 1.2


def mass_ratio_of(fraction: Numbers) -> Numbers:
    """The inverse of :func:`chirp_fraction`, which is at most 1."""
    symmetric = np.minimum(fraction ** (5 / 3), 0.25)
    return 2 * symmetric / (1 - 2 * symmetric + np.sqrt(1 - 4 * symmetric))
