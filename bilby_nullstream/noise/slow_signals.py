"""Inner products of signals that vary slowly, at a cost that does not grow with the TOAs.

A signal with no power above some frequency is a Chebyshev series of few terms over the data's
span. The terms are whitened once, and a signal then needs only its values at their nodes.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MAX_MATRIX_ENTRIES, check_frequency, check_size
from bilby_nullstream.noise.weighting import NoiseWeighting

TOLERANCE = 1e-9
_SPARE_TERMS = 4  # these show whether the series has converged


class SlowSignals:
    """(d|s) and (s|s) from the polarisations at ``times``, in seconds from the reference time."""

    def __init__(self, weighting: NoiseWeighting, max_frequency: float) -> None:
        array = weighting.array
        half = (array.span or 1.0) / 2
        # The terms of a sinusoid are Bessel functions, which die away past this order.
        order = 2 * np.pi * check_frequency(max_frequency) * half
        count = math.ceil(order + 8 * order ** (1 / 3)) + 4 + _SPARE_TERMS
        if len(array) * count**2 > MAX_MATRIX_ENTRIES / 10:
            raise InputError(f"a max_frequency of {max_frequency:g} Hz is too high to save time")
        nodes = chebyshev.chebpts1(count)
        self.times: Array = array.start + half * (nodes + 1) - array.reference_time
        self._to_terms = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))

        data, self._data_absorbed = weighting._whitened_data
        self._correlated = weighting._correlated
        overlaps, grams, shared = [], [], []
        for index, one in enumerate(weighting.pulsars):
            check_size(one.pulsar.name, len(one.pulsar.toas), count)
            places = (one.pulsar.toas - array.start) / half - 1
            basis = one.whiten(chebyshev.chebvander(places, count - 1))
            overlaps.append(basis.T @ data[index][:, 0])
            grams.append(basis.T @ basis)
            if self._correlated:
                shared.append(self._correlated.overlap(index, basis))
        self._overlaps, self._grams, self._shared = map(np.array, (overlaps, grams, shared))

    def match(self, response: Array, polarisations: Array) -> tuple[float, float] | None:
        """For F (N, 2) and polarisations (2, times). None if they vary too fast for the series."""
        terms = polarisations @ self._to_terms.T
        if not np.abs(terms[:, -_SPARE_TERMS:]).max() <= TOLERANCE * np.abs(terms).max():
            return None
        signal = (response @ terms)[:, :, None]
        overlap, power = np.vdot(self._overlaps, signal), np.vdot(signal, self._grams @ signal)
        if self._correlated:
            absorbed = self._correlated.absorbed((self._shared @ signal).ravel())
            overlap -= np.vdot(self._data_absorbed, absorbed)
            power -= np.vdot(absorbed, absorbed)
        return float(overlap), float(power)
