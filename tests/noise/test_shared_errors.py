"""Errors of the clock and the ephemeris, against dense matrices; and whether the data show one."""

from dataclasses import replace

import dense
import numpy as np
import plain_earth_term as plain
import pytest

import bilby_nullstream as bn
from bilby_nullstream.analyses.model_for import model_for
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.checks.noise_models import noise_models
from bilby_nullstream.inference.significance.noise_simulation import simulated
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.evidences import noise_evidences
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.signals.circular.signal import EARTH_TERM

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

F, AMPLITUDES = 7e-9, bn.AmplitudePrior.log_uniform(3e-15, 6e-14)
PRIOR, SETTINGS = SourcePrior.isotropic(F, AMPLITUDES), SamplerSettings(400, 400)
CLOCK, EPHEMERIS = bn.SharedError("clock", -13.0, 3, 6), bn.SharedError("ephemeris", -13.5, 4, 3)
HD = bn.Background(-14.8, modes=4, correlations="hd")
SOURCE = bn.Source(1.0, 0.4, F, pulsar_term=False)


def array_with(errors=(), background=HD, pulsars=9, seed=0):
    shape = {"toas": 20, "uneven": True, "timing_model": True}
    return bn.simulate_array(
        pulsars, **shape, background=background, shared_errors=errors, seed=seed
    )


@pytest.mark.parametrize("background", [None, HD, replace(HD, correlations="none")])
def test_fixed_errors_are_those_of_dense_algebra(background):
    array = array_with([CLOCK, EPHEMERIS], background, pulsars=6)
    weighting, (x, y) = InnerProduct(array), dense.products(array, F)
    np.testing.assert_allclose(weighting.products(F).x.ravel(), x, atol=1e-4 * np.abs(x).max())
    np.testing.assert_allclose(weighting.products(F).dense_y, y, atol=1e-4 * y.max())
    fewer = replace(array, shared_errors=[EPHEMERIS])
    gain = weighting.log_noise_likelihood - InnerProduct(fewer).log_noise_likelihood
    expected = dense.log_noise_likelihood(array) - dense.log_noise_likelihood(fewer)
    assert gain == pytest.approx(expected, rel=1e-5)
    assert weighting.chi2 / (6 * 17) == pytest.approx(1, abs=0.4)  # so they were simulated alike


@pytest.fixture(scope="module")
def posterior():
    """In a free background."""
    array = bn.inject(array_with([CLOCK, EPHEMERIS]), SOURCE, snr=4)
    free = bn.FreeBackground((-15.4, -14.2), modes=4, correlations="hd")
    rng = np.random.default_rng(0)
    return solve(Model(replace(array, background=free), EARTH_TERM), PRIOR, rng, SETTINGS)


def test_the_sampler_marginalises_them_beside_a_free_background(posterior):
    array = posterior.model.array
    expected = plain.log_bayes_factor(array, F, AMPLITUDES, plain.all_together(array, F))
    assert posterior.error < 0.08
    assert posterior.log_bayes_factor == pytest.approx(expected, abs=4 * posterior.error)


def test_the_backgrounds_evidence_is_that_beside_them(posterior):
    array = posterior.model.array
    found = noise_evidences(posterior, np.random.default_rng(0))
    without = dense.log_noise_likelihood(replace(array, background=None))
    for kind, name in [("none", "uncorrelated_background"), ("hd", "correlated_background")]:
        free = replace(array.background, correlations=kind)
        models = plain.joint_models(replace(array, background=free))[0]
        each = list(map(dense.log_noise_likelihood, models))
        expected = np.logaddexp.reduce(each) - np.log(len(each)) - without
        assert found[name]["without_binary"].value == pytest.approx(expected, abs=0.15)


def test_the_imitators_noise_has_them(posterior):
    models = noise_models(posterior, F, AMPLITUDES, 100, np.random.default_rng(0))
    _, y, log_weights = plain.all_together(posterior.model.array, F)[0]
    weights = np.exp(models.log_weights)
    assert weights.sum() == pytest.approx(1, abs=0.25)
    found = np.tensordot(weights / weights.sum(), [one.dense_y for one in models.products], 1)
    expected = np.tensordot(np.exp(log_weights), y, 1)
    np.testing.assert_allclose(found, expected, atol=0.1 * expected.max())


def test_in_free_red_noise_a_draws_weight_is_dense_algebra_on_average():
    array = replace(array_with([CLOCK, EPHEMERIS]), red_noise=bn.FreeRedNoise(modes=6))
    model = Model(array, EARTH_TERM)
    marginalised, rng = model.marginalised(8), np.random.default_rng(0)
    noise, offsets = marginalised.noise, []
    for levels in rng.random((4, len(array), 1)):
        normals = rng.standard_normal((100, noise.errors.centre.size))
        signals = np.zeros((len(array), 100, 0))
        _, states, factors, _ = marginalised._in_cell(
            noise.cells[0], signals, levels.repeat(100, axis=1), normals
        )
        own = noise.under(marginalised.data, states[0]).with_red_noise(
            noise.variances(noise.cells[0])
        )
        apart = -(own.grams[:, -1, -1] + own.log_determinants).sum() / 2
        amplitudes = states[0] % len(noise.red_cells.squares)
        values = noise.values(states[0])
        values["red_noise_log10_amplitude"] = np.log10(noise.red_cells.squares[amplitudes]) / 2
        exact = dense.log_noise_likelihood(model.weighting_at(noise.cells[0], values).array)
        offsets.append(apart + np.logaddexp.reduce(factors) - exact)
        assert np.std(factors) < 0.5
    assert np.ptp(offsets) < 0.15


