"""The pulsars whose distances are precise, and the lags of their terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.pulsar import Distance
from bilby_nullstream.noise.distance_prior import coherences
from bilby_nullstream.physics.binary import evolution
from bilby_nullstream.physics.constants import KILOPARSEC

UNTIED_CHANCE = 0.01
"""The prior chance that no lag is as predicted, as when the orbit evolves in some other way."""
# A factor's *contrast* is its variance over its fringes. Below these, for one pulsar and for them
# all, the phases are left free.
_LEAST_CONTRAST, _LEAST_TOTAL = 0.02, 0.1
_WIDEST = 0.05  # σ / L. A wider prior ties the phase only within degrees of the pulsar


class Lags(NamedTuple):
    """Anchors × sources, in radians: each term's lag behind the Earth term, and how it changes.

    ``spread`` is for one σ of the distance, ``by_angle`` for a radian away from the pulsar, and
    the last two for a unit of ln f and of ln 𝓜^(5/3).
    """

    lag: Array
    spread: Array
    by_angle: Array
    by_frequency: Array
    by_mass: Array


class Anchors(NamedTuple):
    """Some pulsars' ``places`` in a list, their unit vectors, and their L and σ in kpc."""

    places: Array
    positions: Array
    distances: Array
    errors: Array

    @classmethod
    def among(cls, positions: Array, distances: Sequence[Distance | None]) -> "Anchors":
        """Those whose distances might be precise enough."""
        places = [p for p, one in enumerate(distances) if one and one.sigma <= _WIDEST * one.mean]
        known = np.array([distances[p] for p in places], float).reshape(-1, 2)
        return cls(np.array(places, int), positions[places], *known.T)

    def at(self, rows: Array) -> "Anchors":
        return Anchors(*(column[rows] for column in self))

    def lags(
        self, directions: Array, frequency: Numbers, chirp_mass: Numbers, time: float = 0.0
    ) -> Lags:
        """For sources in these ``directions`` (n × 3), so many seconds after the reference time."""
        cosines = np.minimum(self.positions @ directions.T, 1.0)
        light_times = KILOPARSEC * self.distances[:, None]
        delays = light_times * (1 - cosines)
        left, advance = evolution(time - delays, frequency, chirp_mass)
        lag = evolution(time, frequency, chirp_mass)[1] - advance
        root = np.sqrt(np.sqrt(np.sqrt(left)))
        omega = 2 * np.pi * frequency / (root * root * root)
        steady = omega * delays
        return Lags(
            lag,
            steady * (self.errors / self.distances)[:, None],
            omega * light_times * np.sqrt(np.abs(1 - cosines * cosines)),
            lag + 8 / 3 * (steady - lag),
            steady - lag,
        )


def tied(harmonics: Array, spread: Array) -> tuple[Array, Array]:
    """The Fourier coefficients of the anchors' factors: the parts for a right and a wrong distance.

    ``harmonics`` (… × k) are the means of exp(−i k lag) with the lag free, from k = 0, and
    ``spread`` is that of :class:`Lags`.
    """
    right, wrong = coherences(spread[..., None] * np.arange(harmonics.shape[-1]))
    return right * harmonics, wrong * harmonics


def factors_at(coefficients: Array, lag: Array) -> Array:
    """The likelihood at a predicted ``lag`` over that with the lag free, from ``tied``'s output."""
    waves = np.exp(1j * lag[..., None] * np.arange(coefficients.shape[-1]))
    return 2 * (coefficients * waves).real.sum(axis=-1) - coefficients[..., 0].real


def could_matter(spread: Array) -> Array:
    """The rows of the anchors that would, if the data fixed their lags for these sources."""
    return _with_contrast(2 * np.mean(np.add(*coherences(spread)) ** 2, axis=1), len(spread))


def strongest(coefficients: Array, most: int) -> Array:
    """The rows of those that do, from their factors' coefficients (anchors × sources × k)."""
    return _with_contrast(2 * np.sum(np.abs(coefficients[..., 1:]) ** 2, axis=-1).mean(-1), most)


def _with_contrast(contrasts: Array, most: int) -> Array:
    rows = np.argsort(-contrasts)[: min(np.sum(contrasts > _LEAST_CONTRAST), most)]
    return np.sort(rows if contrasts[rows].sum() > _LEAST_TOTAL else rows[:0])
