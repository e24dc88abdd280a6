"""A process that all the pulsars share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import Background, FreeBackground, PowerLaw, SharedError
from bilby_nullstream.physics.correlations import CORRELATIONS, LEAST_EIGENVALUE, PATTERNS


class CommonProcess(NamedTuple):
    """Its ``spectrum`` in each pulsar, and the ``mixing`` (pulsars × k) of independent series."""

    spectrum: PowerLaw
    mixing: Array


def spectrum_of(process: Background | SharedError, span: float) -> PowerLaw:
    """On the modes of the array's ``span``, in seconds."""
    return PowerLaw(process.log10_amplitude, process.gamma, process.modes, span=span)


def error_processes(
    errors: Sequence[SharedError], positions: Array, span: float
) -> list[CommonProcess]:
    """In pulsars with these unit vectors."""
    return [
        CommonProcess(spectrum_of(one, span), PATTERNS[one.kind].columns(positions))
        for one in errors
    ]


def is_correlated(background: Background | FreeBackground | None) -> bool:
    return background is not None and CORRELATIONS[background.correlations].matrix is not None


def correlation_of(
    background: Background | FreeBackground | None, positions: Array
) -> Array | None:
    """Between pulsars with these unit vectors, or None if they are independent."""
    if background is None or (function := CORRELATIONS[background.correlations].matrix) is None:
        return None
    matrix = np.asarray(function(positions), float)
    is_valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
    if not (is_valid and np.linalg.eigvalsh(matrix)[0] > LEAST_EIGENVALUE - 1e-9):
        raise InputError(
            f"the correlations {background.correlations!r} must be symmetric, with ones on the "
            f"diagonal and no eigenvalue below {LEAST_EIGENVALUE:g}"
        )
    return matrix
