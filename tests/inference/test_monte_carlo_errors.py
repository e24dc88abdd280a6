"""The errors that a sampled result states are its scatter between seeds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream.inference.solve import bin_draws
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import SURVEY, solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.signals.circular.signal import EARTH_TERM, WITH_PULSAR_TERMS

LOG_UNIFORM = bn.AmplitudePrior.log_uniform()
FIVE = bn.simulate_array(5, toas=40, timing_model=True, seed=2)


def assert_scatter_is_as_stated(values, errors):
    low, high = stats.chi2(len(values) - 1).interval(0.999)
    assert low < len(values) * np.var(values) / np.mean(np.square(errors)) < high


def test_limits_on_three_pulsars_are_good_to_five_percent_and_say_so():
    array = replace(
        bn.simulate_array(3, toas=40, background=bn.Background(-14.6, modes=4), seed=1),
        red_noise=bn.FreeRedNoise(modes=4),
        background=bn.FreeBackground((-15.5, -14), modes=4, correlations="hd"),
    )
    model = Model(array, WITH_PULSAR_TERMS)
    prior = SourcePrior.isotropic(1e-8, LOG_UNIFORM, CHIRP_MASSES)
    rows = []
    for seed in range(14):
        found = solve(model, prior, np.random.default_rng(seed), SURVEY, limit_on="amplitude")
        limit = float(found.upper_limit().amplitude)
        error = found.under_flat_prior("amplitude").error_of_limit("amplitude", 0.95) / limit
        assert error <= 0.05 and not found.doubts
        rows.append((np.log(limit), error, found.log_bayes_factor, found.error))
    columns = np.transpose(rows)
    assert_scatter_is_as_stated(*columns[:2])
    assert_scatter_is_as_stated(*columns[2:])


def test_a_limit_under_a_flat_prior_is_as_good():
    prior = SourcePrior.isotropic(1e-8, bn.AmplitudePrior.flat(), CHIRP_MASSES)
    rng = np.random.default_rng(0)
    flat = solve(Model(FIVE, WITH_PULSAR_TERMS), prior, rng, SURVEY, limit_on="amplitude")
    limit = float(flat.upper_limit().amplitude)
    assert flat.samples.error_of_limit("amplitude", 0.95) <= 0.05 * limit
    prior = SourcePrior.isotropic(1e-8, LOG_UNIFORM, CHIRP_MASSES)
    other = solve(Model(FIVE, WITH_PULSAR_TERMS), prior, rng, SURVEY, limit_on="amplitude")
    assert limit == pytest.approx(other.upper_limit().amplitude, rel=3.3 * 0.05 * 2**0.5, abs=0)


def test_a_bin_whose_survey_leaves_a_rough_limit_is_run_again(monkeypatch):
    hasty = SURVEY._replace(draws=50, most_tries=1)
    monkeypatch.setattr("bilby_nullstream.inference.solve.solve.SURVEY", hasty)
    prior = SourcePrior.isotropic((1e-8, 1.7e-8), LOG_UNIFORM, CHIRP_MASSES)
    rng = np.random.default_rng(0)
    found = solve(
        Model(FIVE, WITH_PULSAR_TERMS),
        prior,
        rng,
        SamplerSettings(40, 400, 0),
        limit_on="amplitude",
    )
    limits = [row.posterior.upper_limit() for row in found.spectrum()]
    assert [limit.error <= 0.05 * limit.amplitude for limit in limits] == [True, True]


def test_a_map_states_the_error_of_its_area():
    array = bn.inject(FIVE, bn.Source(1.0, 0.3, 1e-8, pulsar_term=False), snr=12)
    model, prior, rows = Model(array, EARTH_TERM), SourcePrior.isotropic(1e-8, LOG_UNIFORM), []
    for seed in range(12):
        found = solve(
            model, prior, np.random.default_rng(seed), SamplerSettings(300, 200), with_signals=True
        )
        skymap = found.skymap()
        rows.append((skymap.credible_area(0.9), skymap.meta["area_90_error"]))
    assert_scatter_is_as_stated(*np.transpose(rows))
    assert found.skymap(8).meta["area_90_error"] == rows[-1][1]


@pytest.mark.parametrize("seed", range(6))
def test_a_few_stray_samples_do_not_widen_a_region(seed):
    rng, sigma, strays = np.random.default_rng(seed), 0.05, 4
    ra = np.append(rng.normal(1, sigma, 1000), rng.uniform(0, 2 * np.pi, strays))
    dec = np.append(rng.normal(0, sigma, 1000), np.arcsin(rng.uniform(-1, 1, strays)))
    expected = -2 * np.pi * np.degrees(sigma) ** 2 * np.log(1 - 0.9 * len(ra) / 1000)
    assert bn.SkyMap.from_samples(ra, dec).credible_area(0.9) == pytest.approx(expected, rel=0.13)


def test_a_map_of_few_draws_holds_new_ones_as_often_as_it_says():
    """As with two sources, whose pairs can be worth only a hundred draws."""
    rng, missed = np.random.default_rng(0), []

    def directions(count):
        is_minor = rng.random(count) < 0.03
        return rng.normal(1 + is_minor, 0.08), rng.normal(0, 0.15, count)

    for _ in range(40):
        skymap = bn.SkyMap.from_samples(*directions(100))
        levels = skymap.crossmatch(*directions(2000)).searched_probability
        missed.append([np.mean(levels > 0.9), np.mean(levels > 0.99)])
    excesses = (np.mean(missed, axis=0) - [0.1, 0.01]) / stats.sem(missed)
    # So few draws cannot place a hundredth of the probability, so that region may be too wide.
    assert abs(excesses[0]) < 3.3 and excesses[1] < 3.3


def test_a_run_that_has_not_converged_is_repeated_with_more_live_points(monkeypatch):
    climb, live_points = bin_draws.climb, []

    def wrong_at_first(log_likelihood, periodic, count, rng):
        pool = climb(log_likelihood, periodic, count, rng)
        pool.values += 0 if live_points else 3
        live_points.append(count)
        return pool

    monkeypatch.setattr(bin_draws, "climb", wrong_at_first)
    monkeypatch.setattr(type(EARTH_TERM), "direct_kernel", lambda *_: None)
    prior = SourcePrior.isotropic(1e-8, LOG_UNIFORM)
    found = solve(
        Model(FIVE, EARTH_TERM),
        prior,
        np.random.default_rng(0),
        SamplerSettings(200, 200),
        with_signals=True,
    )
    assert live_points == [200, 400] and not found.doubts and found.error < 0.05
