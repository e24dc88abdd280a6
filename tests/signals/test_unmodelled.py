"""The map that assumes no waveform, against dense matrices and plain sums, and on faulty data."""

import json
import pickle
from dataclasses import replace

import astropy.units as u
import dense
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.model.choice import ModelChoice
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.reduced import reduce, weighted
from bilby_nullstream.physics.antenna import random_directions
from bilby_nullstream.physics.correlations import hellings_downs
from bilby_nullstream.signals.unmodelled.adaptive_grid import AdaptiveGrid, Axis
from bilby_nullstream.signals.unmodelled.checks import against_red_noise, band_test
from bilby_nullstream.signals.unmodelled.fixed_noise import (
    BandData,
    _transport,
    solve_in_fixed_noise,
)
from bilby_nullstream.signals.unmodelled.likelihood import (
    SpectrumPrior,
    band_harmonics,
    with_process,
)
from bilby_nullstream.signals.unmodelled.lines import Lines, find_lines
from bilby_nullstream.signals.unmodelled.shared_processes import correlation_gain
from bilby_nullstream.simulation.arrays import with_new_noise
from bilby_nullstream.sky import pixels

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning")
NOISE = bn.simulate_array(8, toas=40, uneven=True, timing_model=True, seed=1)
HARMONICS = np.arange(1, 5)
PLACE = (1.0, 0.3)


def localise(array, modes=4, model="paper", **options):
    band = 0.5 / array.span, (modes + 0.5) / array.span
    return bn.localise(array, any_waveform=True, frequency_range=band, model=model, **options)


def in_band(array, harmonics=HARMONICS, terms=0):
    modes = max(int(harmonics[-1]), array.background.modes if array.background else 0)
    data = reduce(array, [weighted(pulsar) for pulsar in array], modes, terms)
    return BandData(array.span, array.positions, harmonics, data, array.background)


def times_and_owners(array):
    owners = np.repeat(range(len(array)), [len(pulsar.toas) for pulsar in array])
    return np.concatenate([pulsar.toas for pulsar in array]), owners


def autocovariance(lags, span, harmonics, rms, gamma):
    power = rms**2 * harmonics**-gamma / np.sum(harmonics**-gamma)
    return np.cos(2 * np.pi * lags[..., None] * harmonics / span) @ power


def signal_covariance(array, place, harmonics, rms, gamma, pulsar_term):
    times, owners = times_and_owners(array)
    response = bn.antenna_patterns(*place, array.positions)
    between = response @ response.T * (1 + pulsar_term * np.eye(len(array)))
    in_time = autocovariance(times[:, None] - times, array.span, harmonics, rms, gamma)
    return between[np.ix_(owners, owners)] * in_time


def dense_log_likelihood(array, more=0.0):
    basis = dense._outside_the_timing_models(array)
    data = basis.T @ np.concatenate([pulsar.residuals for pulsar in array])
    covariance = basis.T @ (dense.covariance(array) + more) @ basis
    return -(data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]) / 2


def added(array, series):
    _, owners = times_and_owners(array)
    return array.with_residuals([p.residuals + series[owners == i] for i, p in enumerate(array)])


def with_wave(array, rms, pulsar_term, place=PLACE, seed=0):
    """A draw from the model itself, at slope 2."""
    covariance = signal_covariance(array, place, HARMONICS, rms, 2.0, pulsar_term)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return added(array, root @ np.random.default_rng(seed).standard_normal(len(values)))


@pytest.mark.parametrize("pulsar_term", [False, True])
@pytest.mark.parametrize(
    ("harmonics", "background", "timing_model"),
    [
        (np.arange(1, 31), None, True),
        (np.arange(3, 8), bn.Background(-14.3, modes=12), True),
        (np.arange(6, 7), bn.Background(-14, 3.0, modes=2), False),
    ],
)
def test_the_integral_is_the_dense_one(pulsar_term, harmonics, background, timing_model):
    red = bn.PowerLaw(-13.8, 3.0, modes=7)
    array = bn.simulate_array(
        5, toas=36, uneven=True, timing_model=timing_model, red_noise=red, background=background
    )
    array, pulsar = with_wave(array, 3e-7, pulsar_term), array.pulsars[0]
    places = [PLACE, (pulsar.ra, pulsar.dec), (pulsar.ra + np.pi, -pulsar.dec), (0.0, np.pi / 2)]
    points = [(-9.0, 0.0), (-6.5, 2.0), (-5.0, 0.0), (-4.0, 7.0)]
    found = in_band(array, harmonics).log_ratios(points, *np.transpose(places), pulsar_term)
    alone = dense_log_likelihood(array)
    for (log_rms, gamma), row in zip(points, found, strict=True):
        for place, value in zip(places, row, strict=True):
            signal = signal_covariance(array, place, harmonics, 10**log_rms, gamma, pulsar_term)
            assert value == pytest.approx(dense_log_likelihood(array, signal) - alone, abs=1e-6)


