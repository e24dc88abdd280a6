"""The sky posterior of one bin's data, and how one more pulsar would change it.

It is found by sequential Monte Carlo, in some tens of milliseconds.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial, special

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.forecast.one_bin.likelihood import (
    LEVEL,
    NORMALS,
    ROWS,
    BinData,
    binaries,
    log_likelihoods,
    move,
)
from bilby_nullstream.physics.antenna import antenna_patterns, sky_angles
from bilby_nullstream.physics.constants import SQUARE_DEGREES_PER_STERADIAN
from bilby_nullstream.sampling.weighted_points import evenly_chosen
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior

_POINTS, _MOVES, _ROUNDS, _LAST_MOVES, _MOST_STEPS = 300, 12, 3, 32, 100
_KEPT = 0.5  # the effective share of the points, after each step of cooling
# The rows that move together, in turn.
_WITH_BINARY = np.array([(0, LEVEL), (0, ROWS), (0, LEVEL), (LEVEL, ROWS)])
_WITHOUT = np.array([(LEVEL, ROWS)])
_NEIGHBOURS = 20
_FAINTEST = 0.5  # an SNR below which the likelihood is that of noise alone
_HEADROOM = 20  # over the data's own SNR
_SKY = 4 * np.pi


class _Draws(NamedTuple):
    points: Array
    waves: Array
    log_evidence: float


class BinPosterior:
    """Under the priors of ``localise``. Binaries too faint to hear share one evidence."""

    def __init__(self, data: BinData, frequency: float, rng: np.random.Generator) -> None:
        variances = data.least[data.log_weights.argmax()]
        # The mean of F+² + F×² is a third.
        faintest = _FAINTEST / math.sqrt(2 * (1 + data.pulsar_term) / 3 * np.sum(1 / variances))
        heard = math.sqrt(2 * np.sum(data.sinusoids**2 / variances[:, None]))
        depth = math.log(_HEADROOM * max(heard, 1) / _FAINTEST)
        self._data = data
        self._loud = _anneal(data, (faintest, depth), _WITH_BINARY, _ROUNDS, rng)
        self._quiet = _anneal(data, (0.0, 0.0), _WITHOUT, 0, rng)

        prior = AmplitudePrior.log_uniform()
        whole = math.log(prior.maximum / prior.minimum)
        quiet = max(math.log(faintest * 2 * np.pi * frequency / prior.minimum), 1e-9) / whole
        loud = math.log(depth / whole) + self._loud.log_evidence - self._quiet.log_evidence
        self.log_bayes_factor = float(np.logaddexp(loud, math.log(quiet)))
        self._log_odds = math.log(quiet) - loud

    @cached_property
    def directions(self) -> Array:
        """Each draw's unit vector."""
        sin_ra, cos_ra, sin_dec, cos_dec = self._loud.waves[:4]
        return np.column_stack([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec])

    @cached_property
    def _cells(self) -> tuple[Array, sparse.csr_array]:
        return cells(self.directions)

    @property
    def sizes(self) -> Array:
        """The solid angle that each draw stands for."""
        return self._cells[0]

    def pulls(self, pulsars: Array, rows: Array) -> Array:
        """Pulsars × draws. With a lag φ and noise v, ln L varies as Re(pull × exp iφ) / v."""
        data, points, waves = self._data, self._loud.points[:, rows], self._loud.waves[:, rows]
        patterns = antenna_patterns(*sky_angles(self.directions[rows]), data.positions[pulsars])
        earth = patterns @ waves[4:].T.reshape(-1, 2, 2) @ [1, 1j]
        levels = np.minimum(points[LEVEL] * len(data.factors), len(data.factors) - 1).astype(int)
        common = data.quadrupoles[pulsars] @ points[NORMALS:].T.reshape(-1, 5, 2) @ [1, 1j]
        left = data.sinusoids[pulsars] @ [1, 1j] - data.factors[levels, None] * common - earth
        return -2 * (earth * left.conj()).T

    def areas_90_at(self, sizes: Array, densities: Array) -> Array:
        """In deg², for each row of densities at some points that stand for these solid angles."""
        ranked = np.argsort(-densities, axis=1)
        return _areas_90(sizes, densities * sizes, ranked, special.expit(self._log_odds))

    def area_90(self) -> float:
        """In deg²."""
        return self._area_90

    @cached_property
    def _area_90(self) -> float:
        weights = np.ones((1, _ROUNDS * _POINTS))
        return float(areas_90(*self._cells, weights, special.expit(self._log_odds))[0])

    def areas_90_with(self, more: BinData) -> Array:
        """With each of these pulsars added in turn, found by giving the draws new weights."""
        loud, quiet = (log_likelihoods(more, *one[:2])[:-1] for one in (self._loud, self._quiet))
        gains = [special.logsumexp(one, axis=1) - math.log(one.shape[1]) for one in (loud, quiet)]
        even = special.expit(self._log_odds + gains[1] - gains[0])
        return areas_90(*self._cells, special.softmax(loud, axis=1), even[:, None])


