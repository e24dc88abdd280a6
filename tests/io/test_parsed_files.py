"""Large tim and HDF5 files are parsed once, and again whenever anything that they hold changes."""

import os
import shutil

import h5py
import numpy as np
import pytest
from partim_files import PAR, tim_text, toa_lines
from timing_files import make_psr, refusal, write_hdf5

import bilby_nullstream as bn
from bilby_nullstream.io.timing import hdf5, tim_file
from bilby_nullstream.io.timing.par_file import ParFile
from bilby_nullstream.io.timing.tim_file import TimFile

LINES = toa_lines(300)


@pytest.fixture
def parsed(tmp_path, monkeypatch):
    """The files that were parsed, and not taken from the cache."""
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", str(tmp_path / "cache"))
    paths = []
    for module, name in [(tim_file, "read_lines"), (hdf5, "_contents")]:
        read = getattr(module, name)
        monkeypatch.setattr(module, name, lambda path, read=read: paths.append(path) or read(path))
    return paths


@pytest.fixture
def top(tmp_path):
    """A tim file that includes one in a subfolder, which includes another."""
    (folder := tmp_path / "data/tims").mkdir(parents=True)
    (folder / "last.tim").write_text(tim_text("JUMP", f"{LINES[-1]} -be X -be Y", "JUMP", "SIM"))
    (folder / "more.tim").write_text(tim_text(*LINES[9:-1], "INCLUDE last.tim"))
    (path := folder.parent / "a.tim").write_text(
        tim_text("TIME 0.5", *LINES[:9], "INCLUDE tims/more.tim")
    )
    return path


def edit(path, old, new):
    """Neither its size nor its date changes."""
    before = path.stat()
    path.write_bytes(path.read_bytes().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_a_kept_tim_file_is_the_one_that_was_parsed(top, parsed):
    first, second = TimFile.read(top), TimFile.read(top)
    assert len(parsed) == 3 and len(second.toas) == 600 and second.remarks
    assert (second.toas, second.flags, second.remarks) == (first.toas, first.flags, first.remarks)
    par = ParFile(top, [line.split() for line in (PAR + "JUMP -be X 0 1").splitlines()])
    assert second.plain_files(par) == first.plain_files(par)
    assert second.why_tempo2(par) == first.why_tempo2(par) == "both TIME and INCLUDE"


@pytest.mark.parametrize(("name", "row"), [("a.tim", 0), ("tims/last.tim", -1)])
def test_an_edit_is_seen_at_any_depth(top, parsed, name, row):
    assert TimFile.read(top).flags["f"][row] == "A"
    edit(top.parent / name, b"-f A", b"-f B")
    assert TimFile.read(top).flags["f"][row] == TimFile.read(top).flags["f"][row] == "B"
    assert len(parsed) == 6


@pytest.mark.parametrize("is_replaced", [False, True], ids=["moved", "a folder in its place"])
def test_an_included_file_that_has_gone_is_missed(top, parsed, is_replaced):
    TimFile.read(top)
    last = top.parent / "tims/last.tim"
    moved = last.rename(top.with_name(last.name))
    if is_replaced:
        last.mkdir()
        moved.rename(last / last.name)
    with pytest.raises(bn.InputError, match=r"last\.tim"):
        TimFile.read(top)


def test_a_copied_folder_has_its_own_included_files(top, parsed, tmp_path, monkeypatch):
    edit(shutil.copytree(top.parent, tmp_path / "copy") / "tims/last.tim", b"-f A", b"-f B")
    for folder, flag in [("data", "A"), ("copy", "B"), ("data", "A")]:
        monkeypatch.chdir(tmp_path / folder)
        assert TimFile.read(top.relative_to(top.parent)).flags["f"][-1] == flag


def test_a_kept_hdf5_file_is_the_one_that_was_parsed(tmp_path, parsed):
    psr = make_psr(epochs=400)
    psr.Mmat[40:, 3:] = 0  # as DMX columns are
    path = write_hdf5(tmp_path / "a.h5", psr)
    (first,), (second,) = bn.read_array(path), bn.read_array(path)
    assert parsed == [path]
    np.testing.assert_array_equal(second.design_matrix[:, :12], psr.Mmat)
    for name in ("name", "ra", "toas", "residuals", "errors", "radio_frequencies", "backends"):
        np.testing.assert_array_equal(getattr(second, name), getattr(first, name))

    edit(path, psr.residuals[7].tobytes(), np.float64(2e-6).tobytes())
    assert bn.read_array(path).pulsars[0].residuals[7] == 2e-6
    path.write_bytes(path.read_bytes()[:5000])
    assert "a.h5" in refusal(path)


@pytest.mark.parametrize("kind", ["link", "virtual", "raw"])
def test_an_hdf5_file_whose_data_lie_in_another_is_read_each_time(tmp_path, parsed, kind):
    psr, other = make_psr(epochs=400), tmp_path / "elsewhere"
    path, shape = write_hdf5(tmp_path / "a.h5", psr), psr.residuals.shape
    with h5py.File(path, "r+") as file:
        del file["Residuals"]
        if kind == "link":
            file["Residuals"] = h5py.ExternalLink(other, "r")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(shape, float)
            layout[:] = h5py.VirtualSource(other, "r", shape)
            file.create_virtual_dataset("Residuals", layout)
        else:
            file.create_dataset("Residuals", shape, float, external=other)
    for residuals in (psr.residuals, -psr.residuals):
        if kind == "raw":
            residuals.tofile(other)
        else:
            with h5py.File(other, "w") as file:
                file["r"] = residuals
        np.testing.assert_array_equal(bn.read_array(path).pulsars[0].residuals, residuals)
