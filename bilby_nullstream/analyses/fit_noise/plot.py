"""Each pulsar's whitened residuals and spectrum, under its fitted noise."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from bilby_nullstream._colours import BLUE, GREEN, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.fitting.pulsar_fit import PulsarFit
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.plot.panels import draw_whitened

PULSARS_PER_PAGE = 14

_LAWS = {"red": "#cc79a7", "dm": GREEN, "chromatic": "#56b4e9", "background": "#e69f00"}
_FARTHEST = 9.0  # sigmas; outliers beyond this are drawn at the edge


def plot_fitted_noise(
    fits: Sequence[tuple[Pulsar, PulsarFit]], common: Sequence[PowerLaw]
) -> list[Figure]:
    """Pages with two panels for each pulsar. ``common`` is the background, if there is one."""
    pages = math.ceil(len(fits) / PULSARS_PER_PAGE)
    size = math.ceil(len(fits) / max(pages, 1))
    each = [(pulsar.name, pulsar.toas / DAY, fit) for pulsar, fit in fits]
    return [plot_page(each[page * size : (page + 1) * size], common) for page in range(pages)]


@drawing
def plot_page(fits: Sequence[tuple[str, Array, PulsarFit]], common: Sequence[PowerLaw]) -> Figure:
    """``fits`` holds each pulsar's name, the MJD of its TOAs, and its fit."""
    columns = 1 if len(fits) <= 4 else 2
    rows = math.ceil(len(fits) / columns)
    width, height = (7.2, 8.5)[columns - 1], 1.4 * rows + 1.2
    figure = Figure(figsize=(width, height))
    # Fixed margins, since an automatic layout of many panels takes seconds.
    margins = {"left": 0.55 / width, "right": 1 - 0.1 / width, "wspace": 0.2 * columns}
    margins |= {"bottom": 0.5 / height, "top": 1 - 0.85 / height, "hspace": 0.42}
    grid = figure.add_gridspec(rows, 2 * columns, width_ratios=[1.25, 1] * columns, **margins)
    for place, (name, days, fit) in enumerate(fits):
        left, right = figure.add_subplot(grid[2 * place]), figure.add_subplot(grid[2 * place + 1])
        _residuals(left, name, days, fit)
        _spectrum(right, fit, common)
        for axes, label in ((left, "MJD"), (right, "frequency (nHz)")):
            axes.tick_params(labelsize=7, pad=2)
            if place + columns >= len(fits):
                axes.set_xlabel(label, fontsize=8)
    laws = [law for *_, fit in fits for law in fit.noise.power_laws if law.span]
    has_scattering = any(law.kind == "chromatic" for law in laws)
    key = {
        "data": {"color": BLUE, "marker": ".", "ls": ""},
        "outlier": {"color": RED, "marker": "x", "ls": ""},
        "expected of all the noise": {"color": "k", "lw": 1},
        "red noise": {"color": _LAWS["red"], "ls": "--"},
        "DM noise at 1400 MHz": {"color": _LAWS["dm"], "ls": "--"},
        **({"scattering": {"color": _LAWS["chromatic"], "ls": "--"}} if has_scattering else {}),
        **({"background": {"color": _LAWS["background"], "ls": "--"}} if common else {}),
        "sinusoid, not counted as noise": {"color": RED, "ls": ":"},
    }
    handles = [Line2D([], [], label=label, **style) for label, style in key.items()]  # type: ignore[arg-type]
    figure.legend(handles=handles, loc="upper center", ncols=4, fontsize=8, frameon=False)
    return figure


def _residuals(axes: Axes, name: str, days: Array, fit: PulsarFit) -> None:
    """If the model is right they are white, and 95% lie in the band."""
    values, flagged = fit.whitened, fit.outliers.rows
    kept = np.delete(values, flagged)
    draw_whitened(axes, np.delete(days, flagged), kept)
    shown = np.clip(values[flagged], -_FARTHEST, _FARTHEST)
    axes.plot(days[flagged], shown, "x", color=RED, ms=4, mew=1)
    reach = 1.1 * max(4.0, np.abs(kept).max(), np.abs(shown).max(initial=0))
    axes.set_ylim(-reach, reach)
    axes.set_ylabel("residual (σ)", fontsize=8, labelpad=1)
    title = f"{name}   χ²/dof {fit.chi2 / fit.dof:.2f}"
    axes.set_title(title, fontsize=9, pad=3, loc="left", parse_math=False)


def _spectrum(axes: Axes, fit: PulsarFit, common: Sequence[PowerLaw]) -> None:
    """The rms of the best sinusoid at each Fourier frequency, and what the noise should give."""
    frequencies, chi2, weights = fit.periodogram
    expected = 1e6 / np.sqrt(weights)
    axes.plot(frequencies * 1e9, expected * np.sqrt(chi2 / 2), ".", color=BLUE, ms=3.5, mew=0)
    axes.plot(frequencies * 1e9, expected, color="k", lw=0.8)
    own = [(law.kind, law) for law in fit.noise.power_laws if law.kind in _LAWS and law.span]
    for kind, law in [*own, *(("background", law) for law in common)]:
        modes = np.array(law.frequencies or np.arange(1, law.modes + 1) / (law.span or 1))
        # A mode's variance goes with its width, and the data's modes are of the pulsar's span.
        variances = term_variances(law)[::2] * frequencies[0] / np.diff(modes, prepend=0)
        axes.plot(modes * 1e9, 1e6 * np.sqrt(variances), "--", color=_LAWS[kind], lw=1.2)
    for sinusoid in fit.sinusoids:
        axes.axvline(sinusoid.frequency * 1e9, color=RED, ls=":", lw=1.2)
    seen = expected[expected < 100 * np.median(expected)]  # less what the timing model absorbs
    loudest = max([1e6 * sinusoid.amplitude for sinusoid in fit.sinusoids], default=0)
    top = 3 * max(seen.max(), loudest, expected[0])
    axes.set(xscale="log", yscale="log", ylim=(expected.min() / 8, top))
    axes.set_xlim(0.8e9 * frequencies[0], 1.1e9 * frequencies[-1])
    axes.set_ylabel("rms of a mode (µs)", fontsize=8, labelpad=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())  # they take most of the drawing time
