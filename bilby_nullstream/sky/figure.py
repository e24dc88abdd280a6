"""The figure of a sky map: the whole sky, and a close-up when the region is small."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

from bilby_nullstream._drawing import drawing, set_headline
from bilby_nullstream._text import area_text
from bilby_nullstream._typing import Array
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.constants import SQUARE_DEGREES_PER_STERADIAN
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.density import SkyDensity
from bilby_nullstream.sky.panels import AllSky, CloseUp, SkyPanel

CLOSE_UP_AREA = 1000.0  # deg²
_SPECK_AREA = 20.0  # deg²
_CLOSE_UP_REACH = np.radians(30)
_COLOURS = ListedColormap(colormaps["YlOrRd"](np.linspace(0.03, 1, 256)))
_GREY = "0.86"
_LINES: dict[float, Any] = {0.9: "solid", 0.5: "dashed"}


@drawing
def plot_skymap(skymap: SkyDensity, pulsars: Any = None, source: Any = None) -> Figure:
    """Probability density inside the 90% region, and grey outside it."""
    small = skymap.credible_area(0.9) < CLOSE_UP_AREA
    # Placed by hand, since a layout engine would double the time that the figure takes.
    figure = Figure(figsize=(8.5, 4.3) if small else (7.2, 4.9), dpi=150)
    sky = AllSky(figure.add_axes((0.07, 0.27, 0.55, 0.58) if small else (0.1, 0.23, 0.87, 0.65)))
    panels: list[SkyPanel] = [sky]
    if small:
        close_up = CloseUp(
            figure.add_axes((0.715, 0.31, 0.275, 0.545)), *region_around_peak(skymap)
        )
        _point_to(close_up, sky, skymap)
        panels.append(close_up)
    for panel in panels:
        image = draw_skymap(panel, skymap)
        if pulsars is not None:
            panel.pulsars(pulsars, clip_on=panel is not sky, s=60)
        if source is not None:
            panel.source(source)

    bar = figure.add_axes((0.05, 0.11, 0.33, 0.028))
    figure.colorbar(image, bar, orientation="horizontal", label="Probability per deg²")
    bar.tick_params(labelsize="small")
    bar.locator_params(nbins=5)
    bar.ticklabel_format(axis="x", scilimits=(-3, 4))
    handles = [*_region_handles(skymap), *sky.axes.get_legend_handles_labels()[0]]
    figure.legend(
        handles=handles, loc="lower right", bbox_to_anchor=(1, 0.01), ncols=2, frameon=False
    )
    warnings = skymap.meta.get("warnings") or ()
    set_headline(figure, _title(skymap), warnings, "summary.json", y=0.985, size="medium")
    return figure


def draw_skymap(panel: SkyPanel, skymap: SkyDensity) -> AxesImage:
    """Paint probability per deg² on a panel, with its 50% and 90% contours."""
    density = _density_image(panel, skymap)
    scale = 1 / SQUARE_DEGREES_PER_STERADIAN
    image = panel.paint(density * scale, cmap=_COLOURS, vmin=0, vmax=skymap.density.max() * scale)
    if density.min() < (edge := _edge(skymap, 0.9)):
        panel.contour(density, [-1, edge], filled=True, colors=_GREY)
    for level, line in _LINES.items():
        if density.min() < (edge := _edge(skymap, level)) < density.max():
            panel.contour(density, [edge], colors="0.15", linestyles=line, linewidths=0.8)
    return image


def region_around_peak(skymap: SkyDensity) -> tuple[float, float, float]:
    """The peak, and a radius that takes in all of the 90% region that lies near it."""
    inside = skymap.uniq[skymap.density >= skymap.credible_density(0.9)]
    chords = np.linalg.norm(
        unit_vector(*pixels.centres(inside)) - unit_vector(*skymap.peak), axis=1
    )
    sizes = np.sqrt(pixels.areas(inside))
    typical = np.sqrt(skymap.credible_area(0.9) / SQUARE_DEGREES_PER_STERADIAN) + sizes.min()
    near = chords < min(_CLOSE_UP_REACH, 8 * typical)
    return *skymap.peak, 1.4 * float((chords + sizes)[near].max())


def _edge(skymap: SkyDensity, level: float) -> float:
    """Just below the region's faintest pixel, so that rounding leaves that pixel inside."""
    return skymap.credible_density(level) * (1 - 1e-9)


def _density_image(panel: SkyPanel, skymap: SkyDensity) -> Array:
    """The density, with the corners of small pixels rounded. Coarse pixels stay plain to see."""
    density = panel.sample(skymap.density_at)
    inside = skymap.density >= skymap.credible_density(0.9)
    width = np.sqrt(np.median(skymap.pixel_areas[inside])) / panel.step
    if inside.sum() < 100 or width > 16:
        return density
    return gaussian_filter(density, 0.5 * width, mode="nearest")


def _point_to(close_up: CloseUp, sky: AllSky, skymap: SkyDensity) -> None:
    """Show on the whole sky where the close-up lies, however small it is."""
    ra, dec = (side.ravel() for side in close_up.border())
    x, y = sky.project(ra, dec)
    if max(np.ptp(x), np.ptp(y)) < 0.12:
        sky.scatter(*skymap.peak, marker="s", s=260, facecolors="none", edgecolors="firebrick")
    else:
        x[np.abs(np.diff(ra, append=ra[0])) > np.pi] = np.nan  # where it leaves the map's edge
        sky.axes.plot(x, y, color="firebrick", linewidth=0.9, zorder=5)
    close_up.axes.spines[:].set_color("firebrick")

    # A distant second mode can be smaller than a dot of the image, and must still be seen.
    ra, dec = pixels.centres(skymap.uniq[skymap.density >= skymap.credible_density(0.9)])
    _, one_a_degree = np.unique(np.round((ra + 1j * dec) * 180 / np.pi), return_index=True)
    if skymap.credible_area(0.9) < _SPECK_AREA:
        sky.scatter(ra[one_a_degree], dec[one_a_degree], s=6, color="firebrick", linewidths=0)


def _region_handles(skymap: SkyDensity) -> list[Any]:
    handles: list[Any] = []
    for level, line in _LINES.items():
        label = f"{level:.0%}: {area_text(skymap.credible_area(level))}"
        handles.append(Line2D([], [], color="0.15", linewidth=0.9, linestyle=line, label=label))
    return [*handles, Patch(color=_GREY, label="outside 90%")]


def _title(skymap: SkyDensity) -> str:
    title = "Sky position"
    if bounds := skymap.meta.get("frequency_range"):
        title += f", {bounds[0] * 1e9:.4g} to {bounds[1] * 1e9:.4g} nHz"
    elif isinstance(frequency := skymap.meta.get("frequency"), float):
        title += f" at {frequency * 1e9:.4g} nHz"
    title += {True: ", with pulsar terms", False: ", Earth term only", None: ""}[
        skymap.meta.get("pulsar_term")
    ]
    if skymap.log_bayes_factor is not None:
        title += f": ln B = {skymap.log_bayes_factor:,.1f}".replace("-", "−")
    # A figure gets passed on without its summary.
    is_detected = skymap.meta.get("detected", skymap.meta.get("has_evidence", True))
    return title + ", no detection" * (not is_detected)
