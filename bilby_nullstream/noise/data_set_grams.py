"""A visit to one data set's TOAs: the inner products of some slow series and of its residuals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.data_sets import under_own_noise
from bilby_nullstream.data.noise_model import BasisNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.columns import Block, Columns, TimeNodes, scaled_rows, term_block
from bilby_nullstream.noise.components import LowRankNoise
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.noise.square_factor import disjoint_columns, joint_factor
from bilby_nullstream.noise.white_stage import WhiteStage, diagonalise
from bilby_nullstream.noise.woodbury import absorbed_by_first

#: Times × series, given the times. None has over a few thousand cycles in the pulsar's span.
SlowSeries = Callable[[Array], Array]

# A difference of Gram matrices is trusted if it loses no more than this factor of its precision.
_MOST_LOST = 1e7


class Grams(NamedTuple):
    """The ``gram`` matrix of some series and then the residuals.

    ``white_gram`` is the same under white noise and the timing model alone. ``log_determinant`` is
    the covariance's, ``dof`` the degrees of freedom, and ``total_weight`` the sum of 1/σ².
    """

    gram: Array
    white_gram: Array
    log_determinant: float
    dof: int
    total_weight: float


def grams_at_toas(weighting: PulsarWeighting, columns: Array) -> Grams:
    """The plain way, for any TOAs × k columns."""
    pulsar, white = weighting.pulsar, weighting.white
    residuals = pulsar.residuals - components.deterministic_delays(pulsar)
    columns = np.column_stack([columns, residuals])
    gram, white_gram = weighting.grams(columns)
    gram = gram.copy()  # it may be the white one too
    gram[-1, -1] += weighting.dm_chi2
    return Grams(gram, white_gram, weighting.log_determinant, white.dof, white.total_weight)


def grams_of_data_sets(
    pulsar: Pulsar, shared: Sequence[LowRankNoise], series: SlowSeries
) -> list[Grams]:
    """Each of a joined pulsar's, under its own noise: of [``shared`` terms | series | data]."""
    origin, found = pulsar.toas.min(), []
    for one, rows in zip(under_own_noise(pulsar), pulsar.data_set_rows, strict=True):

        def columns(times: Array, rows: slice = rows) -> Array:
            parts = [
                term.columns[rows]
                if isinstance(term, BasisNoise)
                else components.fourier_modes(term, times - origin)
                for term in shared
            ]
            return np.hstack([*parts, series(times)])

        terms, nodes = components.low_rank_terms(one), TimeNodes.of(one, exact=True)
        is_slow = nodes and all(map(nodes.can_hold, shared))
        grams = _grams_at_nodes(one, terms, nodes, columns) if nodes and is_slow else None
        found.append(grams or grams_at_toas(PulsarWeighting(one, terms), columns(one.toas)))
    return found


def grams_by_epochs(
    pulsar: Pulsar, terms: Sequence[LowRankNoise], series: SlowSeries
) -> Grams | None:
    """The fast way, under these ``terms``. None if it would be no faster, or less accurate."""
    if not pulsar.data_sets:
        nodes = TimeNodes.of(pulsar, exact=True)
        return _grams_at_nodes(pulsar, terms, nodes, series) if nodes else None
    each = grams_of_data_sets(pulsar, terms, series)
    total = Grams._make(map(sum, zip(*each, strict=True)))
    variances = np.concatenate([[], *map(components.term_variances, terms)])
    rest = slice(len(variances), None)
    try:
        taken, gained = absorbed_by_first(total.gram, variances, total.gram[:, rest])
    except np.linalg.LinAlgError:
        return None
    gram = total.gram[rest, rest] - taken.T @ taken
    if total.gram[-1, -1] > _MOST_LOST * gram[-1, -1]:
        return None
    log_determinant = total.log_determinant + float(gained)
    return Grams(gram, total.white_gram[rest, rest], log_determinant, *total[3:])


