"""Each release alone, against analyses of that release by itself."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cut_releases import releases
from matplotlib.figure import Figure

import bilby_nullstream as bn
from bilby_nullstream.analyses import each_release
from bilby_nullstream.analyses.analyse import answer
from bilby_nullstream.analyses.analyse.result import Analysis
from bilby_nullstream.inference.solve import direction_limits
from bilby_nullstream.jobs.journal import Journal
from bilby_nullstream.report import page
from bilby_nullstream.signals.circular import closed_form

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream._errors.ResultWarning")
SOURCE = bn.Source(1.0, 0.3, 2e-8, pulsar_term=False)
UNTRIED = {"simulations": 0, "scrambles": 0}


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(direction_limits, "_SKY_ORDER", 0)
    monkeypatch.setattr(closed_form, "_SKY_ORDER", 1)
    monkeypatch.setattr(closed_form, "_PIXELS_PER_CALL", 48)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
    monkeypatch.setattr(page, "sky_views", lambda _: [])


@pytest.fixture(scope="module")
def loud():
    """Release b is too noisy to see the binary, and c is too small to localise it."""
    a, b, c = releases(4, 2, 60, spans=((0, 12), (3, 12), (6, 12)), alone=3)
    b = replace(b, pulsars=[replace(one, errors=30 * one.errors) for one in b])
    array = bn.combine(a, b, replace(c, pulsars=c.pulsars[:2]), names=["a", "b<i>$", "c"])
    return bn.inject(array, SOURCE, snr=12)


def test_a_search_gives_each_releases_own_limits_and_map(loud, tmp_path):
    frequencies = [6e-9, 9e-9, 2e-8]
    found = bn.scan(loud, frequencies=frequencies, model="paper", **UNTRIED)
    table, tables = found.releases.table, found.tables()
    assert list(table["release"]) == ["a", "b<i>$", "c", "all together"]
    assert table["area_90"][-1] == found.summary.area_90
    assert table["h_limit"][-1] == found.limits.best["h_limit"]

    own = bn.split_releases(loud)["a"]
    asked = {"frequencies": frequencies[:2], "limit_frequency": found.limits.sky_frequency}
    limits = bn.scan(own, model="paper", **asked, **UNTRIED).limits
    for name, plain in [("limits", limits.by_frequency), ("sky_limits", limits.over_sky)]:
        ours = tables[f"release_{name}"]
        np.testing.assert_allclose(ours["h_limit"][ours["release"] == "a"], plain["h_limit"])
    ratios = found.limits.by_frequency["h_limit"][:2] / limits.by_frequency["h_limit"]
    assert found.releases.limit_ratios["bands"] == pytest.approx(np.median(np.array(ratios)))
    located = bn.localise(own, 2e-8, model="paper", prior="log-uniform")
    assert table["area_90"][0] == pytest.approx(located.summary.area_90, rel=0.02)
    assert table["log_bayes_factor"][0] == pytest.approx(located.log_bayes_factor, abs=0.05)

    said = " ".join(found.releases.answer)
    assert "b<i>$ has no evidence for it" in said and "Alone, c cannot localise" in said
    assert "Each release alone, and all together" in str(found)
    names = {path.name for path in found.save(tmp_path, report=True)}
    assert names > {"releases.ecsv", "release_limits.png", "release_maps.png"}
    shown = (tmp_path / "report.html").read_text("utf-8")
    assert "b&lt;i&gt;" in shown and "b<i>" not in shown
    record = json.loads((tmp_path / "summary.json").read_text())["details"]["releases"]
    assert record["alone"][0]["area_90"] == table["area_90"][0]
    loaded = bn.load(tmp_path)
    assert loaded.releases.answer == found.releases.answer and str(loaded) == str(found)


def test_a_map_compares_only_a_candidate_and_only_if_asked(loud):
    found = bn.localise(loud, 2e-8, model="paper", nside=16)
    plain = bn.localise(bn.split_releases(loud)["a"], 2e-8, model="paper", nside=16)
    assert plain.releases is None
    assert found.releases.table["area_90"][0] == pytest.approx(plain.summary.area_90)
    judged = plain.summary.log_bayes_factor_log_uniform  # though the map's prior is flat
    assert found.releases.table["log_bayes_factor"][0] == pytest.approx(judged, abs=0.05)
    assert bn.localise(loud, 2e-8, model="paper", nside=16, each_release=False).releases is None
    assert bn.localise(loud, 5e-8, model="paper", nside=16).releases is None


def test_sampled_releases_share_the_bands_and_resume_after_one_has_failed(tmp_path, monkeypatch):
    array = bn.combine(*releases(5, 3, 40, spans=((0, 5), (3, 12))), names=["a", "b"])
    array = replace(array, background=bn.FreeBackground(modes=2))
    asked = {"model": "paper", "draws": 50, **UNTRIED}
    journal, whole = tmp_path / "jobs.jsonl", each_release._model_alone

    def failing(model, name):
        if name == "a":
            raise MemoryError("no room")
        return whole(model, name)

    with monkeypatch.context() as patch:
        patch.setattr(each_release, "_model_alone", failing)
        first = bn.scan(array, (1e-8, 1.5e-8), journal=journal, **asked)
    assert first.warnings[-1].startswith("a alone could not be analysed (MemoryError: no room)")
    assert np.isnan(first.releases.table["h_limit"]).tolist() == [True, False, False]

    added, add = [], Journal.add
    monkeypatch.setattr(Journal, "add", lambda *job: (added.append(job[1]), add(*job)))
    again = bn.scan(array, (1e-8, 1.5e-8), journal=journal, **asked)
    assert added and max(added) - min(added) < 10  # those of one release
    assert list(again.releases.table["h_limit"][1:]) == list(first.releases.table["h_limit"][1:])
    a, _, together = (one.limits for one in (*again.releases.alone, again.releases.together))
    assert len(a) == 2 and list(a["frequency_high"]) == list(together["frequency_high"])
    band = a["frequency_low"][0], a["frequency_high"][0]
    (plain,) = bn.scan(bn.split_releases(array)["a"], band, **asked).limits.by_frequency
    error = np.hypot(a["h_limit_error"][0], plain["h_limit_error"])
    assert abs(a["h_limit"][0] - plain["h_limit"]) < 3.3 * error

    analysis = Analysis(array, {}, search=again)
    assert again.releases.answer[0] in analysis.answer and "all together  " in str(analysis)
    (section,) = (one for one in analysis._sections() if one.title == "What each release adds")
    assert list(section.tables[0].table["release"]) == ["a", "b", "all together"]


def test_the_answer_names_a_release_that_the_evidence_rests_on():
    assert "rests on b: " in answer._without_each_release({"a": 3.1, "b": 2.9})
    assert "survives" in answer._without_each_release({"a": 3.1, "b": 3.0})
