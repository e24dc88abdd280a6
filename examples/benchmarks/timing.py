"""Timing and reporting, shared by the benchmarks."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

_CORES = sorted(os.sched_getaffinity(0))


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


class Run(NamedTuple):
    """A command's seconds and gigabytes, and what it found, with the errors that it stated."""

    wall: float
    cpu: float
    gigabytes: float
    log_b: float
    error: float
    limit_error: float | None  # the median over the bands, as a fraction

    def __str__(self):
        costs = f"{self.wall:.2f} s, {self.cpu:.1f} s of CPU, {self.gigabytes:.2f} GB"
        limits = f", limits ± {self.limit_error:.1%}" if self.limit_error else ""
        return f"{costs}; ln B = {self.log_b:.3f} ± {self.error:.3f}{limits}"


def run_command(*words, cache=None, **environment):
    """Run a command of the package. With no `cache`, it starts from the data's files alone.

    Its log and its results are kept if BENCHMARK_RESULTS names a folder for them.
    """
    from astropy.table import Table

    kept = os.environ.get("BENCHMARK_RESULTS")
    folder = nullcontext(tempfile.mkdtemp(dir=kept)) if kept else tempfile.TemporaryDirectory()
    with folder as scratch, Path(scratch, "log").open("w+") as log:
        environment = {**os.environ, "BILBY_NULLSTREAM_CACHE": cache or scratch, **environment}
        out = Path(scratch, "out")
        command = "-m", "bilby_nullstream", *words, "--outdir", out
        try:
            costs = measure(*command, cwd=scratch, env=environment, stdout=log, stderr=log)
        except SystemExit:
            print(Path(log.name).read_text()[-2000:], file=sys.stderr)
            raise
        summary, limit_error = json.loads((out / "summary.json").read_text()), None
        if (out / "limits.ecsv").exists():
            limits = Table.read(out / "limits.ecsv")
            limit_error = statistics.median(limits["h_limit_error"] / limits["h_limit"])
    return Run(*costs, summary["log_bayes_factor"], summary["log_bayes_factor_error"], limit_error)


def use_cores(count):
    """From now on, this process's children have so many cores, and their default threads."""
    for name in ("BILBY_NULLSTREAM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.pop(name, None)
    os.sched_setaffinity(0, _CORES[:count])
    if len(_CORES) < count:
        print(f"Only {len(_CORES)} of the {count} cores are here.")


def parser_of(description, parts):
    """The arguments name the parts to run, which by default are all."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=", ".join(part.__name__ for part in parts))
    parser.add_argument("--small", action="store_true", help="try the script on four pulsars")
    return parser


def run_parts(parts, args):
    """Each part yields its targets, as a description and whether it is met."""
    sys.stdout.reconfigure(line_buffering=True)
    by_name, missed = {part.__name__: part for part in parts}, []
    if unknown := set(args.parts) - set(by_name):
        sys.exit(f"{sorted(unknown)} are not among the parts: {', '.join(by_name)}")
    for name in args.parts or by_name:
        print(f"== {name}")
        for target, is_met in by_name[name](args):
            print(f"{'met' if is_met else 'MISSED'}: {target}")
            missed += [] if is_met else [name]
    sys.exit(f"missed: {sorted(set(missed))}" if missed and not args.small else 0)


def data_words(name, small=False):
    """The arguments that give a command `epta`, `nanograv` or `joined`, or a small stand-in."""
    data = data_folder()
    if small:
        return sorted(data.glob("epta_dr2/*.feather"), key=lambda path: path.stat().st_size)[:4]
    return {
        "epta": [data / "epta_dr2"],
        "nanograv": [data / "ng15_60", "--noise", data / "ng15/v1p1_all_dict.json"],
        "joined": [data / "epta_dr2", data / "ng15_60", data / "ppta_dr3"],
    }[name]


def search_words(name, small=False):
    """The same for a search with limits to 100 nHz. The joined array gets all of `analyse`."""
    narrow = ["--frequency-range", "6nHz", "12nHz", "--draws", 100]
    command = "analyse" if name == "joined" and not small else "scan"
    return [command, *data_words(name, small), *(narrow if small else [])]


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
