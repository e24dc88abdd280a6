"""Upper limits on the amplitude in many directions, for a posterior that is sampled.

Each direction is summed over directly, as a quiet bin is. A few of its draws are then weighted
by the exact likelihood, correlations included. Those weights scatter far more than they change with
the amplitude, so it is their trend with A² that corrects the sample.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.solve.direct_draws import ANY_LANE, SETS, even_sites, piloted
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Arrays, Stages
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.posterior import (
    EVIDENCE_THRESHOLD,
    NEAR_THE_EDGE,
    SkyLimits,
    SpectrumRow,
    UpperLimit,
)
from bilby_nullstream.model.prior import Distribution, SourcePrior
from bilby_nullstream.model.signal import SampledSignal
from bilby_nullstream.model.transform import DirectTransform
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sampling.weighted_points import WeightedPoints
from bilby_nullstream.sky import pixels

_SKY_ORDER, _PIXELS_PER_JOB = 2, 96  # each job makes the bin's tables
# Fractional standard errors of the probability beyond a limit. The limit's is about a third.
_GOOD_ENOUGH, _ROUGH = 0.13, 0.35
_LOUDEST = 2.5  # A² over the limit's, past which the trend is not followed
_STEEPEST = 10.0
_LARGEST_SCATTER = 0.7  # of ln(exact / grouped likelihood), past which the draws are too few
_POINTS, _EXACT_DRAWS = 192, 8  # for each direction: chosen in a round, and made exact
_EASY_VARIANCE, _MOST_GROWTH = 0.1, 8  # of ln of those weights, and the most factor on their number
_MOST_ROUNDS, _TAIL_FAVOUR = 8, 6.0


def limits_over_sky(
    signal: SampledSignal,
    marginalised: MarginalisedLikelihood,
    rows: Sequence[SpectrumRow],
    level: float,
    stages: Stages,
    seed: int,
) -> SkyLimits:
    """:func:`direction_limits` for each row's bin, as jobs that each take part of the sky."""
    ra, dec = pixels.centres(pixels.whole_sky(_SKY_ORDER))
    parts = np.array_split(np.arange(len(ra)), -(-len(ra) // _PIXELS_PER_JOB))
    jobs = [
        {
            "signal": signal,
            "prior": row.posterior.prior,
            "ra": ra[part],
            "dec": dec[part],
            "level": level,
            "rng": job_rng(seed, 4, k, int(part[0])),
            "has_signal": row.log_bayes_factor >= EVIDENCE_THRESHOLD,
        }
        for k, row in enumerate(rows)
        for part in parts
    ]
    found = stages.run(_sky_job, marginalised, jobs, "limits over the sky")
    whole = {name: np.concatenate([one[name] for one in found]) for name in found[0]}
    limits = [
        UpperLimit(**{name: one[start : start + len(ra)] for name, one in whole.items()})
        for start in range(0, len(rows) * len(ra), len(ra))
    ]
    return SkyLimits(ra, dec, limits)


def _sky_job(marginalised: MarginalisedLikelihood, job: dict[str, Any]) -> Arrays:
    found = direction_limits(marginalised=marginalised, **job)
    return {name: one for name, one in found._asdict().items() if one is not None}


def direction_limits(
    signal: SampledSignal,
    marginalised: MarginalisedLikelihood,
    prior: SourcePrior,
    ra: Array,
    dec: Array,
    level: float,
    rng: np.random.Generator,
    has_signal: bool = False,
) -> UpperLimit:
    """For one bin's ``prior`` over the whole sky, made flat in the amplitude from zero.

    Beside the limits are flags for those that are only rough, as a loud signal makes them. More
    draws hardly mend those, so a bin that ``has_signal`` gets few, and all are flagged.
    """
    largest = prior.bounds("amplitude")[1]
    prior = prior.with_values(amplitude=Distribution.power_law(0.0, largest))
    cube = signal.direct_kernel(marginalised if has_signal else marginalised.leaning, prior)
    assert cube is not None
    samples = _importance_samples(cube, ra, dec, level, rng, 1 if has_signal else _MOST_ROUNDS)
    grouped = [Draws({"amplitude": one.points[:, -1]}, one.log_weights) for one in samples]
    first = np.array([draws.quantiles("amplitude", level) for draws in grouped])
    exact = _exact(cube, samples, _EXACT_DRAWS, rng)
    variance = np.asarray(exact.log_weights).reshape(len(ra), -1).var(axis=1, ddof=1).mean()
    if variance > 2 * _EASY_VARIANCE and not has_signal:  # few draws would miss the trend's top
        count = int(_EXACT_DRAWS * min(variance / _EASY_VARIANCE, _MOST_GROWTH))
        exact = _exact(cube, samples, count, rng)
    rows = np.arange(len(exact)).reshape(len(ra), -1)
    corrections = exact["log_correction"][rows]
    slopes, errors = weight_slopes(
        _loudness(exact["amplitude"][rows], first[:, None]),
        np.asarray(exact.log_weights)[rows],
    )
    found = [
        draws.reweighted(slope * _loudness(draws["amplitude"], limit))
        for draws, slope, limit in zip(grouped, slopes, first, strict=True)
    ]
    limits = np.array([draws.quantiles("amplitude", level) for draws in found])
    at_edge = np.array([draws.weights @ (draws["amplitude"] > largest / 2) for draws in found])
    is_rough = np.hypot([_tail_error(sample, level) for sample in samples], errors) > _ROUGH
    is_rough |= corrections.std(axis=1) > _LARGEST_SCATTER
    return UpperLimit(limits, at_edge > NEAR_THE_EDGE, None, is_rough | has_signal)


def _loudness(amplitudes: Array, limits: Array) -> Array:
    return np.minimum((amplitudes / limits) ** 2, _LOUDEST)


def weight_slopes(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """For each row, the slope of ln of the mean weight against the values, and its standard error.

    The rows' common slope is that of the mean weight itself. A row's own differs from it by as much
    of its least-squares slope as stands out from the scatter.
    """
    from scipy import optimize  # slow to import

    values, log_weights = (one - one.mean(axis=1, keepdims=True) for one in (values, log_weights))
    spreads = np.sum(values**2, axis=1) + 1e-12
    own = np.sum(values * log_weights, axis=1) / spreads
    variances = np.var(log_weights - own[:, None] * values, axis=1, ddof=2) / spreads + 1e-12
    real = max(own.var() - variances.mean(), 0.0)
    trusted = real / (real + variances)
    departures = trusted * (own - own.mean())

    def misfit(common: float) -> float:
        return float(special.logsumexp(log_weights - (common + departures[:, None]) * values))

    common = optimize.minimize_scalar(misfit, bounds=(-_STEEPEST, _STEEPEST)).x
    return common + departures, np.sqrt((trusted + 1 / len(own)) * variances)


def _importance_samples(
    cube: DirectTransform, ra: Array, dec: Array, level: float, rng: np.random.Generator, most: int
) -> list[WeightedPoints]:
    """One for each direction, from at ``most`` so many rounds. The amplitude is a last column."""
    free, sky_axes = cube.prior.free, [list(cube.axes).index(name) for name in ("ra", "dec")]
    places = np.column_stack([free["ra"].cdf(ra), free["dec"].cdf(dec)])

    def sites_at(chosen: Array) -> Array:
        sites = even_sites(cube, len(chosen), rng)
        sites[:, sky_axes] = places[chosen]
        return sites

    amplitudes = piloted(cube, sites_at(rng.integers(len(ra), size=8 * SETS)), rng, True)[0]

    def of_direction(index: int) -> WeightedPoints:
        sweep = amplitudes.swept(cube, sites_at(np.full(SETS, index)), rng)
        sizes = sweep.sizes
        order, knee = np.argsort(sizes["amplitude"]), sizes.quantiles("amplitude", 2 * level - 1)
        chances = sizes.weights * np.where(sizes["amplitude"] > knee, _TAIL_FAVOUR, 1.0)
        chances = (1 - ANY_LANE) * chances / chances.sum() + ANY_LANE / len(chances)
        rows = order[WeightedPoints(order, np.log(chances[order])).even_rows(_POINTS, rng)]
        log_copies = np.log(_POINTS * chances[rows])
        points, log_weights = sweep.chosen(cube, *np.divmod(rows, cube.lanes), log_copies)
        return WeightedPoints(np.column_stack([points, sizes["amplitude"][rows]]), log_weights)

    def enough(index: int) -> WeightedPoints:
        rounds = [of_direction(index)]
        while _tail_error(sample := WeightedPoints.averaged(rounds), level) > _GOOD_ENOUGH:
            if len(rounds) == most:
                break
            rounds.append(of_direction(index))
        return sample

    return [enough(index) for index in range(len(ra))]


def _influences(sample: WeightedPoints, level: float) -> Array:
    """What each point adds to the probability beyond the limit, as a fraction of it."""
    weights, order = special.softmax(sample.log_weights), np.argsort(sample.points[:, -1])
    is_beyond = np.empty(len(order), bool)
    is_beyond[order] = np.cumsum(weights[order]) > level
    return weights * (is_beyond / (1 - level) - 1)


def _tail_error(sample: WeightedPoints, level: float) -> float:
    return float(np.linalg.norm(_influences(sample, level)))


def _exact(
    cube: DirectTransform, samples: list[WeightedPoints], count: int, rng: np.random.Generator
) -> Draws:
    """Draws at set quantiles of each sample's amplitude, which crowd towards its top."""
    depths, chosen = (np.arange(count) + 0.5) / count, []
    for sample in samples:
        order = np.argsort(sample.points[:, -1])
        below = np.cumsum(special.softmax(sample.log_weights[order]))[:-1]
        chosen.append(sample.points[order[np.searchsorted(below, 1 - depths**2)], :-1])
    points = np.concatenate(chosen)
    # Most of the correlations' weight is the noise's. It cancels if a direction's draws share that.
    kin = np.arange(len(samples)).repeat(count)
    return cube.completed(points, rng, kin=kin)
