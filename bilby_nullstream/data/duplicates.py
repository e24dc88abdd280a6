"""The TOAs that two data sets of a pulsar both hold. Counted twice, noise would pass for signal."""

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import Pulsar

_SAME_TIME = 30.0  # seconds: TCB and TDB are some 20 apart, and two ephemerides far less
_SAME_CHANNEL = 3e-4  # of the radio frequency, which may be the site's or the barycentre's
_SAME_ERROR, _LIKE_ERROR = 1e-3, 0.3  # in the logarithm
_SAME_NOISE, _BY_CHANCE = 0.1, 1e-6  # χ² per degree of freedom, and its probability
_SAME_SESSION, _SAME_BAND = 1800.0, 0.2
_FEWEST_SESSIONS = 10


def repeated_rows(kept: Pulsar, other: Pulsar, simulated: bool) -> Array:
    """Which of ``other``'s TOAs ``kept`` has too.

    Files seldom name the site, and two telescopes can observe at once. So a twin in time and radio
    frequency must also have the same noise, or else the same error where errors vary. Simulations
    copy real errors, so theirs prove nothing.
    """
    twins = _twins(kept, other, _SAME_TIME, _SAME_CHANNEL)
    mismatch = np.abs(np.log(other.errors / kept.errors[twins]))
    is_matched = (twins >= 0) & (mismatch < _LIKE_ERROR)
    repeated = np.zeros(len(twins), bool)
    for backend in np.unique(other.backends[is_matched]):
        rows = np.flatnonzero(is_matched & (other.backends == backend))
        rows = rows[np.lexsort((other.radio_frequencies[rows], other.toas[rows]))]
        errors = other.errors[other.backends == backend]
        is_telling = not simulated and len(np.unique(errors)) > max(len(errors) / 10, 1)
        is_equal = mismatch[rows] < _SAME_ERROR
        has_same_errors = is_telling and is_equal.mean() > 0.9
        repeated[rows] = has_same_errors or _has_same_noise(kept, twins[rows], other, rows)
    return repeated


def _has_same_noise(kept: Pulsar, twins: Array, other: Pulsar, rows: Array) -> bool:
    """Steps from one TOA to the next hide what two fits of the timing model differ by."""
    differences = other.residuals[rows] - kept.residuals[twins]
    variances = other.errors[rows] ** 2 + kept.errors[twins] ** 2
    steps = np.diff(differences) ** 2 / (variances[1:] + variances[:-1])
    chi2, dof = np.minimum(steps, 4).sum(), len(steps)  # a jump is one large step
    is_small = chi2 < _SAME_NOISE * dof and special.chdtr(dof, chi2) < _BY_CHANCE
    return bool(is_small or not differences.any())


def recut_rows(kept: Pulsar, other: Pulsar) -> Array:
    """Which of ``other``'s TOAs are ``kept``'s observations, in other channels or integrations.

    They have no twins whose noise could tell them from another telescope's at the same time. To
    leave out the latter costs a little evidence, but to count the former twice makes some up.
    """
    has_twin = _twins(kept, other, _SAME_TIME, _SAME_CHANNEL) >= 0
    recut = np.zeros(len(has_twin), bool)
    for rows in _shared_sessions(kept, other):
        recut |= rows & (has_twin[rows].mean() < 0.9)
    return recut


def share_observations(kept: Pulsar, other: Pulsar) -> bool:
    """Whether most of a backend's TOAs were taken when ``kept`` was observing in the same band."""
    return bool(_shared_sessions(kept, other))


def _shared_sessions(kept: Pulsar, other: Pulsar) -> list[Array]:
    """For each such backend of ``other``, which TOAs those are."""
    is_near = _twins(kept, other, _SAME_SESSION, _SAME_BAND) >= 0
    is_during = (other.toas >= kept.toas.min()) & (other.toas <= kept.toas.max())
    sessions, found = other.toas // (8 * _SAME_SESSION), []
    for backend in np.unique(other.backends[is_near]):
        rows = is_during & (other.backends == backend)
        count = len(np.unique(sessions[rows & is_near]))
        if count >= _FEWEST_SESSIONS and is_near[rows].mean() > 0.5:
            found.append(is_near & (other.backends == backend))
    return found


def _twins(kept: Pulsar, other: Pulsar, seconds: float, share: float) -> Array:
    """For each of ``other``'s TOAs, the nearest of ``kept``'s within these limits, or else −1."""
    from scipy.spatial import KDTree  # slow to import

    def points(one: Pulsar) -> Array:
        radio = np.log(np.clip(np.nan_to_num(one.radio_frequencies), 1, 1e9))
        # The residuals only break ties.
        return np.column_stack([(one.toas - kept.toas[0]) / seconds, radio / share, one.residuals])

    distances, rows = KDTree(points(kept)).query(points(other), distance_upper_bound=1)
    return np.where(np.isfinite(distances), rows, -1)
