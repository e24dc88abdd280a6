"""How often noise alone, or the data with their pulsars shuffled, give a search's ln B."""

from dataclasses import replace

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan.closed_form_trials import ClosedFormTrials
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.inference.significance.false_alarm import (
    FalseAlarm,
    Kind,
    TrialCounts,
    from_parts,
)
from bilby_nullstream.inference.significance.sampled_trials import Part, SampledTrials
from bilby_nullstream.inference.solve.solve import with_signals
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Stages, open_stages
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.results.result import emit

FIRST_TRIALS = 20


class SearchTrials:
    """Trials of the whole search for one binary, at its frequencies that are not blind."""

    def __init__(self, found: Scan, stages: Stages) -> None:
        posterior, self._settings, self._stages = found._posterior, found.settings, stages
        assert posterior is not None
        self._posterior, self._two_fe = posterior, float(found.candidates["two_fe"][0])
        self._rows = [row for row in posterior.spectrum() if not row.is_blind]
        self._log_priors = np.array([row.log_prior for row in self._rows])
        self._observed = np.array([row.log_bayes_factor for row in self._rows])

    def false_alarm(
        self, kind: Kind, count: int, so_far: FalseAlarm | None = None
    ) -> FalseAlarm | None:
        """From ``count`` trials in all, of which some may have been made ``so_far``."""
        numbers = range(len(so_far.trials) if so_far else 0, count)
        if not numbers:
            return so_far
        values, error = self._run(kind, numbers), self._posterior.error or 0.0
        found = from_parts(kind, self._observed, values, self._log_priors, error)
        if so_far:
            trials = np.append(so_far.trials, found.trials)
            found = replace(found, trials=trials, peaks=np.append(so_far.peaks, found.peaks))
        return replace(found, two_fe=self._two_fe)

    def false_alarms(self, counts: TrialCounts) -> FalseAlarms:
        return FalseAlarms(
            self.false_alarm("simulations", counts.simulations),
            self.false_alarm("scrambles", counts.scrambles),
        )

    def _run(self, kind: Kind, numbers: range) -> Array:
        posterior, settings, rows = self._posterior, self._settings, self._rows
        if posterior.is_sampled:
            parts = [
                Part(posterior.model, row.posterior.prior, row.log_prior, row.log_bayes_factor)
                for row in rows
            ]
            trials = SampledTrials.of(with_signals(posterior, np.random.default_rng(0)), parts)
            return trials.run(kind, numbers, settings["seed"], self._stages)
        exact = ClosedFormTrials(
            posterior.likeliest,
            np.array([row.frequency for row in rows]),
            self._log_priors,
            self._observed,
            settings["amplitude_prior"],
            settings["nside"],
            self._stages.progress,
        )
        rng = job_rng(settings["seed"], int(kind == "scrambles"), numbers.start)
        return (exact.scrambled if kind == "scrambles" else exact.simulated)(len(numbers), rng)


def simulate_afterwards(found: Scan) -> FalseAlarm | None:
    """In this process, since the search's workers and journal are gone."""
    with open_stages(None, {}, 1, False) as stages:
        return SearchTrials(found, stages).false_alarm("simulations", FIRST_TRIALS)


def with_false_alarms(found: Scan, alarms: FalseAlarms) -> Scan:
    """Recorded in the summary, the header and the candidates. They may rule out a detection."""
    located, summary = found.skymap, found.summary
    details = {**summary.details, **alarms.details}
    if objections := alarms.objections if summary.has_evidence else []:
        # The imitators' comparison is given only where there is no other objection.
        details.update(objections=[*objections, *summary.objections], detected=False)
        details["imitators"] = None
        located.meta.update(detected=False, warnings=[*objections, *located.meta["warnings"]])
    warnings = (*objections, *summary.warnings)
    located.summary = replace(summary, **alarms.p_values, details=details, warnings=warnings)
    emit(objections)
    if alarms.simulations:
        chances = map(alarms.simulations.probability_of, found.candidates["log_bayes_factor"])
        found.candidates["false_alarm_probability"][:] = list(chances)
    return replace(found, _simulations=alarms.simulations, scrambles=alarms.scrambles)
