"""Each release of a joined array by itself, asked only what a comparison with them all needs."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy import special

from bilby_nullstream._errors import error_text
from bilby_nullstream._unasked import Unasked
from bilby_nullstream.data.limits import MIN_PULSARS
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.data.releases import pulsars_of, split_releases
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import Posterior
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.search import Search
from bilby_nullstream.results.releases import TOGETHER, Findings, Located, ReleaseComparison
from bilby_nullstream.results.result import emit
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior

_SEED_KEY = 24  # apart from those of a search's own steps
_NEAR = 0.5  # the candidate's frequency, in the joined array's Fourier bins


class JoinedLimits(NamedTuple):
    """A search's ``model`` and limits, and how to set those two tables in a release's model."""

    model: Model
    by_frequency: Table
    over_sky: Table
    set_alone: Callable[[Model, np.random.Generator, Stages], tuple[Table, Table]]


def compare_releases(
    result: Localisation,
    posterior: Posterior,
    draws: int,
    stages: Stages,
    limits: JoinedLimits | None = None,
) -> None:
    """Add to a result what each release alone makes of its candidate, and of any ``limits``.

    Nothing is added for one release, or with neither evidence nor limits. A release that fails
    leaves a warning.
    """
    summary, array = result.summary, posterior.model.array
    if len(array.releases) == 1 or not (summary.has_evidence or limits):
        return
    candidate = _Candidate(result, posterior, draws) if summary.has_evidence else None
    together = Findings.of(TOGETHER, array)
    if candidate:
        together = together._replace(located=candidate.joined())
    if limits:
        together = together._replace(limits=limits.by_frequency, sky_limits=limits.over_sky)
    alone, doubts = [], []
    for number, name in enumerate(array.releases):
        found = Findings.of(name, pulsars_of(array, name))
        if len(found.positions) < MIN_PULSARS:
            alone.append(found._replace(failure=f"cannot localise: it needs {MIN_PULSARS} pulsars"))
            continue
        if stages.progress:
            print(f"Analysing {name} alone ...", file=sys.stderr, flush=True)
        rngs = job_rng(summary.settings["seed"], _SEED_KEY, number).spawn(2)
        key = name, summary.settings.get("sources")  # which a search's journal leaves open
        try:
            model = _model_alone(posterior.model, name)
            if candidate:
                located = candidate.alone(model, rngs[0], stages.apart(*key, "candidate"))
                found = found._replace(located=located)
            if limits:
                if limits.model.array is not array:  # which has lost a second binary's signal
                    model = _model_alone(limits.model, name)
                by_frequency, sky = limits.set_alone(model, rngs[1], stages.apart(*key, "limits"))
                found = found._replace(limits=by_frequency, sky_limits=sky)
        except Exception as error:  # whatever it is, the joined result must not go with it
            found = found._replace(failure=f"could not be analysed ({error_text(error)})")
            doubts.append(f"{name} alone {found.failure}, which does not affect the joined result")
        alone.append(found)
    result._releases = comparison = ReleaseComparison(tuple(alone), together)
    details = {**summary.details, "releases": comparison.record}
    result.summary = replace(summary, warnings=(*summary.warnings, *doubts), details=details)
    emit(doubts)


def solved_in_bands(
    model: Model,
    joined: Posterior,
    bands: Sequence[tuple[float, float]],
    settings: SamplerSettings,
    rng: np.random.Generator,
    stages: Stages,
    limit_on: str | None = None,
) -> Posterior:
    """Another model's posterior under the ``joined`` one's prior, in just these bands or points."""
    bounds = np.array(bands)
    if bounds[0, 1] > bounds[0, 0]:
        search: Search = _InBands(bounds.ravel(), np.zeros(bounds.size, bool), True)
    else:
        search = Search(bounds[:, 0], np.zeros(len(bands), bool), False)
    return solve(
        model,
        joined.prior,
        rng,
        settings,
        with_signals=joined.is_sampled,  # so that both have the same pixels
        limit_on=limit_on,
        search=search,
        stages=stages,
    )


class _InBands(Search):
    """Its ``frequencies`` are the ends of each band in turn, whatever the data's own span."""

    def bins(self, prior: SourcePrior, span: float) -> list[tuple[SourcePrior, float]]:
        ends = self.frequencies.reshape(-1, 2).tolist()
        parts = [prior.free["frequency"].between(*pair) for pair in ends]
        total = sum(mass for _, mass in parts)
        return [(prior.with_values(frequency=part), mass / total) for part, mass in parts]


def _model_alone(joined: Model, name: str) -> Model:
    """With as many red-noise modes as its own span needs."""
    array = split_releases(joined.array)[name]
    if (free := array.red_noise) and isinstance(free.modes, Unasked):
        free = replace(free, modes=FreeRedNoise().modes)
    # Copies, since a pulsar keeps its reduced data for one span only, and the joined one's is kept.
    pulsars = [replace(one) for one in array]
    return Model(replace(array, pulsars=pulsars, red_noise=free), joined.signal, joined.temperature)


class _Candidate:
    """The joined array's. If its frequency was searched for, only the rows near it are kept.

    A release gets as many draws as the joined array, since fewer would widen its map.
    """

    def __init__(self, result: Localisation, posterior: Posterior, draws: int) -> None:
        self._result, self._posterior, self._settings = result, posterior, SamplerSettings(draws)
        peak, reach = result.summary.frequency, _NEAR / posterior.model.window.span
        self._rows = [
            row
            for row in (posterior.spectrum() if "frequency" in posterior.prior.free else ())
            if row.bounds[0] - reach <= peak <= row.bounds[1] + reach and not row.is_blind
        ]

    def joined(self) -> Located:
        summary, rows = self._result.summary, self._rows
        log_b = summary.log_bayes_factor_log_uniform or summary.log_bayes_factor
        if rows:
            shares = special.softmax([row.log_prior for row in rows])
            log_b = float(special.logsumexp([row.log_bayes_factor for row in rows], b=shares))
        assert log_b is not None
        return Located.of(log_b, summary.log_bayes_factor_error, self._result)

    def alone(self, model: Model, rng: np.random.Generator, stages: Stages) -> Located:
        if bands := [row.bounds for row in self._rows]:
            if bands[0][1] > bands[0][0]:  # as one, which needs no survey
                bands = [(bands[0][0], bands[-1][1])]
            found = solved_in_bands(model, self._posterior, bands, self._settings, rng, stages)
        else:
            found = solve(model, self._posterior.prior, rng, self._settings, stages=stages)
        judged = found.under(AmplitudePrior.log_uniform()) or found
        located = Located.of(
            judged.log_bayes_factor, found.error, found.skymap(self._result.settings["nside"])
        )
        return located._replace(is_rough=bool(set(found.doubts) - set(self._posterior.doubts)))
