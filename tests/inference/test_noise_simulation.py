"""Reduced data that are drawn directly, against dense covariances and noise drawn at the TOAs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy import linalg, stats

import bilby_nullstream as bn
from bilby_nullstream.analyses.scan.closed_form_trials import simulated_spectrum
from bilby_nullstream.inference.significance import noise_simulation
from bilby_nullstream.inference.significance.noise_population import noise_to_simulate
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.components import term_columns
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.circular.signal import EARTH_TERM
from bilby_nullstream.simulation.noise_draws import draw_noise

LOUD = bn.Source(1.0, 0.3, 9e-9)
RED, HD = bn.PowerLaw(-13.5, 3, 4), bn.Background(-13.7, modes=3, correlations="hd")
CHAIN = [
    [bn.NoiseModel(white={"": bn.WhiteNoise(efac)}, power_laws=(bn.PowerLaw(size, 3, 4),))] * 4
    for efac, size in [(1.0, -14.0), (1.5, -13.3)]
]


def with_a_binary(**noise):
    """Nothing of it may be left in a simulation."""
    array = bn.simulate_array(4, toas=60, uneven=True, timing_model=True, **noise)
    return bn.inject(array, LOUD, snr=100)


def assert_unit_normal(rows):
    """In mean and covariance, by Bonferroni's bound at 99.9%."""
    count, size = rows.shape
    most = stats.norm.isf(0.0005 / size**2)
    assert np.abs(rows.mean(axis=0)).max() < most / np.sqrt(count)
    errors = np.sqrt((1 + np.eye(size)) / count)
    assert np.abs((rows.T @ rows / count - np.eye(size)) / errors).max() < most


@pytest.mark.parametrize("background", [None, HD, replace(HD, correlations="none")])
def test_simulated_sinusoids_have_the_noises_covariance(background):
    weighting = InnerProduct(with_a_binary(red_noise=RED, background=background))
    frequencies, rng = np.array([4e-9, LOUD.frequency, 9.5e-9]), np.random.default_rng(0)
    both = [
        simulated_spectrum(weighting, frequencies, terms, 3000, rng)
        for terms in (weighting.terms_for(frequencies), None)
    ]
    for direct, at_toas in zip(*both, strict=True):
        np.testing.assert_allclose(direct.y, at_toas.y, atol=1e-8 * at_toas.y.max())
        assert_unit_normal(direct.whitened()[0])
    # Neighbouring frequencies are as correlated as in real data.
    direct, at_toas = (
        np.corrcoef(np.hstack([one.x.reshape(3000, -1) for one in spectrum]).T) for spectrum in both
    )
    assert np.abs(direct - at_toas).max() < 0.12 and np.abs(direct[8:16, 16:]).max() > 0.8


def test_a_simulation_is_in_the_red_noise_and_the_background_that_were_drawn():
    array, rng = with_a_binary(), np.random.default_rng(0)
    free = {"red_noise": bn.FreeRedNoise(modes=4)}
    free["background"] = bn.FreeBackground(modes=3, correlations="hd")
    model = Model(replace(array, **free), EARTH_TERM)
    marginalised, sizes = model.marginalised(12), np.array([-13.2, -17.0, -13.6, -14.0])
    columns = {
        "cell": np.zeros(2, int),
        "background_log10_amplitude": np.array([-12.0, HD.log10_amplitude]),
        "red_noise_log10_amplitude": np.array([sizes + 1, sizes]),
        "red_noise_gamma": np.full((2, 4), 3.0),
    }
    posterior = Draws(columns, np.array([-np.inf, 0.0]))
    found = [
        noise_simulation.simulated_grams(marginalised, posterior, rng)[..., -1] for _ in range(1500)
    ]

    laws = [bn.PowerLaw(size, 3, 4, span=array.span) for size in sizes]
    pulsars = [
        replace(one, noise=bn.NoiseModel(power_laws=(law,)))
        for one, law in zip(array, laws, strict=True)
    ]
    noise = draw_noise(replace(array, pulsars=pulsars, background=HD), rng, 30_000)
    places = [2 * (one.toas - array.start) / array.span - 1 for one in array]
    triples = zip(InnerProduct(array).pulsars, places, noise, strict=True)
    products = np.vstack(
        [one.whiten(chebyshev.chebvander(x, 11)[:, 4:9]).T @ one.whiten(n) for one, x, n in triples]
    )
    root = np.linalg.cholesky(np.cov(products))
    rows = np.array(found)[:, :, 12:17].reshape(len(found), -1)
    assert_unit_normal(linalg.solve_triangular(root, rows.T, lower=True).T)


