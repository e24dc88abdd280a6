"""Spending a sample's points where an upper limit needs them.

A limit is under a flat prior, and rests on the twentieth of that posterior which lies beyond it.
So the sampled density mixes three parts: the posterior itself, the posterior under a flat prior,
and that one's tail, which gets about a quarter of the points.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.sampling.draws import Draws

LEVEL = 0.95
_KNEE_LEVEL, _STEEPNESS, _BOOST = 0.93, 8.0, 15.0
_FLAT_ODDS = 0.8  # the other two parts' probability over the posterior's own


class Tilt(NamedTuple):
    """The factor 1 + (size^power / scale) × a ramp that rises at the ``knee``, for one size.

    ``power`` turns the size's prior into a flat one.
    """

    name: str
    power: float
    log_scale: float = 0.0
    knee: float = math.inf
    boost: float = _BOOST

    @classmethod
    def of(cls, prior: SourcePrior, name: str) -> "Tilt":
        return cls(name, -(prior.free[name].index or 0.0))

    def log_factors(self, sizes: Array) -> Array:
        return np.logaddexp(0, self._log_excess(sizes))

    def _log_excess(self, sizes: Array) -> Array:
        logs = np.log(np.maximum(sizes, 1e-300))
        ramp = self.boost * special.expit(_STEEPNESS * (logs - math.log(self.knee)))
        return self.power * logs - self.log_scale + np.log1p(ramp)

    def under_flat_prior(self, posterior: Draws) -> Draws:
        return posterior.reweighted(special.xlogy(self.power, posterior[self.name]))

    def fitted_to(self, posterior: Draws, emphasis: float = 1.0) -> "Tilt":
        """The tilt that gives this posterior's three parts their shares, or the tail more."""
        knee = float(self.under_flat_prior(posterior).quantiles(self.name, _KNEE_LEVEL))
        unit = self._replace(log_scale=0.0, knee=knee, boost=emphasis * _BOOST)
        log_mean = posterior.reweighted(unit._log_excess(posterior[self.name])).log_total
        return unit._replace(
            log_scale=log_mean - posterior.log_total - math.log(emphasis * _FLAT_ODDS)
        )

    def limit_error(self, posterior: Draws) -> float:
        """As a fraction of the limit: the larger of this size's and the amplitude's."""
        flat = self.under_flat_prior(posterior)
        return max(
            flat.error_of_limit(name, LEVEL) / float(flat.quantiles(name, LEVEL))
            for name in {self.name, "amplitude"}
        )

    def share_of_sample(self, posterior: Draws) -> float:
        """Of the variance of this size's limit: what no more draws from that sample would mend."""
        flat = self.under_flat_prior(posterior)
        is_beyond = flat[self.name] >= flat.quantiles(self.name, LEVEL)
        shared, own = flat.variances_of(is_beyond - flat.weights @ is_beyond)
        return shared / (shared + own + 1e-300)
