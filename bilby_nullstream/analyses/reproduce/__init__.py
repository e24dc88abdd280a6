"""All of the paper's experiments as one campaign."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.analyses.reproduce import experiments, published, summaries
from bilby_nullstream.analyses.reproduce.experiments import Example, Row, Setup, Size
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.planned import PlannedPulsar, averaged
from bilby_nullstream.inference.sensitivity import Sensitivity
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.constants import YEAR

PARTS = ("examples", "scaling", "orientation", "table1")
_JOBS: dict[str, Any] = {
    "scaling": experiments.scaling,
    "orientation": experiments.orientation,
    "table1": experiments.release,
}


class Reproduction(NamedTuple):
    """The tables by name, the example maps, and the arrays of Table 1."""

    tables: dict[str, Table]
    examples: list[Example]
    releases: Mapping[str, Sensitivity]


def reproduce(
    releases: Mapping[str, Sequence[PlannedPulsar]] | None = None,
    *,
    parts: Collection[str] = PARTS,
    size: Size | None = None,
    seed: int = 0,
    workers: Workers = 1,
    journal: PathLike | None = None,
    progress: bool = False,
) -> Reproduction:
    """Redo these ``parts`` of the paper. ``table1`` needs the pulsars of its four ``releases``."""
    size = size or Size()
    if unknown := set(parts) - set(PARTS):
        raise InputError(f"{min(unknown)!r} is not a part of the paper: {', '.join(PARTS)}")
    if "table1" in parts and set(releases or ()) != set(published.TABLE_1):
        raise InputError(f"Table 1 needs the pulsars of {', '.join(published.TABLE_1)}")
    alike = {name: averaged(pulsars) for name, pulsars in (releases or {}).items()}
    setup = Setup(seed, size, {name: _ideal(pulsars) for name, pulsars in alike.items()})
    jobs = [job for job in _all_jobs(size) if job[0] in parts]
    settings = {
        "parts": sorted(set(parts)),
        **asdict(size),
        "array tables": fingerprint(alike),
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
    rows: dict[str, list[Row]] = {}
    for (part, *_), result in zip(jobs, results, strict=True):
        rows.setdefault(part, []).extend(result)
    examples = experiments.examples(setup) if "examples" in parts else []
    tables = _tables(rows, examples, alike, size)
    for table in tables.values():
        table.meta.update(seed=seed, **settings)
    return Reproduction(tables, examples, setup.releases)


def _ideal(pulsars: Sequence[PlannedPulsar]) -> Sensitivity:
    ra, dec, toas, rms = np.array([(p.ra, p.dec, p.toas, p.rms) for p in pulsars]).T
    return Sensitivity.ideal(unit_vector(ra, dec), published.SOURCE.frequency, toas, rms)


def _all_jobs(size: Size) -> list[tuple[Any, ...]]:
    pixels, arrays = range(12 * 4**size.sky_order), range(size.many_arrays)
    return [
        *(("table1", name, pixel) for pixel in pixels for name in published.TABLE_1),
        *(("orientation", step) for step in range(size.orientations)),
        *(("scaling", count, index) for index in arrays for count in published.PULSAR_COUNTS),
    ]


def _run_job(setup: Setup, job: tuple[Any, ...], _: np.random.Generator) -> list[Row]:
    part, *arguments = job
    return _JOBS[part](setup, *arguments)


def _tables(
    rows: dict[str, list[Row]],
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
        tables["table1_areas"] = areas = summaries.as_table(rows["table1"])
        tables["table1_maps"] = maps = summaries.release_maps(areas)
        tables["table1"] = summaries.table_1(maps, sizes)
    return tables
