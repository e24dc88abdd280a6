"""One pulsar's inverse covariance, in a form that shows each TOA's and each sinusoid's part.

The covariance is N + B Φ Bᵀ: white noise and ECORR, and basis functions B whose coefficients have
the variances Φ. Those of the timing model are infinite. Its inverse is P = N⁻¹ − Z Zᵀ, where Z has
as many columns as B, so nothing here costs more than TOAs × columns².
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.columns import Block, Columns, Matrix
from bilby_nullstream.noise.white_stage import Whitener, WhiteStage
from bilby_nullstream.physics.constants import DAY

# A sinusoid is taken as constant within this time, which errs by 0.02 rad at 300 nHz.
_BIN_SECONDS = DAY / 4
_ENTRIES_PER_CHUNK = 2**20
_ENTRIES_IN_CACHE = 2**17


class TimedResiduals:
    """A pulsar's residuals, less its known delays and its timing model, and a basis of that model.

    Neither depends on the noise, except in their rounding errors.
    """

    def __init__(self, pulsar: Pulsar) -> None:
        stage = WhiteStage(pulsar)
        self.pulsar = pulsar
        self.white, self.dof = stage.whitener, stage.dof
        self._timing_basis = list(map(Block, stage.timing_basis()))
        self.timing = sum(block.width for block in self._timing_basis)
        residuals = pulsar.residuals - components.deterministic_delays(pulsar)
        # A large offset that the timing model absorbs would cost the Gram matrix its digits.
        weighted = stage.whitener.solve(residuals[:, None])[:, 0]
        fit = sum(block.spread @ block.overlaps(weighted) for block in self._timing_basis)
        self.residuals: Array = residuals - fit

    def with_columns(self, columns: Sequence[Block]) -> Columns:
        """TOAs × [the ``timing`` columns of the timing model | ``columns`` | residuals]."""
        return Columns([*self._timing_basis, *columns, Block(self.residuals[:, None])])


class Gram:
    """The products under white noise of :meth:`TimedResiduals.with_columns`.

    ``reduced`` is the Gram matrix of the noise's columns and the residuals once the timing model,
    the first ``timing`` columns, is marginalised. ``log_determinant`` goes with it.
    """

    def __init__(self, white: Whitener, columns: Columns, timing: int) -> None:
        self.white, self.columns, self.timing = white, columns, timing
        self.full = columns.gram(white)
        root = np.linalg.cholesky(self.full[:timing, :timing])
        absorbed = self.full[:timing, timing:]
        if timing:
            absorbed = linalg.solve_triangular(root, absorbed, lower=True, check_finite=False)
        self.reduced: Array = self.full[timing:, timing:] - absorbed.T @ absorbed
        self.log_determinant = white.log_determinant + 2 * float(np.log(root.diagonal()).sum())

    def chi2_and_log_likelihood(self, variances: Array) -> tuple[float, float]:
        """Given the variances of the noise's columns. ln L lacks a constant."""
        sigmas = np.append(np.sqrt(variances), 1)
        # The last pivot is then one more than χ².
        matrix = sigmas[:, None] * self.reduced
        matrix *= sigmas
        matrix[np.diag_indices_from(matrix)] += 1
        *pivots, last = np.linalg.cholesky(matrix).diagonal() ** 2
        chi2 = float(last) - 1
        return chi2, -(chi2 + self.log_determinant + float(np.log(pivots).sum())) / 2


class Periodogram(NamedTuple):
    """At each frequency in Hz, the fall in χ² if a sinusoid is fitted, which is 2 for noise alone.

    ``weights`` is the mean of (sin|sin) and (cos|cos), in s⁻².
    """

    frequencies: Array
    chi2: Array
    weights: Array


class _Factor:
    """Z = N⁻¹ B R, for an upper triangular ``root`` R.

    If B has sparse blocks, Z is kept as a sum of products, which is far smaller.
    """

    def __init__(self, white: Whitener, columns: Columns, root: Array) -> None:
        self.width = len(root)
        root = np.vstack([root, np.zeros(len(root))])  # the last column is the residuals
        self._parts: list[tuple[Matrix, Array | None]] = []
        if len(columns.blocks) == 1:
            self._parts = [(white.solve(columns.blocks[0].spread @ root), None)]
            return
        for is_dense, join in ((True, np.hstack), (False, partial(sparse.hstack, format="csr"))):
            pairs = zip(columns.blocks, columns.places, strict=True)
            if not (own := [(one, place) for one, place in pairs if one.is_dense == is_dense]):
                continue
            left = white.solve(join([block.spread for block, _ in own]))
            right, row = np.zeros((left.shape[1], self.width)), 0
            for block, place in own:
                rows = slice(row, row := row + block.spread.shape[1])
                right[rows, place.start :] = block.at_nodes(root[place, place.start :])
            self._parts.append((left, right))

    def _summed(self, cut: Callable[[Matrix], Matrix]) -> Array:
        total, *others = (cut(x) if right is None else cut(x) @ right for x, right in self._parts)
        for other in others:
            total += other
        return total

    def seen_by(self, rows: Matrix) -> Array:
        """A matrix of k × TOAs, dense or sparse, times Z."""
        return self._summed(lambda left: rows @ left)

    def times(self, coefficients: Array) -> Array:
        """Z times a matrix."""
        each = (x @ (coefficients if y is None else y @ coefficients) for x, y in self._parts)
        return np.asarray(sum(each))

    def row_powers(self) -> Array:
        """The diagonal of Z Zᵀ."""
        step, found = 1 + _ENTRIES_IN_CACHE // (1 + self.width), []
        for start in range(0, self._parts[0][0].shape[0], step):
            rows = self._summed(itemgetter(slice(start, start + step)))
            found.append(np.einsum("ij,ij->i", rows, rows))
        return np.concatenate(found)


