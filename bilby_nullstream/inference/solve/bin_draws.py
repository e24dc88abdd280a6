"""The sampler for one bin of frequency.

It proposes points under the grouped likelihood, with an uncorrelated background that
``correlations`` may steer. ``reweighting`` makes them exact, and says when the groups must be
fitted again. If the correlations are loud, it starts again with the pulsars leaning.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Numbers
from bilby_nullstream.inference.solve.correlations import (
    PROBES,
    are_loud,
    can_favour_backgrounds,
    gently_steered,
    steered,
)
from bilby_nullstream.inference.solve.reweighting import (
    MOST_TRIES,
    Proposal,
    enough_draws,
    is_faithful,
    refitted,
)
from bilby_nullstream.model.bin_likelihood import FrequencyBinLikelihood
from bilby_nullstream.model.transform import ClimbingTransform, UnitCubeTransform
from bilby_nullstream.sampling.draws import Draws, SamplerRun
from bilby_nullstream.sampling.importance import CubePosterior, refined
from bilby_nullstream.sampling.nested import Pool, climb
from bilby_nullstream.sampling.weighted_points import WeightedPoints

LIMIT_ERROR = 0.05
"""The Monte Carlo error that an upper limit is sampled to, as a fraction of it."""
_TRIAL_DRAWS = 150
_CONVERGED_SHARE = 0.1  # of the effective draws that were wanted
# The variance that is wanted of the draws, over that of the sample which they are taken from.
_SAMPLER_MARGIN, LEAST_MARGIN, _WITHIN_REACH = 3, 1.5, 1.2
_POINTS_PER_TRY = 5  # the sampler's points cost far less than reweighted draws
_HASTY_TRIES = 2
_MOST_FROM_SAMPLE = 0.85
_LIMIT_DRAWS, _MOST_EMPHASIS = 250, 2.0  # with fewer wanted, it is a limit's tail that needs more
_EFFICIENCY, _TILTED_EFFICIENCY = 0.85, 0.5
_LEANT_WELL = 0.25  # the efficiency below which the pulsars lean again, to better draws


class SamplerSettings(NamedTuple):
    """The effective ``draws`` to aim for, the nested stage's points, and the most refits.

    Settings with a ``refit_below`` are a survey's, which a fuller run follows where that matters.
    They spend little on a bin whose ln B is not below that.
    No more than ``most_tries`` draws are reweighted for each effective one that is wanted.
    """

    draws: int = 1000
    live_points: int = 1000
    refits: int = 2
    refit_below: float = math.inf
    most_tries: int = MOST_TRIES


def bin_draws(
    cube: ClimbingTransform,
    rng: np.random.Generator,
    settings: SamplerSettings,
    limit_on: str | None = None,
) -> tuple[SamplerRun, FrequencyBinLikelihood]:
    """The weights sum to the evidence over that of uncorrelated noise. The groups may be refitted.

    Unless it is a survey's, a run that has not converged, or whose limit is still rough, is
    repeated once with twice the live points.
    """
    evaluations, may_repeat, upright, apart = 0, settings.refit_below == math.inf, cube, None
    leans = cube.likelihood.marginalised.lean_to is not None
    hasty = settings.refit_below + (cube.likelihood.log_noise_evidence if leans else 0.0)
    while True:
        tilted, pool = _climbed(cube, limit_on, settings.live_points, rng)
        if pool.weighted.log_evidence > hasty and apart is None:
            settings = settings._replace(refits=0, most_tries=_HASTY_TRIES)
        attempt = _leaning_attempt if leans else _attempt
        found, to_fit, is_loud = attempt(tilted, pool, settings, rng)
        evaluations += found.evaluations
        if to_fit is not None:
            if is_loud and not leans:
                upright, apart, leans = cube, found.draws, True
            else:
                settings = settings._replace(refits=settings.refits - 1)
            cube = cube.of_likelihood(refitted(cube.likelihood, to_fit, rng, is_loud))
        elif may_repeat and (not found.converged or limit_shortfall(tilted, found.draws) > 1):
            settings, may_repeat = settings._replace(live_points=2 * settings.live_points), False
        else:
            found = found._replace(evaluations=evaluations, apart=apart)
            return found, (cube if apart is None else upright).likelihood


class _Attempt(NamedTuple):
    """The draws that follow one climb, and those ``to_fit`` the likelihood to, if it needs that.

    If the correlations first turn out loud, the draws that were ``found`` are without them.
    """

    found: SamplerRun
    to_fit: Draws | None = None
    is_loud: bool = False


def _attempt(
    cube: UnitCubeTransform, pool: Pool, settings: SamplerSettings, rng: np.random.Generator
) -> _Attempt:
    """It tries the groups and the correlations on a few draws, and then on all, for rare faults."""
    likelihood, proposal = cube.likelihood, Proposal(cube, pool.weighted)
    noise, may_favour = likelihood.marginalised.noise, can_favour_backgrounds(likelihood)
    may_refit = settings.refits > 0 and not noise.is_fixed

    def is_loud(draws: Draws) -> bool:
        kinds = likelihood.representative_of[draws["cell"]] * may_favour
        return are_loud(draws["log_correlation"], kinds)

    probes = None
    if noise.is_correlated and not may_favour:
        probes = proposal.reweighted(PROBES, rng.spawn(1)[0])
    if may_favour or may_refit:
        trial = proposal.reweighted(_TRIAL_DRAWS, rng, correlate=may_favour)
        if may_refit and not is_faithful(likelihood, trial):
            unfit = SamplerRun(trial, math.inf, evaluations=len(pool.points))
            return _Attempt(unfit, unfit.uncorrelated)
        probes = probes or trial
    if probes is None or not is_loud(probes):
        if may_favour:
            cube, plain = gently_steered(cube, trial), cube.log_offsets(pool.points)
            pool.retarget(cube.log_likelihood, cube.log_offsets(pool.points) - plain)
        found = _final_draws(cube, pool, settings, rng)
        if found.draws.effective_size > settings.draws / 2 or not is_loud(found.draws):
            is_unfit = may_refit and not is_faithful(likelihood, found.draws)
            return _Attempt(found, found.uncorrelated if is_unfit else None)
        probes = found.draws
    return _Attempt(_final_draws(cube, pool, settings, rng, correlate=False), probes, True)


def _leaning_attempt(
    cube: UnitCubeTransform, pool: Pool, settings: SamplerSettings, rng: np.random.Generator
) -> _Attempt:
    if not cube.likelihood.marginalised.noise.errors:  # whose factor is not of a steering's form
        cube, changes = steered(cube, pool.weighted, rng)
        pool.retarget(cube.log_likelihood, changes)
    cube = _fitted_tilt(cube, pool)
    if settings.refits > 0:
        trial = Proposal(cube, pool.weighted).reweighted(_TRIAL_DRAWS, rng)
        if np.var(trial["log_correction"]) > 1 or trial.effective_size < _LEANT_WELL * len(trial):
            return _Attempt(SamplerRun(trial, math.inf, evaluations=len(pool.points)), trial, True)
    return _Attempt(_final_draws(cube, pool, settings, rng), is_loud=True)


def _final_draws(
    cube: UnitCubeTransform,
    pool: Pool,
    settings: SamplerSettings,
    rng: np.random.Generator,
    correlate: bool = True,
) -> SamplerRun:
    """The pool is refined into a sample, and draws are taken from that."""
    found = refined(
        pool,
        _SAMPLER_MARGIN * settings.draws,
        rng,
        lambda sample: LEAST_MARGIN * sample_lacking(cube, sample, settings),
        _POINTS_PER_TRY * min(settings.most_tries, MOST_TRIES),
    )
    return drawn_from(cube, found, settings, rng, correlate)


def sample_lacking(
    cube: UnitCubeTransform, sample: WeightedPoints, settings: SamplerSettings
) -> float:
    """The factor by which a sample must grow, were every point of it an exact draw."""
    if cube.tilt:
        return _lacking(cube, sizes_of(cube, sample), settings)
    return settings.draws / sample.effective_size


def _lacking(cube: UnitCubeTransform, draws: Draws, settings: SamplerSettings) -> float:
    return max(settings.draws / draws.effective_size, limit_shortfall(cube, draws))


def drawn_from(
    cube: UnitCubeTransform,
    found: CubePosterior,
    settings: SamplerSettings,
    rng: np.random.Generator,
    correlate: bool = True,
    most_from_sample: float = _MOST_FROM_SAMPLE,
) -> SamplerRun:
    """Draws from the sample that was ``found`` are reweighted until they suffice.

    They stop short of a limit's error once the sample causes more than so much of its variance.
    """
    lacking = partial(_lacking, cube, settings=settings)
    proposal = _sorted_proposal(cube, found.sample, max(1, _LIMIT_DRAWS / settings.draws))
    # No number of draws is worth more than the sample that they are taken from.
    own = sample_lacking(cube, found.sample, settings)
    own = max(own, settings.draws / proposal.sample.effective_size)
    reach = max(1, _WITHIN_REACH * own)
    more = partial(proposal.reweighted, rng=rng, correlate=correlate)
    effort = settings.draws, settings.most_tries, _TILTED_EFFICIENCY if cube.tilt else _EFFICIENCY

    def worth_adding(so_far: Draws) -> float:
        if cube.tilt and cube.tilt.share_of_sample(so_far) > most_from_sample:
            return settings.draws / so_far.effective_size / reach
        return lacking(so_far) / reach

    draws = enough_draws(more, worth_adding, *effort)
    error = math.sqrt(max(draws.variance_of(1.0) - 1 / len(found.sample.points), 0.0))
    if not found.converged:
        error = max(error, found.error)
    converged = found.converged and lacking(draws) < 1 / _CONVERGED_SHARE
    return SamplerRun(draws, error, found.error, converged, found.evaluations)


def limit_shortfall(cube: UnitCubeTransform, draws: Draws) -> float:
    """The factor by which the draws must grow, for any limit to have ``LIMIT_ERROR``."""
    return (cube.tilt.limit_error(draws) / LIMIT_ERROR) ** 2 if cube.tilt else 0.0


def _climbed(
    cube: ClimbingTransform, limit_on: str | None, live_points: int, rng: np.random.Generator
) -> tuple[UnitCubeTransform, Pool]:
    """For a limit, the cube gets a first tilt for the climb, and then one that fits its points."""
    cube = replace(cube, tilt=cube.first_tilt(limit_on)) if limit_on else cube
    pool = climb(cube.log_likelihood, cube.periodic, live_points, rng)
    return _fitted_tilt(cube, pool), pool


def _fitted_tilt(cube: UnitCubeTransform, pool: Pool) -> UnitCubeTransform:
    """With any tilt fitted to the pool, which then goes on with it."""
    if cube.tilt:
        cube, changes = _retilted(cube, sizes_of(cube, pool.weighted))
        pool.retarget(cube.log_likelihood, changes)
    return cube


def _sorted_proposal(cube: UnitCubeTransform, sample: WeightedPoints, emphasis: float) -> Proposal:
    """Draws at even steps through a sorted sample add little to that sample's errors.

    The order is by size for a limit, and else by the background, which sets most of the weights.
    """
    (points, log_weights), keys = sample, sample.points[:, -1]
    if tilt := cube.tilt:
        sizes = sizes_of(cube, sample)
        cube, changes = _retilted(cube, sizes, min(emphasis, _MOST_EMPHASIS))
        keys, log_weights = sizes[tilt.name], log_weights + changes
    order = np.argsort(keys)
    return Proposal(cube, WeightedPoints(points[order], log_weights[order]))


def sizes_of(cube: UnitCubeTransform, sample: WeightedPoints) -> Draws:
    """The sizes that a limit is on, weighted for the posterior with no tilt."""
    assert cube.tilt is not None
    columns = cube.columns(sample.points)
    sizes = {name: columns[name] for name in (cube.tilt.name, "amplitude")}
    return Draws(sizes, sample.log_weights - cube.log_tilt(sizes))


def _retilted(
    cube: UnitCubeTransform, sizes: Draws, emphasis: float = 1.0
) -> tuple[UnitCubeTransform, Numbers]:
    """With the tilt that fits these sizes, and what that adds to ln of the density at each."""
    assert cube.tilt is not None
    tilted = replace(cube, tilt=cube.tilt.fitted_to(sizes, emphasis))
    return tilted, tilted.log_tilt(sizes.columns) - cube.log_tilt(sizes.columns)
