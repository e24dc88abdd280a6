"""The costly, reusable part of noise weighting: white noise, ECORR and the timing model."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.design import SPARSE_SHARE, known_of
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise.columns import LEAST_TOAS, Matrix, scaled_rows
from bilby_nullstream.noise.components import dm_fit, ecorr_basis, timing_columns, white_variances
from bilby_nullstream.noise.square_factor import disjoint_columns, joint_factor, square_factor

# Singular values of the normalised design matrix below this fraction are redundant parameters.
_RANK_TOLERANCE = 1e-12
_FEWEST_LOCAL = 12  # parameters, for a sparse matrix to be worth making
_MOST_LINKED_EPOCHS = 1000


class Whitener:
    """Makes white noise with ECORR unit normal, in time linear in the TOAs.

    Once divided by the errors, the covariance is I + Σ s e eᵀ, for orthonormal vectors e that each
    lie within one observation. Its inverse square root is I − Σ (1 − (1 + s)^(−1/2)) e eᵀ.
    The inverse covariance itself is diag(``weights``²) − ``shared``ᵀ ``shared``.

    ``basis`` and ``epoch_variances`` are as ``ecorr_basis`` gives them; ``name`` is for messages.
    """

    def __init__(
        self, variances: Array, basis: sparse.csr_array, epoch_variances: Array, name: str
    ) -> None:
        self.weights: Array = variances[:, None] ** -0.5
        jitter = sparse.csr_array(basis, copy=True)
        members = np.diff(jitter.indptr)
        jitter.data = self.weights[:, 0].repeat(members) * epoch_variances[jitter.indices] ** 0.5
        if members.max() > 1:
            excess, rotation = diagonalise(sparse.coo_array(jitter.T @ jitter), name)
            jitter = jitter @ rotation
        else:
            excess = np.bincount(jitter.indices, jitter.data**2, len(epoch_variances))
        # This is (1 − (1 + s)^(−1/2)) / s, in a form that holds at s = 0.
        root = np.sqrt(1 + excess)
        shrinkage = 1 / (root * (1 + root))
        self._epochs = sparse.csr_array(jitter.T)
        self.shared: sparse.csr_array = self._epochs.copy()
        sizes = np.diff(self._epochs.indptr)
        self._epochs.data *= np.sqrt(shrinkage).repeat(sizes)
        self.shared.data *= self.weights[self.shared.indices, 0] / root.repeat(sizes)
        self.log_determinant = float(np.log(variances).sum() + np.log1p(excess).sum())

    @classmethod
    def of(cls, pulsar: Pulsar) -> "Whitener":
        """For a pulsar's own white noise."""
        return cls(white_variances(pulsar), *ecorr_basis(pulsar), pulsar.name)

    def decorrelate(self, scaled: Matrix) -> Matrix:
        """Finish whitening, in place, TOAs × k columns that have been multiplied by ``weights``."""
        if self._epochs.nnz:
            scaled -= self._epochs.T @ (self._epochs @ scaled)
        return scaled

    def solve(self, columns: Matrix) -> Matrix:
        """The inverse covariance times TOAs × k columns, dense or sparse."""
        result = scaled_rows(columns, self.weights**2)
        if self.shared.nnz:
            result -= self.shared.T @ (self.shared @ columns)
        return result

    def gram(self, columns: Array) -> Array:
        """The inner products of TOAs × k columns."""
        scaled, shared = self.weights * columns, self.shared @ columns
        return scaled.T @ scaled - shared.T @ shared


