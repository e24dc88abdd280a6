from dataclasses import replace

import numpy as np
import pytest
from noisy_pulsars import DM, RED, noisy_array, shifted, with_binary, without_models
from timing_files import make_psrs

import bilby_nullstream as bn
from bilby_nullstream.analyses.fit_noise import run as fitting
from bilby_nullstream.analyses.mend_noise import mend_noise
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.noise import check
from bilby_nullstream.physics.astrometry import astrometric_design
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.simulation.noise_draws import draw_noise

LATE = [3, 20, 21, 50, 70], np.array([2, -3, 1.5, 100, 3]) * 1e-6


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def timed(pulsars=3):
    """With a timing fit's blind band at 1/year, and a background that the array does not state."""
    array = bn.simulate_array(
        pulsars, toas=120, uneven=True, timing_model=True, red_noise=RED, background=-14.4
    )
    fitted = [
        replace(p, design_matrix=np.hstack([p.design_matrix, astrometric_design(p.toas, 1, 1)]))
        for p in array
    ]
    return replace(array, pulsars=fitted, background=None)


def bare(array):
    return replace(without_models(array), simulated=False)


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} was called again"))


@pytest.mark.parametrize("simulated", [True, False])
@pytest.mark.parametrize(
    ("frequency", "chirp_mass"),
    [(3e-9, 5e9), (2e-8, 3e9), (3e-8, 1e9), (1 / YEAR, 1e8), (1e-7, 2e9)],
)
def test_a_loud_binary_in_the_right_noise_is_left_alone(frequency, chirp_mass, simulated):
    array = replace(with_binary(timed(), frequency, 300, chirp_mass), simulated=simulated)
    mended, fitted = mend_noise(array)
    assert fitted is None and mended.pulsars == array.pulsars and mended.notes == array.notes


@pytest.mark.parametrize("frequency", [8e-9, 3e-8])
def test_missing_noise_is_fitted_beside_a_loud_binary_and_outliers(frequency):
    array = shifted(with_binary(timed(2), frequency, 300), *LATE)
    mended, fitted = mend_noise(bare(array))
    assert mended.mending.fitted == ("SIM0000", "SIM0001") and not mended.warnings
    assert mended.mending.outliers == {"SIM0000": 5}
    assert fitted.fits["SIM0000"].outliers.rows.tolist() == LATE[0]
    for pulsar in mended:
        (white,) = pulsar.noise.white.values()
        assert white.efac * np.hypot(1, white.t2equad / 1e-7) == pytest.approx(1, abs=0.22)


@pytest.mark.parametrize("factor", [0.4, 2.0])
def test_only_a_model_that_does_not_fit_is_fitted(factor):
    array = replace(timed(), simulated=False)
    first, *rest = array
    wrong = replace(first, noise=replace(first.noise, white={"": bn.WhiteNoise(factor)}))
    mended = mend_noise(replace(array, pulsars=[wrong, *rest])).array
    assert mended.mending.fitted == ("SIM0000",) and list(mended)[1:] == rest
    assert mended.pulsars[0].noise.white[""].efac == pytest.approx(1, abs=0.3)


@pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")
def test_a_small_backend_whose_errors_are_too_small_is_fitted():
    (pulsar,) = noisy_array(epochs=1500, channels=1, white={"A": bn.WhiteNoise()})
    is_few = np.arange(1500) % 100 == 0
    backends, errors = np.where(is_few, "few", "A"), pulsar.errors / np.where(is_few, 3, 1)
    array = bn.PulsarArray([replace(pulsar, backends=backends, errors=errors)])
    assert bn.inspect(array).fits[0].fits
    assert mend_noise(array).array.pulsars[0].noise.white["few"].efac > 2


@pytest.mark.parametrize("route", ["simulated", "real", "samples"])
def test_outliers_are_left_out_of_data_with_a_good_model(route):
    array = replace(shifted(timed(), *LATE), simulated=route == "simulated")
    if route == "samples":  # the base model lacks what the samples have
        array = replace(without_models(array), noise_draws=[[p.noise for p in array]] * 2)
    mended, fitted = mend_noise(array)
    assert fitted is None and mended.mending.outliers == {"SIM0000": 5}
    assert np.array_equal(mended.pulsars[0].toas, np.delete(array.pulsars[0].toas, LATE[0]))
    assert len(mended.noise_draws) == len(array.noise_draws)


def test_simulated_data_need_neither_noise_nor_more_than_their_errors():
    quiet = bn.simulate_array(3, toas=100, noise=False)
    for array in (quiet, with_binary(quiet, 2e-8, 10), bn.simulate_array(3, toas=100)):
        assert mend_noise(array).array.pulsars == array.pulsars


