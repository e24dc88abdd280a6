"""A saved result read back: with its follow-ups, from a release, or damaged.

tests/results/test_results.py loads each command's result, and compares it with the one saved.
"""

import json
import os
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from loaded_results import assert_same
from matplotlib.figure import Figure

import bilby_nullstream as bn
from bilby_nullstream.io.outputs.folder_record import RECORD

pytestmark = pytest.mark.filterwarnings("ignore::bilby_nullstream.ResultWarning")
RELEASED = Path(__file__).parents[1] / "released"
GALAXIES = bn.Catalogue(np.linspace(0.8, 1.2, 9), np.full(9, 0.5), distance=np.full(9, 100.0))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A map, and its hosts saved beside it."""
    array = bn.inject(
        bn.simulate_array(5, toas=40), bn.Source(1, 0.5, 2e-8, pulsar_term=False), snr=12
    )
    folder = tmp_path_factory.mktemp("saved")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.ResultWarning)
        skymap = bn.localise(array, 2e-8, nside=4, model="paper")
        ranked = bn.hosts(skymap, GALAXIES, top=3, max_rows=5)
    skymap.save(folder, command_line="localise")
    ranked.save(folder, command_line="hosts")
    return skymap, ranked, folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved[2], tmp_path / "out")


@pytest.mark.parametrize("has_record", [True, False])
def test_a_folder_gives_its_answer_with_its_follow_ups(saved, folder, has_record):
    skymap, ranked, _ = saved
    if not has_record:  # as after `cp out/* elsewhere`
        (folder / RECORD).unlink()
    loaded = bn.load(folder)
    assert (loaded.kind, loaded.command_line) == ("Localisation", "localise")
    assert loaded.credible_area(0.9) == pytest.approx(skymap.credible_area(0.9))
    assert loaded.figures().keys() == {*skymap.figures(), "hosts"}
    assert set(loaded.warnings) == {*skymap.warnings, *ranked.warnings}
    assert_same(loaded.hosts.table, ranked.table[:5], "hosts")
    assert str(bn.load(folder / "hosts.npz")) == str(ranked)
    again = bn.hosts(loaded, GALAXIES).table
    np.testing.assert_allclose(again["chirp_mass"], ranked.table["chirp_mass"])


def test_a_loaded_result_is_saved_as_it_was_or_not_at_all(folder, tmp_path):
    loaded = bn.load(folder)
    for path in loaded.save(tmp_path / "copy"):
        assert path.read_bytes() == (folder / path.name).read_bytes()
    assert bn.load(tmp_path / "copy").tables().keys() == loaded.tables().keys()
    (folder / "summary.json").write_text("another run's")
    with pytest.raises(bn.InputError, match=r"summary\.json: is missing, or has changed"):
        loaded.save(tmp_path / "mixed")


def test_timing_data_that_were_not_saved_cannot_be_analysed(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path: Path(path).touch())
    made = bn.simulate(pulsars=3, toas=30)
    made.save(tmp_path / "data")
    whole = bn.load(tmp_path / "data")
    assert whole.source == made.source
    np.testing.assert_equal(whole.array.pulsars[2].residuals, made.array.pulsars[2].residuals)
    bn.inspect(whole.array).save(tmp_path / "looked")
    with pytest.raises(bn.InputError, match="give an array, as from read_array"):
        bn.localise(bn.load(tmp_path / "looked").array, 2e-8)


def test_a_released_analysis_gives_all_that_its_files_hold():
    folder = RELEASED / "2/analysed"
    loaded, record = bn.load(folder), json.loads((folder / "analysis.json").read_text("utf-8"))
    assert (loaded.kind, loaded.verdict) == ("Analysis", record["verdict"])
    assert (loaded.answer, list(loaded.warnings)) == (record["answer"], record["warnings"])
    assert loaded.tables().keys() == {path.stem for path in folder.glob("*.ecsv")}
    assert f"{loaded.limits.best['h_limit']:.2g}" == "2.6e-14"  # as that release printed it
    assert f"ln B = {loaded.summary.log_bayes_factor:.2f}" in str(loaded)
    with pytest.warns(bn.ResultWarning) as pictures:
        figures = loaded.figures()
    assert [str(one.message).split()[2] for one in pictures] == ["residuals"]
    assert figures.keys() == {
        *("background", "dropout", "limits", "red_noise", "residuals", "spectrum", "validation")
    }


def test_released_maps_and_summaries_open():
    loaded = bn.load(RELEASED / "2/localised")
    assert loaded.skymap.credible_area(0.9) == pytest.approx(loaded.summary.area_90)
    assert loaded.figures().keys() == {"skymap", "hosts"}
    first = json.loads((RELEASED / "1/summary.json").read_text("utf-8"))
    assert f"{first['peak_ra']:.3f}" in str(bn.load(RELEASED / "1"))


def rewrite(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    tree = change(arrays["tree"].tobytes().decode())
    np.savez(path, **{**arrays, "tree": np.frombuffer(tree.encode(), np.uint8)})


class Planted:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("hosts.npz", lambda path: path.write_bytes(path.read_bytes()[:999]), "is damaged"),
        ("hosts.npz", lambda path: path.write_bytes(pickle.dumps(Planted())), "is damaged"),
        ("hosts.npz", lambda path: np.savez(path, tree=np.array([Planted()])), "is damaged"),
        ("hosts.npz", lambda p: rewrite(p, lambda t: t.replace('n": 1', 'n": 9', 1)), "a newer"),
        ("hosts.npz", lambda p: rewrite(p, lambda t: t.replace('"rows"', '"x"')), "is damaged"),
        ("hosts.ecsv", lambda path: path.write_text("name,ra"), "not a whole ECSV"),
        ("summary.json", lambda path: path.write_text('{"a": '), "not a whole JSON"),
        ("skymap.fits", Path.unlink, "is missing"),
    ],
)
def test_a_damaged_file_is_named_and_nothing_in_it_is_run(folder, monkeypatch, name, damage, cause):
    monkeypatch.chdir(folder)
    damage(folder / name)
    with pytest.raises(bn.InputError, match=f"{name}: .*{cause}"):
        bn.load(folder)
    assert not Path("unpickled").exists()


def test_a_figure_that_cannot_be_drawn_again_is_its_picture(folder):
    ours = "analyses.hosts.plot.plot_hosts"
    rewrite(folder / "hosts.npz", lambda tree: tree.replace(ours, "analyses.hosts.run.hosts"))
    with pytest.warns(bn.ResultWarning, match="hosts is only its saved picture"):
        assert len(bn.load(folder).figures()["hosts"].axes) == 1
    (folder / "hosts.ecsv").unlink()
    with pytest.warns(bn.ResultWarning, match=r"lost some of the files.*hosts\.ecsv"):
        assert "hosts" not in bn.load(folder).tables()


def test_what_is_no_result_is_refused(tmp_path):
    (tmp_path / "notes.json").write_text("{}")
    for path, cause in [
        (tmp_path, "holds no saved result"),
        (tmp_path / "notes.json", "is not a result's folder"),
        (tmp_path / "nowhere", "no such folder"),
    ]:
        with pytest.raises(bn.InputError, match=cause):
            bn.load(path)
