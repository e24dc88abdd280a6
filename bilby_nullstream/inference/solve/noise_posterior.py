"""What weighted draws say of the noise, without the signal and with it."""

import math
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import option
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.model.posterior import BackgroundMarginal
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS, RED_NOISE_PARAMETERS, SPECTRUM
from bilby_nullstream.sampling.draws import Draws, Interval

LEVELS = np.array([0.05, 0.5, 0.95])
_BINS = 60
_FEW_SAMPLES = 20


def background_marginals(alone: Draws, with_signal: Draws) -> dict[str, BackgroundMarginal]:
    """For each of the background's parameters that is free."""
    return {
        name.removeprefix("background_"): _marginal(name, alone, with_signal)
        for name in BACKGROUND_PARAMETERS
        if name in with_signal
    }


def _marginal(name: str, *both: Draws) -> BackgroundMarginal:
    ends = np.array([draws.quantiles(name, np.array([0.0, 1.0])) for draws in both])
    edges = np.linspace(ends.min(), ends.max(), _BINS + 1)
    alone, with_signal = (
        np.histogram(d[name], edges, weights=d.weights, density=True)[0] for d in both
    )
    intervals = (Interval(*d.quantiles(name, LEVELS).tolist()) for d in both)
    return BackgroundMarginal((edges[1:] + edges[:-1]) / 2, alone, with_signal, *intervals)


def red_noise_columns(alone: Draws, with_signal: Draws) -> dict[str, Array]:
    """The ``LEVELS`` of each pulsar's free red noise."""
    return {
        f"{name.removeprefix('red_noise_')}_{case}_binary": _quantiles(draws, name)
        for case, draws in [("without", alone), ("with", with_signal)]
        for name in RED_NOISE_PARAMETERS
        if name in draws
    }


def spectrum_quantiles(alone: Draws, with_signal: Draws) -> dict[str, list[list[float]]]:
    """The ``LEVELS`` of each mode's log10 A, in a background of free spectrum."""
    both = {"without_binary": alone, "with_binary": with_signal}
    return {case: _quantiles(draws, SPECTRUM).tolist() for case, draws in both.items()}


def _quantiles(draws: Draws, name: str) -> Array:
    return np.array([draws.with_columns(one=x).quantiles("one", LEVELS) for x in draws[name].T])


def error_of_spectra(alone: Draws, with_signal: Draws) -> float:
    """The scatter in ln B that comes of having only so many draws of a free spectrum."""
    count = int(max(alone["cell"].max(), with_signal["cell"].max())) + 1
    return _Shares.of("cell", count, alone, with_signal).error


class _Shares(NamedTuple):
    """Of some columns' choices among a list, beside a signal: the sums of the shares' squares."""

    squares: Array
    error: float

    @classmethod
    def of(cls, name: str, count: int, alone: Draws, with_signal: Draws) -> "_Shares":
        shares, scatter = [], 0.0
        for draws in (alone, with_signal):
            weights, chosen = draws.weights, np.atleast_2d(draws[name].T).astype(int)
            shares.append(np.array([np.bincount(own, weights, count) for own in chosen]))
            chance = weights @ weights * np.sum(shares[-1] * (1 - shares[-1]), axis=1)
            scatter += chance.sum()
        # A choice moves ln B by the change in its share, of which some is the draws' own scatter.
        variance = np.sum((shares[1] - shares[0]) ** 2) - scatter
        return cls(np.sum(shares[1] ** 2, axis=1) - chance, math.sqrt(max(variance, 0.0)))


class SampleUse(NamedTuple):
    """How many noise samples were ``kept``, and each pulsar's ``effective`` number beside a signal.

    ``error`` is the scatter in ln B that comes of having only so many.
    """

    kept: int
    effective: Array
    error: float

    @classmethod
    def of(cls, rows: Array, alone: Draws, with_signal: Draws) -> "SampleUse":
        """From the ``rows`` of the chain that the draws could choose among."""
        squares, error = _Shares.of("noise_sample", rows[-1] + 1, alone, with_signal)
        kept = len(np.unique(rows))
        return cls(kept, 1 / np.maximum(squares, 1 / kept), error)

    def doubts(self, array: PulsarArray, wanted: int) -> list[str]:
        """A warning if too few count. Only ``wanted`` draws show them, so a tenth will do."""
        if (fewest := self.effective.min()) >= min(_FEW_SAMPLES, wanted / 10):
            return []
        remedy = "give more draws"
        if fewest < self.kept / 2 and not array.red_noise:
            free = option("red_noise", "free", flag="--free-red-noise")
            remedy = f"the noise fit may have absorbed the signal, so fit both together with {free}"
        elif self.kept < len(array.noise_draws):
            remedy = "more would fit in memory at lower frequencies, or with fewer pulsars"
        return [
            f"only {fewest:.1f} of the {self.kept} noise draws count in "
            f"{array.names[self.effective.argmin()]}, which leaves ln B uncertain and likely too "
            f"low, and the map unreliable: {remedy}"
        ]