def test_a_shift_is_one_series_under_every_noise_sample():
    array = replace(with_a_binary(), noise_draws=CHAIN)
    data = Model(replace(array, background=HD), EARTH_TERM).marginalised(10).data
    shifts = 1e-6 * np.random.default_rng(0).standard_normal((4, 16, 1))
    residuals = [
        one.residuals
        + term_columns(bn.PowerLaw(-20, 0, 3, span=array.span), one, array.start) @ own[:6]
        + chebyshev.chebval(2 * (one.toas - array.start) / array.span - 1, own[6:])
        for one, own in zip(array, shifts[..., 0], strict=True)
    ]
    shifted = replace(array.with_residuals(residuals), background=HD)
    plain = Model(shifted, EARTH_TERM).marginalised(10).data.grams[..., -1]
    found = noise_simulation.shifted_columns(data.grams, shifts[:, None])[..., 0]
    np.testing.assert_allclose(found[..., -1], plain[..., -1], rtol=1e-8)
    np.testing.assert_allclose(found, plain, atol=1e-8 * np.abs(plain).max())


@pytest.mark.parametrize("red_noise", [None, bn.FreeRedNoise(modes=3)])
def test_a_simulation_is_in_the_noise_samples_that_were_drawn(red_noise):
    array = replace(with_a_binary(), noise_draws=CHAIN, red_noise=red_noise)
    marginalised, rng = Model(array, EARTH_TERM).marginalised(10), np.random.default_rng(0)
    data = marginalised.data
    states = np.array([0, 1, 1, 0]) * (len(data.samples.rows) - 1)
    drawn = Draws({"cell": np.zeros(1, int), **marginalised.noise.values(states[None])})
    found = [
        noise_simulation.simulated_grams(marginalised, drawn, rng)[..., -1] for _ in range(500)
    ]
    terms = slice(-7, -3)
    root = np.linalg.cholesky(linalg.block_diag(*data.at_samples(states).grams[:, terms, terms]))
    rows = np.array(found)[:, range(4), states, terms].reshape(len(found), -1)
    assert_unit_normal(linalg.solve_triangular(root, rows.T, lower=True).T)


def _alone_and_simulated(red_noise, background):
    array = bn.simulate_array(20, toas=60, red_noise=red_noise, background=background, seed=2)
    free = {"red_noise": bn.FreeRedNoise(modes=5), "background": bn.FreeBackground(modes=5)}
    marginalised = Model(replace(array, **free), EARTH_TERM).marginalised(10).refined_for_noise()
    alone = noise_alone(marginalised, SourcePrior({}), 300, np.random.default_rng(0)).draws
    return alone.resampled(1000, np.random.default_rng(0)), noise_to_simulate(marginalised, alone)


def test_red_noise_that_no_one_pulsar_proves_is_still_simulated():
    alone, simulated = _alone_and_simulated(bn.PowerLaw(-13.8, 1.5, 5), None)
    near = [np.mean(abs(x["red_noise_log10_amplitude"] + 13.8) < 1) for x in (alone, simulated)]
    assert near[0] < 0.6 and near[1] > 0.8


def test_a_background_is_simulated_as_loud_as_the_data_allow_and_no_louder():
    name = "background_log10_amplitude"
    alone, simulated = _alone_and_simulated(None, None)
    assert np.quantile(alone[name], 0.7) < np.median(simulated[name]) < alone[name].max()
    assert np.median(simulated["red_noise_log10_amplitude"]) < -15.5
    alone, simulated = _alone_and_simulated(None, bn.Background(-14, modes=5))
    assert np.median(simulated[name]) == pytest.approx(-14, abs=0.1)
