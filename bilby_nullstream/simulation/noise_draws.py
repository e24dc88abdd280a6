"""Drawing noise from an array's noise model."""

from collections.abc import Sequence

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.data_sets import under_own_noise
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components


def draw_noise(
    array: PulsarArray, rng: np.random.Generator, size: int | None = None
) -> list[Array]:
    """Each pulsar's Gaussian noise: one series, or TOAs × ``size``. Known delays are left out."""
    count = size or 1
    common, correlated = components.common_terms(array)
    shared = [
        np.tensordot(mixing, rng.standard_normal((mixing.shape[1], 2 * law.modes, count)), 1)
        for law, mixing in correlated
    ]

    def realise(term: components.LowRankNoise, pulsar: Pulsar, normals: Array) -> Array:
        columns = components.term_columns(term, pulsar, array.start)
        return columns @ (np.sqrt(components.term_variances(term))[:, None] * normals)

    def white(pulsar: Pulsar) -> Array:
        sigmas = np.sqrt(components.white_variances(pulsar))
        series = sigmas[:, None] * rng.standard_normal((len(sigmas), count))
        epochs, variances = components.ecorr_basis(pulsar)
        jitter = np.sqrt(variances)[:, None] * rng.standard_normal((len(variances), count))
        return series + epochs @ jitter

    def uncorrelated(pulsar: Pulsar, common: Sequence[PowerLaw] = ()) -> Array:
        data_sets = [uncorrelated(one) for one in under_own_noise(pulsar)]
        series = np.vstack(data_sets) if data_sets else white(pulsar)
        for term in [*components.low_rank_terms(pulsar), *common]:
            width = len(components.term_variances(term))
            series += realise(term, pulsar, rng.standard_normal((width, count)))
        return series

    noise = []
    for index, pulsar in enumerate(array):
        series = uncorrelated(pulsar, common)
        for process, normals in zip(correlated, shared, strict=True):
            series += realise(process.spectrum, pulsar, normals[index])
        noise.append(series if size else series[:, 0])
    return noise
