"""What the test of known candidates returns, prints and saves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from scipy import special

from bilby_nullstream._text import sentence
from bilby_nullstream.inference.significance.false_alarm import FalseAlarm
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.report.layout import PrintedTable, Row
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.results.result import Result
from bilby_nullstream.results.summary import data_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = {
    "name": (None, ""),
    "log_bayes_factor": (None, "of this candidate alone, for a prior log-uniform in chirp mass"),
    "chirp_mass_limit": ("solMass", "95%, for a flat prior on it. It is the observed (1 + z) M"),
    "h_limit": (None, "95% upper limit on h = A/2, under the same prior"),
    "log_bayes_factor_error": (None, "the Monte Carlo standard error of ln B"),
    "chirp_mass_limit_error": ("solMass", "that of the limit on the chirp mass"),
    "h_limit_error": (None, "that of the limit on h"),
    "log_bayes_factor_after_trials": (None, "less ln of the number of candidates tested"),
    "detected": (None, "that is 3 or more, and nothing else explains it"),
    "rest_chirp_mass_limit": ("solMass", "the limit in the binary's own frame"),
    "set_by_prior": (None, "the limits would move with the prior's bounds, so are not the data's"),
    "blind": (None, "the timing fit absorbs a signal of this frequency"),
    "prior_left_out": (None, "the share whose frequency would double before the last TOA"),
    "frequency": ("Hz", "the wave's, as listed"),
    "ra": ("deg", ""),
    "dec": ("deg", ""),
    "distance": ("Mpc", "the luminosity distance"),
    "redshift": (None, ""),
}
_PRINTED_ROWS = 10
_PRINTED = {
    "name": ("", "s"),
    "nanohertz": ("nHz", ".4g"),
    "log_bayes_factor": ("ln B", ".2f"),
    "p_value": ("p", ".2g"),
    "p_value_after_trials": ("after trials", ".2g"),
    "position_p_value": ("p of position", ".2g"),
    "chirp_mass_limit": ("chirp mass <", ".2g"),
    "h_limit": ("h <", ".2g"),
    "note": ("", "s"),
}


@dataclass(frozen=True, eq=False)
class TargetedSearch(Result):
    """Evidence and limits for known candidates: a :class:`Result`, from :func:`targets`.

    Attributes
    ----------
    table : astropy.table.Table
        One row for each candidate, in the list's order. One that could not be tested has NaN.
    simulations, scrambles : FalseAlarm or None
        How often simulated noise, or the data with the candidates at random positions, give the
        list's ln B. The table then has each candidate's own p-values.
    """

    table: Table
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    simulations: FalseAlarm | None = None
    scrambles: FalseAlarm | None = None

    @property
    def p_value(self) -> float | None:
        """The list's: that of the simulations, or else of the random positions, if any."""
        return self._false_alarms.p_values["p_value"]

    @property
    def _false_alarms(self) -> FalseAlarms:
        return FalseAlarms(self.simulations, self.scrambles)

    @property
    def trials(self) -> int:
        """The trials factor, which is the number of candidates that were tested."""
        return int(np.isfinite(self.table["log_bayes_factor"]).sum())

    @property
    def log_bayes_factor(self) -> float:
        """ln B that one of the list holds a binary, if each is as likely to."""
        each = np.array(self.table["log_bayes_factor_after_trials"])
        return float(special.logsumexp(each[np.isfinite(each)]))

    @property
    def detected(self) -> bool:
        """Whether any candidate is."""
        return bool(self.table["detected"].any())

    def _verdict(self) -> str:
        if found := list(self.table["name"][self.table["detected"]]):
            return f"a signal stands out in {', '.join(found)}"
        return "no detection"

    def rows(self) -> list[Row]:
        needed = EVIDENCE_THRESHOLD + math.log(self.trials)
        return [
            *data_rows(self.settings),
            ("Targets", f"{self._verdict()}; ln B = {self.log_bayes_factor:.2f} for the list"),
            ("Trials", f"{self.trials:,}, so a candidate needs ln B = {needed:.1f}"),
            *self._false_alarms.rows(),
        ]

    def _answer(self) -> list[str]:
        return [sentence(dict(self.rows())["Targets"]), *self._false_alarms.sentences()]

    def printed_tables(self) -> list[PrintedTable]:
        shown = self.table[np.argsort(-self.table["log_bayes_factor"])[:_PRINTED_ROWS]]
        shown["nanohertz"] = 1e9 * shown["frequency"]
        notes = [shown["blind"], shown["set_by_prior"]], ["blind", "limits set by the prior"]
        shown["note"] = np.select(*notes, "")
        title = "The largest ln B, with 95% limits (in solar masses, as observed):"
        return [PrintedTable(title, shown, _PRINTED)]

    def tables(self) -> dict[str, Table]:
        table = self.table.copy()
        table.meta.update(
            trials=self.trials, log_bayes_factor=self.log_bayes_factor, **self._caveats()
        )
        table.meta.update(self._false_alarms.p_values, **self._false_alarms.details)
        return {"targets": table}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.targets.plot import plot_targets

        return {"targets": plot_targets(self.table, self.detected, self.log_bayes_factor)}

    def __repr__(self) -> str:
        return f"<TargetedSearch: {len(self.table):,} candidates, {self._verdict()}>"
