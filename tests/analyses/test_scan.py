import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import bilby_nullstream as bn
from bilby_nullstream.analyses.scan.plot import plot_spectrum
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.io.outputs.ecsv import read_table
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.search import find_peaks
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.signals.circular.earth_term.sky_search import SkySearch
from bilby_nullstream.signals.circular.signal import EARTH_TERM
from bilby_nullstream.simulation.noise_draws import draw_noise
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.mixing import mix_maps

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning")

BARE = {"simulations": 0, "scrambles": 0, "limits": False}
SOURCE = bn.Source(1.0, 0.3, 1.234e-8, cos_iota=0.5, pulsar_term=False)
LOG_UNIFORM = bn.AmplitudePrior.log_uniform()


def small_array(**options):
    return bn.simulate_array(8, toas=60, uneven=True, timing_model=True, **options)


@pytest.mark.parametrize("background", [None, bn.Background(-14, modes=5, correlations="hd")])
def test_the_fast_maxima_equal_the_plain_ones(background):
    weighting = InnerProduct(array := small_array(background=background))
    sky, spectrum = SkySearch.flat(array.positions, 4), weighting.spectrum([4e-9, 9e-9, 3e-8])

    def plain(products):
        return EarthTermLikelihood(products, array.positions).two_fe(sky.ra, sky.dec)

    found = sky.over_frequencies(spectrum)
    assert np.allclose(found.two_fe, [plain(products).max() for products in spectrum])
    assert list(found.ra) == [sky.ra[plain(products).argmax()] for products in spectrum]
    batch = weighting.products(9e-9, draw_noise(weighting.array, np.random.default_rng(0), 5))
    assert np.allclose(
        sky.over_batch(batch).two_fe, [plain(replace(batch, x=x)).max() for x in batch.x]
    )


def test_zooming_reaches_the_whole_power_of_a_loud_source():
    array = bn.inject(small_array(noise=False), SOURCE, snr=300)
    products, sky = (
        InnerProduct(array).products(SOURCE.frequency),
        SkySearch.flat(array.positions, 16),
    )
    coarse = sky.over_frequencies([products])
    assert coarse.two_fe[0] < 300**2 - 10
    assert sky.zoom(products, coarse.ra[0], coarse.dec[0]) == pytest.approx(
        (300**2, 1, 0.3), rel=1e-3, abs=0
    )
    assert sky.zoom(products, coarse.ra[0], coarse.dec[0])[0] > 300**2 - 0.1


@given(st.integers(0, 1000))
def test_mixed_maps_have_the_mixtures_density(seed):
    rng, maps = np.random.default_rng(seed), []
    for _ in range(3):
        uniq = pixels.whole_sky(0)
        for _ in range(rng.integers(4)):
            split = rng.random(len(uniq)) < 0.3
            uniq = np.concatenate([uniq[~split], pixels.children(uniq[split])])
        maps.append(bn.SkyMap(uniq, rng.random(len(uniq)), rng.normal()))
    weights, (ra, dec) = rng.dirichlet(np.full(3, 5)), maps[0].draw(50, rng)
    masses = weights * np.exp([skymap.log_bayes_factor for skymap in maps])
    mixed = mix_maps(maps, np.log(weights))
    assert mixed.log_bayes_factor == pytest.approx(np.log(masses.sum()))
    expected = masses @ [skymap.density_at(ra, dec) for skymap in maps] / masses.sum()
    assert np.allclose(mixed.density_at(ra, dec), expected)


@given(st.integers(0, 1000), st.integers(1, 60))
def test_peaks_share_out_the_spectrum_and_are_never_blind(seed, count):
    rng = np.random.default_rng(seed)
    two_fe, blind = rng.chisquare(4, count), rng.random(count) < 0.2
    blind[rng.integers(count)] = False
    peaks = find_peaks(np.arange(count), two_fe, blind, 0.2)
    assert two_fe[peaks[0][0]] == two_fe[~blind].max()
    assert not any(blind[place] for place, _ in peaks)
    assert all(place in range(count)[stretch] for place, stretch in peaks)
    assert sorted(i for _, stretch in peaks for i in range(count)[stretch]) == list(range(count))


