"""The posteriors of many priors, from noise that is summed over once for them all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.bin_jobs import BinJob, packed_bin, unpacked
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.inference.solve.sampled_posterior import SampledBin, SampledPosterior
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Arrays, Stages
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.window import Window

_KEPT = {
    "chirp_mass",
    "amplitude",
    "frequency",
    "cos_iota",
    "eccentricity",
    "mass_ratio",
    "cell",
    "noise_sample",
    "log_correlation",
    "log_uncorrelated",
    "log_tilt",
    "expected_copies",
    "log_weights",
    "numbers",
}
_LIVE_POINTS = 300


class Case(NamedTuple):
    """A prior's place in a list, and its own model, which differs only in its reference time."""

    row: int
    model: Model
    prior: SourcePrior


def solve_many(
    model: Model, cases: Sequence[Case], draws: int, limit_on: str, seed: int, stages: Stages
) -> Iterator[SampledPosterior]:
    """Their draws have only the columns that ln B and the limits need."""
    settings, signal = SamplerSettings(draws, _LIVE_POINTS, refits=1), model.signal
    fastest = max(cases, key=lambda case: case.prior.bounds("frequency")[1]).prior
    terms = max(signal.terms(case.model.window, case.prior) for case in cases)
    with threadpool_limits(1):
        marginalised = model.marginalised_for(fastest, least_terms=terms)
        noise = noise_alone(marginalised, fastest, draws, job_rng(seed, 0))
    bin_priors = [
        [pair for pair in case.prior.bins(model.window.span) if case.model.allowed_share(pair[0])]
        for case in cases
    ]
    jobs = [
        (case.model.window, (signal, prior, settings, limit_on, job_rng(seed, 1, case.row, k)))
        for case, own in zip(cases, bin_priors, strict=True)
        for k, (prior, _) in enumerate(own)
    ]
    found = map(unpacked, stages.run(_surveyed_bin, marginalised, jobs, "targets"))
    for case, own in zip(cases, bin_priors, strict=True):
        bins = [
            SampledBin(*pair, one) for pair, one in zip(own, islice(found, len(own)), strict=True)
        ]
        yield SampledPosterior(case.model, case.prior, marginalised, bins, noise, draws)


def _surveyed_bin(marginalised: MarginalisedLikelihood, job: tuple[Window, BinJob]) -> Arrays:
    arrays = packed_bin(replace(marginalised, window=job[0]), job[1])
    return {name: one for name, one in arrays.items() if name in _KEPT}
