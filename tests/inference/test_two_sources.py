"""The second look, two binaries at once, and simulating several."""

import json
import shlex
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import dense
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.polynomial import chebyshev
from plain_two_sources import plain_pairs

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.search.pairs import weighted_together
from bilby_nullstream.inference.search.source_subtraction import array_without, data_without
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.report import page
from bilby_nullstream.sampling.draws import Draws

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

FREQUENCIES, MASS = (9e-9, 15e-9), 2e9
LOW, HIGH = (
    bn.Source(ra, dec, frequency, chirp_mass=MASS, pulsar_term=True)
    for ra, dec, frequency in zip((1.0, 4.0), (0.3, -0.5), FREQUENCIES, strict=True)
)
TINY = bn.simulate_array(4, toas=14, uneven=True, timing_model=True, seed=3)
NOISE = bn.simulate_array(10, toas=40, timing_model=True, seed=5)
QUICK = {"simulations": 0, "scrambles": 0, "limits": False}


def steady(source):
    return replace(source, chirp_mass=None, pulsar_term=False)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(0, 4), st.integers(2, 9))
def test_the_leftover_data_are_those_of_a_dense_calculation(seed, widening, count):
    terms, data = 6, InnerProduct(TINY).reduced(6)
    signals = np.random.default_rng(seed).normal(2e-7, 1e-7, (len(TINY), count, terms))
    found = data_without(data, signals, widening).grams
    for pulsar, own, gram in zip(array_without(TINY, signals), signals, found, strict=True):
        basis = chebyshev.chebvander(2 * (pulsar.toas - TINY.start) / TINY.span - 1, terms - 1)
        variances, axes = np.linalg.eigh(widening * np.cov(own.T, bias=True))
        scatter = bn.BasisNoise("scatter", basis @ axes, np.maximum(variances, 1e-40))
        widened = replace(pulsar, noise=bn.NoiseModel(extra=(scatter,)))
        columns = np.column_stack([1e-7 * basis, pulsar.residuals])
        expected = columns.T @ dense.precision(bn.PulsarArray([widened])) @ columns
        scales = np.append(np.full(terms, 1e-7), 1)
        np.testing.assert_allclose(gram * np.outer(scales, scales), expected, atol=1e-8)


def test_two_binaries_agree_with_plain_monte_carlo():
    background = bn.FreeBackground((-16, -15), modes=4, correlations="hd")
    array = replace(bn.inject(TINY, [LOW, HIGH], snr=7.5), background=background)
    amplitudes, rng = (5e-15, 2.5e-14), np.random.default_rng(0)
    plain = plain_pairs(array, FREQUENCIES, amplitudes, MASS, 150_000, 2000, rng, backgrounds=4)
    result = bn.scan(
        array,
        frequencies=FREQUENCIES,
        prior=bn.AmplitudePrior.log_uniform(*amplitudes),
        pulsar_term=True,
        chirp_mass_range=(MASS, MASS),
        sources=2,
        draws=400,
        limits=False,
        model="paper",
    )
    assert result.log_bayes_factor == pytest.approx(plain.one, abs=0.25)
    assert result.second.log_bayes_factor == pytest.approx(plain.two - plain.one, abs=0.4)
    assert result.sources[1].log_bayes_factor == pytest.approx(result.second.log_bayes_factor)
    by_frequency = sorted(result.sources, key=lambda source: source.summary.frequency)
    for source, expected in zip(by_frequency, plain.directions, strict=True):
        draws = source.posterior.samples
        mean = draws.weights @ unit_vector(draws.ra, draws.dec)
        np.testing.assert_allclose(mean, expected, atol=0.2)


def test_every_turn_counts_by_its_effective_number():
    def turn(number, log_weights):
        draws = Draws({"turn": np.full(len(log_weights), number)}, log_weights)
        return SimpleNamespace(effective_size=100.0, weighted=lambda *_: [draws, draws])

    even = [np.full(count, 5 - np.log(count)) for count in (300, 99)]
    one_freak = np.append(np.zeros(99), 20.0)
    tried = [turn(*both) for both in enumerate([*even, one_freak])]
    for draws in weighted_together(tried, 500, np.random.default_rng(0)):
        shares = np.bincount(draws["turn"], draws.weights)
        np.testing.assert_allclose(shares, np.array([300, 99, 1]) / 400, rtol=1e-4)
        assert draws.log_total == pytest.approx(5 + 15 / 400)


def test_the_closed_form_warns_of_a_second_binary_and_of_none_in_noise():
    first, second = replace(steady(HIGH), frequency=2.1e-8), steady(LOW)
    band = (6e-9, 2.4e-8)
    with pytest.warns(bn.ResultWarning, match="evidence for a second binary.* near .*sources=2"):
        both = bn.scan(
            bn.inject(NOISE, [first, second], snr=[13, 10]), band, nside=4, model="paper", **QUICK
        )
    assert both.second.frequency == pytest.approx(second.frequency, rel=0.08, abs=0)
    assert any("second binary" in text for text in both.skymap.meta["warnings"])
    assert both.summary.details["second_binary"]["has_evidence"] and both.detected

    alone = bn.inject(NOISE, replace(first, pulsar_term=True), snr=20)
    alone = bn.scan(alone, band, nside=4, model="paper", **QUICK)
    assert not alone.second.has_evidence and "no evidence for a second" in str(alone)
    assert bn.scan(NOISE, band, nside=4, model="paper", **QUICK).second is None


