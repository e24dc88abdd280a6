"""The largest 2Fe on the sky, for many frequencies or many data sets at once."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bilby_nullstream._threads import thread_count, thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.physics.antenna import antenna_patterns, sky_angles, unit_vector
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.signals.circular.earth_term.search_kernel import pair_products, raise_maxima
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.refinement import check_nside

_ENTRIES_PER_CHUNK = 2**16  # few enough to stay in the processor's cache
_FEWEST_PIXELS = 96  # enough for a product of matrices to run near its peak
_WORTH_THREADS = 30_000_000  # multiplications
_ZOOMS = 9


class SkyMaximum(NamedTuple):
    """The largest 2Fe, and its direction in radians."""

    two_fe: Array
    ra: Array
    dec: Array


class SkySearch:
    """An array's response in a fixed set of directions, to be searched again and again."""

    def __init__(self, positions: Array, ra: Array, dec: Array) -> None:
        self.positions, self.ra, self.dec = positions, ra, dec
        response = antenna_patterns(ra, dec, positions)
        self._response = np.ascontiguousarray(response.transpose(0, 2, 1))

    @classmethod
    def flat(cls, positions: Array, nside: int) -> "SkySearch":
        """At the centres of a flat HEALPix map."""
        return cls(positions, *pixels.centres(pixels.whole_sky(check_nside(nside))))

    @cached_property
    def _squares(self) -> Array:
        return self._response[:, [0, 1, 0]] * self._response[:, [0, 1, 1]]

    def over_frequencies(self, spectrum: Sequence[SinusoidInnerProducts]) -> SkyMaximum:
        """For each frequency."""
        x = np.stack([products.x for products in spectrum], axis=-1)
        y = np.stack([_blocks(products.y) for products in spectrum], axis=-1)
        return self._maximum(x, y)

    def over_batch(self, products: SinusoidInnerProducts) -> SkyMaximum:
        """For each data set of a batch."""
        return self._maximum(products.x.transpose(1, 2, 0), _blocks(products.y)[..., None])

    def _maximum(self, x: Array, y: Array) -> SkyMaximum:
        """x is (pulsars, 2, lanes). y is (pulsars or their pairs, 2, 2, lanes or 1)."""
        count, lanes = len(x), x.shape[-1]
        flat_x, twists = x.reshape(count, -1), (y[:, 0, 1] - y[:, 1, 0]) / 2
        symmetric = np.hstack([y[:, 0, 0], (y[:, 0, 1] + y[:, 1, 0]) / 2, y[:, 1, 1]])
        step = max(_FEWEST_PIXELS, _ENTRIES_PER_CHUNK // (4 * lanes + 3 * sum(symmetric.shape)))

        def among(firsts: Array) -> tuple[Array, Array]:
            best, where = np.zeros(lanes), np.zeros(lanes, np.int64)
            for first in firsts.tolist():
                response = self._response[first : first + step]
                if len(y) == count:
                    squares = self._squares[first : first + step]
                    twist = np.zeros((len(response), y.shape[-1]))
                else:
                    squares, turns = pair_products(response)
                    twist = turns @ twists
                v = (response.reshape(-1, count) @ flat_x).reshape(-1, 2, 2, lanes)
                gram = (squares.reshape(-1, len(y)) @ symmetric).reshape(len(v), 3, 3, -1)
                raise_maxima(v, gram, twist, first, best, where)
            return best, where

        threads = thread_count() if len(self.ra) * (x.size + y.size) > _WORTH_THREADS else 1
        parts = np.array_split(np.arange(0, len(self.ra), step), threads)
        with threadpool_limits(1) if threads > 1 else nullcontext():
            best, where = map(np.array, zip(*thread_map(among, parts), strict=True))
        where = where[best.argmax(axis=0), np.arange(lanes)]
        return SkyMaximum(best.max(axis=0), self.ra[where], self.dec[where])

    def zoom(
        self, products: SinusoidInnerProducts, ra: float, dec: float
    ) -> tuple[float, float, float]:
        """2Fe, ra and dec at the top of the peak that one of the grid's directions lies on."""
        posterior = EarthTermLikelihood(products, self.positions)
        offsets = np.mgrid[-3:4, -3:4].reshape(2, -1).T * np.sqrt(np.pi / len(self.ra))
        for level in range(_ZOOMS):
            across = np.array([unit_vector(ra + np.pi / 2, 0.0), unit_vector(ra, dec + np.pi / 2)])
            trials = sky_angles(unit_vector(ra, dec) + offsets @ across / 2**level)
            values = posterior.two_fe(*trials)
            ra, dec = (float(angle[values.argmax()]) for angle in trials)
        return float(values.max()), ra, dec


def _blocks(y: Array) -> Array:
    """The 2 × 2 block of each pulsar or, if they are correlated, of each pair i ≤ j."""
    if y.ndim == 3:
        return y
    first, second = np.triu_indices(count := len(y) // 2)
    return y.reshape(count, 2, count, 2)[first, :, second]
