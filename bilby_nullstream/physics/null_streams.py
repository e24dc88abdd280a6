"""The matrix that splits an array's data into signal streams and null streams."""

from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array


class Streams(NamedTuple):
    """One row for each polarisation, and one for each combination of pulsars free of signal."""

    signal: Array
    null: Array


def null_stream_matrix(response: Array) -> Array:
    """The matrix M that splits the pulsars' data into signal streams and null streams.

    The null rows come from the SVD, since an unpivoted QR of I − F F⁺ can lose rank.

    Parameters
    ----------
    response : array of shape (N, P)
        The response F of N pulsars to P polarisations, as from :func:`antenna_patterns`.

    Returns
    -------
    array of shape (N, N)
        Its first P rows are the pseudo-inverse of F. The others are orthonormal and annihilate F.
    """
    pulsars, polarisations = response.shape
    if pulsars < polarisations:
        raise InputError(f"{pulsars} pulsars cannot separate {polarisations} polarisations")
    left = np.linalg.svd(response)[0]
    return np.vstack([np.linalg.pinv(response), left[:, polarisations:].T])


def split_streams(response: Array, data: Array) -> Streams:
    """M d, for one row a pulsar of simultaneous samples or of Fourier coefficients."""
    streams = null_stream_matrix(response) @ data
    polarisations = response.shape[1]
    return Streams(streams[:polarisations], streams[polarisations:])
