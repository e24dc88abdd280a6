import contextlib
import gc
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import campaign_jobs as jobs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bilby_nullstream import InputError
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.jobs.executors import map_jobs
from bilby_nullstream.jobs.journal import Journal
from bilby_nullstream.jobs.local_workers import LocalWorkers
from bilby_nullstream.jobs.stages import open_stages

psutil = pytest.importorskip("psutil")


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def kept_jobs(folder):
    path = folder / "journal.jsonl"
    return path.read_text().count("\n") - 1 if path.exists() else 0


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def plain_campaign(count=12):
    return run_campaign(jobs.draw, range(count), 1.0)


def test_results_depend_on_the_seed_and_not_on_the_workers():
    alone = run_campaign(jobs.draw, range(20), 2.0, seed=5)
    assert run_campaign(jobs.draw, range(20), 2.0, seed=5, workers=3) == alone
    assert [result["item"] for result in alone] == list(range(20))
    seventh = np.random.default_rng(np.random.SeedSequence(5).spawn(8)[7])
    assert alone[7]["values"] == (2 * seventh.normal(size=3)).tolist()
    assert run_campaign(jobs.draw, range(20), 2.0, seed=6) != alone


def check_stages_keep_one_copy(workers, folder, count):
    """Each of ``count`` workers numbers its jobs on its copy, so no number may come twice."""
    folder.mkdir()
    first, second = jobs.CountsCopies(folder), jobs.CountsCopies(folder)
    second.jobs = 1000
    with open_stages(None, {}, workers, False) as stages:
        found = [one for _ in range(3) for one in stages.run(jobs.numbered, first, range(8), "")]
        assert [one["item"] for one in found] == [*range(8)] * 3
        assert len({(one["process"], one["number"]) for one in found}) == 24
        assert 1 <= len(list(folder.glob("*.copy"))) <= count
        assert all(one["number"] > 1000 for one in stages.run(jobs.numbered, second, [1, 2], ""))
        assert stages.run(jobs.numbered, first, [1], "")[0]["process"] == os.getpid()


def test_a_map_is_ordered_and_sends_its_context_once_to_each_worker(tmp_path):
    results = map_jobs(jobs.blas_threads, range(30), jobs.CountsCopies(tmp_path), workers=2)
    assert results == [(item, 1) for item in range(30)]
    assert 1 <= len(list(tmp_path.glob("*.copy"))) <= 2


def test_stages_send_their_data_once_and_leave_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    check_stages_keep_one_copy(2, tmp_path / "copies", 2)
    assert not list(tmp_path.glob("bilby_nullstream-*"))


def test_the_shared_data_are_let_go_afterwards():
    shared = np.zeros(3)
    watched = weakref.ref(shared)
    map_jobs(jobs.blas_threads, range(2), shared, workers=2)
    del shared
    gc.collect()
    assert watched() is None


def test_a_worker_of_the_users_own_pool_runs_the_jobs_itself():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply(run_campaign, (jobs.draw, range(12), 1.0), {"workers": 2})
    assert found == plain_campaign()


def test_a_jobs_error_and_a_workers_death_are_reported():
    with pytest.raises(InputError, match="is refused"):
        map_jobs(jobs.refuse, range(4), workers=2)
    with pytest.raises(InputError, match="worker process died"):
        map_jobs(jobs.die, range(4), workers=2)


@pytest.mark.parametrize("workers", [0, -1, 10**6, 2.5, None, ""])
def test_bad_workers_are_refused(workers):
    with pytest.raises(InputError):
        map_jobs(jobs.blas_threads, range(4), workers=workers)


def test_progress_goes_to_standard_error(capsys):
    run_campaign(jobs.draw, range(3), 1.0, progress="drawing")
    printed = capsys.readouterr()
    assert not printed.out and "drawing" in printed.err and "3/3" in printed.err


def test_workers_that_made_a_progress_bar_leak_nothing():
    code = (
        "import campaign_jobs as jobs; from bilby_nullstream.jobs.executors import map_jobs; "
        "map_jobs(jobs.with_a_bar, range(2), workers=2)"
    )
    folder = Path(jobs.__file__).parent
    run = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def test_workers_that_are_stopped_with_jobs_in_line_leave_no_traceback(tmp_path, monkeypatch):
    """The jobs never end, so the line is as a worker left it when it took its last one."""
    monkeypatch.setattr(threading, "excepthook", (raised := []).append)
    with contextlib.closing(LocalWorkers(1)) as workers:
        workers.submit(
            exec, f"open({str(tmp_path / 'began')!r}, 'w'); import time; time.sleep(999)"
        )
        for _ in range(9):
            workers.submit(time.sleep, 999)
        wait_for((tmp_path / "began").exists)
    assert not raised


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_leaves_no_workers_and_resumes(tmp_path, how):
    with (said := tmp_path / "stderr").open("w") as file:
        run = subprocess.Popen([sys.executable, jobs.__file__, tmp_path], stderr=file)
    try:
        wait_for(lambda: kept_jobs(tmp_path) == 6 and len(list(tmp_path.glob("*.ran"))) == 8)
        children = psutil.Process(run.pid).children(recursive=True)
        assert len(children) >= 2
        run.send_signal(how)
        run.wait(120)
        wait_for(lambda: all(map(is_gone, children)))
    finally:
        run.kill()
    assert "Traceback" not in said.read_text()
    (tmp_path / "go").touch()
    journal = tmp_path / "journal.jsonl"
    assert run_campaign(jobs.gated_draw, range(12), tmp_path, journal=journal) == plain_campaign()
    assert len(list(tmp_path.glob(f"*-{os.getpid()}.ran"))) == 6


