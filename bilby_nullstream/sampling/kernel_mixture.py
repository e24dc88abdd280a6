"""A proposal on the unit cube: Student-t kernels fitted to a sample.

Each kernel lives in the logits of the coordinates. There a flat axis is bell-shaped and has no
edges, so one kernel can be narrow in some directions and fill the cube in others. On a periodic
axis, each kernel first turns the cube by whole eighths, so that its own centre is near the middle.
Kernels with the same turn share their logits, which would otherwise be most of the cost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._compiled import fast_exp, fast_log, inline, kernel, load, multiply_add, store
from bilby_nullstream._threads import thread_count, thread_map
from bilby_nullstream._typing import Array

_DOF, _TURNS = 8, 8
_SCALE = 1.05  # of the points' covariance. The kernel's own is 4/3 of its scale, so it is wider
_CORRELATIONS = 0.7  # the part of them that is kept, since a few points give chance ones
_DEFENCE = 0.05  # the share of draws from the prior, which bounds every weight
_INERTIA = 4.0  # a kernel's old shape counts as so many points, so a few cannot collapse it
_SPREAD = 0.4  # this much is shared equally among the kernels, so a minor mode is still tried
_EDGE = 1e-15
_BLOCK, _PAIRS_PER_CALL = 64, 200_000


def apart(first: Array, second: Array, periodic: Array) -> Array:
    """``first − second``, the short way round on the axes that are ``periodic``."""
    offsets = first - second
    return offsets - periodic * np.rint(offsets)


class KernelMixture(NamedTuple):
    """Kernels with these ``shares``, and some prior.

    A kernel adds its ``turns`` to the coordinates, and in their logits has these ``means`` and
    Cholesky ``roots`` of its scale.
    """

    turns: Array
    means: Array
    roots: Array
    shares: Array
    periodic: Array

    @classmethod
    def around(
        cls, points: Array, kernels: int, neighbours: int, periodic: Array, rng: np.random.Generator
    ) -> "KernelMixture":
        """Kernels at some of the points, each with the covariance of its nearest neighbours."""
        size = len(periodic)
        scale = np.median(np.abs(apart(points, np.roll(points, len(points) // 3, 0), periodic)), 0)
        starts = rng.integers(len(points), size=(kernels + 1) // 2)
        # Half are at random, and half far from all the others, so that no mode goes without.
        squares = _squared_distances(points, 1 / (scale + 1e-12), periodic, starts, kernels)
        last = min(neighbours, len(points)) - 1
        members = 1.0 * (squares <= np.partition(squares, last, axis=1)[:, last, None])
        floor = np.tile(np.diag(4e-2 * scale + 1e-12), (kernels, 1, 1))
        empty = np.zeros((kernels, size))
        turns, means, roots = _fitted(points, members, periodic, empty, empty, floor, 0.1)
        return cls(turns, means, roots, np.full(kernels, 1 / kernels), periodic)

    @classmethod
    def joined(cls, mixtures: Sequence["KernelMixture"], counts: Sequence[int]) -> "KernelMixture":
        """The mixture of so many draws from each."""
        parts = [
            (one.turns, one.means, one.roots, one.shares * count / sum(counts))
            for one, count in zip(mixtures, counts, strict=True)
        ]
        turns, means, roots, shares = map(np.concatenate, zip(*parts, strict=True))
        return cls(turns, means, roots, shares, mixtures[0].periodic)

    def refitted(
        self, points: Array, weights: Array, log_targets: Array | None = None
    ) -> "KernelMixture":
        """One step of expectation-maximisation. A weight of 1 is one independent point.

        With ``log_targets``, a point counts more by the root of its target over its density.
        """
        densities = self._densities(points)
        density = densities.sum(axis=0) + _DEFENCE
        if log_targets is not None:
            lack = log_targets - np.log(density)
            lack = np.minimum(lack - np.sort(lack)[-1 - len(lack) // 200], 0)
            leaning = weights * np.exp(lack / 2)
            weights = leaning * weights.sum() / leaning.sum()
        members = densities * (weights / density)
        totals = members.sum(axis=1) + 1e-12
        shares = (1 - _SPREAD) * totals / totals.sum() + _SPREAD / len(totals)
        turns, means, roots = _fitted(
            points, members, self.periodic, self.turns, self.means, self.roots, _INERTIA
        )
        return KernelMixture(turns, means, roots, shares, self.periodic)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        size = len(self.periodic)
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        normals = rng.normal(size=(count, size)) * np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        logits = self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], normals)
        points = special.expit(logits).clip(_EDGE, 1 - _EDGE) - self.turns[chosen]
        from_prior = rng.random(count) < _DEFENCE
        points[from_prior] = rng.random((from_prior.sum(), size))
        return points % 1

    def density(self, points: Array) -> Array:
        def of_part(part: Array) -> Array:
            return self._densities(part, summed=True)[0]

        worth = 1 + len(points) * len(self.shares) // _PAIRS_PER_CALL
        parts = np.array_split(points, min(worth, thread_count()))
        return _DEFENCE + (1 - _DEFENCE) * np.concatenate(thread_map(of_part, parts))

    def _densities(self, points: Array, summed: bool = False) -> Array:
        """Each kernel's share of the density as kernels × points, or else one row of their sums."""
        size = len(self.periodic)
        log_norm = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2)
        log_norm -= size / 2 * math.log(_DOF * math.pi)
        log_norms = (
            log_norm + np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(axis=1)
        )
        inverses = np.linalg.inv(self.roots)
        biases = -np.einsum("kij,kj->ki", inverses, self.means)
        columns = np.zeros((size, -(-len(points) // _BLOCK) * _BLOCK))
        columns[:, : len(points)] = points.T
        result = np.zeros((1 if summed else len(self.shares), columns.shape[1]))
        _add_densities(result, columns, self.turns, inverses, biases, np.exp(log_norms))
        return result[:, : len(points)]


@inline
def _turned(value: float, turn: float) -> float:
    value += turn
    return min(max(value - np.floor(value), _EDGE), 1 - _EDGE)


@inline
def _put_squares(squares: Array, logits: Array, starts: Array, inverse: Array, bias: Array) -> None:
    """|inverse × logits + bias|² for a block of points. Sixteen at a time stay in registers."""
    for n in range(0, _BLOCK, 16):
        a = b = c = d = multiply_add(0.0, 0.0, 0.0)
        for i in range(len(starts)):
            w = x = y = z = multiply_add(0.0, 0.0, bias[i])
            for j in range(i + 1):
                factor, at = inverse[i, j], starts[j] + n
                w = multiply_add(factor, load(logits, at), w)
                x = multiply_add(factor, load(logits, at + 4), x)
                y = multiply_add(factor, load(logits, at + 8), y)
                z = multiply_add(factor, load(logits, at + 12), z)
            a, b = multiply_add(w, w, a), multiply_add(x, x, b)
            c, d = multiply_add(y, y, c), multiply_add(z, z, d)
        store(squares, n, a)
        store(squares, n + 4, b)
        store(squares, n + 8, c)
        store(squares, n + 12, d)


@kernel
def _add_densities(
    result: Array, columns: Array, turns: Array, inverses: Array, biases: Array, norms: Array
) -> None:
    size, starts = len(columns), np.empty(len(columns), np.int64)
    logits, stretches = np.empty(size * _TURNS * _BLOCK), np.empty(size * _TURNS * _BLOCK)
    squares, values = np.empty(_BLOCK), np.empty(_BLOCK)
    is_known = np.empty((size, _TURNS), np.bool_)
    for start in range(0, columns.shape[1], _BLOCK):
        is_known[:] = False
        for k in range(len(turns)):
            values[:] = norms[k]
            for i in range(size):
                turn, t = turns[k, i], int(turns[k, i] * _TURNS)
                at = starts[i] = (i * _TURNS + t) * _BLOCK
                if not is_known[i, t]:
                    is_known[i, t] = True
                    for n in range(np.uint64(_BLOCK)):
                        u = _turned(columns[i, np.uint64(start) + n], turn)
                        stretch = stretches[np.uint64(at) + n] = 1 / (u * (1 - u))
                        logits[np.uint64(at) + n] = fast_log(u * u * stretch)
                for n in range(0, _BLOCK, 4):
                    store(values, n, multiply_add(load(values, n), load(stretches, at + n), 0.0))
            _put_squares(squares, logits, starts, inverses[k], biases[k])
            row = k % len(result)
            for n in range(np.uint64(_BLOCK)):
                power = (_DOF + size) / 2 * fast_log(1 + squares[n] / _DOF)
                result[row, np.uint64(start) + n] += values[n] * fast_exp(-power)


def _fitted(
    points: Array,
    members: Array,
    periodic: Array,
    old_turns: Array,
    old_means: Array,
    old_roots: Array,
    inertia: float,
) -> tuple[Array, Array, Array]:
    """Each kernel's turns, means and root, from its members' weights."""
    totals, angles = members.sum(axis=1), (2 * np.pi * points[:, periodic]).astype(np.float32)
    turns, is_empty = np.zeros_like(old_turns), totals < 1
    centres = np.arctan2(members @ np.sin(angles), members @ np.cos(angles)) / (2 * np.pi)
    turns[:, periodic] = np.rint((0.5 - centres) * _TURNS) % _TURNS / _TURNS
    means, scatters = _moments(points, members, 1e-3 * members.max(axis=1), turns)
    scatters *= _CORRELATIONS + (1 - _CORRELATIONS) * np.eye(len(periodic))
    scales = _SCALE * scatters + inertia * old_roots @ old_roots.transpose(0, 2, 1)
    scales *= (1 + 1e-9 * np.eye(len(periodic))) / (totals + inertia)[:, None, None]
    turns[is_empty], means[is_empty] = old_turns[is_empty], old_means[is_empty]
    return turns, means, np.linalg.cholesky(scales)


@kernel
def _moments(points: Array, members: Array, least: Array, turns: Array) -> tuple[Array, Array]:
    """Each kernel's weighted mean and sum of squares in its logits, of members above ``least``."""
    count, size = points.shape
    means, scatters = np.zeros((len(members), size)), np.zeros((len(members), size, size))
    offsets, weights = np.empty((size, count)), np.empty(count)
    for k in range(len(members)):
        kept, total = 0, 1e-300
        for n in range(count):
            if members[k, n] > least[k]:
                for i in range(size):
                    offsets[i, kept] = points[n, i]
                weights[kept], total, kept = members[k, n], total + members[k, n], kept + 1
        for i in range(size):
            own, turn, mean = offsets[i], turns[k, i], 0.0
            for n in range(np.uint64(kept)):
                u = _turned(own[n], turn)
                own[n] = fast_log(u / (1 - u))
                mean += weights[n] * own[n]
            mean = means[k, i] = mean / total
            for n in range(np.uint64(kept)):
                own[n] -= mean
            for j in range(i + 1):
                other, product = offsets[j], 0.0
                for n in range(np.uint64(kept)):
                    product += weights[n] * own[n] * other[n]
                scatters[k, i, j] = scatters[k, j, i] = product
    return means, scatters


@kernel
def _squared_distances(
    points: Array, weights: Array, periodic: Array, starts: Array, kernels: int
) -> Array:
    """Kernels × points. After ``starts``, each centre is as far as can be from the rest."""
    squares, nearest, farthest = np.empty((kernels, len(points))), np.empty(len(points)), 0
    for k in range(kernels):
        centre, largest = points[starts[k] if k < len(starts) else farthest], -1.0
        for n in range(len(points)):
            square = 0.0
            for i in range(len(centre)):
                offset = abs(points[n, i] - centre[i])
                offset = weights[i] * (min(offset, 1 - offset) if periodic[i] else offset)
                square += offset * offset
            squares[k, n], nearest[n] = square, min(nearest[n], square) if k else square
            if nearest[n] > largest:
                farthest, largest = n, nearest[n]
    return squares
