"""A binary's map and draws, with the phases of the pulsar terms tied to precise distances.

It is a second stage, after the posterior with every phase free, and is skipped unless it matters.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.distance_prior import WRONG_CHANCE
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS
from bilby_nullstream.physics.binary import binary_distance
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sampling.weighted_points import evenly_chosen
from bilby_nullstream.signals.circular.fringes.anchors import (
    UNTIED_CHANCE,
    Anchors,
    could_matter,
    factors_at,
    strongest,
    tied,
)
from bilby_nullstream.signals.circular.fringes.factor_table import (
    HARMONICS,
    LEAST_BLUR,
    MOST_ANCHORS,
    FactorTable,
    damping,
    lane_kernel,
)
from bilby_nullstream.signals.circular.fringes.fringe_sum import Cells, FringeSum, ranges
from bilby_nullstream.signals.circular.fringes.lag_likelihood import (
    LagLikelihood,
    anchors_of,
    lags_of,
)
from bilby_nullstream.signals.circular.fringes.regions import SPREAD_OVER, Regions
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.density import SkyDensity
from bilby_nullstream.sky.from_cells import density_from_cells
from bilby_nullstream.sky.source_draws import DRAWS

_MOST_USED, _FITTED, _FEWEST_IN_A_BIN = 1024, 30, 10
_TOLERATED = 0.5  # radians
_GIVEN_TO, _LOOSEST, _SIGMAS = 1.5, 0.2, 4.0  # in Fourier bins over the SNR, and in ln f


class Connection(NamedTuple):
    """A map's pixels and densities, draws of equal weight, and what the summary says of them."""

    uniq: Array
    density: Array
    draws: Draws
    details: dict[str, Any]


def connected(
    model: Model,
    prior: SourcePrior,
    marginalised: MarginalisedLikelihood,
    bins: Sequence[SourcePrior],
    samples: Draws,
    free_map: Callable[[], SkyDensity],
    snr: float,
) -> Connection | None:
    """From the ``samples`` and the map that have free phases, or None if little would change.

    ``bins`` are the parts of the prior that were sampled apart. An error in the frequency that the
    data cannot feel would move every fringe. So unless a given one is said to be exact, it is taken
    to be no better than they would measure at this ``snr``.
    """
    pulsars, window = marginalised.noise.pulsars, marginalised.window
    anchors = anchors_of(marginalised)
    # Each of a list of frequencies would have fringes of its own, and none between them.
    is_list = len(bins) > 1 and "frequency" not in bins[0].free
    if model.signal != WITH_PULSAR_TERMS or is_list or not len(anchors.places):
        return None
    rng = np.random.default_rng(0)
    draws = samples.resampled(min(math.ceil(samples.effective_size), _MOST_USED), rng)
    anchors = anchors.at(could_matter(lags_of(anchors, draws.columns, marginalised).spread))
    if not len(anchors.places):
        return None
    lags = lags_of(anchors, draws.columns, marginalised)
    right, wrong = tied(_harmonics(marginalised, bins, anchors, draws), lags.spread)
    wrong[anchors.errors == 0, :, 1:] = 0  # a distance with no error, if wrong, says nothing
    if not len(kept := strongest(right + wrong, MOST_ANCHORS)):
        return None

    frequencies, spread = prior.bounds("frequency"), draws
    is_given = not np.ptp(draws["frequency"])
    if is_given and not model.signal.is_frequency_exact:
        error = min(_GIVEN_TO / (snr * window.span * frequencies[0]), _LOOSEST)
        factors = np.exp(error * rng.standard_normal(len(draws)))
        spread = draws.with_columns(frequency=frequencies[0] * factors)
        frequencies = tuple(frequencies * np.exp(error * _SIGMAS * np.array([-1, 1])))
    heaviest = min(prior.heaviest, float(window.heaviest(draws["frequency"].max())))
    masses = prior.bounds("chirp_mass")[0] if "chirp_mass" in prior.parameters else 1.0, heaviest
    regions = Regions.of(spread, dict(zip(SPREAD_OVER, (frequencies, masses), strict=True)), rng)
    whole, wrong = (part[kept][:, regions.lanes] for part in (right + wrong, wrong))
    whole, wrong = np.array([whole, wrong]) * lane_kernel(whole)
    fringes = FringeSum(anchors.at(kept), regions, FactorTable(whole), window.offset)
    smooth = free_map()
    cells = fringes.cells(smooth.uniq, smooth.probability)

    mass = (1 - UNTIED_CHANCE) * cells.mass
    gain = mass.sum() + UNTIED_CHANCE
    count = round(DRAWS * (1 - UNTIED_CHANCE / gain))
    chosen = cells.at(evenly_chosen(mass, max(count, 1)))
    lanes, chances = _drawn_lanes(fringes, chosen, whole, wrong, rng)
    moved = _moved(draws.at(regions.lanes[chosen.regions, lanes]), chosen, regions, rng)
    unmoved = draws.at(rng.integers(len(draws), size=DRAWS - len(moved)))
    chances += UNTIED_CHANCE / gain * (WRONG_CHANCE - chances)
    names = [model.array.names[p] for p in pulsars[fringes.anchors.places]]
    details = {
        "chance_of_wrong_distance": dict(zip(names, chances.tolist(), strict=True)),
        "chance_of_no_connection": float(UNTIED_CHANCE / gain),
        "log_bayes_factor_gain": math.log(gain),
        "area_90_with_free_phases": float(smooth.credible_area(0.9)),
    }
    if is_given and model.signal.is_frequency_exact:
        fastest = np.median(np.abs(lags.by_frequency[kept]), axis=1).max()
        details["frequency_tolerance"] = float(draws["frequency"][0] * _TOLERATED / fastest)
    uniq = np.concatenate([cells.nodes[:, 0], smooth.uniq])
    mass = np.concatenate([mass, UNTIED_CHANCE * smooth.probability])
    mixed = Draws.concatenate([moved, unmoved]).at(rng.permutation(DRAWS))
    return Connection(*density_from_cells(smooth.uniq, uniq, mass), mixed, details)


