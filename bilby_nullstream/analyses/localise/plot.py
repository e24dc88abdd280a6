"""The reconstructed waveform of a source."""

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from bilby_nullstream._drawing import drawing


@drawing
def plot_polarisations(table: Table) -> Figure:
    """Each polarisation against time, with bands of one and two standard deviations."""
    figure = Figure(figsize=(8, 5.5), dpi=130, layout="constrained")
    panels, days = figure.subplots(2, 1, sharex=True, sharey=True), np.asarray(table["mjd"])
    for axes, name in zip(panels, ("plus", "cross"), strict=True):
        mean, error = 1e9 * np.asarray(table[name]), 1e9 * np.asarray(table[f"{name}_error"])
        for sigmas, colour in [(2, "#d5e3f0"), (1, "#9dbfdc")]:
            band = mean - sigmas * error, mean + sigmas * error
            axes.fill_between(days, *band, color=colour, linewidth=0, label=f"±{sigmas}σ")
        axes.plot(days, mean, color="#17436b", linewidth=1.2, label="posterior mean")
        axes.axhline(0, color="0.5", linewidth=0.6)
        axes.set(ylabel=f"{name.capitalize()} residual (ns)", xlim=days[[0, -1]])
    panels[1].set_xlabel("Time (MJD)")
    panels[0].legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    title = "The wave at the Earth" + (", less a quadratic" if table.meta["less_quadratic"] else "")
    panels[0].set_title(title, loc="left", fontsize="medium")
    if not table.meta["detected"]:
        figure.suptitle("No detection: this may be noise", color="firebrick")
    return figure
