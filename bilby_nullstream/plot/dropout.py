"""The evidence that is left without each pulsar."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bilby_nullstream._colours import BLUE, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD

_MOST_PULSARS = 30


@drawing
def plot_dropout(table: Table) -> Figure:
    """The first rows of a result's ``dropout`` table."""
    shown = table[:_MOST_PULSARS]
    figure = Figure(figsize=(7, 1.9 + 0.24 * len(shown)), dpi=130, layout="constrained")
    axes = figure.subplots()
    draw_dropout(axes, shown, table.meta["log_bayes_factor_with_all"])
    axes.set_yticks(range(len(shown)), [str(n)[:20] for n in shown["name"]], parse_math=False)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    which = "" if len(shown) == len(table) else f": the {len(shown)} that add the most"
    figure.suptitle(f"The evidence without each pulsar{which}")
    return figure


def draw_dropout(axes: Axes, table: Table, with_all: float) -> None:
    """A row for each ``log_bayes_factor_without``, in red where no evidence is left."""
    values, places = np.asarray(table["log_bayes_factor_without"]), np.arange(len(table))
    axes.axvline(with_all, color="0.4", linewidth=1, label="with every pulsar")
    threshold = f"least evidence (ln B = {EVIDENCE_THRESHOLD:g})"
    axes.axvline(EVIDENCE_THRESHOLD, color=RED, linewidth=1, linestyle="--", label=threshold)
    axes.hlines(places, with_all, values, color="0.75")
    colours = [RED if value < EVIDENCE_THRESHOLD else BLUE for value in values]
    axes.scatter(values, places, color=colours, zorder=3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
    axes.set_xlabel("ln B without this pulsar")
    axes.locator_params(axis="x", nbins=5)