def test_a_limit_is_that_of_the_closed_form():
    array, rng = array_with([CLOCK, EPHEMERIS], seed=1), np.random.default_rng(0)
    model, prior = Model(array, EARTH_TERM), SourcePrior.isotropic(F, bn.AmplitudePrior.flat())
    exact = solve(model, prior, rng).upper_limit().amplitude.item()
    found = solve(model, prior, rng, SETTINGS, with_signals=True, limit_on="amplitude")
    limit = found.upper_limit()
    assert limit.amplitude == pytest.approx(exact, abs=4 * limit.error) and limit.error < exact / 15


def test_a_loud_binary_is_found_beside_an_error_that_takes_much_of_it():
    loud = bn.SharedError("ephemeris", -12.5, 3, 6)
    array = bn.inject(array_with([loud], None), SOURCE, snr=25)
    model, prior = (
        Model(array, EARTH_TERM),
        SourcePrior.isotropic(F, bn.AmplitudePrior.log_uniform()),
    )
    rng = np.random.default_rng(0)
    exact = solve(model, prior, rng).log_bayes_factor
    first, found = (
        solve(model, prior, rng, SETTINGS._replace(refits=refits), with_signals=True)
        for refits in (0, 2)
    )
    assert first.log_bayes_factor > 0.9 * exact  # as a survey must be, for its band to be followed
    assert found.log_bayes_factor == pytest.approx(exact, abs=0.3)
    assert found.samples.effective_size > 100


def test_simulated_data_have_errors_of_their_own(posterior):
    other = simulated(posterior.marginalised, posterior.noise.draws, np.random.default_rng(0))
    centre = other.noise.errors.centre
    assert not np.allclose(centre, posterior.marginalised.noise.errors.centre)
    found = solve(posterior.model, PRIOR, np.random.default_rng(0), marginalised=other)
    assert found.log_bayes_factor < 1.5


def shown(array, **choice):
    array = replace(array, red_noise=bn.FreeRedNoise(modes=6))
    chosen = bn.ModelChoice(mend_noise=False, **choice)
    return {one.kind: one for one in model_for(array, chosen, EARTH_TERM).array.shared_errors}


@pytest.mark.parametrize("errors", [[CLOCK], [EPHEMERIS], [CLOCK, EPHEMERIS]])
def test_the_full_model_finds_an_error_that_it_was_not_told(errors):
    found = shown(array_with(errors, pulsars=12))
    assert found.keys() == {one.kind for one in errors}
    for true in errors:  # at two cycles in the span, where it is best measured
        level = [x.log10_amplitude - x.gamma / 2 * np.log10(0.21) for x in (true, found[true.kind])]
        assert 0 < abs(level[0] - level[1]) < 0.4


def test_neither_a_background_nor_a_binary_nor_one_pulsar_passes_for_one():
    for seed in range(3):
        quiet = array_with(background=replace(HD, log10_amplitude=-14.0), seed=seed)
        glitch = [one.residuals for one in quiet]
        glitch[seed] = glitch[seed] + 1e-5 * (np.arange(20) > 9)
        loud = bn.inject(quiet, replace(SOURCE, ra=2.0 * seed), snr=50)
        assert not any(map(shown, [quiet, quiet.with_residuals(glitch), loud]))


def test_an_error_can_be_asked_for_or_refused():
    assert shown(array_with(), clock_error=True)["clock"].log10_amplitude < -14
    assert not shown(array_with([CLOCK]), clock_error=False, ephemeris_error=False)
    assert not shown(array_with([CLOCK], pulsars=5))
    assert shown(replace(array_with([CLOCK]), shared_errors=CLOCK)) == {"clock": CLOCK}


def test_the_command_line_offers_them_and_a_result_says_so(tmp_path):
    bn.write_array(array_with([CLOCK], None), tmp_path / "data")
    words = f"localise {tmp_path}/data --paper-model --frequency 7nHz --nside 2 --clock-error"
    assert main([*words.split(), "--outdir", str(tmp_path)]) == 0
    result = bn.load(tmp_path)
    assert [one.kind for one in result.settings["shared_errors"]] == ["clock"]
    assert "A clock error is marginalised" in str(result.assumptions)
    assert not result.summary.has_evidence


def test_what_cannot_hold_them_says_so():
    with pytest.raises(bn.InputError, match="no shared error"):
        bn.localise(array_with([CLOCK]), any_waveform=True, model="paper")
    with pytest.raises(bn.InputError, match="'clock' or 'ephemeris'"):
        bn.SharedError("calendar", -14)
    with pytest.raises(bn.InputError, match="of each kind at most"):
        array_with([CLOCK, CLOCK])
