"""The costly, reusable part of noise weighting: white noise, ECORR and the timing model."""

import numpy as np
from scipy import sparse

from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise.components import ecorr_epochs, white_variances

# Singular values of the normalised design matrix below this fraction are redundant parameters.
_RANK_TOLERANCE = 1e-12
_ROWS_PER_BLOCK = 4096


class WhiteStage:
    """Makes one pulsar's white noise unit normal, and projects out its timing model.

    An epoch's covariance, once divided by the errors, is I + s e eᵀ for a unit vector e. Its
    inverse square root is I − (1 − (1 + s)^(−1/2)) e eᵀ, so all the work is linear in the TOAs.
    """

    def __init__(self, pulsar: Pulsar) -> None:
        self._pulsar = pulsar
        variances = white_variances(pulsar)
        self._weights = variances[:, None] ** -0.5
        self.total_weight = float(np.sum(1 / variances))

        epoch_of, epoch_variances = ecorr_epochs(pulsar)
        rows = np.flatnonzero(epoch_of >= 0)
        epochs = epoch_of[rows]
        epoch_weights = np.bincount(epochs, 1 / variances[rows], len(epoch_variances))
        excess = epoch_variances * epoch_weights
        entries = np.sqrt((1 - (1 + excess) ** -0.5)[epochs] / epoch_weights[epochs])
        self._epochs = sparse.csr_array(
            (entries * self._weights[rows, 0], (epochs, rows)), shape=(len(excess), len(variances))
        )

        self._orthonormaliser, singular_values = self._factor_timing_model()
        self.dof = len(variances) - len(singular_values)
        self.log_determinant = float(
            np.log(variances).sum() + np.log1p(excess).sum() + 2 * np.log(singular_values).sum()
        )

    def serves(self, pulsar: Pulsar) -> bool:
        """Whether this stage also fits another version of its pulsar."""
        ours = self._pulsar
        return ours.noise.white == pulsar.noise.white and all(
            getattr(ours, name) is getattr(pulsar, name)
            or np.array_equal(getattr(ours, name), getattr(pulsar, name))
            for name in ("toas", "errors", "backends", "radio_frequencies", "design_matrix")
        )

    def scale(self, columns: Array) -> Array:
        """Whiten TOAs × k columns, with no regard to the timing model."""
        return self._decorrelate(self._weights * columns)

    def whiten(self, columns: Array) -> Array:
        """Whiten TOAs × k columns, less their best fit by the timing model."""
        # An orthonormal copy of the design matrix would double the memory, so it stays implicit.
        design, transform = self._pulsar.design_matrix, self._orthonormaliser
        if not transform.size:
            return self.scale(columns)
        # One buffer serves every step: fresh ones of this size cost as much as the arithmetic.
        buffer = self._decorrelate(self.scale(columns))
        buffer *= self._weights
        np.matmul(design, transform @ (transform.T @ (design.T @ buffer)), out=buffer)
        np.subtract(columns, buffer, out=buffer)
        buffer *= self._weights
        return self._decorrelate(buffer)

    def _decorrelate(self, scaled: Array) -> Array:
        if self._epochs.nnz:
            scaled -= self._epochs.T @ (self._epochs @ scaled)
        return scaled

    def _factor_timing_model(self) -> tuple[Array, Array]:
        """T, such that the whitened design matrix times T is orthonormal; its singular values."""
        design = self._pulsar.design_matrix
        if not design.size:
            return np.empty((0, 0)), np.empty(0)
        # The norms ignore the noise, so that evidences compare between noise models.
        norms = np.sqrt(np.einsum("ij,ij->j", design, design))
        norms[norms == 0] = 1
        whitened = self.scale(design)
        whitened /= norms
        _, singular_values, directions = np.linalg.svd(_square_factor(whitened))
        kept = singular_values > _RANK_TOLERANCE * singular_values[0]
        return directions[kept].T / singular_values[kept] / norms[:, None], singular_values[kept]


def _square_factor(tall: Array) -> Array:
    """R with Rᵀ R = Aᵀ A, as accurate as a QR decomposition's and several times faster.

    A Gram matrix loses the directions that are 1e-8 of the largest. So the first one only serves to
    stretch those, and the second is taken of the stretched columns.
    """
    values, vectors = np.linalg.eigh(tall.T @ tall)
    sizes = np.sqrt(np.maximum(values, 1e-14 * values[-1] or 1.0))
    gram = np.zeros_like(vectors)
    for start in range(0, len(tall), _ROWS_PER_BLOCK):
        stretched = tall[start : start + _ROWS_PER_BLOCK] @ (vectors / sizes)
        gram += stretched.T @ stretched
    values, again = np.linalg.eigh(gram)
    return (again * np.sqrt(np.maximum(values, 0))).T @ (vectors * sizes).T
