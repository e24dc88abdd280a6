"""From data to an answer: each route through the stages, their failures, and bad input."""

import html
import importlib
import json
import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from loaded_results import assert_loads_whole, keep
from matplotlib.figure import Figure

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.jobs.journal import Journal
from bilby_nullstream.report import page
from bilby_nullstream.sampling.draws import Estimate

stages = importlib.import_module("bilby_nullstream.analyses.analyse.run")
fetching = importlib.import_module("bilby_nullstream.io.public.fetch")
pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning")
SOURCE = bn.Source(1.0, 0.5, 2e-8, chirp_mass=3e9, pulsar_term=True)
SMALL = {"red_noise": bn.FreeRedNoise(modes=3), "background": bn.FreeBackground(modes=3)}
MODEL = bn.NoiseModel(power_laws=(bn.PowerLaw(-16, 3),))
NOISE = bn.simulate_array(12, toas=50, seed=1)
MODELLED = bn.PulsarArray([replace(one, noise=MODEL) for one in NOISE.pulsars[:4]], **SMALL)
QUICK = {"frequency": SOURCE.frequency, "draws": 50}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """Figures are made, but rendering them is slow."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
    monkeypatch.setattr(page, "sky_views", lambda _: [])
    bn.write_array(MODELLED, "data")


def shown():
    return html.unescape(Path("out/report.html").read_text("utf-8"))


def fail(*_, **__):
    raise MemoryError("no room")


def test_a_binary_in_bare_residuals_is_found_and_given_its_host(monkeypatch):
    monkeypatch.setattr(stages, "scan", partial(bn.scan, limits=False))  # slow beside a loud signal
    array = bn.inject(NOISE, SOURCE, snr=18, distances=np.linspace(0.6, 1.5, len(NOISE)))
    residuals = [one.residuals.copy() for one in array]
    residuals[2][20] += 30 * array.pulsars[2].errors[20]
    galaxies = bn.Catalogue([4.0, SOURCE.ra], [-0.5, SOURCE.dec], ["far", "host"])
    result = bn.analyse(
        replace(array.with_residuals(residuals), simulated=False, **SMALL),
        catalogue=galaxies,
        simulations=1,
        scrambles=0,
        **QUICK,
    )
    assert result.failure is None and result.verdict == "binary"
    assert result.skymap.crossmatch(SOURCE.ra, SOURCE.dec).searched_probability < 0.999
    assert str(result).partition("Answer")[2].split(".")[0].split()[:6] == [
        "There",
        "is",
        "a",
        "binary",
        "at",
        "20",
    ]
    assert "the likeliest is host" in " ".join(result.answer)
    assert result.p_value == 0.5 and "Noise alone was never as loud (0 of 1" in str(result.answer)
    assert not result.search.orbit["is_adopted"] and "holds in 4 wider" in str(result.answer)
    assert len(set(result.variants["log_bayes_factor"])) == 5
    assert max(result.variants["peak_credible_level"]) < 0.9
    rows = dict(result.rows())
    assert rows["Noise"] == "fitted for every pulsar, which came with no model"
    assert rows["Outliers"].endswith(f"left out: 1 of {array.names[2]}")
    assert result.summary.settings["data"].startswith("12 pulsars, 599 TOAs")

    drawn = {}
    monkeypatch.setattr(Figure, "savefig", lambda one, path: keep(one, path, drawn))
    names = {path.name for path in result.save("out")}
    loaded = assert_loads_whole(result, "out", drawn)
    assert (loaded.verdict, loaded.search.frequency) == ("binary", result.search.frequency)
    assert names > {"summary.json", "skymap.fits", "moc_90.fits", "noise.json"}
    assert names > {"dropout.ecsv", "validation.json", "hosts.ecsv", "analysis.json"}
    assert bn.SkyMap.read("out/skymap.fits").distance is not None
    order = ["There is a binary", "<h2>Spectrum", "<h2>Evidences", "<h2>Parameters", "<h2>Dropout"]
    places = [shown().index(text) for text in [*order, "<h2>Hosts", "<h2>Each", "<h2>To repeat"]]
    assert places == sorted(places)

    # Only a candidate that has passed every test is called a binary.
    for verdict, word in [("cannot tell", "candidate"), ("not a binary", "no detection")]:
        doubted = replace(result, validation=replace(result.validation, verdict=verdict))
        assert doubted.verdict == word and word in doubted.answer[0].lower()
    assert replace(result, validation=None).verdict == "candidate"


def test_noise_gives_limits_and_a_second_run_resumes(monkeypatch):
    given = {"catalogue": bn.Catalogue([1.0], [0.0]), "journal": "journal", **QUICK}
    result = bn.analyse(MODELLED, **given)
    assert (result.verdict, result.failure) == ("no detection", None)
    assert result.noise is result.validation is result.hosts is result.p_value is None
    assert result.answer[0].startswith("No detection: there is no evidence for a binary at 20 nHz")
    assert result.answer[1].startswith("There is no evidence for a background")
    best = result.search.limits.best
    assert f"{best['h_limit']:.2g} ± {best['h_limit_error']:.1g} at 20 nHz" in result.answer[2]

    evidences = result.comparison.summary.details["evidences"]
    for common, correlated, words in [
        (2, 2.5, "no evidence for a background (ln B = 2.5"),
        (8, 9, "a background, or other common red noise (ln B = 8.0"),
        (8, 1, "a background, or other common red noise (ln B = 8.0"),
        (8, 12, "a background (ln B = 12.0"),
    ]:
        for name, value in [("uncorrelated", common), ("correlated", correlated)]:
            evidences[f"{name}_background"] = {"without_binary": Estimate(value, 0.0)}
        assert result.answer[1].startswith(f"There is {words}")

    monkeypatch.setattr(Journal, "add", fail)  # which any job that is run again would call
    monkeypatch.setattr(stages, "localise", fail)
    again = bn.analyse(MODELLED, **given)
    assert again.search.log_bayes_factor == result.search.log_bayes_factor
    assert again.failure.stage == "comparing the noise models"
    assert {"summary.json", "limits.ecsv"} < {path.name for path in again.save("out")}
    # Other settings start afresh, and are not refused.
    assert isinstance(bn.analyse(MODELLED, **given, seed=1).failure.error, MemoryError)

    # The example makes a results section of the saved folder, with no job run again.
    monkeypatch.setattr("sys.argv", ["results_section.py", "out"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/results_section.py"))
    assert {path.stem for path in Path("paper").glob("*.pdf")} >= {"limits", "horizon"}
    assert "No detection" in Path("paper/findings.tex").read_text("utf-8")
    assert "limit on h" in Path("paper/strain_limits.tex").read_text("utf-8")


def test_a_failed_search_leaves_the_fit_and_a_page_that_says_so(monkeypatch, capsys):
    residuals = [one.residuals * (4 if place == 1 else 1) for place, one in enumerate(MODELLED)]
    bn.write_array(MODELLED.with_residuals(residuals), "data")
    bn.localise(MODELLED, 2e-8, model="paper", draws=50).save("out")
    monkeypatch.setattr(stages, "scan", fail)
    assert main(["analyze", "data", "--workers", "1"]) == 2
    cause = "searching under the full model failed (MemoryError: no room)"
    printed = capsys.readouterr()
    assert cause in printed.err.splitlines()[-1] and cause in shown().partition("<main>")[0]
    assert f"fitted for {MODELLED.names[1]}, whose given model did not fit" in printed.out
    record = json.loads(Path("out/analysis.json").read_text())
    assert (record["verdict"], record["fitted_pulsars"]) == ("unknown", MODELLED.names[1:2])
    assert Path("out/noise.json").exists() and not Path("out/summary.json").exists()


def test_the_command_and_the_function_both_search_the_full_model(monkeypatch):
    asked = []
    monkeypatch.setattr(stages, "scan", lambda *given, **named: asked.append((*given, named)))
    bn.write_array(bn.PulsarArray(MODELLED.pulsars, background=-14.6), "data")
    main(["analyse", "data", "--frequency-range", "5nHz", "9nHz", "--workers", "1"])
    bn.analyse("data", frequency_range=(5e-9, 9e-9))
    assert len(asked) == 2
    for array, named in asked:
        assert array.background == bn.FreeBackground(modes=14, correlations="hd")
        assert array.red_noise == bn.FreeRedNoise() and named["model"].pulsar_term
        np.testing.assert_allclose(named["frequency_range"], [5e-9, 9e-9])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("nowhere", "nowhere"),
        ("data --catalogue nothing.csv", "nothing.csv"),
        ("data --completeness 80", "--completeness is a fraction"),
        ("data --frequency-range 9nHz 5nHz", "must be below the highest"),
        ("data --frequency 5nHz --frequency-range 5nHz 9nHz", "not allowed with"),
        ("data --draws 3", "number of draws"),
        ("data --workers 5000", "workers must be a number from 1 to 1024"),
        ("data --background -14.6", "sets the background free"),
        ("data --include SIM0000", "pulsars are needed"),
    ],
)
def test_bad_input_gets_one_line_before_any_stage(words, cause, monkeypatch, capsys):
    monkeypatch.setattr(stages, "_stages", None)
    assert main(["analyse", *words.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not Path("out/report.html").exists()


def test_a_releases_name_is_fetched_unless_it_is_a_folder(monkeypatch):
    monkeypatch.setattr(fetching, "fetch", lambda name, **_: f"fetched {name}")
    for name in ("epta-dr2", "epta_dr2"):
        assert fetching.on_disk(name, fetching.TIMING_RELEASES) == "fetched epta-dr2"
    Path("ng15").mkdir()
    for name in ("ng15", "galaxies", "some/epta_dr2"):
        assert fetching.on_disk(name, fetching.TIMING_RELEASES) == name
