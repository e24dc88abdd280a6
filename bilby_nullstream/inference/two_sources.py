"""Two binaries at once: each is solved for in turn, and their draws are then weighted as pairs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilby_nullstream.inference.band_draws import Effort
from bilby_nullstream.inference.draws import Draws
from bilby_nullstream.inference.leftover import (
    InBands,
    array_without,
    drawn_signals,
    loudest_peak,
    posterior_beside,
)
from bilby_nullstream.inference.pairs import MOST_DRAWS, Pairs, Pool
from bilby_nullstream.inference.sampled_posterior import Estimate, SampledPosterior
from bilby_nullstream.inference.solve import SURVEY, BandRunner

# A posterior's covariance is less than the freedom that the data gave it, and draws that are too
# widely spread are mended by their weights, unlike those that are too narrow.
WIDENING = 2.0
_MOST_TURNS = 4
_ENOUGH, _TOO_FEW = 0.25, 0.08  # of the effective draws that were asked for
_FEWEST_FOR_A_MAP = 25
_PAIRS_PER_DRAW = 2
_MARGIN = 0.2  # in Fourier bins: how far a binary's frequency may move in a turn
_LEAST_SHARE = 0.002  # of a band that is sampled again
_SAME_BIN = 0.05  # the probability of it that is worth a warning


class TwoSources(NamedTuple):
    """Each binary's posterior with the other marginalised, the louder first.

    That is the one with more evidence beside the other.
    Their models hold the data less the other's mean signal. The first one's ln B is in those data,
    and the second's is that of ``second``, two binaries against one. ``both`` is against noise.
    """

    posteriors: list[InBands]
    second: Estimate
    both: float
    effective_draws: float
    doubts: list[str]


def solve_two(
    search: SampledPosterior, second: InBands, run: BandRunner, rng: np.random.Generator
) -> TwoSources:
    """From the posterior of one binary, and a ``second`` look in what that leaves."""
    found = [loudest_peak(search), second]
    wanted, pairs = min(search.wanted, MOST_DRAWS // 2), None
    pools: list[Pool | None] = [None, None]
    # A second binary that shows at all has moved the first, and so its own posterior too.
    fewest_turns = 2 if second.whole_sky() > 1 else 0
    for turn in range(_MOST_TURNS + 1):
        if turn:
            k = (turn - 1) % 2
            efforts, label = _efforts(search, found[k], wanted), f"two binaries, turn {turn}"
            found[k] = posterior_beside(search, found[1 - k], efforts, run, rng, label, WIDENING)
            pools[k] = None
        if turn >= fewest_turns:
            ready = [pool or Pool(one, rng) for pool, one in zip(pools, found, strict=True)]
            pools, latest = [*ready], Pairs(search, *ready)
            pairs = (
                latest if pairs is None or latest.effective_size > pairs.effective_size else pairs
            )
            if pairs.effective_size >= _ENOUGH * wanted:
                break
    assert pairs is not None
    return _result(search, pairs, wanted, rng)


def _efforts(search: SampledPosterior, last: SampledPosterior, wanted: int) -> dict[int, Effort]:
    """For the bands in which the binary lay at the last turn, and those just beside it."""
    frequency, weights = last.samples["frequency"], last.samples.weights
    margin, efforts = _MARGIN / search.model.window.span, {}
    for number, part in enumerate(search.parts):
        low, high = part.prior.bounds("frequency")
        if weights @ ((frequency >= low - margin) & (frequency <= high + margin)) > _LEAST_SHARE:
            share = weights @ ((frequency >= low) & (frequency <= high))
            draws = max(math.ceil(share * wanted), min(SURVEY.draws, wanted))
            efforts[number] = Effort(draws, SURVEY.live_points, refits=1)
    return efforts


def _result(
    search: SampledPosterior, pairs: Pairs, wanted: int, rng: np.random.Generator
) -> TwoSources:
    draws = pairs.weighted(_PAIRS_PER_DRAW * wanted, rng)
    sizes, found = [one.effective_size for one in draws], [pool.posterior for pool in pairs.pools]
    variances = [one._error_with_binary**2 for one in (search, *found)]
    error = math.sqrt(sum(variances) + sum(1 / size for size in sizes))
    second = Estimate(draws[0].log_total - search.whole_sky(), error)

    order = np.argsort([-one.whole_sky() for one in found]).tolist()
    posteriors = []
    for k, log_b in zip(order, (found[order[0]].whole_sky(), second.value), strict=True):
        own = _with_draws(found[k], draws[k]) if min(sizes) >= _FEWEST_FOR_A_MAP else found[k]
        gain = log_b - own.whole_sky()
        parts = [
            part._replace(
                found=part.found._replace(draws=part.found.draws.reweighted(gain), error=error)
            )
            for part in own.parts
        ]
        left = array_without(search.model.array, drawn_signals(found[1 - k], rng))
        # The pairs' effective number has a doubt of its own.
        posteriors.append(replace(own, model=replace(own.model, array=left), parts=parts, wanted=0))

    doubts = []
    if min(sizes) < max(_TOO_FEW * wanted, _FEWEST_FOR_A_MAP):
        doubts.append(
            f"the two binaries' signals are hard to tell apart: pairing them left {min(sizes):.0f} "
            "effective draws, so their regions may be too small, and ln B of the second too low"
        )
    apart = np.abs(draws[0]["frequency"] - draws[1]["frequency"]) * search.model.window.span
    if second.value > 1 and draws[0].weights @ (apart < 1) > _SAME_BIN:
        doubts.append(
            "the two binaries may be within one Fourier bin of each other. They are solved for in "
            "turn, which can then miss other ways to share the signal: either region may be wrong"
        )
    return TwoSources(posteriors, second, draws[0].log_total, min(sizes), doubts)


def _with_draws(posterior: InBands, draws: Draws) -> InBands:
    """With the pairs' draws in the place of its own, but for their weights' sum."""
    numbers = np.unique(draws["band"]).tolist()
    by_number, parts = dict(zip(posterior.numbers, posterior.parts, strict=True)), []
    for number in numbers:
        part = by_number[number]
        own = draws.at(draws["band"] == number).reweighted(-math.log(part.mass))
        parts.append(part._replace(found=part.found._replace(draws=own)))
    return replace(posterior, parts=parts, numbers=numbers)
