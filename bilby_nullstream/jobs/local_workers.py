"""Worker processes on this machine, which read what they share from a scratch file."""

import os
import pickle
import queue
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor, process_executor
from tqdm import tqdm

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import atomic_path
from bilby_nullstream._threads import ONE_THREAD


class LocalWorkers:
    """Unlike multiprocessing's, loky's processes do not run the user's script again."""

    def __init__(self, count: int) -> None:
        self._folder, self._files = Path(tempfile.mkdtemp(prefix="bilby_nullstream-")), 0
        self._executor = ProcessPoolExecutor(
            count, initializer=_start_worker, initargs=(os.getpid(), self._folder), env=ONE_THREAD
        )

    def share(self, pickled: bytes) -> Callable[[], Any]:
        (self._folder / str(self._files)).unlink(missing_ok=True)
        self._files += 1
        with atomic_path(path := self._folder / str(self._files)) as scratch:
            scratch.write_bytes(pickled)
        return partial(_read, path)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._executor.submit(function, *arguments)

    def run(
        self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]
    ) -> Generator[Any, None, None]:
        try:
            submit = partial(self.submit, function)
            yield from (one.result() for one in as_completed([submit(*one) for one in arguments]))
        except BrokenExecutor as error:
            raise InputError(
                "a worker process died, most often for lack of memory; try fewer workers"
            ) from error

    def close(self) -> None:
        # loky forgets the jobs that it kills, and would then look up any that are still in line.
        with suppress(queue.Empty):
            while True:
                self._executor._work_ids.get_nowait()
        self._executor.shutdown(kill_workers=True)
        shutil.rmtree(self._folder, ignore_errors=True)


@lru_cache(1)
def _read(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def _start_worker(parent: int, folder: Path) -> None:
    # loky takes a worker's growing noise states for a leak, and would start it again without them.
    process_executor._MAX_MEMORY_LEAK_SIZE = 2**62
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a stopped worker would leak
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_with, args=(parent, folder), daemon=True).start()


def _exit_with(parent: int, folder: Path) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch for that."""
    while os.getppid() == parent:
        time.sleep(0.2)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)
