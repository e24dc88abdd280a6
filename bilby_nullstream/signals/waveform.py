"""Any signal whose residuals can be written down: subclass :class:`WaveformSignal`."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.model.bin_likelihood import Columns, FrequencyBinLikelihood, Groups
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.signal import SampledSignal
from bilby_nullstream.model.transform import ClimbingTransform
from bilby_nullstream.model.window import MAX_CYCLES, Window
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.noise.states.states import subtracted

_TYPICAL_SOURCES, _PROBES = 128, 6
_CYCLES, _MOST_LOST = (12, 28, 60, 120, MAX_CYCLES), 1e-4
_ENTRIES_PER_CHUNK = 2**21


class WaveformSignal(SampledSignal):
    """A subclass gives a ``name``, a ``description``, a ``prior`` and ``residuals``.

    Its parameters must include ``ra``, ``dec`` and an ``amplitude`` that the residuals are
    proportional to.
    """

    description: str

    @abstractmethod
    def prior(self, array: PulsarArray) -> SourcePrior:
        """A value or a distribution for each parameter."""

    @abstractmethod
    def residuals(self, times: Array, positions: Array, columns: Columns) -> Array:
        """Pulsars × sources × times, in seconds.

        ``times`` are in seconds from the array's reference time, ``positions`` are the pulsars'
        unit vectors, and ``columns`` has each parameter's value for each source.
        """

    def assumptions(self, array: PulsarArray) -> list[str]:
        return [
            self.description,
            "no error in the clock or the ephemeris imitates it: that is not checked",
        ]

    def highest_frequency(self, window: Window, prior: SourcePrior) -> float:
        """The lowest of a few at which the series of the prior's signals lose next to no power."""
        for cycles in _CYCLES:
            terms = int(chebyshev.terms_for(cycles))
            powers = self._series(window, np.eye(3), _typical(prior), 4 * terms) ** 2
            # Fitting a pulsar's spin takes the first three terms.
            lost, seen = (powers[..., first:].sum(axis=(0, 2)) for first in (terms, 3))
            if np.all(lost <= _MOST_LOST * seen):
                return cycles / window.span
        raise InputError(f"{self.name} is not resolved by {MAX_CYCLES} cycles in the data's span")

    def series(self, marginalised: MarginalisedLikelihood, columns: Columns, terms: int) -> Array:
        positions = marginalised.positions[marginalised.noise.pulsars]
        return self._series(marginalised.window, positions, columns, terms)

    def _series(self, window: Window, positions: Array, columns: Columns, terms: int) -> Array:
        nodes, to_terms = chebyshev.transform(terms)
        return (
            self.residuals(window.offset + nodes * window.span / 2, positions, columns) @ to_terms
        )

    def kernel(self, marginalised: MarginalisedLikelihood, prior: SourcePrior) -> ClimbingTransform:
        return _PriorTransform(_SeriesLikelihood(marginalised, self, prior), prior)


def _at_levels(prior: SourcePrior, points: Array) -> dict[str, Array]:
    return prior.values(dict(zip(prior.free, points.T, strict=False)), len(points))


def _typical(prior: SourcePrior) -> dict[str, Array]:
    """Sources from the prior, at a unit amplitude."""
    points = np.random.default_rng(0).random((_TYPICAL_SOURCES, len(prior.free)))
    return {**_at_levels(prior, points), "amplitude": np.ones(len(points))}


@dataclass(frozen=True, eq=False)
class _SeriesLikelihood(FrequencyBinLikelihood):
    """Each series meets each group's Gram matrix in full."""

    signal: WaveformSignal
    prior: SourcePrior

    @cached_property
    def probes(self) -> Array:
        """The principal shapes of the prior's signals, by the power that a timing fit leaves."""
        shapes = self.series(_typical(self.prior)).reshape(-1, self.marginalised.terms)
        roots = np.asarray(np.linalg.qr(shapes, mode="r"))
        white = self.marginalised.data.white_grams.sum(axis=0)
        return roots.T @ np.linalg.eigh(roots @ white @ roots.T)[1][:, -_PROBES:]

    @cached_property
    def groups(self) -> Groups:
        return self.make_groups()

    def series(self, columns: Columns) -> Array:
        return self.signal.series(self.marginalised, columns, self.marginalised.terms)

    def by_pulsar(self, columns: Columns, representatives: Array, rough: bool = False) -> Array:
        ranges, grams, log_weights = self.groups
        values = np.empty((len(representatives), ranges.shape[1]))
        most = max(1, _ENTRIES_PER_CHUNK // (ranges.shape[1] * self.terms))
        for number in np.unique(representatives):
            members = np.flatnonzero(representatives == number)
            for rows in np.array_split(members, -(-len(members) // most)):
                signals = self.series({name: one[rows] for name, one in columns.items()})
                for p, (first, end) in enumerate(ranges[number]):
                    gains = subtracted(grams[first:end], 0, signals[p])[0]
                    values[rows, p] = np.logaddexp.reduce(gains + log_weights[first:end, None])
        return values


class _PriorTransform(ClimbingTransform[_SeriesLikelihood]):
    """Each axis is the level of one parameter's prior."""

    @property
    def axes(self) -> dict[str, bool]:
        return {name: one.is_periodic for name, one in self.prior.free.items()}

    def _columns(self, points: Array) -> tuple[dict[str, Array], Array]:
        # The first level tells copies of one source from distinct ones.
        return {**_at_levels(self.prior, points), "source": points[:, 0]}, np.zeros(len(points))

    def _gains(self, points: Array) -> Array:
        signals = self.likelihood.series(
            {**self.columns(points), "amplitude": np.ones(len(points))}
        )
        ranges, grams, log_weights = self.likelihood.groups
        likeliest = [first + log_weights[first:end].argmax() for first, end in ranges[-1]]
        powers = np.einsum("pnk,pnk->n", signals @ grams[likeliest, :-1, :-1], signals)
        return np.maximum(powers, 1e-300)
