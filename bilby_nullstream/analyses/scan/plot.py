"""The figures of a search: its spectrum, and its upper limits."""

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bilby_nullstream._colours import BLUE, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream._text import number_text
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan.limits import Limits
from bilby_nullstream.analyses.scan.spectrum import BAND_COLUMNS
from bilby_nullstream.plot.panels import (
    PLAIN,
    frequency_axis,
    label_points,
    log_axis,
    verdict_title,
)
from bilby_nullstream.sky.panels import AllSky

_MARKED = 5


@drawing
def plot_spectrum(
    table: Table, candidates: Table, detected: bool, log_bayes_factor: float, in_noise: Array | None
) -> Figure:
    """2Fe and ln B against frequency, with the candidates and the peaks' ln B ``in_noise``."""
    figure = Figure(figsize=(7.5, 5.2), dpi=130, layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    has_bands = _has_bands(table)
    for axes, name in [(upper, "two_fe"), (lower, "log_bayes_factor")]:
        _curve(axes, table, name, color=BLUE)
        _shaded_axis(axes, table)
    shown = candidates[candidates["note"] != "sidelobe"][:_MARKED]
    is_sampled = "log_bayes_factor_error" in table.colnames
    ranked, height = (lower, "log_bayes_factor") if is_sampled else (upper, "two_fe")
    ranked.plot(1e9 * shown["frequency"], shown[height], "o", color=RED, label="candidates")
    if (apart := "log_bayes_factor_uncorrelated") in table.colnames:
        label = "ln B, were the background not correlated"
        _curve(lower, table, apart, color="0.45", linestyle="--", linewidth=1, label=label)
    if in_noise is not None:
        for chance, line in [(0.5, ":"), (0.01, "--")]:
            if chance * len(in_noise) >= 1:
                level = np.quantile(in_noise, 1 - chance)
                label = f"reached by {chance:.0%} of searches of noise"
                lower.axhline(level, color="0.3", linestyle=line, linewidth=1, label=label)
    if table["two_fe"].max() > 200:
        log_axis(upper)
        lower.set_yscale("symlog", linthresh=1)
        lower.yaxis.set_major_formatter(PLAIN)
        highest = max(1.0, table["log_bayes_factor"].max())
        lower.set_ylim(min(-1.5, 2 * table["log_bayes_factor"].min()), 10 * highest)
    ranked.margins(x=0.035, y=0.12)  # room for the labels
    tops = 1e9 * shown["frequency"]
    label_points(ranked, tops, shown[height], [f"{top:.3g}" for top in tops], color=RED)
    upper.set_ylabel("Largest 2Fe on the sky")
    lower.axhline(0, color="0.6", linewidth=0.8)
    lower.set(
        xlabel="Frequency (nHz)",
        ylabel="ln B in a known band" if has_bands else "ln B at a known frequency",
    )
    entries = {
        label: handle
        for axes in (upper, lower)
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=2 if len(entries) > 3 else 3,
        frameon=False,
        fontsize="small",
    )
    figure.suptitle(verdict_title(detected, log_bayes_factor, "search"))
    return figure


@drawing
def plot_limits(limits: Limits, pulsars: Any = None) -> Figure:
    """The limit and the distance against frequency, and the limit over the sky."""
    figure = Figure(figsize=(8.5, 4.4), dpi=140, layout="constrained")
    axes = figure.subplot_mosaic("hs;ds", width_ratios=[1, 1.15])
    table = limits.by_frequency
    nanohertz, flagged = 1e9 * np.array(table["frequency"]), np.array(table["set_by_prior"])
    axes["d"].sharex(axes["h"])
    for panel, name in [(axes["h"], "h_limit"), (axes["d"], "distance")]:
        _curve(panel, table, name, color=BLUE)
        if flagged.any():
            values = np.array(table[name])[flagged]
            panel.plot(nanohertz[flagged], values, "x", color=RED, label="set by the prior's edge")
        if np.isfinite(table[name]).any():
            log_axis(panel)
        _shaded_axis(panel, table)
    if is_sampled := "h_limit_error" in table.colnames:
        limit = np.array(table["h_limit"])
        factor = 1 + np.array(table["h_limit_error"]) / limit  # an error may exceed its limit
        ends = limit / factor, limit * factor
        axes["h"].vlines(nanohertz, *ends, color=BLUE, alpha=0.45, label="Monte Carlo error")
    if is_sampled or flagged.any() or table["blind"].any():
        axes["h"].legend(fontsize="small", loc="best")
    axes["h"].set_ylabel("Limit on h")
    axes["h"].tick_params(labelbottom=False)
    excluded = f"{limits.chirp_mass / 1e9:.3g} × $10^9$ M☉ excluded\nwithin (Mpc)"
    axes["d"].set(xlabel="Frequency (nHz)", ylabel=excluded)

    sky = AllSky(axes["s"], columns=480)
    values = np.array(limits.over_sky["h_limit"])
    values /= 10.0 ** (power := int(np.floor(np.log10(values.min()))))
    image = sky.paint(values, cmap="viridis_r", norm=LogNorm())
    label = f"Limit on h / $10^{{{power}}}$"
    bar = figure.colorbar(image, location="bottom", shrink=0.9, aspect=30, label=label)
    # Within a decade, matplotlib would label every minor tick, and the labels would overprint.
    ticks = np.geomspace(values.min(), values.max(), 5)
    bar.set_ticks(ticks.tolist(), labels=[number_text(tick) for tick in ticks])
    bar.minorticks_off()
    if (edge := limits.over_sky[limits.over_sky["set_by_prior"]]).as_array().size:
        ra, dec = (np.radians(np.array(edge[name])) for name in ("ra", "dec"))
        sky.scatter(ra, dec, marker="x", color=RED, s=10, linewidths=0.8)
    title = f"For a known direction, at {limits.sky_frequency * 1e9:.3g} nHz"
    if "rough" in limits.over_sky.colnames and len(
        rough := limits.over_sky[limits.over_sky["rough"]]
    ):
        ra, dec = (np.radians(np.array(rough[name])) for name in ("ra", "dec"))
        sky.scatter(ra, dec, marker="o", color="black", s=8, edgecolors="white", linewidths=0.4)
        title += "\nDots mark rough limits, which rest on few draws"
    if pulsars is not None:
        sky.pulsars(pulsars, s=45)
    axes["s"].set_title(title, size="medium")
    figure.suptitle(f"95% upper limits ({limits.signal})")
    return figure


@drawing
def plot_horizon(table: Table, over_sky: Table, chirp_mass: float, pulsars: Any = None) -> Figure:
    """The horizon and the number density against frequency, and one mass's horizon over the sky."""
    figure = Figure(figsize=(8.5, 7.2), dpi=120, layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=[1, 1.05], squeeze=False).flat
    labels = {"horizon": "Horizon (Mpc)", "number_density": "Limit on the density (Mpc$^{-3}$)"}
    if not np.isfinite(table["number_density"]).any():  # every band holds a signal
        del labels["number_density"]
    panels, masses = (
        upper.subplots(1, len(labels), squeeze=False)[0],
        np.unique(table["chirp_mass"]),
    )
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        for mass, colour in zip(
            masses, colormaps["viridis"](np.linspace(0, 0.85, len(masses))), strict=True
        ):
            rows = table[table["chirp_mass"] == mass]
            _curve(axes, rows, name, color=colour, label=f"{mass / 1e9:.3g}")
        ends = [table[x] for x in ("frequency", *BAND_COLUMNS) if x in table.colnames]
        frequency_axis(axes, 1e9 * np.ravel(ends))
        axes.set(xlabel="Frequency (nHz)", ylabel=label)
        if np.isfinite(table[name]).any():
            axes.set_yscale("log")
            axes.yaxis.set_minor_locator(NullLocator())
    upper.legend(
        *panels[0].get_legend_handles_labels(),
        title="Chirp mass ($10^9$ M☉)",
        loc="outside upper center",
        ncols=len(masses),
        frameon=False,
    )
    values = np.array(over_sky["horizon"][over_sky["chirp_mass"] == chirp_mass])
    if np.isfinite(values).any():
        sky = AllSky(lower.add_subplot(), columns=480)
        lower.colorbar(sky.paint(values), shrink=0.85, label="Horizon (Mpc)")
        if pulsars is not None:
            sky.pulsars(pulsars, s=55)
        where = f"{chirp_mass / 1e9:.3g} × $10^9$ M☉ at {over_sky.meta['frequency'] * 1e9:.3g} nHz"
        sky.axes.set_title(f"For a known direction: {where}", size="medium")
    figure.suptitle(f"Where binaries are excluded, at 95% ({table.meta['signal']})")
    return figure


def _has_bands(table: Table) -> bool:
    return (
        "frequency_low" in table.colnames and table["frequency_low"][0] < table["frequency_high"][0]
    )


def _curve(axes: Axes, table: Table, name: str, **style: Any) -> None:
    """A column against nanohertz: a step for each band, or else a line."""
    if _has_bands(table):
        edges = np.column_stack([table["frequency_low"], table["frequency_high"]]).ravel()
        axes.plot(1e9 * edges, np.repeat(table[name], 2), **style)
    else:
        axes.plot(1e9 * table["frequency"], table[name], marker="." * (len(table) < 30), **style)


def _shaded_axis(axes: Axes, table: Table) -> None:
    """Nanohertz, with the blind bands shaded."""
    nanohertz, blind = 1e9 * np.array(table["frequency"]), np.array(table["blind"])
    if _has_bands(table):
        nanohertz = 1e9 * np.column_stack([table["frequency_low"], table["frequency_high"]]).ravel()
        blind = blind.repeat(2)
    frequency_axis(axes, nanohertz)
    if blind.any():
        style: dict[str, Any] = {"color": "0.85", "transform": axes.get_xaxis_transform()}
        axes.fill_between(nanohertz, 0, 1, where=blind, label="blind", **style)
    axes.margins(x=0.01)
