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
    limit_shortfall,
    sample_lacking,
)
from bilby_nullstream.model.tilt import Tilt
from bilby_nullstream.model.transform import LEFT_OUT, DirectTransform, Placement
from bilby_nullstream.sampling.draws import Draws, SamplerRun
from bilby_nullstream.sampling.importance import CubePosterior, defended_proposal
from bilby_nullstream.sampling.kernel_mixture import KernelMixture
from bilby_nullstream.sampling.weighted_points import WeightedPoints

SETS = 64
"""Of lanes, which a sweep's sites take in turn. So its sites are a multiple of this."""
_PILOT_SITES, _FIRST_SITES, _SITES_PER_ROUND = 256, 2048, 4096
_SITES_PER_PULSAR = 64  # in the first round, since more pulsars make narrower peaks
_FEWEST_EFFECTIVE, _MARGIN = 300, 2.5  # the sample's size, and that over the draws'
_CHEAP_MARGIN = 4.0  # the draws' variance over the sample's, since an exact draw costs 100 sites
_MOST_SITES, _SPARE_SITES = 20, 120_000  # for each effective one, and so many more
_ENOUGH_SITES = 20_000  # past which the cheap margin is given up
# The sample's share of a rough limit's variance at which it grows, and by what factor.
_WORTH_GROWING, _GROWTH = 0.55, (2.0, 3.0)
_HOPELESS, _HOPELESS_ROUNDS = 25, 10  # an effective size, at which so many rounds are enough
# Efficiencies: below the first, sites follow a fit; below the second, early rounds are dropped.
_EVEN_ENOUGH, _WORTH_KEEPING = 0.4, 0.08
_CLIMBING_ROUNDS = 7
_FROM_PRIOR = 0.25  # of the sites, beside a fit
_STEPS, _DEPTH = 60, 1e-8  # the amplitudes' histogram, and its least edge over the prior's largest
# These shares find what the rough likelihood would miss.
_ANY_AMPLITUDE, ANY_LANE, _ANY_SITE = 0.12, 0.04, 0.15
_TYPICAL_LEVEL = 0.75  # of the amplitude under a flat prior, for which distances are resolved
_LOUDEST_PILOT, _LOUDEST = 7.0, 4.0  # in ln B, beyond which a signal may be too narrow for this
_EMPHASIS = 2.0  # of a limit's tail, since choosing lanes leaves little other scatter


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
    rounds, least = _Rounds(cube, amplitudes), 0
    while (sample := _sample(rounds, settings, least, rng)) is not None:
        total, is_spent = len(sample.points), rounds.sites > _most_sites(settings)
        error = math.sqrt(max(1 / sample.effective_size - 1 / total, 0.0))
        options = {} if is_spent else {"most_from_sample": _WORTH_GROWING}
        summed = CubePosterior(sample, error, True, total)
        found = drawn_from(cube, summed, settings, rng, True, **options)
        is_quiet = found.draws.log_total - log_noise < _LOUDEST
        if not (is_quiet and found.draws.effective_size > settings.draws / 2):
            return None
        if is_spent or (shortfall := limit_shortfall(cube, found.draws)) <= 1:
            return found._replace(is_spent=is_spent)
        least = int(rounds.sites * np.clip(LEAST_MARGIN * shortfall, *_GROWTH))
    return None


