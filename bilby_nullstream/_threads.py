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

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_limit: ContextVar[int | None] = ContextVar("thread limit", default=None)


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Use at most this many threads inside the block."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def thread_count() -> int:
    """The limit in force, else ``BILBY_NULLSTREAM_THREADS``, else the cores at our disposal."""
    asked = os.environ.get("BILBY_NULLSTREAM_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _limit.get() or (asked.isdecimal() and int(asked)) or cores or 1


def thread_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """``function`` of each item, in order. Nested calls stay on their own thread."""
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads, initializer=_limit.set, initargs=(1,))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
