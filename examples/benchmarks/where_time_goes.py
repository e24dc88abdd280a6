"""Where a command's time goes on one core, and how near its kernel is to the processor's peak."""

import json
import os
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from subprocess import DEVNULL
from unittest import mock

from timing import best_time, data_words, measure, parser_of, run_parts, search_words, use_cores

# Counted in lane_kernel.py, for one lane and one group: its Earth term, and one pulsar term with
# its exponential. A square root or a division counts as one, though it takes several times as long.
OPERATIONS = 12 + 58


def place_of(frame):
    """Importing, saving, or else the package's innermost file. A kernel counts for its caller."""
    files = []
    while frame:
        files.append(frame.f_code.co_filename)
        frame = frame.f_back
    if any("importlib._bootstrap" in name for name in files):
        return "importing"
    ours = [name.rpartition("/bilby_nullstream/")[2] for name in files if "_nullstream/" in name]
    if "io/outputs/result_files.py" in ours:
        return "saving"
    return next((name for name in ours if name != "_compiled.py"), "other")


def sampled_command(report, *words):
    """Unlike a profiler that follows every call, this does not slow the Python code."""
    from bilby_nullstream.cli.main import program

    seconds, last = Counter(), [time.perf_counter()]

    def note(_, frame):
        seconds[place_of(frame)] += time.perf_counter() - last[0]
        last[0] = time.perf_counter()

    signal.signal(signal.SIGALRM, note)
    signal.setitimer(signal.ITIMER_REAL, 0.005, 0.005)
    sys.argv[1:] = words
    status = program()
    signal.setitimer(signal.ITIMER_REAL, 0)
    Path(report).write_text(json.dumps(seconds))
    return status


def profile(words):
    """From the data's files."""
    with tempfile.TemporaryDirectory() as scratch:
        report, environment = Path(scratch, "r"), {**os.environ, "BILBY_NULLSTREAM_CACHE": scratch}
        command = __file__, "--sampled", report, *words, "--outdir", Path(scratch, "out")
        wall, cpu, gigabytes = measure(*command, env=environment, stdout=DEVNULL, stderr=DEVNULL)
        seconds = Counter(json.loads(report.read_text()))
    print(f"{wall:.1f} s, {cpu:.1f} s of CPU, {gigabytes:.2f} GB")
    folders = Counter()
    for name, own in seconds.items():
        folders[name.partition("/")[0]] += own
    for title, counted in [("Part", folders.most_common(8)), ("File", seconds.most_common(14))]:
        print(f"\n| {title} | Seconds | Share |\n|---|--:|--:|")
        for name, own in counted:
            print(f"| {name} | {own:.2f} | {own / seconds.total():.0%} |")
    return []


def localise(args):
    return profile(["localise", *data_words("epta", args.small), "--frequency", "4.6nHz"])


def scan_epta(args):
    return profile(search_words("epta", args.small))


def scan_nanograv(args):
    return profile(search_words("nanograv", args.small))


def peak(args):
    """The kernel of quiet bands, on a real call's tables. A large matrix product is the peak."""
    import numpy as np

    import bilby_nullstream as bn
    from bilby_nullstream.signals.circular import lane_kernel

    warnings.simplefilter("ignore", bn.ResultWarning)
    with mock.patch.object(lane_kernel, "log_ratios", wraps=lane_kernel.log_ratios) as watched:
        bn.localise(bn.read_array(data_words("epta", args.small)), 8e-9)
    largest = max((call.args for call in watched.call_args_list), key=lambda given: len(given[3]))
    tables, *_, representatives, _ = given = largest[:6]
    # For so loud a binary and one distance, every group has exactly one pulsar term.
    seconds = best_time(lambda: lane_kernel.log_ratios(*given, 1e-12, 1))
    terms = np.diff(tables.sets[representatives]).sum() * lane_kernel.LANES
    matrix, other = np.ones((2, 1500, 1500), np.float32)
    most = 2 * len(matrix) ** 3 / best_time(lambda: matrix @ other)
    rate = terms * OPERATIONS / seconds
    print(f"{1e9 * seconds / terms:.2f} ns a term, or {rate / 1e9:.0f} GFLOP/s in single precision")
    print(f"That is {rate / most:.0%} of a matrix product's {most / 1e9:.0f} GFLOP/s.")
    return []


if sys.argv[1:2] == ["--sampled"]:
    sys.exit(sampled_command(*sys.argv[2:]))
PARTS = localise, scan_epta, scan_nanograv, peak
use_cores(1)
run_parts(PARTS, parser_of(__doc__, PARTS).parse_args())
