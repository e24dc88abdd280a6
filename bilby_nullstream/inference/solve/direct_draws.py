"""A bin with no signal, whose posterior is near enough to its prior to be summed over directly.

Sites are spread evenly through the prior, and a rough likelihood is found for every lane of each.
Some lanes are chosen by those weights, and become a sample of the grouped likelihood, from which
exact draws are taken as usual. No climb is needed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.solve.bin_draws import (
    LEAST_MARGIN,
    SamplerSettings,
    drawn_from,
    sample_lacking,
)
from bilby_nullstream.model.tilt import Tilt
from bilby_nullstream.model.transform import LEFT_OUT, DirectTransform, Placement
from bilby_nullstream.sampling.draws import Draws, SamplerRun
from bilby_nullstream.sampling.importance import CubePosterior, defended_proposal
from bilby_nullstream.sampling.weighted_points import WeightedPoints

SETS = 64
"""Of lanes, which a sweep's sites take in turn. So its sites are a multiple of this."""
_PILOT_SITES, _FIRST_SITES, _SITES_PER_ROUND = 256, 2048, 4096
_FEWEST_EFFECTIVE, _MARGIN = 300, 2.5  # the sample's size, and that over the draws'
_MOST_SITES, _SPARE_SITES = 20, 50_000  # for each effective one, and so many more
_HOPELESS = 40  # an effective size, at which five rounds are enough
# Efficiencies: below the first, sites follow a fit; below the second, early rounds are dropped.
_EVEN_ENOUGH, _WORTH_KEEPING = 0.4, 0.08
_FROM_PRIOR = 0.25  # of the sites, beside a fit
_STEPS, _DEPTH = 60, 1e-8  # the amplitudes' histogram, and its least edge over the prior's largest
# These shares find what the rough likelihood would miss.
_ANY_AMPLITUDE, ANY_LANE, _ANY_SITE = 0.12, 0.04, 0.15
_TYPICAL_LEVEL = 0.75  # of the amplitude under a flat prior, for which distances are resolved
_LOUDEST_PILOT, _LOUDEST = 5.0, 2.0  # in ln B, beyond which a signal may be too narrow for this
_EMPHASIS = 2.0  # of a limit's tail, since choosing lanes leaves little other scatter
_LEAST_EFFICIENCY = 0.12


