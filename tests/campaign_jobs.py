"""Jobs for the tests of campaigns. Run as a script, it is a campaign that a test can kill."""

import os
import signal
import sys
import time
from pathlib import Path

from bilby_nullstream import InputError
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.jobs.executors import progress_bar


def draw(scale, item, rng):
    return {"item": item, "values": scale * rng.normal(size=3)}


def gated_draw(folder, item, rng):
    """Leaves its process id in the folder. Items from 6 on wait until the folder has `go`."""
    Path(folder, f"{item}-{os.getpid()}.ran").touch()
    while item >= 6 and not Path(folder, "go").exists():
        time.sleep(0.02)
    return draw(1.0, item, rng)


def with_a_bar(_, item):
    progress_bar(None, 1).close()


def refuse(_, item):
    raise InputError(f"item {item} is refused")


def die(_, item):
    os._exit(1)


class CountsCopies:
    """Each time that it is unpickled, it leaves a file."""

    def __init__(self, folder):
        self.folder, self.jobs = folder, 0

    def __setstate__(self, state):
        self.__dict__.update(state)
        Path(self.folder, f"{os.getpid()}-{time.monotonic_ns()}.copy").touch()


def numbered(shared, item):
    shared.jobs += 1
    return {"item": item, "process": os.getpid(), "number": shared.jobs}


def blas_threads(_, item):
    from threadpoolctl import threadpool_info

    return item, max(pool["num_threads"] for pool in threadpool_info())


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
    try:
        run_campaign(gated_draw, range(12), folder, journal=folder / "journal.jsonl", workers=2)
    except KeyboardInterrupt:
        sys.exit(130)
