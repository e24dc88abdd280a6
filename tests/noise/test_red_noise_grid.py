"""A pulsar's grid of red noise in either precision, against a decomposition for every state."""

from dataclasses import replace

import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.data.selection import pulsar_at_rows
from bilby_nullstream.model.model import Model
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.noise.states.states import subtracted
from bilby_nullstream.signals.circular.signal import EARTH_TERM

MODES, TERMS = 42, 160


def marginalised(log10_amplitude):
    """The second pulsar is so short that most of the modes are alike in it."""
    red = bn.PowerLaw(log10_amplitude, 4)
    array = bn.simulate_array(8, toas=300, uneven=True, timing_model=True, red_noise=red)
    first, short, *rest = array
    short = pulsar_at_rows(short, np.arange(len(short.toas)) >= len(short.toas) - 80)
    free = {"red_noise": bn.FreeRedNoise(modes=MODES), "background": bn.Background(-15, modes=5)}
    return Model(replace(array, pulsars=[first, short, *rest], **free), EARTH_TERM).marginalised(
        TERMS
    )


def plain_gram(gram, variances):
    """Of the terms and the data, and ln det, under noise of these variances on the modes."""
    sigmas, width = np.sqrt(variances)[:, None], len(variances)
    root = np.linalg.cholesky(np.eye(width) + sigmas * gram[:width, :width] * sigmas.T)
    taken = np.linalg.solve(root, sigmas * gram[:width, width:])
    return gram[width:, width:] - taken.T @ taken, 2 * np.log(root.diagonal()).sum()


@pytest.mark.parametrize(("log10_amplitude", "kind"), [(-14.5, np.float32), (-11.8, np.float64)])
@pytest.mark.parametrize("p", [0, 1], ids=["long", "short"])
def test_every_state_is_the_plain_one(log10_amplitude, kind, p):
    found = marginalised(log10_amplitude)
    noise, gram, cells = found.noise, found.data.grams[p], found.noise.red_cells
    states, background = noise.states(noise.cells[0])[p], noise.variances(noise.cells[0])
    directions = states.decomposed[-1]
    assert directions.dtype == kind and (directions.shape[-1] < 60) == (p == 1)
    series = chebyshev.sinusoid_series(np.array([0.7, 3.0, 10.0, 35.0]), 0.0, TERMS).T
    white = np.einsum("nk,kl,nl->n", series, gram[2 * MODES : -1, 2 * MODES : -1], series)
    signals = 10 * series / np.sqrt(white)[:, None]

    grid = np.arange(cells.log_prior.size).reshape(cells.log_prior.shape)
    chosen = np.r_[grid[np.ix_([0, 5, 9, -1], [0, *range(-1, -50, -6)])].ravel()]
    plain, powers = [], []
    for state in chosen:
        variances = cells.variances(state) + np.pad(background, (0, 2 * MODES - len(background)))
        own, log_determinant = plain_gram(gram, variances)
        left = np.c_[-signals, np.ones(len(signals))]
        chi2 = np.einsum("nk,kl,nl->n", left, own, left) - gram[-1, -1]
        plain.append(cells.log_prior.flat[state] - (chi2 + log_determinant) / 2)
        powers.append(np.einsum("nk,kl,nl->n", signals, own[:-1, :-1], signals))
    masses = states.log_masses(*subtracted(gram, MODES, signals)) + states.log_evidence
    np.testing.assert_allclose(masses[:, chosen].T, plain, atol=0.005)
    grouped = states.mean_grams(gram, np.eye(grid.size)[chosen])[:, :-1, :-1]
    for fast in (
        states.powers(gram, signals)[:, chosen].T,
        np.einsum("nk,gkl,nl->gn", signals, grouped, signals),
    ):
        np.testing.assert_allclose(fast, powers, atol=1e-3)
        if kind == np.float32:  # a negative power would let any loud enough signal seem to fit
            assert fast.min() > 0