@pytest.fixture(scope="module")
def loud():
    array = bn.inject(small_array(), SOURCE, snr=40)
    return array, bn.scan(
        array, (6e-9, 2e-8), simulations=20, scrambles=0, limits=False, model="paper"
    )


def test_a_narrow_peak_is_resolved(loud):
    array, result = loud
    width = 0.55 / (40 * array.span)
    dense = result.frequency + width * np.linspace(-9, 9, 25)
    posteriors = [
        EarthTermLikelihood(p, array.positions, LOG_UNIFORM)
        for p in InnerProduct(array).spectrum(dense)
    ]
    log_b = np.array([posterior.log_bayes_factor for posterior in posteriors])
    assert max(log_b[0], log_b[-1]) < log_b.max() - 8
    prior = (dense[1] - dense[0]) / dense / np.log(2e-8 / 6e-9)
    assert result.log_bayes_factor == pytest.approx(special.logsumexp(log_b, b=prior), abs=0.03)
    assert result.candidates["log_bayes_factor"][0] == pytest.approx(log_b.max(), abs=0.1)
    assert abs(result.frequency - SOURCE.frequency) < 5 * width
    assert result.skymap.crossmatch(SOURCE.ra, SOURCE.dec).searched_probability < 0.999
    assert np.std(result.tables()["draws"]["frequency"]) == pytest.approx(width, rel=0.6, abs=0)


def test_one_source_makes_one_significant_candidate(loud):
    _, result = loud
    strong = result.candidates[result.candidates["two_fe"] > 40]
    assert len(strong) > 1 and list(strong["note"]) == ["", *["sidelobe"] * (len(strong) - 1)]
    assert result.detected and result.simulations.probability == 1 / 21
    assert (
        strong["probability"][0] == pytest.approx(1)
        and strong["false_alarm_probability"][0] == 1 / 21
    )


def test_a_source_beyond_the_band_is_flagged(loud):
    result = bn.scan(loud[0], (1e-8, 1.2e-8), nside=4, model="paper", **BARE)
    assert result.candidates["note"][0] == "edge"
    assert "edge of what was searched" in " ".join(result.summary.warnings)
    assert "too coarse" in " ".join(result.summary.warnings)


@pytest.mark.parametrize(
    ("maximum", "flagged", "order"), [(2e-11, False, 4), (2e-14, True, 3), (2e-15, True, 1)]
)
def test_limits_match_the_priors_own_cdf(maximum, flagged, order):
    array, prior = bn.inject(small_array(), SOURCE, snr=3), bn.AmplitudePrior.flat(0, maximum)
    products = InnerProduct(array).products(SOURCE.frequency)
    likelihood = EarthTermLikelihood(products, array.positions, prior)
    ra, dec = pixels.centres(pixels.whole_sky(order))

    def below(amplitude, ra, dec):
        v, gram = likelihood.statistics(ra, dec)
        return special.softmax(prior.log_evidence(v, gram)) @ prior.cdf(v, gram, amplitude)

    limit = bn.localise(array, SOURCE.frequency, prior=prior, model="paper").posterior.upper_limit()
    assert below(limit.amplitude[0], ra, dec) == pytest.approx(0.95, abs=0.01)
    assert limit.set_by_prior[0] == flagged
    there = SourcePrior.isotropic(SOURCE.frequency, prior).with_values(ra=ra[1], dec=dec[1])
    (own,) = (
        solve(Model(array, EARTH_TERM), there, np.random.default_rng(0)).upper_limit().amplitude
    )
    draws = 128 if flagged else 2048
    error = np.sqrt(0.95 * 0.05 / draws)
    assert below(own, ra[1:2], dec[1:2]) == pytest.approx(0.95, abs=3.3 * error)


