"""The figure of a host ranking: the galaxies on the map, and the leaders' probabilities."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from bilby_nullstream._colours import BLUE
from bilby_nullstream._drawing import drawing, set_headline
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.sky.figure import CLOSE_UP_AREA, draw_skymap, region_around_peak
from bilby_nullstream.sky.panels import AllSky, CloseUp, SkyPanel
from bilby_nullstream.sky.skymap import SkyMap

_LEADERS, _NUMBERED = 12, 5
_MOST_DOTS, _MOST_IN_REGION = 20_000, 1000  # any more would hide the map


@drawing
def plot_hosts(
    table: Table, skymap: SkyMap, by_mass: bool, title: str, warnings: Sequence[str]
) -> Figure:
    """The map with its galaxies, the leaders' probabilities, and the masses that they need.

    If the ranking is ``by_mass``, the probabilities from position alone are marked too.
    """
    leaders = table[:_LEADERS]
    has_masses = "chirp_mass" in leaders.colnames
    small = skymap.credible_area(0.9) < CLOSE_UP_AREA
    heights = [3.6, 1.1 + 0.2 * len(leaders)]
    figure = Figure(figsize=(7.5, sum(heights) + 0.7), dpi=130, layout="constrained")
    upper, lower = figure.subfigures(2, squeeze=False, height_ratios=heights)[:, 0]
    sky_axes, others = upper.subplots(), lower.subplots(1, 1 + has_masses, squeeze=False)[0]
    sky = _panel(sky_axes, table, skymap) if small else AllSky(sky_axes)
    _draw_galaxies(sky, table, skymap)
    _draw_probabilities(others[0], leaders, by_mass)
    if has_masses:
        _draw_masses(others[1], leaders)
    for axes in others:
        axes.set_ylim(len(leaders) - 0.4, -0.6)
    set_headline(figure, title, warnings, "hosts.ecsv", size="medium", wrap=True)
    return figure


def _panel(axes: Axes, table: Table, skymap: SkyMap) -> SkyPanel:
    """A close-up of the map's peak that takes in the numbered galaxies, if one can."""
    ra, dec, radius = region_around_peak(skymap)
    first = unit_vector(*(np.radians(np.array(table[n][:_NUMBERED])) for n in ("ra", "dec")))
    farthest = float(np.linalg.norm(first - unit_vector(ra, dec), axis=1).max())
    return CloseUp(axes, ra, dec, max(radius, 1.2 * farthest)) if farthest < 1 else AllSky(axes)


def _draw_galaxies(sky: SkyPanel, table: Table, skymap: SkyMap) -> None:
    draw_skymap(sky, skymap)
    shown = table[:_MOST_DOTS]
    if np.sum(shown["credible_level"] <= 0.9) > _MOST_IN_REGION:
        shown = shown[:_MOST_IN_REGION]
    label = "galaxies" if len(shown) == len(table) else f"the first {len(shown):,}"
    ra, dec = np.radians(np.array(shown["ra"])), np.radians(np.array(shown["dec"]))
    size = 7 if isinstance(sky, CloseUp) else 1
    sky.scatter(ra, dec, s=size, color="0.25", linewidths=0, label=label)
    ra, dec = ra[:_LEADERS], dec[:_LEADERS]
    sky.scatter(ra, dec, s=45, color=BLUE, edgecolors="white", zorder=6, label="leaders")
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for rank, place in enumerate(
        zip(*sky.project(ra[:_NUMBERED], dec[:_NUMBERED]), strict=True), 1
    ):
        sky.axes.annotate(
            str(rank), place, (4, 3), textcoords="offset points", path_effects=halo, zorder=7
        )
    sky.axes.set_title("50% (dashed) and 90% regions", fontsize="medium")
    sky.axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _draw_probabilities(axes: Axes, leaders: Table, by_mass: bool) -> None:
    places = np.arange(len(leaders))
    axes.barh(places, 100 * leaders["probability"], color=BLUE)
    if by_mass:
        axes.plot(
            100 * leaders["sky_probability"], places, "k|", markersize=12, label="position alone"
        )
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
    names = [f"{rank}. {str(name)[:24]}" for rank, name in enumerate(leaders["name"], 1)]
    axes.set_yticks(places, names, parse_math=False)
    axes.set_xlabel("Probability (%), if the host is listed")
    axes.locator_params(axis="x", nbins=4)


def _draw_masses(axes: Axes, leaders: Table) -> None:
    places = np.arange(len(leaders))
    low, middle, high = (np.log10(leaders[f"chirp_mass{end}"]) for end in ("_low", "", "_high"))
    axes.hlines(places, low, high, color=BLUE)
    axes.plot(middle, places, "o", color=BLUE, label="chirp mass needed (90%)")
    if "black_hole_mass" in leaders.colnames:
        masses = np.log10(leaders["black_hole_mass"])
        axes.plot(masses, places, "kx", label="black hole's total mass")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
    axes.set(yticks=places, yticklabels=[], xlabel="log10 of mass in solar masses")