class _Projected:
    """Slow series, whitened and less their best fit by the timing model, in few rows.

    The whitened nodes span a space with an orthonormal basis U, and the timing model one with a
    basis Q. A series U y leaves U y − Q β, where β = QᵀU y. Its part in U has a row for each node,
    and the rest has the norm of a small matrix times β. So nothing cancels in its Gram matrix.
    """

    def __init__(self, stage: WhiteStage, nodes: TimeNodes, values: Array, name: str) -> None:
        whitened = stage.scale(nodes.spread)
        powers, rotation = diagonalise(sparse.coo_array(whitened.T @ whitened), name)
        sizes = np.sqrt(powers)[:, None]
        basis = whitened @ scaled_rows(rotation.T, 1 / sizes).T
        inside = scaled_rows(rotation.T, sizes) @ values

        self.timing = local, dense = [stage.scale(part) for part in stage.timing_basis()]
        local_in, dense_in = basis.T @ local, basis.T @ dense
        on_local, on_dense = local_in.T @ inside, dense_in.T @ inside
        self.fit = np.vstack([on_local, on_dense])
        local_out = sparse.csr_array(local - basis @ local_in)
        is_apart = disjoint_columns(local_out)
        others = np.hstack([local_out[:, ~is_apart].toarray(), dense - basis @ dense_in])
        factor = joint_factor(local_out[:, is_apart], others)
        outside = factor @ np.vstack([on_local[is_apart], on_local[~is_apart], on_dense])

        inside -= dense_in @ on_dense
        if len(on_local):
            inside -= local_in @ on_local
        self.gram: Array = inside.T @ inside + outside.T @ outside
        self._values, self._whitened = values, whitened

    def overlaps(self, whitened: Array) -> Array:
        """The dot products with a whitened series."""
        on_timing = np.concatenate([part.T @ whitened for part in self.timing])
        return (self._whitened.T @ whitened) @ self._values - on_timing @ self.fit


def _grams_at_nodes(
    pulsar: Pulsar, terms: Sequence[LowRankNoise], nodes: TimeNodes, series: SlowSeries
) -> Grams | None:
    if pulsar.dm_measurements:
        return None
    stage, values = WhiteStage(pulsar), series(nodes.times)
    try:
        slow = _Projected(stage, nodes, values, pulsar.name)
    except InputError:  # the epochs run into each other
        return None
    data = stage.whiten((pulsar.residuals - components.deterministic_delays(pulsar))[:, None])[:, 0]
    white_gram = _bordered(slow.gram, slow.overlaps(data), float(data @ data))
    white = Grams(white_gram, white_gram, stage.log_determinant, stage.dof, stage.total_weight)
    if not terms:
        return white

    basis, metric = Columns([term_block(term, pulsar, nodes) for term in terms]), stage.whitener
    sigmas = np.sqrt(np.concatenate(list(map(components.term_variances, terms))))[:, None]
    on_timing = np.hstack([basis.overlaps(metric.solve(part)) for part in stage.timing_basis()])
    inner = basis.gram(metric)
    before = np.max(sigmas[:, 0] ** 2 * inner.diagonal())
    inner -= on_timing @ on_timing.T
    inner *= sigmas * sigmas.T
    if before > max(_MOST_LOST, 100 * inner.diagonal().max()):
        return None  # the timing model absorbs loud noise
    try:
        root = np.linalg.cholesky(inner + np.eye(len(inner)))
    except np.linalg.LinAlgError:
        return None
    overlaps = sigmas * (basis.products(metric, Block(nodes.spread, values)) - on_timing @ slow.fit)
    taken = linalg.solve_triangular(root, overlaps, lower=True, check_finite=False)

    # The data can dwarf the white noise, so the noise's best fit is taken from them at the TOAs.
    weighted = metric.weights * metric.decorrelate(data[:, None].copy())
    fit = linalg.cho_solve((root.T, False), sigmas * basis.overlaps(weighted), check_finite=False)
    left = data - stage.whiten(basis.times(sigmas * fit))[:, 0]
    gram = _bordered(slow.gram - taken.T @ taken, slow.overlaps(left), left @ left + np.sum(fit**2))
    gained = 2 * float(np.log(root.diagonal()).sum())
    return white._replace(gram=gram, log_determinant=stage.log_determinant + gained)


def _bordered(gram: Array, overlaps: Array, chi2: float) -> Array:
    return np.block([[gram, overlaps[:, None]], [overlaps, chi2]])
