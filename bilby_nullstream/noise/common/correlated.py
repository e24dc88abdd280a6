"""A correlated process, as a low-rank correction to the pulsars' own inner products."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MAX_CORRELATED_COLUMNS

_LEAST_EIGENVALUE = 1e-10  # without which a shared error's matrix has no inverse


def check_correlated_size(pulsars: int, modes: int) -> None:
    """Refuse a correlated background whose matrix would be too large."""
    if 2 * pulsars * modes > MAX_CORRELATED_COLUMNS:
        raise InputError(
            f"a correlated background of {modes} modes in {pulsars} pulsars is past "
            f"the limit of {MAX_CORRELATED_COLUMNS // 2:,} for their product"
        )


def summed(processes: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The correlation on each mode and the variances, from each process's own two."""
    if len(processes) == 1:
        return processes[0]
    width = max(len(variances) for _, variances in processes)
    shares = np.array([np.pad(one, (0, width - len(one))) for _, one in processes])
    total = shares.sum(axis=0)
    return np.tensordot(shares / total, [matrix for matrix, _ in processes], (0, 0)), total


class CorrelatedStage:
    """Gives (a|b) = Σ (a|b)_pulsar − absorbed(a) · absorbed(b), by the Woodbury identity.

    ``grams`` holds each pulsar's Gram matrix of the background's modes, which have ``variances``.
    There is one ``correlation``, or one for each of those.
    The stage's one matrix has a row for each pulsar and mode, whatever the number of TOAs.
    """

    def __init__(self, grams: Array, correlation: Array, variances: Array) -> None:
        width = len(variances)
        sigmas = np.sqrt(variances)[:, None]
        blocks, modes = np.zeros((len(grams), width) * 2), np.arange(width)
        values, vectors = np.linalg.eigh(correlation)
        values = values.clip(_LEAST_EIGENVALUE).reshape(-1, 1, len(grams))
        blocks[:, modes, :, modes] = vectors / values @ vectors.swapaxes(-1, -2)
        precision = blocks.reshape(len(grams) * width, -1)
        for index, gram in enumerate(grams):
            block = slice(index * width, (index + 1) * width)
            precision[block, block] += sigmas * gram * sigmas.T
        root = linalg.cholesky(precision.T, lower=True, overwrite_a=True)
        of_prior = width * np.log(values).sum() / len(values)
        self.log_determinant = float(2 * np.log(root.diagonal()).sum() + of_prior)
        # With the root's inverse, a series that is in one pulsar costs only that pulsar's columns.
        self._absorbing = linalg.lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        self._absorbing *= np.tile(sigmas[:, 0], len(grams))

    def absorbed(self, overlaps: Array) -> Array:
        """What the background absorbs of k series, from their inner products with its modes.

        ``overlaps`` has a row for each pulsar and mode, and k columns.
        """
        return self._absorbing @ overlaps

    def absorbed_apart(self, overlaps: Array) -> Array:
        """The same for k series in each pulsar alone, from pulsars × modes × k."""
        each = overlaps.swapaxes(1, 2) @ self._absorbing.T.reshape(*overlaps.shape[:2], -1)
        return each.reshape(-1, len(self._absorbing)).T
