"""The first command after an install: it says that it compiles, and does so on all the cores.

numba compiles one kernel at a time, and only once it is called. usual_kernels.jsonl, which
.ci/list_kernels.py writes, gives the arguments' types beforehand, so other processes can start at
once. A line that is out of date costs time, and changes no result.
"""

import gc
import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from bilby_nullstream._progress import before_compiling, progress_bar
from bilby_nullstream._threads import thread_count

USUAL_KERNELS = Path(__file__).with_name("usual_kernels.jsonl")
#: For each command, the one whose listed kernels it needs.
_LIKE = {
    **dict.fromkeys(["localise", "demo", "validate", "targets"], "localise"),
    **dict.fromkeys(["scan", "analyse"], "scan"),
}
_MOST_PROCESSES = 4  # with more, the slowest kernel alone sets the time
_BAR = "{l_bar}{bar}| [{elapsed}<{remaining}]"


@contextmanager
def compiling(args: Namespace) -> Iterator[None]:
    """The context in which the installed program runs a command."""
    announce = cache(_announce)
    is_usual = vars(args).get("model") != "paper" and not vars(args).get("any_waveform")
    like = _LIKE.get(args.command_name) if is_usual and thread_count() > 1 else None
    with ExitStack() as stack:
        wait_for = stack.enter_context(_ahead(like)) if like else None

        def on_missing(name: str) -> None:
            announce()
            if wait_for:
                wait_for(name)

        before_compiling.append(on_missing)
        stack.callback(before_compiling.remove, on_missing)
        yield


def _announce() -> None:
    print("note: compiling for this processor, which later commands need not do", file=sys.stderr)


@contextmanager
def _ahead(command: str) -> Iterator[Callable[[str], None] | None]:
    """Start on a command's kernels, unless that was done before. The result waits for them."""
    from bilby_nullstream._kernel_cache import marker

    if (done := marker(command)) is None or done.exists():
        yield None
        return

    from concurrent.futures import as_completed

    from bilby_nullstream.jobs.local_workers import LocalWorkers

    rows = [json.loads(line) for line in USUAL_KERNELS.read_text("utf-8").splitlines()]
    rows = sorted((row for row in rows if command in row["commands"]), key=lambda r: -r["seconds"])
    with closing(LocalWorkers(min(thread_count(), _MOST_PROCESSES))) as workers:
        jobs = {workers.submit(_compile, row["kernel"], row["types"]): row for row in rows}

        def wait_for(name: str) -> None:
            left = {job: row["seconds"] for job, row in jobs.items() if not job.done()}
            if any(jobs[job]["kernel"] == name for job in left):
                with progress_bar("compiling", sum(left.values()), bar_format=_BAR) as bar:
                    for job in as_completed(left):
                        bar.update(left[job])
                workers.close()

        yield wait_for
        # A job that failed is as good as done: the command compiles what it needs, or says why not.
        if all(job.done() for job in jobs):
            with suppress(OSError):
                done.touch()


def _compile(kernel: str, described: list[Any]) -> None:
    gc.disable()
    module, _, name = kernel.rpartition(".")
    getattr(import_module(module), name).compile(tuple(map(numba_type, described)))


def description(kind: Any) -> Any:
    """A numba type as JSON: a number's name, an array's few words, or a tuple's members."""
    types = import_module("numba.types")  # whose stubs lack the tuples' members

    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    if isinstance(kind, types.BaseNamedTuple):
        record = kind.instance_class
        return {f"{record.__module__}:{record.__qualname__}": list(map(description, kind))}
    return list(map(description, kind)) if isinstance(kind, types.BaseTuple) else str(kind)


def numba_type(described: Any) -> Any:
    """The inverse of :func:`description`."""
    from numba import types

    if isinstance(described, list):
        return types.BaseTuple.from_types(list(map(numba_type, described)))
    if isinstance(described, dict):
        ((record, members),) = described.items()
        return types.BaseTuple.from_types(list(map(numba_type, members)), resolve_name(record))
    name, *array = described.split()
    number = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(number, int(array[0]), array[1], "readonly" in array) if array else number
