"""Running tempo2 and PINT on many pulsars side by side, unless the cache has the answer."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bilby_nullstream._threads import thread_count
from bilby_nullstream.data import cache
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.network import announce_download, is_offline
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.package_records import PackageInput, PackageOutput, PintFailure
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


def run_packages(jobs: Sequence[Job], notes: Notes) -> list[PackageOutput | PintFailure]:
    """Each job's output, from the cache or from its package."""
    installation = functools.cache(_installation)
    keys = [_key(job.given, installation(job.package, job.given.clock_folder)) for job in jobs]
    entries = enumerate(map(cache.load, keys))
    outputs: dict[int, PackageOutput | PintFailure] = {
        place: PackageOutput(*entry) for place, entry in entries if entry
    }
    # The largest go first, so that the cores finish together.
    missing = sorted(set(range(len(jobs))) - set(outputs), key=lambda place: -jobs[place].size)

    def keep(places: list[int], index: int, output: PackageOutput | PintFailure) -> None:
        outputs[place := places[index]] = output
        if isinstance(output, PintFailure):
            return
        (package, given), key = jobs[place], keys[place]
        if package == "pint" and given.clock_folder is None:
            if any("clock" in message.lower() for message in output.messages):
                return  # the next run may find newer clock files
            key = _key(given, _installation(package, None))  # with those just downloaded
        if obstacle := cache.save(key, output.messages, **output.arrays):
            notes.add(f"par and tim files were not cached: {obstacle} (set {cache.CACHE_VARIABLE})")

    # Only here, so that the other readers work in enterprise's environment, which lacks its needs.
    from bilby_nullstream.jobs.executors import map_jobs

    for package in ("tempo2", "pint"):
        places = [place for place in missing if jobs[place].package == package]
        chosen, is_pint = [jobs[place] for place in places], package == "pint"
        wanted = dict.fromkeys(what for job in chosen if is_pint for what in downloads(job.given))
        if wanted and not is_offline():  # offline, PINT makes do with the copies that it has kept
            announce_download(f"for PINT, unless it has fresh copies: {', '.join(wanted)}")
        is_large = sum(job.size for job in chosen) > _WORTH_A_PROCESS
        # tempo2 is a program of its own, so threads will do for it. PINT needs processes.
        map_jobs(
            _run,
            chosen,
            workers=thread_count() if is_pint and is_large else 1,
            threaded=not is_pint,
            keep=functools.partial(keep, places),
            progress="par and tim" if is_large or len(chosen) > 8 else None,
        )
    return [outputs[place] for place in range(len(jobs))]


def _key(given: PackageInput, installation: str) -> Any:
    """All that decides the output. ``installation`` stands for the package and its clocks."""
    named = map(Path, given.par.words("EPH_FILE", "EPHEM_FILE"))
    outside = cache.files_digest(path for path in named if path.is_file())
    return installation, given.par.text, given.tim_files, outside, given.wideband


def _installation(package: str, clock_folder: Path | None) -> str:
    return (tempo2_installation if package == "tempo2" else pint_installation)(clock_folder)


def _run(_: None, job: Job) -> PackageOutput | PintFailure:
    with reading(job.given.par.path, "a par file"):
        return (run_tempo2 if job.package == "tempo2" else run_pint)(job.given)