class WhiteStage:
    """Makes one pulsar's white noise unit normal, and projects out its timing model.

    Parameters such as DMX's are *local*: each has a few TOAs, which no other of them has. Their
    columns are orthogonal already, and stay sparse.
    """

    def __init__(self, pulsar: Pulsar) -> None:
        self._pulsar = pulsar
        self.whitener = Whitener.of(pulsar)
        self._weights, self._decorrelate = self.whitener.weights, self.whitener.decorrelate
        self.total_weight = float(np.sum(self._weights**2))
        singular_values = self._factor_timing_model(timing_columns(pulsar))
        self.dof = len(pulsar.toas) - len(singular_values) + dm_fit(pulsar).dof
        timing_determinant = 2 * float(np.log(singular_values).sum())
        self.log_determinant = self.whitener.log_determinant + timing_determinant

    def serves(self, pulsar: Pulsar) -> bool:
        """Whether this stage also fits another version of its pulsar."""
        ours = self._pulsar
        if ours.dm_measurements is not pulsar.dm_measurements:
            return False
        if (ours.noise.white, ours.noise.selected_white) != (
            pulsar.noise.white,
            pulsar.noise.selected_white,
        ):
            return False
        series = ("toas", "errors", "backends", "radio_frequencies", "design_matrix")
        flags = {choice.flag for choice in ours.noise.selected_white if choice.flag is not None}
        pairs = [(getattr(ours, name), getattr(pulsar, name)) for name in series]
        pairs += [(ours.flags[flag], pulsar.flags[flag]) for flag in flags]
        return all(old is new or np.array_equal(old, new) for old, new in pairs)

    def scale(self, columns: Matrix) -> Matrix:
        """Whiten TOAs × k columns, dense or sparse, with no regard to the timing model."""
        return self._decorrelate(scaled_rows(columns, self._weights))

    def whiten(self, columns: Array) -> Array:
        """Whiten TOAs × k columns, less their best fit by the timing model."""
        # An orthonormal copy of the design matrix would double the memory, so it stays implicit.
        design, transform, local = self._design, self._orthonormaliser, self._local
        if not transform.size and local is None:
            return self.scale(columns)
        # One buffer serves every step: fresh ones of this size cost as much as the arithmetic.
        buffer = self._decorrelate(self.scale(columns))
        buffer *= self._weights
        on_local = None if local is None else local.T @ buffer
        np.matmul(design, transform @ (transform.T @ (design.T @ buffer)), out=buffer)
        if on_local is not None:
            buffer += local @ on_local
        np.subtract(columns, buffer, out=buffer)
        buffer *= self._weights
        return self._decorrelate(buffer)

    def timing_basis(self) -> tuple[sparse.csr_array, Array]:
        """Sparse columns and dense ones that span the timing model, orthonormal once whitened."""
        local = sparse.csr_array((len(self._design), 0)) if self._local is None else self._local
        return local, self._design @ self._orthonormaliser

    def _factor_timing_model(self, design: Array) -> Array:
        """Find the timing basis, and return the whitened design matrix's singular values."""
        self._local: Matrix = None
        self._design, self._orthonormaliser = design, np.empty((0, 0))
        if not design.size:
            return np.empty(0)
        local, design = self._parted(design)
        # The norms ignore the noise, so that evidences compare between noise models.
        norms = np.sqrt(np.einsum("ij,ij->j", design, design))
        norms[norms == 0] = 1
        whitened = self.scale(design)
        whitened /= norms
        if local is None:
            count, factor = 0, square_factor(whitened)
        else:
            count, factor = local.shape[1], joint_factor(self.scale(local), whitened)
        _, sizes, directions = np.linalg.svd(factor[count:, count:])
        singular_values = np.linalg.svd(factor, compute_uv=False) if count else sizes
        singular_values = singular_values[singular_values > _RANK_TOLERANCE * singular_values[0]]
        kept = slice(max(len(singular_values) - count, 0))
        transform = directions[kept].T / sizes[kept]
        self._orthonormaliser = transform / norms[:, None]
        if local is not None:
            self._local = local @ sparse.diags_array(1 / factor.diagonal()[:count])
            in_local = self._local @ (factor[:count, count:] @ transform)
            self._design = design @ self._orthonormaliser - in_local
            self._orthonormaliser = np.eye(transform.shape[1])
        return singular_values

    def _parted(self, design: Array) -> tuple[sparse.csr_array | None, Array]:
        """Any local columns, each of norm 1, and the others."""
        if len(design) < LEAST_TOAS or design.shape[1] < _FEWEST_LOCAL:
            return None, design
        rare, local = known_of(design, _rare_columns)
        if len(rare) < _FEWEST_LOCAL:
            return None, design
        is_local = disjoint_columns(self.scale(local))
        if is_local.sum() < _FEWEST_LOCAL:
            return None, design
        others = np.setdiff1d(np.arange(design.shape[1]), rare[is_local])
        return local[:, is_local], np.ascontiguousarray(design[:, others])


def _rare_columns(design: Array) -> tuple[Array, sparse.csr_array]:
    """Those that are mostly zeros: their places, and themselves with a norm of 1."""
    is_set = design.T != 0
    counts = np.count_nonzero(is_set, axis=1)
    rare = np.flatnonzero((counts > 0) & (counts <= SPARSE_SHARE * len(design)))
    columns, rows = np.divmod(np.flatnonzero(is_set[rare]), len(design))
    entries = design[rows, rare[columns]]
    entries /= np.sqrt(np.bincount(columns, entries**2))[columns]
    return rare, sparse.csr_array((entries, (rows, columns)), (len(design), len(rare)))


class JoinedStage:
    """The stages of a pulsar's data sets, each on its own ``rows`` of the TOAs."""

    def __init__(self, stages: Sequence["WhiteStage | JoinedStage"], rows: Sequence[slice]) -> None:
        self._parts = list(zip(stages, rows, strict=True))
        self.total_weight: float = sum(stage.total_weight for stage in stages)
        self.dof: int = sum(stage.dof for stage in stages)
        self.log_determinant: float = sum(stage.log_determinant for stage in stages)

    def serves(self, pulsar: Pulsar) -> bool:
        """Never as a whole: each data set's stage is lent by itself."""
        return False

    def whiten(self, columns: Array) -> Array:
        """Whiten TOAs × k columns, less their best fit by each timing model."""
        return np.vstack([stage.whiten(columns[rows]) for stage, rows in self._parts])


def diagonalise(overlaps: sparse.coo_array, name: str) -> tuple[Array, sparse.csr_array]:
    """The eigenvalues and eigenvectors of the epochs' Gram matrix.

    Only epochs that share TOAs overlap, so the matrix falls into small blocks. All the blocks of
    one size are solved together.
    """
    from scipy.sparse.csgraph import connected_components

    count = overlaps.shape[0]
    if not count:
        return np.empty(0), sparse.csr_array((0, 0))
    _, block_of = connected_components(overlaps, directed=False)
    size_of = np.bincount(block_of)[block_of]
    if size_of.max() > _MOST_LINKED_EPOCHS:
        raise InputError(
            f"{name}: its ECORRs overlap in a chain of {size_of.max():,} epochs, "
            f"which is past the limit of {_MOST_LINKED_EPOCHS:,}"
        )
    order = np.argsort(block_of, kind="stable")
    values, lookup = np.empty(count), sparse.csr_array(overlaps)
    pieces = []
    for size in np.unique(size_of):
        members = order[size_of[order] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size).ravel(), np.tile(members, size).ravel()
        blocks = np.asarray(lookup[rows, columns]).reshape(-1, size, size)
        values[members], vectors = np.linalg.eigh(blocks)
        pieces.append((vectors.ravel(), rows, columns))
    entries, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
    return np.maximum(values, 0), sparse.csr_array((entries, (rows, columns)), overlaps.shape)