@pytest.mark.parametrize("pulsar_term", [False, True])
def test_the_waveform_is_the_dense_regression(pulsar_term):
    array = with_wave(NOISE, 2e-7, pulsar_term)
    response = bn.antenna_patterns(*PLACE, array.positions)
    model = in_band(array).model((2.0,))
    mean, covariance = model.coefficients(response, 2e-7, pulsar_term)
    (times, owners), time = times_and_owners(array), array.start + 0.3 * array.span
    modes = np.kron(np.eye(2), np.exp(2j * np.pi * 0.3 * HARMONICS).view(float) @ model.root)

    basis = dense._outside_the_timing_models(array)
    signal = signal_covariance(array, PLACE, HARMONICS, 2e-7, 2.0, pulsar_term)
    total = basis.T @ (dense.covariance(array) + signal) @ basis
    cross = response[owners].T * autocovariance(times - time, array.span, HARMONICS, 2e-7, 2.0)
    gain = np.linalg.solve(total, basis.T @ cross.T).T @ basis.T
    residuals = np.concatenate([pulsar.residuals for pulsar in array])
    np.testing.assert_allclose(modes @ mean, gain @ residuals, rtol=1e-6)
    expected = 4e-14 * np.eye(2) - gain @ cross.T
    np.testing.assert_allclose(modes @ covariance @ modes.T, expected, rtol=1e-6)


@given(st.floats(-9, -6), st.floats(-9, -4), st.floats(0, 7), st.booleans(), st.integers(0, 99))
def test_rounding_never_counts_as_evidence(log_error, log_rms, gamma, pulsar_term, seed):
    errors = [10**log_error, 3e-7, 3e-7, 1e-6]
    array = bn.simulate_array(4, toas=25, rms=errors, uneven=True, timing_model=True, seed=seed)
    places = random_directions(8, np.random.default_rng(seed))
    found = in_band(array, np.arange(1, 31)).log_ratios([(log_rms, gamma)], *places, pulsar_term)
    assert found.max() < min(8, InnerProduct(array).chi2 / 2)


@pytest.mark.parametrize("width", [0.3, 0.02])
def test_the_grid_follows_a_narrow_ridge(width):
    def ridge(points):
        x, y = np.transpose(points)
        return -((x + 0.5 * y) ** 2) / width**2 / 2 - y**2 / 0.4**2 / 2

    grid = AdaptiveGrid({"x": Axis(-3, 2, 16), "y": Axis(-2.3, 2.7, 4)}, ridge)
    expected = np.log(2 * np.pi * width * 0.4 / 25)
    assert special.logsumexp(grid.log_masses) == pytest.approx(expected, abs=1e-3)
    quantiles = grid.quantiles("y", [0.05, 0.5, 0.95])
    np.testing.assert_allclose(quantiles, 0.4 * np.array([-1.645, 0, 1.645]), atol=0.01)


NARROW = SpectrumPrior((1e-8, 1e-6), (0, 4))
POINTS = [(-8 + (i + 0.5) / 12, (j + 0.5) * 2 / 3) for i in range(24) for j in range(6)]


def plain_table(array, pulsar_term):
    """ln B on an even grid over the ``NARROW`` prior and the sky, as points × pixels."""
    places = pixels.centres(pixels.whole_sky(3))
    return in_band(array).log_ratios(POINTS, *places, pulsar_term)


@pytest.mark.parametrize(("rms", "burst"), [(0, False), (1.5e-7, False), (6e-8, True)])
def test_the_map_is_the_plain_sum_over_spectra(rms, burst):
    array = with_wave(NOISE, rms, not burst)
    table, result = plain_table(array, not burst), localise(array, burst=burst, prior=NARROW)
    expected = special.logsumexp(table) - np.log(table.size)
    assert result.log_bayes_factor == pytest.approx(expected, abs=0.1)
    plain = special.softmax(table)
    assert np.abs(result.to_flat(8) - plain.sum(axis=0)).sum() / 2 < 0.06
    mean = plain.sum(axis=1) @ np.array(POINTS)[:, 0]
    assert np.log10(result.summary.details["rms"].median) == pytest.approx(mean, abs=0.1)


