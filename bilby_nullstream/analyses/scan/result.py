"""What a search returns, prints and saves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._text import area_text, counted, position_text, sentence
from bilby_nullstream.analyses.scan.limits import Limits
from bilby_nullstream.analyses.scan.second_look import SecondBinary
from bilby_nullstream.inference.significance.false_alarm import FalseAlarm
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.report.layout import PrintedTable, Row, Section
from bilby_nullstream.results.answer import summary_answer
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.results.sky_result import Localisation, SkyResult
from bilby_nullstream.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED_ROWS = 5
_PRINTED = {
    "nanohertz": ("nHz", ".4g"),
    "two_fe": ("2Fe there", ".1f"),
    "log_bayes_factor": ("ln B", "z.2f"),
    "false_alarm_probability": ("p-value", ".2g"),
    "ra": ("RA (deg)", ".1f"),
    "dec": ("Dec (deg)", ".1f"),
    "note": ("", "s"),
}


@dataclass(frozen=True, eq=False)
class Scan(SkyResult):
    """A search over frequency and sky: a :class:`Result`, from :func:`scan`.

    Attributes
    ----------
    skymap : Localisation
        The map, with the frequency marginalised. Of two binaries, it is the louder one's.
    spectrum : astropy.table.Table
        2Fe and ln B at each frequency, or in each band if the search was sampled.
    candidates : astropy.table.Table
        The spectrum's peaks, loudest first: in 2Fe, or in ln B if the search was sampled.
    simulations, scrambles : FalseAlarm or None
        How often simulated noise, or the data with their pulsars shuffled, give the search's ln B.
        A sampled search that was given no number of ``simulations`` runs 20 when they are first
        read. Those change nothing that it prints or saves, nor its ``p_value``.
    limits : Limits or None
        The upper limits. Like the two above, None if they were not asked for.
    second : object or None
        The ``log_bayes_factor`` of two binaries against one, whether that ``has_evidence``, and the
        second's ``frequency`` in Hz. Its ``error`` is None if it is only a quick estimate, which
        found nothing to follow up. With one source, this is None if nothing was detected.
    sources : tuple of Localisation
        If a second binary shows, or with ``sources=2``: each with the other marginalised, the
        louder first. They are saved in source_1/ and source_2/. The spectrum, the candidates and
        the limits are for a model of one binary.
    """

    skymap: Localisation
    spectrum: Table
    candidates: Table
    _simulations: FalseAlarm | None  # those that the search itself made
    scrambles: FalseAlarm | None
    limits: Limits | None
    second: SecondBinary | None = None
    sources: tuple[Localisation, ...] = ()
    _posterior: Posterior | None = None  # of one binary
    _simulate: Callable[[Scan], FalseAlarm | None] | None = None

    @cached_property
    def simulations(self) -> FalseAlarm | None:
        """The search's own, or those that it left until they were wanted."""
        return self._simulate(self) if self._simulate else self._simulations

    @property
    def _saved_instead(self) -> dict[str, Any]:
        return {"simulations": self._simulations}

    @property
    def summary(self) -> Summary:
        """The contents of summary.json."""
        return self.skymap.summary

    @property
    def frequency(self) -> float:
        """The loudest candidate's, in Hz."""
        return self.summary.frequency

    @property
    def log_bayes_factor(self) -> float:
        """ln B of the whole search, for a log-uniform prior on the frequency."""
        assert self.skymap.log_bayes_factor is not None
        return self.skymap.log_bayes_factor

    @property
    def detected(self) -> bool:
        """Whether ln B shows evidence, and the summary has no objection to it."""
        return bool(self.summary.details["detected"])

    @property
    def p_value(self) -> float | None:
        """That of the simulations, or else of the scrambles, if there are either."""
        return self.summary.p_value

    @property
    def orbit(self) -> dict[str, Any] | None:
        """Whether an eccentric orbit fits better, if that was asked of a circular candidate.

        It has the ``log_bayes_factor`` against a circular one and its ``error``, whether the map
        ``is_adopted`` from it, its ``frequency`` in Hz, the ``harmonic`` that the spectrum's peak
        is, and ``eccentricity_5_50_95``.
        """
        return self.summary.details.get("eccentric_orbit")

    @property
    def _is_eccentric(self) -> bool:
        return bool(self.orbit and self.orbit["is_adopted"])

    @property
    def _false_alarms(self) -> FalseAlarms:
        return FalseAlarms(self._simulations, self.scrambles)

    @property
    def _has_two(self) -> bool:
        """Whether there is evidence for two binaries, each of which then has its own map."""
        return bool(self.sources and self.second and self.second.has_evidence)

    def _holds_signal(self, frequency: float) -> bool:
        """Whether the search has evidence, and ln B shows it at this frequency of the spectrum."""
        row = np.abs(np.array(self.spectrum["frequency"]) - frequency).argmin()
        is_loud = self.spectrum["log_bayes_factor"][row] >= EVIDENCE_THRESHOLD
        return bool(self.summary.has_evidence and is_loud)

    def rows(self) -> list[Row]:
        own = [row for row in self.summary.rows() if row[0] != "Largest 2Fe"]  # a column has it
        return [*own, *_rows(self), *_source_rows(self), *self._release_rows()]

    def _answer(self) -> list[str]:
        return [
            *summary_answer(self.summary, self._band),
            *self._false_alarms.sentences(),
            *self._second_answer(),
            *self._limit_answer("Best limit", "The best limit on a binary's strain is"),
        ]

    @property
    def _band(self) -> str:
        low, high = (f"{bound * 1e9:.3g}" for bound in self.settings["frequency_range"])
        is_one = len(self.spectrum) == 1 and low == high
        return f"at {low} nHz" if is_one else f"from {low} to {high} nHz"

    def _second_answer(self) -> list[str]:
        said = [sentence(_orbit_text(self.orbit))] if self.orbit else []
        said += [sentence(self.second.text)] if self.second else []
        both = enumerate(self.sources if self._has_two else (), 1)
        return [*said, *(f"Source {number}: {_source_text(one)}." for number, one in both)]

    def _sections(self) -> list[Section]:
        if not self._has_two:
            return super()._sections()
        return [*self._source_sections(), *(one for one in super()._sections() if not one.skymap)]

    def _source_sections(self) -> list[Section]:
        return [
            Section(f"Source {number} of two", source.rows(), skymap=source)
            for number, source in enumerate(self.sources, 1)
        ]

    def _held_in_files(self) -> dict[str, Any]:
        maps = {f"source_{n}/skymap.fits": one for n, one in enumerate(self.sources, 1)}
        return {**maps, **super()._held_in_files()}

    def _write_other_files(self, folder: Path, command_line: str | None) -> None:
        from bilby_nullstream.io.outputs.horizon_fits import write_horizon

        super()._write_other_files(folder, command_line)
        if self.limits is not None:
            write_horizon(self.limits.sky_horizon, folder / "horizon.fits")
        for number, source in enumerate(self.sources, 1):
            source.save(folder / f"source_{number}", command_line=command_line)

    def printed_tables(self) -> list[PrintedTable]:
        shown = self.candidates[self.candidates["note"] != "sidelobe"][:_PRINTED_ROWS]
        shown["nanohertz"] = 1e9 * shown["frequency"]
        if self._simulations is None:
            del shown["false_alarm_probability"]
        if "log_bayes_factor_error" in self.spectrum.colnames:
            # These are the best Earth term's, which can lie far from a sampled model's peak.
            del shown["ra", "dec"]
        return [PrintedTable("The loudest candidates:", shown, _PRINTED), *super().printed_tables()]

    def tables(self) -> dict[str, Table]:
        tables = {**super().tables(), "candidates": self.candidates, "spectrum": self.spectrum}
        if self.limits is not None:
            tables.update(limits=self.limits.by_frequency, sky_limits=self.limits.over_sky)
            tables.update(horizon=self.limits.horizon, sky_horizon=self.limits.sky_horizon)
            if self.limits.by_frequency_and_pixel is not None:
                tables["all_sky_limits"] = self.limits.by_frequency_and_pixel
        return tables

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.scan.plot import plot_horizon, plot_limits, plot_spectrum

        in_noise = None if self._simulations is None else self._simulations.peaks
        shown = self.spectrum, self.candidates, self.detected, self.log_bayes_factor, in_noise
        figures = {**super().figures(), "spectrum": plot_spectrum(*shown)}
        if self.limits is not None:
            figures["limits"] = plot_limits(self.limits, self.skymap._array)
            if np.isfinite(self.limits.horizon["horizon"]).any():
                tables = self.limits.horizon, self.limits.sky_horizon
                figures["horizon"] = plot_horizon(
                    *tables, self.limits.chirp_mass, self.skymap._array
                )
        return figures

    def __repr__(self) -> str:
        loudest = f"loudest at {self.frequency * 1e9:.4g} nHz"
        return (
            f"<Scan: {len(self.spectrum)} frequencies, {loudest}, ln B {self.log_bayes_factor:.1f}>"
        )


