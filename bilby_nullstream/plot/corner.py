"""Corner plots of one posterior or of several, in units that can be read."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import corner
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bilby_nullstream._drawing import drawing
from bilby_nullstream._typing import Array
from bilby_nullstream.plot.labels import LABELS

_WIDEST = 8.5  # inches
_WIDEST_LINEAR = 300.0  # the ratio of the 95% to the 5% quantile


@drawing
def plot_corner(
    posteriors: Mapping[str, Any], names: Sequence[str], truth: Mapping[str, float] | None = None
) -> Figure:
    """The 50% and 90% contours of each posterior, with a legend if there are several."""
    pooled = {name: np.concatenate([one[name] for one in posteriors.values()]) for name in names}
    axes = {name: _Axis(name, values, (truth or {}).get(name)) for name, values in pooled.items()}
    size = float(np.clip(1.5 * len(names) + 1, 4.0, _WIDEST))
    figure = Figure(figsize=(size, size), dpi=110)
    for index, posterior in enumerate(posteriors.values()):
        corner.corner(
            np.column_stack([axes[name](posterior[name]) for name in names]),
            fig=figure,
            bins=30,
            smooth=1.0,
            range=[axis.limits for axis in axes.values()],
            labels=[axis.label for axis in axes.values()],
            color=f"C{index}",
            levels=(0.5, 0.9),
            plot_datapoints=False,
            plot_density=False,
            fill_contours=len(posteriors) == 1,
            no_fill_contours=True,
            hist_kwargs={"density": True},
            max_n_ticks=3,
            quiet=True,
        )
    grid = np.reshape(np.array(figure.axes), (len(names), len(names)))
    for k, name in enumerate(names):
        if truth and name in truth:
            for panel in grid[k:, k]:
                panel.axvline(axes[name](truth[name]), color="black", linewidth=0.9)
            for panel in grid[k, :k]:
                panel.axhline(axes[name](truth[name]), color="black", linewidth=0.9)
    if len(posteriors) > 1:
        figure.legend(_lines(posteriors), list(posteriors), loc="upper right", frameon=False)
    margin = 0.95 / size
    figure.subplots_adjust(
        left=margin, bottom=margin, right=0.97, top=0.97, wspace=0.12, hspace=0.12
    )
    for panel in figure.axes:
        panel.tick_params(labelsize="small")
        panel.xaxis.set_label_coords(0.5, -0.62 / (size - 1.2) * len(names))
        panel.yaxis.set_label_coords(-0.62 / (size - 1.2) * len(names), 0.5)
    return figure


def _lines(names: Collection[str]) -> list[Line2D]:
    return [Line2D([], [], color=f"C{index}") for index in range(len(names))]


class _Axis:
    """A parameter's scale and label: degrees, nHz, a power of ten, or else its logarithm."""

    def __init__(self, name: str, values: Array, truth: float | None) -> None:
        symbol, unit = LABELS.get(name, (name.replace("$", r"\$"), None))
        self._share = 1.0
        if name == "amplitude":  # the field quotes h = A/2
            symbol, self._share = "$h$", 0.5
        low, high = self._share * np.quantile(values, [0.05, 0.95])
        self._logarithmic = values.min() > 0 and high > _WIDEST_LINEAR * low and unit != "rad"
        self._logarithmic &= name != "cos_iota"
        self._factor, self._wraps = 1.0, False
        if self._logarithmic:
            symbol = rf"$\log_{{10}}$ {symbol}"
        elif name in ("ra", "dec"):
            self._factor, unit = 180 / np.pi, "deg"
            self._wraps = (
                name == "ra" and np.ptp((values + np.pi) % (2 * np.pi)) < np.ptp(values) / 2
            )
        elif name == "frequency":
            self._factor, unit = 1e9, "nHz"
        elif abs(power := int(np.floor(np.log10(max(-low, high) or 1)))) > 3:
            self._factor, unit = 10.0**-power, f"$10^{{{power}}}$ {unit or ''}".strip()
        self.label = f"{symbol} [{unit}]" if unit else symbol
        low, high = np.quantile(self(values), [0.001, 0.999])
        if truth is not None and abs((true := self(truth)) - (low + high) / 2) < 2 * (high - low):
            margin = 0.03 * (high - low)
            low, high = min(low, true - margin), max(high, true + margin)
        self.limits = float(low), float(high)

    def __call__(self, values: Any) -> Array:
        values = self._share * np.asarray(values)
        if self._wraps:  # a small region across ra = 0 is drawn whole
            values = (values + np.pi) % (2 * np.pi) - np.pi
        return np.log10(values) if self._logarithmic else self._factor * values
