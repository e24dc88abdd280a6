"""Running tempo2 and PINT on many pulsars side by side, unless the cache has the answer."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bilby_nullstream._threads import thread_count, thread_map
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.network import announce_download, is_offline
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.package_cache import (
    CACHE_VARIABLE,
    PackageInput,
    PackageOutput,
    cache_key,
    load_entry,
    save_entry,
)
from bilby_nullstream.io.timing.pint_package import downloads, pint_installation, run_pint
from bilby_nullstream.io.timing.tempo2_package import run_tempo2
from bilby_nullstream.io.timing.tempo2_runtime import tempo2_installation

_WORTH_A_PROCESS = 200_000  # characters of TOAs, for which PINT takes longer to run than to load


class Job(NamedTuple):
    """``pint`` or ``tempo2``, and what to give it."""

    package: str
    given: PackageInput

    @property
    def size(self) -> int:
        """A measure of the work."""
        return sum(map(len, self.given.tim_files.values()))


def run_packages(jobs: Sequence[Job], notes: Notes) -> list[PackageOutput]:
    """Each job's output, from the cache or from its package."""
    installation = cache(_installation)
    keys = [cache_key(job.given, installation(job.package, job.given.clock_folder)) for job in jobs]
    outputs = {place: entry for place, key in enumerate(keys) if (entry := load_entry(key))}
    # The largest go first, so that the cores finish together.
    missing = sorted(set(range(len(jobs))) - set(outputs), key=lambda place: -jobs[place].size)

    def keep(index: int, output: PackageOutput) -> None:
        outputs[place := missing[index]] = output
        (package, given), key = jobs[place], keys[place]
        if package == "pint" and given.clock_folder is None:
            if any("clock" in message.lower() for message in output.messages):
                return  # the next run may find newer clock files
            key = cache_key(given, _installation(package, None))  # with those just downloaded
        if obstacle := save_entry(key, output):
            notes.add(f"par and tim files were not cached: {obstacle} (set {CACHE_VARIABLE})")

    if missing:
        _run_side_by_side([jobs[place] for place in missing], keep)
    return [outputs[place] for place in range(len(jobs))]


def _installation(package: str, clock_folder: Path | None) -> str:
    return (tempo2_installation if package == "tempo2" else pint_installation)(clock_folder)


def _run_side_by_side(jobs: Sequence[Job], keep: Callable[[int, PackageOutput], None]) -> None:
    """tempo2 is a program of its own, so threads will do for it. PINT needs processes."""
    from bilby_nullstream.jobs.executors import finished_jobs, progress_bar

    for_pint = [index for index, job in enumerate(jobs) if job.package == "pint"]
    for_tempo2 = [index for index, job in enumerate(jobs) if job.package == "tempo2"]
    wanted = dict.fromkeys(what for index in for_pint for what in downloads(jobs[index].given))
    if wanted and not is_offline():  # offline, PINT makes do with the copies that it has kept
        announce_download(f"for PINT, unless it has fresh copies: {', '.join(wanted)}")
    is_long = len(jobs) > 8 or sum(job.size for job in jobs) > _WORTH_A_PROCESS
    with progress_bar("par and tim" if is_long else None, len(jobs)) as bar:

        def finish(index: int, output: PackageOutput) -> None:
            keep(index, output)
            bar.update()

        thread_map(lambda index: finish(index, _run(None, jobs[index])), for_tempo2)
        pint_jobs = [jobs[index] for index in for_pint]
        workers = thread_count() if sum(job.size for job in pint_jobs) > _WORTH_A_PROCESS else 1
        with closing(finished_jobs(_run, pint_jobs, None, workers)) as finished:
            for place, output in finished:
                finish(for_pint[place], output)


def _run(_: None, job: Job) -> PackageOutput:
    with reading(job.given.par.path, "a par file"):
        return (run_tempo2 if job.package == "tempo2" else run_pint)(job.given)
