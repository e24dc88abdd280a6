"""Simulated data of one bin, for binaries of any orientation."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.forecast.one_bin.likelihood import BinData
from bilby_nullstream.analyses.forecast.one_bin.noise import BinNoise
from bilby_nullstream.analyses.forecast.one_bin.posterior import BinPosterior
from bilby_nullstream.data.source import Source
from bilby_nullstream.physics.antenna import antenna_patterns, unit_vector
from bilby_nullstream.physics.binary import strain_amplitudes

ANGLES = {"cos_iota": (-1.0, 1.0), "psi": (0.0, np.pi), "phase": (0.0, 2 * np.pi)}
_FOR_AN_SNR = 512


def orientations(fixed: dict[str, float], count: int, rng: np.random.Generator) -> Array:
    """Rows of cos ι, ψ and the phase, spread evenly over all that is not ``fixed``."""
    rows = qmc.scale(qmc.Halton(3, seed=rng).random(count), *zip(*ANGLES.values(), strict=True))
    for column, name in enumerate(ANGLES):
        rows[:, column] = fixed.get(name, rows[:, column])
    return rows


def sinusoids(source: Source, angles: Array, positions: Array, turns: Array) -> Array:
    """Orientations × pulsars × (sine, cosine), in seconds.

    ``turns`` are the pulsar terms' phases as fractions of a cycle, for each orientation and pulsar.
    """
    amplitudes = strain_amplitudes(source.amplitude / (2 * np.pi * source.frequency), *angles.T)
    earth = antenna_patterns(source.ra, source.dec, positions) @ amplitudes.reshape(-1, 2, 2)
    whole = (earth @ [1, 1j]) * (1 - source.pulsar_term * np.exp(2j * np.pi * turns))
    return np.stack([whole.real, whole.imag], axis=-1)


def optimal_snrs(source: Source, fixed: dict[str, float], positions: Array, y: Array) -> Array:
    """For many orientations and pulsar terms, always the same ones. ``y`` is the products'."""
    angles, turns = _typical(tuple(fixed.items()), len(positions))
    signals = sinusoids(source, angles, positions, turns)
    if y.ndim == 2:
        weighted = (signals.reshape(len(signals), -1) @ y).reshape(signals.shape)
    else:
        weighted = np.einsum("npi,pij->npj", signals, y)
    return np.sqrt(np.maximum(np.einsum("npi,npi->n", weighted, signals), 0))


@lru_cache(1)
def _typical(fixed: tuple[tuple[str, float], ...], pulsars: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    return orientations(dict(fixed), _FOR_AN_SNR, rng), rng.random((pulsars, _FOR_AN_SNR)).T


class Trial(NamedTuple):
    """One binary: ``source`` with these ``angles``. ``seed`` gives its phases and its noise."""

    source: Source
    angles: Array
    seed: int

    def turned(self, positions: Array) -> Array:
        """In the frame of :meth:`seen_by`."""
        ra, dec = self.source.ra, self.source.dec
        frame = unit_vector(np.array([ra, ra + np.pi / 2, ra]), np.array([dec, 0, dec + np.pi / 2]))
        return positions @ frame.T

    def turns(self, count: int) -> Array:
        """The phases of so many pulsars' terms, as fractions of a cycle."""
        return np.random.default_rng(self.seed).spawn(2)[1].random(count)

    def distance_luck(self, count: int) -> Array:
        """The errors of so many pulsars' quoted distances, in σ."""
        return np.random.default_rng(self.seed).spawn(4)[3].standard_normal(count)

    def seen_by(self, noise: BinNoise, positions: Array, first: int = 0) -> BinData:
        """In a frame with the source on its equator, where the sampler's coordinates are smooth.

        A pulsar's luck depends only on its place in the list, counted from ``first``, so that
        arrays are compared fairly. Noise of one pulsar serves for it at any number of positions.
        """
        common, _, white = np.random.default_rng(self.seed).spawn(3)
        count = first + len(noise.own)
        quadrupoles = noise.quadrupoles(turned := self.turned(positions))
        data = sinusoids(self.source, self.angles[None], positions, self.turns(count)[first:])[0]
        data += quadrupoles @ common.standard_normal((5, 2))
        data += white.standard_normal((count, 2))[first:] * np.sqrt(noise.own / 2)[:, None]
        return BinData(turned, quadrupoles, data, float(self.source.pulsar_term), *noise[2:])

    def posterior(self, noise: BinNoise, positions: Array) -> BinPosterior:
        rng = np.random.default_rng(self.seed)
        return BinPosterior(self.seen_by(noise, positions), self.source.frequency, rng)