def _source_text(source: Localisation) -> str:
    """Where one of two binaries is, or why it is no detection."""
    summary = source.summary
    where = f"{summary.frequency * 1e9:.4g} nHz"
    if not summary.has_evidence:
        return "no evidence, so its map shows only where one could hide"
    if not summary.detected:
        return f"no detection at {where}, since {'; and '.join(summary.objections)}"
    assert summary.area_90 is not None
    peak = position_text(summary.peak_ra, summary.peak_dec, digits=1)
    return f"{where}, likeliest at {peak}, in a 90% region of {area_text(summary.area_90)}"


def _orbit_text(orbit: dict[str, Any]) -> str:
    gain, (low, median, high) = orbit["log_bayes_factor"], orbit["eccentricity_5_50_95"]
    evidence = f"ln B = {gain:z.1f} against one circular orbit"
    size = f"e = {median:.2f} ({low:.2f} to {high:.2f}, 90%)"
    if orbit["is_adopted"]:
        return (
            f"the orbit is eccentric ({evidence}), with {size} and a period of "
            f"{2 / orbit['frequency'] / YEAR:.3g} years. The spectrum's peak is its harmonic "
            f"{orbit['harmonic']}"
        )
    if gain >= EVIDENCE_THRESHOLD:
        return f"two binaries fit better than one eccentric orbit, which has {evidence}"
    return f"there is no evidence that the orbit is eccentric ({evidence}); if it is, {size}"