def test_fitting_the_background_gives_the_map_and_the_evidence_of_summing_over_it():
    array, amplitudes = with_wave(NOISE, 6e-8, False), -16 + (np.arange(8) + 0.5) / 4
    fixed = [replace(array, background=bn.Background(value, modes=4)) for value in amplitudes]
    log_weights = special.log_softmax([dense_log_likelihood(one) for one in fixed])
    table = np.array([plain_table(one, False) for one in fixed]) + log_weights[:, None, None]
    free = replace(array, background=bn.FreeBackground((-16, -14), modes=4))
    result = localise(free, burst=True, prior=NARROW)
    expected = special.logsumexp(table) - np.log(table[0].size)
    assert result.log_bayes_factor == pytest.approx(expected, abs=0.1)
    plain = special.softmax(table)
    assert np.abs(result.to_flat(8) - plain.sum(axis=(0, 1))).sum() / 2 < 0.06
    details, mean = result.summary.details, plain.sum(axis=(1, 2)) @ amplitudes
    assert details["lines"] is None
    median = details["background_posterior"]["log10_amplitude"].with_binary.median
    assert median == pytest.approx(mean, abs=0.1)
    assert "with a source" in str(result)


def test_a_background_above_its_prior_is_warned_of():
    array = with_new_noise(replace(NOISE, background=bn.Background(-14, modes=4)), 3)
    warnings = localise(
        replace(array, background=bn.FreeBackground((-16, -14.3), modes=4))
    ).warnings
    assert any("log10 A is pinned at its prior's upper bound, -14.3" in text for text in warnings)


def test_noise_is_no_detection_and_passes_the_null_test():
    p_values = []
    for seed in range(3):
        data = in_band(with_new_noise(NOISE, seed))
        posterior = solve_in_fixed_noise(data, SpectrumPrior(), seed > 0)
        assert posterior.skymap.log_bayes_factor < 3
        assert abs(against_red_noise(posterior)) < 3
        p_values.append(band_test(posterior).p_value)
    assert 0.001 < min(p_values) < max(p_values) < 0.999


@pytest.mark.parametrize("burst", [False, True])
def test_a_step_in_one_pulsar_is_named_and_is_no_detection(burst):
    times, owners = times_and_owners(NOISE)
    step = 7e-7 * (owners == 2) * (times > NOISE.reference_time)
    result = localise(added(NOISE, step), burst=burst)
    assert result.summary.has_evidence
    assert not result.detected
    assert "the evidence rests on one pulsar" in dict(result.rows())["Evidence"]
    assert "without SIM0002, which adds the most" in dict(result.rows())["Dropout"]
    assert any("without SIM0002" in warning for warning in result.meta["warnings"])


def test_a_background_is_no_detection_and_its_evidence_goes_once_it_is_modelled():
    array = with_new_noise(replace(NOISE, background=bn.Background(-14, modes=4)), 3)
    result = localise(replace(array, background=None))
    assert result.summary.has_evidence
    assert not result.detected
    assert any("more red noise, or a background" in warning for warning in result.warnings)
    assert not localise(array).summary.has_evidence


def test_a_backgrounds_correlations_are_no_detection():
    background = bn.Background(-13.5, modes=4, correlations="hd")
    array = bn.simulate_array(60, toas=14, timing_model=True, background=background)
    uncorrelated = replace(array, background=replace(background, correlations="none"))
    data = in_band(uncorrelated)
    gain = correlation_gain(
        data.reduced, hellings_downs(data.positions), data.background_root(background)
    )
    assert gain == pytest.approx(dense_log_likelihood(array) - dense_log_likelihood(uncorrelated))
    result = localise(uncorrelated, burst=True)
    assert result.summary.has_evidence
    assert not result.detected


