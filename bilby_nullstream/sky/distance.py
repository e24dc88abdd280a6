"""The distance in each direction, in the form that gravitational-wave sky maps carry it.

Along each line of sight the density is ``norm`` r² N(r; ``mu``, ``sigma``) for r > 0, where N is a
normal density (Singer et al. 2016, ApJL 829, L15). Matching its mean and standard deviation to
those of the draws is also its maximum-likelihood fit.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._threads import thread_count
from bilby_nullstream._typing import Array
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.sky import pixels

DISTANCE_FROM_PRIOR = (
    "the data do not measure the chirp mass, so the distance is mostly the prior's, "
    "and the map has no distance layers"
)
# The range of mu / sigma. No value gives a standard deviation over mean / √3, so a broader
# distribution gets the lowest one, and keeps only its mean.
_LOWEST_RATIO, _HIGHEST_RATIO = -5.0, 1e3
_ANCHORS = 1000
_FEWEST_NEIGHBOURS, _NEIGHBOURS_SHARE = 100, 0.1
_PIXELS_AT_ONCE = 500_000


class DistanceLayers(NamedTuple):
    """For each pixel of a map: ``mu`` and ``sigma`` in Mpc, and ``norm`` in 1/Mpc²."""

    mu: Array
    sigma: Array
    norm: Array


def layers_from_draws(uniq: Array, ra: Array, dec: Array, distance: Array) -> DistanceLayers:
    """Fit each pixel to the draws that lie nearest to it on the sky. They have equal weights."""
    from scipy import spatial  # slow to import

    points = unit_vector(ra, dec)
    count = min(len(points), max(_FEWEST_NEIGHBOURS, int(_NEIGHBOURS_SHARE * len(points))))
    # Fits are made around some of the draws, and each pixel takes the nearest of those fits.
    anchors = np.random.default_rng(0).permutation(points)[:_ANCHORS]
    near = distance[spatial.KDTree(points).query(anchors, count, workers=thread_count())[1]]
    fits, tree = layers_from_moments(near.mean(axis=1), near.std(axis=1)), spatial.KDTree(anchors)
    chunks = np.array_split(uniq, len(uniq) // _PIXELS_AT_ONCE + 1)
    nearest = np.concatenate([tree.query(unit_vector(*pixels.centres(c)))[1] for c in chunks])
    return DistanceLayers(*(layer[nearest] for layer in fits))


def layers_from_moments(mean: Array, deviation: Array) -> DistanceLayers:
    """The parameters that give this mean and, as nearly as can be, this standard deviation."""
    ratio = np.exp(np.interp(-np.log(np.maximum(deviation / mean, 1e-9)), *_ratio_table()))
    ratio += _LOWEST_RATIO - 1
    second, third, _ = _moments(ratio)
    sigma = mean * second / third
    return DistanceLayers(ratio * sigma, sigma, 1 / (sigma**2 * second))


@cache
def _ratio_table() -> tuple[Array, Array]:
    """ln(mean / deviation), against ln of mu / sigma shifted to start at 1."""
    shifted = np.geomspace(1, _HIGHEST_RATIO - _LOWEST_RATIO + 1, 2000)
    second, third, fourth = _moments(shifted + _LOWEST_RATIO - 1)
    return -0.5 * np.log(second * fourth / third**2 - 1), np.log(shifted)


def _moments(z: Array) -> list[Array]:
    """∫ xⁿ N(x; z, 1) dx over x > 0, for n = 2, 3 and 4. Integrating by parts gives each."""
    found = [special.ndtr(z)]
    found.append(z * found[0] + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    for n in (2, 3, 4):
        found.append(z * found[-1] + (n - 1) * found[-2])
    return found[2:]
