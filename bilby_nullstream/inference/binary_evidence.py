"""The Bayes factor of a binary with pulsar terms, at a known frequency and with no sampler."""

import math
from collections.abc import Callable

import numpy as np

from bilby_nullstream._threads import thread_count, thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.inference import circular
from bilby_nullstream.inference.amplitude_prior import AmplitudePrior
from bilby_nullstream.inference.annealing import Evidence, annealed_evidence
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.inference.pulsar_term import CHIRP_MASSES

# ra, sin dec, cos ι, the phases of the two circular parts, the amplitude and the chirp mass
_PERIODIC = np.array([True, False, False, True, True, True, False])


def binary_evidence(
    log_ratios: Callable[[Array], Array],
    earth_term: SkyPosterior,
    rng: np.random.Generator,
    tolerance: float = 0.1,
) -> Evidence:
    """ln B for a likelihood ratio that takes rows of the pulsar-term model's ``PARAMETERS``.

    The frequency and the amplitude's prior are those of ``earth_term``, and the chirp mass is
    log-uniform. The result's ``best`` is such a row.
    """

    def log_likelihood(points: Array) -> Array:
        parts = np.array_split(_sources(earth_term, points), thread_count())
        return np.concatenate(thread_map(log_ratios, parts))

    found = annealed_evidence(log_likelihood, _PERIODIC, rng, tolerance)
    return found._replace(best=_sources(earth_term, found.best[None])[0])


def _sources(earth_term: SkyPosterior, points: Array) -> Array:
    """The prior, from the unit cube, in coordinates in which the posterior is compact.

    The phases count from those that the Earth term favours, and the amplitude's coordinate tracks
    the SNR. Each is a rotation of a periodic axis, so the prior stays as it is.
    """
    ra, dec, cos_iota = (
        2 * np.pi * points[:, 0],
        np.arcsin(2 * points[:, 1] - 1),
        2 * points[:, 2] - 1,
    )
    v, gram = earth_term.statistics(ra, dec)
    right, left = (np.angle((v @ circular.C).view(complex)) + 2 * np.pi * points[:, 3:5]).T
    unit = circular.unit_amplitude(cos_iota, right, left) @ circular.C.T
    gain = np.einsum("ni,nij,nj->n", unit, gram, unit)
    prior = earth_term.prior
    amplitude = prior.quantile((points[:, 5] - _log_snr_shift(prior, gain)) % 1)
    chirp_mass = CHIRP_MASSES[0] * (CHIRP_MASSES[1] / CHIRP_MASSES[0]) ** points[:, 6]
    frequency = np.full(len(ra), earth_term.products.frequency)
    psi, phase = (right - left) / 4, (right + left) / 2
    return np.column_stack([ra, dec, frequency, amplitude, cos_iota, psi, phase, chirp_mass])


def _log_snr_shift(prior: AmplitudePrior, gain: Array) -> Array:
    if prior.index != -1:
        return np.zeros(len(gain))
    return 0.5 * np.log(np.maximum(gain, 1e-300)) / math.log(prior.maximum / prior.minimum)
