"""Two binaries by plain Monte Carlo: draws from the prior, at the TOAs, under dense matrices."""

from dataclasses import replace
from typing import NamedTuple

import dense
import numpy as np
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.noise.distance_prior import distance_quantiles
from bilby_nullstream.physics.antenna import random_directions, unit_vector
from bilby_nullstream.physics.constants import KILOPARSEC, SOLAR_MASS


class Plain(NamedTuple):
    """ln B of one binary and of two against noise, and the mean directions at each frequency.

    A mean direction is over the pairs that have one binary at each frequency.
    """

    one: float
    two: float
    directions: np.ndarray


def prior_draws(array, frequencies, amplitudes, chirp_mass, count, rng):
    """Each draw's index of frequency, its direction, and its residuals at all the TOAs."""
    shares = 1 / np.array(frequencies)  # a log-uniform prior, by the trapezoid rule
    which = rng.choice(2, (count, 1), p=shares / shares.sum())
    f, (ra, dec) = np.array(frequencies)[which], random_directions(count, rng)
    size = np.exp(rng.uniform(*np.log(amplitudes), (count, 1))) / (2 * np.pi * f)
    cos_iota, psi, phase = rng.uniform([-1, 0, 0], [1, np.pi, 2 * np.pi], (count, 3)).T[:, :, None]
    rate = 256 / 5 * (chirp_mass * SOLAR_MASS) ** (5 / 3) * (np.pi * f) ** (8 / 3)
    patterns, towards = bn.antenna_patterns(ra, dec, array.positions), unit_vector(ra, dec)
    residuals = []
    for p, pulsar in enumerate(array):
        response = (patterns[:, p, :1] + 1j * patterns[:, p, 1:]) * np.exp(-2j * psi)
        sine, cosine = response.real * (1 + cos_iota**2) / 2, -response.imag * cos_iota
        kpc = distance_quantiles(pulsar.distance, rng.random((count, 1)))
        delay = kpc * KILOPARSEC * (1 - towards @ array.positions[p])[:, None]
        terms = []
        for lag in (0, delay):
            growth = (1 - rate * (pulsar.toas - array.reference_time - lag)) ** (1 / 8)
            angle = phase + 3.2 * np.pi * f / rate * (1 - growth**5)
            terms.append(growth * np.sin(angle + np.arctan2(cosine, sine)))
        residuals.append(size * np.hypot(sine, cosine) * (terms[0] - terms[1]))
    return which[:, 0], towards, np.hstack(residuals)


def plain_pairs(array, frequencies, amplitudes, chirp_mass, count, kept, rng, backgrounds=6):
    """For two frequencies, and a free background on an even grid.

    Of two sets of ``count`` draws, ``kept`` are chosen with a bias to the likelier ones, which
    their weights undo. Every pair of those is summed.
    """
    free, data = array.background, np.concatenate([pulsar.residuals for pulsar in array])
    levels = np.interp((np.arange(backgrounds) + 0.5) / backgrounds, [0, 1], free.log10_amplitude)
    noises = [
        replace(array, background=bn.Background(level, free.gamma, free.modes, free.correlations))
        for level in levels
    ]
    log_noise = special.log_softmax([dense.log_noise_likelihood(noise) for noise in noises])
    weights, sets, ones = [dense.precision(noise) for noise in noises], [], []
    for _ in range(2):
        which, towards, signals = prior_draws(
            array, frequencies, amplitudes, chirp_mass, count, rng
        )
        own = np.array([np.sum(signals @ one * (data - signals / 2), axis=1) for one in weights])
        alone = special.logsumexp(own + log_noise[:, None], axis=0)
        ones.append(special.logsumexp(alone) - np.log(count))
        chances = np.empty(count)
        for k in (0, 1):
            chances[which == k] = special.softmax(0.8 * alone[which == k]) / 2
        rows = rng.choice(count, kept, p=chances)
        log_shares = -np.log(chances[rows] * count * kept)
        sets.append((which[rows], towards[rows], signals[rows], own[:, rows] + log_shares))
    (which_a, towards_a, a, own_a), (which_b, towards_b, b, own_b) = sets
    masses = sum(
        np.exp(log_noise[n] + own_a[n][:, None] + own_b[n] - a @ one @ b.T)
        for n, one in enumerate(weights)
    )
    directions = []
    for k in (0, 1):
        of_a = masses[np.ix_(which_a == k, which_b != k)].sum(axis=1)
        of_b = masses[np.ix_(which_a != k, which_b == k)].sum(axis=0)
        total = of_a @ towards_a[which_a == k] + of_b @ towards_b[which_b == k]
        directions.append(total / (of_a.sum() + of_b.sum()))
    return Plain(np.logaddexp(*ones) - np.log(2), np.log(masses.sum()), np.array(directions))
