"""Each pulsar's likelihood on a fine grid of red-noise amplitudes and slopes, under one background.

The background is absorbed first. Let the modes' Gram matrix then be B Bᵀ, where B has only as many
columns as the pulsar's data resolve, and let D² be the modes' variances at A = 1. One
eigendecomposition Bᵀ D² B = V λ Vᵀ for each slope gives every amplitude: a series whose inner
products with the modes are B u loses Σ (Vᵀ u)² A² λ / (1 + A² λ) of its χ², and ln det gains
Σ ln(1 + A² λ). V is orthogonal, so no term exceeds |u|², and single precision can serve.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from bilby_nullstream._compiled import dot, fast_exp, fast_log, inline, kernel
from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.reduced import ReducedData
from bilby_nullstream.noise.states.states import NoiseStates, root_of

_AMPLITUDE_STEP, _SLOPE_STEP = 0.1, 0.5
_FEWEST_CELLS = 4
_INAUDIBLE = 0.02  # in ln L
_UNRESOLVED = 1e-13  # an eigenvalue of the modes' Gram matrix, if its diagonal is 1
_SINGLE_POWER = 3000.0  # the most |u|² of the data, for single precision
_SINGLE_SHORTFALL = 2e-6  # more than it errs by, so that rounding never makes a power negative
_UNFELT = 1e-5  # in the background's Gram matrix, whose entries are at most 1


class Cells(Protocol):
    """Rows of states, each with its modes' ``sigmas`` at A = 1, by the amplitudes' ``squares``."""

    @property
    def sigmas(self) -> Array: ...
    @property
    def squares(self) -> Array: ...
    @property
    def log_prior(self) -> Array: ...


class RedNoiseCells(NamedTuple):
    """The grid's edges, and each slope's standard deviations at A = 1. Fixed noise has no modes."""

    log10_amplitudes: Array
    gammas: Array
    sigmas: Array

    @classmethod
    def of(cls, free: FreeRedNoise | None, data: ReducedData, span: float) -> "RedNoiseCells":
        """The amplitudes that no pulsar can hear share the first cell."""
        if free is None:
            return cls(np.array([-30.0, -29.0]), np.array([0.0, 1.0]), np.empty((1, 0)))
        gammas = _edges(*free.gamma, _SLOPE_STEP)
        laws = [PowerLaw(-10, gamma, free.modes, span=span) for gamma in _middles(gammas)]
        variances = 1e20 * np.array([term_variances(law) for law in laws])
        grams, width = data.grams, 2 * free.modes
        powers = grams.diagonal(axis1=1, axis2=2)[:, :width] + grams[:, :width, -1] ** 2
        audible = 0.5 * math.log10(_INAUDIBLE / max((powers @ variances.T).max(), 1e-300))
        edges = _edges(*free.log10_amplitude, _AMPLITUDE_STEP)
        first = min(max(int(np.searchsorted(edges, audible)) - 1, 1), len(edges) - 1)
        return cls(np.append(edges[0], edges[first:]), gammas, np.sqrt(variances))

    @property
    def squares(self) -> Array:
        """A² in each cell. The first, if it is wide, has its mean."""
        edges = self.log10_amplitudes
        squares = 100 ** _middles(edges)
        if (width := edges[1] - edges[0]) > 1.5 * _AMPLITUDE_STEP:
            squares[0] = np.diff(100 ** edges[:2])[0] / (width * math.log(100))
        return squares

    @property
    def log_prior(self) -> Array:
        """Slopes × amplitudes."""
        masses = np.outer(np.diff(self.gammas), np.diff(self.log10_amplitudes))
        return np.log(masses / masses.sum())

    def variances(self, cells: Array) -> Array:
        """Those of the modes, along a new last axis, for flat indices."""
        slopes, amplitudes = np.divmod(cells, len(self.squares))
        return self.sigmas[slopes] ** 2 * self.squares[amplitudes, None]

    def values(self, cells: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """log10 A and γ for flat indices: at the cells' middles, or at random within them."""
        slope, amplitude = np.divmod(cells, len(self.log10_amplitudes) - 1)
        places = rng.random((2, *np.shape(cells))) if rng else (0.5, 0.5)
        return (
            self.log10_amplitudes[amplitude]
            + places[0] * np.diff(self.log10_amplitudes)[amplitude],
            self.gammas[slope] + places[1] * np.diff(self.gammas)[slope],
        )


