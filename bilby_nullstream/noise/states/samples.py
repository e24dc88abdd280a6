"""A chain's samples of one pulsar's noise, as its states.

The chain is the posterior of noise alone, so a sample's prior weight is the inverse of its
likelihood in that fit. Any signal or further background then reweights the samples, and each pulsar
is summed by itself, so the number that count does not fall as the array grows.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import MAX_MATRIX_ENTRIES
from bilby_nullstream.data.noise_model import Background
from bilby_nullstream.noise.common.process import spectrum_of
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.reduced import NoiseSamples, ReducedData, weighted
from bilby_nullstream.noise.states.red_noise_grid import RedNoiseCells, RedNoiseGrid
from bilby_nullstream.noise.states.states import NoiseStates, root_of

# High frequencies make each sample's matrices large, so fewer are then used.
_MOST_ENTRIES, _FEWEST_SAMPLES = 60_000_000, 25
_RED_NOISE_DRAWS = 200  # for which a shorter chain's samples are repeated
_GOLDEN = (5**0.5 - 1) / 2  # any run of its multiples' fractions is evenly spread


class SampledStates(NoiseStates):
    """From each sample's Gram matrix of the modes and the data, under a background's variances.

    ``log_weights`` are the samples' ln priors, less half of their covariances' ln determinants.
    """

    def __init__(self, grams: Array, variances: Array, log_weights: Array) -> None:
        self._root, self._width, size = root_of(variances), grams.shape[-1] - 1, len(variances)
        inner = self._root @ grams[:, :size, :size] @ self._root.T
        roots = np.linalg.cholesky(inner + np.eye(size))
        self._inverse_roots = np.linalg.inv(roots)
        log_base = log_weights - grams[:, -1, -1] / 2
        log_base -= np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self.weights = self._weights(log_base, grams[:, -1:, :-1])

    @property
    def size(self) -> int:
        return self._inverse_roots.nbytes

    def _absorbed(self, overlaps: Array) -> Array:
        """Samples × n × the background's modes: the squares sum to the χ² that it takes."""
        scaled = overlaps[..., : len(self._root)] @ self._root.T
        return scaled @ self._inverse_roots.swapaxes(1, 2)

    def _absorbed_powers(self, overlaps: Array) -> Array:
        return np.sum(self._absorbed(overlaps) ** 2, axis=-1)

    def log_masses(self, gains: Array, overlaps: Array) -> Array:
        log_base = self.weights.log_base - self.log_evidence
        return (gains + self._absorbed_powers(overlaps) / 2).T + log_base

    def sum_and_draw(self, gains: Array, overlaps: Array, levels: Array) -> tuple[Array, Array]:
        masses = self.log_masses(gains, overlaps)
        totals = special.logsumexp(masses, axis=1)
        below = np.cumsum(np.exp(masses - totals[:, None]), axis=1)[:, :-1]
        return totals, np.sum(below < levels[:, None], axis=1)

    def powers(self, gram: Array, series: Array) -> Array:
        width, end = self._width, self._width + series.shape[1]
        products = series @ gram[:, width:end, :end]
        return (np.sum(products[..., width:] * series, -1) - self._absorbed_powers(products)).T

    def mean_grams(self, gram: Array, weights: Array) -> Array:
        rest = gram[:, self._width :]
        absorbed = self._absorbed(rest)
        return np.tensordot(
            weights, rest[..., self._width :] - absorbed @ absorbed.swapaxes(1, 2), 1
        )

    def mean_absorption(self) -> Array:
        """The first sample's, whose Gram matrix stands for them all where one is wanted."""
        root = self._absorbed(np.eye(self._width))[0]
        return root @ root.T

    def background_products(self, overlaps: Array, states: Array) -> tuple[Array, Array]:
        roots, size = self._inverse_roots[states], len(self._root)
        covariances = roots.swapaxes(1, 2) @ roots
        own = overlaps[states, np.arange(len(states)), :size] @ self._root.T
        return np.eye(size) - covariances, np.einsum("nij,nj->ni", covariances, own)

    def _in_every_state(self, overlaps: Array) -> tuple[Array, Array]:
        count, _, width = overlaps.shape
        each = np.broadcast_to(overlaps, (count, count, width))
        return self.background_products(each, np.arange(count))

    def background_means(self, overlaps: Array) -> tuple[Array, Array]:
        (grams, products), shares = self._in_every_state(overlaps), np.exp(self.log_posterior)
        return np.tensordot(shares, grams, 1), shares @ products

    def background_diagonals(self, overlaps: Array) -> tuple[Array, Array]:
        grams, products = self._in_every_state(overlaps)
        return grams.diagonal(axis1=1, axis2=2), products


