"""Running compiled kernels side by side.

Kernels release the GIL and run on short-lived threads. numba's own parallelism is avoided,
because a forked child aborts once OpenMP has run in its parent.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from bilby_nullstream._progress import tracked

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_limit: ContextVar[int | None] = ContextVar("thread limit", default=None)
_team: ContextVar[int] = ContextVar("threads that share the work", default=0)

#: The environment of a child process whose linear algebra is to start no threads.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Use at most this many threads inside the block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@contextmanager
def with_whole_team() -> Iterator[None]:
    """For work in a :func:`thread_map` that its other threads will be waiting for."""
    with limit_threads(_team.get() or thread_count()):
        yield


def _join(team: int) -> None:
    _limit.set(1)
    _team.set(team)


def thread_count() -> int:
    """The limit in force, else ``BILBY_NULLSTREAM_THREADS``, else the cores at our disposal."""
    asked = os.environ.get("BILBY_NULLSTREAM_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _limit.get() or (asked.isdecimal() and int(asked)) or cores or 1


def thread_map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], label: str | None = None
) -> list[_Result]:
    """``function`` of each item, in order. Nested calls stay on their own thread.

    With a ``label``, a command shows the progress of work that proves to be long.
    """
    threads = min(thread_count(), len(items))
    label = None if _limit.get() else label  # a job is a step of another bar
    if threads <= 1:
        return [function(item) for item in tracked(items, label)]
    pool = ThreadPoolExecutor(threads, initializer=_join, initargs=(thread_count(),))
    try:
        return list(tracked(pool.map(function, items), label, len(items)))
    finally:
        pool.shutdown(cancel_futures=True)
