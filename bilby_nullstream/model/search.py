"""A search's frequencies, and the peaks of a spectrum."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.model.prior import SourcePrior

_SAME_PEAK = 0.5  # in units of 1/span


class Search(NamedTuple):
    """``frequencies`` in Hz are an even grid if ``is_range``, and else the only ones to try.

    The prior is log-uniform over those that are not blind. ``nside`` asks for flat maps. A range
    is sampled in ``steps`` parts to each Fourier bin.
    """

    frequencies: Array
    is_blind: Array
    is_range: bool
    nside: int | None = None
    steps: int = 1

    @property
    def log_priors(self) -> Array:
        """ln of each frequency's share of the prior, by the trapezoid rule."""
        tried = self.frequencies
        edges = np.concatenate([tried[:1], (tried[1:] + tried[:-1]) / 2, tried[-1:]])
        weights = np.where(self.is_blind, 0.0, np.diff(edges) / tried if len(tried) > 1 else 1.0)
        with np.errstate(divide="ignore"):
            return np.log(weights / weights.sum())

    def bins(self, prior: SourcePrior, span: float) -> list[tuple[SourcePrior, float]]:
        """The prior in parts, none of which is partly blind, and their shares: 0 if it is blind."""
        tried = self.frequencies
        if not self.is_range:
            pairs = zip(tried.tolist(), np.exp(self.log_priors).tolist(), strict=True)
            return [(prior.with_values(frequency=frequency), mass) for frequency, mass in pairs]
        changes, found = np.flatnonzero(np.diff(self.is_blind)), []
        edges = [tried[0], *(tried[changes] + tried[changes + 1]) / 2, tried[-1]]
        for ends, is_blind in zip(
            pairwise(edges), self.is_blind[np.r_[0, changes + 1]], strict=True
        ):
            stretch, mass = prior.free["frequency"].between(*map(float, ends))
            parts = prior.with_values(frequency=stretch).bins(span, self.steps)
            found += [(part, 0.0 if is_blind else mass * share) for part, share in parts]
        total = sum(mass for _, mass in found)
        return [(part, mass / total) for part, mass in found]


class Peak(NamedTuple):
    """Its top in Hz, ln B there, and the ``rows`` of the spectrum that belong to it."""

    frequency: float
    log_bayes_factor: float
    rows: slice
    is_at_edge: bool


def find_peaks(
    frequencies: Array, heights: Array, blind: Array, span: float
) -> list[tuple[int, slice]]:
    """Each peak's place and the stretch of the spectrum that belongs to it, loudest first.

    A slope that climbs into a blind band is no peak, unless nothing is louder.
    """
    visible = np.where(blind, -np.inf, heights)
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    is_top = ~blind & (heights > padded[:-2]) & (heights >= padded[2:])
    is_top[visible.argmax()] = True
    tops: list[int] = []
    for place in np.flatnonzero(is_top)[np.argsort(-heights[is_top], kind="stable")]:
        if np.all(np.abs(frequencies[tops] - frequencies[place]) * span > _SAME_PEAK):
            tops.append(int(place))
    ordered = sorted(tops)
    valleys = [
        0,
        *(a + 1 + int(visible[a + 1 : b + 1].argmin()) for a, b in pairwise(ordered)),
        None,
    ]
    stretch = dict(zip(ordered, (slice(*ends) for ends in pairwise(valleys)), strict=True))
    return [(place, stretch[place]) for place in tops]
