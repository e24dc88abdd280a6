"""The bands of a sampled search."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan import grid
from bilby_nullstream.model.prior import SourcePrior


class SearchBand(NamedTuple):
    """A part of the prior, and its probability. One where the data are blind has none."""

    prior: SourcePrior
    mass: float

    @property
    def is_blind(self) -> bool:
        return self.mass == 0


def across_range(prior: SourcePrior, even: Array, blind: Array, span: float) -> list[SearchBand]:
    """Bands of about a Fourier bin, none of which is partly blind on the ``even`` grid."""
    changes = np.flatnonzero(np.diff(blind))
    edges = [even[0], *(even[changes] + even[changes + 1]) / 2, even[-1]]
    bands = []
    for (low, high), hidden in zip(pairwise(edges), blind[np.r_[0, changes + 1]], strict=True):
        stretch, mass = prior.free["frequency"].between(float(low), float(high))
        parts = prior.with_values(frequency=stretch).bands(span)
        bands += [SearchBand(part, 0.0 if hidden else mass * share) for part, share in parts]
    total = sum(band.mass for band in bands)
    return [band._replace(mass=band.mass / total) for band in bands]


def at_frequencies(prior: SourcePrior, frequencies: Array, blind: Array) -> list[SearchBand]:
    """A band of no width at each."""
    masses = np.exp(grid.log_prior_weights(frequencies, blind))
    return [
        SearchBand(prior.with_values(frequency=frequency), mass)
        for frequency, mass in zip(frequencies.tolist(), masses.tolist(), strict=True)
    ]
