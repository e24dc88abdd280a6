"""What a forecast returns, prints and saves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from bilby_nullstream._text import number_text
from bilby_nullstream.analyses.forecast.distances import distance_row
from bilby_nullstream.analyses.forecast.forecaster import Forecaster
from bilby_nullstream.data.source import Source
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.report.layout import Row
from bilby_nullstream.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Forecast(Result):
    """How loud and how well located a source would be: a :class:`Result`, from :func:`forecast`.

    Attributes
    ----------
    table : astropy.table.Table
        A row for each array and direction, with the median ``snr`` and ``area_90`` there.
        ``gain`` is an array's area over the first array's, and ``normalised_gain`` is that at equal
        SNR. The full model adds the median's ``area_90_error`` and the ``detection_chance``,
        and the ``area_90_with_free_phases``, which makes no use of precise distances. ``galaxies``
        is the number of over 1e11 solar masses that ``area_90`` holds, out to the ``host_distance``
        in the table's ``meta``.
    summary : astropy.table.Table
        A row for each array. Its medians are of all the binaries, and its means of the directions.
    backgrounds : dict of str to str
        For each array, whether a background was included and what difference it makes.
    distances : astropy.table.Table or None
        With pulsar terms, a row for each pulsar: the ``gain`` is what measuring its distance to a
        tenth of the wavelength would divide its array's typical area by. The best come first.
    outlook, weightings : object
        The source's directions and each array's noise weighting, which :func:`place_pulsar` reuses.
    """

    table: Table
    summary: Table
    backgrounds: dict[str, str]
    warnings: tuple[str, ...]
    outlook: Forecaster
    weightings: dict[str, InnerProduct]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    distances: Table | None = None

    @property
    def source(self) -> Source:
        """The source that was moved over the sky, with the amplitude that was used."""
        return self.outlook.source

    @property
    def _figure_title(self) -> str:
        temperature = self.outlook.temperature
        tempered = f", temperature {temperature:g}" * (temperature != 1)
        return f"A source of {self.outlook.describe(4)}{tempered}"

    def rows(self) -> list[Row]:
        where = self.outlook.where(f"at each of {len(self.outlook.ra):,} positions")
        rows = [("Source", f"{self.outlook.describe(5)}, {where}")]
        for place, row in enumerate(self.summary):
            name = row["array"]
            rows += [
                ("Array", f"{name}: {self.weightings[name].array.describe()}"),
                ("  Background", self.backgrounds[name]),
                *self.outlook.rows(row),
                ("  Galaxies", _galaxies_text(row["median_galaxies"], self.settings)),
                *([] if self.distances is None else [distance_row(self.distances, name)]),
            ]
            if place:
                times = f"{row['mean_gain']:.3g} times that of {self.summary['array'][0]}"
                at_equal_snr = f"{row['mean_normalised_gain']:.3g} at equal SNR"
                rows.append(("  Compared", f"{times}; {at_equal_snr}"))
        return rows

    def tables(self) -> dict[str, Table]:
        distances = {} if self.distances is None else {"pulsar_distances": self.distances}
        return {"forecast": self.table, "forecast_summary": self.summary, **distances}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.forecast.plot import plot_comparison, plot_forecast

        if len(self.outlook.ra) == 1:
            return {}
        arrays = {name: weighting.array for name, weighting in self.weightings.items()}
        plots = {
            "forecast": plot_forecast,
            **({"comparison": plot_comparison} if len(arrays) > 1 else {}),
        }
        return {name: plot(self.table, arrays, self._figure_title) for name, plot in plots.items()}


def _galaxies_text(count: float, settings: dict[str, Any]) -> str:
    return (
        f"the median area holds about {number_text(float(f'{count:.2g}'))} with over 1e11 solar "
        f"masses of stars, out to {number_text(settings['host_distance'])} Mpc"
    )
