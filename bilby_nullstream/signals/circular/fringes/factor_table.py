"""The anchors' joint factor, averaged over a cell of sky, frequency and chirp mass.

The lags that the data favour change slowly with the source, and those that the distances predict
change fast. So a few draws of the smooth posterior, the *lanes*, give the first for a whole region
of the sky, and only the second are worked out in each cell. Fringes that are finer than a cell are
averaged away, so a cell that is too large is smooth, and never noisy.
"""

import operator
from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import fft

from bilby_nullstream._typing import Array

HARMONICS = 32
MOST_ANCHORS = 24  # whose product single precision holds
_PHASES = 2 * HARMONICS
# The blurs of a lag that are tabulated, in radians. The least is what the harmonics can resolve.
LEAST_BLUR, _BLUR_RATIO, _BLURS = 0.1, 1.25, 15
_LANE_BANDWIDTH = 0.5  # of the lanes' own scatter, since they are few
_LEAST_FACTOR = 1e-4  # below which the series rings


def damping(variance: Array) -> Array:
    """… × harmonics: what is left of each, over a cell in which the lag has this variance.

    It falls faster than a Gaussian's, as a box's does, or else fine fringes would alias.
    """
    own = variance[..., None] * np.arange(HARMONICS) ** 2
    return np.exp(-own * (1 + own / 2) / 2)


def lane_kernel(coefficients: Array) -> Array:
    """What widens the lanes' factors (… × lanes × harmonics), so that they leave no gaps."""
    first = coefficients[..., 1]
    alike = np.abs(first.sum(axis=-1)) / (np.abs(first).sum(axis=-1) + 1e-300)
    return alike[..., None, None] ** (_LANE_BANDWIDTH * np.arange(HARMONICS)) ** 2


class FactorTable:
    """From the factors' ``coefficients``, as anchors × regions × lanes × harmonics.

    ``sharpness`` (anchors × regions) is about the inverse square of a fringe's width in radians.
    """

    def __init__(self, coefficients: Array) -> None:
        kept = damping((LEAST_BLUR * _BLUR_RATIO ** np.arange(_BLURS)) ** 2)
        kept[-1, 1:] = 0.0
        lanes_last = coefficients.astype(np.complex64).swapaxes(-1, -2)[:, :, None]
        damped = lanes_last * kept.astype(np.float32)[:, :, None]
        values = fft.irfft(damped, _PHASES, axis=-2, norm="forward")
        self._rows = np.maximum(values, _LEAST_FACTOR, out=values).reshape(
            len(values), -1, values.shape[-1]
        )
        powers = 2 * np.mean(np.abs(coefficients * kept[0]) ** 2, axis=-2)
        self.sharpness = 2 * powers @ np.arange(HARMONICS) ** 2 / powers.sum(axis=-1)

    def _places(self, regions: Array | int, lag: Array, variance: Array) -> Array:
        blurs = np.log(1 + variance.astype(np.float32) / LEAST_BLUR**2) / (2 * np.log(_BLUR_RATIO))
        levels = np.minimum(blurs + 0.5, _BLURS - 1).astype(np.intp)
        phases = np.rint(lag * (_PHASES / (2 * np.pi))).astype(np.intp) & (_PHASES - 1)
        return (regions * _BLURS + levels) * _PHASES + phases

    def each(self, regions: Array | int, lag: Array, variance: Array) -> Iterator[Array]:
        """Each anchor's factor as cells × lanes, for its lags and their variances in the cells."""
        for rows, places in zip(self._rows, self._places(regions, lag, variance), strict=True):
            yield rows.take(places, axis=0)

    def joint(self, regions: Array | int, lag: Array, variance: Array) -> Array:
        """The product of :meth:`each`."""
        return reduce(operator.imul, self.each(regions, lag, variance))
