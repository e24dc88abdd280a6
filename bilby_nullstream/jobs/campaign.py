"""Many seeded jobs, kept as they finish so that a killed run can resume."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._version import __version__
from bilby_nullstream.jobs.executors import Workers, finished_jobs, progress_bar
from bilby_nullstream.jobs.journal import Journal, to_json

SeededJob = Callable[[Any, Any, np.random.Generator], Any]

MAX_JOBS = 1_000_000


def job_rng(seed: int, *key: int) -> np.random.Generator:
    """The random numbers of one job, which depend only on the seed and on which job it is."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def run_campaign(
    function: SeededJob,
    items: Sequence[Any],
    shared: Any = None,
    *,
    seed: int = 0,
    journal: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    workers: Workers = 1,
    progress: str | None = None,
) -> list[Any]:
    """``function(shared, item, rng)`` for each item, in order.

    Each result must fit strict JSON (numpy's numbers and arrays do; NaN does not), and comes back
    as JSON would give it. With a ``journal`` file, finished jobs are kept there and are not run
    again. ``settings`` must then hold everything else that decides the results, since a journal
    with other settings, another seed or another number of jobs is refused.
    """
    if len(items) > MAX_JOBS:
        raise InputError(f"{len(items):,} jobs is past the limit of {MAX_JOBS:,}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"a campaign's seed must be a whole number, 0 or more, not {seed!r}")
    with ExitStack() as stack:
        results: dict[int, Any] = {}
        kept = None
        if journal is not None:
            identity = {"package version": __version__, "seed": seed, "jobs": len(items)}
            kept = stack.enter_context(closing(Journal(journal, {**identity, **(settings or {})})))
            results.update(kept.results)
        left = [(index, item) for index, item in enumerate(items) if index not in results]
        bar = stack.enter_context(progress_bar(progress, len(items), len(items) - len(left)))
        finished = finished_jobs(partial(_run_seeded, function, seed), left, shared, workers)
        for place, text in stack.enter_context(closing(finished)):
            index = left[place][0]
            results[index] = json.loads(text)
            if kept is not None:
                kept.add(index, results[index])
            bar.update()
    return [results[index] for index in range(len(items))]


def _run_seeded(function: SeededJob, seed: int, shared: Any, job: tuple[int, Any]) -> str:
    index, item = job
    return to_json(function(shared, item, job_rng(seed, index)))