def _source_rows(result: Scan) -> Iterator[Row]:
    if result.orbit:
        yield "Orbit", _orbit_text(result.orbit)
    if result.second:
        yield "Second", result.second.text
    for number, source in enumerate(result.sources, 1):
        yield f"Source {number}", _source_text(source)


def _rows(result: Scan) -> Iterator[Row]:
    spectrum, (low, high) = result.spectrum, result.settings["frequency_range"]
    has_width = "frequency_low" in spectrum.colnames and spectrum["frequency_high"][0] > low
    searched = f"{low * 1e9:.4g} to {high * 1e9:.4g} nHz, searched "
    searched += (
        f"in {counted(len(spectrum), 'band')}" if has_width else f"at {len(spectrum)} frequencies"
    )
    if blind := spectrum["blind"].sum():
        searched += f" ({blind} blind)"
    where = (
        f"in the range {searched}" if len(spectrum) > 1 or has_width else f"at {low * 1e9:.4g} nHz"
    )
    yield "Search", f"{'a signal stands out' if result.detected else 'no detection'} {where}"
    yield "", "above, the frequency is the loudest candidate's, and ln B is the search's"
    yield from result._false_alarms.rows()
    if result.limits is not None:
        best, mass = result.limits.best, result.limits.chirp_mass
        text = f"h < {best['h_limit']:.2g} at {best['frequency'] * 1e9:.3g} nHz"
        error = best.get("h_limit_error", 0) / best["h_limit"]
        sampled = f"; Monte Carlo error {error:.0%}" if error else ""
        text += f" (95%, {result.limits.signal}{sampled})"
        if result._holds_signal(best["frequency"]):
            text += ", which is no exclusion, since there is evidence for a signal there"
        elif best["set_by_prior"]:
            text += ", which only reflects the prior's edge"
        elif best["distance"] > 0:
            reach = f"{best['distance']:.3g} Mpc"
            text += f", which excludes a chirp mass of {mass:.3g} solar masses within {reach}"
        yield "Best limit", text
        yield from _horizon_rows(result.limits)


def _horizon_rows(limits: Limits) -> Iterator[Row]:
    table = limits.horizon[limits.horizon["chirp_mass"] == limits.chirp_mass]
    if len(table := table[np.isfinite(table["number_density"])]):
        row = table[np.argmax(table["horizon"])]
        yield (
            "Horizon",
            f"reaches {row['horizon']:.3g} Mpc for a chirp mass of {limits.chirp_mass:.3g} solar "
            f"masses, at {row['frequency'] * 1e9:.3g} nHz, where there are under "
            f"{row['number_density']:.2g} such binaries per Mpc³ (95%)",
        )
