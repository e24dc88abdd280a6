"""How often noise, or the data at random positions, give each target's ln B and the list's."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Table
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.significance.false_alarm import (
    FalseAlarm,
    Kind,
    TrialCounts,
    from_parts,
    p_value,
)
from bilby_nullstream.inference.significance.sampled_trials import Part, SampledTrials
from bilby_nullstream.inference.solve.many_priors import Case
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.results.false_alarms import FalseAlarms, by_chance
from bilby_nullstream.results.tables import described_table

_COLUMNS = {
    "p_value": (None, "how often this candidate has such a ln B in simulated noise"),
    "p_value_error": (None, "its standard error, or NaN if it is only an upper bound"),
    "p_value_after_trials": (None, "how often any candidate of the list has"),
    "position_p_value": (None, "how often it has such a ln B at a random position, in the data"),
    "position_p_value_error": (None, "its standard error, or NaN if it is only an upper bound"),
    "position_p_value_after_trials": (None, "how often any candidate of the list has"),
}


class ListTrials:
    """Trials of a whole list. Candidates whose noise has the same modes share each simulation."""

    def __init__(self) -> None:
        self._groups: dict[int, tuple[SampledPosterior, list[Case]]] = {}

    def add(self, case: Case, surveyed: SampledPosterior) -> None:
        self._groups.setdefault(id(surveyed.marginalised), (surveyed, []))[1].append(case)

    def run(self, table: Table, counts: TrialCounts, seed: int, stages: Stages) -> FalseAlarms:
        """The list's p-values. Each candidate's own become columns of its ``table``."""
        kinds: Mapping[str, Kind] = {"": "simulations", "position_": "random positions"}
        rows = [case.row for _, cases in self._groups.values() for case in cases]
        observed, errors = (
            np.array(table[name])[rows] for name in ("log_bayes_factor", "log_bayes_factor_error")
        )
        weights = np.full(len(rows), -math.log(len(rows)))
        error = float(np.linalg.norm(special.softmax(observed) * errors))
        alarms: list[FalseAlarm | None] = [None, None]
        for place, ((prefix, kind), count) in enumerate(zip(kinds.items(), counts, strict=True)):
            if count:
                values = self._trials(table, weights[0], kind, count, seed, stages)
                alarms[place] = from_parts(kind, observed, values, weights, error)
                columns = np.full((3, len(table)), np.nan)
                columns[:, rows] = _each(observed, errors, values)
                names = (f"{prefix}p_value{end}" for end in ("", "_error", "_after_trials"))
                table.update(described_table(dict(zip(names, columns, strict=True)), _COLUMNS))
        return FalseAlarms(*alarms)

    def _trials(
        self, table: Table, log_weight: float, kind: Kind, count: int, seed: int, stages: Stages
    ) -> Array:
        found = []
        for number, (posterior, cases) in enumerate(self._groups.values()):
            parts = [
                Part(case.model, case.prior, log_weight, table["log_bayes_factor"][case.row])
                for case in cases
            ]
            numbers = range(number * count, (number + 1) * count)
            found.append(SampledTrials.of(posterior, parts).run(kind, numbers, seed, stages))
        return np.hstack(found)


def _each(observed: Array, errors: Array, values: Array) -> Array:
    """Rows of the candidates' p-values, their errors, and their p-values after trials."""
    peaks, found = values.max(axis=1), []
    for log_b, error, own in zip(observed, errors, values.T, strict=True):
        alone = FalseAlarm(log_b, own, own, log_bayes_factor_error=error)
        found.append((alone.probability, alone.error or math.nan, p_value(peaks, log_b)))
    return np.transpose(found)


def rule_out_chance(table: Table, simulations: int) -> Sequence[str]:
    """No candidate stays ``detected`` if noise often gives the list as loud a one. Returns why."""
    said = []
    for row in np.flatnonzero(table["detected"]) if simulations else ():
        for objection in by_chance(table["p_value_after_trials"][row], simulations):
            table["detected"][row] = False
            said.append(f"{table['name'][row]}: in a list like this, {objection}")
    return said
