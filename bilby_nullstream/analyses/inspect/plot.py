"""The array at a glance, and each pulsar's whitened residuals."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bilby_nullstream._colours import BLUE, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream._text import counted
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.noise.inner_product import NoiseFit
from bilby_nullstream.noise.outliers import Outliers
from bilby_nullstream.plot.panels import draw_whitened
from bilby_nullstream.sky.panels import AllSky

MAX_PANELS = 120

_NAMED_ON_SKY = 10


def _shown(fits: Sequence[NoiseFit], shares: Array) -> list[int]:
    """Of a very large array, the pulsars that do not fit and then the most sensitive."""
    return sorted(np.lexsort(np.array([-shares, [fit.fits for fit in fits]]))[:MAX_PANELS].tolist())


def _subset(total: int) -> str:
    return f" ({MAX_PANELS} of {total} pulsars)" if total > MAX_PANELS else ""


@drawing
def plot_array(
    array: PulsarArray,
    days: Sequence[Array],
    fits: Sequence[NoiseFit],
    shares: Array,
    frequency: float,
) -> Figure:
    """The pulsars on the sky, when each was observed, and its share of the sensitivity."""
    colours = np.array([BLUE if fit.fits else RED for fit in fits])
    shown = sorted(_shown(fits, shares), key=lambda index: shares[index])
    rows_height = 0.8 + 0.16 * len(shown)
    figure = Figure(figsize=(8, 4.4 + rows_height), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[4.4, rows_height])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    sky = AllSky(top.add_subplot())
    sky.pulsars(array, s=25 + 600 * shares / (shares.max() or 1), color=colours)
    for index in np.argsort(-shares)[:_NAMED_ON_SKY]:
        pulsar = array.pulsars[index]
        where = tuple(map(float, sky.project(pulsar.ra, pulsar.dec)))
        style = {"textcoords": "offset points", "fontsize": 7, "parse_math": False, "zorder": 5}
        sky.axes.annotate(pulsar.name, where, (7, 5), **style)  # type: ignore[arg-type]
    misfit = "; orange: the noise model does not fit" if RED in colours else ""
    top.suptitle(f"{array.describe()}{misfit}", fontsize=11)

    dates, bars = bottom.subplots(1, 2, sharey=True, width_ratios=[2, 1])
    for row, index in enumerate(shown):
        seen = np.unique(np.round(days[index]))
        dates.plot(seen, np.full(len(seen), row), "|", color=colours[index], ms=5, mew=0.5)
    names = [array.names[index] for index in shown]
    dates.set_yticks(range(len(shown)), names, fontsize=7, parse_math=False)
    dates.set(xlabel=f"MJD of the TOAs{_subset(len(array))}", ylim=(-0.7, len(shown) - 0.3))
    bars.barh(range(len(shown)), 100 * shares[shown], color=colours[shown])
    bars.set_xlabel(f"share of SNR² at {frequency * 1e9:.4g} nHz (%)")
    return figure


@drawing
def plot_whitened_residuals(
    days: Sequence[Array],
    fits: Sequence[NoiseFit],
    shares: Array,
    whitened: Sequence[Array],
    outliers: Mapping[str, Outliers],
) -> Figure:
    """One panel a pulsar. If its model is right, they are white, and 95% lie in the band."""
    shown = _shown(fits, shares)
    columns = min(math.ceil(math.sqrt(len(shown) / 1.5)), max(3, math.ceil(len(shown) / 12)))
    rows = math.ceil(len(shown) / columns)
    width, height = 2.5 * columns + 1, 1.2 * rows + 0.9
    figure = Figure(figsize=(width, height))
    # Fixed margins, since an automatic layout of many panels takes seconds.
    margins = {"left": 0.8 / width, "right": 1 - 0.2 / width, "wspace": 0.2}
    margins |= {"bottom": 0.65 / height, "top": 1 - 0.3 / height, "hspace": 0.35}
    grid = figure.add_gridspec(rows, columns, **margins)
    first, last = min(map(np.min, days)), max(map(np.max, days))
    for place, index in enumerate(shown):
        fit, values = fits[index], whitened[index]
        axes = figure.add_subplot(grid[place])
        found = outliers.get(fit.name)
        flagged = found.rows if found else np.empty(0, int)
        kept = np.delete(days[index], flagged), np.delete(values, flagged)
        draw_whitened(axes, *kept, BLUE if fit.fits else RED)
        axes.plot(days[index][flagged], values[flagged], "x", color="k", ms=4, mew=0.9)
        ratio = f"{fit.chi2 / fit.dof:.3g}" if fit.dof > 0 else "–"
        title = f"{fit.name}  χ²/dof {ratio}{'' if fit.fits else ', misfit'}"
        title += f", {counted(len(flagged), 'outlier')}" if found else ""
        axes.set_title(title, fontsize=8, pad=3, parse_math=False)
        reach, margin = max(4.5, 1.08 * np.abs(values).max()), 0.02 * (last - first) + 1
        axes.set(xlim=(first - margin, last + margin), ylim=(-reach, reach))
        axes.tick_params(labelsize=7, labelbottom=place + columns >= len(shown))
    key = "      × outlier; the TOAs of an outlying epoch share one" if outliers else ""
    figure.supxlabel(f"MJD{_subset(len(days))}{key}", fontsize=10, y=0.1 / height)
    figure.supylabel("whitened residual (σ)", fontsize=10, x=0.1 / width)
    return figure
