import json
import sys
from dataclasses import replace
from pathlib import Path

import dense
import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from noisy_pulsars import DM, RED, TRUTH, WHITE, noisy_array, shifted, with_binary, without_models
from scipy import optimize

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.checks.coverage import Coverage
from bilby_nullstream.noise.components import white_variances
from bilby_nullstream.noise.fitting.pulsar_fit import FITTED_KINDS, _Fit
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.simulation.arrays import with_new_noise

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")


def fit_of(array, **options):
    return bn.fit_noise(without_models(array), **options).fits["SIM0000"]


def named(fit):
    return {f"{one.backend} {one.name}".strip(): one for one in fit.parameters}


def with_model(array, **changes):
    return replace(array, pulsars=[replace(p, noise=replace(p.noise, **changes)) for p in array])


def log_likelihood(array):
    return InnerProduct(array).log_noise_likelihood


def log_posterior(pulsar):
    """By dense algebra, with Student's t (2 degrees, width 0.25) for each ln EFAC."""
    logs = np.log([white.efac for white in pulsar.noise.white.values()])
    prior = -1.5 * np.log1p((logs / 0.25) ** 2 / 2).sum()
    return dense.log_noise_likelihood(bn.PulsarArray([pulsar])) + prior


def test_the_fit_is_the_peak_of_the_dense_posterior():
    (pulsar,) = noisy_array(epochs=50, laws=(replace(RED, modes=8, log10_amplitude=-13),))
    fit = bn.fit_noise(bn.PulsarArray([pulsar]), terms=["efac", "equad", "ecorr", "red"])
    model = fit.fits["SIM0000"].noise
    a, b, (red,) = model.white["A"], model.white["B"], model.power_laws
    assert a.t2equad and a.ecorr

    def depth(x):
        white = {"A": bn.WhiteNoise(x[0], x[1] * 1e-7, 0, x[2] * 1e-7), "B": replace(b, efac=x[3])}
        laws = (replace(red, log10_amplitude=x[4], gamma=x[5]),)
        return -log_posterior(replace(pulsar, noise=bn.NoiseModel(white, laws)))

    ours = [a.efac, a.t2equad * 1e7, a.ecorr * 1e7, b.efac, red.log10_amplitude, red.gamma]
    bounds = [(0.1, 9)] * 4 + [(-16, -11), (0, 7)]
    plain = optimize.minimize(depth, ours, bounds=bounds, options={"maxiter": 8, "eps": 1e-5})
    assert depth(ours) - plain.fun < 0.05


def test_the_gradient_and_the_support_of_terms_match_plain_differences():
    (pulsar,) = without_models(noisy_array(epochs=60, seed=3))
    fit = _Fit(pulsar, ["efac", "equad", "ecorr"], [], pulsar.span)
    point = fit.point.moved(np.array([1.5, 0.8, 3e-14, 1e-14, 2e-14, 1e-14]))
    for place, slope in enumerate(point.slope()[0]):
        step = 1e-5 * point.values * (np.arange(6) == place)
        rise = point.moved(point.values + step).height - point.moved(point.values - step).height
        assert slope == pytest.approx(rise / (2 * step[place]), rel=1e-4)
    peak = point.climbed(1e-4)
    dropped = np.array([[False, False], [True, False], [False, False]])
    without = peak.with_terms(peak.parameters * ~dropped, peak.free & ~dropped).climbed(1e-4)
    assert peak.least_support()[1, 0] < peak.height - without.height
    assert peak.support(without)[1, 0] == pytest.approx(peak.height - without.height, rel=0.5)


def test_the_errors_cover():
    fits = bn.fit_noise(without_models(noisy_array(20, laws=(RED, DM), seed=5))).fits.values()
    found = [(named(fit).get(key), truth) for fit in fits for key, truth in TRUTH.items()]
    hits = sum(one is not None and abs(one.value - truth) < one.error for one, truth in found)
    assert Coverage(0.683, hits, len(found)).covers


