"""A release's own limits, in some of the joined search's bands and at the frequency of its sky."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.table import Column, Table

from bilby_nullstream.analyses.each_release import JoinedLimits, solved_in_bands
from bilby_nullstream.analyses.scan.following import Searched
from bilby_nullstream.analyses.scan.limits import Limits, upper_limits
from bilby_nullstream.data.releases import pulsars_of
from bilby_nullstream.inference.solve.sampled_posterior import UNCONVERGED
from bilby_nullstream.inference.solve.solve import SURVEY
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior, SpectrumRow

_MOST_BANDS = 12


def limits_to_compare(searched: Searched, limits: Limits | None) -> JoinedLimits | None:
    """None for one release, or if even the limits over the sky are beside a signal."""
    joined = searched.posterior
    if limits is None or len(joined.model.array.releases) == 1:
        return None
    rows = joined.spectrum()
    of_sky = _nearest(rows, limits.sky_frequency)
    if of_sky.log_bayes_factor >= EVIDENCE_THRESHOLD and not searched.request.limit_frequency:
        return None
    bands = sorted({row.bounds for row in (*_spread(_quiet(joined, rows)), of_sky)})
    request = replace(searched.request, limit_frequency=limits.sky_frequency, all_sky_limits=False)

    def set_alone(model: Model, rng: np.random.Generator, stages: Stages) -> tuple[Table, Table]:
        posterior = solved_in_bands(model, joined, bands, SURVEY, rng, stages, "amplitude")
        own = upper_limits(posterior, own_rows := posterior.spectrum(), request, stages)
        return _flagged(own.by_frequency, own_rows), own.over_sky

    return JoinedLimits(
        joined.model, _flagged(limits.by_frequency, rows), limits.over_sky, set_alone
    )


def _quiet(joined: Posterior, rows: Sequence[SpectrumRow]) -> list[SpectrumRow]:
    """Those that measure sensitivity. A short release spreads a signal over its own wider bin."""
    array, reach = joined.model.array, 0.0
    if joined.log_bayes_factor >= EVIDENCE_THRESHOLD:
        reach = 1 / min(pulsars_of(array, name).span for name in array.releases)
    return [
        row
        for row in rows
        if row.log_bayes_factor < EVIDENCE_THRESHOLD and not row.is_blind
        if abs(row.frequency - joined.frequency) >= reach
    ]


def _spread(rows: list[SpectrumRow]) -> list[SpectrumRow]:
    """A few, evenly in ln f."""
    if len(rows) <= _MOST_BANDS:
        return rows
    even = np.geomspace(rows[0].frequency, rows[-1].frequency, _MOST_BANDS)
    return [_nearest(rows, frequency) for frequency in even]


def _nearest(rows: Sequence[SpectrumRow], frequency: float) -> SpectrumRow:
    return min(rows, key=lambda row: abs(row.frequency - frequency))


def _flagged(limits: Table, rows: Sequence[SpectrumRow]) -> Table:
    flags = [UNCONVERGED in row.posterior.doubts for row in rows]
    flagged = limits.copy()
    flagged["rough"] = Column(flags, description="the sampler has not converged")
    return flagged
