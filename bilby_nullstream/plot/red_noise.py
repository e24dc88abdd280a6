"""Each pulsar's red noise, without a binary and with one."""

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure


def plot_red_noise(table: Table) -> Figure:
    """The medians and 90% intervals in a result's ``red_noise`` table."""
    figure = Figure(figsize=(8, 1.6 + 0.24 * len(table)), dpi=130, layout="constrained")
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
