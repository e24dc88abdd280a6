"""No binary is claimed before the imitators, and a binary elsewhere, have been tried."""

import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.physics.correlations import hellings_downs

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

# Where free noise is not the point, this is several times as quick.
KNOWN_NOISE = {"model": "paper", "pulsar_term": True, "draws": 200}
BINARY = bn.Source(1.0, 0.3, 12e-9, cos_iota=0.5, chirp_mass=1e9)


@pytest.fixture(scope="module")
def noise():
    return bn.simulate_array(10, toas=60, seed=1)


@pytest.fixture(scope="module")
def binary(noise):
    return bn.inject(noise, BINARY, snr=20)


def nanohertz_of_the_other(summary):
    return 1e9 * summary.details["other_binary"]["frequency"]


def test_a_binary_is_detected_at_its_own_frequency(binary):
    summary = bn.localise(binary, 12e-9, draws=200).summary
    assert summary.detected and not summary.warnings
    assert summary.details["other_binary"] is None
    assert "beats its best rival" in dict(summary.rows())["Imitators"]


@pytest.mark.long
def test_pulsar_terms_that_absorb_a_lower_binary_are_no_detection():
    array = bn.simulate(frequency=12e-9, snr=20, pulsars=12, toas=100).array
    result = bn.localise(array, 25e-9, draws=200)
    assert result.summary.has_evidence and not result.summary.detected
    assert not result.meta["detected"]
    assert nanohertz_of_the_other(result.summary) == pytest.approx(12, abs=0.3)
    assert "the signal is at 12." in dict(result.rows())["Evidence"]


def test_the_pulsar_terms_of_a_higher_binary_are_no_detection(noise):
    heavy = bn.Source(1.0, 0.3, 30e-9, cos_iota=0.5, chirp_mass=3e9)
    summary = bn.localise(bn.inject(noise, heavy, snr=30), 17e-9, **KNOWN_NOISE).summary
    assert summary.has_evidence and not summary.detected
    assert nanohertz_of_the_other(summary) == pytest.approx(30, abs=0.3)


def test_a_frequency_that_is_a_third_of_a_bin_off_is_no_detection(binary):
    summary = bn.localise(binary, 13.1e-9, **KNOWN_NOISE).summary
    assert summary.has_evidence and not summary.detected
    assert nanohertz_of_the_other(summary) == pytest.approx(12, abs=0.3)


@pytest.mark.long
def test_a_real_binary_beside_a_louder_one_is_detected_and_located(noise):
    louder = bn.Source(4.0, -0.5, 7e-9, chirp_mass=1e8)
    fainter = bn.Source(1.0, 0.3, 22e-9, chirp_mass=1e9)
    result = bn.localise(bn.inject(noise, [louder, fainter], snr=[40, 20]), 22e-9, **KNOWN_NOISE)
    assert result.summary.detected
    assert result.crossmatch(fainter.ra, fainter.dec).searched_probability < 0.999
    assert any("another binary, at " in warning for warning in result.warnings)


@pytest.mark.long
def test_validate_and_analyse_say_where_the_signal_is():
    array = bn.inject(bn.simulate_array(7, toas=50, seed=1), BINARY, snr=20)
    result = bn.analyse(array, frequency=13.1e-9, draws=100)
    assert result.verdict == "no detection" and result.validation.verdict != "binary"
    assert (
        "the signal is at 1" in result.answer[0]
        and "the signal is at 1" in result.validation.reason
    )


def test_a_search_of_another_range_says_where_the_signal_is(binary):
    result = bn.scan(binary, (22e-9, 25e-9), limits=False, **KNOWN_NOISE)
    assert result.summary.has_evidence and not result.detected
    assert nanohertz_of_the_other(result.summary) == pytest.approx(12, abs=0.3)


def test_only_the_right_target_is_detected(binary):
    known = {"distance": 150.0, "redshift": 0.03}
    listed = [
        bn.Target("right", ra=1.0, dec=0.3, frequency=12e-9, **known),
        bn.Target("fast", ra=1.0, dec=0.3, frequency=13.1e-9, **known),
        bn.Target("beside", ra=1.8, dec=-0.3, frequency=12e-9, **known),
    ]
    result = bn.targets(binary, listed, **KNOWN_NOISE)
    assert min(result.table["log_bayes_factor_after_trials"]) > 3
    assert list(result.table["detected"]) == [True, False, False]
    assert any(text.startswith("beside: the signal is elsewhere") for text in result.warnings)


@pytest.mark.parametrize(
    "kind", ["clock", pytest.param("ephemeris", marks=pytest.mark.long), "background"]
)
def test_an_imitator_is_no_detection(noise, kind):
    rng, count = np.random.default_rng(0), len(noise)
    mixing = {
        "clock": np.ones((count, 1)),
        "ephemeris": noise.positions,
        "background": np.linalg.cholesky(hellings_downs(noise.positions)),
    }[kind]
    sizes = mixing @ rng.standard_normal((mixing.shape[1], 2))
    sizes *= 1e-7 / np.sqrt(np.mean(sizes**2))
    phases = [2 * np.pi * 12e-9 * pulsar.toas for pulsar in noise]
    array = noise.with_residuals(
        [
            pulsar.residuals + sine * np.sin(phase) + cosine * np.cos(phase)
            for pulsar, (sine, cosine), phase in zip(noise, sizes, phases, strict=True)
        ]
    )
    summary = bn.localise(array, 12e-9, draws=200).summary
    assert summary.has_evidence and not summary.detected
    assert summary.details["imitators"]["verdict"] != "binary"


def test_a_candidate_is_followed_past_the_edge(noise):
    source = bn.Source(1.0, 0.3, 31.7e-9, chirp_mass=5e8)
    result = bn.scan(bn.inject(noise, source, snr=15), (27e-9, 30e-9), limits=False, **KNOWN_NOISE)
    assert result.frequency * 1e9 == pytest.approx(31.7, abs=0.4)
    assert result.settings["frequency_range"][1] > 33e-9
    assert result.candidates["note"][0] == "" and not any("edge" in w for w in result.warnings)
    assert any("followed past 30 nHz" in note for note in result.notes)


def test_a_candidate_in_the_first_band_is_not_at_the_edge(noise):
    source = bn.Source(1.0, 0.3, 17.9e-9, chirp_mass=1e9)
    result = bn.scan(bn.inject(noise, source, snr=15), (15e-9, 21e-9), limits=False, **KNOWN_NOISE)
    assert len(result.spectrum) == 2 and result.settings["frequency_range"] == (15e-9, 21e-9)
    assert result.candidates["note"][0] == "" and not any("edge" in w for w in result.warnings)
