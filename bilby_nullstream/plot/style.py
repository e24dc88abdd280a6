"""What the figures share: colours that colour-blind readers tell apart, and panels of residuals."""

import math

import numpy as np
from matplotlib.axes import Axes

from bilby_nullstream._typing import Array

BLUE, RED, GREEN = "#0072b2", "#d55e00", "#009e73"
_MOST_POINTS, _LARGEST_KEPT = 4000, 100  # in one panel


def draw_whitened(axes: Axes, days: Array, values: Array, colour: str = BLUE) -> None:
    """Residuals in sigmas, over the band that holds 95%. A long series keeps its largest ones."""
    thinned = np.arange(0, len(values), math.ceil(len(values) / _MOST_POINTS))
    points = np.union1d(thinned, np.argsort(np.abs(values))[-_LARGEST_KEPT:])
    axes.axhspan(-2, 2, color="0.9", linewidth=0)
    axes.plot(days[points], values[points], ".", color=colour, ms=2.5, mew=0)
    axes.locator_params(nbins=4)
