"""What :func:`analyse` returns, prints and saves: its stages' results, side by side."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import error_text
from bilby_nullstream._text import sentence
from bilby_nullstream.analyses.analyse.answer import answer
from bilby_nullstream.analyses.analyse.variants import printed_variants, variants_in_words
from bilby_nullstream.analyses.fit_noise.result import FittedNoise
from bilby_nullstream.analyses.hosts.result import Hosts
from bilby_nullstream.analyses.inspect.result import Inspection
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.validate.result import Validation
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.catalogue import Catalogue
from bilby_nullstream.data.noise_model import NoiseModel
from bilby_nullstream.data.releases import side_by_side
from bilby_nullstream.report.layout import PrintedTable, Row, Section, labelled
from bilby_nullstream.results.caveats import known_frequency
from bilby_nullstream.results.releases import RELEASES_LABEL, ReleaseComparison
from bilby_nullstream.results.result import Result
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import INTERVALS, Summary, evidence_rows
from bilby_nullstream.results.truth import injected_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVALS = {label for label, *_ in INTERVALS.values()}
_PARAMETERS = {"Frequency", "Peak", "Area", "Found within", *_INTERVALS}
_OF_THE_DATA = {"Data", "Injected", "Noise", "Outliers"}
_OF_THE_BAND = {"Search", "Best limit", "Horizon"}
_OF_THE_PULSARS = {"Dropout", "Imitators", "Null test"}
_FITS = "Each pulsar against its own model, with any signal left in; shares of SNR² are at 10 nHz"


class Failure(NamedTuple):
    """The stage that failed, and what it raised."""

    stage: str
    error: Exception

    def __str__(self) -> str:
        return f"the analysis is unfinished, since {self.stage} failed ({error_text(self.error)})"


def stands(search: Scan, validation: Validation | None) -> bool:
    """Whether there is a candidate that nothing has ruled out."""
    is_rejected = validation is not None and validation.verdict in ("not a binary", "no signal")
    return (search.detected or search.summary.is_undecided) and not is_rejected


@dataclass(frozen=True, eq=False)
class Analysis(Result):
    """The answer for a data set: a :class:`Result`, from :func:`analyse`. It saves report.html.

    A stage that was not needed, or not reached, is None.

    Attributes
    ----------
    given : PulsarArray
        The data as they were given.
    catalogue : Catalogue or None
        The galaxies that were given.
    inspection : Inspection or None
        How each pulsar's noise model fits, after any fit.
    noise : FittedNoise or None
        The noise that had to be fitted, and the outliers that were left out.
    search : Scan or None
        The search and its limits. Its posterior, with the frequency left free, is the candidate's.
    comparison : Localisation or None
        The posterior at the best frequency, whose summary has each noise model's evidence.
    validation : Validation or None
        The candidate against its imitators, if there is evidence for one.
    hosts : Hosts or None
        The galaxies, ranked, if there is a detection.
    variants : astropy.table.Table or None
        A candidate's ln B and region in wider models of the noise.
    failure : (str, Exception) or None
        The ``stage`` that failed, and its ``error``.
    """

    given: PulsarArray
    settings: dict[str, Any]
    catalogue: Catalogue | None = None
    inspection: Inspection | None = None
    noise: FittedNoise | None = None
    search: Scan | None = None
    comparison: Localisation | None = None
    validation: Validation | None = None
    hosts: Hosts | None = None
    failure: Failure | None = None
    variants: Table | None = None

    _title = "Is there a binary in these data?"
    _always_reports = True

    @property
    def verdict(self) -> str:
        """``"binary"``, an unconfirmed ``"candidate"``, ``"no detection"``, or ``"unknown"``."""
        if self.search is None:
            return "unknown"
        if not stands(self.search, self.validation):
            return "no detection"
        is_confirmed = self.validation and self.validation.verdict == "binary"
        is_confirmed = is_confirmed or self.search._is_eccentric
        return "binary" if is_confirmed and self.search.detected else "candidate"

    @property
    def p_value(self) -> float | None:
        """How often noise alone gives the search's ln B, if any trials were made."""
        return self.search.p_value if self.search else None

    @property
    def answer(self) -> list[str]:
        """The findings in a few plain sentences."""
        said = [sentence(str(self.failure))] if self.failure else []
        if self.search is not None:
            said += answer(self.verdict, self.search, self.validation, self.hosts, self.comparison)
        if self.variants is not None and len(self.variants) > 1:
            said.append(variants_in_words(self.variants))
        return [*said, *(self.releases.answer if self.releases else ())]

    @property
    def summary(self) -> Summary | None:
        """The contents of summary.json."""
        return self.search.summary if self.search else None

    @property
    def skymap(self) -> Localisation | None:
        """The map, with the frequency marginalised."""
        return self.search.skymap if self.search else None

    @property
    def sources(self) -> tuple[Localisation, ...]:
        """If there are two binaries: each with the other marginalised, the louder first."""
        return self.search.sources if self.search else ()

    @property
    def releases(self) -> ReleaseComparison | None:
        """What each of several releases finds alone: its ``table``, and its ``answer`` in words."""
        found = self.search.releases if self.search else None
        return found and replace(found, stands=self.verdict != "no detection")

    @property
    def _saved(self) -> list[Result]:
        stages = (self.inspection, self.noise, self.search, self.validation, self.hosts)
        return [stage for stage in stages if stage is not None]

    @property
    def warnings(self) -> tuple[str, ...]:
        stages = [self.search or self.inspection, self.validation, self.hosts, self.noise]
        doubts = [str(self.failure)] if self.failure else []
        kinds: set[str] = set()
        for stage in filter(None, stages):
            # Stages repeat each other's doubts, with other numbers after the first clause.
            own = {doubt: re.split(r" \(|:|\. ", doubt)[0] for doubt in stage.warnings}
            doubts += [doubt for doubt, kind in own.items() if kind not in kinds]
            kinds.update(own.values())
        if self.comparison is not None and (posterior := self.comparison.posterior) is not None:
            doubts += [f"in the comparison of noise models, {doubt}" for doubt in posterior.doubts]
        return tuple(dict.fromkeys([*doubts, *self.given.warnings]))

    @property
    def assumptions(self) -> tuple[str, ...]:
        stages = filter(None, [self.search, self.hosts])
        known = [known_frequency(f) for f in self.settings.get("frequencies", ())]
        return (*known, *(line for stage in stages for line in stage.assumptions))

    @property
    def notes(self) -> tuple[str, ...]:
        of_data = (self.search or self.noise or self.given).notes
        return tuple(dict.fromkeys([*of_data, *(self.hosts.notes if self.hosts else ())]))

    def rows(self) -> list[Row]:
        rows = [*labelled("Answer", self.answer), ("Data", self.given.describe())]
        hosts = [row for row in self._host_rows() if row[0] != "Not listed"]  # the answer says it
        has_one = self.verdict in ("binary", "candidate") and not self.sources
        found = self._search_rows(_INTERVALS | _OF_THE_BAND if has_one else _OF_THE_BAND)
        rows += [*injected_rows(self.settings), *self._search_rows({"Found within"})]
        return [*rows, *self._noise_rows(), *found, *hosts]

    def _noise_rows(self) -> Iterator[Row]:
        if self.inspection is None:
            return
        given = side_by_side(self.given)
        bare = {pulsar.name for pulsar in given if pulsar.noise == NoiseModel()}
        fitted = list(self.noise.fits) if self.noise else []
        if not fitted:
            yield "Noise", "every pulsar came with a model that fits, so none was fitted"
        for cause, names in [
            ("which came with no model", [name for name in fitted if name in bare]),
            ("whose given model did not fit", [name for name in fitted if name not in bare]),
        ]:
            if names:
                named = "every pulsar" if len(names) == len(given) else ", ".join(names)
                yield "Noise", f"fitted for {named}, {cause}"
        yield from self._search_rows({"Outliers"})

    def _host_rows(self) -> list[Row]:
        if self.catalogue is not None and self.verdict == "no detection":
            return [("Hosts", "none were ranked, since there is nothing to rank")]
        return self.hosts.rows() if self.hosts else []

    def _search_rows(self, labels: set[str], *, others: bool = False) -> list[Row]:
        """The search's rows under these labels, or else under all the ``others``."""
        rows = self.search.rows() if self.search else []
        if "frequencies" in self.settings:  # one frequency is no band
            rows = [row for row in rows if row[0] != "Search"]
        return [row for row in rows if row[0] and (row[0] in labels) != others]

    def printed_tables(self) -> list[PrintedTable]:
        releases = [self.releases.printed] if self.releases else []
        return [*self._variants, *releases, *(self.hosts.printed_tables() if self.hosts else [])]

    @property
    def _variants(self) -> list[PrintedTable]:
        return [] if self.variants is None else [printed_variants(self.variants)]

    def tables(self) -> dict[str, Table]:
        stages = {name: one for stage in self._saved for name, one in stage.tables().items()}
        return {**stages, **{one.name: one.table for one in self._variants}}

    def figures(self) -> dict[str, Figure]:
        return {name: one for stage in self._saved for name, one in stage.figures().items()}

    def records(self) -> dict[str, Any]:
        own = {
            "verdict": self.verdict,
            "answer": self.answer,
            "p_value": self.p_value,
            "failure": self.failure and str(self.failure),
            "fitted_pulsars": list(self.noise.fits) if self.noise else [],
            "evidences": self.comparison and self.comparison.summary.details["evidences"],
            **self._caveats(),
        }
        stages = {name: one for stage in self._saved for name, one in stage.records().items()}
        return {**stages, "analysis": own}

    def _write_other_files(self, folder: Path, command_line: str | None) -> None:
        for stage in self._saved:
            stage._write_other_files(folder, command_line)

    def _held_in_files(self) -> dict[str, Any]:
        return {name: one for stage in self._saved for name, one in stage._held_in_files().items()}

    def _answer(self) -> list[str]:
        return self.answer

    def _sections(self) -> list[Section]:
        def printed(*stages: Result | None) -> list[PrintedTable]:
            return [table for stage in filter(None, stages) for table in stage.printed_tables()]

        evidences = self._search_rows(
            {*_OF_THE_DATA, *_PARAMETERS, *_OF_THE_BAND, *_OF_THE_PULSARS, RELEASES_LABEL},
            others=True,
        )
        if self.comparison is not None:
            at = (
                f"these are for a binary at {self.comparison.summary.frequency * 1e9:.4g} nHz alone"
            )
            evidences += [*evidence_rows(self.comparison.summary.details), ("", at)]
        rows = self.validation.rows() if self.validation else []
        tests = [row for row in rows if row[0] not in (*_OF_THE_DATA, "Frequency", "Dropout")]
        releases = [self.releases.printed] if self.releases else []
        is_found = self.verdict in ("binary", "candidate")
        galaxies = self.hosts.table if self.hosts else self._galaxies()
        maps = [Section("The map" if is_found else "Where a binary could hide", skymap=self.skymap)]
        if self.search and self.search._has_two:
            maps = self.search._source_sections()
        return [
            *(one._replace(galaxies=galaxies) for one in maps),
            Section(
                "Spectrum and limits",
                [("Data", self.given.describe()), *self._search_rows(_OF_THE_BAND)],
                ["spectrum", "limits", "horizon"],
                [*(one for one in printed(self.search) if one.name != "releases"), "limits"],
            ),
            Section("What each release adds", [], ["release_*"], [*releases, "release_limits"]),
            Section("Evidences", evidences, ["background"], self._variants),
            Section(
                "Parameters",
                [
                    *injected_rows(self.settings),
                    *self._search_rows(_PARAMETERS if is_found else set()),
                ],
                ["corner", "waveform"],
            ),
            Section(
                "Dropout and null streams",
                [*self._search_rows({"Dropout"} if tests else _OF_THE_PULSARS), *tests],
                ["dropout", "validation"],
                ["dropout", "validation"],
            ),
            self.hosts._sections()[-1] if self.hosts else Section("Hosts", self._host_rows()),
            Section(
                "Each pulsar's noise",
                list(self._noise_rows()),
                ["red_noise", "noise*" if self.noise else "residuals"],
                [
                    *(one._replace(title=_FITS) for one in printed(self.inspection)),
                    *(one._replace(title="The fitted noise") for one in printed(self.noise)),
                    "outliers",
                ],
            ),
        ]

    def _galaxies(self) -> Table | None:
        """For pointing at a map on which none were ranked, the likeliest positions first."""
        if self.catalogue is None or self.skymap is None:
            return None
        ra, dec = self.catalogue.ra, self.catalogue.dec
        columns = {"name": self.catalogue.names, "ra": np.degrees(ra), "dec": np.degrees(dec)}
        return Table(columns)[np.argsort(-self.skymap.density_at(ra, dec), kind="stable")]

    def __repr__(self) -> str:
        return f"<Analysis: {self.verdict}{', unfinished' if self.failure else ''}>"
