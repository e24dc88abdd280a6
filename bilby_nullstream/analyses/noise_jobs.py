"""Checks and fits of each pulsar's noise, whose outcomes are kept in the package's cache."""

from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import TypeVar

from bilby_nullstream.data import cache
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint, noise_fingerprint
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.jobs.executors import Workers, map_jobs
from bilby_nullstream.noise.check import NoiseCheck, check_noise
from bilby_nullstream.noise.outliers import fixed_background

Outcome = TypeVar("Outcome")


class NoiseJobs:
    """Work on pulsars of an array, or on other versions of them, beside its fixed background."""

    def __init__(self, array: PulsarArray, workers: Workers = 1, progress: bool = False) -> None:
        self._common, self._is_large = fixed_background(array), cache.is_large(array)
        self._workers, self._progress = workers, progress

    def checks(
        self, pulsars: Sequence[Pulsar], settled: Collection[str] = ()
    ) -> dict[str, NoiseCheck]:
        """Each one's, by name. The ``settled`` conventions are not tried."""
        job = partial(check_noise, settled=sorted(settled))
        if not self._is_large:
            return {pulsar.name: job(self._common, pulsar) for pulsar in pulsars}
        return self._run(job, pulsars, "checking noise", workers=1)

    def fits(self, job: "partial[Outcome]", pulsars: Sequence[Pulsar]) -> dict[str, Outcome]:
        """Each one's, by name."""
        return self._run(job, pulsars, "fitting noise", self._workers)

    def _run(
        self, job: "partial[Outcome]", pulsars: Sequence[Pulsar], title: str, workers: Workers
    ) -> dict[str, Outcome]:
        from bilby_nullstream.io.noise.noise_cache import load_entry, save_entry

        task = job.func.__name__, job.keywords, self._common
        keys = {one.name: fingerprint(task, noise_fingerprint(one)) for one in pulsars}
        outcomes = {one.name: load_entry(keys[one.name], one) for one in pulsars}
        if new := largest_first(one for one in pulsars if outcomes[one.name] is None):
            done = map_jobs(
                job,
                new,
                self._common,
                workers=workers,
                threaded=True,
                keep=lambda place, outcome: save_entry(keys[new[place].name], outcome),
                progress=title if self._progress else None,
            )
            outcomes |= {one.name: outcome for one, outcome in zip(new, done, strict=True)}
        return outcomes


def largest_first(pulsars: Iterable[Pulsar]) -> list[Pulsar]:
    """So that no worker is left with a long job at the end."""
    return sorted(pulsars, key=lambda pulsar: -pulsar.design_matrix.size - 100 * len(pulsar.toas))
