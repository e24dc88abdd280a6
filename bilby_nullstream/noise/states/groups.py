"""A few Gaussian likelihoods in place of a pulsar's many noise states.

States are grouped by how much of a signal's power they take. For any weights q within a group,

    ln Σ prior L(s)  ≥  Σ q [ln prior − ln q + ln L(s)]

by Jensen's inequality, and the right side is one Gaussian likelihood with the mean Gram matrix.
It is exact for the signal s whose posterior is q. Reweighting mends what it loses elsewhere.
"""

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.noise.states.states import NoiseStates

# In ln(power in the quietest state / power in this one). Steps of 1 would lose several in ln B.
_EDGES = np.array([0.01, 0.04, 0.13, 0.4, *np.arange(1.2, 30)])
_MERGED, _DROPPED = 5.0, 12.0  # in ln probability below the best group
NO_POWER = 1e-200
"""That of a signal which the timing fit removes. Small fractions of it do not underflow."""


def grouped(
    states: NoiseStates,
    gram: Array,
    probes: Array,
    fitted: Array | None = None,
    finest: float = 0.0,
) -> tuple[Array, Array]:
    """Each group's Gram matrix of the terms and the data, and its ln weight.

    ``gram`` is that of the modes, the Chebyshev terms and the data, and ``probes`` are terms × n.
    ``fitted`` is ln q. Without it q is the posterior of noise alone, and no quiet group is dropped,
    since a signal can take the place of red noise. One that is faint in this pulsar cannot, and
    needs no group to be narrower than the ``finest``.
    """
    powers = states.powers(gram, probes.T).sum(axis=0)
    log_q = states.log_posterior if fitted is None else fitted
    most = max(powers[log_q > log_q.max() - (_DROPPED if finest else np.inf)].max(), NO_POWER)
    edges = _EDGES[finest <= _EDGES]
    labels = np.searchsorted(edges, np.log(most / np.maximum(powers, 1e-13 * most)))
    masses = np.bincount(labels, np.exp(log_q - log_q.max()))
    labels = np.minimum(labels, np.flatnonzero(masses > masses.max() * np.exp(-_MERGED))[-1] + 1)
    kept = np.unique(labels)
    if fitted is not None:
        masses = np.bincount(labels, np.exp(log_q - log_q.max()))
        kept = np.flatnonzero(masses > masses.max() * np.exp(-_DROPPED))
    weights = special.softmax(np.where(labels == kept[:, None], log_q, -np.inf), axis=1)
    log_weights = np.sum(weights * states.log_posterior + special.entr(weights), axis=1)
    return states.mean_grams(gram, weights), log_weights
