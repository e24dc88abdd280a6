"""The one figure of a candidate's tests."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bilby_nullstream._colours import BLUE, GREEN, RED
from bilby_nullstream._drawing import drawing
from bilby_nullstream._text import p_value_text, position_text
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.checks.fitted_source import FittedNullTest, FittedStreams
from bilby_nullstream.inference.checks.model_comparison import BINARIES, MODELS
from bilby_nullstream.noise.inner_product import sinusoids
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.plot.dropout import draw_dropout

_MOST_PULSARS = 25
_MOST_CYCLES = 3


@drawing
def plot_validation(
    verdict: str,
    reason: str,
    frequency: float,
    span: float,
    log_bayes_factors: Mapping[str, float],
    streams: FittedStreams,
    test: FittedNullTest,
    pulsars: Table,
    with_all: float,
    dropout: Table | None,
) -> Figure:
    """The Bayes factors, the streams over ``span`` seconds or a few cycles, and the pulsars.

    ``with_all`` is the Earth term's ln B, which is shown if there is no binary's ``dropout``.
    """
    heights = [
        0.6 + 0.22 * len(log_bayes_factors),
        2.4,
        1.2 + 0.19 * min(len(pulsars), _MOST_PULSARS),
    ]
    figure = Figure(figsize=(8.5, sum(heights) + 0.6), dpi=120, layout="constrained")
    top, middle, bottom = figure.subfigures(3, squeeze=False, height_ratios=heights)[:, 0]
    models, (signal, null) = top.subplots(), middle.subplots(1, 2)
    duration = min(span, _MOST_CYCLES / frequency)
    times = np.linspace(-duration / 2, duration / 2, 200)
    waves = sinusoids(times, np.array([frequency]))
    _draw_models(models, log_bayes_factors)
    _draw_signal(signal, times / YEAR, waves, streams, test)
    _draw_null(null, times / YEAR, waves @ streams.null.T, test)
    shares, left_out = bottom.subplots(1, 2, sharey=True)
    _draw_pulsars(shares, left_out, pulsars, with_all, dropout)
    title = f"{frequency * 1e9:.4g} nHz: {verdict.upper()}"
    figure.suptitle(f"{title}\n{reason}", parse_math=False, size="medium", wrap=True)
    return figure


def _draw_models(axes: Axes, log_bayes_factors: Mapping[str, float]) -> None:
    names = [name for name in MODELS if name in log_bayes_factors]
    values = [log_bayes_factors[name] for name in names]
    colours = [BLUE if name in BINARIES else "0.6" for name in names]
    bars = axes.barh([MODELS[name] for name in names], values, color=colours)
    axes.bar_label(bars, [f"{value:,.1f}" for value in values], padding=3)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.2)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlabel("ln B against noise")


def _draw_signal(
    axes: Axes, years: Array, waves: Array, streams: FittedStreams, test: FittedNullTest
) -> None:
    for index, (name, colour) in enumerate([("plus", BLUE), ("cross", GREEN)]):
        part = slice(2 * index, 2 * index + 2)
        mean = 1e9 * waves @ streams.signal[index]
        sigma = 1e9 * np.sqrt(np.sum(waves @ streams.covariance[part, part] * waves, axis=1))
        axes.plot(years, mean, color=colour, label=name)
        axes.fill_between(years, mean - sigma, mean + sigma, color=colour, alpha=0.2, lw=0)
    axes.legend(loc="upper right", ncols=2, fontsize="small")
    axes.margins(x=0, y=0.25)
    axes.set(xlabel="Years from the reference time", ylabel="Signal streams (ns), ±1σ")
    position = position_text(*np.degrees([test.ra, test.dec]), digits=1)
    axes.set_title(f"The best Earth term:\n{position}", fontsize="medium")


def _draw_null(axes: Axes, years: Array, streams: Array, test: FittedNullTest) -> None:
    axes.axhspan(-3, 3, color="0.9", label="99% of noise stays inside")
    axes.plot(years, streams, color=RED, linewidth=0.7, alpha=0.7)
    axes.legend(loc="upper right", fontsize="small")
    axes.margins(x=0, y=0.25)
    axes.set(xlabel="Years from the reference time", ylabel="Null streams (σ)")
    p_value = p_value_text(test.p_value)
    expected = f"{test.effective_dof:.1f} expected of an Earth term"
    axes.set_title(f"χ² = {test.chi2:,.1f}: {p_value}\n({expected})", fontsize="medium")


def _draw_pulsars(
    shares: Axes, left_out: Axes, table: Table, with_all: float, dropout: Table | None
) -> None:
    weight = np.maximum(table["signal_share"], table["null_share"])
    if dropout is not None:
        weight[table["name"] == dropout["name"][0]] = np.inf
    table = table[np.sort(np.argsort(-weight)[:_MOST_PULSARS])]
    places = np.arange(len(table))
    shares.barh(places - 0.2, 100 * table["signal_share"], 0.4, color=BLUE, label="of the signal")
    shares.barh(places + 0.2, 100 * table["null_share"], 0.4, color=RED, label="of the null χ²")
    shares.set_yticks(places, [str(name)[:20] for name in table["name"]], parse_math=False)
    shares.set(xlabel="Share (%)", ylim=(len(table) - 0.4, -0.6))
    shares.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize="small")
    if dropout is None:
        draw_dropout(left_out, table, with_all)
        left_out.set_xlabel("Earth-term ln B without this pulsar")
    else:
        rows = [list(dropout["name"]).index(name) for name in table["name"]]
        draw_dropout(left_out, dropout[rows], dropout.meta["log_bayes_factor_with_all"])
        left_out.set_xlabel("A binary's ln B without this pulsar")
