"""What the tests of a candidate return, print and save."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from bilby_nullstream._text import p_value_text, sentence
from bilby_nullstream.inference.checks.fitted_source import FittedNullTest, FittedStreams
from bilby_nullstream.inference.checks.model_comparison import (
    MODELS,
    Verdict,
)
from bilby_nullstream.inference.significance.false_alarm import FalseAlarm
from bilby_nullstream.noise.null_test import NULL_THRESHOLD
from bilby_nullstream.report.layout import PrintedTable, Row
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.results.result import Result
from bilby_nullstream.results.summary import data_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED_PULSARS = 5
_PRINTED = {
    "name": ("pulsar", "s"),
    "signal_share": ("of the signal", ".0%"),
    "null_share": ("of the null χ²", ".0%"),
    "log_bayes_factor_without": ("Earth-term ln B without it", ".1f"),
}


@dataclass(frozen=True, eq=False)
class Validation(Result):
    """The tests of a candidate: a :class:`Result`, from :func:`validate`.

    Attributes
    ----------
    frequency : float
        In Hz.
    verdict : str
        ``"binary"``, ``"not a binary"``, ``"cannot tell"`` or ``"no signal"``.
    reason : str
        Why, in a sentence.
    margin : float
        ln B of a binary against the best of its imitators and noise.
    log_bayes_factors : dict of str to float
        ln B of each model against noise.
    null_test : object
        The ``chi2``, ``effective_dof`` and ``p_value`` at the best ``ra`` and ``dec``, in radians.
    pulsars : astropy.table.Table
        A row for each pulsar, with the largest share of the signal first.
    log_bayes_factor_with_all : float
        The Earth term's ln B, to compare with the table's values without each pulsar.
    streams : object
        The fitted signal streams and null streams, which the figure shows.
    errors : dict of str to float
        The Monte Carlo standard error of each ln B that has one.
    objections : tuple of str
        What rules out the verdict "binary": chance, a binary elsewhere, a misfit, or one pulsar.
    dropout : astropy.table.Table or None
        A binary's ln B without each pulsar, if it is 3 or more with them all.
    release_dropout : dict of str to float
        Likewise, the ln B of a binary with pulsar terms without each of several releases.
    simulations, scrambles : FalseAlarm or None
        How often simulated noise, or the data with their pulsars shuffled, give a binary's ln B.
    """

    frequency: float
    verdict: Verdict
    reason: str
    margin: float
    log_bayes_factors: Mapping[str, float]
    null_test: FittedNullTest
    pulsars: Table
    log_bayes_factor_with_all: float
    streams: FittedStreams
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    errors: Mapping[str, float] = field(default_factory=dict)
    objections: tuple[str, ...] = ()
    dropout: Table | None = None
    release_dropout: Mapping[str, float] = field(default_factory=dict)
    simulations: FalseAlarm | None = None
    scrambles: FalseAlarm | None = None

    @property
    def p_value(self) -> float | None:
        """That of the simulations, or else of the scrambles, if there are either."""
        return self._false_alarms.p_values["p_value"]

    @property
    def _false_alarms(self) -> FalseAlarms:
        return FalseAlarms(self.simulations, self.scrambles)

    def rows(self) -> list[Row]:
        return list(_rows(self))

    def _answer(self) -> list[str]:
        return [sentence(f"{self.verdict}: {self.reason}"), *self._false_alarms.sentences()]

    def printed_tables(self) -> list[PrintedTable]:
        return [PrintedTable("", self.pulsars[:_PRINTED_PULSARS], _PRINTED)]

    def tables(self) -> dict[str, Table]:
        dropout = {} if self.dropout is None else {"validation_dropout": self.dropout}
        return {"validation": self.pulsars, **dropout}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.validate.plot import plot_validation

        said = self.verdict, self.reason, self.frequency, self.settings["span"]
        tests = self.log_bayes_factors, self.streams, self.null_test
        pulsars = self.pulsars, self.log_bayes_factor_with_all, self.dropout
        return {"validation": plot_validation(*said, *tests, *pulsars)}

    def records(self) -> dict[str, Any]:
        test = self.null_test
        in_degrees = {**vars(test), "ra": math.degrees(test.ra), "dec": math.degrees(test.dec)}
        kept = {
            name: value for name, value in vars(self).items() if name not in ("pulsars", "dropout")
        }
        alarms = {**self._false_alarms.details, **self._false_alarms.p_values}
        return {"validation": {**kept, "null_test": in_degrees, **alarms}}

    def __repr__(self) -> str:
        return f"<Validation at {self.frequency * 1e9:.4g} nHz: {self.verdict}>"


def _rows(result: Validation) -> Iterator[Row]:
    yield from data_rows(result.settings)
    yield "Frequency", f"{result.frequency * 1e9:.5g} nHz"
    yield "Verdict", f"{result.verdict.upper()}: {result.reason}"
    width = max(len(f"{value:.1f}") for value in result.log_bayes_factors.values())
    for place, (name, value) in enumerate(result.log_bayes_factors.items()):
        error = f" (±{result.errors[name]:.2f})" if name in result.errors else ""
        yield "" if place else "ln B", f"{value:{width}.1f}  {MODELS[name]}{error}"
    yield from result._false_alarms.rows()
    if result.dropout is not None:
        name, left = result.dropout["name", "log_bayes_factor_without"][0]
        yield "Dropout", f"a binary's ln B = {left:.1f} without {name}, which adds the most"
    if result.release_dropout:
        each = (f"{value:.1f} without {name}" for name, value in result.release_dropout.items())
        yield "Releases", f"with pulsar terms, a binary's ln B = {', '.join(each)}"
    test = result.null_test
    expected = f"a fitted Earth term leaves {test.effective_dof:.1f}"
    text = f"χ² = {test.chi2:.1f}, where {expected}: {p_value_text(test.p_value)}"
    if test.p_value < NULL_THRESHOLD:
        text += (
            ". The data are not an Earth term alone, which a real binary's pulsar terms can explain"
        )
    yield "Null test", text
