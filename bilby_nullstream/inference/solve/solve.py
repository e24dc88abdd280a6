"""From a model and a prior to their posterior, in closed form where there is one."""

import math
from collections.abc import Mapping
from typing import Literal, TypedDict, Unpack, overload

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from bilby_nullstream._errors import InputError
from bilby_nullstream.inference.solve.bin_draws import LIMIT_ERROR, SamplerSettings
from bilby_nullstream.inference.solve.bin_jobs import run_bins
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.inference.solve.sampled_posterior import SampledBin, SampledPosterior
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.executors import progress_bar
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, ExactSignal, Posterior
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.search import Search
from bilby_nullstream.model.tilt import Tilt

SURVEY = SamplerSettings(draws=250, live_points=400, refits=1, refit_below=8.0, most_tries=6)
_FEWEST_SURVEYED, _SPARE = 70, 1.2  # a bin's draws, and those over its share of the prior's
QUICK = SamplerSettings(draws=200, live_points=500, refits=1)
_USUAL = SamplerSettings()
# A survey's ln B can be too low by about this much, or by this fraction, for want of a refit.
_FOLLOWED, _FOLLOWED_FRACTION = 10.0, 0.1
_MOST_RESAMPLED, _SPARE_TRIES = 4, 3


class _Options(TypedDict, total=False):
    limit_on: str | None
    search: Search | None
    in_one_bin: bool
    marginalised: MarginalisedLikelihood | None
    stages: Stages | None
    progress: bool


@overload
def solve(
    model: Model,
    prior: SourcePrior,
    rng: np.random.Generator,
    settings: SamplerSettings = ...,
    *,
    with_signals: Literal[True],
    **options: Unpack[_Options],
) -> SampledPosterior: ...
@overload
def solve(
    model: Model,
    prior: SourcePrior,
    rng: np.random.Generator,
    settings: SamplerSettings = ...,
    *,
    with_signals: bool = ...,
    **options: Unpack[_Options],
) -> Posterior: ...
def solve(
    model: Model,
    prior: SourcePrior,
    rng: np.random.Generator,
    settings: SamplerSettings = _USUAL,
    *,
    with_signals: bool = False,
    limit_on: str | None = None,
    search: Search | None = None,
    in_one_bin: bool = False,
    marginalised: MarginalisedLikelihood | None = None,
    stages: Stages | None = None,
    progress: bool = False,
) -> Posterior:
    """The posterior of the model's signal, with all that is free in the noise marginalised.

    ``with_signals`` asks for weighted draws of each pulsar's whole signal, as taking it out needs.
    ``limit_on`` names a size whose upper limit is wanted too. A ``search`` says which frequencies
    of the prior to try. ``stages`` runs the work, or else this process's threads do, with or
    without ``progress`` bars. A ``marginalised`` likelihood takes the place of the model's data.

    A sampler takes each bin of frequency apart, so that no narrow peak is stepped over, unless the
    prior is to stay ``in_one_bin``. Of several, all are surveyed with little effort, and those that
    hold the posterior or are still rough are then done in full.
    """
    stages = stages or Stages(None, 1, progress)
    if isinstance(model.signal, ExactSignal) and not (with_signals or marginalised):
        exact = model.signal.exact_posterior(model, prior, search, stages.progress)
        if exact is not None:
            return exact
    if model.temperature != 1:
        raise InputError("a temperature is for the Earth term alone, in fixed noise")
    model.check_prior(prior)
    model = model.reaching(model.signal.highest_frequency(model.window, prior))
    seed, span = int(rng.integers(2**63)), model.window.span
    # The matrices are small, and our own threads share the work.
    with threadpool_limits(1), progress_bar("noise" if stages.progress else None, 2) as bar:
        marginalised = (marginalised or model.marginalised_for(prior)).refined_for_noise()
        bar.update()
        noise = noise_alone(marginalised, prior, settings.draws, job_rng(seed, 0))
        bar.update()
    if search:
        priors = search.bins(prior, span)
    else:
        priors = [(prior, 1.0)] if in_one_bin else prior.bins(span)
    priors = [(own, mass) for own, mass in priors if model.allowed_share(own) > 0]
    seen = [k for k, (_, mass) in enumerate(priors) if mass]
    bins: dict[int, SampledBin] = {}

    def run(wanted: Mapping[int, SamplerSettings], label: str, round_number: int) -> None:
        jobs = [
            (model.signal, priors[k][0], own, limit_on, job_rng(seed, round_number, k))
            for k, own in wanted.items()
        ]
        for k, found in zip(wanted, run_bins(stages, marginalised, jobs, label), strict=True):
            bins[k] = SampledBin(*priors[k], found)

    wanted = {0: settings}
    if len(priors) > 1:
        counts = [max(_FEWEST_SURVEYED, int(_SPARE * mass * settings.draws)) for _, mass in priors]
        run({k: _surveying(count) for k, count in enumerate(counts)}, "survey", 1)
        tilt = Tilt.of(prior, limit_on) if limit_on else None
        wanted = _worth_following({k: bins[k] for k in seen}, noise.draws.log_total, settings, tilt)
    run(wanted, "posterior", 2)

    def posterior() -> SampledPosterior:
        blind = [one for one in bins.values() if not one.mass]
        sampled = [bins[k] for k in seen], noise, settings.draws
        return SampledPosterior(model, prior, marginalised, *sampled, blind_bins=blind)

    # The lowest limit is the one that is quoted, and the least of many rough ones is too low.
    is_full = {k for k, own in wanted.items() if own == settings}
    limits: dict[int, float] = {}
    for _ in range(_MOST_RESAMPLED if search and limit_on and settings.draws > SURVEY.draws else 0):
        each = {k: posterior().in_bin(one) for k, one in bins.items()}
        limits |= {k: float(each[k].upper_limit().amplitude) for k in each if k not in limits}
        lowest = min(limits, key=limits.__getitem__)
        if lowest in is_full or each[lowest].log_bayes_factor >= EVIDENCE_THRESHOLD:
            break
        surveyed = bins[lowest]
        run({lowest: settings}, "lowest limit", 3)
        bins[lowest] = bins[lowest] if bins[lowest].found.converged else surveyed
        is_full.add(lowest)
        del limits[lowest]
    return posterior()


