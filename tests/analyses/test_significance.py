"""p-values: the trials against whole analyses, their ranks, and what the verdicts make of them."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import bilby_nullstream as bn
from bilby_nullstream.analyses.analyse.significance import with_trials
from bilby_nullstream.analyses.scan import closed_form_trials
from bilby_nullstream.analyses.scan.significance import SearchTrials, with_false_alarms
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.significance import sampled_trials
from bilby_nullstream.inference.significance.sampled_trials import SampledTrials
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.journal import Journal
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.simulation.arrays import with_new_noise

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning")

NOISE = bn.simulate_array(6, toas=50, uneven=True, timing_model=True, seed=2)
SOURCE = bn.Source(1.0, 0.3, 1.2e-8, pulsar_term=False)
BAND, ORDER = (9e-9, 15e-9), np.array([1, 0, 2, 4, 5, 3])
BARE = {"model": "paper", "limits": False, "simulations": 0, "scrambles": 0}
INAUDIBLE = bn.FreeRedNoise(log10_amplitude=(-20, -19), modes=3)
HERE = Stages(None, 1, False)


def moved(array):
    places = [array.pulsars[place] for place in ORDER]
    pairs = zip(array, places, strict=True)
    return replace(array, pulsars=[replace(one, ra=to.ra, dec=to.dec) for one, to in pairs])


def alarm(louder, trials, log_b=4.0, **others):
    values = log_b + np.where(np.arange(trials) < louder, 1.0, -1.0)
    return bn.FalseAlarm(log_b, values, values + 2, **others)


@pytest.mark.parametrize("snr", [0.1, 6, 12])
@pytest.mark.parametrize("red_noise", [None, INAUDIBLE], ids=["closed form", "sampled"])
def test_a_scramble_has_the_log_bayes_factor_of_a_whole_search(snr, red_noise, monkeypatch):
    """The pulsars start in the wrong places, and the scramble puts them right."""
    for module in (closed_form_trials, sampled_trials):
        monkeypatch.setattr(module, "shuffled", lambda *_: ORDER)
    array = bn.inject(moved(NOISE), SOURCE, snr=snr)
    whole = bn.scan(array, BAND, **BARE)
    wrong = NOISE.with_residuals([one.residuals for one in array])
    posterior = whole._posterior
    model = replace(posterior.model, array=replace(wrong, red_noise=red_noise))
    search = None if red_noise else posterior.search
    found = solve(model, posterior.prior, np.random.default_rng(0), search=search)
    scrambled = SearchTrials(replace(whole, _posterior=found), HERE).false_alarm("scrambles", 1)
    assert scrambled.log_bayes_factor == pytest.approx(found.log_bayes_factor)
    error = 0.3 if red_noise else 0.05
    assert scrambled.trials[0] == pytest.approx(whole.log_bayes_factor, abs=error)
    assert snr < 10 or scrambled.trials[0] > found.log_bayes_factor + 5


def test_simulations_are_distributed_as_searches_of_new_noise():
    noise = replace(NOISE, background=bn.Background(-14, 13 / 3, 3, "hd"))
    loud = bn.scan(bn.inject(noise, SOURCE, snr=6), BAND, **{**BARE, "simulations": 400}, nside=4)
    posterior, rng = loud._posterior, np.random.default_rng(1)
    models = [replace(posterior.model, array=with_new_noise(noise, rng)) for _ in range(60)]
    search = posterior.search._replace(is_range=False)
    plain = [solve(model, posterior.prior, rng, search=search) for model in models]
    totals = [one.log_bayes_factor for one in plain]
    peaks = [max(row.log_bayes_factor for row in one.spectrum()) for one in plain]
    assert stats.ks_2samp(totals, loud.simulations.trials).pvalue > 1e-3
    assert stats.ks_2samp(peaks, loud.simulations.peaks).pvalue > 1e-3


def test_a_scramble_that_moves_nothing_is_as_loud_as_the_data():
    three = bn.inject(bn.PulsarArray(NOISE.pulsars[:3]), SOURCE, snr=15)
    found = bn.scan(three, frequencies=[SOURCE.frequency], nside=4, **{**BARE, "scrambles": 60})
    ties = np.sum(found.scrambles.trials == found.scrambles.log_bayes_factor)
    assert stats.binomtest(ties, 60, 1 / 6).pvalue > 1e-3 and found.scrambles.louder >= ties
    assert found.p_value == found.scrambles.probability


def test_a_p_value_has_an_error_or_is_a_bound():
    assert (alarm(0, 199).probability, alarm(0, 199).error) == (0.005, None)
    assert alarm(9, 99).error == pytest.approx((0.1 * 0.9 / 99) ** 0.5)
    assert alarm(99, 99).probability == 1 and alarm(99, 99).error > 0
    assert alarm(9, 99).probability_of(6.0) == 0.1
    steep = bn.FalseAlarm(0.0, np.linspace(-1, 1, 9999), np.zeros(1), log_bayes_factor_error=0.2)
    assert steep.error == pytest.approx(0.1, abs=0.001)
    assert list(FalseAlarms(alarm(7, 199), alarm(0, 99, kind="scrambles")).sentences()) == [
        "Noise alone is as loud about once in 25 times (7 of 199 simulations: p = 0.040 ± 0.014).",
        "With the pulsars' positions shuffled, the data were never as loud "
        "(0 of 99 scrambles: p ≤ 0.01).",
    ]
    assert "less than once in 10,000 times" in list(FalseAlarms(alarm(0, 20, 9.3)).sentences())[1]


@pytest.mark.parametrize(
    ("louder", "trials", "stands"), [(0, 3, True), (1, 100, True), (2, 100, False), (1, 20, False)]
)
def test_evidence_that_noise_often_matches_is_no_detection(louder, trials, stands):
    found = bn.scan(bn.inject(NOISE, SOURCE, snr=10), frequencies=[SOURCE.frequency], **BARE)
    found = with_false_alarms(found, FalseAlarms(alarm(louder, trials), alarm(9, 9)))
    assert found.detected == found.summary.detected == found.skymap.meta["detected"] == stands
    assert ("noise alone is as loud" in dict(found.rows())["Evidence"]) != stands
    analysis = bn.Analysis(NOISE, {}, search=found)
    assert (analysis.verdict == "no detection") != stands
    assert analysis.p_value == found.summary.p_value == (louder + 1) / (trials + 1)
    assert f"({louder} of {trials} simulations: p " in " ".join(analysis.answer)


@pytest.mark.parametrize(
    ("snr", "louder", "asked", "made"),
    [(6, 0, None, 100), (6, 2, None, 20), (12, 0, None, 20), (12, 1, None, 100), (6, 0, 7, 7)],
)
def test_an_analysis_simulates_until_its_verdict_is_settled(snr, louder, asked, made, monkeypatch):
    array = bn.inject(NOISE.with_residuals([0 * one.toas for one in NOISE]), SOURCE, snr=snr)
    found, numbers = bn.scan(array, BAND, nside=4, **BARE), []

    def run(trials, kind, wanted):
        numbers.extend(wanted)
        return trials._observed + np.where(np.array(wanted) < louder, 1, -1)[:, None]

    monkeypatch.setattr(SearchTrials, "_run", run)
    found = with_trials(found, asked, 0, HERE)
    assert numbers == list(range(made)) and found.p_value == (louder + 1) / (made + 1)


def test_validate_resumes_its_trials_and_records_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bn.Validation, "figures", lambda _: {})
    bn.write_array(replace(NOISE, red_noise=bn.FreeRedNoise(modes=3)), "data")
    words = "validate data --paper-model --frequency 12nHz --simulations 2 --scrambles 1"
    command = words.split()
    add, plain, made = Journal.add, SampledTrials.log_bayes_factors, []

    def killed(journal, *job):
        add(journal, *job)
        raise KeyboardInterrupt

    def as_on_a_worker(trials, kind, rng):
        values = plain(pickle.loads(pickle.dumps(trials)), kind, rng)
        made.append((kind, special.logsumexp(values + trials.log_weights), len(values)))
        return values

    monkeypatch.setattr(SampledTrials, "log_bayes_factors", as_on_a_worker)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "add", killed)
        patch.setenv("BILBY_NULLSTREAM_THREADS", "1")
        assert main(command) != 0
    assert main(command) == 0
    assert [kind for kind, *_ in made] == ["simulations", "simulations", "scrambles"]
    record = json.loads((tmp_path / "out/validation.json").read_text())
    both = [record["log_bayes_factors"][name] for name in ("earth_term", "pulsar_term")]
    observed = special.logsumexp(both, b=0.5)
    assert record["simulations"]["log_bayes_factor"] == pytest.approx(observed) and made[0][2] == 2
    assert record["p_value"] == (1 + sum(value >= observed for _, value, _ in made[:2])) / 3
    assert "of 2 simulations" in capsys.readouterr().out
    assert not (tmp_path / "out/validate_jobs.jsonl").exists()


def test_a_target_stands_out_from_noise_and_from_other_positions():
    source = bn.Source(1.0, 0.3, 12e-9, chirp_mass=3e9, pulsar_term=False)
    known = {"distance": 100.0, "redshift": 0.02}
    listed = [
        bn.Target("too fast", 0.0, 0.0, frequency=9e-6, **known),
        bn.Target("real", source.ra, source.dec, frequency=source.frequency, **known),
        bn.Target("absent", 4.0, -0.5, frequency=25e-9, **known),
    ]
    array = bn.inject(NOISE, source, snr=10)
    found = bn.targets(array, listed, model="paper", draws=100, simulations=4, scrambles=3)
    untested, real, absent = found.table
    assert np.isnan(untested["p_value"]) and np.isnan(real["p_value_error"])
    assert real["p_value"] == real["p_value_after_trials"] == found.p_value == 1 / 5
    assert real["position_p_value"] == found.scrambles.probability
    assert np.median(found.scrambles.trials) < found.log_bayes_factor / 2
    assert absent["p_value_after_trials"] >= absent["p_value"]
    assert found.simulations.log_bayes_factor == pytest.approx(found.log_bayes_factor)
    assert found.tables()["targets"].meta["p_value"] == 1 / 5


@pytest.mark.parametrize("count", [-1, 2.5, 1e7, "many"])
def test_bad_numbers_of_trials_are_refused(count):
    target = bn.Target("A", 1.0, 0.3, distance=100, redshift=0.02, frequency=1e-8)
    for function, given in [(bn.validate, [1e-8]), (bn.targets, [[target]]), (bn.analyse, [])]:
        with pytest.raises(bn.InputError, match="the number of scrambles"):
            function(NOISE, *given, scrambles=count)