class _Rounds:
    """The samples of some rounds of sites, each of which is weighted by its own proposal."""

    def __init__(self, cube: DirectTransform, amplitudes: Amplitudes) -> None:
        self.cube, self._amplitudes, self._axes = cube, amplitudes, slice(cube.lane_axes, None)
        self._samples: list[WeightedPoints] = []
        self._proposals: list[KernelMixture | None] = []
        # Of the sites that have any weight: ln of the target, and all the rounds' density together.
        self._sites = np.empty((0, len(cube.periodic) - cube.lane_axes))
        self._values, self._density = np.empty(0), np.empty(0)

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def sites(self) -> int:
        return sum(len(one.points) for one in self._samples)

    @property
    def _first_efficiency(self) -> float:
        return self._samples[0].effective_size / len(self._samples[0].points)

    @property
    def may_hide_peaks(self) -> bool:
        """Uneven weights are the foot of peaks, which take some rounds to climb."""
        return self._first_efficiency < _WORTH_KEEPING and len(self) < _CLIMBING_ROUNDS

    @property
    def sample(self) -> WeightedPoints:
        """Where the prior served badly, the first proposals did too."""
        first = len(self) // 2 if self._first_efficiency < _WORTH_KEEPING else 0
        return WeightedPoints.averaged(self._samples[first:])

    def add(self, count: int, rng: np.random.Generator) -> None:
        cube, axes, proposal = self.cube, self._axes, None
        sites = even_sites(cube, SETS * math.ceil(count / SETS), rng)
        if self and (self._first_efficiency < _EVEN_ENOUGH or len(self) > 2):
            # Against all the proposals, a peak that one round met by luck does not outweigh all.
            seen = WeightedPoints(self._sites, self._values - np.log(self._density))
            proposal = defended_proposal(seen, cube.periodic[axes], rng, self._values)
            is_led = rng.random(len(sites)) > _FROM_PRIOR
            sites[is_led, axes] = proposal.draw(is_led.sum(), rng)
        log_densities = np.log(_density(proposal, sites[:, axes]))
        sample = _one_lane_each(cube, self._amplitudes.swept(cube, sites, rng), log_densities, rng)
        self._samples.append(sample)
        self._proposals.append(proposal)
        counts = [len(one.points) for one in self._samples]
        is_new = sample.log_weights > LEFT_OUT
        new = sites[is_new, axes]
        self._density = np.append(
            self._density + len(sites) * _density(proposal, self._sites),
            np.dot(counts, [_density(one, new) for one in self._proposals]),
        )
        self._sites = np.vstack([self._sites, new])
        self._values = np.append(self._values, (sample.log_weights + log_densities)[is_new])


def _density(proposal: KernelMixture | None, sites: Array) -> Array:
    if proposal is None:
        return np.ones(len(sites))
    return _FROM_PRIOR + (1 - _FROM_PRIOR) * proposal.density(sites)


def _wanted_size(settings: SamplerSettings) -> float:
    return max(_FEWEST_EFFECTIVE, _MARGIN * settings.draws)


def _most_sites(settings: SamplerSettings) -> float:
    return _MOST_SITES * _wanted_size(settings) + _SPARE_SITES


def _sample(
    rounds: _Rounds, settings: SamplerSettings, least: int, rng: np.random.Generator
) -> WeightedPoints | None:
    """More rounds, to at ``least`` so many sites. Each leans towards what the earlier ones found.

    None if they show a signal, or never settle.
    """
    cube, wanted = rounds.cube, _wanted_size(settings)
    count = max(_FIRST_SITES, _SITES_PER_PULSAR * len(cube.likelihood.marginalised.positions))
    while True:
        rounds.add(count, rng)
        sample = rounds.sample
        # A tilt adds 1, and a lucky site can seem to be all of a few.
        most = _LOUDEST + 1.5 * bool(cube.tilt) + 3 * (sample.effective_size < 5)
        if sample.log_evidence - cube.likelihood.log_noise_evidence > most:
            return None
        lacking = math.inf if rounds.may_hide_peaks else wanted / sample.effective_size
        if lacking < 2:
            margin = _CHEAP_MARGIN if cube.tilt and rounds.sites < _ENOUGH_SITES else LEAST_MARGIN
            lacking = np.clip(margin * sample_lacking(cube, sample, settings), lacking, 2.5)
        if (lacking := max(lacking, least / rounds.sites)) <= 1:
            return sample
        if rounds.sites > _most_sites(settings):
            return sample if sample.effective_size > wanted / 2 else None
        if len(rounds) >= _HOPELESS_ROUNDS and sample.effective_size < _HOPELESS:
            return None
        largest = max(_SITES_PER_ROUND, rounds.sites // 4)
        count = int(np.clip(len(sample.points) * (1.1 * lacking - 1), _FIRST_SITES / 2, largest))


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
