"""The look for a second binary, and each of two as a result of its own."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import ResultWarning
from bilby_nullstream.analyses.scan.candidates import without_sinusoid
from bilby_nullstream.analyses.scan.following import Searched
from bilby_nullstream.analyses.scan.request import Request
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.scan.second_look import SecondBinary, note_second
from bilby_nullstream.inference.search.source_subtraction import InBins, look_again
from bilby_nullstream.inference.search.two_sources import TwoSources, solve_two
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import solve, with_signals
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.posterior import Posterior
from bilby_nullstream.model.search import Search
from bilby_nullstream.noise.components import deterministic_delays
from bilby_nullstream.results.objections import rivals_of
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import Summary, mapped, summarise

_GLANCE_NSIDE = 4
_OF_TWO = (
    "this is one of two binaries with the same prior. The other is marginalised in the map and the "
    "parameters, and its mean signal is taken out for the dropout and the null test"
)
_MEANINGS = (
    "ln B is for the data that the fainter binary leaves",
    "ln B is that of two binaries against one",
)


class _Sources(NamedTuple):
    """Both binaries, the louder first, and the ``doubts`` of either, for the search's warnings."""

    located: tuple[Localisation, ...]
    second: SecondBinary
    doubts: list[str]


def with_second(found: Scan, searched: Searched, stages: Stages) -> Scan:
    """After a second look, and with both binaries solved for if it shows one or that was asked."""
    request, search, posterior, _ = searched
    if not (posterior.model.follows_up or request.sources == 2):
        return noted(found, _quick_look(posterior, search, found.frequency))
    one = with_signals(posterior, job_rng(request.seed, 2))
    return with_both(
        found, searched, one, look_again(one, stages, job_rng(request.seed, 5)), stages
    )


def with_both(
    found: Scan, searched: Searched, one: SampledPosterior, look: InBins, stages: Stages
) -> Scan:
    """The same, given the posterior of ``one`` binary and the second ``look``."""
    request = searched.request
    if not ((second := SecondBinary.of_look(look)).has_evidence or request.sources == 2):
        return noted(found, second)
    two = solve_two(one, look, stages, job_rng(request.seed, 6))
    both, located = _located_sources(two, request, found.summary), found.skymap
    if both.second.has_evidence:
        located = in_place_of(located, both.located[0])
    unsaid = [
        text for text in both.doubts if text.removeprefix("source 1: ") not in located.warnings
    ]
    return noted(replace(found, skymap=located, sources=both.located), both.second, unsaid)


def noted(found: Scan, second: SecondBinary | None, doubts: Sequence[str] = ()) -> Scan:
    if second is not None:
        note_second(found.skymap, second, doubts)
    return replace(found, second=second)


def _quick_look(posterior: Posterior, search: Search, peak: float) -> SecondBinary | None:
    """In what each pulsar's own best sinusoid leaves, or None if only that peak was searched."""
    array, tried = posterior.model.array, search.frequencies[~search.is_blind]
    if np.abs(tried - peak).max() * array.span < 1:
        return None
    left = zip(array, without_sinusoid(posterior.likeliest, peak), strict=True)
    array = array.with_residuals([one + deterministic_delays(pulsar) for pulsar, one in left])
    model, rng = replace(posterior.model, array=array), np.random.default_rng(0)
    for nside in (_GLANCE_NSIDE, None):  # coarse pixels lose only a part of a loud binary's ln B
        again = Search(tried, np.zeros(len(tried), bool), False, nside)
        second = SecondBinary.of_look(solve(model, posterior.prior, rng, search=again))
        if not second.has_evidence:
            break
    return second


def in_place_of(alone: Localisation, louder: Localisation) -> Localisation:
    """A better account of the loudest signal, as the search's own map."""
    searched = {
        name: alone.summary.details[name] for name in ("simulations", "scrambles", "best_limit")
    }
    summary = replace(
        louder.summary,
        settings={**alone.summary.settings, "signal": louder.summary.settings["signal"]},
        details={**searched, **louder.summary.details, "detected": louder.summary.detected},
        warnings=(*louder.warnings, *alone.summary.details["search_warnings"]),
    )
    located = Localisation(louder, summary, louder._array, louder.posterior)
    located.meta = {**louder.meta, "warnings": list(louder.meta["warnings"])}
    return located


def _located_sources(two: TwoSources, request: Request, one: Summary) -> _Sources:
    """``one`` is the summary of the search for one binary."""
    located, doubts = [], list(two.doubts)
    for number, posterior in enumerate(two.posteriors, 1):
        maps = mapped(posterior, request.nside)
        maps.skymap.meta["frequency_range"] = request.frequencies[[0, -1]].tolist()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # the search says whose they are
            summary = summarise(
                posterior,
                maps,
                posterior.frequency,
                prior=request.prior,
                rivals=rivals_of(posterior, posterior.frequency, request.prior, None),
                warnings=two.doubts,
                assumptions=[_OF_TWO, _MEANINGS[number - 1]],
                settings={**one.settings, "source": number},
                details={"log_bayes_factor_of_both": two.both},
            )
        located.append(Localisation(maps.skymap, summary, posterior.model.array, posterior))
        if summary.has_evidence:
            own = [text for text in summary.warnings if text not in (*two.doubts, *one.warnings)]
            doubts += [f"source {number}: {text}" for text in own]
    fainter = located[1].summary
    is_earth_term = two.posteriors[1].model.signal.has_null_streams
    second = SecondBinary(two.second.value, fainter.frequency, two.second.error, is_earth_term)
    return _Sources(tuple(located), second, doubts)
