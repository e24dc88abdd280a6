"""Panels that each show a positive quantity over the sky, such as an SNR or an area."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import healpy as hp
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bilby_nullstream._drawing import drawing
from bilby_nullstream._typing import Array
from bilby_nullstream.sky.panels import AllSky

# For each column of a forecast: its label, the paper's contours, and its colours.
_QUANTITIES = {
    "snr": ("SNR", (), "cividis"),
    "area_90": ("Ω90 (deg²)", (20, 50, 100, 200, 500, 1000), "viridis_r"),
    "gain": ("R", (2, 5, 10, 20, 50, 100), "OrRd"),
    "normalised_gain": ("R at equal SNR", (1, 2, 5, 10, 20), "OrRd"),
}


class SkyField(NamedTuple):
    """``values`` are at the centres of a nested HEALPix map, and are interpolated between them.

    Panels with the same ``label`` share a colour scale. ``marked`` is a direction to circle.
    """

    title: str
    label: str
    values: Array
    pulsars: Any
    contours: Sequence[float] = ()
    colours: str = "viridis"
    marked: tuple[float, float] | None = None


def quantity_field(title: str, column: str, values: Array, pulsars: Any) -> SkyField:
    """One column of a forecast, drawn as the paper draws it."""
    label, contours, colours = _QUANTITIES[column]
    return SkyField(title, label, np.asarray(values), pulsars, contours, colours)


@drawing
def plot_fields(fields: Sequence[SkyField], title: str, columns: int = 2) -> Figure:
    """The fields row by row, on logarithmic scales."""
    columns = min(columns, len(fields))
    rows = -(-len(fields) // columns)
    width = 4.25 * columns if columns > 1 else 7.2
    height = rows * (2.1 if columns > 1 else 3.6) + 0.25 * (title.count("\n") + 1)
    figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
    for place, field in enumerate(fields, 1):
        alike = np.concatenate([_positive(f.values) for f in fields if f.label == field.label])
        scale = LogNorm(alike.min(), max(alike.max(), 1.01 * alike.min()))
        _draw(figure, AllSky(figure.add_subplot(rows, columns, place), columns=360), field, scale)
    figure.suptitle(title, parse_math=False, fontsize="medium", wrap=True)
    return figure


def _positive(values: Array) -> Array:
    return np.clip(np.nan_to_num(np.asarray(values, float)), 1e-12, 1e12)


def _draw(figure: Figure, sky: AllSky, field: SkyField, scale: LogNorm) -> None:
    logs = np.log(_positive(field.values))
    image = sky.sample(
        lambda ra, dec: np.exp(hp.get_interp_val(logs, np.pi / 2 - dec, ra, nest=True))
    )
    painted = sky.paint(image, norm=scale, cmap=field.colours)
    bar = figure.colorbar(painted, ax=sky.axes, label=field.label, shrink=0.8, pad=0.02)
    decades = np.ptp(np.log10(painted.get_clim()))
    steps = (1,) if decades > 2.5 else (1, 2, 5)
    bar.locator = MaxNLocator(5) if decades < 0.8 else LogLocator(subs=steps)
    bar.formatter = FuncFormatter(lambda value, _: f"{value:,g}")
    bar.minorformatter = NullFormatter()
    if levels := [level for level in field.contours if image.min() < level < image.max()]:
        # Labels are not clipped, so nothing may be contoured beyond the map's edge.
        y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in image.shape), indexing="ij")
        lines = sky.contour(
            np.ma.masked_where(x**2 + y**2 > 1, image), levels, colors="black", linewidths=0.6
        )
        for text in sky.axes.clabel(lines, fmt="%g", fontsize=7, inline=False):
            text.set_path_effects([withStroke(linewidth=2, foreground="white")])
    sky.pulsars(field.pulsars, s=30, linewidths=0.4)
    if field.marked is not None:
        sky.source(field.marked)
    sky.axes.set(xlabel="", ylabel="")
    sky.axes.set_title(field.title, parse_math=False, fontsize="medium")
