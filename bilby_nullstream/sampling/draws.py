"""Posterior draws: named, weighted columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.sampling.weighted_points import WeightedPoints


@dataclass(frozen=True, eq=False)
class Draws:
    """Columns of one length, in radians, Hz, solar masses, Mpc and A = 2h.

    A column about the pulsars has a second axis. Without ``log_weights`` all draws count equally.

    Draws that were taken at even steps through a sorted, weighted sample stay in its order, and
    have a column of the ``expected_copies`` of their sources. Their errors then allow for both.
    """

    columns: Mapping[str, Array]
    log_weights: Array | None = None

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def __getattr__(self, name: str) -> Array:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(name)
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def weights(self) -> Array:
        """They sum to one."""
        return special.softmax(self._log_weights)

    @property
    def _log_weights(self) -> Array:
        return np.zeros(len(self)) if self.log_weights is None else self.log_weights

    @property
    def log_total(self) -> float:
        """ln of the weights' sum, which for a sampler's draws is the evidence."""
        return float(special.logsumexp(self._log_weights))

    @property
    def effective_size(self) -> float:
        """How many independent draws they are worth. Copies of one source count as one."""
        return float(1 / np.sum(self._by_source(self.weights) ** 2))

    def _by_source(self, terms: Array) -> Array:
        names = [name for name in ("cos_iota", "source", "sample") if name in self]
        if not names:
            return terms
        name = next((name for name in names if np.ptp(self[name])), names[0])
        return np.bincount(np.unique(self[name], return_inverse=True)[1], terms)

    def variance_of(self, values: Numbers) -> float:
        """The Monte Carlo variance of Σ weights × values, were the weights' sum not rescaled."""
        return sum(self.variances_of(values))

    def variances_of(self, values: Numbers) -> tuple[float, float]:
        """The part of that which is their sample's, and the part that more draws would lessen."""
        terms = self.weights * values
        if "expected_copies" not in self:
            return 0.0, float(np.sum(self._by_source(terms) ** 2))
        # What neighbours have in common is the sample's own error, and the rest is the draws'.
        shared = self["expected_copies"][1:] @ (terms[1:] * terms[:-1])
        return max(float(shared), 0.0), float(np.sum(np.diff(terms) ** 2)) / 2

    def error_of_share(self, is_member: Array) -> float:
        """The standard error of the probability of the draws that are flagged."""
        return math.sqrt(self.variance_of(is_member - self.weights @ is_member))

    @property
    def error_of_mean(self) -> float:
        """The standard error of ln of the mean weight."""
        return math.sqrt(max(np.sum(self.weights**2) - 1 / len(self), 0.0))

    @classmethod
    def concatenate(cls, parts: Sequence["Draws"]) -> "Draws":
        columns = {
            name: np.concatenate([part[name] for part in parts]) for name in parts[0].columns
        }
        if all(part.log_weights is None for part in parts):
            return cls(columns)
        return cls(columns, np.concatenate([part._log_weights for part in parts]))

    def reweighted(self, log_factors: Numbers) -> "Draws":
        return Draws(self.columns, self._log_weights + log_factors)

    def with_columns(self, **columns: Array) -> "Draws":
        return Draws({**self.columns, **columns}, self.log_weights)

    def at(self, rows: Array) -> "Draws":
        """Some of the draws, with their weights."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Draws(columns, None if self.log_weights is None else self.log_weights[rows])

    def resampled(self, count: int, rng: np.random.Generator) -> "Draws":
        """Draws of equal weight, with as few repeats as can be."""
        rows = WeightedPoints(np.arange(len(self)), self._log_weights).resampled(count, rng)
        return Draws(self.at(rows).columns)

    def quantiles(self, name: str, levels: Numbers) -> Array:
        order = np.argsort(self[name])
        weights = self.weights[order]
        return np.asarray(np.interp(levels, np.cumsum(weights) - weights / 2, self[name][order]))

    def error_of_limit(self, name: str, level: float) -> float:
        """A high quantile's Monte Carlo error: the true one is within two, 95% of the time or more.

        The directions where an array is weak can give the posterior a long tail, so no shape is
        assumed. The level is moved by two of its own errors each way, and the larger step counts.
        """
        order = np.argsort(self[name])
        # The draw that holds the level counts as beyond it, however heavy it is.
        holding = self[name][order[np.searchsorted(np.cumsum(self.weights[order])[:-1], level)]]
        shift = 2 * self.error_of_share(self[name] >= holding)
        return float(np.diff(self.quantiles(name, level + np.array([-shift, 0, shift]))).max() / 2)


class SamplerRun(NamedTuple):
    """Draws whose weights sum to an evidence, and the standard error of its logarithm.

    ``sampler_error`` is the part of it that does not come from reweighting. Draws that
    follow loud correlations say little of the posterior without them, so that is drawn ``apart``.
    A run that ``is_spent`` has done all for its limit that another run would.
    """

    draws: Draws
    error: float
    sampler_error: float = 0.0
    converged: bool = True
    evaluations: int = 0
    is_spent: bool = False
    apart: Draws | None = None

    @property
    def uncorrelated(self) -> Draws:
        """The draws, were the background not correlated."""
        return self.apart or self.draws.reweighted(self.draws["log_uncorrelated"])


class Interval(NamedTuple):
    """The 5%, 50% and 95% points of a posterior."""

    lower: float
    median: float
    upper: float


class Estimate(NamedTuple):
    """ln of an evidence or of a Bayes factor, and its Monte Carlo standard error."""

    value: float
    error: float
