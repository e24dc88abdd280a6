"""The P-P plot of an injection campaign."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bilby_nullstream._drawing import drawing
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.checks.coverage import CONFIDENCE, binomial_interval, verdict


@drawing
def plot_pp(curves: Mapping[str, Sequence[float] | Array], title: str = "") -> Figure:
    """Coverage against credible level, for each labelled set of searched probabilities.

    The bands are the binomial intervals, level by level, of the smallest set.
    """
    figure = Figure(figsize=(6, 6), dpi=120, layout="constrained")
    axes = figure.add_subplot()
    levels = np.linspace(0, 1, 401)
    trials = min(len(searched) for searched in curves.values())
    for confidence, grey in [(CONFIDENCE, "0.9"), (0.95, "0.8")]:
        fewest, most = binomial_interval(trials, levels, confidence)
        label = f"chance, {100 * confidence:g}%"
        axes.fill_between(levels, fewest / trials, most / trials, color=grey, lw=0, label=label)
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.6)
    for label, searched in curves.items():
        edges = np.concatenate([[0], np.sort(searched), [1]])
        fractions = np.append(np.arange(len(searched) + 1) / len(searched), 1)
        axes.step(edges, fractions, where="post", label=f"{label}: {verdict(searched).word}")
    axes.text(0.03, 0.97, "regions too large", color="0.4", va="top")
    axes.text(0.97, 0.45, "regions too small", color="0.4", ha="right")
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    axes.set(xlabel="Credible level", ylabel="Fraction of sources inside the region")
    axes.set_title(title, parse_math=False, fontsize="medium")
    for text in axes.legend(loc="lower right", fontsize="small").get_texts():
        text.set_parse_math(False)
    return figure
