"""The search with pulsar terms or free red noise."""

import json
import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure
from scipy import stats

import bilby_nullstream as bn
from bilby_nullstream.analyses.scan.plot import plot_limits
from bilby_nullstream.analyses.scan.significance import SearchTrials
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.solve import bin_jobs, direction_limits
from bilby_nullstream.inference.solve.direction_limits import weight_slopes
from bilby_nullstream.jobs.stages import open_stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.signals.circular.earth_term.upper_limit import limits_by_direction
from bilby_nullstream.signals.circular.signal import EARTH_TERM
from bilby_nullstream.simulation.arrays import with_new_noise

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

NOISE = bn.simulate_array(5, toas=50, uneven=True, timing_model=True, seed=3)
# Too faint to matter, so that a sampled search has the closed form's answers.
INAUDIBLE = bn.FreeRedNoise((-22, -21), (3, 4), modes=2)


@pytest.fixture(autouse=True)
def twelve_pixels(monkeypatch):
    monkeypatch.setattr(direction_limits, "_SKY_ORDER", 0)


def blind_at_one_a_year(array):
    def fitted(pulsar):
        phases = 2 * np.pi * pulsar.toas / YEAR
        columns = [pulsar.design_matrix, np.sin(phases), np.cos(phases)]
        return replace(pulsar, design_matrix=np.column_stack(columns))

    return replace(array, pulsars=[fitted(pulsar) for pulsar in array])


def test_it_agrees_with_the_closed_form_and_leaves_out_what_is_blind():
    array = blind_at_one_a_year(
        bn.inject(NOISE, bn.Source(1.0, 0.3, 28.5e-9, pulsar_term=False), snr=5)
    )
    searched = (27e-9, 32e-9)
    exact = bn.scan(
        array, searched, simulations=0, scrambles=0, limits=False, nside=8, model="paper"
    )
    found = bn.scan(
        replace(array, red_noise=INAUDIBLE), searched, draws=300, limits=False, model="paper"
    )
    assert found.log_bayes_factor == pytest.approx(exact.log_bayes_factor, abs=0.2)
    seen, blind = found.spectrum
    assert blind["blind"] and blind["frequency_low"] < 1 / YEAR and blind["probability"] == 0
    assert found.tables()["draws"]["frequency"].max() <= seen["frequency_high"]
    assert found.scrambles is found.summary.p_value is None


