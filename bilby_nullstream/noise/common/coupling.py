"""All that ties the pulsars together: a background's correlations, and errors that they share.

W and v are as in ``correlation_factor``. A shared error has few coefficients x, in standard
deviations, and adds B x to the pulsars' modes. It can be far louder than their noise, so a fit of
it is taken from the data beforehand, and x is what that leaves: its prior's mean is −``centre``.
Each signal then gets one draw of x, from nearly its posterior, and a weight that makes that exact.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bilby_nullstream._typing import Array
from bilby_nullstream.noise.common.correlation_factor import STEPS, log_factors, mean_field
from bilby_nullstream.noise.common.factor_series import FactorSeries


class ErrorModes(NamedTuple):
    """k independent series, such as a clock's, or the three of an ephemeris.

    ``patterns`` is pulsars × k. The ``sigmas``, and the fit or ``centre`` in units of them,
    are k × modes.
    """

    patterns: Array
    sigmas: Array
    centre: Array

    def in_pulsars(self, x: Array) -> Array:
        """B x, as pulsars × … × modes, for x of … × k × modes."""
        return np.tensordot(self.patterns, self.sigmas * x, (1, -2))

    def from_pulsars(self, v: Array) -> Array:
        """Bᵀ v, as … × (k × modes), for v of pulsars × … × modes."""
        each = np.moveaxis(np.tensordot(self.patterns, v, (0, 0)), 0, -2) * self.sigmas
        return each.reshape(*v.shape[1:-1], -1)

    def precision(self, gram: Array) -> Array:
        """I + Bᵀ W B, for one W in each pulsar."""
        pairs = self.patterns[:, :, None] * self.patterns[:, None]
        whole = np.tensordot(pairs, gram, (0, 0)).swapaxes(1, 2).reshape(self.sigmas.size, -1)
        whole *= self.sigmas.ravel()
        whole *= self.sigmas.reshape(-1, 1)
        whole[np.diag_indices_from(whole)] += 1
        return whole


@dataclass(frozen=True, eq=False)
class Coupling:
    """The ``correlations`` act on the first ``width`` modes. The ``errors`` are scaled as W is.

    The errors' draws are best near a ``typical`` W in each pulsar, and near the x of ``start``.
    A ``series`` stands in for the correlations' factorisations.
    """

    correlations: Array | None
    width: int
    errors: ErrorModes | None = None
    typical: Array | None = None
    start: Array | float = 0.0
    series: FactorSeries | None = None

    def near(self, grams: Array, products: Array) -> "Coupling":
        """For draws whose W and v are like these, one in each pulsar."""
        assert self.errors is not None
        pull = self.pull(grams[:, None], products[:, None])[0] - self.errors.centre.ravel()
        best = linalg.cho_solve(linalg.cho_factor(precision := self.precision(grams)), pull)
        near = replace(self, typical=grams, start=best)
        vars(near)["_typical_precision"] = precision
        return near

    def with_series(self, series: FactorSeries | None) -> "Coupling":
        """With all that has been worked out."""
        other = copy.copy(self)
        vars(other)["series"] = series
        return other

    @cached_property
    def _typical_precision(self) -> Array:
        assert self.typical is not None
        return self.precision(self.typical)

    @property
    def apart(self) -> Array:
        """The correlations' K."""
        if self.correlations is not None:
            return self.correlations - np.eye(len(self.correlations))
        assert self.errors is not None
        return np.zeros((len(self.errors.patterns),) * 2)

    def _background(self, grams: Array, products: Array) -> Array:
        """:func:`mean_field` of the correlations alone, on their own modes."""
        own = products[..., : self.width, :]
        if self.correlations is None:
            return np.zeros_like(own)
        steps = STEPS * (2 if self.errors else 1)
        return mean_field(grams[..., : self.width, : self.width], own, self.correlations, steps)

    def pull(self, grams: Array, products: Array) -> Array:
        """Bᵀ v beside the correlations, for W and v that start with pulsars × n."""
        assert self.errors is not None
        taken = grams[..., : self.width] @ self._background(grams, products[..., None])
        return self.errors.from_pulsars(products - taken[..., 0])

    def precision(self, grams: Array) -> Array:
        """The errors' I + Bᵀ W B beside the correlations, for one W in each pulsar."""
        assert self.errors is not None
        (patterns, sigmas, _), whole = self.errors, self.errors.precision(grams)
        if self.correlations is not None:
            seen = grams[:, : self.width, None] * (patterns[..., None] * sigmas)[:, None]
            seen = seen.reshape(len(grams), 1, self.width, -1)
            field = self._background(grams[:, None], seen)
            lost = seen.reshape(-1, len(whole)).T @ field.reshape(-1, len(whole))
            whole -= (lost + lost.T) / 2
        return whole

    def error_covariances(self) -> Array:
        """The posterior covariance of each pulsar's B x, under the typical W."""
        assert self.errors is not None
        patterns, sigmas, _ = self.errors
        whole = sigmas.reshape(-1, 1) * np.linalg.inv(self._typical_precision) * sigmas.ravel()
        pairs = patterns[:, :, None] * patterns[:, None]
        return np.tensordot(pairs, whole.reshape(sigmas.shape * 2), ([1, 2], [0, 2]))

    def field(self, grams: Array, products: Array) -> Array:
        """The mean y that it gives each pulsar, from the one W and v in each that it is near."""
        field, each = np.zeros_like(products), grams[:, None]
        if errors := self.errors:
            field = errors.in_pulsars(np.reshape(self.start, errors.centre.shape))
            products = products - (grams @ field[..., None])[..., 0]
        field[:, : self.width] += self._background(each, products[:, None, :, None])[:, 0, :, 0]
        return field

    @cached_property
    def _turn(self) -> Array:
        """What correlations do to a root of the errors' precision: a lower triangular factor."""
        assert self.errors is not None and self.typical is not None
        precisions = self.errors.precision(self.typical), self._typical_precision
        roots = map(np.linalg.cholesky, precisions)
        return linalg.solve_triangular(*(root.T for root in roots)).T

    def log_factors(self, grams: Array, products: Array, normals: Array | None = None) -> Array:
        """What the coupling adds to ln L, for W and v that start with pulsars × n.

        The errors are drawn with ``normals``, n × their coefficients, or else put at their best.
        """
        total = np.zeros(grams.shape[1])
        if errors := self.errors:
            start = self.start + np.zeros(errors.centre.size)
            field = errors.in_pulsars(start.reshape(errors.centre.shape))
            left = products - (grams @ field[:, None, :, None])[..., 0]
            x = self.pull(grams, left) - errors.centre.ravel() - start
            normals = np.zeros_like(x) if normals is None else normals
            for n, own in enumerate(normals):
                upper = linalg.cholesky(errors.precision(grams[:, n]).T, check_finite=False)
                for factor in (self._turn.T, upper):
                    x[n] = linalg.blas.dtrsv(factor, x[n], trans=1)
                    total[n] -= np.log(factor.diagonal()).sum()
                x[n] = linalg.blas.dtrsv(self._turn.T, linalg.blas.dtrsv(upper, x[n] + own))
            x += start
            total += np.sum(normals**2 - (x + errors.centre.ravel()) ** 2, axis=1) / 2
            field = errors.in_pulsars(x.reshape(-1, *errors.centre.shape))
            left = products - (grams @ field[..., None])[..., 0]
            total += np.einsum("pnm,pnm->n", field, products + left) / 2
            products = left
        if self.correlations is None:
            return total
        own = np.ascontiguousarray(grams[..., : self.width, : self.width])
        if self.series:
            return total + self.series.log_factors(own, products[..., : self.width])
        return total + log_factors(own, products[..., : self.width], self.correlations)
