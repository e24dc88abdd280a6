"""The factor by which Hellings-Downs correlations change an uncorrelated background's likelihood.

On the background's modes, scaled by its standard deviations, let W_p = R_pᵀ R_p be their Gram
matrix under all the noise, that background included, and R_pᵀ z_p their product with the
residuals. With Γ the correlations and M = I + [(Γ − I)_pq R_p R_qᵀ], the factor's logarithm is

    ½ zᵀz − ½ zᵀ M⁻¹ z − ½ ln det M

M's eigenvalues are never below a half, so single precision serves.
"""

import math

import numpy as np

from bilby_nullstream._compiled import inline, kernel
from bilby_nullstream._typing import Array

# A direction of W below this is left out of M, and enters to first order only.
_TOLERANCE = 2e-3


@inline
def _add_rows(gram: Array, left: Array, rows: Array, z: Array, first: int) -> int:
    """A pivoted Cholesky factor of one pulsar's W, from row ``first``. ``left`` loses Rᵀz."""
    width, count = len(gram), first
    diagonal = np.empty(width)
    for j in range(width):
        diagonal[j] = gram[j, j]
    while True:
        pivot = 0
        for j in range(width):
            pivot = j if diagonal[j] > diagonal[pivot] else pivot
        if not diagonal[pivot] > _TOLERANCE:
            return count
        scale, row = 1 / math.sqrt(diagonal[pivot]), rows[count]
        for j in range(width):
            row[j] = gram[pivot, j]
        for earlier in range(first, count):
            factor = rows[earlier, pivot]
            for j in range(width):
                row[j] -= factor * rows[earlier, j]
        z[count] = left[pivot] * scale
        for j in range(width):
            row[j] *= scale
            diagonal[j] -= row[j] * row[j]
            left[j] -= z[count] * row[j]
        diagonal[pivot] = 0.0
        count += 1


@kernel
def _factored(grams: Array, k: int, left: Array, rows: Array, z: Array, owners: Array) -> int:
    """Fill in one draw's R and z, and the pulsar of each row. Returns the number of rows."""
    count = 0
    for p in range(len(left)):
        first, count = count, _add_rows(grams[p, k], left[p], rows, z, count)
        for i in range(first, count):
            owners[i] = p
    return count


@kernel
def _solved(matrix: Array, apart: Array, owners: Array, z: Array) -> tuple[float, Array]:
    """From R Rᵀ: ln of the factor, and M⁻¹ z."""
    count, total = len(matrix), 0.0
    factors, solved = np.empty(count, np.float32), z.copy()
    for i in range(count):
        if i == 0 or owners[i] != owners[i - 1]:
            for j in range(count):
                factors[j] = apart[owners[i], owners[j]]
        for j in range(count):
            matrix[i, j] *= factors[j]
        matrix[i, i] = 1
    upper = np.linalg.cholesky(matrix.T).T
    for i in range(count):
        solved[i] /= upper[i, i]
        total += (z[i] * z[i] - solved[i] * solved[i]) / 2 - math.log(upper[i, i])
        row, rest, value = upper[i, i + 1 :], solved[i + 1 :], solved[i]
        for j in range(len(rest)):
            rest[j] -= value * row[j]
    for i in range(count - 1, -1, -1):
        row, rest, value = upper[i, i + 1 :], solved[i + 1 :], solved[i]
        for j in range(len(rest)):
            value -= rest[j] * row[j]
        solved[i] = value / upper[i, i]
    return total, solved


def log_factors(grams: Array, products: Array, correlations: Array) -> Array:
    """For each of n draws, from W (pulsars × n × modes × modes) and Rᵀz (pulsars × n × modes)."""
    pulsars, draws, width = products.shape
    apart, result = correlations - np.eye(pulsars), np.zeros(draws)
    rows, z = np.empty((pulsars * width, width)), np.empty(pulsars * width)
    owners, lefts = np.empty(pulsars * width, np.int64), products.transpose(1, 0, 2).copy()
    for k, left in enumerate(lefts):
        count, pushes = _factored(grams, k, left, rows, z, owners), left / 2
        if count:
            single = rows[:count].astype(np.float32)
            result[k], solved = _solved(single @ single.T, apart, owners, z[:count])
            pushes += ((owners[:count] == np.arange(pulsars)[:, None]) * solved) @ rows[:count]
        result[k] += np.vdot(left, apart @ pushes)
    return result
