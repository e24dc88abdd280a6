"""A candidate's waveform over each pulsar's residuals."""

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bilby_nullstream._colours import BLUE, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream._typing import Array

_MOST_PANELS = 80
_WIDTH, _PANEL_HEIGHT, _ABOVE, _BELOW = 8.5, 1.05, 0.85, 0.55  # inches
_BAND = "#9dbfdc"


@drawing
def plot_waveform(waveform: Table, residuals: Table) -> Figure:
    """A panel for each pulsar, those in which the signal stands highest above the errors first."""
    names = list(dict.fromkeys(waveform["name"].tolist()))
    pairs = [(_of(waveform, name), _of(residuals, name)) for name in names]
    order = np.argsort([-_loudness(*pair) for pair in pairs], kind="stable")[:_MOST_PANELS]
    columns = 2 if len(order) <= 12 else 3 if len(order) <= 36 else 4
    rows = -(-len(order) // columns)
    height = rows * _PANEL_HEIGHT + _ABOVE + _BELOW
    # Placed by hand, since a layout engine would double the time that the figure takes.
    figure = Figure(figsize=(_WIDTH, height), dpi=120)
    edges = {"top": 1 - _ABOVE / height, "bottom": _BELOW / height, "left": 0.09, "right": 0.985}
    grid = figure.add_gridspec(rows, columns, hspace=0.3, wspace=0.07 * columns, **edges)
    days = float(waveform["mjd"].min()), float(waveform["mjd"].max())
    for place, index in enumerate(order):
        axes, (band, points) = figure.add_subplot(grid[place]), pairs[index]
        value, error = 1e6 * points["residual"], 1e6 * points["residual_error"]
        low, high = 1e6 * band["low"], 1e6 * band["high"]
        axes.vlines(points["mjd"], value - error, value + error, color="0.6", lw=0.6, zorder=1)
        axes.plot(
            points["mjd"], value, ".", color="0.2", ms=4.5, mew=0, label="residuals", zorder=4
        )
        axes.fill_between(band["mjd"], low, high, color=_BAND, lw=0, label="90% band")
        axes.plot(band["mjd"], 1e6 * band["median"], color=BLUE, lw=0.9, label="median")
        if "injected" in band:
            true = 1e6 * band["injected"]
            axes.plot(band["mjd"], true, color=RED, lw=0.8, ls="--", label="injected")
        reach = 1.15 * max(
            -low.min(), high.max(), np.quantile(np.abs(value), 0.95), np.median(error)
        )
        axes.set(xlim=days, ylim=(-reach, reach))
        axes.set_title(names[index], loc="left", size="small", y=1, pad=2, parse_math=False)
        axes.yaxis.set_major_locator(MaxNLocator(3, symmetric=True, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_locator(MaxNLocator(4 if columns < 4 else 3, steps=[1, 2, 5, 10]))
        axes.tick_params(labelsize="small", labelbottom=place + columns >= len(order), pad=2)
    entries = axes.get_legend_handles_labels()
    middle = 0.5, 1 - 0.5 / height
    figure.legend(*entries, loc="center", bbox_to_anchor=middle, ncols=4, frameon=False)
    figure.supxlabel("Time (MJD)", size="medium", y=0.08 / height)
    figure.supylabel("Residual (µs)", size="medium", x=0.008)
    shown = "each pulsar" if len(order) == len(names) else f"{len(order)} of {len(names)} pulsars"
    figure.suptitle(f"The candidate's waveform in {shown}", y=1 - 0.08 / height)
    return figure


def _of(table: Table, pulsar: str) -> dict[str, Array]:
    rows = np.asarray(table["name"]) == pulsar
    return {name: np.asarray(table[name])[rows] for name in table.colnames}


def _loudness(band: dict[str, Array], points: dict[str, Array]) -> float:
    return float(np.var(band["median"]) * np.sum(points["residual_error"] ** -2.0))