@given(fraction=st.floats(0, 1))
def test_a_journal_cut_anywhere_resumes(tmp_path_factory, fraction):
    path = tmp_path_factory.mktemp("cut") / "journal.jsonl"
    whole = run_campaign(jobs.draw, range(4), 1.0, journal=path)
    content = path.read_bytes()
    path.write_bytes(content[: round(fraction * len(content))])
    assert run_campaign(jobs.draw, range(4), 1.0, journal=path) == whole
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"items": range(5)}, "jobs was 4 and is now 5"),
        ({"settings": {"snr": 8}}, "snr was 10 and is now 8"),
        ({"settings": {}}, "snr was 10 and is now None"),
    ],
)
def test_a_resume_with_other_settings_is_refused(tmp_path, change, message):
    path = tmp_path / "journal.jsonl"
    call = {"items": range(4), "shared": 1.0, "journal": path, "settings": {"snr": 10}}
    run_campaign(jobs.draw, **call)
    before = path.read_bytes()
    with pytest.raises(InputError, match=message):
        run_campaign(jobs.draw, **{**call, **change})
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "version 2"),
        ('{"format"', "my notes", "not a campaign's journal"),
        ('{"job": 1', "{job", "line 3 is damaged"),
    ],
)
def test_a_foreign_or_damaged_journal_is_refused_and_left_alone(tmp_path, old, new, message):
    path = tmp_path / "journal.jsonl"
    run_campaign(jobs.draw, range(4), 1.0, journal=path)
    path.write_text(damaged := path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        run_campaign(jobs.draw, range(4), 1.0, journal=path)
    assert path.read_text() == damaged


def test_two_runs_cannot_share_a_journal(tmp_path):
    with (
        contextlib.closing(Journal(tmp_path / "journal.jsonl", {})),
        pytest.raises(InputError, match="another run"),
    ):
        run_campaign(jobs.draw, range(4), 1.0, journal=tmp_path / "journal.jsonl")


def free_loopback_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers, as processes on loopback."""
    distributed = pytest.importorskip("distributed")
    address = free_loopback_address()
    paths = [str(Path(jobs.__file__).parent), os.environ.get("PYTHONPATH", "")]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny"]
    commands = [["scheduler", "--host", address], worker, worker]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *command, *quiet],
            env=environment,
            cwd=tmp_path,
            stderr=subprocess.DEVNULL,
        )
        for command in commands
    ]
    try:
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_campaign_on_dask_survives_the_death_of_a_worker(cluster, tmp_path, monkeypatch):
    address, client, (_, victim, survivor) = cluster
    with ThreadPoolExecutor(1) as background:
        running = background.submit(
            run_campaign,
            jobs.gated_draw,
            range(12),
            tmp_path,
            journal=tmp_path / "journal.jsonl",
            workers=address,
        )
        try:
            waiting = (f"{item}-{victim.pid}.ran" for item in range(6, 12))
            markers = [tmp_path / name for name in waiting]
            wait_for(lambda: running.done() or any(marker.exists() for marker in markers))
            victim.kill()
            victim.wait()
        finally:
            (tmp_path / "go").touch()
        assert running.result(180) == plain_campaign()
    interrupted = next(marker for marker in markers if marker.exists())
    assert (tmp_path / interrupted.name.replace(str(victim.pid), str(survivor.pid))).exists()
    assert kept_jobs(tmp_path) == 12

    results = map_jobs(jobs.blas_threads, range(9), jobs.CountsCopies(tmp_path), workers=client)
    assert results == [(item, 1) for item in range(9)]
    assert len(list(tmp_path.glob("*.copy"))) == 1
    abandoned = pytest.importorskip("distributed").WorkerPlugin()
    client.register_plugin(abandoned, "bilby_nullstream 0 Client-that-was-killed")
    check_stages_keep_one_copy(address, tmp_path / "copies", 1)
    plugins = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.worker_plugins))
    assert not [name for name in plugins if name.startswith("bilby_nullstream")]
    with pytest.raises(InputError, match="is refused"):
        map_jobs(jobs.refuse, range(4), workers=client)
    with monkeypatch.context() as patched, pytest.raises(InputError, match="lacks not_installed"):
        patched.setattr("bilby_nullstream.jobs.dask_workers._PACKAGE", "not_installed")
        map_jobs(jobs.blas_threads, range(4), workers=client)
    with monkeypatch.context() as patched, pytest.raises(InputError, match="and not 99"):
        patched.setattr("bilby_nullstream.jobs.executors.__version__", "99")
        map_jobs(jobs.blas_threads, range(4), workers=client)
    assert client.status == "running"
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with pytest.raises(InputError, match="keep dying"):
        map_jobs(jobs.die, range(2), workers=client)


def test_a_scheduler_that_is_not_there_is_named():
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    address = free_loopback_address()
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}),
        pytest.raises(InputError, match=f"cannot reach a Dask scheduler at {address}"),
    ):
        map_jobs(jobs.blas_threads, range(4), workers=address)
