"""Rounds of jobs, each planned from the last one's results, that share one journal."""

import base64
import copy
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.jobs.executors import Pool, Workers
from bilby_nullstream.jobs.journal import Journal, open_journal

Arrays = dict[str, Array]
JOBS_VERSION = 6
"""Raised when these jobs come to give other draws, so that old and new are never mixed."""
_JOBS_APART = 1_000_000


class Stages:
    """Jobs are numbered in the order of asking, so a resumed run must ask for the same ones.

    One worker is this process, with all its threads. Others serve every stage until :meth:`close`,
    and keep their copy of ``shared`` for as long as the stages name that same object.
    """

    def __init__(self, journal: Journal | None, workers: Workers, progress: bool) -> None:
        self._journal, self._pool, self.progress = journal, Pool(workers), progress
        self._asked = 0

    def apart(self, *key: object) -> "Stages":
        """For work that may fail or be left out: the ``key`` numbers its jobs in this journal."""
        own = copy.copy(self)
        own._asked = (1 + zlib.crc32(repr(key).encode())) * _JOBS_APART
        return own

    def run(
        self, function: Callable[[Any, Any], Arrays], shared: Any, items: Sequence[Any], label: str
    ) -> list[Arrays]:
        """``function(shared, item)`` for each item, in order. Each returns named arrays."""
        journal, numbers = self._journal, range(self._asked, self._asked + len(items))
        self._asked = numbers.stop
        kept = enumerate(numbers)
        done = {k: _arrays(journal, n) for k, n in kept if journal and n in journal.results}

        def keep(index: int, arrays: Mapping[str, Any]) -> None:
            if journal:
                np.savez_compressed(packed := io.BytesIO(), **arrays)
                journal.add(numbers[index], base64.b64encode(packed.getvalue()).decode())

        shown = label if self.progress else None
        return self._pool.map(
            function, items, shared, threaded=True, done=done, keep=keep, progress=shown
        )

    def close(self) -> None:
        self._pool.close()


def _arrays(journal: Journal, number: int) -> Arrays:
    try:
        packed = base64.b64decode(journal.results.pop(number))
        return dict(np.load(io.BytesIO(packed), allow_pickle=False))
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{journal.path}: job {number} is damaged; delete its line to run it again"
        ) from error


@contextmanager
def open_stages(
    journal: PathLike | None, settings: Mapping[str, Any], workers: Workers, progress: bool
) -> Iterator[Stages]:
    """``settings`` must hold all that decides the results: a journal with others is refused."""
    with (
        open_journal(journal, {"version of its jobs": JOBS_VERSION, **settings}) as kept,
        closing(Stages(kept, workers, progress)) as stages,
    ):
        yield stages
