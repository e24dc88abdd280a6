"""A chain's samples as each pulsar's noise states, against dense sums over the same states."""

import math
from dataclasses import replace

import dense
import numpy as np
import plain_earth_term as plain
import pytest
from numpy.polynomial import chebyshev
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.inference.checks.imitators import imitators
from bilby_nullstream.inference.search.source_subtraction import array_without, data_without
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.noise.states import samples
from bilby_nullstream.signals.circular.signal import EARTH_TERM

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

F, PRIOR = 9e-9, bn.AmplitudePrior.log_uniform(3e-15, 6e-14)
SOURCE = bn.Source(1.0, 0.4, F, cos_iota=0.6, pulsar_term=False)
RED = bn.PowerLaw(-14.6, 4, 5)


def with_three_samples(array):
    """They differ from pulsar to pulsar, and in their white noise too."""
    rows = [(-14.7, 4, 1.1), (-14.4, 3, 1.0), (-14.5, 4.5, 0.9)]
    draws = [
        [plain.noise_of(pulsar, *rows[(p + k) % 3]) for p, pulsar in enumerate(array)]
        for k in range(3)
    ]
    return replace(array, noise_draws=draws)


NOISE = bn.simulate_array(3, toas=20, uneven=True, timing_model=True, red_noise=RED, seed=2)
SMALL = with_three_samples(bn.inject(NOISE, SOURCE, snr=3))


def solved(model, frequency=F):
    prior = SourcePrior.isotropic(frequency, PRIOR)
    return solve(model, prior, np.random.default_rng(0), SamplerSettings(500, 400))


def apart(array, frequency=F):
    blocks = plain.each_pulsars_samples(array, frequency)
    return plain.log_bayes_factor(array, frequency, PRIOR, blocks)


def assert_agrees(posterior, expected, reference_error=0.02):
    """To four of the errors that are left when both sums have the same states."""
    error = math.hypot(posterior.error_with_signal, posterior.noise.error, reference_error)
    assert error < 0.1
    assert posterior.log_bayes_factor == pytest.approx(expected, abs=4 * error)


def warned_of_few(result):
    return [text for text in result.warnings if "noise draws count" in text]


def test_25_pulsars_that_hold_a_binary():
    noise = bn.simulate_array(25, toas=30, timing_model=True, red_noise=RED, seed=0)
    array = plain.with_chains(bn.inject(noise, SOURCE, snr=8), 60, np.random.default_rng(0))
    posterior, expected = solved(Model(array, EARTH_TERM)), apart(array)
    assert expected > 3 and posterior.details["noise_draws"] == 60
    assert_agrees(posterior, expected, reference_error=0.08)  # its scatter between seeds


@pytest.mark.parametrize(
    "background",
    [
        None,
        bn.Background(-14.4, modes=4, correlations="hd"),
        bn.FreeBackground((-15.5, -14), modes=4, correlations="hd"),
    ],
)
def test_localise_beside_a_background(background):
    array = replace(SMALL, background=background)
    result = bn.localise(array, F, prior=PRIOR, draws=500, model="paper")
    assert_agrees(
        result.posterior, plain.log_bayes_factor(array, F, PRIOR, plain.all_together(array, F))
    )
    assert result.summary.details["noise_draws"] == 3
    assert warned_of_few(result)


def test_free_red_noise_takes_the_place_of_each_samples_own():
    array = replace(SMALL, red_noise=bn.FreeRedNoise((-15.5, -13.5), (3, 5), modes=5))
    grid = [(a, gamma) for a in np.arange(-15.4, -13.5, 0.2) for gamma in (3.33, 4, 4.67)]
    laws, blocks = [bn.PowerLaw(*one, 5, span=array.span) for one in grid], []
    for p, own in enumerate(zip(*array.noise_draws, strict=True)):
        models = [
            plain.alone(array, p, replace(noise, power_laws=(law,)))
            for noise in own
            for law in laws
        ]
        log_likelihoods = np.reshape([*map(dense.log_noise_likelihood, models)], (len(own), -1))
        blocks.append(plain.states_of(models, F, special.log_softmax(log_likelihoods, 1).ravel()))
    expected = plain.log_bayes_factor(array, F, PRIOR, blocks)
    result = bn.localise(array, F, prior=PRIOR, draws=500, model="paper")
    assert abs(expected - apart(SMALL)) > 0.5
    assert_agrees(result.posterior, expected)
    assert result.summary.details["noise_draws"] == 3 and "red_noise" in result.tables()


def test_fewer_samples_are_kept_at_higher_frequencies(monkeypatch):
    model, high = Model(SMALL, EARTH_TERM), 4e-8
    everything = solved(model)
    monkeypatch.setattr(samples, "_MOST_ENTRIES", everything.marginalised.data.grams.size)
    monkeypatch.setattr(samples, "_FEWEST_SAMPLES", 2)
    assert everything.details["noise_draws"] == 3
    fewer = solved(model, high)
    assert fewer.details["noise_draws"] == 2 and "lower frequencies" in fewer.doubts[-1]
    kept = replace(SMALL, noise_draws=SMALL.noise_draws[:2])
    assert_agrees(fewer, apart(kept, high))


