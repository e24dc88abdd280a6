"""What more Gaussian noise does to inner products, when it is a sum of a few known columns.

Let H be the columns' Gram matrix, and RᵀR the covariance of the noise's coefficients on them.
"""

import numpy as np
from scipy import linalg

from bilby_nullstream._typing import Array


def absorbed(overlaps: Array, inner: Array) -> tuple[Array, Array]:
    """A such that the series' products lose AᵀA, and what the covariance's ln determinant gains.

    ``inner`` is R H Rᵀ, and ``overlaps`` is R times the columns' products with the series. Both may
    be stacks. This raises ``LinAlgError`` if the noise is too loud for the digits of H.
    """
    roots = np.linalg.cholesky(inner + np.eye(inner.shape[-1]))
    gained = 2 * np.log(roots.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
    if roots.ndim > 2 or not roots.size:
        return np.linalg.solve(roots, overlaps), gained
    return linalg.solve_triangular(roots, overlaps, lower=True, check_finite=False), gained


def absorbed_by_first(gram: Array, variances: Array, overlaps: Array) -> tuple[Array, Array]:
    """:func:`absorbed`, for independent coefficients with these variances on the first columns."""
    sigmas, width = np.sqrt(variances)[..., None], variances.shape[-1]
    inner = sigmas * gram[..., :width, :width] * np.swapaxes(sigmas, -1, -2)
    return absorbed(sigmas * overlaps[..., :width, :], inner)


def log_ratios(gram: Array, overlaps: Array, variances: Array) -> Array:
    """The rise in ln L if every column's coefficient has each of these variances in turn.

    ``overlaps`` are the columns' products with the data. Stacks give a row for each of theirs.
    """
    values, vectors = np.linalg.eigh(gram)
    loudness = variances[:, None] * np.maximum(values, 0)[..., None, :]
    powers = variances[:, None] * (overlaps[..., None, :] @ vectors) ** 2
    return np.sum(powers / (1 + loudness) - np.log1p(loudness), axis=-1) / 2