def test_a_free_background_of_narrow_prior_gives_the_verdict_of_a_fixed_one():
    array, prior = with_wave(NOISE, 3e-7, False), SpectrumPrior(gamma=(1.9, 2.1))
    fixed, free = (
        localise(replace(array, background=background), burst=True, prior=prior, nside=1).summary
        for background in [bn.Background(-15), bn.FreeBackground((-15.01, -14.99))]
    )
    assert free.details["detected"]
    assert free.log_bayes_factor == pytest.approx(fixed.log_bayes_factor, abs=0.15)
    name, left = min(fixed.details["dropout"].items(), key=lambda item: item[1])
    assert min(free.details["dropout"].values()) == pytest.approx(left, abs=0.2)
    rest = [pulsar for pulsar in array if pulsar.name != name]
    without = bn.PulsarArray(rest, bn.Background(-15))
    assert without.span == array.span
    log_b = localise(without, burst=True, prior=prior).log_bayes_factor
    assert left == pytest.approx(log_b, abs=0.2)
    name = "log_bayes_factor_against_red_noise"
    assert free.details[name] == pytest.approx(fixed.details[name], abs=0.2)
    assert any("too coarse" in warning for warning in free.warnings)


def test_pulsar_terms_in_a_supposed_burst_are_warned_of():
    warnings = " ".join(localise(with_wave(NOISE, 3e-7, True), burst=True).warnings)
    assert "higher with pulsar terms" in warnings
    assert "not this source and noise" in warnings


def test_a_line_with_pulsar_terms_is_warned_of_and_a_power_law_is_not():
    source = bn.Source(*PLACE, 4 / NOISE.span, chirp_mass=3e8, pulsar_term=True)
    line = " ".join(localise(bn.inject(NOISE, source, snr=20), 7).warnings)
    assert f"too small: the power near {4e9 / NOISE.span:.3g} nHz" in line
    result = localise(with_wave(NOISE, 3e-7, True))
    assert result.summary.has_evidence
    assert "too small" not in " ".join(result.warnings)


def test_a_wrong_noise_model_and_a_narrow_prior_are_warned_of():
    array = with_wave(NOISE, 5e-7, False)
    jitter = 5e-7 * np.random.default_rng(0).standard_normal(8 * 40)
    noisy = added(array, jitter * (times_and_owners(array)[1] == 5))
    warnings = localise(noisy, burst=True, prior=SpectrumPrior((1e-9, 1e-7))).warnings
    assert any("does not fit" in text and "SIM0005" in text for text in warnings)
    assert any("rms in seconds is pinned at its prior's upper bound" in text for text in warnings)


@pytest.mark.parametrize("dec", [0.3, 1.55])
def test_a_binary_is_found_and_reconstructed_and_saved(dec, tmp_path):
    noise = bn.simulate_array(12, toas=60, timing_model=True)
    source = bn.Source(
        1.0, dec, 2.6 / noise.span, 6e-14, cos_iota=0.4, psi=0.3, phase=1.0, pulsar_term=False
    )
    result = localise(bn.inject(noise, source), 7, burst=True)
    assert result.detected
    assert result.crossmatch(1.0, dec).searched_probability < 0.999
    assert not [text for text in result.warnings if "pinned" not in text]

    table = result.polarisations
    times = np.asarray(table["mjd"]) * 86400 - noise.reference_time
    wave = bn.circular_binary(times, 6e-14, source.frequency, 0.4, 0.3, 1.0)
    truth = _transport(result.peak, (1.0, dec)) @ [wave["plus"], wave["cross"]]
    for name, series in zip(("plus", "cross"), truth, strict=True):
        series -= np.polynomial.Polynomial.fit(times, series, 2)(times)
        assert 0.3 < np.std((table[name] - series) / table[f"{name}_error"]) < 2
        assert np.median(table[f"{name}_error"]) < series.std() / 4
    if dec > 1:
        return
    names = {path.name for path in result.save(tmp_path)}
    names.remove("anywaveformlocalisation.npz")
    assert names == {"summary.json", "skymap.fits", "skymap.png", "moc_50.fits", "moc_90.fits"} | {
        f"{stem}.{suffix}" for stem in ("polarisations", "dropout") for suffix in ("ecsv", "png")
    }
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["frequency"] is summary["two_fe"] is summary["log_bayes_factor_flat"] is None
    assert bn.SkyMap.read(tmp_path / "skymap.fits").credible_area(0.9) == summary["area_90"]
    assert Table.read(tmp_path / "polarisations.ecsv")["plus"].unit == u.s
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_lines_and_a_correlated_background_give_the_dense_integral():
    background = bn.Background(-14.2, modes=4, correlations="hd")
    array = replace(
        with_wave(NOISE, 2e-7, True), background=replace(background, correlations="none")
    )
    cycles = np.array([1.7, 3.3])
    data = replace(
        in_band(array, terms=50), lines=Lines(cycles, cycles**-2 / np.sum(cycles**-2), 0)
    )
    signal = signal_covariance(array, PLACE, cycles, 1e-7, 2.0, True)
    apart = dense_log_likelihood(array, signal)
    found = data.log_ratios([(-7.0,)], *np.transpose([PLACE]), True)
    assert found.item() == pytest.approx(apart - dense_log_likelihood(array), abs=1e-6)

    response, root = bn.antenna_patterns(*PLACE, array.positions), 1e-7 * data.root(())
    noise = with_process(data.reduced, np.hypot(*response.T)[:, None, None] * root)
    gain = correlation_gain(
        noise, hellings_downs(data.positions), data.background_root(background), (response, root)
    )
    correlated = dense_log_likelihood(replace(array, background=background), signal)
    assert gain == pytest.approx(correlated - apart, abs=1e-5)


