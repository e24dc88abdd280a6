"""A posterior on the unit cube, where the samplers work."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.model.bin_likelihood import FrequencyBinLikelihood
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.steering import Steering
from bilby_nullstream.model.tilt import Tilt
from bilby_nullstream.sampling.draws import Draws

_EVEN_SHARE = 0.3  # of the noise's axis, since a signal can move the background's posterior far
_TYPICAL_POINTS = 512
_TILTED_SNR = 0.7
LEFT_OUT = -1e30
"""ln of the Jacobian at or below which a point is outside the prior."""

#: From the indices of sites and of their lanes: the lanes' axes there, and ln of the Jacobian.
Placement = Callable[[Array, Array], tuple[Array, Array]]
_Likelihood = TypeVar("_Likelihood", bound=FrequencyBinLikelihood)


@dataclass(frozen=True, eq=False)
class UnitCubeTransform(ABC, Generic[_Likelihood]):
    """Its axes are the signal's own, and then one that chooses a representative of the background.

    A ``tilt`` lets one sample give both the evidence and an upper limit. It multiplies the density,
    as does any ``steering`` by correlations. Draws must be divided by both again.
    """

    likelihood: _Likelihood
    prior: SourcePrior
    tilt: Tilt | None = None
    steering: Steering | None = None

    @property
    @abstractmethod
    def axes(self) -> dict[str, bool]:
        """The name of each of the signal's axes, and whether it wraps round."""

    @abstractmethod
    def _columns(self, points: Array) -> tuple[dict[str, Array], Array]:
        """The parameters, and ln of the Jacobian."""

    def of_likelihood(self, likelihood: _Likelihood) -> Self:
        return replace(self, likelihood=likelihood)

    @property
    def periodic(self) -> Array:
        """Which axes wrap round."""
        return np.array([*self.axes.values(), *[False] * (len(self._shares) > 1)])

    @cached_property
    def _shares(self) -> Array:
        weights = np.bincount(
            self.likelihood.representative_of, np.exp(self.likelihood.cell_log_weights)
        )
        return (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE / len(weights)

    def columns(self, points: Array) -> dict[str, Array]:
        """The signal's parameters at each point."""
        return self._columns(points)[0]

    def _representatives(self, points: Array) -> Array:
        return np.searchsorted(np.cumsum(self._shares)[:-1], points[:, -1])

    @cached_property
    def _cell_log_offsets(self) -> Array:
        return self.likelihood.log_offsets + (self.steering.by_cell if self.steering else 0.0)

    @cached_property
    def _log_offsets(self) -> Array:
        """Those of each representative's cells together, over its share of the axis."""
        members = self.likelihood.representative_of == np.arange(len(self._shares))[:, None]
        sums = special.logsumexp(np.where(members, self._cell_log_offsets, -np.inf), axis=1)
        return sums - np.log(self._shares)

    def log_offsets(self, points: Array) -> Array:
        """What each point's choice of a background adds to :meth:`log_likelihood`."""
        return self._log_offsets[self._representatives(points)]

    def completed(
        self,
        points: Array,
        rng: np.random.Generator,
        correlate: bool = True,
        kin: Array | None = None,
    ) -> Draws:
        """The likelihood's completed draws, in cells of each point's representative.

        Their weights undo any steering. Points with the same number in ``kin`` use the same random
        numbers.
        """
        members = self._representatives(points)[:, None] == self.likelihood.representative_of
        keys = rng.gumbel(size=members.shape)[slice(None) if kin is None else kin]
        cells = np.where(members, self._cell_log_offsets + keys, -np.inf).argmax(axis=1)
        columns, steering = self.columns(points), self.steering
        draws = self.likelihood.completed(
            columns, cells, self.prior.background, rng, correlate, True, kin
        )
        if steering is None:
            return draws
        return draws.reweighted(
            -steering.by_cell[cells] - steering.by_source(self.log_ratios(draws))
        )

    def log_ratios(self, draws: Draws) -> Array:
        """Completed draws × pulsars: ln L − ln L(noise), as the sampler sees it."""
        return draws["pulsar_share"] - self.likelihood.marginalised.noise.log_shares[draws["cell"]]

    def log_tilt(self, columns: Mapping[str, Array]) -> Array | float:
        """ln of the factor by which the sampled density exceeds the posterior's."""
        return self.tilt.log_factors(columns[self.tilt.name]) if self.tilt else 0.0

    def log_likelihood(self, points: Array) -> Array:
        """The density on the cube, whose integral is the Bayes factor if there is no tilt."""
        return self.evaluated(points)[0]

    def evaluated(self, points: Array) -> tuple[Array, dict[str, Array]]:
        """:meth:`log_likelihood` and :meth:`columns`, for the cost of the first."""
        (columns, log_jacobian), chosen = self._columns(points), self._representatives(points)
        values, allowed = log_jacobian + self._log_offsets[chosen], log_jacobian > LEFT_OUT
        inside = {name: column[allowed] for name, column in columns.items()}
        ratios = self.likelihood.by_pulsar(inside, chosen[allowed], True)
        values[allowed] += ratios.sum(axis=1)
        if self.steering:
            values[allowed] += self.steering.by_source(ratios)
        return values + self.log_tilt(columns), columns


class ClimbingTransform(UnitCubeTransform[_Likelihood]):
    """One for a sampler that climbs to the likelihood's peaks."""

    @abstractmethod
    def _gains(self, points: Array) -> Array:
        """The SNR² of each point's signal at a unit amplitude, roughly."""

    def first_tilt(self, name: str) -> Tilt:
        """For a limit on this size, before any sampling: it starts where the data start to hear."""
        points = np.random.default_rng(0).random((_TYPICAL_POINTS, len(self.periodic)))
        columns, gain = self.columns(points), self._gains(points)
        scaling = {"amplitude": 1.0, "chirp_mass": 3 / 5}[name]
        sizes = columns[name] * (_TILTED_SNR / columns["amplitude"] / np.sqrt(gain)) ** scaling
        tilt, scale = Tilt.of(self.prior, name), min(np.median(sizes), columns[name].max() / 4)
        return tilt._replace(log_scale=tilt.power * math.log(scale))


class DirectTransform(UnitCubeTransform[_Likelihood]):
    """One whose axes are the prior's levels, so that a posterior near the prior can be summed.

    A *lane* sets the first ``lane_axes``, which start with the amplitude's, and a *site* the rest.
    """

    lanes: int
    lane_axes: int

    @abstractmethod
    def table(self, sites: Array, lanes: Array, loudness: float | None) -> tuple[Array, Placement]:
        """Sites × lanes of roughly :meth:`log_likelihood` with no tilt, and where those lie.

        The sites take the sets of even ``lanes`` (sets × lanes × axes) in turn. Each moves all but
        their amplitudes to where it expects the posterior, and the values hold that Jacobian.
        They are best for amplitudes up to about ``loudness``, or else hasty.
        """
