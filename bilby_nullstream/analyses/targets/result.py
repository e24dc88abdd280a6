"""What the test of known candidates returns, prints and saves."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from scipy import special

from bilby_nullstream._text import listing, sentence
from bilby_nullstream.analyses.targets.listing import as_read
from bilby_nullstream.inference.significance.false_alarm import FalseAlarm
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.report.layout import PrintedTable, Row, labelled
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.results.result import Result
from bilby_nullstream.results.summary import data_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OF_TOTAL_MASS = {
    "mass_ratio_limit": (None, "95%, for a flat prior on it. NaN if the data allow equal masses"),
    "mass_ratio_limit_error": (None, "its Monte Carlo error"),
    "log_bayes_factor_given_mass": (None, "for the total mass, and a log-uniform ratio over 0.01"),
    "log_bayes_factor_given_mass_error": (None, "its Monte Carlo error"),
}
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
    **OF_TOTAL_MASS,
    "set_by_prior": (None, "the limits would move with the prior's bounds, so are not the data's"),
    "blind": (None, "the timing fit absorbs a signal of this frequency"),
    "prior_left_out": (None, "the share that is too heavy for the waveform's model"),
    "frequency": ("Hz", "the wave's, as listed"),
    "ra": ("deg", ""),
    "dec": ("deg", ""),
    "distance": ("Mpc", "the luminosity distance"),
    "redshift": (None, ""),
    "frequency_error": ("Hz", "as listed"),
    "epoch": ("d", "the MJD at which the frequency held"),
    "eccentricity": (None, "as listed"),
    "total_mass": ("solMass", "as listed, in the binary's own frame"),
    "total_mass_scatter": (None, "the standard deviation of its log10"),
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
    "mass_ratio": ("mass ratio <", "s"),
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
    _draws: Table = field(default_factory=Table, kw_only=True)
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
            *self._mass_ratio_rows(),
            ("Trials", f"{self.trials:,}, so a candidate needs ln B = {needed:.1f}"),
            *self._false_alarms.rows(),
        ]

    def _answer(self) -> list[str]:
        return [sentence(dict(self.rows())["Targets"]), *self._false_alarms.sentences()]

    def _mass_ratio_rows(self) -> list[Row]:
        if "total_mass" not in self.table.colnames:
            return []
        rows = self.table[np.isfinite(self.table["total_mass"] * self.table["log_bayes_factor"])]
        has_one = np.isfinite(rows["mass_ratio_limit"])
        limited = [f"under {one['mass_ratio_limit']:.2g} in {one['name']}" for one in rows[has_one]]
        said = [f"{listing(limited)} (95%)"] if limited else []
        if not has_one.all():
            said.append(f"no limit in {listing(rows['name'][~has_one])}")
        return labelled("Mass ratio", said)

    def printed_tables(self) -> list[PrintedTable]:
        shown = self.table[np.argsort(-self.table["log_bayes_factor"])[:_PRINTED_ROWS]]
        shown["nanohertz"] = 1e9 * shown["frequency"]
        notes = [shown["blind"], shown["set_by_prior"]], ["blind", "limits set by the prior"]
        shown["note"] = np.select(*notes, "")
        if "total_mass" in shown.colnames:
            pairs = zip(shown["mass_ratio_limit"], shown["total_mass"], strict=True)
            shown["mass_ratio"] = [
                "-" if np.isnan(mass) else "no limit" if np.isnan(limit) else f"{limit:.2g}"
                for limit, mass in pairs
            ]
        title = "The largest ln B, with 95% limits (in solar masses, as observed):"
        return [as_read(self.table), PrintedTable(title, shown, _PRINTED)]

    def tables(self) -> dict[str, Table]:
        table = self.table.copy()
        table.meta.update(
            trials=self.trials, log_bayes_factor=self.log_bayes_factor, **self._caveats()
        )
        table.meta.update(self._false_alarms.p_values, **self._false_alarms.details)
        return {"targets": table, "target_draws": self._draws}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.targets.plot import plot_targets

        return {"targets": plot_targets(self.table, self.detected, self.log_bayes_factor)}

    def __repr__(self) -> str:
        return f"<TargetedSearch: {len(self.table):,} candidates, {self._verdict()}>"
