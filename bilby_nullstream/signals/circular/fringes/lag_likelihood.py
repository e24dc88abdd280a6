"""An anchor's likelihood against the lag of its term, with its noise groups summed out."""

import math

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.physics.antenna import antenna_patterns, pulsar_delays, unit_vector
from bilby_nullstream.physics.binary import binary_at, pulsar_residuals
from bilby_nullstream.signals.circular.fringes.anchors import Anchors, Lags, factors_at, tied
from bilby_nullstream.signals.circular.likelihood import BinaryLikelihood
from bilby_nullstream.signals.circular.waveform import PARAMETERS

_FEWEST_TURNS, _MOST_TURNS, _TURNS_PER_SNR = 64, 2**14, 16
_SOURCES_AT_ONCE = 128  # since a loud one makes them all take many turns
_ROUNDING = 1e-12  # of a factor, which is a sum of terms near one


def anchors_of(marginalised: MarginalisedLikelihood) -> Anchors:
    """With their places among the pulsars that are analysed."""
    pulsars = marginalised.noise.pulsars
    distances = [marginalised.distances[p] for p in pulsars]
    return Anchors.among(marginalised.positions[pulsars], distances)


def lags_of(anchors: Anchors, sources: Columns, marginalised: MarginalisedLikelihood) -> Lags:
    """In the middle of the data, where a lag is measured best."""
    directions, time = unit_vector(sources["ra"], sources["dec"]), marginalised.window.offset
    return anchors.lags(directions, sources["frequency"], sources["chirp_mass"], time)


class LagLikelihood:
    """For some ``sources``, each under the groups of its own representative cell."""

    def __init__(
        self,
        likelihood: BinaryLikelihood,
        anchors: Anchors,
        sources: Columns,
        representatives: Array,
    ) -> None:
        marginalised = likelihood.marginalised
        groups = likelihood.memo("groups", likelihood.make_groups)
        self._groups, self._anchors, self._representatives = groups, anchors, representatives
        self._window = marginalised.window
        self._sources = {name: sources[name][:, None] for name in PARAMETERS}
        self.lags = lags_of(anchors, sources, marginalised)

    def _series(self, anchor: int) -> Array:
        """Sources × 3 × terms: the Earth term, the pulsar's, and that a quarter turn later."""
        source, (span, offset) = self._sources, self._window
        nodes, to_terms = chebyshev.transform(self._groups.grams.shape[-1] - 1)
        times, own = offset + nodes * span / 2, self._anchors.at(np.array([anchor]))
        place = source["ra"][:, 0], source["dec"][:, 0], own.positions
        pattern, delay = antenna_patterns(*place), pulsar_delays(*place, own.distances)
        earth, phase = pulsar_residuals(times, source, pattern), binary_at(-delay, source)["phase"]
        both = (pulsar_residuals(times, source, pattern, delay, phase - x) for x in (0, np.pi / 2))
        return np.stack([earth, *(one - earth for one in both)], axis=1) @ to_terms

    def _log_ratios(self, anchor: int, count: int | None) -> Array:
        """Sources × turns: ln L − ln L(noise), as the lag grows evenly from the predicted one.

        With no ``count`` of turns, there are enough to resolve the likelihood.
        """
        series, (ranges, grams, log_weights) = self._series(anchor), self._groups
        parts = []
        for representative in np.unique(self._representatives):
            rows = np.flatnonzero(self._representatives == representative)
            own, sets = series[rows], slice(*ranges[representative, self._anchors.places[anchor]])
            matches = np.einsum("nik,gk->gni", own, grams[sets, -1, :-1])
            weighted = own @ grams[sets, None, :-1, :-1]
            powers = (weighted @ own.swapaxes(1, 2)).reshape(-1, len(rows), 9)
            parts.append((rows, log_weights[sets, None, None], matches, powers))
        if count is None:
            loudest = max(max(np.abs(m).max(), 4 * np.abs(p).max()) for *_, m, p in parts)
            count = int(min(_FEWEST_TURNS + _TURNS_PER_SNR * math.sqrt(loudest), _MOST_TURNS))
        turns = 2 * np.pi * np.arange(count) / count
        mixes = np.array([np.ones(count), np.cos(turns), np.sin(turns)])
        squares, values = (mixes[:, None] * mixes).reshape(9, -1), np.empty((len(series), count))
        for rows, levels, matches, powers in parts:
            each = levels + matches @ mixes - powers @ squares / 2
            top = each.max(axis=0)
            values[rows] = top + np.log(np.exp(each - top).sum(axis=0))
        return values

    def harmonics(self, count: int) -> Array:
        """Anchors × sources × ``count``: the means of exp(−i k lag), were the lag free."""
        each = [self._log_ratios(anchor, 2 * count) for anchor in range(len(self.lags.lag))]
        found = np.fft.rfft(special.softmax(each, axis=-1))[..., :count]
        return found * np.exp(-1j * self.lags.lag[..., None] * np.arange(count))

    def log_factors(self) -> Array:
        """Anchors × sources: what tying the lag to the distance adds to ln L."""
        rows = []
        for anchor, spread in enumerate(self.lags.spread):
            shares = special.log_softmax(self._log_ratios(anchor, None), axis=-1)
            if not self._anchors.errors[anchor]:  # which keeps its digits however poor the fit
                rows.append(shares[:, 0] + math.log(shares.shape[1]))
                continue
            right, wrong = tied(np.fft.rfft(np.exp(shares)), spread)
            rows.append(np.log(factors_at(right + wrong, np.zeros(len(spread))).clip(_ROUNDING)))
        return np.reshape(rows, self.lags.lag.shape)


def log_gains(likelihood: BinaryLikelihood, sources: Columns, representative: int) -> Array:
    """What tying every anchor's lag to its distance adds to each source's ln L."""
    anchors, count = anchors_of(likelihood.marginalised), len(sources["ra"])
    gains = np.empty(count)
    for rows in np.array_split(np.arange(count), 1 + count // _SOURCES_AT_ONCE):
        own = {name: sources[name][rows] for name in PARAMETERS}
        by_lag = LagLikelihood(likelihood, anchors, own, np.full(len(rows), representative))
        gains[rows] = by_lag.log_factors().sum(axis=0)
    return gains
