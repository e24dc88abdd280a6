import json
import signal
import subprocess
import sys
from pathlib import Path

import bilby
import numpy as np
import pytest

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.physics.binary import binary_chirp_mass
from bilby_nullstream.simulation.arrays import with_snr

NOISE = bn.simulate_array(8, toas=60)
SOURCE = with_snr(NOISE, bn.Source(1.2, 0.4, 2e-8, cos_iota=0.4, pulsar_term=False), 12)
ARRAY = bn.inject(NOISE, SOURCE)
POSITION = ["--position", str(np.degrees(1.2)), str(np.degrees(0.4))]


@pytest.fixture
def sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bn.write_array(ARRAY, "data")
    return lambda *options: main(["sample", "--paper-model", "data", *options])


def outputs(folder):
    summary = json.loads((folder / "out/summary.json").read_text())
    (path,) = (folder / "out").glob("*_result.json")
    return summary, bilby.read_in_result(str(path))


def test_sample_agrees_with_localise(sample, tmp_path, capsys):
    assert sample("--frequency", "20nHz", "--sampler-option", "nsamples=2000") == 0
    assert "2,000 samples" in capsys.readouterr().out
    summary, result = outputs(tmp_path)
    grid = bn.localise(ARRAY, 2e-8, model="paper").summary
    assert summary["area_90"] == pytest.approx(grid.area_90, rel=0.1)
    for name in ("log_bayes_factor", "log_bayes_factor_log_uniform"):
        assert summary[name] == pytest.approx(getattr(grid, name), abs=0.1)
    assert result.posterior.optimal_snr.median() == pytest.approx(12, abs=3)
    assert bn.SkyMap.read("out/skymap.fits").credible_area() == pytest.approx(summary["area_90"])
    assert {"corner.png", "skymap.png"} < {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize(
    ("options", "sampled"), [([], "chirp_mass"), (["--amplitude-prior", "flat"], "amplitude")]
)
def test_a_known_galaxy(sample, options, sampled, tmp_path):
    (tmp_path / "own.prior").write_text("frequency = Uniform(1.9e-8, 2.1e-8)\nra = 5\n")
    few = ["--sampler-option", "nsamples=200", "--prior-file", "own.prior"]
    assert sample(*POSITION, "--distance", "100", *few, *options) == 0
    summary, result = outputs(tmp_path)
    assert set(result.search_parameter_keys) == {"frequency", sampled, "cos_iota", "psi", "phase"}
    assert result.posterior.ra[0] == pytest.approx(1.2)
    mass = binary_chirp_mass(SOURCE.amplitude, 100, 2e-8)
    assert result.posterior.chirp_mass.median() == pytest.approx(mass, rel=0.3)
    assert summary["area_90"] is None
    assert not (tmp_path / "out/skymap.fits").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "give --frequency"),
        ("--frequency-range 9nHz 3nHz", "lower frequency first"),
        ("--frequency 9nHz --sampler dinesty", "no sampler 'dinesty'"),
        ("--frequency 9nHz --sampler dynesty --sampler-option nlvie=9", "no option nlvie"),
        (
            "--frequency 9nHz --sampler dynesty --sampler-option nlive=many",
            "nlive must be a number",
        ),
        ("--frequency 9nHz --sampler-option nsamples=0", "nsamples must be"),
        ("--frequency 9nHz --sampler-option nsamples", "NAME=VALUE"),
        ("--prior-file missing.prior", "missing.prior: cannot be read"),
    ],
)
def test_mistakes_end_in_one_line(sample, options, cause, capsys):
    assert sample(*options.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.filterwarnings("ignore::DeprecationWarning:emcee")
@pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning")
def test_a_chain_with_stuck_walkers_is_flagged(tmp_path):
    sky = bn.BinaryPriorDict(frequency=2e-8)
    likelihood = bn.NullStreamLikelihood(ARRAY, sky, "amplitudes")
    options = {"nwalkers": 8, "iterations": 160, "nburn": 50}
    result = bn.sample(likelihood, sky, "emcee", outdir=tmp_path, **options)

    def doubts():
        return " ".join(bn.SampleResult(result, likelihood).warnings)

    assert "not converged" not in doubts()
    result.posterior.loc[:110, "ra"] += 2
    assert "not converged" in doubts()


def test_an_interrupted_run_resumes(sample, tmp_path, capsys):
    options = ["--frequency", "20nHz", "--sampler", "dynesty"]
    for option in ("nlive=60", "naccept=3", "print_method=interval-0"):
        options += ["--sampler-option", option]
    command = [
        sys.executable,
        "-u",
        "-m",
        "bilby_nullstream",
        "sample",
        "--paper-model",
        "data",
        *options,
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        progress = (line for line in process.stderr if "it [" in line)
        next(line for line in progress if int(line.split("it")[0]) >= 150)
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert process.returncode == 130
    assert not list(tmp_path.glob("out/*_result.json"))

    assert sample(*options) == 0
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].startswith("Resuming")
    assert min(int(line.split("it")[0]) for line in lines if "it [" in line) >= 149
    _, result = outputs(tmp_path)
    error = result.log_bayes_factor - bn.localise(ARRAY, 2e-8, model="paper").log_bayes_factor
    assert abs(error) < 3 * result.log_evidence_err


def test_the_samplers_own_doubt_is_printed_once_and_kept(sample, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("bilby_nullstream.sampling.importance._LARGEST_GAP", 0.0)
    options = ["--pulsar-term", "--sampler-option", "nsamples=500", *POSITION]
    assert sample("--frequency", "20nHz", *options) == 0
    assert capsys.readouterr().err.count("warning: the sampler has not converged") == 1
    assert any("has not converged" in text for text in outputs(tmp_path)[0]["warnings"])


@pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")
def test_the_function_and_the_command_run_the_full_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = bn.simulate_array(3, toas=40, red_noise=bn.PowerLaw(-14, 3, 5))
    bn.write_array(array, "data")
    seen = []

    def stop(likelihood, priors, *_, **__):
        seen.append((likelihood, priors))
        raise bn.InputError("far enough")

    monkeypatch.setattr(bilby, "run_sampler", stop)
    assert main(["sample", "data", "--frequency", "20nHz"]) == 2
    own = bn.BinaryPriorDict(frequency=2e-8, amplitude="log-uniform")
    with pytest.raises(bn.InputError, match="far enough"):
        bn.sample(array, own)
    assert "chirp_mass" not in own
    (command, typed), (function, completed) = seen
    assert typed == completed
    for likelihood in (command, function):
        assert isinstance(likelihood, bn.PulsarTermLikelihood)
        assert likelihood.array.red_noise == bn.FreeRedNoise()
        assert likelihood.array.background == bn.FreeBackground(modes=14, correlations="hd")


@pytest.mark.parametrize("options", [[], ["--amplitude-prior", "flat", "--amplitude-min", "1e-18"]])
def test_a_limit_is_not_pinned_and_has_no_distance_and_no_map(sample, options, tmp_path, capsys):
    bn.write_array(NOISE, "data")
    (tmp_path / "limit.prior").write_text("chirp_mass = Uniform(minimum=1e7, maximum=2e10)\n")
    given = ["--pulsar-term", "--frequency", "20nHz", "--prior-file", "limit.prior", *POSITION]
    few = ["--sampler-option", "nsamples=500"]
    assert sample(*given, *few, *(options or ["--distance", "100"])) == 0
    printed = "".join(capsys.readouterr())
    assert "(95%, flat prior)" in printed
    assert "no evidence" in printed
    for absent in ("pinned at its prior's lower bound", "Mpc", "a map", "this map"):
        assert absent not in printed


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_its_own_result_and_the_releases_open(extension, tmp_path):
    priors = bn.BinaryPriorDict(frequency=2e-8)
    result = bn.sample(ARRAY, priors, outdir=tmp_path, model="paper", nsamples=600)
    result.save_to_file(str(path := tmp_path / f"own.{extension}"), extension=extension)
    read = getattr(bn.SampleResult, f"from_{extension}")(str(path))
    assert read.log_bayes_factor == result.log_bayes_factor
    assert read.posterior.amplitude.tolist() == pytest.approx(result.posterior.amplitude, abs=0)
    assert bn.SkyMap.from_result(read).credible_area() == pytest.approx(result.summary.area_90)
    released = str(Path(__file__).parents[1] / "released/1/nullstream_result.json")
    expected = bilby.read_in_result(released).posterior
    assert bn.SampleResult.from_json(released).posterior.equals(expected)


@pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")
@pytest.mark.long
def test_a_detection_is_claimed_only_after_its_rivals_are_tried(tmp_path):
    def summary(array, frequency, **given):
        priors = bn.BinaryPriorDict(frequency=frequency, **(given or {"amplitude": "log-uniform"}))
        options = {"model": "paper", "pulsar_term": True, "nsamples": 400}
        return bn.sample(array, priors, outdir=tmp_path, **options).summary

    noise = bn.simulate_array(10, toas=60, seed=1)
    binary = bn.Source(1.0, 0.3, 12e-9, cos_iota=0.5, chirp_mass=1e9)
    beside = summary(bn.inject(noise, binary, snr=20), 13.1e-9, position=(1.0, 0.3), distance=150)
    assert beside.has_evidence and not beside.detected
    assert 1e9 * beside.details["other_binary"]["frequency"] == pytest.approx(12, abs=0.3)

    clock = [one.residuals + 1e-7 * np.sin(2 * np.pi * 12e-9 * one.toas) for one in noise]
    imitated = summary(noise.with_residuals(clock), 12e-9)
    assert imitated.has_evidence and not imitated.detected
    assert imitated.details["imitators"]["verdict"] != "binary"

    two = [bn.Source(4.0, -0.5, 7e-9, chirp_mass=1e8), bn.Source(1.0, 0.3, 22e-9, chirp_mass=1e9)]
    fainter = summary(bn.inject(noise, two, snr=[40, 20]), 22e-9)
    assert fainter.detected
    assert any("was taken out" in warning for warning in fainter.warnings)