def reduced_samples(array: PulsarArray, modes: int, terms: int) -> ReducedData:
    """The array's reduced data under each of its noise samples, or under as many as fit.

    The chain is taken to have been fitted beside a fixed background, but not beside a free one.
    Free red noise takes the place of each sample's own, as a draw given the sample's other noise.
    """
    count, entries = len(array.noise_draws), len(array) * (2 * modes + terms + 1) ** 2
    fewest = min(_FEWEST_SAMPLES, MAX_MATRIX_ENTRIES // 2 // entries)
    fitting = max(_MOST_ENTRIES // entries, fewest, 1)
    used = min(max(count, _RED_NOISE_DRAWS) if array.red_noise else count, fitting)
    samples = NoiseSamples(np.arange(used) * count // used, np.zeros((len(array), used)))
    data, variances = _under_rows(array, samples.rows, modes, terms), np.empty(0)
    if isinstance(array.background, Background):
        variances = term_variances(spectrum_of(array.background, array.span))
    if array.red_noise:
        cells = RedNoiseCells.of(array.red_noise, replace(data, grams=data.grams[:, 0]), array.span)
        drawn, log_weights = _drawn_red_noise(data, cells, variances)
        data = data.with_red_noise(cells.variances(drawn))
        samples = NoiseSamples(samples.rows, log_weights, cells.values(drawn))
    pairs = zip(data.noise_grams, data.log_determinants, strict=True)
    fits = [SampledStates(grams, variances, -volumes / 2) for grams, volumes in pairs]
    log_likelihoods = np.array([one.log_posterior + one.log_evidence for one in fits])
    log_priors = special.log_softmax(samples.log_priors, axis=1) - log_likelihoods
    return replace(data, samples=samples._replace(log_priors=log_priors))


def _under_rows(array: PulsarArray, rows: Array, modes: int, terms: int) -> ReducedData:
    """With an axis for these rows of the chain, after the pulsars'."""
    columns = 2 * modes + terms + 1
    grams = np.empty((len(array), len(rows), columns, columns))
    log_determinants = np.empty(grams.shape[:2])

    def fill(p: int) -> tuple[Array, int]:
        last = None
        for row in np.unique(rows):
            pulsar = replace(array.pulsars[p], noise=array.noise_draws[row][p])
            one = weighted(pulsar, array.red_noise is not None, last)
            grams[p, rows == row], white = one.reduced(array, modes, terms, ahead=False)
            last = one.weighting
            log_determinants[p, rows == row] = last.log_determinant
        return white, one.weighting.white.dof

    white, dof = map(np.array, zip(*thread_map(fill, range(len(array))), strict=True))
    return ReducedData(modes, grams, white, log_determinants, dof)


def _drawn_red_noise(
    data: ReducedData, cells: RedNoiseCells, variances: Array
) -> tuple[Array, Array]:
    """Pulsars × samples: a cell of the red noise, and ln of its weight."""
    grams = data.noise_grams

    def of_pulsar(p: int) -> Array:
        levels = (np.random.default_rng(p).random() + _GOLDEN * np.arange(grams.shape[1])) % 1
        pairs = zip(grams[p], levels[:, None], strict=True)
        return np.array([RedNoiseGrid(g, variances, cells).spread_draws(at) for g, at in pairs])

    drawn = np.array(thread_map(of_pulsar, range(len(grams))))[..., 0]
    return drawn[..., 0].astype(int), drawn[..., 1]
