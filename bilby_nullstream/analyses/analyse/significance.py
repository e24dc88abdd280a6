"""How many trials an analysis makes of its search, unless it is told."""

import math

from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.scan.significance import (
    FIRST_TRIALS,
    SearchTrials,
    with_false_alarms,
)
from bilby_nullstream.inference.significance.false_alarm import FalseAlarm
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.results.false_alarms import FALSE_ALARM_THRESHOLD, FalseAlarms

MOST_TRIALS = 100
# Noise gives a Bayes factor of b with a probability of 1/b at the most, on average over its priors.
_CLEARLY_RARE = math.log(10 / FALSE_ALARM_THRESHOLD)


def with_trials(
    search: Scan, simulations: int | None, scrambles: int | None, stages: Stages
) -> Scan:
    """For None there are a few trials, and more simulations if those leave the verdict open."""
    trials, first = (
        SearchTrials(search, stages),
        FIRST_TRIALS if simulations is None else simulations,
    )
    simulated = trials.false_alarm("simulations", first)
    if simulations is None and simulated and _is_open(simulated):
        simulated = trials.false_alarm("simulations", MOST_TRIALS, simulated)
    scrambled = trials.false_alarm("scrambles", FIRST_TRIALS if scrambles is None else scrambles)
    return with_false_alarms(search, FalseAlarms(simulated, scrambled))


def _is_open(so_far: FalseAlarm) -> bool:
    if so_far.louder:
        return so_far.louder <= FALSE_ALARM_THRESHOLD * MOST_TRIALS
    return so_far.log_bayes_factor < _CLEARLY_RARE
