"""The paper's figures of Ω90 against SNR and the number of pulsars, a column a temperature."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bilby_nullstream._drawing import drawing
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.reproduce import published
from bilby_nullstream.analyses.reproduce.summaries import LOUD_SNR, MANY_PULSARS, groups, select

Tables = Mapping[str, Table]

_SNR_TICKS = (1, 2, 3, 5, 7, 10, 15, 20, 30)
_COLOURS = dict(
    zip(published.PULSAR_COUNTS, colormaps["turbo"](np.linspace(0.05, 0.95, 7)), strict=True)
)
_AREA = "Ω90 (deg²)"


def temperature_title(temperature: int) -> str:
    return (
        "Temperature 1: exact" if temperature == 1 else f"Temperature {temperature}: as the paper"
    )


def _panels(title: str, *labels: str, against_snr: bool = True) -> tuple[Figure, Array]:
    """A row of logarithmic axes for each label."""
    figure = Figure(figsize=(10, 2 + 2.6 * len(labels)), dpi=100, layout="constrained")
    heights = [2, 1][: len(labels)]
    axes = figure.subplots(
        len(labels), 2, sharex=True, sharey="row", squeeze=False, height_ratios=heights
    )
    for row, label in zip(axes, labels, strict=True):
        row[0].set(xscale="log", yscale="log", ylabel=label)
    for column, temperature in zip(axes.T, published.TEMPERATURES, strict=True):
        ticks = _SNR_TICKS if against_snr else published.PULSAR_COUNTS
        column[0].set_title(temperature_title(temperature), fontsize="medium")
        column[-1].set_xticks(ticks, map(str, ticks))
        column[-1].xaxis.set_minor_locator(NullLocator())
        column[-1].set_xlabel("SNR" if against_snr else "Number of pulsars")
    if labels[0] == _AREA:
        to_fraction = (lambda a: a / published.WHOLE_SKY, lambda f: f * published.WHOLE_SKY)
        axes[0, 1].secondary_yaxis("right", functions=to_fraction).set_ylabel("Fraction of the sky")
    figure.suptitle(title)
    return figure, axes


def _counts(tables: Tables) -> tuple[int, int]:
    """The number of arrays at every SNR, and in the larger runs."""
    return int(tables["scaling"]["arrays"].min()), int(tables["scaling"]["arrays"].max())


def _fit_line(axes: Axes, fits: Table, x: Array, colour: object) -> str:
    """Draw a fitted power law, if there is one, and return its slope for a legend."""
    if not len(fits):
        return ""
    law = fits["area_90_at_one"][0] * np.asarray(x, float) ** fits["slope"][0]
    axes.plot(x, law, "--", color=colour, linewidth=1)
    return f", slope {fits['slope'][0]:.2f}".replace("-", "−")


@drawing
def plot_against_snr(tables: Tables) -> Figure:
    """Medians and full ranges for 3, 10 and 100 pulsars, with their power laws."""
    few = _counts(tables)[0]
    title = f"Median and range of {few} arrays, with power laws fitted from SNR {LOUD_SNR} up"
    figure, axes = _panels(title, _AREA)
    for panel, temperature in zip(axes[0], published.TEMPERATURES, strict=True):
        for pulsars, shift in [(3, 0.985), (10, 1), (100, 1.015)]:
            key = {"temperature": temperature, "arrays": few, "pulsars": pulsars}
            rows, colour = select(tables["scaling"], **key).as_array(), _COLOURS[pulsars]
            slope = _fit_line(panel, select(tables["snr_power_laws"], **key), np.r_[5, 30], colour)
            middle = rows["median_area_90"]
            reach = [middle - rows["least_area_90"], rows["greatest_area_90"] - middle]
            label = f"{pulsars} pulsars{slope}"
            panel.errorbar(shift * rows["snr"], middle, reach, fmt="o", color=colour, label=label)
        panel.legend(fontsize="small", loc="lower left")
    return figure


@drawing
def plot_spread(tables: Tables) -> Figure:
    """Medians for every number of pulsars, and the spread among arrays."""
    few, many = _counts(tables)
    title = f"Median and spread of {few} arrays (solid) and of {many} (dashed)"
    figure, axes = _panels(title, _AREA, "Standard deviation / mean")
    axes[1, 0].set_yscale("linear")
    for key, rows in groups(tables["scaling"], "temperature", "arrays", "pulsars"):
        top, bottom = axes[:, published.TEMPERATURES.index(key["temperature"])]
        line, label = ("-", f"{key['pulsars']} pulsars") if key["arrays"] == few else ("--", None)
        style = {"color": _COLOURS[key["pulsars"]], "linestyle": line, "linewidth": 1.2}
        top.plot(rows["snr"], rows["median_area_90"], label=label, **style)
        bottom.plot(rows["snr"], rows["relative_spread"], **style)
    axes[0, 0].legend(fontsize="small")
    return figure


@drawing
def plot_against_pulsars(tables: Tables) -> Figure:
    """Medians at each SNR, with power laws from ten pulsars up."""
    few, many = _counts(tables)
    title = f"Median of {many} arrays, with power laws (dashed), and of {few} (grey, other SNRs)"
    figure, axes = _panels(title, _AREA, against_snr=False)
    for panel, temperature in zip(axes[0], published.TEMPERATURES, strict=True):
        larger = select(tables["scaling"], temperature=temperature, arrays=many)
        smaller = select(tables["scaling"], temperature=temperature, arrays=few)
        for key, rows in groups(smaller, "snr"):
            if key["snr"] not in larger["snr"]:
                panel.plot(rows["pulsars"], rows["median_area_90"], color="0.8", linewidth=0.8)
        for place, (key, rows) in enumerate(groups(larger, "snr")):
            fits = select(tables["pulsar_power_laws"], temperature=temperature, arrays=many, **key)
            slope = _fit_line(panel, fits, np.r_[MANY_PULSARS, 100], f"C{place}")
            label = f"SNR {key['snr']}{slope}"
            panel.plot(rows["pulsars"], rows["median_area_90"], f"oC{place}", label=label)
        panel.legend(fontsize="x-small", loc="lower left")
    return figure


@drawing
def plot_fisher(tables: Tables) -> Figure:
    """How far the Fisher matrix underestimates the area."""
    few, many = _counts(tables)
    title = f"Median Ω90 over the Fisher matrix's, in {few} arrays (solid) and in {many} (dashed)"
    figure, axes = _panels(title, "Ratio")
    for key, rows in groups(tables["fisher"], "temperature", "arrays", "pulsars"):
        panel = axes[0, published.TEMPERATURES.index(key["temperature"])]
        line, label = ("-", f"{key['pulsars']} pulsars") if key["arrays"] == few else ("--", None)
        panel.plot(rows["snr"], rows["ratio"], line, color=_COLOURS[key["pulsars"]], label=label)
    for panel, temperature in zip(axes[0], published.TEMPERATURES, strict=True):
        panel.axhline(temperature, color="black", linewidth=0.7)
    axes[0, 0].legend(fontsize="small", ncols=2, loc="lower right")
    return figure
