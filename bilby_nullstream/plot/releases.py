"""The figures that set each release alone beside them all, which come last in every argument."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from bilby_nullstream._colours import BLUE, GREEN, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream._text import area_text
from bilby_nullstream._typing import Array
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.plot.panels import frequency_axis, log_axis
from bilby_nullstream.plot.sky_fields import SkyField, plot_fields
from bilby_nullstream.sky.figure import draw_skymap
from bilby_nullstream.sky.panels import AllSky
from bilby_nullstream.sky.skymap import SkyMap


@drawing
def plot_limits(table: Table) -> Figure:
    """Each release's limit in the bands that were compared, and the joined one in every band."""
    figure = Figure(figsize=(8.5, 4.6), dpi=120, layout="constrained")
    axes, each = figure.subplots(), _by_release(table)
    alone = zip(cycle([BLUE, RED, GREEN]), cycle("os^Dv"))
    styles = [*(next(alone) for _ in range(len(each) - 1)), ("black", ".")]
    handles = []
    for own, (colour, marker) in zip(each.values(), styles, strict=True):
        nanohertz, limits = 1e9 * np.array(own["frequency"]), np.array(own["h_limit"])
        factor = 1 + np.array(own.columns.get("h_limit_error", 0)) / limits
        axes.vlines(nanohertz, limits / factor, limits * factor, color=colour, alpha=0.45)
        is_joined = marker == "."
        width, line = (1.8, "-") if is_joined else (0.8, ":")
        shown = "" if is_joined and len(own) > 100 else marker
        handles += axes.plot(nanohertz, limits, line + shown, color=colour, ms=5, linewidth=width)
    labels = list(each)
    for flag, mark, label in [("set_by_prior", "x", "set by the prior"), ("rough", "o", "rough")]:
        if len(doubted := table[table[flag]]):
            points = 1e9 * doubted["frequency"], doubted["h_limit"]
            handles += axes.plot(*points, mark, color="0.3", markersize=10, fillstyle="none")
            labels.append(label)
    frequency_axis(axes, 1e9 * np.array(table["frequency"]))
    log_axis(axes)
    axes.set(xlabel="Frequency (nHz)", ylabel="Limit on h")
    legend = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle("95% upper limits of each release alone, and of all together")
    return figure


def plot_sky(table: Table, pulsars: Mapping[str, Array]) -> Figure:
    """The limits for a known direction, on one colour scale."""
    label = "Limit on h / 10⁻¹⁵"
    fields = [
        SkyField(name, label, 1e15 * np.array(own["h_limit"]), pulsars[name], colours="viridis_r")
        for name, own in _by_release(table).items()
    ]
    at = f"{table.meta['frequency'] * 1e9:.3g} nHz"
    return plot_fields(fields, f"95% upper limits for a known direction, at {at}")


@drawing
def plot_maps(maps: Mapping[str, tuple[SkyMap, float]], pulsars: Mapping[str, Array]) -> Figure:
    """Each one's map and ln B, with the last one's peak circled in the others."""
    rows, joined = -(-len(maps) // 2), list(maps.values())[-1][0]
    figure = Figure(figsize=(8.5, 2.5 * rows + 0.3), dpi=130, layout="constrained")
    for place, (name, (skymap, log_b)) in enumerate(maps.items(), 1):
        sky = AllSky(figure.add_subplot(rows, 2, place), columns=360)
        draw_skymap(sky, skymap)
        sky.pulsars(pulsars[name], s=45, linewidths=0.4)
        sky.source(joined.peak)
        area = area_text(skymap.credible_area(0.9))
        found = area if log_b >= EVIDENCE_THRESHOLD else "no evidence"
        title = f"{name}: " + f"ln B = {log_b:z,.1f}, {found}".replace("-", "−")
        sky.axes.set(xlabel="", ylabel="")
        sky.axes.set_title(title, parse_math=False, fontsize="medium")
    figure.suptitle("The 50% and 90% regions. The circle marks the joined map's peak")
    return figure


def _by_release(table: Table) -> dict[str, Table]:
    return {
        name: table[table["release"] == name] for name in dict.fromkeys(table["release"].tolist())
    }
