"""The cache of par and tim files, reading them side by side, and the gate to the network."""

import os
import socket
import threading
import urllib.request

import numpy as np
import pytest
from partim_files import PAR, TDB, TIM, TOAS, pint, tempo2, tim_text, write_pair  # noqa: F401
from timing_files import noted, refusal

import bilby_nullstream as bn
from bilby_nullstream._threads import limit_threads
from bilby_nullstream.io.timing import timing_packages
from bilby_nullstream.io.timing.package_records import PintFailure

pytestmark = pytest.mark.usefixtures("tempo2")


@pytest.fixture
def cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", str(folder))
    return folder


@pytest.fixture
def runs(cache, monkeypatch):
    """The jobs that reach a package."""
    jobs, run = [], timing_packages._run
    monkeypatch.setattr(timing_packages, "_run", lambda _, job: jobs.append(job) or run(_, job))
    return jobs


def assert_same(first, second):
    assert (first.notes, first.warnings) == (second.notes, second.warnings)
    for one, other in zip(first, second, strict=True):
        for name in ("toas", "residuals", "errors", "radio_frequencies", "design_matrix"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_the_cache_goes_by_contents(tmp_path, runs, tempo2, monkeypatch):  # noqa: F811
    def is_run(folder=tmp_path / "a"):
        runs.clear()
        bn.read_array(folder)
        return bool(runs)

    for name in ("a", "moved"):
        write_pair(tmp_path / name, PAR, tim_text(*TOAS[:6], "INCLUDE more.toas"))
        (tmp_path / name / "more.toas").write_text(tim_text(*TOAS[6:]))
    assert_same(bn.read_array(tmp_path / "a"), bn.read_array(tmp_path / "moved"))
    assert len(runs) == 1
    (tmp_path / "a/a.par").write_text(PAR + "TNEF -f A 2\n")
    assert bn.read_array(tmp_path / "a").pulsars[0].noise.white["A"].efac == pytest.approx(2)
    assert len(runs) == 1  # the noise is not the package's business
    changes = [
        lambda: (tmp_path / "a/a.par").write_text(PAR + "F1 1e-20 1\n"),
        lambda: (tmp_path / "a/more.toas").write_text(tim_text(*TOAS[7:])),
        lambda: (tempo2 / "clock/new.clk").write_text("# UTC(A) UTC\n50000 0\n60000 0\n"),
        lambda: (tempo2 / "clock/new.clk").write_text("# UTC(A) UTC\n50000 0\n60000 1\n"),
        lambda: monkeypatch.setattr("bilby_nullstream.data.cache.__version__", "99"),
    ]
    for change in changes:
        change()
        assert is_run() and not is_run()


@pytest.mark.usefixtures("pint")
def test_the_cache_knows_the_package_and_its_version(tmp_path, runs, monkeypatch):
    write_pair(tmp_path, TDB)
    for package in ("pint", "tempo2") * 2:
        bn.read_array(tmp_path, timing_package=package)
    monkeypatch.setattr("importlib.metadata.version", lambda name: "99")
    bn.read_array(tmp_path)
    assert [job.package for job in runs] == ["pint", "tempo2", "pint"]


def test_a_damaged_entry_is_replaced(tmp_path, runs, cache):
    expected = bn.read_array(write_pair(tmp_path))
    (entry,) = cache.iterdir()
    whole = entry.read_bytes()
    at = whole.index(expected.pulsars[0].residuals.tobytes())
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for damaged in (b"", whole[:-30], flipped, b"\x80\x04N."):
        entry.write_bytes(damaged)
        assert_same(bn.read_array(tmp_path), expected)
    assert_same(bn.read_array(tmp_path), expected)
    assert len(runs) == 5 and list(cache.iterdir()) == [entry]


def test_a_cache_that_is_off_or_cannot_be_written(tmp_path, runs, cache, monkeypatch):
    monkeypatch.chdir(cache)
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", "off")
    assert_same(bn.read_array(write_pair(tmp_path)), bn.read_array(tmp_path))
    assert len(runs) == 2 and not list(cache.iterdir())
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", str(tmp_path / "a.par" / "cache"))
    assert noted(bn.read_array(tmp_path), "were not cached", "BILBY_NULLSTREAM_CACHE")


def test_the_longest_unused_entries_make_room(tmp_path, runs, cache, monkeypatch):
    def read(spin_down):
        bn.read_array(write_pair(tmp_path, f"{PAR}F1 {spin_down}e-20 1\n"))

    (cache / "the user's own.npz").write_bytes(bytes(10_000))
    read(1)
    read(2)
    for path in cache.iterdir():
        os.utime(path, (0, 0))
    size = next(cache.glob("*.timing.npz")).stat().st_size
    monkeypatch.setattr("bilby_nullstream.data.cache.MAX_BYTES", 2.5 * size)
    for spin_down in (1, 3, 1):
        read(spin_down)
    assert len(runs) == 3 and len(list(cache.iterdir())) == 3


def write_pulsars(folder, par, count):
    for place in range(count):
        text = par.replace("J1857+0943", f"P{place}").replace("18:", f"{place}:")
        write_pair(folder, text, tim_text(*TOAS[place % 3 :], *TOAS[:1]), f"P{place}")
    return folder


def test_tempo2_runs_side_by_side_with_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", "off")
    with limit_threads(1):
        expected = bn.read_array(write_pulsars(tmp_path, PAR, 10))
    both, run = threading.Barrier(2, timeout=60), timing_packages.run_tempo2
    monkeypatch.setattr(timing_packages, "run_tempo2", lambda given: (both.wait(), run(given))[1])
    with limit_threads(2):
        assert_same(bn.read_array(tmp_path), expected)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.usefixtures("pint")
def test_pint_runs_in_other_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("BILBY_NULLSTREAM_CACHE", "off")
    expected = bn.read_array(write_pulsars(tmp_path, TDB, 2))
    monkeypatch.setattr(timing_packages, "_WORTH_A_PROCESS", 0)
    monkeypatch.setattr(timing_packages, "run_pint", None)  # in this process
    with limit_threads(2):
        assert_same(bn.read_array(tmp_path), expected)


@pytest.fixture
def attempts(pint, cache, tmp_path_factory, monkeypatch, capsys):  # noqa: F811
    """A mock of the network that always fails. It keeps what had been said before each attempt."""
    from astropy.config import set_temp_cache

    said = []

    def refuse(*_, **__):
        said.append(capsys.readouterr().err)
        raise urllib.error.URLError("there is no network")

    monkeypatch.setattr(urllib.request.OpenerDirector, "open", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    with set_temp_cache(tmp_path_factory.mktemp("astropy")):
        yield said


def test_a_download_is_announced_or_forbidden(tmp_path, attempts, monkeypatch):
    write_pair(tmp_path, TDB, TIM.replace("@", "ao"))
    assert "is set, give clock_files=" in refusal(tmp_path, timing_package="pint") and not attempts
    monkeypatch.delenv("BILBY_NULLSTREAM_OFFLINE")
    assert "with no network" in refusal(tmp_path, timing_package="pint")
    assert attempts[0].startswith("downloading") and "clock files" in attempts[0]


def test_so_is_that_of_an_ephemeris(tmp_path, attempts, monkeypatch, capsys):
    monkeypatch.delenv("BILBY_NULLSTREAM_OFFLINE")
    monkeypatch.setattr(timing_packages, "run_pint", lambda _: PintFailure("no network", True))
    refusal(write_pair(tmp_path, TDB + "EPHEM DE436\n"), timing_package="pint")
    assert "ephemeris DE436" in capsys.readouterr().err


def test_with_its_files_at_hand_pint_asks_for_nothing(
    tmp_path, data_folder, attempts, monkeypatch, capsys
):
    monkeypatch.delenv("BILBY_NULLSTREAM_OFFLINE")
    write_pair(tmp_path, TDB + "CLK TT(BIPM2019)\n", TIM.replace("@", "ao"))
    array = bn.read_array(tmp_path, clock_files=data_folder / "clock")
    assert noted(array, "no NE_SW") and not attempts and not capsys.readouterr().err
    # Nor does it go on with the clocks that it read before.
    (tmp_path / "few").mkdir()
    (tmp_path / "few/index.txt").write_bytes((data_folder / "clock/index.txt").read_bytes())
    options = {"clock_files": tmp_path / "few", "timing_package": "pint"}
    assert "there is no clock file" in refusal(tmp_path, **options)
    assert not attempts
