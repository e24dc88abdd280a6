"""How a search gains from a second core, and how its cost grows with its size."""

import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

from timing import measure, parser_of, run_command, run_parts, search_words, use_cores


def on_dask(words):
    """The workers' imports and kernels are loaded first, as on a cluster that is in use."""
    import psutil
    from distributed import Client

    options = {"threads_per_worker": 1, "memory_limit": None, "dashboard_address": None}
    with Client(n_workers=2, host="127.0.0.1", **options) as client:
        there = "--scheduler", client.scheduler.address
        run_command(*search_words("", small=True), *there)
        others = [psutil.Process(pid) for pid in [os.getpid(), *client.run(os.getpid).values()]]
        before = sum(sum(one.cpu_times()[:2]) for one in others)
        run = run_command(*words, *there)
        cpu = sum(sum(one.cpu_times()[:2]) for one in others) - before
        peaks = client.run(peak_gigabytes).values()
    return run._replace(cpu=run.cpu + cpu, gigabytes=run.gigabytes + sum(peaks))


def peak_gigabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def on_two_cores(name, args):
    words = search_words(name, args.small)
    use_cores(2)
    run_command(*search_words(name, small=True))  # which compiles
    use_cores(1)
    print(f"one core: {(alone := run_command(*words))}")
    use_cores(2)
    for label, run in [
        ("two threads", lambda: run_command(*words, "--workers", 1)),
        ("two Dask workers", lambda: on_dask(words)),
    ]:
        print(f"{label}: {(both := run())}")
        gain = alone.wall / both.wall
        yield f"{label} give the same ln B", abs(both.log_b - alone.log_b) < 1e-6
        yield f"{label} give {gain:.2f} times the speed, against 1.8", gain >= 1.8


def cores_epta(args):
    return on_two_cores("epta", args)


def cores_nanograv(args):
    return on_two_cores("nanograv", args)


def timed_search(pulsars, toas, bands):
    """Of simulated noise, under the default model. It leaves out the imports and the saving."""
    import bilby_nullstream as bn

    warnings.simplefilter("ignore", bn.ResultWarning)
    array = bn.simulate_array(pulsars, toas=toas, timing_model=True, background=-14.6, seed=1)
    wall, cpu = time.perf_counter(), time.process_time()
    found = bn.scan(array, (3 / array.span, (3 + bands) / array.span), model="full")
    costs = time.perf_counter() - wall, time.process_time() - cpu
    return *costs, found.log_bayes_factor, found.summary.log_bayes_factor_error


def sizes(args):
    def run(size):
        """In a process of its own, for its peak memory."""
        with tempfile.TemporaryDirectory() as scratch:
            environment = {**os.environ, "BILBY_NULLSTREAM_CACHE": scratch}
            report = Path(scratch, "report")
            gigabytes = measure(__file__, "--search", report, *size.values(), env=environment)[2]
            wall, cpu, log_b, error = json.loads(report.read_text())
        costs = f"{wall:.1f} s, {cpu:.1f} s of CPU, {gigabytes:.2f} GB"
        print(f"{size}: {costs}; ln B = {log_b:.2f} ± {error:.2f}")
        return wall

    use_cores(2)
    base = {"pulsars": 3 if args.small else 10, "TOAs": 30 if args.small else 300, "bands": 2}
    least, factor = run(base), 2 if args.small else 10
    for name, count in base.items():
        growth = run({**base, name: factor * count}) / least
        yield f"{factor} times the {name} cost {growth:.1f} times as much, against 12", growth <= 12


if __name__ == "__main__":
    if sys.argv[1:2] == ["--search"]:
        timed_search(3, 30, 2)  # which loads the libraries and the kernels
        Path(sys.argv[2]).write_text(json.dumps(timed_search(*map(int, sys.argv[3:]))))
    else:
        parts = cores_epta, cores_nanograv, sizes
        run_parts(parts, parser_of(__doc__, parts).parse_args())