def test_the_closed_form_says_that_a_second_binary_may_be_pulsar_terms():
    heavy = replace(HIGH, frequency=2.1e-8, chirp_mass=3e9)
    array = bn.inject(bn.simulate_array(10, timing_model=True, seed=5), heavy, snr=22)
    result = bn.scan(array, (6e-9, 2.4e-8), nside=4, model="paper", **QUICK)
    (warning,) = (text for text in result.warnings if "second binary" in text)
    assert "or for the first one's pulsar terms" in warning and "pulsar_term=True" in warning


def test_each_binary_has_its_folder_and_its_part_of_the_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path: Path(path).touch())
    monkeypatch.setattr(page, "sky_views", lambda _: [])
    simulate = "simulate --pulsars 10 --toas 40 --frequency 9nHz,18nHz --snr 9,13 --no-pulsar-term"
    assert main(shlex.split(f"{simulate} --position 60,230 20,-30 --outdir data")) == 0
    array = bn.read_array("data")
    search = bn.scan(
        array, frequencies=[9e-9, 18e-9], sources=2, draws=100, limits=False, model="paper"
    )
    assert search.second.has_evidence and search.second.error < 1
    assert any("This map is the louder one's" in text for text in search.warnings)
    for source, truth in zip(search.sources, [(230, -30, 18e-9), (60, 20, 9e-9)], strict=True):
        assert source.summary.detected and source.summary.frequency == truth[2]
        assert source.crossmatch(*np.radians(truth[:2])).searched_probability < 0.999

    analysis = bn.Analysis(array, {}, search=search)
    assert [line.split(",")[0] for line in analysis.answer[2:4]] == [
        "Source 1: 18 nHz",
        "Source 2: 9 nHz",
    ]
    analysis.save("out")
    for number, source in enumerate(search.sources, 1):
        saved = json.loads(Path(f"out/source_{number}/summary.json").read_text())
        assert saved["area_90"] == source.summary.area_90
        assert f"<h2>Source {number} of two" in Path("out/report.html").read_text("utf-8")
    assert [one.peak for one in bn.load("out").sources] == [one.peak for one in search.sources]
    galaxies = bn.Catalogue(np.radians([60, 230]), np.radians([20, -30]), ["fainter", "louder"])
    assert (
        bn.hosts(bn.SkyMap.read("out/source_2/skymap.fits"), galaxies).table[0]["name"] == "fainter"
    )

    replace(search, sources=()).save("out")
    assert not list(Path("out").glob("source_*/*"))


def test_two_binaries_within_a_bin_are_warned_of():
    pair = [steady(HIGH), replace(steady(LOW), frequency=HIGH.frequency)]
    array = bn.inject(NOISE, pair, snr=[16, 13])
    result = bn.scan(
        array, frequencies=[HIGH.frequency], sources=2, draws=100, limits=False, model="paper"
    )
    for one in (result, *result.sources):
        assert any("within one Fourier bin" in text for text in one.warnings)


def test_a_fault_of_one_pulsar_is_no_second_detection():
    array = bn.inject(NOISE, steady(HIGH), snr=12)
    residuals = [pulsar.residuals.copy() for pulsar in array]
    residuals[3] += 3e-7 * np.sin(2 * np.pi * 2.4e-8 * array.pulsars[3].toas)
    searched = {"frequencies": [HIGH.frequency, 2.4e-8], "draws": 50, "limits": False}
    result = bn.scan(array.with_residuals(residuals), sources=2, model="paper", **searched)
    binary, fault = sorted(result.sources, key=lambda source: source.summary.frequency)
    assert binary.summary.detected and fault.summary.has_evidence and not fault.summary.detected
    assert any(f"without {array.names[3]}" in text for text in result.warnings)


def test_several_sources_add_up():
    both = bn.inject(TINY, [LOW, HIGH], snr=[5, 3])
    in_turn = bn.inject(bn.inject(TINY, LOW, snr=5), HIGH, snr=3)
    for one, other in zip(both, in_turn, strict=True):
        np.testing.assert_allclose(one.residuals, other.residuals, rtol=1e-9)

    places = [(1.0, 0.3), (4.0, -0.5)]
    for position in (places, np.array(places), SkyCoord(places, unit="rad"), places * u.rad):
        made = bn.simulate(
            TINY, [9, 15] * u.nHz, position=position, snr=[5, 3], chirp_mass=MASS, pulsar_term=True
        )
        assert made.snrs == pytest.approx((5, 3)) and made.source is made.sources[0]
        expected = bn.inject(TINY, [LOW, HIGH], snr=[5, 3], distances=made.distances)
        np.testing.assert_allclose(made.array.pulsars[0].residuals, expected.pulsars[0].residuals)
    assert len(made.records()["truth"]["sources"]) == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("simulate --snr 7,5", "--snr has 2 values for 1 source"),
        ("simulate --frequency 8nHz,9nHz --cos-iota -1,0,1", "--cos-iota has 3 values for 2"),
        ("simulate --frequency 8nHz,9nHz --position 10,20 30", "as many RAs as Decs"),
        ("simulate --frequency 8nHz,", "not a frequency"),
        ("scan data --sources 3", "invalid choice"),
        ("analyse data --sources 0", "at least 1"),
    ],
)
def test_bad_commands_get_one_line(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_bad_arguments_are_refused():
    for function in (bn.scan, bn.analyse):
        with pytest.raises(bn.InputError, match="sources= is 1 or 2"):
            function(NOISE, sources=3)
    with pytest.raises(bn.InputError, match="not a float"):
        bn.inject(NOISE, [LOW, 1e-8])
