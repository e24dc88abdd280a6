"""With no options, every analysis takes the full model, and says only what it has measured."""

import json
from dataclasses import replace

import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.inference.solve.solve import SURVEY, solve
from bilby_nullstream.model.choice import FULL, PAPER
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.signals.circular.signal import EARTH_TERM

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")


@pytest.fixture(scope="module")
def noise():
    return bn.simulate_array(4, toas=40, timing_model=True, seed=2)


@pytest.fixture(scope="module")
def nothing(noise):
    return bn.localise(noise, 1e-8, draws=200)


def test_the_default_is_the_full_model(noise, nothing):
    assert nothing.meta["pulsar_term"]
    assert nothing.settings["red_noise"] == bn.FreeRedNoise()
    assert nothing.settings["background"] == bn.FreeBackground(modes=14, correlations="hd")
    paper = bn.localise(noise, 1e-8, model="paper")
    assert not paper.meta["pulsar_term"] and paper.summary.log_bayes_factor_error is None
    assert paper.settings["red_noise"] is None and paper.settings["background"] is None


def test_a_free_background_is_the_same_from_python_and_from_the_command_line(noise, tmp_path):
    assert (
        main(
            [
                "simulate",
                "--pulsars",
                "3",
                "--toas",
                "30",
                "--snr",
                "0.1",
                "--outdir",
                str(tmp_path),
            ]
        )
        == 0
    )
    words = ["localise", str(tmp_path), "--frequency", "10nHz", "--draws", "100"]
    assert main([*words, "--background", "free", "--outdir", str(tmp_path / "map")]) == 0
    written = json.loads((tmp_path / "map" / "summary.json").read_text("utf-8"))
    ours = FULL.applied_to(bn.read_array(tmp_path, background="free")).background
    theirs = written["settings"]["background"]
    assert (
        (theirs["modes"], theirs["correlations"]) == (ours.modes, ours.correlations) == (14, "hd")
    )


def test_what_the_array_states_is_kept(noise):
    stated = replace(noise, background=bn.FreeBackground(modes=30, correlations="none"))
    assert FULL.applied_to(stated).background == stated.background
    assert PAPER.applied_to(noise) is noise


def test_the_full_model_answers_the_warning_of_a_common_process(noise):
    array = bn.read_array(noise, {"gw_log10_A": -14.6, f"{noise.names[0]}_efac": 1.0})
    assert any("give a background" in warning for warning in array.warnings)
    assert not FULL.applied_to(array).warnings


def test_with_no_evidence_nothing_is_measured_or_pinned(nothing):
    assert not nothing.summary.has_evidence
    assert not {"Distance", "Chirp mass", "Strain h"} & dict(nothing.rows()).keys()
    assert not any("pinned" in warning for warning in nothing.warnings)


def test_a_band_that_holds_a_signal_excludes_nothing():
    array = bn.simulate(frequency=1e-8, snr=12, pulsars=6, toas=40, pulsar_term=False).array
    result = bn.scan(array, frequencies=[1e-8], model="paper", simulations=0, scrambles=0)
    assert result.summary.has_evidence and "excludes" not in dict(result.rows())["Best limit"]


def test_a_very_loud_binary_leaves_a_chi_squared_near_one():
    background = bn.Background(-14.3, modes=14, correlations="hd")
    noise = bn.simulate_array(8, toas=100, timing_model=True, background=background)
    noise = replace(noise, background=background)
    array = bn.inject(noise, bn.Source(1.0, 0.3, 8e-9, pulsar_term=False), snr=300)
    for model in ("paper", bn.ModelChoice(False, True, False, False)):
        summary = bn.localise(array, 8e-9, model=model, draws=100).summary
        assert np.all(np.abs(np.array([*summary.details["chi2_per_dof"].values()]) - 1) < 0.5)
        assert not any("does not fit" in warning for warning in summary.warnings)


@pytest.mark.parametrize(("cycles", "modes"), [(10, 30), (28, 30), (29, 36), (70, 72), (290, 200)])
def test_free_red_noise_reaches_past_the_highest_frequency(noise, cycles, modes):
    model = Model(FULL.applied_to(noise), EARTH_TERM).reaching(cycles / noise.span * (1 - 1e-9))
    assert model.array.red_noise.modes == modes
    stated = replace(noise, red_noise=bn.FreeRedNoise(modes=30))
    assert Model(stated, EARTH_TERM).reaching(cycles / noise.span).array.red_noise.modes == 30


def test_fast_red_noise_in_a_short_pulsar_is_no_signal():
    """Its 30 modes reach four times as high as the array's, and its model does not have them."""
    spans, law = np.array([4e8, 4e8, 1e8]), bn.PowerLaw(-12.2, 0.5, modes=30)
    quiet = bn.simulate_array(3, toas=200, span=spans, timing_model=True, noise=True, seed=3)
    noisy = bn.simulate_array(3, toas=200, span=spans, timing_model=True, red_noise=law, seed=3)
    short = replace(noisy.pulsars[2], noise=quiet.pulsars[2].noise)
    array = replace(quiet, pulsars=[*quiet.pulsars[:2], short])
    prior = SourcePrior.isotropic(1.2e-7, bn.AmplitudePrior.log_uniform())
    stopped, reaching = (
        solve(
            Model(replace(array, red_noise=free), EARTH_TERM),
            prior,
            np.random.default_rng(0),
            SURVEY,
        )
        for free in (bn.FreeRedNoise(modes=30), bn.FreeRedNoise())
    )
    assert stopped.log_bayes_factor > 10 and reaching.log_bayes_factor < 3
