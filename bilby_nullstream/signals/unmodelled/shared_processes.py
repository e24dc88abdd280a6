"""The likelihood of Gaussian processes that pulsars share, from reduced data.

A process is given by its ``root``, the data's columns × k, whose coefficients have unit variance.
"""

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.noise.common.correlated import CorrelatedStage
from bilby_nullstream.noise.reduced import ReducedData
from bilby_nullstream.noise.woodbury import log_ratios
from bilby_nullstream.signals.unmodelled.likelihood import overlaps_with, with_process

_MOST_CORRELATED = 5000  # pulsars × series
_INAUDIBLE = 1e-6  # a series' SNR squared in the whole array


def shared_log_ratios(data: ReducedData, pattern: Array, root: Array, variances: Array) -> Array:
    """ln B at each variance, of processes that the pulsars see by ``pattern`` (pulsars × m)."""
    return log_ratios(*_products(data, pattern, root), variances)


def _products(data: ReducedData, pattern: Array, root: Array) -> tuple[Array, Array]:
    overlaps, grams = overlaps_with(data, root)
    gram = np.tensordot(pattern[:, :, None] * pattern[:, None], grams, (0, 0))
    v = (pattern.T @ overlaps[..., -1]).ravel()
    return gram.transpose(0, 2, 1, 3).reshape(len(v), -1), v


def correlation_gain(
    data: ReducedData, correlation: Array, root: Array, source: tuple[Array, Array] | None = None
) -> float:
    """What ln L gains if noise that is alike in all pulsars has this ``correlation`` matrix.

    ``data`` lack that noise. ``source`` is the pattern and the root of a process that is there too.
    In a huge array, only the loudest part of the noise is correlated.
    """
    values, vectors = np.linalg.eigh(overlaps_with(data, root)[1].sum(axis=0))
    width = min(int(np.sum(values > _INAUDIBLE)), max(2, _MOST_CORRELATED // len(correlation)))
    if not width:
        return 0.0
    loud = root @ vectors[:, -width:]
    rest = with_process(data, root @ vectors[:, :-width]) if width < len(values) else data
    apart = with_process(rest, loud)
    overlaps, grams = overlaps_with(rest, loud)
    stage = CorrelatedStage(grams, correlation, np.ones(width))
    absorbed = stage.absorbed(overlaps[..., -1].reshape(-1, 1))[:, 0]
    more_chi2 = (rest.grams - apart.grams)[:, -1, -1].sum() - absorbed @ absorbed
    volume = stage.log_determinant - (apart.log_determinants - rest.log_determinants).sum()
    gain = -(more_chi2 + volume) / 2
    if source is not None:
        pattern, own = source
        seen = pattern[:, None, :, None] * (overlaps[..., :-1] @ own)[:, :, None]
        taken, (gram, v) = stage.absorbed(seen.reshape(len(absorbed), -1)), _products(rest, *source)
        gain += log_ratios(gram - taken.T @ taken, v - absorbed @ taken, np.ones(1))[0]
        gain -= shared_log_ratios(apart, *source, np.ones(1))[0]
    return float(gain)
