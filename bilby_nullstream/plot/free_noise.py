"""The posteriors of free noise: the background's, and each pulsar's red noise."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from bilby_nullstream._drawing import drawing
from bilby_nullstream.model.posterior import BackgroundMarginal

_LABELS = {"log10_amplitude": "Background amplitude, log₁₀ A", "gamma": "Background slope, γ"}


@drawing
def plot_background(
    marginals: Mapping[str, BackgroundMarginal], signal: str = "a binary"
) -> Figure:
    """One panel for each free parameter, without the signal and with it."""
    figure = Figure(figsize=(1.5 + 3.5 * len(marginals), 3.4), dpi=130, layout="constrained")
    panels = figure.subplots(1, len(marginals), squeeze=False)[0]
    for axes, (name, marginal) in zip(panels, marginals.items(), strict=True):
        values, alone = marginal.values, marginal.density_without_binary
        both = marginal.density_with_binary
        axes.fill_between(values, alone, color="0.75", label=f"without {signal}")
        axes.plot(values, both, color="firebrick", label=f"with {signal}")
        seen = values[(alone > 1e-4 * alone.max()) | (both > 1e-4 * both.max())]
        margin = 0.2 * (seen[-1] - seen[0])
        axes.set_xlim(max(seen[0] - margin, values[0]), min(seen[-1] + margin, values[-1]))
        axes.set(xlabel=_LABELS[name], ylabel="Probability density", ylim=(0, None))
    panels[0].legend(frameon=False)
    return figure


@drawing
def plot_red_noise(table: Table) -> Figure:
    """The medians and 90% intervals in a result's ``red_noise`` table."""
    figure = Figure(figsize=(7, 1.6 + 0.24 * len(table)), dpi=130, layout="constrained")
    axes, rows = figure.subplots(1, 2, sharey=True), np.arange(len(table))
    labels = {"log10_amplitude": r"$\log_{10} A$", "gamma": r"slope $\gamma$"}
    for axis, (parameter, label) in zip(axes, labels.items(), strict=True):
        for shift, case, colour in [(-0.17, "without", "0.5"), (0.17, "with", "C0")]:
            low, median, high = np.asarray(table[f"{parameter}_{case}_binary"]).T
            errors = [median - low, high - median]
            style = {"fmt": "o", "markersize": 3, "color": colour, "label": f"{case} the binary"}
            axis.errorbar(median, rows + shift, xerr=errors, **style)
        axis.set_xlabel(label)
        axis.grid(axis="x", alpha=0.3)
    axes[0].set_yticks(rows, list(table["name"]), fontsize=8, parse_math=False)
    axes[0].set_ylim(len(table) - 0.4, -0.6)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.suptitle("Each pulsar's red noise: medians and 90% intervals")
    return figure
