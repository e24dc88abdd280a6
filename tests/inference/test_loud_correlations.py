"""Correlations that are too loud to reweight to, against sums that use none of our kernels."""

from dataclasses import replace
from itertools import product

import dense
import numpy as np
import pytest
from loud_arrays import CASES, LoudArray
from scipy import linalg, special

import bilby_nullstream as bn
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.direction_limits import direction_limits
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.noise.common.correlation_factor import mean_field
from bilby_nullstream.physics.correlations import CORRELATIONS, Correlation, hellings_downs
from bilby_nullstream.signals.circular.signal import EARTH_TERM

SETTINGS = SamplerSettings(draws=120, live_points=250, refits=1)


@pytest.fixture
def clock(monkeypatch):
    entry = Correlation("a clock-like", lambda positions: 0.9 + 0.1 * np.eye(len(positions)))
    monkeypatch.setitem(CORRELATIONS, "clock", entry)
    monkeypatch.setattr(dense, "correlation", lambda _, a, b: 1.0 if a == b else 0.9)


@pytest.mark.parametrize("case", CASES)
def test_both_bayes_factors_are_those_of_plain_monte_carlo(case):
    arguments, of_correlations, of_binary = CASES[case]
    loud = LoudArray(*arguments)
    posterior = solve(loud.model, loud.prior, np.random.default_rng(0), SETTINGS)
    assert posterior.noise.draws.log_total == pytest.approx(of_correlations, abs=0.3)
    assert posterior.log_bayes_factor == pytest.approx(of_binary, abs=0.3)
    assert posterior.error < 0.12 and not posterior.doubts
    assert posterior.samples.effective_size > 0.15 * len(posterior.samples)


def test_any_correlation_is_followed_and_the_evidence_without_it_is_kept(clock):
    loud, rng = LoudArray(5, 7, 4, correlations="clock"), np.random.default_rng(0)
    posterior = solve(loud.model, loud.prior, rng, SETTINGS)
    noise, apart = loud.noise(2000, rng), loud.noise(2000, rng, correlated=False)
    gain = noise.log_total - apart.log_total
    assert gain > 40 and posterior.noise.draws.log_total == pytest.approx(gain, abs=0.3)
    expected = loud.sources(noise, 300, rng).log_total
    assert posterior.log_bayes_factor == pytest.approx(expected, abs=0.3)
    expected = loud.sources(apart, 50, rng, correlated=False).log_total
    assert posterior.uncorrelated.log_total == pytest.approx(expected, abs=0.2)


def test_limits_over_the_sky_follow_them():
    loud, rng = LoudArray(22, 7, pulsar_term=False), np.random.default_rng(0)
    ra, dec = np.arange(6.0), np.array([0, 0.5, -0.5, 1, -1, 0.2])
    noise, expected = loud.noise(1000, rng), []
    for direction in zip(ra, dec, strict=True):
        draws = loud.sources(noise, 60, rng, direction=direction)
        expected.append(draws.reweighted(np.log(draws["amplitude"])).quantiles("amplitude", 0.95))
    marginalised = loud.model.marginalised_for(loud.prior)
    found = direction_limits(EARTH_TERM, marginalised, loud.prior, ra, dec, 0.95, rng)
    np.testing.assert_allclose(found.amplitude, expected, rtol=0.2)


def test_leaning_among_noise_samples_leaves_the_mean_weight_exact(clock):
    background = bn.Background(-14.3, modes=3, correlations="clock")
    array = bn.simulate_array(4, toas=20, uneven=True, background=background, seed=0)
    models = [bn.NoiseModel(power_laws=(bn.PowerLaw(size, 4, 3),)) for size in (-16, -14.2)]

    each = []
    for noises in product(models, repeat=4):
        pulsars = [replace(one, noise=noise) for one, noise in zip(array, noises, strict=True)]
        whole = dense.covariance(replace(array, pulsars=pulsars))
        data = np.concatenate([one.residuals for one in array])
        correlated, apart = (
            -(data @ np.linalg.solve(one, data) + np.linalg.slogdet(one)[1]) / 2
            for one in (whole, whole * np.kron(np.eye(4), np.ones((20, 20))))
        )
        each.append(correlated - apart)
    sampled = replace(array, noise_draws=[[model] * 4 for model in models])
    marginalised = Model(sampled, EARTH_TERM).marginalised(8)
    blind, leant = (
        one.exact(np.zeros(2000, int), None, np.random.default_rng(0))
        for one in (marginalised, marginalised.leaning)
    )
    found = special.logsumexp(leant.log_correlations + leant.log_cell_weights, b=1 / 2000)
    assert found == pytest.approx(special.logsumexp(each, b=1 / 16), abs=0.05)
    assert leant.log_correlations.var() < blind.log_correlations.var() / 4


def test_the_mean_field_is_that_of_dense_algebra():
    rng = np.random.default_rng(0)
    correlations = hellings_downs(bn.simulate_array(40, toas=10).positions)
    bases = np.linalg.qr(rng.normal(size=(40, 4, 4)))[0]
    grams = bases * rng.random((40, 1, 4)) @ bases.swapaxes(1, 2)
    products, apart = rng.normal(size=160), np.kron(correlations - np.eye(40), np.eye(4))
    expected = np.linalg.solve(np.eye(160) + apart @ linalg.block_diag(*grams), apart @ products)
    found = mean_field(grams[:, None], products.reshape(40, 1, 4, 1), correlations)
    assert np.linalg.norm(found.ravel() - expected) < 0.02 * np.linalg.norm(expected)