def test_simulations_that_were_not_asked_for_are_run_when_they_are_first_read(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
    made, run = [], SearchTrials._run
    monkeypatch.setattr(SearchTrials, "_run", lambda *given: made.append(given) or run(*given))
    search = partial(
        bn.scan,
        replace(NOISE, red_noise=INAUDIBLE),
        frequencies=[12e-9],
        draws=100,
        limits=False,
        model="paper",
    )
    found = search()
    printed = str(found)
    found.save(tmp_path / "before")
    assert found.p_value is bn.load(tmp_path / "before").simulations is None
    assert search(simulations=0).simulations is None and not made

    assert len(found.simulations.trials) == 20 and found.simulations is found.simulations
    assert len(made) == 1 and str(found) == printed
    found.save(tmp_path / "after")
    assert bn.load(tmp_path / "after").simulations is None
    np.testing.assert_equal(found.simulations.trials, search(simulations=20).simulations.trials)


def test_limits_agree_with_the_closed_form():
    frequency, flat = 12e-9, bn.AmplitudePrior.flat(0, 2e-11)
    options = {"frequencies": [frequency], "simulations": 0, "scrambles": 0}
    exact = bn.scan(NOISE, nside=8, model="paper", **options).limits
    found = bn.scan(
        replace(NOISE, red_noise=INAUDIBLE), all_sky_limits=True, model="paper", **options
    ).limits
    assert found.best["h_limit"] == pytest.approx(exact.best["h_limit"], rel=0.15, abs=0)
    model = EarthTermLikelihood(InnerProduct(NOISE).products(frequency), NOISE.positions, flat)
    ra, dec = (np.radians(np.array(found.over_sky[name])) for name in ("ra", "dec"))
    expected = limits_by_direction(model, ra, dec, 0.95).amplitude / 2
    for table in (found.over_sky, found.by_frequency_and_pixel):
        ratios = table["h_limit"] / expected
        assert np.allclose(ratios, 1, atol=0.2) and abs(ratios.mean() - 1) < 0.04
        assert not table["rough"].any()


@pytest.mark.parametrize(
    "tail", [stats.rayleigh(), stats.halfnorm(), stats.expon(), stats.lomax(2)]
)
def test_a_limit_is_two_errors_too_low_as_rarely_as_a_gaussian_is(tail):
    rng, count = np.random.default_rng(1), 2000
    sizes = tail.rvs(size=(count, 1000), random_state=rng)
    runs = [Draws({"size": row}) for row in sizes]
    highest = [run.quantiles("size", 0.95) + 2 * run.error_of_limit("size", 0.95) for run in runs]
    fewest, most = stats.binom(count, stats.norm.sf(2)).interval(0.999)
    assert fewest <= np.sum(highest < tail.ppf(0.95)) <= most


def test_a_limit_that_one_heavy_draw_sets_has_a_large_error():
    sizes = np.r_[np.linspace(0.1, 1, 400), 4.8, 4.9]
    draws = Draws({"size": sizes}, np.log(np.r_[np.ones(400), 100, 1]))
    assert draws.quantiles("size", 0.95) > 4.8 and draws.error_of_limit("size", 0.95) > 1


def test_the_lowest_limit_comes_from_a_full_run_and_all_are_within_their_errors():
    many = np.linspace(4e-9, 26e-9, 12)  # so that none holds enough of the posterior to be followed
    options = {"frequencies": many, "simulations": 0, "scrambles": 0}
    exact = bn.scan(NOISE, nside=8, model="paper", **options).limits.by_frequency["h_limit"]
    found = bn.scan(replace(NOISE, red_noise=INAUDIBLE), model="paper", **options)
    table = found.limits.by_frequency
    assert np.all(np.abs(table["h_limit"] - exact) < 3.5 * table["h_limit_error"])
    errors = table["h_limit_error"] / table["h_limit"]
    lowest = table["h_limit"].argmin()
    assert errors[lowest] < 0.7 * np.median(errors)
    assert f"Monte Carlo error {errors[lowest]:.0%}" in " ".join(str(found).split())
    (bars,) = plot_limits(found.limits).axes[0].collections
    tops = [bar[1, 1] for bar in bars.get_segments()]
    np.testing.assert_allclose(tops, table["h_limit"] + table["h_limit_error"])


def test_a_narrow_loud_peak_is_found_between_the_bands_middles():
    source = bn.Source(1.0, 0.3, 21.3e-9, pulsar_term=False)
    array = replace(bn.inject(NOISE, source, snr=60), red_noise=INAUDIBLE)
    found = bn.scan(array, (17e-9, 24e-9), draws=100, limits=False, simulations=3, model="paper")
    assert found.detected and found.frequency == pytest.approx(source.frequency, rel=0.006, abs=0)
    assert found.frequency == found.candidates["frequency"][0]
    assert len(found.simulations.trials) == 3 and found.simulations.louder == 0
    assert found.scrambles is None
    assert "RA (deg)" not in str(found)  # the candidates' positions are an Earth term's


def test_only_a_range_of_frequencies_has_an_edge_to_be_followed_past():
    array = bn.inject(NOISE, bn.Source(1.0, 0.3, 12e-9, pulsar_term=False), snr=15)
    array, options = replace(array, red_noise=INAUDIBLE), {"draws": 100, "limits": False}
    ranged = bn.scan(array, (12.3e-9, 14e-9), model="paper", **options)
    listed = bn.scan(array, frequencies=[12e-9, 14e-9], model="paper", **options)
    assert ranged.settings["frequency_range"][0] < 11e-9
    assert ranged.frequency * 1e9 == pytest.approx(12, abs=0.3)
    assert listed.settings["frequency_range"] == (12e-9, 14e-9)
    assert not any("pinned" in text for one in (ranged, listed) for text in one.warnings)


def test_the_command_resumes_after_a_kill_and_agrees_with_its_function(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path: Path(path).touch())
    monkeypatch.setenv("BILBY_NULLSTREAM_THREADS", "1")
    bn.write_array(NOISE, outdir="data")
    command = (
        "scan data --paper-model --pulsar-term --frequency-range 9nHz 15nHz --draws 50 --workers 1"
    )
    command, run_bin, runs = shlex.split(f"{command} --outdir out"), bin_jobs.packed_bin, []

    def killed_at_the_second(marginalised, job):
        runs.append(job[1].bounds("frequency"))
        if len(runs) == 2:
            raise KeyboardInterrupt
        return run_bin(marginalised, job)

    monkeypatch.setattr(bin_jobs, "packed_bin", killed_at_the_second)
    assert main(command) == 130
    assert main([*command, "--seed", "1"]) == 2
    assert main(command) == 0
    assert len(runs) == 3 and runs[1] == runs[2]
    assert not Path("out/scan_jobs.jsonl").exists()

    monkeypatch.setenv("BILBY_NULLSTREAM_THREADS", "2")
    whole = bn.scan(bn.read_array("data"), (9e-9, 15e-9), pulsar_term=True, draws=50, model="paper")
    assert not whole.detected
    for name, table in whole.tables().items():
        np.testing.assert_equal(dict(Table.read(f"out/{name}.ecsv").columns), dict(table.columns))
    assert whole.limits.over_sky.meta["signal"] == "Earth and pulsar terms"


def scaled(shared, item):
    return {"values": shared * item}


def test_stages_are_alike_on_any_workers_and_name_a_damaged_job(tmp_path):
    journal, shared = tmp_path / "jobs.jsonl", np.array([1.5, -np.inf])

    def run(workers, journal):
        with open_stages(journal, {}, workers, False) as stages:
            return [stages.run(scaled, shared, items, "") for items in ([1, 2], [3])]

    np.testing.assert_equal(run(2, journal), run(1, None))
    np.testing.assert_equal(run(1, journal), run(1, None))
    with journal.open("a") as file:
        print(json.dumps({"job": 1, "result": "AAAA"}), file=file)
    with pytest.raises(bn.InputError, match="job 1 is damaged"):
        run(1, journal)


def test_red_noise_above_the_free_modes_is_kept_and_does_not_pass_for_a_signal():
    noise = bn.NoiseModel(power_laws=(bn.PowerLaw(-12.3, 1, modes=12),))
    pulsars = [replace(pulsar, noise=noise) for pulsar in NOISE]
    noisy = with_new_noise(replace(NOISE, pulsars=pulsars), np.random.default_rng(0))
    array, step = replace(noisy, red_noise=bn.FreeRedNoise(modes=4)), 1 / NOISE.span
    result = bn.localise(array, 9 * step, prior="log-uniform", draws=100, model="paper")
    assert result.log_bayes_factor < 1 and "5 of the pulsars' own models" in result.notes[-1]
    lost, kept = (
        Model(array, EARTH_TERM).plain_weighting(),
        result.posterior.model.plain_weighting(),
    )
    assert EarthTermLikelihood(lost.products(9 * step), array.positions).log_bayes_factor > 5

    # With the slow modes put back, it is the pulsars' own noise.
    slow = [bn.PowerLaw(-12.3, 1, int(4.5 * step * pulsar.span)) for pulsar in array]
    pairs = zip(kept.array, slow, strict=True)
    whole = [replace(p, noise=replace(p.noise, power_laws=(law,))) for p, law in pairs]
    assert InnerProduct(bn.PulsarArray(whole)).chi2 == pytest.approx(InnerProduct(noisy).chi2)
    assert Model(array, EARTH_TERM).reaching(1.5 * step).array is array


def test_a_search_s_dropout_pays_for_the_whole_band():
    alone = replace(NOISE, red_noise=INAUDIBLE)
    wave = 5e-7 * np.sin(2 * np.pi * 2e-8 * NOISE.pulsars[0].toas)
    array = alone.with_residuals(
        [p.residuals + (wave if k == 0 else 0) for k, p in enumerate(alone)]
    )
    options = {"frequency_range": (1.3e-8, 2.4e-8), "draws": 100, "limits": False}
    found = bn.scan(array, model="paper", **options)
    rest = bn.scan(replace(array, pulsars=array.pulsars[1:]), model="paper", **options)
    assert found.summary.has_evidence and not found.detected
    share = rest.spectrum["probability"][found.spectrum["probability"].argmax()]
    assert found.summary.details["dropout"][NOISE.names[0]] == pytest.approx(
        rest.log_bayes_factor + np.log(share), abs=0.5
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chirp_mass_range": (1e8, 1e9)}, "needs pulsar_term"),
        ({"all_sky_limits": True, "limits": False}, "limits turned off"),
        ({"pulsar_term": True, "frequencies": [2e-6]}, "up to 300 cycles"),
        ({"pulsar_term": True, "frequencies": [1e-10]}, "blind"),
        ({"pulsar_term": True, "draws": 3}, "draws"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(bn.InputError, match=message):
        bn.scan(NOISE, model="paper", **options)


@pytest.mark.parametrize("spread", [0.0, 1.5])
def test_the_weights_trend_is_that_of_their_mean(spread):
    rng = np.random.default_rng(0)
    values, true = rng.uniform(0, 2, (400, 36)), rng.normal(-0.4, spread, 400)
    # A scatter that grows with the value raises the mean weight, though not the mean logarithm.
    noise = rng.normal(0, np.sqrt(0.5 + 0.6 * values))
    slopes, errors = weight_slopes(values, true[:, None] * values + noise)
    assert np.mean(slopes - true) == pytest.approx(0.3, abs=0.08)
    assert np.std(slopes - true) < errors.mean() + 0.05 < 0.4
