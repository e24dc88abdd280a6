"""The inner loops of a search: the largest 2Fe on the sky, and amplitudes for upper limits."""

import numpy as np

from bilby_nullstream._compiled import inline, kernel
from bilby_nullstream._typing import Array
from bilby_nullstream.signals.circular.earth_term import mixture_kernel


@inline
def _two_fe(v: Array, gram: Array, twist: Array, pixel: int, k: int, j: int) -> float:
    """2Fe needs no particular basis, so plus and cross stand in for right and left."""
    p, g = pixel, gram
    shift = v[p, 0, 0, k], v[p, 0, 1, k], v[p, 1, 0, k], v[p, 1, 1, k]
    plus = g[p, 0, 0, j], g[p, 0, 1, j], g[p, 0, 2, j]
    cross = g[p, 1, 0, j], g[p, 1, 1, j], g[p, 1, 2, j]
    mixed = g[p, 2, 0, j], g[p, 2, 1, j] + twist[p, j], g[p, 2, 1, j] - twist[p, j], g[p, 2, 2, j]
    stats = shift + plus + cross + mixed
    return mixture_kernel.left_marginal(
        stats, mixture_kernel.RIDGE * mixture_kernel.trace(stats) + 1e-60
    )[2]


@kernel
def raise_maxima(
    v: Array, gram: Array, twist: Array, first: int, best: Array, where: Array
) -> None:
    """Raise each lane's ``best`` to its largest 2Fe in these pixels, which count from ``first``.

    v is (pixels, polarisation, phase, lanes). ``gram`` is (pixels, 3, 3, lanes): the symmetric part
    of the ++, ×× and +× blocks. ``twist`` is (pixels, lanes): the rest of +×. Both may have one
    lane that serves all.
    """
    values = np.empty(len(best))
    for pixel in range(len(v)):
        if gram.shape[3] == 1:
            for k in range(len(best)):
                values[k] = _two_fe(v, gram, twist, pixel, k, 0)
        else:
            for k in range(len(best)):
                values[k] = _two_fe(v, gram, twist, pixel, k, k)
        for k in range(len(best)):
            if values[k] > best[k]:
                best[k], where[k] = values[k], first + pixel


@kernel
def pair_products(response: Array) -> tuple[Array, Array]:
    """What each pair of pulsars i ≤ j multiplies, for the ``gram`` and the ``twist`` of a pixel.

    ``response`` is (pixels, polarisation, pulsars).
    """
    count = response.shape[2]
    pairs = count * (count + 1) // 2
    squares, turns = np.empty((len(response), 3, pairs)), np.empty((len(response), pairs))
    for pixel in range(len(response)):
        pair = 0
        for i in range(count):
            for j in range(i, count):
                share = 0.5 if i == j else 1.0
                plus, cross = share * response[pixel, 0, i], share * response[pixel, 1, i]
                one_way, other_way = plus * response[pixel, 1, j], cross * response[pixel, 0, j]
                squares[pixel, 0, pair] = 2 * plus * response[pixel, 0, j]
                squares[pixel, 1, pair] = 2 * cross * response[pixel, 1, j]
                squares[pixel, 2, pair] = one_way + other_way
                turns[pixel, pair] = one_way - other_way
                pair += 1
    return squares, turns


@kernel
def draw_amplitudes(stats: Array, precisions: Array, weights: Array, random: Array) -> Array:
    """Many draws of A for each direction. Directions take the blocks of ``random`` in turn."""
    result = np.empty((stats.shape[1], random.shape[1]))
    by_row, by_node = np.empty(len(precisions)), np.empty(weights.shape)
    for k in range(len(result)):
        g = mixture_kernel.column(stats, k)
        ridge = mixture_kernel.RIDGE * mixture_kernel.trace(g)
        mixture_kernel.accumulate_nodes(g, ridge, precisions, weights, by_row, by_node)
        for j in range(random.shape[1]):
            z = mixture_kernel.draw_one(
                g, ridge, precisions, by_row, by_node, random[k % len(random), j]
            )
            result[k, j] = mixture_kernel.amplitude_of(z)
    return result
