"""The correlations' factor, with its small directions to first order, against dense algebra."""

import numpy as np
import pytest
from scipy import linalg

import bilby_nullstream as bn
from bilby_nullstream.model.model import Model
from bilby_nullstream.noise.common.correlation_factor import log_factors
from bilby_nullstream.noise.common.factor_series import FactorSeries
from bilby_nullstream.physics.antenna import random_directions, unit_vector
from bilby_nullstream.physics.correlations import hellings_downs
from bilby_nullstream.signals.circular.signal import EARTH_TERM


def gram_of_modes(rng, loudness, coverage):
    """A power law's 20 modes in a pulsar that was timed for part of the span, as W."""
    times, orders = rng.uniform(1 - coverage, 1, 200), np.arange(1, 11)
    phases = 2 * np.pi * np.outer(times, orders)
    columns = np.hstack([np.sin(phases), np.cos(phases)]) * np.tile(orders ** (-13 / 6), 2)
    gram = loudness * columns.T @ columns / 100
    return linalg.solve(np.eye(20) + gram, gram)


CORRELATIONS = {
    "hd": hellings_downs,
    "monopole": lambda positions: 0.99 + 0.01 * np.eye(len(positions)),
    "dipole": lambda positions: 0.9 * positions @ positions.T + 0.1 * np.eye(len(positions)),
}


@pytest.mark.parametrize(
    ("kind", "pulsars"),
    [("hd", 2), ("hd", 10), ("hd", 25), ("hd", 60), ("monopole", 25), ("dipole", 25)],
)
@pytest.mark.parametrize("loudness", [1e-3, 0.1, 10, 1e4])
@pytest.mark.parametrize("is_even", [True, False])
def test_the_factor_is_that_of_dense_algebra(kind, pulsars, loudness, is_even):
    rng = np.random.default_rng(pulsars)
    correlations = CORRELATIONS[kind](unit_vector(*random_directions(pulsars, rng)))
    levels = np.ones(pulsars) if is_even else 10 ** rng.uniform(-2, 1, pulsars)
    spans = np.ones(pulsars) if is_even else rng.uniform(0.3, 1, pulsars)
    grams = np.array(
        [gram_of_modes(rng, *one) for one in zip(loudness * levels, spans, strict=True)]
    )
    products = np.array([rng.multivariate_normal(np.zeros(20), gram) for gram in grams])

    apart, v = np.kron(correlations - np.eye(pulsars), np.eye(20)), products.ravel()
    matrix = np.eye(len(v)) + apart @ linalg.block_diag(*grams)
    expected = v @ linalg.solve(matrix, apart @ v) / 2 - np.linalg.slogdet(matrix)[1] / 2
    found = log_factors(grams[:, None].copy(), products[:, None], correlations)
    # These data all but rule out a loud monopole, whose logarithm of -6,000 is in single precision.
    assert found[0] == pytest.approx(expected, abs=0.02, rel=1e-4 if kind == "monopole" else 0)


def test_the_series_is_the_factor_and_leaves_to_it_what_it_cannot_serve():
    rng = np.random.default_rng(0)
    correlations = hellings_downs(unit_vector(*random_directions(50, rng)))

    def draws(scatter, count):
        levels = 1e4 * np.exp(scatter * rng.standard_normal((50, count)))
        return np.array(
            [[gram_of_modes(np.random.default_rng(p), x, 1) for x in levels[p]] for p in range(50)]
        )

    grams = np.concatenate([draws(0.4, 5), draws(5.0, 1)], axis=1)
    products = (np.linalg.cholesky(grams) @ rng.standard_normal((50, 6, 20, 1)))[..., 0]
    plain = log_factors(grams, products, correlations)
    errors = FactorSeries.of(correlations, draws(0.4, 12)).log_factors(grams, products) - plain
    assert 0 < np.abs(errors[:-1]).max() < 0.02 and errors[-1] == pytest.approx(0, abs=1e-9)
    unfit = FactorSeries.of(correlations, draws(5.0, 6))
    np.testing.assert_array_equal(unfit.log_factors(grams, products), plain)
    assert FactorSeries.of(correlations, 1e-5 * grams) is None


def test_many_pulsars_draws_get_the_same_weights_from_the_series(monkeypatch):
    array = bn.simulate_array(45, toas=100, timing_model=True, background=-14.2, seed=1)
    model = Model(bn.ModelChoice().applied_to(array), EARTH_TERM).marginalised(10).leaning
    cells = np.full(8, model.noise.log_weights.argmax())
    fast = model.exact(cells, None, np.random.default_rng(1)).log_correlations
    monkeypatch.setattr(
        FactorSeries, "log_factors", lambda own, *given: log_factors(*given, own.correlations)
    )
    plain = model.exact(cells, None, np.random.default_rng(1)).log_correlations
    assert 0 < np.abs(fast - plain).max() < 0.02
