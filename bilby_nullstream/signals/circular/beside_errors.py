"""How a shared error gives way to a binary, which independent pulsars cannot know by themselves.

The part of an Earth term that has an error's pattern on the sky is mostly taken for that error.
Pulsars that lean to one signal would hold all of another's against it, and a climb could miss the
true peak by tens in ln L. So in the sampler's likelihood, that part stays as it was in the signal
that they lean to. The draws' weights are exact, whatever this does.
"""

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.noise.common.coupling import ErrorModes
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.physics.binary import strain_amplitudes


def absorption(errors: ErrorModes, pulsars: Array, grams: Array, cycles: float) -> Array:
    """Pulsars × pulsars: the errors' best fit to a sinusoid, given the Gram matrices of series."""
    wave = chebyshev.sinusoid_series(np.array([cycles]), 0.0, grams.shape[-1])
    powers = np.sum(grams @ wave * wave, axis=(1, 2)).clip(0) / 2
    modes = np.arange(1, errors.sigmas.shape[1] // 2 + 1)
    sigmas = [np.interp(cycles, modes, one[::2], right=0) for one in errors.sigmas]
    patterns = errors.patterns[pulsars] * sigmas
    weighted = patterns.T * powers
    return patterns @ np.linalg.solve(weighted @ patterns + np.eye(len(sigmas)), weighted)


def earth_sinusoids(columns: Columns, positions: Array) -> Array:
    """Sources × pulsars × the sine and the cosine of each Earth term, in seconds."""
    sizes = columns["amplitude"] / (2 * np.pi * columns["frequency"])
    waves = strain_amplitudes(sizes, columns["cos_iota"], columns["psi"], columns["phase"])
    return antenna_patterns(columns["ra"], columns["dec"], positions) @ waves.reshape(-1, 2, 2)
