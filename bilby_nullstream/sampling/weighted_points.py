"""Points with weights, as a sampler on the unit cube returns them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array

LogLikelihood = Callable[[Array], Array]
"""Takes rows of points."""


class WeightedPoints(NamedTuple):
    """Points, and ln of weights that sum to the evidence."""

    points: Array
    log_weights: Array

    @classmethod
    def averaged(cls, rounds: Sequence["WeightedPoints"]) -> "WeightedPoints":
        """One sample from several, each of whose weights sum to the evidence."""
        total = sum(len(one.points) for one in rounds)
        log_weights = [one.log_weights + np.log(len(one.points) / total) for one in rounds]
        return cls(np.concatenate([one.points for one in rounds]), np.concatenate(log_weights))

    @property
    def log_evidence(self) -> float:
        return float(special.logsumexp(self.log_weights))

    @property
    def effective_size(self) -> float:
        """How many independent draws they are worth."""
        return float(1 / np.sum(special.softmax(self.log_weights) ** 2))

    def resampled(self, count: int, rng: np.random.Generator) -> Array:
        """Points of equal weight in random order, with as few repeats as can be."""
        return self.points[rng.permutation(self.even_rows(count, rng))]

    def even_rows(self, count: int, rng: np.random.Generator) -> Array:
        """Rows in their order, at even steps through the weights from a random start."""
        levels = (np.arange(count) + rng.random()) / count
        return np.searchsorted(np.cumsum(special.softmax(self.log_weights))[:-1], levels)


def evenly_chosen(weights: Array, count: int) -> Array:
    """Indices in proportion to their weights, at even steps, so with no scatter."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])