def test_taking_a_signal_out_reweights_the_samples():
    model = Model(SMALL, EARTH_TERM)
    data = model.marginalised(6).data
    signals = np.random.default_rng(0).normal(3e-8, 3e-8, (3, 9, 6))
    grid = model.noise_grid(data_without(data, signals, 2.0), {})
    left = array_without(SMALL, signals)
    for p, states in enumerate(grid.states(grid.cells[0])):
        basis = chebyshev.chebvander(2 * (SMALL.pulsars[p].toas - SMALL.start) / SMALL.span - 1, 5)
        variances, axes = np.linalg.eigh(2 * np.cov(signals[p].T, bias=True))
        scatter = (bn.BasisNoise("scatter", basis @ axes, variances),)
        expected = [
            dense.log_noise_likelihood(plain.alone(left, p, replace(draw[p], extra=scatter)))
            - dense.log_noise_likelihood(plain.alone(SMALL, p, draw[p]))
            for draw in SMALL.noise_draws
        ]
        assert np.ptp(expected) > 0.1
        np.testing.assert_allclose(states.log_posterior, special.log_softmax(expected), atol=1e-6)


@pytest.mark.long
def test_a_scan_and_its_second_look():
    noise = bn.simulate_array(7, toas=30, timing_model=True, red_noise=RED, seed=0)
    frequencies, second = np.array([F, 2e-8]), bn.Source(4.0, -0.5, 2e-8, pulsar_term=False)
    array = with_three_samples(bn.inject(noise, [SOURCE, second], snr=[12, 8]))
    result = bn.scan(
        array, frequencies=frequencies, prior=PRIOR, draws=200, limits=False, model="paper"
    )
    assert result.frequency == F
    assert result.second.has_evidence and result.second.frequency == frequencies[1]
    (row,) = result.spectrum[result.spectrum["frequency"] == frequencies[1]]
    assert row["log_bayes_factor"] == pytest.approx(apart(array, frequencies[1]), abs=0.25)


def test_validate_sums_the_imitators_over_the_samples():
    result = bn.validate(SMALL, F, prior=PRIOR, model="paper")
    found, errors = result.log_bayes_factors, result.errors
    ((x, y, log_weights),) = plain.all_together(SMALL, F)
    each = [
        imitators(SinusoidInnerProducts(F, own.reshape(-1, 2), gram), SMALL.positions, PRIOR)
        for own, gram in zip(x, y, strict=True)
    ]
    for name in ("unrelated", "clock", "ephemeris", "background"):
        expected = special.logsumexp([getattr(one, name) for one in each] + log_weights)
        assert found[name] == pytest.approx(expected, abs=4 * errors[name]), name
    assert found["earth_term"] == pytest.approx(apart(SMALL), abs=0.15)


def test_bilbys_likelihood_is_reweighted_to_the_sum_over_samples(tmp_path):
    priors = bn.BinaryPriorDict(frequency=F, amplitude=PRIOR)
    likelihood = bn.FreeNoiseLikelihood(SMALL, priors)
    result = bn.sample(likelihood, priors, outdir=tmp_path, nsamples=500)
    assert_agrees(result.skymap.posterior, apart(SMALL))
    assert warned_of_few(result)


def test_a_target_under_the_full_model_is_doubted_for_too_few_samples():
    target = bn.Target("A", ra=4.0, dec=-0.5, frequency=2e-8, distance=100.0, redshift=0.02)
    result = bn.targets(SMALL, [target], draws=100)
    assert any("may come out too faint" in text for text in result.assumptions)
    assert any("sampl" in text and "A" in text.split() for text in result.warnings)


@pytest.mark.parametrize(("snr", "is_absorbed"), [(0, False), (2, False), (25, True)])
def test_a_chain_that_absorbed_a_loud_binary_is_warned_of(snr, is_absorbed):
    noise = bn.simulate_array(5, toas=30, timing_model=True, red_noise=RED, seed=0)
    array = plain.with_chains(bn.inject(noise, SOURCE, snr=snr), 60, np.random.default_rng(0))
    posterior = solved(Model(array, EARTH_TERM))
    assert [("absorbed the signal" in text) for text in posterior.doubts] == [True] * is_absorbed
    assert (posterior.error > 0.5) == is_absorbed


@pytest.mark.parametrize(("count", "remedies"), [(25, []), (5, ["give more draws"])])
def test_a_loud_binary_that_no_sample_absorbs_needs_only_enough_of_them(count, remedies):
    array = bn.inject(bn.simulate_array(5, toas=30), SOURCE, snr=25)
    draws = [
        [plain.noise_of(one, a, 4, 1.0) for one in array] for a in np.linspace(-18, -17, count)
    ]
    posterior = solved(Model(replace(array, noise_draws=draws), EARTH_TERM))
    assert [text.rpartition(": ")[2] for text in posterior.doubts] == remedies
    assert posterior.error < 0.1
