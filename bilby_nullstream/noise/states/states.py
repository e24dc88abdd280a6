"""What the likelihood asks of one pulsar's uncertain noise."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from bilby_nullstream._typing import Array, Numbers


class StateWeights(NamedTuple):
    """All that depends on the data. ``log_base`` is what no signal changes of each state's mass."""

    log_base: Array
    log_evidence: float
    log_posterior: Array


class NoiseStates(ABC):
    """A weighted list of one pulsar's noise models, all under one background.

    ``log_posterior`` is each state's under noise alone, and ``log_evidence`` is ln L of that noise,
    up to a constant that no background changes.

    A ``gram`` is the pulsar's part of the reduced data: that of the noise's modes and then of any
    other columns. ``gains`` and ``overlaps`` describe n signals, as :func:`subtracted` gives them.
    """

    weights: StateWeights

    @property
    def log_posterior(self) -> Array:
        return self.weights.log_posterior

    @property
    def log_evidence(self) -> float:
        return self.weights.log_evidence

    def weighted(self, weights: StateWeights) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other

    def given(self, overlaps: Array, log_factors: Numbers = 0.0) -> Self:
        """For other data, which have these ``overlaps``, and with a factor on each state."""
        return self.weighted(self._weights(self.weights.log_base + log_factors, overlaps))

    def _weights(self, log_base: Array, overlaps: Array) -> StateWeights:
        bare = self.weighted(StateWeights(log_base, 0.0, log_base))
        log_masses = bare.log_masses(np.zeros(1), overlaps)[0]
        top = log_masses.max()
        total = float(top + np.log(np.exp(log_masses - top).sum()))
        return StateWeights(log_base, total, log_masses - total)

    @property
    @abstractmethod
    def size(self) -> int:
        """The bytes that it holds, roughly."""

    @abstractmethod
    def log_masses(self, gains: Array, overlaps: Array) -> Array:
        """Signals × states: ln of the state's posterior times the signal's likelihood ratio."""

    @abstractmethod
    def sum_and_draw(self, gains: Array, overlaps: Array, levels: Array) -> tuple[Array, Array]:
        """For each signal: ln of the sum of its ``log_masses``, and a state drawn at its level."""

    def sum_and_masses(
        self, gains: Array, overlaps: Array, levels: Array, states: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """:meth:`sum_and_draw`, and the ``log_masses`` of these states or else of those drawn."""
        totals, drawn = self.sum_and_draw(gains, overlaps, levels)
        chosen = np.arange(len(levels)), drawn if states is None else states
        return totals, drawn, self.log_masses(gains, overlaps)[chosen]

    def sums_and_draw(
        self,
        gains: Array,
        overlaps: Array,
        levels: Array,
        other: "NoiseStates",
        more: Array,
        shift: Array,
    ) -> tuple[Array, Array, Array]:
        """:meth:`sum_and_draw`, and ``other`` states' sums for ``more`` gains and one ``shift``."""
        others = other.sum_and_draw(gains + more, overlaps + shift, levels)[0]
        return *self.sum_and_draw(gains, overlaps, levels), others

    @abstractmethod
    def powers(self, gram: Array, series: Array) -> Array:
        """Series × states: (r|r), for rows that combine the first columns after the modes."""

    @abstractmethod
    def mean_grams(self, gram: Array, weights: Array) -> Array:
        """For each row of weights on the states, the mean Gram matrix of the other columns."""

    @abstractmethod
    def mean_absorption(self) -> Array:
        """A matrix M on the modes: a series with overlaps t typically loses tᵀ M t of its χ²."""

    @abstractmethod
    def background_products(self, overlaps: Array, states: Array) -> tuple[Array, Array]:
        """The Gram matrix of the background's scaled modes, and their products with each d − s.

        Both are under all the noise: the background, and each signal's own state.
        """

    @abstractmethod
    def background_means(self, overlaps: Array) -> tuple[Array, Array]:
        """The same two for one series, averaged over ``log_posterior``."""

    @abstractmethod
    def background_diagonals(self, overlaps: Array) -> tuple[Array, Array]:
        """The same two for one series in every state, with only the matrix's diagonal."""

    def draw(self, levels: Array) -> Array:
        """A state at each level of the posterior of noise alone."""
        return np.searchsorted(np.cumsum(np.exp(self.log_posterior))[:-1], levels)

    def spread_draws(self, levels: Array) -> tuple[Array, Array]:
        """States that also suit data with a signal, and ln of the posterior that each stands for.

        ``levels`` run from 0 to 1, and are best spread evenly.
        """
        order, proposal = self._proposal()
        drawn = order[np.searchsorted(np.cumsum(np.exp(proposal[order]))[:-1], levels)]
        states, counts = np.unique(drawn, return_counts=True)
        return states, (self.log_posterior - proposal)[states] + np.log(counts / len(levels))

    def _proposal(self) -> tuple[Array, Array]:
        """An order in which to step through the states, and ln of the chance of each."""
        return np.arange(len(self.log_posterior)), self.log_posterior


def root_of(variances: Array) -> Array:
    """R, such that RᵀR is a background's covariance. That is given whole, or by its diagonal."""
    return np.linalg.cholesky(variances).T if variances.ndim > 1 else np.diag(np.sqrt(variances))


def subtracted(
    gram: Array, modes: int, signals: Array, mean: Array | None = None
) -> tuple[Array, Array]:
    """What signals (n × terms) add to ln L under a ``gram``, and the modes' products with d − s.

    A ``mean`` on the first modes is taken from the data beforehand.
    """
    width, end = 2 * modes, 2 * modes + signals.shape[-1]
    taken, data = signals @ gram[..., width:end, :end], data_less(gram[..., :end], mean)
    gains = np.einsum("...nk,nk->...n", data[..., width:] - taken[..., width:] / 2, signals)
    return gains, data[..., :width] - taken[..., :width]


def data_less(gram: Array, mean: Array | None) -> Array:
    """The data's row of a ``gram``, were this ``mean`` on the first modes taken from them."""
    row = gram[..., -1:, :]
    return row if mean is None else row - mean[None] @ gram[..., : len(mean), :]
