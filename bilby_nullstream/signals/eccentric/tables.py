"""Each noise group's products of steady sinusoids, on an even grid of frequencies."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.model.bin_likelihood import Groups
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.noise.states.groups import NO_POWER
from bilby_nullstream.noise.states.states import subtracted

NODES_PER_CYCLE = 16
_OVERLAPPING_CYCLES = 24  # above this, different harmonics are taken as orthogonal
_BANDS = (0.25, 0.4, 0.63, 1.0)  # of the highest frequency
_EDGES = np.array([0.25, 0.9, *np.arange(2.0, 30, 1.5)])  # in ln(most power / a group's)
_NO_SIGNAL_SHARE = 0.02
_JITTERS = (1e-12, 1e-9, 1e-6, 1e-3)


class Band(NamedTuple):
    """Each group's Gram matrix and data, for series that reach only the first so many ``nodes``."""

    nodes: int
    grams: Array
    data: Array

    @property
    def terms(self) -> int:
        return self.data.shape[1]


class Tables(NamedTuple):
    """In single precision. A series has its even terms first, which are a cosine's, then its odd.

    ``waves`` are the nodes' series, and each needs only the first ``lengths`` of either half. For
    each group, ``powers`` has each node's cos², sin² and sin × cos, ``whitened`` has the slow
    nodes' cosine and sine in coordinates where the noise is white, and ``loudest`` is the largest
    SNR² of a sinusoid in the data. A rounder orbit takes a narrower one of the ``bands``.
    """

    ranges: Array
    log_weights: Array
    waves: Array
    lengths: Array
    powers: Array
    whitened: Array
    loudest: Array
    bands: list[Band]


def even_first(terms: int) -> Array:
    return np.r_[0:terms:2, 1:terms:2]


def merged(groups: Groups, probes: Array, fitted: Array | None) -> Groups:
    """Fewer groups, since each costs the kernel as much. They are joined as noise states are."""
    parts = []
    for number, (first, end) in enumerate(groups.ranges.reshape(-1, 2)):
        grams, log_weights = groups.grams[first:end], groups.log_weights[first:end]
        powers = np.maximum(np.einsum("gkn,kn->g", grams[:, :-1, :-1] @ probes, probes), NO_POWER)
        labels, log_q = np.searchsorted(_EDGES, np.log(powers.max() / powers)), log_weights
        if fitted is not None:
            gains = subtracted(grams, 0, fitted[number % len(fitted), :, : len(probes)])[0]
            shares = special.softmax(gains + log_weights[:, None], axis=0).mean(axis=1)
            log_q = np.log(shares + _NO_SIGNAL_SHARE * special.softmax(log_weights) + 1e-300)
        q = special.softmax(np.where(labels == np.unique(labels)[:, None], log_q, -np.inf), axis=1)
        parts.append((np.tensordot(q, grams, 1), q @ log_weights + special.entr(q).sum(axis=1)))
    counts = np.reshape([len(weights) for _, weights in parts], groups.ranges.shape[:2])
    ends = np.cumsum(counts).reshape(counts.shape)
    ranges = np.stack([ends - counts, ends], axis=-1)
    return Groups(ranges, *map(np.concatenate, zip(*parts, strict=True)))


def tabulate(groups: Groups, cycles: float, unit: float) -> Tables:
    """Up to so many cycles in the span, for signals in this ``unit`` of seconds."""
    grid = np.arange(int(cycles * NODES_PER_CYCLE) + 2) / NODES_PER_CYCLE
    lengths = np.ceil((np.pi * grid + 3 * np.cbrt(np.pi * grid) + 2) / 8).astype(np.int64) * 4
    lengths = np.minimum(lengths, (groups.grams.shape[-1] - 1) // 2)
    half = int(lengths[-1])
    nodes, to_terms = chebyshev.transform(2 * half)
    angles = np.pi * grid[:, None] * nodes
    plain = ((np.cos(angles) + np.sin(angles)) @ to_terms).astype(np.float32)
    plain[np.arange(2 * half) >= 2 * lengths[:, None]] = 0
    waves = np.ascontiguousarray(plain[:, even_first(2 * half)])
    cos, sin = waves[:, :half], waves[:, half:]

    def band(share: float) -> Band:
        count = math.ceil(share * len(grid))
        order = even_first(2 * int(lengths[count - 1]))
        grams = np.array([unit**2 * one[order][:, order] for one in groups.grams], np.float32)
        return Band(
            count, grams, np.array(unit * groups.grams[:, -1, order], np.float32, order="C")
        )

    bands, slow = list(map(band, _BANDS)), min(len(grid), _OVERLAPPING_CYCLES * NODES_PER_CYCLE)
    count, width = len(groups.grams), 2 * int(lengths[slow - 1])
    apart = plain[:slow, None, :width] * (np.arange(width) % 2 == np.arange(2)[:, None])
    powers, loudest = np.empty((count, len(grid), 3), np.float32), np.empty(count)
    whitened = np.empty((count, slow, 2, width), np.float32)
    for g, (gram, data) in enumerate(zip(*bands[-1][1:], strict=True)):
        of_cos, of_sin = cos @ gram[:half], sin @ gram[half:, half:]
        pairs = (of_cos[:, :half], cos), (of_sin, sin), (of_cos[:, half:], sin)
        powers[g] = np.transpose([np.einsum("nk,nk->n", *pair) for pair in pairs])
        root = _root(unit**2 * groups.grams[g, :width, :width]).astype(np.float32)
        whitened[g] = (apart.reshape(-1, width) @ root).reshape(slow, 2, width)
        matches = (cos @ data[:half]) ** 2 + (sin @ data[half:]) ** 2
        mean = np.abs(powers[g, :, 0] + powers[g, :, 1]).astype(float) / 2
        loudest[g] = np.max(matches / (mean + 1e-5 * mean.max() + NO_POWER))
    own = waves, lengths, powers, whitened, loudest, bands
    return Tables(groups.ranges, groups.log_weights, *own)


def _root(gram: Array) -> Array:
    """Triangular, so that a short series stays short. A timing fit leaves the matrix singular."""
    scale = max(float(gram.diagonal().max()), 1e-300) * np.eye(len(gram))
    for jitter in _JITTERS:
        try:
            return np.linalg.cholesky(gram + jitter * scale)
        except np.linalg.LinAlgError:
            continue
    return np.zeros_like(gram)  # all that the fit left is rounding
