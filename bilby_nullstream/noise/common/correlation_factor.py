"""The factor by which correlations between pulsars change an uncorrelated background's likelihood.

On the background's modes, scaled by its standard deviations, let W_p be pulsar p's Gram matrix
under all the noise, that background included, and v_p their product with its residuals. With Γ the
correlations and K = Γ − I, the factor's logarithm is

    ½ vᵀ (I + K W)⁻¹ K v − ½ ln det(I + K W)

W is split as RᵀR + D, where D is small. With M = I + R K Rᵀ and u = R K v, the part of R is
½ vᵀ K v − ½ uᵀ M⁻¹ u − ½ ln det M, and that of D is added to first order. W is at most I, so no
eigenvalue of M is below Γ's least, and single precision serves.
"""

import math

import numpy as np

from bilby_nullstream._compiled import dot, inline, kernel
from bilby_nullstream._typing import Array

# The largest entry of D, and that times ΣK² over Γ's least eigenvalue. The logarithm errs by 0.02.
_LARGEST_LEFT, _LARGEST_LEFT_IN_ALL = 0.02, 0.4
STEPS = 2.5
"""Of :func:`mean_field`, for each unit of the root of Γ's condition number. They err by 1%."""


@inline
def _add_rows(gram: Array, diagonal: Array, tolerance: float, rows: Array, first: int) -> int:
    """One pulsar's R by pivoted Cholesky, from row ``first``. ``diagonal`` goes from W's to D's."""
    width, count = np.uint64(len(gram)), first
    while True:
        pivot = diagonal.argmax()
        if not diagonal[pivot] > tolerance:
            return count
        scale, row = 1 / math.sqrt(diagonal[pivot]), rows[count]
        for j in range(width):
            row[j] = gram[pivot, j]
        for earlier in range(first, count):
            factor = rows[earlier, pivot]
            for j in range(width):
                row[j] -= factor * rows[earlier, j]
        for j in range(width):
            row[j] *= scale
            diagonal[j] -= row[j] * row[j]
        diagonal[pivot] = 0.0
        count += 1


@kernel
def _solve(rows: Array, owners: Array, apart: Array, u: Array) -> float:
    """Return −½ uᵀ M⁻¹ u − ½ ln det M, and leave M⁻¹ u in ``u``."""
    single, count, total = rows.astype(np.float32), len(rows), 0.0
    matrix, factors = single @ single.T, np.empty(count, np.float32)
    for i in range(count):
        if i == 0 or owners[i] != owners[i - 1]:
            for j in range(count):
                factors[j] = apart[owners[i], owners[j]]
        for j in range(count):
            matrix[i, j] *= factors[j]
        matrix[i, i] = 1
    upper = np.linalg.cholesky(matrix.T).T
    for i in range(count):
        u[i] /= upper[i, i]
        total -= u[i] * u[i] / 2 + math.log(upper[i, i])
        row, rest, value = upper[i, i + 1 :], u[i + 1 :], u[i]
        for j in range(len(rest)):
            rest[j] -= value * row[j]
    for i in range(count - 1, -1, -1):
        u[i] = (u[i] - dot(u[i + 1 :], upper[i, i + 1 :])) / upper[i, i]
    return total


@kernel
def _parts_of_r(
    grams: Array, pushes: Array, apart: Array, tolerance: float, lefts: Array
) -> tuple[Array, Array]:
    """For each draw: what R adds to the logarithm, and yᵀ D y with y = (I + K RᵀR)⁻¹ K v."""
    draws, pulsars, width = pushes.shape
    totals, bends = np.zeros(draws), np.zeros(draws)
    rows, u = np.empty((pulsars * width, width)), np.empty(pulsars * width)
    owners = np.empty(pulsars * width, np.int64)
    for k in range(draws):
        count, y, pulls = 0, pushes[k], np.zeros((pulsars, width))
        for p in range(pulsars):
            first, count = count, _add_rows(grams[p, k], lefts[k, p], tolerance, rows, count)
            for i in range(first, count):
                owners[i], u[i] = p, dot(rows[i], y[p])
        if count:
            totals[k] = _solve(rows[:count], owners, apart, u[:count])
        for i in range(count):
            for j in range(width):
                pulls[owners[i], j] += u[i] * rows[i, j]
        pulls = apart @ pulls
        for p in range(pulsars):
            for j in range(width):
                y[p, j] -= pulls[p, j]
            for j in range(width):
                bends[k] += y[p, j] * dot(grams[p, k, j], y[p])
        for i in range(count):
            bends[k] -= dot(rows[i], y[owners[i]]) ** 2
    return totals, bends


def largest_left(correlations: Array) -> float:
    """The most that any entry of D may be."""
    apart = correlations - np.eye(len(correlations))
    strength = np.sum(apart**2) / np.linalg.eigvalsh(correlations)[0]
    return float(_LARGEST_LEFT_IN_ALL / max(strength, _LARGEST_LEFT_IN_ALL / _LARGEST_LEFT))


def log_factors(grams: Array, products: Array, correlations: Array) -> Array:
    """For each of n draws, from W (pulsars × n × modes × modes) and v (pulsars × n × modes)."""
    apart, v = correlations - np.eye(len(grams)), products.transpose(1, 0, 2)
    pushes, whole = apart @ v, grams.diagonal(axis1=2, axis2=3).transpose(1, 0, 2)
    plain, left = np.einsum("npm,npm->n", v, pushes) / 2, whole.copy()
    tolerance = largest_left(correlations)
    totals, bends = _parts_of_r(grams, np.ascontiguousarray(pushes), apart, tolerance, left)
    # −½ ln det starts as ¼ Σ K²_pq tr(W_p W_q), of which the diagonals have nearly all.
    volumes = np.einsum("npm,npm->n", left, apart**2 @ (2 * whole - left)) / 4
    return plain + totals - bends / 2 + volumes


def mean_field(grams: Array, products: Array, correlations: Array, steps: float = STEPS) -> Array:
    """(I + K W)⁻¹ K v, from W (pulsars × n × modes × modes) and v (the same, with any last axis).

    The eigenvalues of I + K W lie between Γ's, which is all that Chebyshev's iteration needs.
    """
    least, most = np.linalg.eigvalsh(correlations)[[0, -1]]
    apart, middle, reach = correlations - np.eye(len(grams)), (most + least) / 2, (most - least) / 2
    ratio, step = reach / middle, np.tensordot(apart, products, 1) / middle
    field = step
    for _ in range(math.ceil(steps * math.sqrt(most / least)) - 1):
        left = np.tensordot(apart, products - grams @ field, 1) - field
        scale = 1 / (2 * middle - reach * ratio)
        step, ratio = scale * (reach * ratio * step + 2 * left), scale * reach
        field = field + step
    return field