def test_white_noise_gets_an_efac_and_seldom_more():
    array = without_models(noisy_array(12, white={"A": bn.WhiteNoise(1.5)}, seed=6))
    result = bn.fit_noise(array)
    assert sum(len(fit.parameters) - 1 for fit in result.fits.values()) <= 4
    assert np.median([p.noise.white["A"].efac for p in result.array]) == pytest.approx(1.5, 0.05)
    assert not result.warnings and not len(result.tables()["outliers"])


def test_equal_errors_at_one_radio_frequency_get_no_equad_and_no_dm_noise():
    array = bn.simulate_array(1, timing_model=True, red_noise=RED)
    array = replace(array, pulsars=[replace(p, errors=p.errors / 3) for p in array])
    parameters = named(fit_of(array))
    assert parameters.keys() == {"efac", "red_noise_log10_A", "red_noise_gamma"}
    assert parameters["efac"].value == pytest.approx(3, rel=0.15)


def test_dm_noise_is_not_fitted_where_the_timing_model_takes_it_up():
    (pulsar,) = noisy_array(epochs=60, laws=(DM,))
    windows = np.repeat(np.eye(60), 4, axis=0) / pulsar.radio_frequencies[:, None] ** 2
    pulsar = replace(pulsar, design_matrix=np.hstack([pulsar.design_matrix, windows]))
    assert not fit_of(bn.PulsarArray([pulsar])).noise.power_laws


@pytest.mark.parametrize("indices", [(2,), (4,), (2, 4)])
def test_scattering_is_told_from_dm_noise(indices, tmp_path):
    truth = [bn.PowerLaw(-13.2, 3, 30, chromatic_index=index) for index in indices]
    (pulsar,) = noisy_array(laws=truth)
    result = bn.fit_noise(array := bn.PulsarArray([replace(pulsar, noise=bn.NoiseModel())]))
    found = result.array.pulsars[0].noise.power_laws
    assert tuple(law.chromatic_index for law in found) == indices
    assert [law.log10_amplitude for law in found] == pytest.approx([-13.2] * len(found), abs=0.2)
    result.save(tmp_path / "fit")
    bn.write_array(array, tmp_path / "data")
    again = bn.read_array(tmp_path / "data", noise=tmp_path / "fit/noise.json")
    assert set(again.pulsars[0].noise.power_laws) == set(found)


def test_a_backend_of_few_toas_stays_near_its_stated_errors():
    (pulsar,) = noisy_array(channels=1, white={"A": bn.WhiteNoise()})
    rows = np.argsort(np.abs(pulsar.residuals / pulsar.errors))[:3]  # quiet by chance
    backends = np.where(np.isin(np.arange(150), rows), "few", "A")
    few = fit_of(bn.PulsarArray([replace(pulsar, backends=backends)])).noise.white["few"]
    assert few.efac > 0.6 and few == bn.WhiteNoise(few.efac)


@pytest.mark.parametrize("chirp_mass", [1e8, 1e9])
@pytest.mark.parametrize("frequency", [4e-9, 2e-8, 5e-8, 1e-7])
def test_a_loud_binary_is_not_taken_for_white_noise(frequency, chirp_mass):
    quiet = noisy_array(seed=7)
    loud, plain = fit_of(with_binary(quiet, frequency, 100, chirp_mass)), named(fit_of(quiet))
    assert not len(loud.outliers.rows)
    # The quiet fit also has a term by chance, which the loud one need not share.
    white = {key for key in named(loud) if "red" not in key}
    assert {key for key in TRUTH if key[0] in WHITE} <= white <= plain.keys()
    for key in white:
        assert abs(named(loud)[key].value - plain[key].value) < plain[key].error
    if frequency > 1e-8:
        assert min(abs(one.frequency - frequency) for one in loud.sinusoids) < 3e-9


