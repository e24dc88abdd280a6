import warnings
from dataclasses import replace

import bilby
import numpy as np
import plain_pulsar_term
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.model import circle_mean
from bilby_nullstream.model.pulsar_term.likelihood import PARAMETERS
from bilby_nullstream.plugin.pulsar_term_likelihood import pulsar_term_priors

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")


def parameters(source):
    return {name: getattr(source, name) for name in PARAMETERS}


@given(st.integers(0, 10**6), st.floats(-3, 6), st.floats(-3, 6))
def test_the_phase_mean_at_any_snr(seed, log_linear, log_quadratic):
    scales = 10 ** np.repeat([log_linear, log_quadratic], 2)
    a, b, c, d = scales * np.random.default_rng(seed).normal(size=4)
    phase = np.arange(60_000) * 2 * np.pi / 60_000
    terms = a * np.cos(phase) + b * np.sin(phase) + c * np.cos(2 * phase) + d * np.sin(2 * phase)
    top, factor = circle_mean.mean_of(
        *circle_mean.principal(a, b, c, d), circle_mean.quarter_circle()
    )
    assert top + np.log(factor) == pytest.approx(special.logsumexp(terms, b=1 / 60_000), abs=5e-4)


@pytest.mark.parametrize(
    ("frequency", "chirp_mass", "snr"),
    [(3e-9, 1e7, 100), (6e-9, 5e9, 100), (2e-8, 1e9, 1), (2e-8, 1e8, 10), (5e-8, 1e9, 25)],
)
def test_the_kernel_is_the_plain_sum(frequency, chirp_mass, snr):
    array, source = plain_pulsar_term.case(frequency, chirp_mass, snr, seed=snr, pulsars=3)
    found = bn.PulsarTermLikelihood(array).log_likelihood_ratio(parameters(source))
    assert found == pytest.approx(plain_pulsar_term.log_ratio(array, source), abs=0.01)


def test_tables_and_exact_distances_change_nothing():
    array, source = plain_pulsar_term.case(8e-9, 3e9, 20, seed=0, pulsars=3)
    alone, ranged = (
        bn.PulsarTermLikelihood(array, priors).log_likelihood_ratio(parameters(source))
        for priors in (None, pulsar_term_priors((1e-9, 6e-8)))
    )
    assert ranged == pytest.approx(alone, abs=1e-4)
    exact, nearly = (
        bn.PulsarTermLikelihood(
            replace(array, pulsars=[replace(pulsar, distance=(1.0, sigma)) for pulsar in array])
        ).log_likelihood_ratio(parameters(source))
        for sigma in (0.0, 1e-4)
    )
    assert exact == pytest.approx(nearly, abs=1e-3)


def test_the_table_grows_and_nonsense_is_refused():
    array, source = plain_pulsar_term.case(3e-8, 1e8, 10, seed=0, pulsars=3)
    likelihood = bn.PulsarTermLikelihood(array, pulsar_term_priors(4e-9))
    expected = bn.PulsarTermLikelihood(array).log_likelihood_ratio(parameters(source))
    assert likelihood.log_likelihood_ratio(parameters(source)) == pytest.approx(expected)
    for name, value in [
        ("ra", np.nan),
        ("chirp_mass", -1.0),
        ("frequency", 0.0),
        ("frequency", 5e-5),
    ]:
        with pytest.raises(bn.InputError):
            likelihood.log_likelihood_ratio({**parameters(source), name: value})


def test_a_source_behind_a_pulsar_leaves_it_a_finite_likelihood():
    array, source = plain_pulsar_term.case(8e-9, 3e9, 10, seed=0, pulsars=3)
    behind = replace(source, ra=array.pulsars[1].ra, dec=array.pulsars[1].dec)
    found = bn.PulsarTermLikelihood(array).log_likelihood_ratio(parameters(behind))
    assert found == pytest.approx(plain_pulsar_term.log_ratio(array, behind), abs=0.01)


def test_drift_and_correlations_are_warned_of():
    array, source = plain_pulsar_term.case(3e-8, 5e9, 30, seed=0, pulsars=3)
    with pytest.warns(bn.ResultWarning, match="would drift"):
        bn.PulsarTermLikelihood(array).log_likelihood_ratio(parameters(source))
    with pytest.warns(bn.ResultWarning, match="treated as uncorrelated"):
        correlated = bn.PulsarTermLikelihood(
            replace(array, background=bn.Background(-14, correlations="hd"))
        )
    apart = bn.PulsarTermLikelihood(replace(array, background=bn.Background(-14)))
    light = {**parameters(source), "chirp_mass": 1e8}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert correlated.log_likelihood_ratio(light) == apart.log_likelihood_ratio(light)
    assert not apart.posterior_warnings(light)
    assert "100% of the posterior" in apart.posterior_warnings(parameters(source))[0]


@pytest.mark.parametrize(
    "options",
    [
        {"frequency": (5e-9, 1.5e-8), "amplitude": bn.AmplitudePrior.log_uniform(1e-15, 3e-14)},
        {"frequency": 8e-9, "position": (1.0, 0.3), "distance": 300.0},
    ],
)
def test_the_sampler_gives_the_prior_average_of_the_likelihood(options, tmp_path):
    array, _ = plain_pulsar_term.case(8e-9, 3e9, 5, seed=1, pulsars=3)
    priors = bn.BinaryPriorDict(chirp_mass=bilby.prior.LogUniform(1e8, 6e9), **options)
    likelihood = bn.PulsarTermLikelihood(array, priors)
    result = bilby.run_sampler(
        likelihood, priors, sampler="nullstream", outdir=tmp_path, nsamples=1000, seed=0, save=False
    )
    bilby.core.utils.random.seed(0)
    draws = priors.sample(2_000_000)
    ratios = likelihood.log_likelihood_ratios(draws)
    assert 1 / np.sum(special.softmax(ratios) ** 2) > 1000, "the reference is too rough"
    assert result.log_bayes_factor == pytest.approx(special.logsumexp(ratios, b=5e-7), abs=0.1)
    for name in ("frequency", "chirp_mass", "cos_iota", "phase"):
        mean, found = special.softmax(ratios) @ draws[name], result.posterior[name]
        assert found.mean() == pytest.approx(mean, abs=0.15 * found.std() + 1e-20), name


def test_the_mock_challenge(data_folder, tmp_path):
    folder, truth = data_folder / "mdc2", (4.066617, np.pi / 2 - 1.431170)
    array = bn.read_array(folder / "dataset_3b", folder / "group1_psr_noise.json")
    earth_term = bn.localise(array, 6.1e-9)
    assert earth_term.crossmatch(*truth).searched_probability > 0.999
    assert any("not an Earth term alone" in text for text in earth_term.summary.warnings)

    priors = pulsar_term_priors(6.1e-9)
    likelihood = bn.PulsarTermLikelihood(array, priors)
    result = bilby.run_sampler(
        likelihood, priors, sampler="nullstream", outdir=tmp_path, nsamples=1500, seed=0, save=False
    )
    skymap = bn.SkyMap.from_result(result)
    assert skymap.crossmatch(*truth).searched_probability < 0.9
    assert skymap.credible_area(0.9) < 100
    low, high = result.posterior["chirp_mass"].quantile([0.05, 0.95])
    assert low < 5e9 < high
