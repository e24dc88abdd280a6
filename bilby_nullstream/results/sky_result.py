"""Results that have a summary and, unless the position is fixed, a sky map."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bilby_nullstream._text import sentence
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.model.posterior import Posterior
from bilby_nullstream.report.layout import PrintedTable, Row, Section
from bilby_nullstream.results.answer import summary_answer
from bilby_nullstream.results.candidate import candidate_tables
from bilby_nullstream.results.objections import dropout_tables
from bilby_nullstream.results.releases import ReleaseComparison
from bilby_nullstream.results.result import Result, data_mark
from bilby_nullstream.results.summary import Summary
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.sky.skymap import SkyMap
from bilby_nullstream.sky.source_draws import draws_of

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_CORNER = (
    "ra",
    "dec",
    "frequency",
    "amplitude",
    "cos_iota",
    "chirp_mass",
    "luminosity_distance",
    "eccentricity",
)
_RED_NOISE = {
    "name": (None, ""),
    **{
        f"{parameter}_{case}_binary": (
            None,
            f"5%, 50% and 95% points of {meaning}, {case} the binary",
        )
        for parameter, meaning in [("log10_amplitude", "log10 A"), ("gamma", "the slope")]
        for case in ("without", "with")
    },
}


class SkyResult(Result):
    """What `localise`, `scan` and `sample` share: summary.json, and the map with its draws."""

    if TYPE_CHECKING:

        @property
        def summary(self) -> Summary: ...
        @property
        def skymap(self) -> SkyMap | None: ...

    _title: ClassVar[str] = "Where a binary would be"

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.summary.warnings

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self.summary.assumptions

    @property
    def notes(self) -> tuple[str, ...]:
        return self.summary.notes

    @property
    def settings(self) -> dict[str, Any]:
        return self.summary.settings

    @property
    def releases(self) -> ReleaseComparison | None:
        """What each of several releases finds alone: its ``table``, and its ``answer`` in words."""
        found: ReleaseComparison | None = getattr(self.skymap, "_releases", None)
        return found and replace(found, stands=self.summary.detected or self.summary.is_undecided)

    def rows(self) -> list[Row]:
        return [*self.summary.rows(), *self._release_rows()]

    def _release_rows(self) -> list[Row]:
        return self.releases.rows() if self.releases else []

    def printed_tables(self) -> list[PrintedTable]:
        return [self.releases.printed] if self.releases else []

    def _data_mark(self) -> str | None:
        array = getattr(self.skymap, "_array", None)
        return super()._data_mark() if array is None else data_mark(array)

    def _answer(self) -> list[str]:
        return [
            *summary_answer(self.summary),
            *self._limit_answer("Upper limit", "The upper limit is"),
        ]

    def _limit_answer(self, label: str, lead: str) -> list[str]:
        """What a row says, unless there is a signal to tell of instead, or the row has no limit."""
        text = dict(self.rows()).get(label, "")
        return [sentence(f"{lead} {text}")] if "<" in text and not self.summary.detected else []

    def _sections(self) -> list[Section]:
        title = "The map" if self.summary.has_evidence else "Where a source could hide"
        where = [] if self.skymap is None else [Section(title, skymap=self.skymap)]
        return [*where, *super()._sections()]

    def records(self) -> dict[str, Any]:
        return {"summary": self.summary}

    def tables(self) -> dict[str, Table]:
        from bilby_nullstream.io.outputs.source_draws import draws_table

        draws = None if self.skymap is None else draws_of(self.skymap)
        tables = {} if draws is None else {"draws": draws_table(draws)}
        tables |= {**self._red_noise(), **dropout_tables(self.summary.details)}
        tables |= self.releases.tables() if self.releases else {}
        return {**tables, **self._of_candidate}

    @cached_property
    def _of_candidate(self) -> dict[str, Table]:
        posterior = getattr(self.skymap, "posterior", None)
        if self.skymap is None or posterior is None or not self.summary.has_evidence:
            return {}
        return candidate_tables(posterior, self.skymap, self.summary.details.get("truth"))

    def _corner(self) -> Figure | None:
        from bilby_nullstream.plot.corner import plot_corner

        if self.skymap is None or not self._of_candidate or not (draws := draws_of(self.skymap)):
            return None
        varying = {name: draws[name] for name in _CORNER if name in draws and np.ptp(draws[name])}
        return plot_corner({"": varying}, list(varying), self.summary.details.get("truth"))

    def _red_noise(self) -> dict[str, Table]:
        posterior = getattr(self.skymap, "posterior", None)
        if not (posterior and (columns := posterior.red_noise())):
            return {}
        names = posterior.model.array.names
        return {"red_noise": described_table({"name": names, **columns}, _RED_NOISE)}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.plot.dropout import plot_dropout
        from bilby_nullstream.plot.free_noise import plot_background, plot_red_noise
        from bilby_nullstream.plot.waveform import plot_waveform

        figures = {} if self.skymap is None else {"skymap": self.skymap.plot()}
        if corner := self._corner():
            figures["corner"] = corner
        if tables := self._of_candidate:
            figures["waveform"] = plot_waveform(tables["waveform"], tables["waveform_residuals"])
        if marginals := self.summary.details.get("background_posterior"):
            figures["background"] = plot_background(marginals, self.settings["signal"])
        for name, table in self._red_noise().items():
            figures[name] = plot_red_noise(table)
        for name, table in dropout_tables(self.summary.details).items():
            figures[name] = plot_dropout(table)
        return {**figures, **(self.releases.figures() if self.releases else {})}

    def _held_in_files(self) -> dict[str, Any]:
        return {} if self.skymap is None else {"skymap.fits": self.skymap}

    def _write_other_files(self, folder: Path, command_line: str | None) -> None:
        from bilby_nullstream.io.outputs.regions_moc import write_region

        if self.skymap is not None:
            for percent in (50, 90):
                write_region(self.skymap, percent / 100, folder / f"moc_{percent}.fits")
            self.skymap.meta.pop("command", None)
            if command_line is not None:
                self.skymap.meta["command"] = command_line
            self.skymap.write(folder / "skymap.fits")


class Localisation(SkyMap, SkyResult):
    """A :class:`SkyMap` that is also a :class:`Result`, and whose figure shows the pulsars.

    Attributes
    ----------
    summary : Summary
        The evidence, the areas, the null test and the caveats: the contents of summary.json.
    posterior : object or None
        What the map was computed from.
    draws : object or None
        Draws of the source, where drawing them afresh would be slow. ``tables()["draws"]`` gives
        them in either case.
    """

    summary: Summary
    draws: Any = None
    _releases: ReleaseComparison | None = None

    def __init__(
        self, skymap: SkyMap, summary: Summary, array: PulsarArray, posterior: Posterior | None
    ) -> None:
        vars(self).update(vars(skymap))
        self.summary = summary
        self.posterior = posterior
        self._array = array

    @property
    def skymap(self) -> SkyMap:
        """The result itself, so that every result's map is found in one place."""
        return self

    @property
    def _source(self) -> tuple[float, float] | None:
        """Where the source was injected, if it was."""
        truth = self.summary.details.get("truth")
        return (truth["ra"], truth["dec"]) if truth else None

    def plot(self, pulsars: Any = None, source: Any = None) -> Figure:
        return super().plot(
            self._array if pulsars is None else pulsars, self._source if source is None else source
        )