def test_a_pulsar_that_cannot_be_fitted_keeps_its_errors_with_a_warning():
    mended, fitted = mend_noise(bare(bn.simulate_array(2, toas=8)))
    assert fitted is None and "NOT fitted" in mended.warnings[0]


def test_mending_twice_does_nothing_until_the_data_change(monkeypatch):
    once = mend_noise(bare(shifted(timed(2), *LATE))).array
    forbid(monkeypatch, fitting, "fit_pulsar")
    assert mend_noise(shifted(once, 9, 1e-5)).array.mending.outliers == {"SIM0000": 6}
    forbid(monkeypatch, check, "OutlierTest")
    assert mend_noise(once) == (once, None) and mend_noise(once).array is once


def test_a_second_command_takes_the_same_fits_and_checks_from_the_cache(cache, monkeypatch):
    monkeypatch.setattr("bilby_nullstream.data.cache.LEAST_TOAS", 0)
    first, second = shifted(timed(2), *LATE)
    second = replace(second, noise=bn.NoiseModel())
    array = bn.PulsarArray([first, second])
    fresh = mend_noise(array)
    paths = sorted(cache.iterdir())
    assert len(paths) == 2
    for path in paths:
        with np.load(path) as entry:
            parts = {**entry, "record": entry["record"].item().replace(b"1", b"2", 1)}
        np.savez(path, **parts)
    damaged = [path.read_bytes() for path in paths]
    assert fingerprint(mend_noise(array).array) == fingerprint(fresh.array)
    assert all(path.read_bytes() not in damaged for path in paths)

    forbid(monkeypatch, fitting, "fit_pulsar")
    forbid(monkeypatch, check, "OutlierTest")
    again = mend_noise(replace(array, pulsars=[first, replace(second, distance=(3, 1))]))
    assert again.array.mending == fresh.array.mending and again.array.mending.outliers
    assert fingerprint(again.fitted.fits) == fingerprint(fresh.fitted.fits)


def test_the_cache_is_bounded_and_need_not_be_writable(cache, tmp_path, monkeypatch):
    monkeypatch.setattr("bilby_nullstream.data.cache.MAX_ENTRIES", 3)
    array = bare(bn.simulate_array(5, toas=8))
    mend_noise(array)
    assert len(list(cache.iterdir())) == 3
    (tmp_path / "file").touch()
    for setting in (tmp_path / "file/cache", "off"):
        monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", str(setting))
        assert mend_noise(bare(timed(1))).array.mending.fitted == ("SIM0000",)


@pytest.mark.parametrize(
    ("option", "right", "key"),
    [
        ("equad_convention", "tn", "log10_t2equad"),
        ("equad_convention", "t2", "log10_tnequad"),
        ("dm_convention", "temponest", "log10_t2equad"),
    ],
)
def test_the_convention_that_the_data_show_is_taken_unless_one_is_stated(option, right, key):
    psrs = make_psrs(epochs=100)
    keys = {"efac": 1.5, key: -5.7, "dm_gp_log10_A": -11.5, "dm_gp_gamma": 2}
    noise = {psr.name: keys for psr in psrs}
    true = bn.read_array(psrs, noise, **{option: right})
    residuals = draw_noise(true, np.random.default_rng(0))
    mended = mend_noise(bn.read_array(psrs, noise).with_residuals(residuals)).array
    assert mended.mending.conventions == {option: right} and not mended.mending.fitted
    assert [pulsar.noise for pulsar in mended] == [pulsar.noise for pulsar in true]
    assert [note for note in mended.notes if option in note] == [mended.notes[-1]]
    wrong = {"tn": "t2", "t2": "tn", "temponest": "enterprise"}[right]
    stated = bn.read_array(psrs, noise, **{option: wrong}).with_residuals(residuals)
    assert not mend_noise(stated).array.mending.conventions


def test_a_loud_binary_changes_no_convention():
    white = {"A": bn.WhiteNoise(1.3, tnequad=2e-7)}
    array = replace(noisy_array(3, epochs=80, white=white, laws=(DM,)), simulated=False)
    for snr in (15, 300):
        assert mend_noise(with_binary(array, 2e-8, snr)).array.mending.conventions == {}


def test_eptas_equads_are_temponests(epta):
    some = [pulsar for pulsar in epta if pulsar.name in ("J1024-0719", "J1744-1134")]
    mended = mend_noise(replace(epta, pulsars=some)).array
    assert mended.mending.conventions == {"equad_convention": "tn"} and not mended.mending.fitted
    assert not any("read as their keys say" in note for note in mended.notes)
