"""How often noise alone, or the data with their pulsars shuffled, give a candidate's ln B."""

import math

from bilby_nullstream.inference.checks.model_comparison import ModelComparison
from bilby_nullstream.inference.significance.false_alarm import (
    FalseAlarm,
    Kind,
    TrialCounts,
    from_parts,
)
from bilby_nullstream.inference.significance.sampled_trials import Part, SampledTrials
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.results.false_alarms import FalseAlarms


def false_alarms(
    posterior: SampledPosterior,
    models: ModelComparison,
    counts: TrialCounts,
    seed: int,
    stages: Stages,
) -> FalseAlarms:
    """For the mean Bayes factor of the ``models`` that count as a binary, in the same noise."""
    log_weight = -math.log(len(models.binaries))
    parts = [
        Part(one.model, one.prior, log_weight, one.log_bayes_factor) for one in models.binaries
    ]
    trials, error = SampledTrials.of(posterior, parts), models.binaries[0].error or 0.0

    def alarm(kind: Kind, count: int) -> FalseAlarm | None:
        if not count:
            return None
        values = trials.run(kind, range(count), seed, stages)
        return from_parts(kind, trials.observed, values, trials.log_weights, error)

    return FalseAlarms(
        alarm("simulations", counts.simulations), alarm("scrambles", counts.scrambles)
    )