def _surveying(draws: int) -> SamplerSettings:
    """A limit can need more draws than a bin's share, so it may try as many as a full run."""
    draws = min(draws, SURVEY.draws)
    return SURVEY._replace(
        draws=draws, most_tries=_SPARE_TRIES * SURVEY.most_tries * SURVEY.draws // draws
    )


def with_signals(
    posterior: Posterior,
    rng: np.random.Generator,
    settings: SamplerSettings = _USUAL,
    **options: Unpack[_Options],
) -> SampledPosterior:
    """The posterior as it is, if it has draws of the whole signal, and else solved for them."""
    if isinstance(posterior, SampledPosterior):
        return posterior
    return solve(posterior.model, posterior.prior, rng, settings, with_signals=True, **options)


def is_hopeless(log_share: float, largest_log_b: float) -> bool:
    """Whether a surveyed bin is so far below the loudest that no fuller run can make it count."""
    return log_share <= -_FOLLOWED - _FOLLOWED_FRACTION * max(largest_log_b, 0)


def _worth_following(
    bins: Mapping[int, SampledBin], log_noise: float, settings: SamplerSettings, tilt: Tilt | None
) -> dict[int, SamplerSettings]:
    log_b = np.array([one.found.draws.log_total for one in bins.values()]) - log_noise
    log_shares = special.log_softmax(log_b + np.log([one.mass for one in bins.values()]))
    wanted = {}
    for (k, one), own_log_b, log_share in zip(bins.items(), log_b, log_shares, strict=True):
        draws, found = math.ceil(settings.draws * math.exp(log_share)), one.found
        is_doubtful = own_log_b > SURVEY.refit_below or not found.converged
        if tilt and not found.is_spent:
            is_doubtful |= tilt.limit_error(found.draws) > LIMIT_ERROR
        if draws > found.draws.effective_size or (
            is_doubtful and not is_hopeless(log_share, log_b.max())
        ):
            fewer = settings._replace(draws=max(draws, SURVEY.draws))
            wanted[k] = settings if log_share > -2 else fewer
    return wanted