def _anneal(
    data: BinData, sizes: tuple[float, float], blocks: Array, rounds: int, rng: np.random.Generator
) -> _Draws:
    """Raise the likelihood's power from 0 to 1, and then draw so many ``rounds`` of points."""
    points = np.vstack(
        [rng.random((NORMALS, _POINTS)), rng.standard_normal((ROWS - NORMALS, _POINTS))]
    )
    values = log_likelihoods(data, points, binaries(points, *sizes)).sum(axis=0)
    left, log_evidence = 1.0, 0.0
    for step in range(1, _MOST_STEPS + 1):
        top = values.max()
        rise = left if step == _MOST_STEPS else _largest_rise(values - top, left)
        weights = np.exp(rise * (values - top))
        log_evidence += rise * top + math.log(weights.mean())
        chosen, left = evenly_chosen(weights, _POINTS), left - rise
        points, values = points.take(chosen, axis=1), values[chosen]
        move(data, sizes, points, values, 1 - left, blocks, rng.random((_MOVES, 4, _POINTS)))
        if not left:
            break
    draws = []
    for _ in range(rounds):
        move(data, sizes, points, values, 1.0, blocks, rng.random((_LAST_MOVES, 4, _POINTS)))
        draws.append(points.copy())
    points = np.hstack(draws or [points])
    return _Draws(points, binaries(points, *sizes), log_evidence)


def _largest_rise(values: Array, most: float) -> float:
    """The step in the likelihood's power that keeps enough of the points, to within a quarter."""
    rises = np.minimum(most, 16 / max(-float(np.median(values)), 1e-9) * 0.75 ** np.arange(16))
    weights = np.exp(np.multiply.outer(rises, values))
    is_gentle = weights.sum(axis=1) ** 2 >= _KEPT * len(values) * (weights**2).sum(axis=1)
    return float(rises[is_gentle].max(initial=rises[-1]))


def cells(directions: Array) -> tuple[Array, sparse.csr_array]:
    """The solid angle that each unit vector stands for, and the sum over its nearest others."""
    count = len(directions)
    chords, others = spatial.KDTree(directions).query(directions, range(2, _NEIGHBOURS + 2))
    sizes = np.pi * chords[:, -1] ** 2 / _NEIGHBOURS + 1e-30
    rows = np.arange(0, others.size + 1, _NEIGHBOURS)
    nearby = sparse.csr_array((np.ones(others.size), others.ravel(), rows), shape=(count, count))
    return sizes * min(1, _SKY / sizes.sum()), nearby


def areas_90(sizes: Array, nearby: sparse.csr_array, weights: Array, even: Array | float) -> Array:
    """In deg², for each row of the draws' weights, with a share that is ``even`` over the sky.

    A draw is ranked by its neighbours' weights, since its own luck would shrink the region.
    """
    ranked = np.argsort(-(nearby @ weights.T).T / sizes, axis=1)
    return _areas_90(sizes, weights, ranked, even)


def _areas_90(sizes: Array, weights: Array, ranked: Array, even: Array | float) -> Array:
    areas = np.cumsum(sizes[ranked], axis=1)
    masses = np.cumsum(np.take_along_axis(weights, ranked, 1), axis=1)
    masses = (1 - even) * masses / masses[:, -1:] + even * areas / _SKY
    found = [np.interp(0.9, [0, *m, 1], [0, *a, _SKY]) for m, a in zip(masses, areas, strict=True)]
    return np.array(found) * SQUARE_DEGREES_PER_STERADIAN