class Sweep(NamedTuple):
    """``log_weights`` is sites × lanes, and their mean is the evidence, with no tilt.

    ``amplitudes`` are sets × lanes, and ``log_volumes`` the prior's over their proposal's.
    """

    sites: Array
    placement: Placement
    amplitudes: Array
    log_volumes: Array
    log_weights: Array

    def by_site(self, of_sets: Array) -> Array:
        return np.tile(of_sets, (len(self.sites) // SETS, 1))

    @property
    def sizes(self) -> Draws:
        """The lanes' amplitudes, weighted by all the sites that share them."""
        top = self.log_weights.max()
        sums = np.exp(self.log_weights - top).reshape(-1, self.amplitudes.size).sum(axis=0)
        log_weights = np.log(sums / self.log_weights.size + 1e-300) + top
        return Draws({"amplitude": self.amplitudes.ravel()}, log_weights)

    def chosen(
        self, cube: DirectTransform, sites: Array, lanes: Array, log_copies: Array
    ) -> WeightedPoints:
        """Some of the lanes as points, given ln of how often each would be chosen on average."""
        points, sets = self.sites[sites], sites % SETS
        points[:, : cube.lane_axes], log_jacobian = self.placement(sites, lanes)
        log_volumes = log_jacobian + self.log_volumes[sets, lanes]
        log_weights = cube.log_likelihood(points) + log_volumes - log_copies
        return WeightedPoints(points, log_weights - math.log(self.log_weights.size))


class Amplitudes(NamedTuple):
    """A proposal: the ``shares`` of some steps of the prior, within which it follows the prior."""

    edges: Array
    levels: Array
    shares: Array
    loudness: float | None = None

    @classmethod
    def of(cls, cube: DirectTransform) -> "Amplitudes":
        """Half is the prior, and half is even in the logarithm."""
        prior = cube.prior.free["amplitude"]
        low, high = prior.bounds
        edges = np.geomspace(max(low, _DEPTH * high), high, _STEPS + 1)
        levels = np.r_[0.0, np.clip(prior.cdf(edges[1:-1]), 0, 1), 1.0]
        shares = np.diff(levels) + (np.diff(levels) > 0) / _STEPS
        return cls(edges, levels, shares / shares.sum())

    def fitted(self, posterior: Draws, tilt: Tilt) -> "Amplitudes":
        """To a pilot's draws under this tilt, widened by a step or two each way."""
        tilted = posterior.reweighted(tilt.log_factors(posterior["amplitude"]))
        steps = np.searchsorted(self.edges[1:-1], posterior["amplitude"])
        found = np.convolve(np.bincount(steps, tilted.weights, _STEPS), [1, 2, 3, 2, 1], "same")
        found *= np.diff(self.levels) > 0
        shares = (1 - _ANY_AMPLITUDE) * found / found.sum() + _ANY_AMPLITUDE * self.shares
        loudness = tilt.under_flat_prior(posterior).quantiles("amplitude", _TYPICAL_LEVEL)
        return self._replace(shares=shares, loudness=float(loudness))

    def swept(self, cube: DirectTransform, sites: Array, rng: np.random.Generator) -> Sweep:
        lanes = lattice(cube.lanes, cube.lane_axes, rng, SETS)
        below = np.r_[0, np.cumsum(self.shares)]
        steps = np.searchsorted(below[1:-1], lanes[..., 0], "right")
        lanes[..., 0] = np.interp(lanes[..., 0], below, self.levels)
        log_volumes = np.log(np.diff(self.levels)[steps] / self.shares[steps])
        sizes = cube.prior.free["amplitude"].quantile(lanes[..., 0].ravel()).reshape(steps.shape)
        values, placement = cube.table(sites, lanes, self.loudness)
        values = (values.reshape(-1, *steps.shape) + log_volumes).reshape(values.shape)
        return Sweep(sites, placement, sizes, log_volumes, values)


def lattice(count: int, axes: int, rng: np.random.Generator, sets: int = 1) -> Array:
    """Sets × count × axes: points that fill the unit cube evenly, each set shifted at random."""
    steps = np.r_[1 / count, np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])[: axes - 1]]
    return (np.outer(np.arange(count), steps) + rng.random((sets, 1, axes))) % 1


def even_sites(cube: DirectTransform, count: int, rng: np.random.Generator) -> Array:
    """Points of the cube, whose lanes' axes are still to be filled."""
    sites = np.full((count, len(cube.periodic)), 0.5)
    if free := len(cube.periodic) - cube.lane_axes:
        sites[:, cube.lane_axes :] = rng.permutation(lattice(count, free, rng)[0, :, ::-1])
    return sites


def piloted(
    cube: DirectTransform, sites: Array, rng: np.random.Generator, for_limit: bool
) -> tuple[Amplitudes, Tilt, float]:
    """The amplitudes' proposal, the tilt that a limit wants, and a first ln of the evidence."""
    first = Amplitudes.of(cube)
    sizes = first.swept(cube, sites, rng).sizes
    tilt = Tilt.of(cube.prior, "amplitude").fitted_to(sizes, _EMPHASIS)
    # With no limit, it is still the audible amplitudes whose weights scatter.
    return (
        first.fitted(sizes, tilt if for_limit else tilt._replace(knee=math.inf)),
        tilt,
        sizes.log_total,
    )


def direct_draws(
    cube: DirectTransform,
    rng: np.random.Generator,
    settings: SamplerSettings,
    for_limit: bool,
) -> SamplerRun | None:
    """As :func:`bin_draws`, or None if the bin is not quiet enough."""
    log_noise = cube.likelihood.log_noise_evidence
    amplitudes, tilt, log_evidence = piloted(
        cube, even_sites(cube, _PILOT_SITES, rng), rng, for_limit
    )
    if not log_evidence - log_noise < _LOUDEST_PILOT:
        return None
    cube = replace(cube, tilt=tilt) if for_limit else cube
    sample = _sample(cube, amplitudes, settings, rng)
    if sample is None or sample.log_evidence - log_noise > _LOUDEST + 1.5:  # a tilt adds 1
        return None
    total = len(sample.points)
    error = math.sqrt(max(1 / sample.effective_size - 1 / total, 0.0))
    found = drawn_from(cube, CubePosterior(sample, error, True, total), settings, rng)
    is_efficient = found.draws.effective_size > _LEAST_EFFICIENCY * min(
        len(found.draws), 4 * settings.draws
    )
    is_quiet = found.draws.log_total - log_noise < _LOUDEST
    return found if found.converged and is_efficient and is_quiet else None


