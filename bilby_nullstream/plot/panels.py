"""Parts of figures: axes, labels, titles and panels of residuals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bilby_nullstream._colours import BLUE
from bilby_nullstream._typing import Array

PLAIN = "{x:g}"
_LETTER, _LINE = 0.01, 0.07  # a label's width for each letter and its height, in panels
_MOST_POINTS, _LARGEST_KEPT = 4000, 100  # in one panel


def draw_whitened(axes: Axes, days: Array, values: Array, colour: str = BLUE) -> None:
    """Residuals in sigmas, over the band that holds 95%. A long series keeps its largest ones."""
    thinned = np.arange(0, len(values), math.ceil(len(values) / _MOST_POINTS))
    points = np.union1d(thinned, np.argsort(np.abs(values))[-_LARGEST_KEPT:])
    axes.axhspan(-2, 2, color="0.9", linewidth=0)
    axes.plot(days[points], values[points], ".", color=colour, ms=2.5, mew=0)
    axes.locator_params(nbins=4)


def label_points(axes: Axes, x: Any, y: Any, labels: Sequence[str], **style: Any) -> None:
    """Each one's label, unless it would overprint that of an earlier point."""
    axes.autoscale_view()
    to_panel = axes.transScale + axes.transLimits
    taken: list[tuple[np.ndarray, int]] = []
    for *place, label in zip(x, y, labels, strict=True):
        spot = to_panel.transform(place)
        rooms = [
            (other, (_LETTER * (len(label) + length + 2) / 2, _LINE)) for other, length in taken
        ]
        if not any((abs(spot - other) < room).all() for other, room in rooms):
            taken.append((spot, len(label)))
            style.update(textcoords="offset points", ha="center", parse_math=False)
            style.update(path_effects=[withStroke(linewidth=3, foreground="white")])
            axes.annotate(label, (place[0], place[1]), (0, 6), **style)


def log_axis(axes: Axes) -> None:
    """A logarithmic y axis with a few short labels, however little of a decade it spans."""
    axes.set_yscale("log")
    low, high = axes.dataLim.intervaly
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(tick_text))
    axes.yaxis.set_minor_formatter(FuncFormatter(tick_text) if high < 3 * low else NullFormatter())


def tick_text(value: float, position: int | None = None) -> str:
    """A number, with any power of ten set as a journal sets it."""
    digits, _, power = f"{value:g}".partition("e")
    factor = "" if digits == "1" else rf"{digits}{{\times}}"
    return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$" if power else digits


def frequency_axis(axes: Axes, nanohertz: np.ndarray) -> None:
    """Logarithmic, if the frequencies are far apart."""
    if nanohertz.max() > 5 * nanohertz.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(PLAIN)
        axes.xaxis.set_minor_formatter(NullFormatter())


def verdict_title(detected: bool, log_bayes_factor: float, whole: str) -> str:
    """The title of a figure about a ``whole`` search, or list."""
    verdict = "A signal is favoured" if detected else "No detection"
    return f"{verdict}: ln B = {log_bayes_factor:,.2f} for the whole {whole}".replace("-", "−")