def test_a_loud_sources_limit_is_just_above_it():
    array = bn.inject(small_array(noise=False), replace(SOURCE, amplitude=1e-12))
    result = bn.scan(
        array,
        frequencies=[SOURCE.frequency],
        simulations=0,
        scrambles=0,
        chirp_mass=3e9,
        model="paper",
    )
    (row,) = result.limits.by_frequency
    assert 5e-13 < row["h_limit"] < 5.3e-13
    # h = 2 M^(5/3) (πf)^(2/3) / D, in seconds
    distance = (
        2 * (3e9 * 4.9255e-6) ** (5 / 3) * (np.pi * SOURCE.frequency) ** (2 / 3) / row["h_limit"]
    )
    assert row["distance"] == pytest.approx(distance / 1.0293e14, rel=1e-3)


@pytest.mark.parametrize("kind", ["free", "hd", "draws"])
def test_uncertain_noise_agrees_with_localise(kind):
    array = bn.inject(small_array(background=bn.Background(-14.3, modes=4)), SOURCE, snr=6)
    models = [
        [bn.NoiseModel(power_laws=(bn.PowerLaw(a, 3, 4),))] * len(array) for a in (-15, -14, -13.8)
    ]
    array = replace(
        array,
        **{
            "free": {"background": bn.FreeBackground((-15, -13.5), modes=4)},
            "hd": {"background": bn.Background(-14.3, modes=4, correlations="hd")},
            "draws": {"noise_draws": models},
        }[kind],
    )
    frequencies = [8e-9, SOURCE.frequency]
    result = bn.scan(
        array,
        frequencies=frequencies,
        simulations=5,
        scrambles=2,
        limits=False,
        draws=200,
        model="paper",
    )
    alone = [
        bn.localise(array, f, prior=LOG_UNIFORM, model="paper", draws=200).summary
        for f in frequencies
    ]
    for row, one in zip(result.spectrum, alone, strict=True):
        error = np.hypot(row.get("log_bayes_factor_error", 0), one.log_bayes_factor_error or 0)
        assert row["log_bayes_factor"] == pytest.approx(one.log_bayes_factor, abs=4 * error or 0.05)
    assert ("most probable" in result.summary.assumptions[-1]) == (kind != "hd")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency_range": (2e-8, 1e-8)}, "must be below"),
        ({"frequency_range": (2, 50)}, "did you mean"),
        ({"frequency_range": 1e-8}, "a pair"),
        ({"frequency_range": (1e-9, 1e-4)}, "20,000 frequencies"),
        ({"frequencies": []}, "not 0"),
        ({"frequencies": [1e-10]}, "blind"),
        ({"nside": 2048}, "too fine"),
        ({"simulations": -1}, "simulations"),
        ({"seed": -1}, "seed"),
        ({"chirp_mass": 9.3}, "chirp mass"),
        ({"limit_frequency": 1e-6}, "sky's limits"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(bn.InputError, match=message):
        bn.scan(small_array(), model="paper", **options)


def test_the_command_writes_what_hosts_needs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bn.write_array(bn.inject(small_array(), SOURCE, snr=10), "data")
    band = ["--frequency-range", "10nHz", "15nHz"]
    assert (
        main(
            [
                "scan",
                "--paper-model",
                "data",
                *band,
                "--scrambles",
                "5",
                "--limit-frequency",
                "15nHz",
            ]
        )
        == 0
    )
    assert "run `validate`" in capsys.readouterr().out
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    spectrum, found = (read_table(f"out/{name}.ecsv", name) for name in ("spectrum", "candidates"))
    assert summary["frequency"] == found["frequency"][0] == pytest.approx(1.234e-8, rel=0.05, abs=0)
    assert summary["log_bayes_factor"] == bn.SkyMap.read("out/skymap.fits").log_bayes_factor
    assert 3 < summary["log_bayes_factor"] < spectrum["log_bayes_factor"].max()
    assert summary["details"]["simulations"]["false_alarm_probability"] == 1 / 201
    sky = read_table("out/sky_limits.ecsv", "sky_limits")
    assert (
        len(sky) == 768 and sky.meta["signal"] == "Earth term" and sky.meta["frequency"] == 1.5e-8
    )

    (tmp_path / "list.csv").write_text(
        "name,RA (deg),Dec (deg),D (Mpc)\nA,57.3,17.2,50\nB,9,-70,50\n"
    )
    assert main(["hosts", "out", "list.csv"]) == 0
    assert read_table("out/hosts.ecsv", "hosts")["chirp_mass"][0] > 1e8
    assert (
        main(
            [
                "scan",
                "--paper-model",
                "data",
                *band,
                "--nside",
                "2",
                "--no-limits",
                "--simulations",
                "0",
            ]
        )
        == 0
    )
    assert not list(tmp_path.glob("out/*limits*"))


def test_a_close_candidate_does_not_overprint_a_better_one():
    result = bn.scan(small_array(), (5e-9, 6e-8), model="paper", **BARE)
    candidates = result.candidates[:3]
    candidates["frequency"], candidates["note"] = [5.73e-8, 5.98e-8, 2e-8], ""
    candidates["two_fe"] = result.spectrum["two_fe"].max()
    upper = plot_spectrum(result.spectrum, candidates, False, 0.0, None).axes[0]
    assert [label.get_text() for label in upper.texts] == ["57.3", "20"]


def test_epta_dr2_agrees_with_the_reference_and_is_blind_at_one_a_year(epta):
    frequencies, year = [4.5e-9, 1.5e-8, 1 / (365.25 * 86400), 5e-8], 2
    options = {"nside": 32, "prior": bn.AmplitudePrior.flat(), "simulations": 0, "scrambles": 0}
    result = bn.scan(epta, frequencies=frequencies, model="paper", **options)
    seen = result.spectrum[~result.spectrum["blind"]]
    assert np.allclose(seen["log_bayes_factor"], [-2.45999, -1.915458, -2.897603], atol=2e-3)
    assert np.allclose(seen["two_fe"], [17.22759, 19.33596, 17.26929], atol=1e-3)
    assert result.spectrum["probability"][year] == 0
    assert list(result.limits.by_frequency["set_by_prior"]) == [False, False, True, False]


def test_epta_dr2_holds_no_detection(epta):
    result = bn.scan(epta, (2e-9, 4e-8), model="paper", **BARE)
    found = result.candidates
    assert not result.detected and result.log_bayes_factor < 0
    assert np.abs(found["frequency"] - 31.7e-9).min() > 2e-9
    (known,) = found[np.abs(found["frequency"] - 4.7e-9) < 1e-10]
    assert known["two_fe"] == pytest.approx(17.3, abs=0.05) and found["two_fe"][0] > 20
    common = replace(epta, background=bn.Background(-14.6))
    assert (
        bn.scan(common, frequencies=[known["frequency"]], model="paper", **BARE).summary.two_fe < 12
    )


def test_the_mock_challenges_binary_is_found(data_folder):
    array = bn.read_array(
        data_folder / "mdc2/dataset_3b", data_folder / "mdc2/group1_psr_noise.json"
    )
    result = bn.scan(array, (4e-9, 8e-9), model="paper", **BARE)
    assert result.detected and 5.8e-9 < result.frequency < 6.1e-9


def test_the_closed_form_starts_no_workers_and_keeps_no_journal(loud, tmp_path, monkeypatch):
    monkeypatch.setattr("joblib.Parallel", lambda *_, **__: pytest.fail("workers were started"))
    running = {"workers": 2, "journal": tmp_path / "jobs.jsonl"}
    found = bn.scan(loud[0], frequencies=[8e-9, SOURCE.frequency], model="paper", **running)
    assert found.detected and found.limits and not list(tmp_path.iterdir())
