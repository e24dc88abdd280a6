"""All of the paper's experiments as one campaign."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.analyses.given_data import as_array
from bilby_nullstream.analyses.reproduce import experiments, published, summaries
from bilby_nullstream.analyses.reproduce.experiments import Example, Setup, Size
from bilby_nullstream.analyses.reproduce.real_releases import (
    RealReleases,
    check_several,
    real_releases,
)
from bilby_nullstream.analyses.reproduce.result import Reproduction
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_seed
from bilby_nullstream.data.planned import PlannedPulsar, averaged
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.jobs.executors import Workers, check_workers
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.results.result import emit
from bilby_nullstream.simulation.sensitivity import Sensitivity

PARTS = ("examples", "scaling", "orientation", "table1")
_JOBS: dict[str, Any] = {
    "scaling": experiments.scaling,
    "orientation": experiments.orientation,
    "table1": experiments.release,
    "real": experiments.real_release,
}


def reproduce(
    releases: PulsarArray | PathLike | Sequence[PulsarArray | PathLike] | None = None,
    *,
    only: Collection[str] | None = None,
    quick: bool = False,
    arrays: PathLike | None = None,
    seed: int | None = 0,
    workers: Workers = 1,
    journal: PathLike | None = None,
    progress: bool = False,
) -> Reproduction:
    """Make the results of Goldstein et al. (2018) again, at temperatures 1 and 2.

    Parameters
    ----------
    releases : PulsarArray, str or path, or a list of them, optional
        Several releases, on which to repeat the comparison of arrays in the paper's Table 1: a
        joined array, or arrays, folders, or names that :func:`fetch` knows.
    only : list of str, optional
        The paper's own parts to make: ``"examples"``, ``"scaling"``, ``"orientation"`` and
        ``"table1"``. By default all of them, or none beside ``releases``.
    quick : bool
        Make a small trial, with rough numbers.
    arrays : str or path, optional
        The folder of Table 1's four array tables. By default ``fetch("dr1-arrays")`` finds it, and
        downloads it if need be.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
    journal : str or path, optional
        A file that keeps the finished jobs, so that the same call resumes a killed run.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Reproduction
        The paper's tables and figures.
    """
    only = (PARTS if releases is None else ()) if only is None else only
    parts, seed = [only] if isinstance(only, str) else list(only), check_seed(seed)
    if unknown := set(parts) - set(PARTS):
        raise InputError(f"{min(unknown)!r} is not a part of the paper: {', '.join(PARTS)}")
    size = experiments.QUICK if quick else Size()
    check_workers(workers)
    first = _releases(arrays, progress) if "table1" in parts else {}
    alike = {name: averaged(pulsars) for name, pulsars in first.items()}
    real, of_data = RealReleases({}, {}), {}
    if releases is not None:
        check_several(array := as_array(releases, progress))
        of_data = {"data": array.describe(), "data and noise": fingerprint(array)}
        real = real_releases(array, workers, progress)
    setup = Setup(seed, size, {name: _ideal(one) for name, one in alike.items()}, real.arrays)
    jobs = [job for job in _all_jobs(setup) if job[0] in (*parts, "real")]
    settings = {
        "parts": sorted(set(parts)),
        **asdict(size),
        "array tables": fingerprint(alike),
        **of_data,
    }
    results = run_campaign(
        _run_job,
        jobs,
        setup,
        seed=seed,
        journal=journal,
        settings=settings,
        workers=workers,
        progress="the paper's experiments" if progress else None,
    )
    rows: dict[str, list[experiments.Row]] = {}
    for (part, *_), result in zip(jobs, results, strict=True):
        rows.setdefault(part, []).extend(result)
    examples = experiments.examples(setup) if "examples" in parts else []
    tables = _tables(rows, examples, alike, size)
    if real.arrays:
        tables |= _comparison("real_releases", rows["real"], real.sizes, {})
    for table in tables.values():
        table.meta.update(seed=seed, **settings)
    rough = ("this was a small trial, with rough numbers",) if quick else ()
    emit(warnings := (*rough, *real.warnings))
    caveats = {"seed": seed, **settings}, warnings, real.assumptions, real.notes
    return Reproduction(tables, examples, setup.releases, *caveats, real.arrays)


def _releases(folder: PathLike | None, progress: bool) -> dict[str, Sequence[PlannedPulsar]]:
    from bilby_nullstream.io.public.fetch import fetch
    from bilby_nullstream.io.tables.array_table import read_pulsar_table

    found = Path(folder or fetch("dr1-arrays", progress=progress))
    return {n: read_pulsar_table(found / f"{n}_pulsars.txt").pulsars for n in published.TABLE_1}


def _ideal(pulsars: Sequence[PlannedPulsar]) -> Sensitivity:
    ra, dec, toas, rms = np.array([(p.ra, p.dec, p.toas, p.rms) for p in pulsars]).T
    return Sensitivity.ideal(unit_vector(ra, dec), published.SOURCE.frequency, toas, rms)


def _all_jobs(setup: Setup) -> list[tuple[Any, ...]]:
    size = setup.size
    pixels, arrays = range(12 * 4**size.sky_order), range(size.many_arrays)
    return [
        *(("table1", name, pixel) for pixel in pixels for name in published.TABLE_1),
        *(("orientation", step) for step in range(size.orientations)),
        *(("scaling", count, index) for index in arrays for count in published.PULSAR_COUNTS),
        *(("real", name, pixel) for pixel in pixels for name in setup.real),
    ]


def _run_job(setup: Setup, job: tuple[Any, ...], _: np.random.Generator) -> list[experiments.Row]:
    part, *arguments = job
    return _JOBS[part](setup, *arguments)


def _tables(
    rows: dict[str, list[experiments.Row]],
    examples: list[Example],
    releases: Mapping[str, Sequence[PlannedPulsar]],
    size: Size,
) -> dict[str, Table]:
    tables = {}
    if examples:
        tables["examples"] = summaries.as_table(
            [
                {
                    "pulsars": example.pulsars,
                    "array": example.number,
                    "temperature": example.temperature,
                    "area_90": example.skymap.credible_area(0.9),
                }
                for example in examples
            ]
        )
    if "scaling" in rows:
        tables["scaling_areas"] = areas = summaries.as_table(rows["scaling"])
        tables["scaling"] = statistics = summaries.scaling_statistics(areas, size)
        tables["snr_power_laws"] = summaries.snr_power_laws(statistics)
        tables["pulsar_power_laws"] = summaries.pulsar_power_laws(statistics)
        tables["fisher"] = summaries.fisher_comparison(statistics)
    if "orientation" in rows:
        tables["orientation_areas"] = areas = summaries.as_table(rows["orientation"])
        tables["orientation"] = summaries.orientation_summary(areas)
    if "table1" in rows:
        sizes = {
            name: {"pulsars": len(pulsars), "toas": pulsars[0].toas, "span": pulsars[0].span / YEAR}
            for name, pulsars in releases.items()
        }
        tables |= _comparison("table1", rows["table1"], sizes, published.TABLE_1)
    return tables


def _comparison(
    name: str,
    rows: list[experiments.Row],
    sizes: dict[str, experiments.Row],
    printed: Mapping[str, published.TableRow],
) -> dict[str, Table]:
    """The first of the arrays in ``sizes`` is the joined one."""
    areas = summaries.as_table(rows)
    maps = summaries.release_maps(areas, next(iter(sizes)))
    means = summaries.table_1(maps, sizes, printed)
    return {f"{name}_areas": areas, f"{name}_maps": maps, name: means}