def _harmonics(
    marginalised: MarginalisedLikelihood,
    bins: Sequence[SourcePrior],
    anchors: Anchors,
    draws: Draws,
) -> Array:
    """Anchors × draws × harmonics. In a bin with next to no draws, the lags stay free."""
    found = np.zeros((len(anchors.places), len(draws), HARMONICS), complex)
    found[..., 0] = 1.0
    for prior in bins:
        low, high = prior.bounds("frequency")
        rows = np.flatnonzero((low <= draws["frequency"]) & (draws["frequency"] <= high))
        if len(rows) < _FEWEST_IN_A_BIN:
            continue
        own, likelihood = draws.at(rows), WITH_PULSAR_TERMS.likelihood(marginalised, prior)
        signals = likelihood.series(own.at(np.arange(len(own))[:_FITTED]).columns)
        likelihood, cells = replace(likelihood, fitted=signals), np.zeros(len(own), int)
        if len(marginalised.noise.cells) > 1:
            usual = marginalised.noise.cells[0].log10_amplitude, marginalised.noise.cells[0].gamma
            pairs = zip(BACKGROUND_PARAMETERS, usual, strict=True)
            cells += marginalised.noise.cell_at(*(own.columns.get(*pair) for pair in pairs))
        by_lag = LagLikelihood(
            likelihood, anchors, own.columns, likelihood.representative_of[cells]
        )
        found[:, rows] = by_lag.harmonics(HARMONICS)
    return found


def _drawn_lanes(
    fringes: FringeSum, cells: Cells, whole: Array, wrong: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A lane for each cell, and over them all the chance that each anchor's distance is wrong."""
    lag, variances = fringes.lags(cells.nodes, cells.regions)
    variance = variances.sum(axis=0)
    totals = np.cumsum(fringes.table.joint(cells.regions, lag, variance), axis=1, dtype=float)
    lanes = np.sum(totals < totals[:, -1:] * rng.random((len(totals), 1)), axis=1)
    kept = damping(variance + LEAST_BLUR**2)
    either, tail = (factors_at(one[:, cells.regions, lanes] * kept, lag) for one in (whole, wrong))
    return lanes, np.clip(tail / np.maximum(either, 1e-300), 0, 1).mean(axis=1)


def _moved(draws: Draws, cells: Cells, regions: Regions, rng: np.random.Generator) -> Draws:
    """Each lane's draw, at a random place in its cell."""
    columns = dict(zip(("ra", "dec"), pixels.random_points(cells.nodes[:, 0], rng), strict=True))
    for axis, name in enumerate(SPREAD_OVER):
        lows, widths = ranges(cells.nodes[:, axis + 1])
        values = np.exp(regions.values(axis, cells.regions, lows + widths * rng.random(len(lows))))
        columns[name] = values if np.ptp(draws[name]) else draws[name]
    distance = binary_distance(columns["chirp_mass"], draws["amplitude"], columns["frequency"])
    return draws.with_columns(**columns, luminosity_distance=np.asarray(distance))
