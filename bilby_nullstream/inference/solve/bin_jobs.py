"""A bin's draws as a job for the executors, whose result a journal can keep."""

from collections.abc import Sequence

import numpy as np

from bilby_nullstream.inference.solve.bin_draws import SamplerSettings, bin_draws
from bilby_nullstream.inference.solve.direct_draws import direct_draws
from bilby_nullstream.jobs.stages import Arrays, Stages
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.signal import SampledSignal
from bilby_nullstream.sampling.draws import Draws, SamplerRun

#: A signal, a bin's prior, its settings, the size that a limit is on, and its own random numbers.
BinJob = tuple[SampledSignal, SourcePrior, SamplerSettings, str | None, np.random.Generator]
_WORTH_UNCORRELATED, _DRAWS_APART = 0.4, 300  # the share of those draws that reweighting must leave
_APART = "apart."  # begins the names of the columns that were drawn without correlations


def run_bins(
    stages: Stages, marginalised: MarginalisedLikelihood, jobs: Sequence[BinJob], label: str
) -> list[SamplerRun]:
    """Each job's draws. ``label`` names the stage in its progress bar."""
    return [unpacked(arrays) for arrays in stages.run(packed_bin, marginalised, jobs, label)]


def solved_bin(
    marginalised: MarginalisedLikelihood,
    signal: SampledSignal,
    prior: SourcePrior,
    settings: SamplerSettings,
    limit_on: str | None,
    rng: np.random.Generator,
) -> SamplerRun:
    """Directly, if it is quiet, and else by climbing."""
    cube = signal.direct_kernel(marginalised.leaning, prior)
    found = cube and direct_draws(cube, rng, settings, limit_on is not None)
    start = marginalised.leaning if marginalised.noise.errors else marginalised
    return found or bin_draws(signal.kernel(start, prior), rng, settings, limit_on)[0]


def packed_bin(marginalised: MarginalisedLikelihood, job: BinJob) -> Arrays:
    found, (signal, prior, settings, _, rng) = solved_bin(marginalised, *job), job
    draws, *numbers, apart = found
    settings = settings._replace(draws=min(settings.draws, _DRAWS_APART))
    worth = _WORTH_UNCORRELATED * min(settings.draws, draws.effective_size)
    # Loud correlations lead too far from the posterior without them.
    is_compared = marginalised.noise.is_correlated and not marginalised.noise.errors
    if is_compared and found.uncorrelated.effective_size < worth and not apart:
        apart = solved_bin(marginalised.uncorrelated, signal, prior, settings, None, rng).draws
    return {
        **_packed(draws),
        **(_packed(apart, _APART) if apart else {}),
        "numbers": np.array(numbers),
    }


def _packed(draws: Draws, prefix: str = "") -> Arrays:
    # What was drawn for each pulsar is most of the journal, and needs no more than seven digits.
    columns = {
        prefix + name: column.astype(np.float32) if column.ndim > 1 else column
        for name, column in draws.columns.items()
    }
    return {**columns, prefix + "log_weights": np.asarray(draws.log_weights)}


def unpacked(arrays: Arrays) -> SamplerRun:
    columns = {name: one.astype(float) if one.ndim > 1 else one for name, one in arrays.items()}
    error, sampler_error, converged, evaluations, is_spent = columns.pop("numbers").tolist()
    others = {
        name.removeprefix(_APART): columns.pop(name) for name in arrays if name.startswith(_APART)
    }
    draws, apart = _draws(columns), _draws(others) if others else None
    effort = bool(converged), int(evaluations), bool(is_spent)
    return SamplerRun(draws, error, sampler_error, *effort, apart)


def _draws(columns: Arrays) -> Draws:
    log_weights = columns.pop("log_weights")
    return Draws(columns, log_weights)