def _sample(
    cube: DirectTransform,
    amplitudes: Amplitudes,
    settings: SamplerSettings,
    rng: np.random.Generator,
) -> WeightedPoints | None:
    """Rounds of sites, of which all but the first lean towards what the earlier ones found."""
    wanted, axes = max(_FEWEST_EFFECTIVE, _MARGIN * settings.draws), slice(cube.lane_axes, None)
    count, rounds, values = _FIRST_SITES, [], np.empty(0)
    sites, log_densities = even_sites(cube, count, rng), np.zeros(count)
    while True:
        rounds.append(_one_lane_each(cube, amplitudes.swept(cube, sites, rng), log_densities, rng))
        values = np.append(values, rounds[-1].log_weights + log_densities)
        efficiency = rounds[0].effective_size / _FIRST_SITES
        sample = WeightedPoints.averaged(rounds[len(rounds) // 3 * (efficiency < _WORTH_KEEPING) :])
        lacking = wanted / sample.effective_size
        if lacking < 2:
            lacking = np.clip(LEAST_MARGIN * sample_lacking(cube, sample, settings), lacking, 2.5)
        if lacking <= 1:
            return sample
        if len(values) > _MOST_SITES * wanted + _SPARE_SITES:
            return sample if lacking < 2 else None
        if len(rounds) > 4 and sample.effective_size < _HOPELESS:
            return None
        count = np.clip(
            len(sample.points) * (1.1 * lacking - 1), _FIRST_SITES / 2, _SITES_PER_ROUND
        )
        sites = even_sites(cube, SETS * math.ceil(count / SETS), rng)
        log_densities = np.zeros(len(sites))
        seen = WeightedPoints.averaged(rounds)
        if efficiency < _EVEN_ENOUGH or len(rounds) > 2:
            seen = seen._replace(points=seen.points[:, axes])
            proposal = defended_proposal(seen, cube.periodic[axes], rng, values)
            is_led = rng.random(len(sites)) > _FROM_PRIOR
            sites[is_led, axes] = proposal.draw(is_led.sum(), rng)
            log_densities = np.log(
                _FROM_PRIOR + (1 - _FROM_PRIOR) * proposal.density(sites[:, axes])
            )


def _one_lane_each(
    cube: DirectTransform, sweep: Sweep, log_densities: Array, rng: np.random.Generator
) -> WeightedPoints:
    """So the points are as independent as the sites are. Most of the lightest get no weight."""
    log_weights = sweep.log_weights - log_densities[:, None]
    if cube.tilt:
        log_weights += sweep.by_site(cube.tilt.log_factors(sweep.amplitudes))
    weights = np.exp(np.maximum(log_weights - log_weights.max(), -60).astype(np.float32))
    totals, sites = weights.sum(axis=1), np.arange(len(weights))
    chances = weights * ((1 - ANY_LANE) / totals)[:, None] + ANY_LANE / cube.lanes
    lanes = np.sum(chances.cumsum(axis=1)[:, :-1] < rng.random((len(sites), 1)), axis=1)
    kept = np.clip(totals / totals.mean(), _ANY_SITE, 1)
    is_kept, log_copies = rng.random(len(sites)) < kept, np.log(kept * chances[sites, lanes])
    points, found = sweep.sites.copy(), np.full(len(sites), LEFT_OUT)
    chosen = (one[is_kept] for one in (sites, lanes, log_copies + log_densities))
    points[is_kept], found[is_kept] = sweep.chosen(cube, *chosen)
    return WeightedPoints(points, found)
