"""A search's posterior, with its candidate followed past the edge of what was asked."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bilby_nullstream.analyses.scan import grid
from bilby_nullstream.analyses.scan.request import Request
from bilby_nullstream.inference.search.other_binary import OtherBinary, other_binary
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.solve import solve, with_signals
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.model.search import Search
from bilby_nullstream.model.window import MAX_CYCLES

_MOST_REPEATS = 3
_BEYOND, _FEWEST_CYCLES = 2.0, 0.25  # in Fourier bins


class Searched(NamedTuple):
    """The ``request`` as it ended, its frequencies, and any rival."""

    request: Request
    search: Search
    posterior: Posterior
    other: OtherBinary | None = None


def followed(model: Model, request: Request, stages: Stages) -> Searched:
    """Search again if the candidate reaches an edge, or if a louder binary must be taken out."""
    span = model.window.span
    edges: list[float] = []
    for _ in range(_MOST_REPEATS + 1):
        found = _search(model, request, edges, stages)
        posterior = found.posterior
        if not model.follows_up or posterior.log_bayes_factor < EVIDENCE_THRESHOLD:
            break
        found = found._replace(other=(other := other_binary(posterior, request.prior)))
        if other and other.left:
            model = replace(model, array=other.left)
            continue
        edge = _edge_to_pass(found) if request.is_range else None
        if edge is None or edge in edges:
            break
        edges.append(edge)
        low, high = request.frequencies[[0, -1]].tolist()
        below = max(edge - _BEYOND / span, edge / 2, _FEWEST_CYCLES / span) if edge < high else low
        above = min(edge + _BEYOND / span, MAX_CYCLES / span) if edge > low else high
        even = grid.even_frequencies(
            span, (min(low, below), max(high, above)), request.steps_per_bin
        )
        note = f"the candidate was followed past {edge * 1e9:.4g} nHz, where the search had ended"
        request = replace(request, frequencies=even)
        model = replace(model, array=replace(model.array, notes=(*model.array.notes, note)))
    return found


def _edge_to_pass(found: Searched) -> float | None:
    """The edge that the candidate's posterior reaches, or that its rival is just beyond."""
    posterior, other = with_signals(found.posterior, np.random.default_rng(0)), found.other
    if other and other.is_eccentric:  # which is followed wherever it lies
        return None
    if other is None:
        return posterior.reached_edge(posterior.frequency)
    ends = np.ravel([one.prior.bounds("frequency") for one in posterior.bins])
    nearest = float(ends[np.abs(ends - other.frequency).argmin()])
    is_near = abs(nearest - other.frequency) * posterior.model.window.span < _BEYOND
    return nearest if is_near else None


def _search(model: Model, request: Request, edges: list[float], stages: Stages) -> Searched:
    """Near the ``edges`` that are to be passed, no frequency counts as blind."""
    frequencies, span = request.frequencies, model.window.span
    prior = request.prior_over(frequencies, request.prior, request.chirp_masses)
    model = model.reaching(model.signal.highest_frequency(model.window, prior))
    if model.follows_up:
        with threadpool_limits(1):
            model.marginalised_for(prior)  # first, so that the TOAs are visited only once
    is_blind = grid.blind_frequencies(model.plain_weighting(), frequencies)
    for edge in edges:
        is_blind &= np.abs(frequencies - edge) * span > _BEYOND
    search = Search(frequencies, is_blind, request.is_range, request.nside, request.steps_per_bin)
    posterior = solve(
        model,
        prior,
        job_rng(request.seed, 2),
        SamplerSettings(request.draws),
        with_signals=request.sources == 2,
        limit_on="amplitude" if request.limits else None,
        search=search,
        stages=stages,
    )
    return Searched(request, search, posterior)
