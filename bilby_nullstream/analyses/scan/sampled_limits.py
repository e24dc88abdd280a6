"""A sampled search's upper limits: each band's from its own draws, and those over the sky."""

from collections.abc import Sequence

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan.limits import LEVEL, Limits, LimitTables
from bilby_nullstream.analyses.scan.request import Request
from bilby_nullstream.inference.direction_limits import direction_limits
from bilby_nullstream.inference.posterior import EVIDENCE_THRESHOLD, UpperLimit
from bilby_nullstream.inference.sampled_posterior import SampledPosterior
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Arrays, Stages
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.pulsar_term.summed import SummedModel
from bilby_nullstream.sky import pixels

SKY_ORDER = 2
_PIXELS_PER_JOB = 96  # each job makes the band's tables
# The draws stop at the prior's minimum, which moves a limit this many times larger by under 2%.
_CLEAR_OF_MINIMUM = 10
_NOTABLE_SHARE = 0.05  # fewer rough limits than this are only flagged

_SkyJob = tuple[SourcePrior, bool, Array, Array, np.random.Generator]


def sampled_limits(
    by_band: Sequence[SampledPosterior], rows: dict[str, Array], request: Request, stages: Stages
) -> Limits:
    """``rows`` has the bands' frequencies, and whether they are blind."""
    model, summed = by_band[0].model, by_band[0].summed
    tables = LimitTables(model, request.prior.maximum, request.chirp_mass)
    amplitude, at_edge = map(
        np.array, zip(*(one.upper_limit(LEVEL) for one in by_band), strict=True)
    )
    at_edge |= amplitude < _CLEAR_OF_MINIMUM * request.prior.minimum
    by_frequency = tables.table([UpperLimit(amplitude, at_edge)], rows["frequency"], **rows)

    # A band that holds a signal says little of the array's sensitivity, and is hard to sample.
    has_signal = [one.whole_sky() >= EVIDENCE_THRESHOLD for one in by_band]
    best = np.lexsort(np.array([amplitude, has_signal, rows["blind"]]))[0]
    frequency = request.limit_frequency or float(rows["frequency"][best])
    nearest = int(np.abs(rows["frequency"] - frequency).argmin())
    bands = [(by_band[0].prior.with_values(frequency=frequency), has_signal[nearest])]
    if request.all_sky_limits:
        bands += zip([one.prior for one in by_band], has_signal, strict=True)
    ra, dec = pixels.centres(pixels.whole_sky(SKY_ORDER))
    parts = np.array_split(np.arange(len(ra)), -(-len(ra) // _PIXELS_PER_JOB))
    jobs = [
        (*band, ra[part], dec[part], job_rng(request.seed, 4, k, int(part[0])))
        for k, band in enumerate(bands)
        for part in parts
    ]
    results = stages.run(_sky_job, summed, jobs, "limits over the sky")
    found = [UpperLimit(one["amplitude"], one["set_by_prior"]) for one in results]
    rough = np.concatenate([one["rough"] for one in results])
    over_sky = tables.over_sky(found[: len(parts)], frequency, ra, dec, rough=rough[: len(ra)])
    everywhere = None
    if request.all_sky_limits:
        everywhere = tables.everywhere(found[len(parts) :], rows, ra, dec, rough=rough[len(ra) :])
    return Limits(
        by_frequency, over_sky, frequency, request.chirp_mass, model.pulsar_term, everywhere
    )


def _sky_job(summed: SummedModel, job: _SkyJob) -> Arrays:
    prior, has_signal, ra, dec, rng = job
    limits, rough = direction_limits(summed, prior, ra, dec, LEVEL, rng, has_signal)
    return {**limits._asdict(), "rough": rough}


def rough_limits(limits: Limits | None) -> list[str]:
    """A warning, if many of the limits over the sky rest on few draws."""
    tables = [] if limits is None else [limits.over_sky, limits.by_frequency_and_pixel]
    flags = [flag for table in tables if table is not None for flag in table["rough"]]
    if sum(flags) <= _NOTABLE_SHARE * len(flags):
        return []
    return [
        f"the limits over the sky rest on few draws in {sum(flags):,} of {len(flags):,} cases, "
        "which are flagged as rough"
    ]