def test_a_loud_binary_is_found_after_the_fit():
    source = bn.Source(1.0, 0.3, 4e-8, pulsar_term=False)
    array = bn.inject(bn.simulate_array(6, timing_model=True, uneven=True), source, snr=60)
    with pytest.warns(bn.ResultWarning, match="sinusoids stand out"):
        fitted = bn.fit_noise(array).array
    assert bn.localise(fitted, 4e-8, nside=8, model="paper").log_bayes_factor > 0.8 * 60**2 / 2


def test_outliers_are_flagged_and_not_taken_for_equad_or_ecorr():
    quiet = noisy_array(seed=7)
    spoilt = shifted(shifted(quiet, [5, 300, 310], [1e-2, 2e-5, -1e-5]), slice(404, 408), 5e-6)
    result = bn.fit_noise(without_models(spoilt))
    fit, plain = result.fits["SIM0000"], named(fit_of(quiet))
    assert fit.outliers.rows.tolist() == [5, 300, 310, 404, 405, 406, 407]
    assert result.tables()["outliers"]["row"].tolist() == fit.outliers.rows.tolist()
    assert len(result.array.pulsars[0].toas) == 593
    assert named(fit).keys() == plain.keys()
    assert all(abs(named(fit)[key].value - one.value) < one.error for key, one in plain.items())
    kept = bn.fit_noise(without_models(spoilt), keep_outliers=True).array.pulsars[0]
    assert len(kept.toas) == 600 and white_variances(kept).max() > 1e-9


def test_an_outlier_cannot_hide_in_a_small_backend():
    (pulsar,) = shifted(noisy_array(channels=1, white={"A": bn.WhiteNoise()}), 42, 1e-5)
    backends = np.where(np.arange(150) % 14, "A", "few")
    fit = fit_of(bn.PulsarArray([replace(pulsar, backends=backends)]))
    assert fit.outliers.rows.tolist() == [42] and fit.noise.white["few"].efac < 1.6


@settings(max_examples=8)
@given(st.floats(-1.3, 2.5), st.integers(15, 80), st.integers(1, 3), st.integers(0, 99))
def test_any_scale_of_noise_ends_with_a_model_that_fits(log10_efac, epochs, channels, seed):
    white = {"A": bn.WhiteNoise(10**log10_efac)}
    result = bn.fit_noise(without_models(noisy_array(1, epochs, channels, white, seed=seed)))
    fit, (weighted,) = result.fits["SIM0000"], InnerProduct(result.array).fits
    assert weighted.fits
    assert (weighted.chi2, weighted.dof) == (pytest.approx(fit.chi2, rel=1e-6), fit.dof)


def test_other_terms_stay_fixed_and_count():
    others = {
        "power_laws": (bn.PowerLaw(-13.5, 2, 10, chromatic_index=4), replace(RED, modes=12)),
        "dips": (bn.Dip(5e-6, 54000 * 86400, 1e7),),
        "selected_white": {bn.Selection(band=(0, 1000)): bn.WhiteNoise(2.0, ecorr=6e-7)},
    }
    truth = with_model(noisy_array(), **others)
    truth = with_new_noise(replace(truth, background=bn.Background(-13.8)), 8)
    result = bn.fit_noise(with_model(truth, white={}), terms=["efac", "equad", "ecorr", "red"])
    model = result.array.pulsars[0].noise
    assert (model.dips, model.selected_white) == (others["dips"], others["selected_white"])
    assert [law.modes for law in model.power_laws] == [12, 10]
    assert model.power_laws[1] == others["power_laws"][0]
    assert model.white["B"].efac == pytest.approx(WHITE["B"].efac, abs=0.12)
    assert 0 < log_likelihood(result.array) - log_likelihood(truth) < 12


