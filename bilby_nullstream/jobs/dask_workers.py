"""The workers of a Dask cluster, which hold what they share in a plugin.

Dask gives a plugin to every worker that joins or restarts, and leaves it there. Copies of scattered
data, or of a task's result, it would drop between stages.
"""

import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker, WorkerPlugin, as_completed, get_worker

from bilby_nullstream._errors import InputError
from bilby_nullstream.jobs.allocator import reuse_freed_memory

_PACKAGE = "bilby_nullstream"


class DaskWorkers:
    """joblib's own back end for Dask would wait for ever on a job that keeps killing its worker."""

    def __init__(self, scheduler: Any) -> None:
        self._is_ours, self._plugin = isinstance(scheduler, str), ""
        try:
            self._client = Client(scheduler, set_as_default=False) if self._is_ours else scheduler
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
        self._name = f"the Dask scheduler at {self._client.scheduler.address}"
        try:
            self._check_machines()
            for name in self._client.run_on_scheduler(_abandoned_plugins):
                self._client.unregister_worker_plugin(name)
        except BaseException:
            self.close()
            raise

    def _check_machines(self) -> None:
        found: Any = self._client.get_versions(packages=[_PACKAGE])
        for machine, has in {self._name: found["scheduler"], **found["workers"]}.items():
            if not has["packages"][_PACKAGE]:
                raise InputError(f"{machine} lacks {_PACKAGE}: install it there too")
        if not found["workers"]:
            warnings.warn(f"{self._name} has no workers yet: waiting", stacklevel=1)

    def share(self, pickled: bytes) -> Callable[[], Any]:
        self._withdraw()
        name = f"{_PACKAGE} {uuid.uuid4().hex} {self._client.id}"
        self._client.register_plugin(_Shared(pickled), name)
        self._plugin = name
        return partial(_fetch, name)

    def run(
        self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]
    ) -> Generator[Any, None, None]:
        # In their order, since neighbouring jobs share work that a worker keeps only for a while.
        submit = partial(self._client.submit, function, pure=False)
        jobs: list[Future] = []
        try:
            jobs += (submit(*one, priority=-place) for place, one in enumerate(arguments))
            yield from (one.result() for one in as_completed(jobs, loop=self._client.loop))
        except KilledWorker as error:
            cause = "keep dying, likely for lack of memory"
            raise InputError(f"workers of {self._name} {cause}") from error
        except CancelledError as error:
            raise InputError(f"{self._name} went away") from error
        finally:
            if self._client.status == "running":
                self._client.cancel(jobs)

    def close(self) -> None:
        self._withdraw()
        if self._is_ours:
            self._client.close()

    def _withdraw(self) -> None:
        name, self._plugin = self._plugin, ""
        if name and self._client.status == "running":
            self._client.unregister_worker_plugin(name)


class _Shared(WorkerPlugin):
    """It is unpickled by the first job, since a worker's own thread must stay free to answer."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._value = pickled, None

    def setup(self, worker: Any) -> None:
        self._lock = threading.Lock()
        reuse_freed_memory(True)

    def teardown(self, worker: Any) -> None:
        reuse_freed_memory(False)

    def value(self) -> Any:
        with self._lock:
            if self._pickled:
                self._value, self._pickled = pickle.loads(self._pickled), b""
        return self._value


def _fetch(name: str) -> Any:
    plugin: Any = get_worker().plugins[name]
    return plugin.value()


def _abandoned_plugins(dask_scheduler: Any) -> list[str]:
    """Those of runs that were killed."""
    ours = (name for name in dask_scheduler.worker_plugins if name.startswith(f"{_PACKAGE} "))
    return [name for name in ours if name.split(" ", 2)[2] not in dask_scheduler.clients]
