"""A tall matrix A as a square one, R, with the same inner products of its columns: RᵀR = AᵀA."""

import numpy as np
from scipy import sparse

from bilby_nullstream._typing import Array

_ROWS_PER_BLOCK = 4096


def square_factor(tall: Array) -> Array:
    """R, as accurate as a QR decomposition's and several times faster.

    A Gram matrix loses the directions that are 1e-8 of the largest. So the first one only serves to
    stretch those, and the second is taken of the stretched columns.
    """
    if not tall.shape[1]:
        return np.empty((0, 0))
    values, vectors = np.linalg.eigh(tall.T @ tall)
    sizes = np.sqrt(np.maximum(values, 1e-14 * values[-1] or 1.0))
    gram = np.zeros_like(vectors)
    for start in range(0, len(tall), _ROWS_PER_BLOCK):
        stretched = tall[start : start + _ROWS_PER_BLOCK] @ (vectors / sizes)
        gram += stretched.T @ stretched
    values, again = np.linalg.eigh(gram)
    return (again * np.sqrt(np.maximum(values, 0))).T @ (vectors * sizes).T


def joint_factor(local: sparse.csr_array, dense: Array) -> Array:
    """R of [``local`` | ``dense``], where the first have no rows in common. It begins diagonal."""
    count = local.shape[1]
    sizes = np.sqrt(np.bincount(local.indices, local.data**2, count))
    inverses = np.divide(1, sizes, out=np.zeros(count), where=sizes > 0)[:, None]
    factor = np.diag(np.append(sizes, np.zeros(dense.shape[1])))
    factor[:count, count:] = overlaps = inverses * (local.T @ dense)
    factor[count:, count:] = square_factor(dense - local @ (inverses * overlaps))
    return factor


def disjoint_columns(matrix: sparse.csr_array) -> Array:
    """Whether each column is in a large set, no two of which have a row in common."""
    touching = sparse.csr_array(abs(matrix).T @ abs(matrix))
    neighbours = np.split(touching.indices, touching.indptr[1:-1])
    is_chosen = np.zeros(matrix.shape[1], bool)
    for column in np.argsort(np.diff(touching.indptr), kind="stable"):
        is_chosen[column] = not is_chosen[neighbours[column]].any()
    return is_chosen
