"""An Earth term's Bayes factor in uncertain noise, from dense matrices and plain Monte Carlo."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import dense
import numpy as np
from scipy import special, stats

import bilby_nullstream as bn
from bilby_nullstream.physics.binary import strain_amplitudes

_DIRECTIONS, _SOURCES, _CHOSEN = 1200, 2**12, 16_000


class States(NamedTuple):
    """Noise models of some pulsars: x and y in each, and ln of its posterior under noise alone."""

    x: np.ndarray
    y: np.ndarray
    log_weights: np.ndarray


def alone(array, index, noise):
    """One pulsar under this noise, beside any fixed background."""
    laws = noise.power_laws
    if isinstance(common := array.background, bn.Background):
        laws += (bn.PowerLaw(common.log10_amplitude, common.gamma, common.modes, span=array.span),)
    pulsar = replace(array.pulsars[index], noise=replace(noise, power_laws=laws))
    return bn.PulsarArray([pulsar], reference_time=array.reference_time)


def states_of(arrays, frequency, log_weights):
    x, y = zip(*(dense.products(one, frequency) for one in arrays), strict=True)
    return States(np.array(x), np.array(y), special.log_softmax(log_weights))


def each_pulsars_samples(array, frequency):
    """For pulsars that are independent, whose samples are then their posterior."""
    return [
        states_of([alone(array, p, noise) for noise in own], frequency, np.zeros(len(own)))
        for p, own in enumerate(zip(*array.noise_draws, strict=True))
    ]


def joint_models(array, backgrounds=8):
    """Each choice of samples, on a grid of any free background, and ln of its posterior."""
    free, commons = array.background, [array.background]
    if isinstance(free, bn.FreeBackground):
        levels = np.interp(
            (np.arange(backgrounds) + 0.5) / backgrounds, [0, 1], free.log10_amplitude
        )
        commons = [bn.Background(one, free.gamma, free.modes, free.correlations) for one in levels]
    samples = zip(*(array.noise_draws or [[pulsar.noise for pulsar in array]]), strict=True)
    choices = [
        [
            (
                replace(array.pulsars[p], noise=noise),
                dense.log_noise_likelihood(alone(array, p, noise)),
            )
            for noise in own
        ]
        for p, own in enumerate(samples)
    ]
    models, log_weights = [], []
    for common, *chosen in product(commons, *choices):
        pulsars, in_their_chains = zip(*chosen, strict=True)
        models.append(replace(array, pulsars=pulsars, background=common, noise_draws=()))
        log_weights.append(dense.log_noise_likelihood(models[-1]) - sum(in_their_chains))
    return models, special.log_softmax(log_weights)


def all_together(array, frequency):
    models, log_weights = joint_models(array)
    return [states_of(models, frequency, log_weights)]


def log_bayes_factor(array, frequency, prior, blocks, evenly=False):
    """For a log-uniform ``prior``. ``blocks`` are independent, and hold the pulsars in order.

    Even grids of directions and of sources are paired. Some pairs are chosen, with a bias to those
    that fit in the mean noise, which their weights undo. That mean may take the states ``evenly``.
    """
    steps = np.arange(_DIRECTIONS) + 0.5
    ra, dec = np.pi * (1 + 5**0.5) * steps % (2 * np.pi), np.arcsin(2 * steps / _DIRECTIONS - 1)
    patterns = bn.antenna_patterns(ra, dec, array.positions) / (2 * np.pi * frequency)
    # Each direction turns the sources' polarisation and phase, so that their errors average out.
    turns = stats.special_ortho_group(2, seed=0).rvs(2 * _DIRECTIONS).reshape(2, -1, 2, 2)
    spread = np.einsum("dpa,dij->dpiaj", patterns @ turns[0], turns[1]).reshape(_DIRECTIONS, -1, 4)
    spreads = np.split(spread, np.cumsum([one.x.shape[1] for one in blocks])[:-1], axis=1)
    size, tilt, turn, phase = stats.qmc.Sobol(4, seed=0).random(_SOURCES).T
    amplitude = prior.minimum * (prior.maximum / prior.minimum) ** size
    sources = strain_amplitudes(amplitude, 2 * tilt - 1, np.pi / 2 * turn, 2 * np.pi * phase)

    v, gram = 0, 0
    for (x, y, log_weights), own in zip(blocks, spreads, strict=True):
        weights = np.full(len(x), 1 / len(x)) if evenly else np.exp(log_weights)
        v += weights @ x @ own
        gram += own.swapaxes(1, 2) @ np.tensordot(weights, y, 1) @ own
    squares = (sources[:, :, None] * sources[:, None]).reshape(-1, 16)
    fits = (v @ sources.T - gram.reshape(-1, 16) @ squares.T / 2).ravel()
    wide = special.softmax(0.3 * fits)
    narrow = wide * wide * wide
    chances = (wide + narrow / narrow.sum()) / 2
    chosen = np.searchsorted(np.cumsum(chances), (np.arange(_CHOSEN) + 0.5) / _CHOSEN)
    direction, source = np.divmod(chosen, _SOURCES)

    terms = -np.log(chances[chosen] * len(chances) * _CHOSEN)
    for (x, y, log_weights), own in zip(blocks, spreads, strict=True):
        signals = np.einsum("nia,na->ni", own[direction], sources[source])
        powers = (signals[:, :, None] * signals[:, None]).reshape(_CHOSEN, -1)
        each = signals @ x.T - powers @ y.reshape(len(y), -1).T / 2
        terms += special.logsumexp(each + log_weights, axis=1)
    effective = 1 / np.sum(special.softmax(terms) ** 2)
    assert effective > 400, "the reference is too rough"
    return special.logsumexp(terms)


def noise_posterior(pulsar, modes):
    """A grid of rows of log10 A, γ and EFAC, and the posterior of noise alone. Errors are equal."""
    basis = dense._outside_the_timing_models(bn.PulsarArray([pulsar]))
    amplitudes, efacs = np.meshgrid(np.linspace(-16, -13, 61), np.linspace(0.5, 1.7, 49))
    amplitudes, efacs, rows, log_likelihoods = amplitudes.ravel(), efacs.ravel(), [], []
    for gamma in (2.0, 3.0, 4.0, 5.0, 6.0):
        red = dense.power_law(pulsar.toas, pulsar.toas, 0, gamma, modes, pulsar.span)
        values, vectors = np.linalg.eigh(basis.T @ red @ basis)
        variances = (
            np.outer(100**amplitudes, values.clip(0)) + (efacs[:, None] * pulsar.errors[0]) ** 2
        )
        squares = (pulsar.residuals @ basis @ vectors) ** 2
        log_likelihoods.append(-np.sum(squares / variances + np.log(variances), axis=1) / 2)
        rows.append(np.column_stack([amplitudes, np.full(len(efacs), gamma), efacs]))
    return np.concatenate(rows), special.softmax(np.concatenate(log_likelihoods))


def with_chains(array, count, rng, modes=5):
    """With samples of each pulsar's own :func:`noise_posterior`."""
    chains = []
    for pulsar in array:
        rows, chances = noise_posterior(pulsar, modes)
        chains.append([noise_of(pulsar, *row, modes) for row in rng.choice(rows, count, p=chances)])
    return replace(array, noise_draws=list(zip(*chains, strict=True)))


def noise_of(pulsar, log10_amplitude, gamma, efac, modes=5):
    white = dict.fromkeys(map(str, np.unique(pulsar.backends)), bn.WhiteNoise(efac=efac))
    return bn.NoiseModel(white, (bn.PowerLaw(log10_amplitude, gamma, modes),))