class Precision:
    """P, for a Gram matrix and the ``variances`` of its noise's columns.

    ``weighted`` is P d, for the residuals d.
    """

    def __init__(self, gram: Gram, variances: Array) -> None:
        self.white = gram.white
        sigmas = np.concatenate([np.ones(gram.timing), np.sqrt(variances)])
        root = np.empty((0, 0))
        if len(sigmas):
            matrix = sigmas[:, None] * gram.full[:-1, :-1] * sigmas
            noise = np.arange(gram.timing, len(sigmas))
            matrix[noise, noise] += 1
            # The transpose is in LAPACK's order, so the inverse is made in place.
            upper = np.linalg.cholesky(matrix).T
            root = sigmas[:, None] * linalg.lapack.dtrtri(upper, overwrite_c=1)[0]
        self._factor = _Factor(self.white, gram.columns, root)
        self.weighted: Array = self.apply(gram.columns.blocks[-1].spread[:, -1:])[:, 0]

    def apply(self, series: Array) -> Array:
        """P times TOAs × k series."""
        return self.white.solve(series) - self._factor.times(self._factor.seen_by(series.T).T)

    def products(self, series: Array) -> Array:
        """The k × k inner products of TOAs × k series."""
        absorbed = self._factor.seen_by(series.T)
        return series.T @ self.white.solve(series) - absorbed @ absorbed.T

    @cached_property
    def diagonal(self) -> Array:
        """Each TOA's weight: one over its variance, given all of the other TOAs."""
        white = self.white.weights[:, 0] ** 2 - self.white.shared.power(2).sum(axis=0)
        return np.maximum(white - self._factor.row_powers(), 0)

    def group_weights(self, groups: sparse.csr_array) -> Array:
        """uᵀ P u for each row u of a groups × TOAs matrix of ones."""
        white = groups @ self.white.weights[:, 0] ** 2
        white -= (groups @ self.white.shared.T).power(2).sum(axis=1)
        absorbed = self._factor.seen_by(groups)
        return np.maximum(white - np.einsum("ij,ij->i", absorbed, absorbed), 0)

    def periodogram(self, toas: Array, frequencies: Array) -> Periodogram:
        """Fit a sinusoid at each frequency in turn. The TOAs are first summed in short bins."""
        _, bin_of = np.unique(np.floor(toas / _BIN_SECONDS), return_inverse=True)
        bins = sparse.csr_array((np.ones(len(toas)), (bin_of, np.arange(len(toas)))))
        times = bins @ (toas - toas.min()) / bins.sum(axis=1)
        weights, shared = bins @ self.white.weights[:, 0] ** 2, self.white.shared @ bins.T
        factor, weighted = self._factor.seen_by(bins), bins @ self.weighted

        def fit(chunk: Array) -> Array:
            waves = np.exp(2j * np.pi * np.outer(times, chunk))
            columns = waves.view(float)
            absorbed = np.vstack([shared @ columns, factor.T @ columns]).view(complex)
            # The sum of the two quadratures' weights, and their difference in the best phase.
            total = weights.sum() - np.sum(np.abs(absorbed) ** 2, axis=0)
            uneven = weights @ waves**2 - np.sum(absorbed**2, axis=0)
            overlap = (weighted @ waves) * np.exp(-0.5j * np.angle(uneven))
            floor = 1e-10 * weights.sum()  # less than this is rounding error
            strong, weak = ((total + sign * np.abs(uneven)) / 2 for sign in (1, -1))
            chi2 = sum(
                np.where(weight > floor, part**2 / np.maximum(weight, floor), 0)
                for weight, part in ((strong, overlap.real), (weak, overlap.imag))
            )
            return np.array([chi2, np.maximum(total / 2, floor)])

        count = math.ceil(len(times) * len(frequencies) / _ENTRIES_PER_CHUNK)
        chunks = np.array_split(frequencies, max(count, 1))
        return Periodogram(frequencies, *np.hstack([fit(chunk) for chunk in chunks]))
