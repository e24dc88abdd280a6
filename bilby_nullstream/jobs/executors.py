"""Running one function on many items: in this process, in local processes, or on Dask.

A job is ``function(shared, item)``. ``shared`` may be large: it is sent to each worker once.
Jobs get one thread wherever they run, so their results do not depend on the number of workers.
"""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from contextlib import closing, contextmanager
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bilby_nullstream._errors import InputError
from bilby_nullstream._threads import limit_threads

if TYPE_CHECKING:
    from distributed import Client

#: A number of local processes (1 is this process), a Dask scheduler's address, or a Dask client.
Workers: TypeAlias = "int | str | Client"
Result = TypeVar("Result")
Job = Callable[[Any, Any], Result]

MAX_WORKERS = 1024
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_worker_job: Callable[[Any], Any]  # set only in worker processes


def map_jobs(
    function: Job[Result],
    items: Iterable[Any],
    shared: Any = None,
    *,
    workers: Workers = 1,
    progress: str | None = None,
) -> list[Result]:
    """``[function(shared, item) for item in items]``, computed by the workers.

    ``progress`` is the label of a progress bar on standard error, or None for no bar.
    """
    items = list(items)
    results = {}
    with (
        progress_bar(progress, len(items)) as bar,
        closing(finished_jobs(function, items, shared, workers)) as finished,
    ):
        for index, result in finished:
            results[index] = result
            bar.update()
    return [results[index] for index in range(len(items))]


def progress_bar(label: str | None, total: int, done: int = 0) -> tqdm:
    """A bar that is gentle on log files, where every update takes up room."""
    interval = 0.2 if os.isatty(2) else 10
    return tqdm(desc=label, total=total, initial=done, disable=label is None, mininterval=interval)


def check_workers(workers: Workers) -> None:
    """Refuse an impossible number of processes. A scheduler is checked by connecting to it."""
    if isinstance(workers, Integral) and not 1 <= int(workers) <= MAX_WORKERS:
        raise InputError(f"the number of workers must be 1 to {MAX_WORKERS}, not {workers}")


def finished_jobs(
    function: Job[Result], items: Sequence[Any], shared: Any, workers: Workers
) -> Generator[tuple[int, Result], None, None]:
    """Each item's index and result, as they finish. Closing it cancels the other jobs."""
    job = partial(function, shared)
    if not items:
        return
    check_workers(workers)
    if isinstance(workers, Integral):
        if workers == 1 or len(items) == 1:
            yield from ((index, run_on_one_thread(job, item)) for index, item in enumerate(items))
            return
        executor = _local_processes(job, min(int(workers), len(items)))
    else:
        from bilby_nullstream.jobs.dask_cluster import dask_cluster

        executor = dask_cluster(partial(run_on_one_thread, job), workers)
    with executor as submit:
        index_of = {submit(item): index for index, item in enumerate(items)}
        for future in as_completed(index_of):
            yield index_of.pop(future), future.result()


def run_on_one_thread(job: Callable[[Any], Result], item: Any) -> Result:
    with threadpool_limits(1), limit_threads(1):
        return job(item)


@contextmanager
def _local_processes(job: Callable[[Any], Any], count: int) -> Iterator[Callable[[Any], Future]]:
    # Forking is unsafe once threads have run, and the standard library's fresh processes run the
    # user's script again. loky's executor does neither.
    from loky import ProcessPoolExecutor

    executor = ProcessPoolExecutor(
        count,
        initializer=_start_worker,
        initargs=(job, os.getpid()),
        env=dict.fromkeys(_THREAD_VARIABLES, "1"),
    )
    try:
        yield partial(executor.submit, _run_in_worker)
    except BrokenExecutor as error:
        raise InputError(
            "a worker process died, most often for lack of memory; try fewer workers"
        ) from error
    finally:
        executor.shutdown(kill_workers=True)


def _start_worker(job: Callable[[Any], Any], parent: int) -> None:
    global _worker_job
    _worker_job = job
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a stopped worker would leak
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()


def _exit_with(parent: int) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch for that."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _run_in_worker(item: Any) -> Any:
    return run_on_one_thread(_worker_job, item)
