"""The posterior of a free background."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from bilby_nullstream.inference.background_grid import BackgroundMarginal

_LABELS = {"log10_amplitude": "Background amplitude, log₁₀ A", "gamma": "Background slope, γ"}


def plot_background(
    marginals: Mapping[str, BackgroundMarginal], signal: str = "a binary"
) -> Figure:
    """One panel for each free parameter, without the signal and with it."""
    figure = Figure(figsize=(5.5 * len(marginals), 3.8), dpi=130, layout="constrained")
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
