"""The figure of known candidates: their evidence and their limits, against frequency."""

import math

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from bilby_nullstream._colours import BLUE, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.plot.panels import frequency_axis, label_points, log_axis, verdict_title

_NAMED, _LONGEST_NAME = 4, 28
_PANELS = {
    "log_bayes_factor": "ln B",
    "chirp_mass_limit": "Limit on the observed\nchirp mass (M☉)",
    "h_limit": "Limit on h",
}


@drawing
def plot_targets(table: Table, detected: bool, log_bayes_factor: float) -> Figure:
    """ln B and the two 95% limits. The largest ln B and the lowest limits on mass are named."""
    figure = Figure(figsize=(7.5, 7), dpi=130, layout="constrained")
    evidence, mass, strain = panels = figure.subplots(3, sharex=True)
    table = table[np.isfinite(table["log_bayes_factor"])]
    nanohertz, flagged = 1e9 * np.array(table["frequency"]), np.array(table["set_by_prior"])
    evidence.plot(nanohertz, table["log_bayes_factor"], "o", color=BLUE, markersize=4)
    label = f"needed with a trials factor of {len(table):,}"
    needed = EVIDENCE_THRESHOLD + math.log(len(table))
    evidence.axhline(needed, color="0.3", linestyle="--", linewidth=1, label=label)
    evidence.axhline(0, color="0.6", linewidth=0.8)
    for axes, name in [(mass, "chirp_mass_limit"), (strain, "h_limit")]:
        values = np.array(table[name])
        axes.plot(nanohertz[~flagged], values[~flagged], "v", color=BLUE, markersize=5)
        if flagged.any():
            label = "set by the prior's bounds" if axes is mass else ""
            axes.plot(nanohertz[flagged], values[flagged], "x", color=RED, label=label)
        log_axis(axes)
    frequency_axis(strain, nanohertz)
    for axes, label in zip(panels, _PANELS.values(), strict=True):
        axes.set_ylabel(label)
        axes.margins(x=0.12, y=0.15)
    for axes, name, sign in [(evidence, "log_bayes_factor", -1), (mass, "chirp_mass_limit", 1)]:
        best = table[np.argsort(sign * table[name])[:_NAMED]]
        names = [str(one)[:_LONGEST_NAME] for one in best["name"]]
        label_points(axes, 1e9 * best["frequency"], best[name], names, color="0.15", size="small")
    strain.set_xlabel("Frequency (nHz)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    figure.suptitle(verdict_title(detected, log_bayes_factor, "list"))
    return figure
