"""A folder that is used twice mixes no two runs, and loses nothing."""

import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.figure import Figure

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.io.outputs.folder_record import RECORD, digest
from bilby_nullstream.report import page
from bilby_nullstream.results.result import data_mark

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")

MAP = ("summary.json", "draws.ecsv", "corner.png")
TESTS = ("validation.json", "validation_dropout.ecsv")
ANALYSIS = (*MAP, *TESTS, "analysis.json", "report.html", "limits.ecsv", "noise.json")
LOCALISE = "localise out --paper-model --nside 4 --frequency"
OUT = Path("out")


@dataclass
class Stage(bn.Result):
    """A result whose files each hold its label."""

    label: str
    names: tuple
    settings: dict = field(default_factory=lambda: {"data_mark": "ours"})

    def _write_state(self, *_):
        """Those files are all that it has."""

    def _write_other_files(self, folder, command_line):
        for name in self.names:
            if name.endswith("/"):
                Stage(self.label, MAP).save(folder / name)
            else:
                (folder / name).write_text(self.label)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path: Path(path).touch())  # slow
    monkeypatch.setattr(page, "sky_views", lambda _: [])
    Path("galaxies.csv").write_text("name,ra,dec\nA,57,28\nB,200,-10\n")


def held(folder="out"):
    files = (path for path in Path(folder).glob("[!.]*") if path.is_file())
    return {path.name: path.read_text("latin-1") for path in files}


def everything():
    return {path: path.is_file() and path.read_bytes() for path in OUT.rglob("*")}


def labelled(label, names):
    return dict.fromkeys(names, label)


def run(command):
    assert main(command.split()) == 0


def test_a_users_own_figures_stay():
    OUT.mkdir()
    mine = labelled("mine", ["corner.png", "background.png", "dropout.png", "hosts.ecsv"])
    for name in mine:
        (OUT / name).write_text("mine")
    array = bn.simulate_array(4, toas=40)
    for frequency in (2e-8, 3e-8):
        bn.localise(array, frequency, nside=2, model="paper").save("out")
        assert held().items() > mine.items()


def test_a_users_file_that_is_in_the_way_is_moved_and_named(capsys):
    OUT.mkdir()
    (OUT / "corner.png").write_text("mine")
    Path("elsewhere").write_text("linked")
    (OUT / "draws.ecsv").symlink_to(Path("elsewhere").resolve())
    Stage("new", MAP).save("out")
    assert held() == labelled("new", MAP)
    assert held("out/earlier/1") == {"corner.png": "mine", "draws.ecsv": "linked"}
    assert "corner.png" in capsys.readouterr().err


def test_a_new_answer_moves_the_earlier_one_whole_but_for_its_noise(capsys):
    Stage("old", ANALYSIS).save("out", command_line="analyse")
    assert not capsys.readouterr().err
    Stage("new", MAP).save("out", command_line="localise")
    assert held() == {**labelled("new", MAP), "noise.json": "old"}
    assert held("out/earlier/1") == labelled("old", set(ANALYSIS) - {"noise.json"})
    note = capsys.readouterr().err
    assert str(OUT / "earlier/1") in note and "report.html" in note
    Stage("third", MAP).save("out")
    assert held("out/earlier/2") == labelled("new", MAP)


def test_the_same_command_replaces_only_its_unchanged_files(capsys):
    Stage("old", (*MAP, "limits.ecsv", "limits.png")).save("out", command_line="scan")
    for name in ("limits.png", "corner.png"):
        (OUT / name).write_text("retouched")
    Stage("new", MAP).save("out", command_line="scan")
    assert held() == {**labelled("new", MAP), "limits.png": "retouched"}
    assert held("out/earlier/1") == {"corner.png": "retouched"}
    assert "changed after an earlier run: limits.png" in capsys.readouterr().err
    Stage("again", MAP).save("out", command_line="scan")
    assert not capsys.readouterr().err and not (OUT / "earlier/2").exists()
    Stage("of other data", MAP, {"data_mark": "other"}).save("out", command_line="scan")
    assert held("out/earlier/2") == labelled("again", MAP)


def test_a_follow_up_stays_only_beside_results_of_its_own_data():
    Stage("map", (*MAP, "report.html")).save("out")
    Stage("tests", (*TESTS, "report.html")).save("out")
    assert held() == {
        **labelled("map", (*MAP, "report.html")),
        **labelled("tests", (*TESTS, "report_stage.html")),
    }
    Stage("other", TESTS[:1], {"data_mark": "other"}).save("out")
    assert held() == {"validation.json": "other"}


def test_a_stage_done_again_takes_away_the_page_that_told_of_the_old_one():
    Stage("old", ANALYSIS).save("out")
    Stage("new", TESTS[:1]).save("out")
    assert held() == {**labelled("old", (*MAP, "limits.ecsv", "noise.json")), TESTS[0]: "new"}
    assert set(held("out/earlier/1")) == {*TESTS, "analysis.json", "report.html"}


def test_a_follow_up_in_a_subfolder_goes_with_its_map():
    Stage("old", (*MAP, "source_1/")).save("out", command_line="scan")
    Stage("tests", TESTS).save("out/source_1")
    Stage("new", (*MAP, "source_1/")).save("out", command_line="scan")
    assert held("out/source_1") == labelled("new", MAP)
    assert held("out/earlier/1/source_1") == {**labelled("old", MAP), **labelled("tests", TESTS)}
    Stage("one", MAP).save("out")
    assert not (OUT / "source_1").exists()