def test_a_pulsars_signal_is_predicted_from_the_others_alone():
    array, response = with_wave(NOISE, 2e-7, True), bn.antenna_patterns(*PLACE, NOISE.positions)
    model = in_band(array).model((2.0,))
    means, covariances = model.predictions(response, 2e-7, True)
    mean, covariance = model.coefficients(response * (np.arange(8) != 3)[:, None], 2e-7, True)
    seen = np.kron(response[3], np.eye(8))
    np.testing.assert_allclose(means[3], seen @ mean, rtol=1e-6)
    own = 4e-14 * response[3] @ response[3] * np.eye(8)
    np.testing.assert_allclose(covariances[3], seen @ covariance @ seen.T + own, atol=1e-22)


def test_lines_are_found_between_the_bins_and_noise_gets_no_more_than_one():
    sources = [bn.Source(*PLACE, k / NOISE.span, chirp_mass=1e7) for k in (2.4, 4.3)]
    for array, expected in [(bn.inject(NOISE, sources, snr=[30, 20]), [2.4, 4.3]), (NOISE, None)]:
        lines = find_lines(in_band(array, terms=50).reduced, HARMONICS, SpectrumPrior(), True)
        assert len(lines.cycles) == (2 if expected else 1)
        assert not expected or sorted(lines.cycles) == pytest.approx(expected, abs=0.1)


def untold(**noise):
    """Twelve pulsars with noise of which the analysis knows nothing. It is given few modes."""
    array = bn.simulate_array(12, toas=40, uneven=True, timing_model=True, seed=2, **noise)
    pulsars = [replace(pulsar, noise=bn.NoiseModel()) for pulsar in array]
    background = bn.FreeBackground(modes=7)
    return replace(array, pulsars=pulsars, background=background, red_noise=FreeRedNoise(modes=7))


def test_by_default_a_background_and_red_noise_are_no_evidence():
    background = bn.Background(-14, modes=7, correlations="hd")
    array = untold(background=background, red_noise=bn.PowerLaw(-13.8, 3, 7))
    assert localise(replace(array, background=None, red_noise=None)).log_bayes_factor > 100
    band = 0.5 / array.span, 4.5 / array.span
    result = bn.localise(array, any_waveform=True, frequency_range=band)
    assert not result.summary.has_evidence
    assert result.settings["background"].correlations == "hd"
    low, _, high = result.summary.details["background_posterior"]["log10_amplitude"].without_binary
    assert low - 0.1 < -14 < high + 0.1


