"""What the paper's reproduction returns, prints and saves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from bilby_nullstream._text import area_text, number_text
from bilby_nullstream.analyses.reproduce.experiments import Example
from bilby_nullstream.analyses.reproduce.summaries import select
from bilby_nullstream.report.layout import PrintedTable, Row, labelled
from bilby_nullstream.results.result import Result
from bilby_nullstream.simulation.sensitivity import Sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRINTED = {
    "table1": "Table 1: means over the sky",
    "real_releases": "Table 1 for these releases: means over the sky",
    "snr_power_laws": "Slope of the median area in SNR, from 15 to 30",
    "pulsar_power_laws": "Slope of the median area in the number of pulsars, from 10 to 100",
    "orientation": "Inclination and polarisation",
}


@dataclass(frozen=True, eq=False)
class Reproduction(Result):
    """The paper's results, made again: a :class:`Result`, from :func:`reproduce`.

    Attributes
    ----------
    examples : list
        The example maps of the paper's appendix.
    releases : dict
        The four arrays of its Table 1, by name.
    real_releases : dict
        Likewise any real releases that were compared, after the array of them all.
    """

    _tables: dict[str, Table]
    examples: list[Example]
    releases: Mapping[str, Sensitivity]
    settings: dict[str, Any]
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    real_releases: Mapping[str, Sensitivity] = field(default_factory=dict)

    def rows(self) -> list[Row]:
        areas = "in deg². Temperature 1 is exact, and 2 is the one to set beside the paper"
        data = [("Data", self.settings["data"])] if self.real_releases else []
        return [*labelled("Answer", self._answer()), *data, ("Areas", areas)]

    def _answer(self) -> list[str]:
        if len(self.real_releases) < 2:
            return []
        together, *alone = select(self._tables["real_releases"], temperature=1)
        each = ", ".join(f"{area_text(row['area_90'])} with {row['array']}" for row in alone)
        return [
            f"Averaged over the sky, the paper's source is placed within "
            f"{area_text(together['area_90'])} (90%) by all the releases together. "
            f"Alone, that is {each}."
        ]

    def printed_tables(self) -> list[PrintedTable]:
        shown = {title: self._tables.get(name) for name, title in _PRINTED.items()}
        return [_beside_the_paper(title, one) for title, one in shown.items() if one is not None]

    def tables(self) -> dict[str, Table]:
        return dict(self._tables)

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.reproduce.plot import paper_figures, real_release_figures

        figures = dict(paper_figures(self._tables, self.examples, self.releases))
        if self.real_releases:
            figures.update(
                real_release_figures(self._tables["real_releases_maps"], self.real_releases)
            )
        return figures


def _beside_the_paper(title: str, table: Table) -> PrintedTable:
    """The table, with the paper's values in brackets, and only the fits to the most arrays."""
    if "arrays" in table.colnames:
        table = table[table["arrays"] == table["arrays"].max()]

    def text(value: object) -> str:
        return number_text(value) if isinstance(value, float) else str(value)

    columns = {}
    for name in (name for name in table.colnames if not name.startswith("paper_")):
        heading, cells = name.replace("_", " "), [text(value) for value in table[name]]
        if f"paper_{name}" in table.colnames:
            heading += " (paper)"
            pairs = zip(cells, table[f"paper_{name}"], strict=True)
            cells = [f"{cell} ({text(printed)})" for cell, printed in pairs]
        columns[heading] = cells
    return PrintedTable(title, Table(columns), {heading: (heading, "") for heading in columns})
