"""Submitting jobs to a Dask scheduler, through its ``concurrent.futures`` interface."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream._version import __version__

_PACKAGE = "bilby_nullstream"


@contextmanager
def dask_cluster(job: Callable[[Any], Any], scheduler: Any) -> Iterator[Callable[[Any], Future]]:
    """Yield a function that submits ``job(item)`` to a scheduler's address, or through a client."""
    try:
        import cloudpickle
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("a scheduler needs Dask: pip install 'bilby_nullstream[dask]'") from error
    if not isinstance(scheduler, str | Client):
        raise InputError(
            f"workers must be a number, a Dask scheduler's address or a client, not {scheduler!r}"
        )
    with ExitStack() as stack:
        client: Any = scheduler
        if isinstance(scheduler, str):
            client = stack.enter_context(_connect(scheduler))
        address = client.scheduler.address
        _check_installed(client)
        if not client.nthreads():
            warnings.warn(
                f"the Dask scheduler at {address} has no workers yet: waiting", stacklevel=1
            )
        # Unlike scattered data, a task's result reaches workers that join later, and is made
        # again if the workers that held it die.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            loaded = client.submit(_load, cloudpickle.dumps(job), __version__, pure=False)
        stack.callback(_cancel, client, loaded)
        try:
            yield partial(client.get_executor(pure=False).submit, _run, loaded)
        except KilledWorker as error:
            raise InputError(
                f"Dask workers of {address} keep dying, most often for lack of memory"
            ) from error
        except CancelledError as error:
            raise InputError(f"the Dask scheduler at {address} went away") from error


def _connect(address: str) -> Any:
    from distributed import Client

    if not address.strip():
        raise InputError("the Dask scheduler's address is empty")
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error


def _check_installed(client: Any) -> None:
    """The scheduler unpacks each job too, so it needs the package as its workers do."""

    def has(package: str) -> bool:  # a local function travels whole, and needs no import
        return find_spec(package) is not None

    found = {
        f"scheduler at {client.scheduler.address}": client.run_on_scheduler(has, _PACKAGE),
        **{f"worker at {where}": there for where, there in client.run(has, _PACKAGE).items()},
    }
    for machine, there in found.items():
        if not there:
            raise InputError(f"the Dask {machine} lacks {_PACKAGE}: install it there too")


def _cancel(client: Any, loaded: Any) -> None:
    """Every job depends on the loaded function, so this cancels those that are left."""
    if client.status == "running":
        client.cancel(loaded)


def _load(pickled_job: bytes, version: str) -> tuple[Callable[[Any], Any], str]:
    import cloudpickle

    _check_version(version)
    return cloudpickle.loads(pickled_job), version


def _run(loaded: tuple[Callable[[Any], Any], str], item: Any) -> Any:
    job, version = loaded
    _check_version(version)
    return job(item)


def _check_version(version: str) -> None:
    if version != __version__:
        raise InputError(f"a Dask worker has bilby_nullstream {__version__}, and not {version}")
