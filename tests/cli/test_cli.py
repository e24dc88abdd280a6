import json
import shlex
import subprocess
import sys

import healpy
import pytest

import bilby_nullstream as bn
from bilby_nullstream._text import area_text
from bilby_nullstream.cli.main import main

SUMMARY_KEYS = {
    *("format_version", "frequency", "log_bayes_factor", "log_bayes_factor_log_uniform"),
    *("area_50", "area_90", "peak_ra", "peak_dec", "two_fe", "null_chi2", "null_dof"),
    *("null_p_value", "warnings", "command_line", "package_version"),
}


def run(command):
    return main(shlex.split(command))


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("simulate --pulsars 8 --toas 60 --uneven --snr 20 --outdir 'my data'") == 0
    return tmp_path


def test_localise_finds_what_simulate_wrote(here, capsys):
    assert run("localize 'my data' --frequency 20nHz --outdir out") == 0
    truth = strict_json(here / "my data/truth.json")
    assert truth["snr"] == pytest.approx(20)
    skymap, summary = bn.SkyMap.read("out/skymap.fits"), strict_json(here / "out/summary.json")
    assert summary.keys() >= SUMMARY_KEYS
    assert skymap.credible_area(0.9) == pytest.approx(summary["area_90"])
    assert skymap.log_bayes_factor == pytest.approx(summary["log_bayes_factor"])
    assert skymap.crossmatch(truth["source"]["ra"], truth["source"]["dec"]).searched_area < 2000
    assert (here / "out/skymap.png").read_bytes().startswith(b"\x89PNG")
    assert summary["has_evidence"]
    assert area_text(summary["area_90"]) in capsys.readouterr().out


def test_a_flat_map_opens_in_healpy(here):
    assert run("localise 'my data' --paper-model --frequency 2e-8 --nside 16") == 0
    assert healpy.read_map("out/skymap.fits").sum() == pytest.approx(1)


def test_a_background_is_drawn_only_where_one_was_modelled(here, capsys):
    options = "--nside=16 --amplitude-max 1e-11 --background free --background-modes 4"
    assert run(f"localise 'my data' --paper-model --frequency 20nHz {options} --outdir o") == 0
    assert (here / "o/background.png").exists()

    assert run("localise 'my data' --paper-model --frequency 70nHz --outdir o") == 0
    printed = capsys.readouterr()
    assert "warning: no evidence" in printed.err
    assert not (here / "o/background.png").exists()


def test_simulate_injects_into_given_data(here):
    assert run("simulate 'my data' --frequency 50nHz --snr 25 --position 30 -20 --outdir both") == 0
    for frequency in (2e-8, 5e-8):
        with pytest.warns(bn.ResultWarning, match="does not fit"):  # the other source is in it
            assert bn.localise(bn.read_array("both"), frequency, model="paper").summary.two_fe > 200


def test_the_demo_needs_no_files_and_no_bilby(tmp_path):
    script = "import sys; from bilby_nullstream.cli.main import main; "
    script += "main(['demo', '--pulsars', '6', '--snr', '2']); "  # .ci/run runs the whole one
    script += "assert 'bilby' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert strict_json(tmp_path / "out/summary.json")["settings"]["red_noise"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("localise 'my data' --paper-model --frequency 4.5", "did you mean 4.5 nHz"),
        ("localise 'my data' --paper-model --frequency -1e-9", "outside"),
        ("localise 'my data' --paper-model --frequency fast", "not a frequency"),
        ("localise 'my data' --paper-model --frequency 5nHz --nside 12", "power of two"),
        ("localise 'my data' --paper-model --frequency 5nHz --amplitude-min 1e-10", "minimum"),
        (
            "localise 'my data' --paper-model --frequency 5nHz --outdir 'my data/truth.json'",
            "it is a file",
        ),
        (
            "localise 'my data' --paper-model --frequency 5nHz --outdir 'my data/truth.json/x'",
            "cannot write",
        ),
        (
            "localise 'my data/SIM0000.feather' 'my data/SIM0001.feather' --frequency 5nHz",
            "least 3",
        ),
        ("localise 'my data' copy.feather --frequency 5nHz", "SIM0000 is given twice"),
        ("localise cut.feather --frequency 5nHz", "cut.feather"),
        ("localise nowhere --frequency 5nHz", "nowhere"),
        ("simulate 'my data' --pulsars 5", "--pulsars is for a random array"),
        ("simulate --residuals keep", "needs DATA"),
        ("simulate --cos-iota 2", "cos_iota"),
        ("simulate --position 10 95", "--position"),
        ("demo --pulsars 2", "at least 3"),
    ],
)
def test_a_mistake_ends_in_one_line(here, capsys, command, message):
    whole = (here / "my data/SIM0000.feather").read_bytes()
    (here / "copy.feather").write_bytes(whole)
    (here / "cut.feather").write_bytes(whole[: len(whole) // 2])
    capsys.readouterr()
    assert run(command) == 2
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert message in line
    assert not printed.out
    assert not list(here.glob("out/*"))


def test_an_interrupt_leaves_the_earlier_results_whole(here, monkeypatch):
    assert run("localise 'my data' --paper-model --frequency 20nHz") == 0
    before = {path.name: path.read_bytes() for path in (here / "out").iterdir()}

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", interrupt)
    assert run("localise 'my data' --paper-model --frequency 30nHz") == 130
    assert {path.name: path.read_bytes() for path in (here / "out").iterdir()} == before


@pytest.mark.parametrize(
    ("command", "meant"),
    [
        ("validate data --frequncy 4nHz", "--frequency"),
        ("simulate --chirp_mass=1e9", "--chirp-mass"),
        ("scan data -outdir here", "--outdir"),
        ("localyse data", "localise"),
        ("simulate --residuals zeros", "zero"),
    ],
)
def test_a_misspelling_gets_a_suggestion(command, meant, capsys):
    assert main(command.split()) == 2
    assert f"did you mean {meant}?" in capsys.readouterr().err