def _edges(low: float, high: float, step: float) -> Array:
    return np.linspace(low, high, 1 + max(math.ceil((high - low) / step - 1e-9), _FEWEST_CELLS))


def _middles(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


class RedNoiseGrid(NoiseStates):
    """One pulsar, from the Gram matrix of its modes and data, under a background's ``variances``.

    The states run through the amplitudes at each slope in turn. They may have been
    ``decomposed`` before. If it ``may_round``, and the data are not loud, V is in single precision.
    """

    def __init__(
        self,
        gram: Array,
        variances: Array,
        cells: Cells,
        has_errors: bool = False,
        decomposed: Sequence[Array] = (),
        may_round: bool = False,
    ) -> None:
        self._unfelt = 0.0 if has_errors else _UNFELT  # which feel modes that no background does
        modes, self._squares, self._log_prior = gram[:-1, :-1], cells.squares, cells.log_prior
        self._root = root_of(variances)
        width, red_width = len(variances), cells.sigmas.shape[1]
        scaled = self._root @ np.eye(width, len(modes))
        root = np.linalg.cholesky(scaled @ modes @ scaled.T + np.eye(width))
        self._background = np.linalg.solve(root, scaled)
        self._absorbed = self._background @ modes
        left = modes - self._absorbed.T @ self._absorbed
        self._own_gram = scaled @ left @ scaled.T

        if not decomposed:
            red, powers = left[:red_width, :red_width], modes.diagonal()[:red_width]
            whitening, values, vectors = _decomposed(red, powers, cells.sigmas)
            data = whitening @ self._passed(gram[-1:, :-1], red_width)[1][0]
            if may_round and data @ data < _SINGLE_POWER:  # whose tiniest numbers would be slow
                vectors = np.where(np.abs(vectors) < 1e-10, 0.0, vectors).astype(np.float32)
            decomposed = whitening, values, np.ascontiguousarray(vectors.swapaxes(1, 2))
        self.decomposed = self._whitening, self._values, self._directions = decomposed
        # Each direction's products with the background's modes, whose squares sum to at most 1.
        whitened = self._whitening @ (left[:red_width] @ scaled.T)
        self._crosses = (self._directions @ whitened.astype(self._kind)).astype(np.float32)
        self._sizes = np.einsum("sjm,sjm->sj", self._crosses, self._crosses)
        log_determinants = _log_determinants(self._values, self._squares) / 2
        log_base = cells.log_prior - log_determinants - np.log(root.diagonal()).sum()
        self.weights = self._weights(log_base.ravel(), gram[-1:, :-1])

    @property
    def size(self) -> int:
        parts = self._directions, self._crosses, self._whitening, self._absorbed, self._background
        return sum(part.nbytes for part in parts)

    @property
    def _kind(self) -> np.dtype:
        return self._directions.dtype

    def _gains(self) -> Array:
        """A² λ / (1 + A² λ), as slopes × directions × amplitudes."""
        gains = np.empty((*self._values.shape, len(self._squares)), self._kind)
        most = 1 - _SINGLE_SHORTFALL * (self._kind == np.float32)
        scale = self._squares[len(self._squares) // 2]  # which keeps both factors in range
        factors = self._values * scale, self._squares / scale, np.array([most, 1.0])
        _put_gains(gains, *(one.astype(self._kind) for one in factors))
        return gains

    def _mean_gains(self) -> Array:
        """Slopes × directions, under the posterior."""
        shares = np.exp(self.log_posterior.clip(-60)).reshape(len(self._values), -1, 1)
        return (self._gains() @ shares.astype(self._kind))[..., 0]

    def _passed(self, overlaps: Array, count: int) -> tuple[Array, Array]:
        """For n × modes: what the background takes of each series, and so many overlaps left."""
        taken = overlaps @ self._background.T
        return taken, overlaps[:, :count] - taken @ self._absorbed[:, :count]

    def _whitened(self, overlaps: Array) -> tuple[Array, Array]:
        """The same, with each series' u for its overlaps."""
        taken, left = self._passed(overlaps, self._whitening.shape[1])
        return taken, left @ self._whitening.T

    def _along(self, whitened: Array) -> Array:
        """Slopes × directions × n."""
        slopes, count, _ = self._directions.shape
        rows = self._directions.reshape(slopes * count, count)
        return (rows @ whitened.astype(self._kind).T).reshape(slopes, count, len(whitened))

    def _red_grams(self, whitened: Array, gains: Array) -> Array:
        """What red noise takes of n series' Gram matrix, for rows of each direction's gain."""
        count = self._directions.shape[1]
        # Rounding must be in u's own terms, where no sum of the series can cancel.
        if len(whitened) < count and self._kind == np.float64:
            along = self._along(whitened).reshape(gains[0].size, len(whitened))
            return _weighted_grams(along, gains)
        absorptions = _weighted_grams(self._directions.reshape(gains[0].size, count), gains)
        return whitened @ absorptions.astype(float) @ whitened.T

    def mean_absorption(self) -> Array:
        taken, whitened = self._whitened(np.eye(self._background.shape[1]))
        return taken @ taken.T + self._red_grams(whitened, self._mean_gains()[None])[0]

    def _absorbed_powers(self, overlaps: Array) -> tuple[Array, Array]:
        """The χ² that the background takes from n series, and then what each cell's red noise does.

        ``overlaps`` is n × modes, and the second result is slopes × n × amplitudes.
        """
        taken, whitened = self._whitened(overlaps)
        along = self._along(whitened)
        squares = np.square(along, out=along).transpose(0, 2, 1)
        return np.sum(taken**2, axis=1), squares @ self._gains()

    def sum_and_draw(self, gains: Array, overlaps: Array, levels: Array) -> tuple[Array, Array]:
        return self._summed(gains, *self._absorbed_powers(overlaps), levels)

    def sum_and_masses(
        self, gains: Array, overlaps: Array, levels: Array, states: Array | None = None
    ) -> tuple[Array, Array, Array]:
        background, red = self._absorbed_powers(overlaps)
        totals, drawn = self._summed(gains, background, red, levels)
        slopes, amplitudes = np.divmod(chosen := drawn if states is None else states, red.shape[-1])
        absorbed = background + red[slopes, np.arange(len(gains)), amplitudes]
        masses = gains + absorbed / 2 + self.weights.log_base[chosen] - self.log_evidence
        return totals, drawn, masses

    def _summed(
        self, gains: Array, background: Array, red: Array, levels: Array
    ) -> tuple[Array, Array]:
        log_base = self.weights.log_base.reshape(self._log_prior.shape)
        totals, cells = _sum_and_draw(red, log_base, levels)
        return gains + totals + background / 2 - self.log_evidence, cells

    def sums_and_draw(
        self,
        gains: Array,
        overlaps: Array,
        levels: Array,
        other: NoiseStates,
        more: Array,
        shift: Array,
    ) -> tuple[Array, Array, Array]:
        """States that differ only in their weights share the products with each direction."""
        if not (isinstance(other, RedNoiseGrid) and other._directions is self._directions):
            return super().sums_and_draw(gains, overlaps, levels, other, more, shift)
        taken, whitened = self._whitened(np.vstack([overlaps, shift]))
        along, each = self._along(whitened), self._gains()

        def summed(states: RedNoiseGrid, taken: Array, along: Array) -> tuple[Array, Array]:
            red = np.square(along, out=along).transpose(0, 2, 1) @ each
            return states._summed(gains, np.sum(taken**2, axis=1), red, levels)

        others = summed(other, taken[:-1] + taken[-1], along[..., :-1] + along[..., -1:])[0] + more
        return *summed(self, taken[:-1], along[..., :-1]), others

    def _proposal(self) -> tuple[Array, Array]:
        """Half of it is the prior below the posterior's peak: a signal can replace red noise."""
        posterior = self.log_posterior.reshape(len(self._log_prior), -1)
        is_fainter = np.arange(posterior.shape[1]) <= posterior.argmax(axis=1)[:, None]
        fainter = special.log_softmax(np.where(is_fainter, self._log_prior, -np.inf))
        by_amplitude = np.arange(posterior.size).reshape(posterior.shape).T.ravel()
        return by_amplitude, np.logaddexp(posterior, fainter).ravel() - math.log(2)

    def log_masses(self, gains: Array, overlaps: Array) -> Array:
        background, red = self._absorbed_powers(overlaps)
        masses = red.swapaxes(0, 1).reshape(len(gains), -1) / 2 + self.weights.log_base
        return masses + (gains + background / 2 - self.log_evidence)[:, None]

    def powers(self, gram: Array, series: Array) -> Array:
        width = self._background.shape[1]
        products = series @ gram[width : width + series.shape[1], : width + series.shape[1]]
        background, red = self._absorbed_powers(products[:, :width])
        left = np.sum(products[:, width:] * series, axis=1) - background
        return left[:, None] - red.swapaxes(0, 1).reshape(len(series), -1)

    def mean_grams(self, gram: Array, weights: Array) -> Array:
        width, weights = self._background.shape[1], weights.reshape(-1, *self._log_prior.shape)
        weights = np.where(weights > 1e-20, weights, 0.0).astype(self._kind)
        gains = (weights.transpose(1, 0, 2) @ self._gains().transpose(0, 2, 1)).transpose(1, 0, 2)
        taken, whitened = self._whitened(gram[width:, :width])
        return gram[width:, width:] - taken @ taken.T - self._red_grams(whitened, gains)

    def _own_products(self, overlaps: Array) -> tuple[Array, Array]:
        """The background's products with no red noise, and each series' u."""
        width, red_width = len(self._root), self._whitening.shape[1]
        left = self._passed(overlaps, max(width, red_width))[1]
        return left[:, :width] @ self._root.T, left[:, :red_width] @ self._whitening.T

    def background_products(self, overlaps: Array, states: Array) -> tuple[Array, Array]:
        noise = self._directions, self._values, self._squares, self._crosses, self._sizes
        products, whitened = self._own_products(overlaps)
        own = self._own_gram, products, whitened.astype(self._kind), self._unfelt
        return _under_red_noise(*noise, *own, states, np.argsort(states))

    def background_means(self, overlaps: Array) -> tuple[Array, Array]:
        (products, whitened), gains = self._own_products(overlaps), self._mean_gains()
        crosses = self._crosses.reshape(gains.size, len(self._root))
        taken = (gains * self._along(whitened)[..., 0]).ravel() @ crosses
        gram = _weighted_grams(crosses, gains[None].astype(np.float32))[0]
        return self._own_gram - gram, products[0] - taken

    def background_diagonals(self, overlaps: Array) -> tuple[Array, Array]:
        products, whitened = self._own_products(overlaps)
        both = [self._crosses**2, self._along(whitened) * self._crosses]
        taken = self._gains().transpose(0, 2, 1) @ np.concatenate(both, axis=-1)
        diagonals, lost = np.hsplit(taken.reshape(self._log_prior.size, -1), 2)
        return self._own_gram.diagonal() - diagonals, products - lost


def _decomposed(gram: Array, powers: Array, sigmas: Array) -> tuple[Array, Array, Array]:
    """What takes overlaps to u; and λ and V, for each row of ``sigmas``.

    The modes had these ``powers`` before the background.
    """
    scales = np.sqrt(np.where(powers > 0, powers, 1.0))
    values, vectors = np.linalg.eigh(gram / scales[:, None] / scales)
    sizes, vectors = np.sqrt(values[values > _UNRESOLVED]), vectors[:, values > _UNRESOLVED]
    # With B triangular, the matrices fall off as the spectra do, and small λ keep their digits.
    turn, root = np.linalg.qr((scales[:, None] * vectors * sizes).T)
    whitening, rows = turn.T @ (vectors / sizes / scales[:, None]).T, root * sigmas[:, None]
    values, vectors = np.linalg.eigh(rows @ rows.swapaxes(1, 2))
    return whitening, values.clip(0), vectors


def _weighted_grams(rows: Array, weights: Array) -> Array:
    """Σ w r rᵀ for each set of weights. BLAS halves the work for a matrix times itself."""
    grams = np.empty((len(weights), rows.shape[1], rows.shape[1]), rows.dtype)
    least = _SINGLE_SHORTFALL / 20 * (rows.dtype == np.float32)
    for gram, own in zip(grams, weights, strict=True):
        used = np.flatnonzero(own > least)
        scaled = rows[used]
        scaled *= np.sqrt(own.ravel()[used, None])
        np.matmul(scaled.T, scaled, out=gram)
    return grams


@kernel
def _put_gains(gains: Array, values: Array, squares: Array, constants: Array) -> None:
    """All are of one precision, so the largest gain and 1 come as ``constants``."""
    most, one = constants[0], constants[1]
    for slope in range(len(values)):
        for j in range(values.shape[1]):
            value = values[slope, j]
            for a in range(np.uint64(len(squares))):
                gains[slope, j, a] = most * value * squares[a] / (one + value * squares[a])


@kernel
def _log_determinants(values: Array, squares: Array) -> Array:
    """Σ ln(1 + A² λ) as slopes × amplitudes, from products of six, which cannot overflow."""
    totals, products = np.zeros((len(values), len(squares))), np.ones(len(squares))
    for slope in range(len(values)):
        for j in range(values.shape[1]):
            for a in range(np.uint64(len(squares))):
                products[a] *= 1 + values[slope, j] * squares[a]
            if j % 6 == 5 or j == values.shape[1] - 1:
                for a in range(np.uint64(len(squares))):
                    totals[slope, a] += fast_log(products[a])
                    products[a] = 1.0
    return totals


@kernel
def _under_red_noise(
    directions: Array,
    values: Array,
    squares: Array,
    crosses: Array,
    sizes: Array,
    gram: Array,
    products: Array,
    whitened: Array,
    unfelt: float,
    cells: Array,
    order: Array,
) -> tuple[Array, Array]:
    """The background's ``gram`` and ``products``, less what each cell's red noise takes."""
    width, count = np.uint64(len(gram)), directions.shape[1]
    grams, rows = np.empty((len(cells), len(gram), len(gram))), np.empty_like(crosses[0])
    lost = np.zeros((len(gram), len(gram)), np.float32)
    for k in order:
        slope, square, felt = cells[k] // len(squares), squares[cells[k] % len(squares)], 0
        for j in range(count):
            gain = square * values[slope, j] / (1 + square * values[slope, j])
            taken = gain * dot(directions[slope, j], whitened[k])
            for a in range(width):
                products[k, a] -= taken * crosses[slope, j, a]
            if gain * sizes[slope, j] > unfelt:
                root = np.float32(math.sqrt(gain))
                for a in range(width):
                    rows[felt, a] = root * crosses[slope, j, a]
                felt += 1
        if felt:
            np.dot(rows[:felt].T, rows[:felt], lost)
        for a in range(width):
            for b in range(width):
                grams[k, a, b] = gram[a, b] - lost[a, b] if felt else gram[a, b]
    return grams, products


@kernel
def _sum_and_draw(absorbed: Array, log_base: Array, levels: Array) -> tuple[Array, Array]:
    slopes, count, amplitudes = absorbed.shape
    totals, cells = np.empty(count), np.empty(count, np.int64)
    masses, tops, sums = np.empty((slopes, amplitudes)), np.empty(amplitudes), np.empty(slopes)
    for k in range(count):
        tops[:] = -math.inf
        for slope in range(slopes):
            for a in range(np.uint64(amplitudes)):
                value = masses[slope, a] = absorbed[slope, k, a] / 2 + log_base[slope, a]
                tops[a] = value if value > tops[a] else tops[a]
        top = tops.max()
        for slope in range(slopes):
            total = 0.0
            for a in range(np.uint64(amplitudes)):
                masses[slope, a] = fast_exp(masses[slope, a] - top)
                total += masses[slope, a]
            sums[slope] = total
        totals[k] = top + math.log(sums.sum())
        slope, rest = _pick(sums, levels[k] * sums.sum())
        cells[k] = slope * amplitudes + _pick(masses[slope], rest)[0]
    return totals, cells


@inline
def _pick(masses: Array, wanted: float) -> tuple[int, float]:
    """The index at which the running sum passes ``wanted``, and what is left of it there."""
    index = 0
    while index < len(masses) - 1 and wanted > masses[index]:
        wanted, index = wanted - masses[index], index + 1
    return index, wanted
