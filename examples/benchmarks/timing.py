"""Timing and reporting, shared by the benchmarks."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def best_time(function, repeats=5, calls=1):
    """The least wall time of one call, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        for _ in range(calls):
            function()
        times.append((time.perf_counter() - start) / calls)
    return min(times)


def measure(*words, **options):
    """Wall seconds, CPU seconds and peak gigabytes of one Python process."""
    # A child's peak memory starts from its parent's, so a new and small process is the parent.
    with tempfile.NamedTemporaryFile("r") as report:
        command = [sys.executable, __file__, report.name, *map(str, words)]
        if subprocess.run(command, check=False, **options).returncode:
            sys.exit(f"{words} failed")
        return tuple(json.load(report))


def _run_and_report(path, *words):
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *words]).pid, 0)
    costs = time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6
    Path(path).write_text(json.dumps(costs))
    sys.exit(status != 0)


def data_folder():
    """The public data, as `bilby_nullstream fetch` lays them out."""
    if "BILBY_NULLSTREAM_DATA" not in os.environ:
        sys.exit("Set BILBY_NULLSTREAM_DATA to the folder that holds epta_dr2.")
    return Path(os.environ["BILBY_NULLSTREAM_DATA"]).resolve()


def run_peer(variable, script, *arguments):
    """Run a script of examples/peers on one thread, in the Python that `variable` names.

    The script prints its answer as JSON on its last line.
    """
    if variable not in os.environ:
        sys.exit(f"Set {variable} to the python of the peer's environment; .ci/full makes one.")
    command = [os.environ[variable], Path(__file__).parents[1] / "peers" / script, *arguments]
    one_thread = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        list(map(str, command)), env=one_thread, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    _run_and_report(*sys.argv[1:])