def test_journals_and_bilbys_finished_runs_are_left_alone():
    (OUT / "journal").mkdir(parents=True)
    kept = [OUT / "scan_jobs.jsonl", OUT / "journal/search.jsonl", OUT / "a_1_result.json"]
    for path in kept:
        path.write_text("before")
    Stage("old", (*MAP, "a_1_result.json")).save("out")
    assert not (OUT / "earlier").exists()
    Stage("new", (*MAP, "b_2_result.json")).save("out")
    assert [path.read_text() for path in kept] == ["before", "before", "old"]


def test_commands_one_after_another_in_the_default_folder(capsys):
    run("simulate --pulsars 4 --toas 40 --snr 9 --report")
    data = {name for name in held() if name != "report.html"}
    run(f"{LOCALISE} 20nHz --report")
    first = held()
    run("inspect out")
    run("validate out --paper-model --frequency 20nHz")
    run("hosts out galaxies.csv --report")
    assert held().items() > first.items() and "report_hosts.html" in held()
    run("hosts out galaxies.csv --completeness 0.9")
    assert held().items() > first.items() and "report_hosts.html" not in held()

    run(f"{LOCALISE} 30nHz")
    assert data < held().keys() and not {"hosts.ecsv", "hosts.png", "report.html"} & held().keys()
    assert held("out/earlier/3").items() > {("report.html", first["report.html"])}
    run("hosts out/earlier/3 galaxies.csv")  # not of the map that is now in the folder
    assert "skymap.fits" not in held()
    capsys.readouterr()
    assert main(["hosts", "out", "galaxies.csv"]) == 2
    assert str(OUT / "earlier/4") in capsys.readouterr().err


def test_a_folder_with_no_record_is_known_by_its_stamps():
    array = bn.simulate(pulsars=4, toas=40, snr=9).array
    skymap = bn.localise(array, 2e-8, nside=4, model="paper")
    written = [*skymap.save("out", report=True), *bn.hosts(skymap, "galaxies.csv").save("out")]
    (OUT / RECORD).unlink()
    shutil.copy(OUT / "hosts.ecsv", OUT / "best_hosts.ecsv")
    Table.read("galaxies.csv").write(OUT / "limits.ecsv")
    for name in ("background.png", "limits.png", "analysis.json"):
        (OUT / name).write_text("mine")
    mine = held().keys() - {path.name for path in written}
    assert "background.png" in mine and OUT / "corner.png" in written

    run("hosts out galaxies.csv --completeness 0.9")
    assert set(held("out/earlier/1")) == {"hosts.ecsv", "hosts.png", "hosts.npz", "report.html"}
    Stage("new", ["summary.json"]).save("out")
    assert held().keys() == {*mine, "summary.json"}


def test_a_record_that_was_tampered_with_reaches_nothing_outside_the_folder():
    Stage("old", MAP).save("out", command_line="scan")
    Path("thesis").mkdir()
    outside = Path("thesis/text").resolve()
    outside.write_text("mine")
    (OUT / "link").symlink_to(outside.parent)
    record = json.loads((OUT / RECORD).read_text())
    names = ["../thesis/text", str(outside), "link/text", "a/../../thesis/text", "", ".", "\0"]
    record["runs"][0]["files"] |= dict.fromkeys(names, digest(outside))
    (OUT / RECORD).write_text(json.dumps(record))
    Stage("new", MAP).save("out", command_line="scan")
    assert outside.read_text() == "mine" and held() == labelled("new", MAP)


@pytest.mark.parametrize("damage", ["", "[]", '{"runs": [3]}', '{"format_version": 9, "runs": []}'])
def test_a_damaged_record_loses_nothing(damage):
    Stage("old", MAP).save("out", command_line="scan")
    (OUT / RECORD).write_text(damage)
    Stage("new", MAP).save("out", command_line="scan")
    assert held() == labelled("new", MAP) and held("out/earlier/1") == labelled("old", MAP)


@pytest.mark.parametrize("command", ["analyse", "localise"])
def test_an_interrupt_at_any_move_leaves_the_folder_as_it_was(command, monkeypatch):
    Stage("old", ANALYSIS).save("out", command_line="analyse")
    before, move, moves = everything(), Path.replace, []

    def interrupted(source, target):
        moves.append(move(source, target))
        if len(moves) == last:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupted)
    for last in range(1, 100):  # noqa: B007
        moves.clear()
        try:
            Stage("new", MAP).save("out", command_line=command)
            break
        except KeyboardInterrupt:
            assert everything() == before
    assert last > len(ANALYSIS) and held()["summary.json"] == "new"


def test_what_a_killed_save_left_is_cleared_once_it_is_old():
    old, recent = OUT / ".partial-0123abcd", OUT / ".partial-4567abcd"
    for folder in (old, recent):
        folder.mkdir(parents=True)
    os.utime(old, (0, 0))
    Stage("new", MAP).save("out")
    assert recent.exists() and not old.exists()


def test_two_saves_at_once_take_turns():
    for folder in map(str, range(5)):
        with ThreadPoolExecutor() as pool:
            list(pool.map(bn.Result.save, [Stage("a", MAP), Stage("b", MAP)], [folder] * 2))
        found = [held(folder), held(f"{folder}/earlier/1")]
        assert labelled("a", MAP) in found and labelled("b", MAP) in found


def test_the_data_are_the_same_without_an_outlier_but_not_with_other_noise():
    array = bn.simulate_array(4, toas=40)
    moved = [pulsar.residuals + 1e-5 * (np.arange(40) == 7) for pulsar in array]
    assert data_mark(array.with_residuals(moved)) == data_mark(array)
    others = [
        bn.simulate(array, residuals="new", snr=0, seed=5).array,
        bn.simulate(array, snr=5).array,
        replace(array, pulsars=array.pulsars[:3]),
    ]
    assert len({*map(data_mark, [array, *others])}) == 4