def test_only_some_pulsars_and_terms_can_be_fitted():
    array = shifted(noisy_array(3, epochs=40), 9, 2e-5)
    array = replace(array, noise_draws=[[pulsar.noise for pulsar in array]])
    result = bn.fit_noise(array, only="SIM0001", terms=["efac"])
    first, second, _ = result.array
    assert first is array.pulsars[0] and list(result.fits) == ["SIM0001"]
    assert replace(second.noise.white["A"], efac=1.3) == WHITE["A"] != second.noise.white["A"]
    assert result.array.noise_draws[0][1] == second.noise
    assert bn.fit_noise(array, only=[]).array is array


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"only": ["J0000+0000"]}, "no such pulsar"),
        ({"terms": ["efac", "blue"]}, "'blue' cannot be fitted"),
        ({"terms": []}, "it is empty"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(bn.InputError, match=cause):
        bn.fit_noise(noisy_array(epochs=20), **options)


def test_a_pulsar_that_cannot_be_fitted_does_not_stop_the_others():
    array = bn.simulate_array(2, toas=np.array([8, 100]), timing_model=True)
    with pytest.warns(bn.ResultWarning, match="NOT fitted.*SIM0000 has under 10 TOAs"):
        assert list(bn.fit_noise(array).fits) == ["SIM0001"]
    with pytest.raises(bn.InputError, match="residuals that are all zero"):
        bn.fit_noise(bn.simulate_array(2, noise=False))


def test_errors_in_another_unit_are_warned_of():
    array = bn.simulate_array(1)
    with pytest.warns(bn.ResultWarning, match="in the same unit"):
        bn.fit_noise(array.with_residuals([1000 * array.pulsars[0].residuals]))


def test_the_command_saves_what_python_does_and_it_reads_back_to_the_same_likelihood(tmp_path):
    array = shifted(noisy_array(3, epochs=80, laws=(RED, DM)), -1, 2e-5)
    array = with_model(array, white={}, power_laws=(), dips=(bn.Dip(1e-9, 54000 * 86400, 1e7),))
    bn.write_array(array, tmp_path / "data")
    cut = ["--from-mjd", "53200", "--workers", "1"]
    assert main(["fit-noise", str(tmp_path / "data"), *cut, "--outdir", str(tmp_path / "a")]) == 0
    result = bn.fit_noise(bn.read_array(tmp_path / "data", from_mjd=53200))
    written = result.save(tmp_path / "b")
    assert sorted(path.name for path in (tmp_path / "a").glob("[!.]*")) == [p.name for p in written]
    for path in written:
        other = tmp_path / "a" / path.name
        if path.suffix == ".ecsv":
            ours, theirs = Table.read(path), Table.read(other)
            assert ours.pformat(-1, -1) == theirs.pformat(-1, -1)
            assert ours.meta["warnings"] == theirs.meta["warnings"]
        elif path.suffix != ".npz":  # which names its command
            assert path.read_bytes() == other.read_bytes()

    noise = tmp_path / "a/noise.json"
    again = bn.read_array(tmp_path / "data", noise, from_mjd=53200, drop_outliers=True)
    assert len(result.fits["SIM0000"].outliers.rows) == 1 and not again.warnings
    assert log_likelihood(again) == pytest.approx(log_likelihood(result.array), abs=1e-6)
    keys = json.loads(noise.read_text())
    assert keys["SIM0001_B_log10_ecorr"] < -20 and keys["SIM0001_dm_gp_components"] >= 30
    noise.write_text(json.dumps({**keys, "format_version": 2}))
    with pytest.raises(bn.InputError, match="is in format 2"):
        bn.read_array(tmp_path / "data", noise)


def test_the_fit_does_not_depend_on_the_workers():
    array = without_models(noisy_array(2, epochs=40))
    one, two = (bn.fit_noise(array, terms=FITTED_KINDS, workers=n).array for n in (1, 2))
    assert [pulsar.noise for pulsar in one] == [pulsar.noise for pulsar in two]


def test_it_does_as_well_as_the_release(epta):
    sys.path.append(str(Path(__file__).parents[2] / "examples/campaigns"))
    from fitted_against_released import compare, refitted

    released = [p for p in epta if p.name in ("J1843-1113", "J1911+1347", "J1730-2304")]
    is_as_likely, is_close = compare("EPTA DR2", list(map(refitted, released)), released)
    assert is_as_likely and is_close.all()
