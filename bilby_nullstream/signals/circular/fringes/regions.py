"""Regions of the sky, in each of which a few draws stand for the smooth posterior."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.sampling.draws import Draws

SPREAD_OVER = ("frequency", "chirp_mass")
_LANES, _FOR_QUANTILES, _MOST_REGIONS, _ROUNDS = 64, 256, 16, 8
_KNOTS = np.array([0, 0.01, 0.04, *np.arange(1, 10) / 10, 0.96, 0.99, 1])
_STEPS = 200


class Regions(NamedTuple):
    """Each one's centre, the rows of its draws, and even quantiles of ln f and ln 𝓜 in it."""

    centres: Array
    lanes: Array
    quantiles: Array

    @classmethod
    def of(
        cls, draws: Draws, bounds: Mapping[str, tuple[float, float]], rng: np.random.Generator
    ) -> "Regions":
        """From draws of equal weight in random order, and the prior's ``bounds``."""
        points = unit_vector(draws["ra"], draws["dec"])
        centres = points[: int(np.clip(len(points) // _LANES, 1, _MOST_REGIONS))]
        for _ in range(_ROUNDS):  # of k-means
            members = (centres @ points.T).argmax(axis=0) == np.arange(len(centres))[:, None]
            members = members[members.any(axis=1)]
            centres = members @ points
            centres /= np.linalg.norm(centres, axis=1, keepdims=True)
        # A region's own draws come first, and then the nearest others.
        ranked = np.argsort(np.where(members, -2 - rng.random(len(points)), -centres @ points.T))
        near = ranked[:, :_FOR_QUANTILES]
        quantiles = [_quantiles(np.log(draws[x][near]), np.log(bounds[x])) for x in SPREAD_OVER]
        return cls(centres, ranked[:, :_LANES], np.array(quantiles))

    def holding(self, directions: Array) -> Array:
        return (directions @ self.centres.T).argmax(axis=1)

    def values(self, axis: int, regions: Array, levels: Array) -> Array:
        """The logarithm of one of ``SPREAD_OVER``, at these levels of its posterior."""
        places = levels * _STEPS
        steps, table = np.minimum(places.astype(np.intp), _STEPS - 1), self.quantiles[axis].ravel()
        rows = regions * (_STEPS + 1) + steps
        return table[rows] + (places - steps) * (table[rows + 1] - table[rows])


def _quantiles(values: Array, bounds: Array) -> Array:
    """The ends reach past the last draws, lest a fringe that lies just beyond them be missed."""
    knots = np.quantile(values, _KNOTS, axis=1).T
    knots[:, 0] -= knots[:, 2] - knots[:, 0]
    knots[:, -1] += knots[:, -1] - knots[:, -3]
    levels = np.linspace(0, 1, _STEPS + 1)
    return np.array([np.interp(levels, _KNOTS, row) for row in knots.clip(*bounds)])
