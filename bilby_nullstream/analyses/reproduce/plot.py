"""Every figure of the paper, from its reproduction."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from bilby_nullstream._drawing import drawing
from bilby_nullstream.analyses.reproduce import plot_scaling as paper_scaling
from bilby_nullstream.analyses.reproduce import published
from bilby_nullstream.analyses.reproduce.experiments import Example
from bilby_nullstream.analyses.reproduce.plot_scaling import temperature_title
from bilby_nullstream.analyses.reproduce.summaries import select
from bilby_nullstream.plot.sky_fields import plot_fields, quantity_field
from bilby_nullstream.simulation.sensitivity import Sensitivity
from bilby_nullstream.sky.figure import draw_skymap
from bilby_nullstream.sky.panels import AllSky

# Each figure's name, and the columns that it shows for the joined array and for the others.
_RELEASE_FIGURES = {
    "area": ("area_90", "area_90", "Ω90"),
    "snr": ("snr", "snr", "SNR"),
    "gain": ("area_90", "gain", "The joined array's Ω90, and R: each array's Ω90 over it"),
    "normalised_gain": ("snr", "normalised_gain", "The joined array's SNR, and R at equal SNR"),
}


def paper_figures(
    tables: Mapping[str, Table], examples: Sequence[Example], releases: Mapping[str, Sensitivity]
) -> Iterator[tuple[str, Figure]]:
    """The name and the figure of each result that was reproduced."""
    if examples:
        for pulsars in published.EXAMPLE_RANGES:
            chosen = [example for example in examples if example.pulsars == pulsars]
            yield f"examples_{pulsars}_pulsars", plot_examples(chosen)
    if "scaling" in tables:
        yield "area_against_snr", paper_scaling.plot_against_snr(tables)
        yield "spread", paper_scaling.plot_spread(tables)
        yield "area_against_pulsars", paper_scaling.plot_against_pulsars(tables)
        yield "fisher", paper_scaling.plot_fisher(tables)
    if "orientation" in tables:
        yield "orientation", plot_orientation(tables["orientation_areas"])
    if (maps := tables.get("table1_maps")) is not None:
        for name, shown in _RELEASE_FIGURES.items():
            if name == "snr":
                yield "arrays_snr", _plot_releases(maps, releases, 1, *shown)
                continue
            for temperature in published.TEMPERATURES:
                yield (
                    f"arrays_{name}_t{temperature}",
                    _plot_releases(maps, releases, temperature, *shown),
                )


def real_release_figures(
    maps: Table, releases: Mapping[str, Sensitivity]
) -> Iterator[tuple[str, Figure]]:
    """The paper's comparison of arrays, for the exact posterior."""
    for name, shown in _RELEASE_FIGURES.items():
        yield f"real_releases_{name}", _plot_releases(maps, releases, 1, *shown)


@drawing
def plot_examples(examples: Sequence[Example]) -> Figure:
    """Maps of one source in several random arrays, a pair of columns for each temperature."""
    rows = -(-len(examples) // 4)
    figure = Figure(figsize=(12, 0.7 + 1.75 * rows), dpi=100, layout="constrained")
    halves = figure.subfigures(1, 2, squeeze=False)[0]
    for half, temperature in zip(halves, published.TEMPERATURES, strict=True):
        half.suptitle(temperature_title(temperature))
        for example in (one for one in examples if one.temperature == temperature):
            sky = AllSky(half.add_subplot(rows, 2, example.number + 1), labels=False, columns=240)
            draw_skymap(sky, example.skymap)
            sky.pulsars(example.array.positions, s=30, linewidths=0.4)
            sky.source(published.SOURCE, s=50, linewidths=1)
            fraction = example.skymap.credible_area(0.9) / published.WHOLE_SKY
            sky.axes.set_title(f"Ω90 = {fraction:.3g} of the sky", fontsize="small")
    figure.suptitle(
        f"{examples[0].pulsars} pulsars (stars) and a source (circle) of SNR "
        f"{published.EXAMPLE_SNR}; grey is outside the 90% region"
    )
    return figure


@drawing
def plot_orientation(areas: Table) -> Figure:
    """Ω90 over inclination and polarisation: its histogram, its two margins, and the grid."""
    figure = Figure(figsize=(12, 5.6), dpi=100, layout="constrained")
    label = "Ω90 (deg²)"
    halves = figure.subfigures(2, 1, squeeze=False)[:, 0]
    for row, temperature in zip(halves, published.TEMPERATURES, strict=True):
        rows = select(areas, temperature=temperature).as_array()
        rows.sort(order=["cos_iota", "psi"])
        cos_iota, psi = np.unique(rows["cos_iota"]), np.unique(rows["psi"])
        grid = rows["area_90"].reshape(len(cos_iota), len(psi))
        histogram, by_inclination, by_psi, both = row.subplots(1, 4)
        histogram.hist(grid.ravel(), bins=20, color="0.5")
        histogram.set(xlabel=label, ylabel="Orientations")
        for axes, angle, values, name in [
            (by_inclination, cos_iota, grid, "cos ι"),
            (by_psi, psi, grid.T, "ψ (rad)"),
        ]:
            axes.plot(angle, values, ".", color="0.7", markersize=4)
            axes.plot(angle, values.mean(axis=1), "o-", markersize=4)
            axes.set(xlabel=name, ylabel=label)
        row.colorbar(both.pcolormesh(psi, cos_iota, grid, cmap="viridis_r"), label=label)
        both.set(xlabel="ψ (rad)", ylabel="cos ι")
        row.suptitle(temperature_title(temperature))
    return figure


def _plot_releases(
    maps: Table,
    releases: Mapping[str, Sensitivity],
    temperature: int,
    for_joined: str,
    for_others: str,
    title: str,
) -> Figure:
    fields = []
    for place, name in enumerate(releases):
        column = for_others if place else for_joined
        sky = select(maps, temperature=temperature, array=name)
        fields.append(quantity_field(name, column, sky[column], releases[name].positions))
    if for_others != "snr":
        title += f". {temperature_title(temperature)}"
    return plot_fields(fields, title)
