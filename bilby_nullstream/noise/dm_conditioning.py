"""What measurements of the dispersion measure (DM) say of a pulsar's TOAs.

With t the TOAs and d the DMs, p(t, d) = p(d) p(t | d), and no signal is in d. Given d, the timing
model's DM parameters and all dispersive noise are Gaussian: their mean is one more known delay, and
their scatter one more term of low rank. So every series keeps one row a TOA.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.data.noise_model import BasisNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.physics.constants import DISPERSION

# Singular values of columns of unit length. tempo2 writes its design matrix to only six digits.
_RANK_TOLERANCE = 1e-4


class DMFit(NamedTuple):
    """−2 ln p(d) is ``chi2`` + ``log_determinant`` + ``dof`` ln 2π."""

    chi2: float = 0.0
    log_determinant: float = 0.0
    dof: int = 0


class Conditioned(NamedTuple):
    """The columns of the timing model that stay free, the mean ``delay``, and its ``scatter``."""

    timing_columns: Array
    delay: Array
    scatter: BasisNoise
    fit: DMFit


def dm_design(pulsar: Pulsar) -> Array:
    """TOAs × [timing parameters | offsets]: how each changes the measured DM."""
    measured = pulsar.dm_measurements
    assert measured is not None
    design = dm_per_second(pulsar)[:, None] * pulsar.design_matrix * measured.is_dispersive
    return np.hstack([design, measured.offsets])


def dm_per_second(pulsar: Pulsar) -> Array:
    """The DM in pc cm⁻³ that would delay each TOA by a second."""
    return pulsar.radio_frequencies**2 / DISPERSION


def conditioned(pulsar: Pulsar, variances: Array, noise: Array, delay: Array) -> Conditioned:
    """Given the measurements' ``variances``, and the dispersive ``noise`` and known ``delay``.

    ``noise`` is TOAs × k columns in seconds, whose coefficients are unit normal.
    """
    measured = pulsar.dm_measurements
    assert measured is not None
    rows, weights = measured.rows, variances[measured.rows, None] ** -0.5
    in_dms, in_toas, free = _split_timing_model(pulsar)
    check_size(pulsar.name, len(pulsar.toas), in_toas.shape[1] + noise.shape[1])
    # The last column is the data.
    series = dm_per_second(pulsar)[:, None] * np.column_stack([noise, -delay])
    series[:, -1] += measured.residuals
    series = weights * series[rows]

    basis, triangle = np.linalg.qr(weights * in_dms)
    timing_scatter = np.linalg.solve(triangle.T, in_toas.T).T
    fitted = basis.T @ series
    series -= basis @ fitted
    # What the timing model takes of the noise in the DMs, it takes out of the TOAs too.
    noise = noise - timing_scatter @ fitted[:, :-1]
    root = np.linalg.cholesky(np.eye(noise.shape[1]) + series[:, :-1].T @ series[:, :-1])
    covariance_root = np.linalg.inv(root).T
    mean = covariance_root @ (covariance_root.T @ (series[:, -1] @ series[:, :-1]))

    columns = np.hstack([timing_scatter, noise @ covariance_root])
    chi2 = np.sum((series[:, -1] - series[:, :-1] @ mean) ** 2) + mean @ mean
    pivots = np.concatenate([1 / weights[:, 0], triangle.diagonal(), root.diagonal()])
    return Conditioned(
        free,
        timing_scatter @ fitted[:, -1] + noise @ mean,
        BasisNoise("DM measurements", columns, np.ones(columns.shape[1])),
        DMFit(float(chi2), 2 * float(np.log(np.abs(pivots)).sum()), len(rows) - len(fitted)),
    )


def _split_timing_model(pulsar: Pulsar) -> tuple[Array, Array, Array]:
    """The parameters that the DMs measure, as columns in those and in the TOAs; and the others.

    The split ignores the noise, so that evidences compare between noise models.
    """
    measured = pulsar.dm_measurements
    assert measured is not None
    in_dms = dm_design(pulsar)[measured.rows]
    in_toas = np.hstack([pulsar.design_matrix, np.zeros_like(measured.offsets)])
    norms = np.linalg.norm(in_dms, axis=0)
    is_seen = norms > 0
    unseen = in_toas[:, ~is_seen & in_toas.any(axis=0)]
    in_dms, in_toas = (matrix[:, is_seen] / norms[is_seen] for matrix in (in_dms, in_toas))
    powers, directions = np.linalg.eigh(in_dms.T @ in_dms)
    is_measured = powers > _RANK_TOLERANCE**2
    # Such as a DM that jumps of all the receivers can undo. One that DMX undoes is in no TOA.
    blind = in_toas @ directions[:, ~is_measured]
    if blind.size:
        vectors, sizes, _ = linalg.svd(blind, full_matrices=False)
        blind = vectors[:, sizes > _RANK_TOLERANCE * np.linalg.norm(in_toas, axis=0).max()]
    directions = directions[:, is_measured]
    return in_dms @ directions, in_toas @ directions, np.hstack([unseen, blind])
