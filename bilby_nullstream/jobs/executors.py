"""Running one function on many items: in this process, in local processes, or on Dask.

A job is ``function(shared, item)``. ``shared`` may be large: it is sent to each worker once.
Jobs get one thread wherever they run, so their results do not depend on the number of workers.
"""

from __future__ import annotations

import multiprocessing
import operator
import threading
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing, nullcontext
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

from bilby_nullstream._errors import InputError
from bilby_nullstream._progress import progress_bar
from bilby_nullstream._threads import limit_threads, thread_map
from bilby_nullstream._version import __version__
from bilby_nullstream.jobs.allocator import return_freed_memory

if TYPE_CHECKING:
    from distributed import Client

#: A number of local processes (1 is this process), a Dask scheduler's address, or a Dask client.
Workers: TypeAlias = "int | str | Client"
Result = TypeVar("Result")

MAX_WORKERS = 1024


class _Elsewhere(Protocol):
    """Workers that are not this process."""

    def share(self, pickled: bytes) -> Callable[[], Any]:
        """Replace what the workers hold. There, the result of this call gives their own copy."""

    def run(
        self, function: Callable[..., Result], arguments: Sequence[tuple[Any, ...]]
    ) -> Generator[Result, None, None]:
        """The results as they come. To close the generator is to give up the rest."""

    def close(self) -> None: ...


class Pool:
    """Workers that start when they are first needed, and serve until :meth:`close`.

    While each map names the same ``shared`` object, they keep their copy, with whatever it has
    cached. So a change that is made to it here, between maps, does not reach them.
    """

    def __init__(self, workers: Workers) -> None:
        check_workers(workers)
        # A daemon, such as a worker of the user's own pool, can have no workers of its own.
        is_alone = isinstance(workers, Integral) and multiprocessing.current_process().daemon
        self._workers = 1 if is_alone else workers
        self._elsewhere: _Elsewhere | None = None
        self._sent: tuple[Any, Callable[[], Any]] | None = None

    def map(
        self,
        function: Callable[[Any, Any], Result],
        items: Iterable[Any],
        shared: Any = None,
        *,
        threaded: bool = False,
        done: Mapping[int, Result] | None = None,
        keep: Callable[[int, Result], None] | None = None,
        progress: str | None = None,
    ) -> list[Result]:
        """``[function(shared, item) for item in items]``, computed by the workers.

        The jobs whose index is in ``done`` are not run. ``keep(index, result)`` is called here as
        each of the others finishes. If ``threaded``, jobs that stay in this process share its
        threads. ``progress`` is the label of a progress bar on standard error, or None for no bar.
        """
        items, results, lock = list(items), dict(done or {}), threading.Lock()
        left = [(index, item) for index, item in enumerate(items) if index not in results]
        # A lone job is no faster on one thread elsewhere.
        is_lone = len(left) == 1 and (threaded or isinstance(self._workers, Integral))

        def finish(index: int, result: Result) -> None:
            with lock:
                results[index] = result
                if keep:
                    keep(index, result)
                bar.update()

        with progress_bar(progress if items else None, len(items), len(results)) as bar:
            if self._workers == 1 or is_lone or not left:
                with threadpool_limits(1), nullcontext() if threaded else limit_threads(1):
                    thread_map(lambda one: finish(one[0], function(shared, one[1])), left)
                return_freed_memory()
            else:
                job = partial(_run, __version__, self._fetcher(shared), function)
                with closing(self._started().run(job, left)) as finished:
                    for index, result in finished:
                        finish(index, result)
        return [results[index] for index in range(len(items))]

    def close(self) -> None:
        if self._elsewhere:
            self._elsewhere.close()
        self._elsewhere = self._sent = None

    def _started(self) -> _Elsewhere:
        if self._elsewhere is None:
            self._elsewhere = _start(self._workers)
        return self._elsewhere

    def _fetcher(self, shared: Any) -> Callable[[], Any]:
        import cloudpickle

        if self._sent is None or self._sent[0] is not shared:
            self._sent = shared, self._started().share(cloudpickle.dumps(shared))
        return self._sent[1]


def map_jobs(
    function: Callable[[Any, Any], Result],
    items: Iterable[Any],
    shared: Any = None,
    *,
    workers: Workers = 1,
    **options: Any,
) -> list[Result]:
    """:meth:`Pool.map`, on workers of its own. The function too is sent to each only once."""
    check_workers(workers)
    items = list(items)
    if isinstance(workers, Integral):
        workers = max(1, min(int(workers), len(items) - len(options.get("done") or ())))
    with closing(Pool(workers)) as pool:
        return pool.map(operator.call, items, partial(function, shared), **options)


def check_workers(workers: Workers) -> None:
    """Refuse what names no workers. A scheduler is checked by connecting to it."""
    is_count = isinstance(workers, Integral) and 1 <= int(workers) <= MAX_WORKERS
    is_address = isinstance(workers, str) and workers.strip()
    if not (is_count or is_address or hasattr(workers, "get_executor")):
        raise InputError(
            f"workers must be a number from 1 to {MAX_WORKERS}, or a Dask scheduler's address or "
            f"client, not {workers!r}"
        )


def _start(workers: Workers) -> _Elsewhere:
    if isinstance(workers, Integral):
        from bilby_nullstream.jobs.local_workers import LocalWorkers

        return LocalWorkers(int(workers))
    try:
        from bilby_nullstream.jobs.dask_workers import DaskWorkers
    except ImportError as error:
        raise InputError("a scheduler needs Dask: pip install 'bilby_nullstream[dask]'") from error
    return DaskWorkers(workers)


def _run(
    version: str,
    fetch: Callable[[], Any],
    function: Callable[[Any, Any], Result],
    index: int,
    item: Any,
) -> tuple[int, Result]:
    if version != __version__:
        raise InputError(f"a worker has bilby_nullstream {__version__}, and not {version}")
    shared = fetch()  # first, since it may load a library whose threads are to be limited
    with threadpool_limits(1), limit_threads(1):
        return index, function(shared, item)