def test_by_default_a_binary_with_pulsar_terms_is_one_line_and_is_covered(tmp_path):
    array = untold(background=bn.Background(-15, modes=7, correlations="hd"))
    source = bn.Source(*PLACE, 3.5 / array.span, 4e-14, chirp_mass=3e8)
    result = localise(bn.inject(array, source), model="full")
    assert result.summary.has_evidence
    lines = result.summary.details["lines"]
    assert lines["frequencies"] == pytest.approx([source.frequency], rel=0.05)
    assert result.crossmatch(*PLACE).searched_probability < 0.999
    assert "too small" not in str(result)
    assert [label for label, _ in result.rows()].count("Evidence") == 1
    result.save(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["details"]["lines"] == lines


def test_a_slow_binary_that_red_noise_could_absorb_is_found():
    array = untold(background=bn.Background(-14.7, modes=7))
    source = bn.Source(*PLACE, 2.1 / array.span, 1e-13, chirp_mass=3e9)
    result = localise(bn.inject(array, source), model="full")
    assert result.summary.has_evidence
    lines = result.summary.details["lines"]
    assert lines["frequencies"][0] == pytest.approx(source.frequency, rel=0.1)


@pytest.mark.parametrize("pattern", [np.ones(8), NOISE.positions[:, 0]], ids=["clock", "ephemeris"])
def test_an_error_that_the_pulsars_share_is_no_detection(pattern):
    times, owners = times_and_owners(NOISE)
    wave = 2e-7 * pattern[owners] * np.sin(2 * np.pi * 3.3 * times / NOISE.span)
    result = localise(added(NOISE, wave), model=ModelChoice(free_red_noise=False, background=False))
    assert result.summary.has_evidence
    assert result.summary.details["log_bayes_factor_against_clock_or_ephemeris"] < 0
    assert not result.detected


def test_the_mock_challenges_binary_is_found_and_its_background_is_not(data_folder):
    folder = data_folder / "mdc2"
    binary, background = (
        localise(bn.read_array(folder / name, folder / "group1_psr_noise.json", without=["red"]), 7)
        for name in ("dataset_3b", "dataset_1b")
    )
    assert binary.detected
    assert binary.crossmatch(4.0666, np.pi / 2 - 1.4312).searched_probability < 0.9
    assert binary.summary.area_90 == pytest.approx(121, rel=0.1)
    assert background.summary.has_evidence
    assert not background.detected


def test_carrying_the_axes_over_the_pole_keeps_the_response():
    """The two places are 0.1° apart, and their meridians 70°."""
    place, origin = (0.3, np.pi / 2 - 1e-3), (1.5, np.pi / 2 - 2e-3)
    carried = bn.antenna_patterns(*place, NOISE.positions) @ _transport(place, origin)
    np.testing.assert_allclose(carried, bn.antenna_patterns(*origin, NOISE.positions), atol=0.02)


def test_the_band_holds_the_modes_inside_the_range():
    assert band_harmonics(NOISE.span, None).tolist() == list(range(1, 31))
    assert band_harmonics(NOISE.span, (2 / NOISE.span, 4 / NOISE.span)).tolist() == [2, 3, 4]
    assert band_harmonics(NOISE.span, np.array([1.1, 3.9]) * 1e9 / NOISE.span * u.nHz).tolist() == [
        2,
        3,
    ]


def test_the_band_is_that_of_the_span_that_mending_leaves():
    first = NOISE.pulsars[0]
    toas, residuals = first.toas.copy(), first.residuals.copy()
    toas[-1], residuals[-1] = NOISE.start + 1.3 * NOISE.span, 1e-4
    wild = bn.Pulsar(first.name, first.ra, first.dec, toas, residuals, first.errors)
    array = replace(NOISE, pulsars=[wild, *NOISE.pulsars[1:]])
    result = localise(array, model=ModelChoice(free_red_noise=False, background=False), burst=True)
    settings = result.settings
    assert settings["span"] == pytest.approx(NOISE.span, rel=0.02)
    assert settings["modes"] == 3
    assert np.array(settings["frequency_range"]) * settings["span"] == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"noise_draws": [[bn.NoiseModel()] * 8]}, {}, "noise samples"),
        ({"pulsars": NOISE.pulsars[:2]}, {}, "at least 3"),
        ({}, {"frequency_range": (4e-9, 5e-9)}, "hold a multiple"),
        ({}, {"frequency_range": (4e-8, 5e-9)}, "must rise"),
        ({}, {"frequency_range": (1e-9, 1e-6)}, "past the limit"),
        ({}, {"frequency_range": (1, 30)}, "did you mean"),
        ({}, {"frequency_range": 1e-8}, "a pair"),
        ({}, {"prior": "flat"}, "SpectrumPrior"),
        ({}, {"nside": 3}, "power of two"),
        ({}, {"frequency": 1e-8}, "frequency= does not go with any_waveform"),
        ({}, {"temperature": 2}, "temperature= does not go with any_waveform"),
        ({}, {"burst": True, "pulsar_term": True}, "does not go with burst"),
        ({}, {"any_waveform": False}, "give frequency="),
        ({}, {"any_waveform": False, "frequency": 1e-8, "burst": True}, "needs any_waveform"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, options, cause):
    with pytest.raises(bn.InputError, match=cause):
        bn.localise(replace(NOISE, **changes), model="paper", **{"any_waveform": True, **options})
