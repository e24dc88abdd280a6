"""The correlations' factor for many pulsars in a loud background, with no factorisation per draw.

In the terms of ``correlation_factor``, the quadratic form is found by iteration. The determinant is
a series about a typical W with only its diagonal, for which each mode m has its own small
A_m = (I + K W_m)⁻¹ K. With E the rest of W, and x_pm = A_m,pp E_p,mm, ln det(I + K W) gains

    Σ [ln(1 + x) + ½ x²] − ½ Σ A_m,pq A_n,pq E_p,mn E_q,mn

Some trial draws that are factorised give the constant, and show whether the series serves at all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.noise.common.correlation_factor import (
    STEPS,
    largest_left,
    log_factors,
    mean_field,
)

_TRIALS = 6
_LEAST_RANK = 600  # of all the pulsars' W together, below which a factorisation costs no more
_LARGEST_ERROR = 0.02  # in the factor's logarithm
_REACH = 1.5  # a draw's Σ E² over the trials' largest, beyond which it is factorised


@dataclass(frozen=True, eq=False)
class FactorSeries:
    """From the ``diagonals`` of a typical W in each pulsar, and ``trials``: pulsars × n × W."""

    correlations: Array
    diagonals: Array
    trials: Array

    @classmethod
    def of(cls, correlations: Array, grams: Array) -> "FactorSeries | None":
        """From some draws of W, as pulsars × n × W. None if it would save nothing."""
        if np.sum(np.linalg.eigvalsh(grams[:, 0]) > largest_left(correlations)) < _LEAST_RANK:
            return None
        diagonals = grams.diagonal(axis1=2, axis2=3)
        typical = diagonals.mean(axis=1)
        order = np.argsort(np.sum((diagonals - typical[:, None]) ** 2, axis=(0, 2)))
        spread = np.linspace(0, len(order) - 1, _TRIALS).astype(int)
        return cls(correlations, typical, grams.take(order[spread], axis=1))

    @cached_property
    def _responses(self) -> Array:
        """Modes × pulsars × pulsars: A."""
        identity = np.eye(len(self.correlations))
        apart = self.correlations - identity
        return np.linalg.solve(identity + apart * self.diagonals.T[:, None], apart[None])

    def _terms(self, grams: Array) -> tuple[Array, Array]:
        """For each draw: −½ ln det, less a constant; and the diagonals' Σ E²."""
        responses, modes = self._responses.astype(np.float32), np.arange(grams.shape[-1])
        rest = np.array(grams.transpose(2, 3, 0, 1), np.float32, order="C")
        rest[modes, modes] -= self.diagonals.T[..., None]
        own = rest[modes, modes].astype(float)
        x = self._responses.diagonal(axis1=1, axis2=2)[..., None] * own
        total = np.sum(np.log1p(np.maximum(x, -0.999)) + x * x / 2, axis=(0, 1))
        for m in modes:
            pairs = rest[m, m:]
            each = np.einsum("mpn,mpn->mn", (responses[m] * responses[m:]) @ pairs, pairs)
            total -= each.sum(axis=0, dtype=float) - each[0] / 2
        return -total / 2, np.sum(own**2, axis=(0, 1))

    @cached_property
    def _tried(self) -> tuple[float, float]:
        """The constant, and the largest Σ E² that the series is trusted for."""
        values, sizes = self._terms(self.trials)
        errors = log_factors(self.trials, np.zeros(self.trials.shape[:3]), self.correlations)
        errors -= values
        serves = np.abs(errors - errors.mean()).max() < _LARGEST_ERROR
        return float(errors.mean()), _REACH * float(sizes.max()) if serves else -1.0

    def log_factors(self, grams: Array, products: Array) -> Array:
        """As :func:`log_factors`, which takes any draws that the series does not serve for."""
        constant, reach = self._tried
        if reach < 0:
            return log_factors(grams, products, self.correlations)
        values, sizes = self._terms(grams)
        apart = self.correlations - np.eye(len(grams))
        field = mean_field(grams, products[..., None], self.correlations, 1.6 * STEPS)
        left, field = products - (grams @ field)[..., 0], field[..., 0]
        # With what the iteration leaves, so that its error counts only to second order.
        terms = products * field + left * (np.tensordot(apart, left, 1) - field)
        values += constant + terms.sum(axis=(0, 2)) / 2
        if len(far := np.flatnonzero(sizes > reach)):
            values[far] = log_factors(grams.take(far, 1), products[:, far], self.correlations)
        return values
