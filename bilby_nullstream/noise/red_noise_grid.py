"""Each pulsar's likelihood on a fine grid of red-noise amplitudes and slopes, under one background.

The background is absorbed first. With D² the modes' variances at A = 1, one eigendecomposition
D H_FF D = V λ Vᵀ for each slope then gives every amplitude: a series r, whose inner products with
the modes are t, loses Σ (Vᵀ D t)² A² / (1 + A² λ) of its χ², and ln det gains Σ ln(1 + A² λ).
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_nullstream._compiled import fast_exp, kernel
from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.reduced import ReducedData

_AMPLITUDE_STEP, _SLOPE_STEP = 0.1, 0.5
_FEWEST_CELLS = 4
_INAUDIBLE = 0.02  # in ln L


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


class RedNoiseGrid:
    """One pulsar, from the Gram matrix of its modes and data, under a background's ``variances``.

    ``log_posterior`` is slopes × amplitudes, for noise alone, and ``log_evidence`` is ln L of that
    noise, less the terms that depend on neither the background nor the red noise.
    """

    def __init__(self, gram: Array, variances: Array, cells: RedNoiseCells) -> None:
        modes = self._modes = gram[:-1, :-1]
        self._squares = cells.squares
        self._sigmas = np.sqrt(variances)
        width, red_width = len(variances), cells.sigmas.shape[1]
        scaled = self._sigmas[:, None] * np.eye(width, len(modes))
        root = np.linalg.cholesky(scaled @ modes @ scaled.T + np.eye(width))
        self._background = np.linalg.solve(root, scaled)
        passed = np.eye(len(modes)) - (modes @ self._background.T) @ self._background
        self._passed, self._left = passed[:width], passed @ modes

        red = cells.sigmas[:, :, None] * self._left[:red_width, :red_width] * cells.sigmas[:, None]
        values, vectors = np.linalg.eigh(red)
        self._values = np.maximum(values, 0)
        self._directions = (vectors.transpose(0, 2, 1) * cells.sigmas[:, None]) @ passed[:red_width]
        factors = 1 + self._values[:, :, None] * self._squares
        if red_width:  # a logarithm for every six factors, which cannot overflow
            factors = np.multiply.reduceat(factors, np.arange(0, red_width, 6), axis=1)
        self._log_base = (
            cells.log_prior - np.log(factors).sum(axis=1) / 2 - np.log(root.diagonal()).sum()
        )
        self.log_evidence = 0.0
        log_masses = self.log_masses(gram[-1:, :-1])[:, 0]
        top = log_masses.max()
        self.log_evidence = float(top + np.log(np.exp(log_masses - top).sum()))
        self.log_posterior: Array = log_masses - self.log_evidence

    @property
    def size(self) -> int:
        """The bytes that it holds, roughly."""
        return self._directions.nbytes + 3 * self._left.nbytes

    def _gains(self) -> Array:
        return self._squares / (1 + self._values[:, :, None] * self._squares)

    def absorbed_powers(self, overlaps: Array) -> tuple[Array, Array]:
        """The χ² that the background takes from n series, and then what each cell's red noise does.

        ``overlaps`` is n × modes, and the second result is slopes × n × amplitudes.
        """
        projected = overlaps @ self._directions.transpose(0, 2, 1)
        return np.sum((overlaps @ self._background.T) ** 2, axis=1), projected**2 @ self._gains()

    def log_masses(self, overlaps: Array) -> Array:
        """ln(prior × L / evidence) as slopes × n × amplitudes, were each series' χ² the data's."""
        background, masses = self.absorbed_powers(overlaps)
        masses *= 0.5
        masses += self._log_base[:, None] + (background[:, None] / 2 - self.log_evidence)
        return masses

    def mean_grams(self, gram: Array, weights: Array) -> Array:
        """For weights (groups × slopes × amplitudes), each group's mean Gram matrix of the rest.

        ``gram`` is that of the modes followed by any other columns.
        """
        width = len(self._left)
        overlaps, rest = gram[:width, width:], gram[width:, width:]
        gains = (weights.transpose(1, 0, 2) @ self._gains().transpose(0, 2, 1)).transpose(1, 0, 2)
        directions = self._directions.reshape(gains[0].size, width)
        gains, background = gains.reshape(len(weights), 1, -1), self._background @ overlaps
        if len(rest) < width:
            projected = directions @ overlaps
            absorbed = (projected.T * gains) @ projected
        else:
            absorbed = overlaps.T @ ((directions.T * gains) @ directions) @ overlaps
        return rest - background.T @ background - absorbed

    def background_products(self, overlaps: Array, cells: Array) -> tuple[Array, Array]:
        """The Gram matrix of the background's scaled modes, and their products with each series.

        Both are under all the noise: the background, and the red noise of each series' cell.
        """
        sigmas, width = self._sigmas, len(self._sigmas)
        slopes, amplitudes = np.divmod(cells, len(self._squares))
        squares = self._squares[amplitudes, None]
        gains = squares / (1 + squares * self._values[slopes])
        gram = sigmas[:, None] * self._left[:width, :width] * sigmas
        products = sigmas * (overlaps @ self._passed.T)
        grams, modes = np.empty((len(cells), width, width)), self._modes[:, :width] * sigmas
        for slope in np.unique(slopes):
            rows, directions = np.flatnonzero(slopes == slope), self._directions[slope]
            projected = directions @ modes
            grams[rows] = gram - (projected.T * gains[rows, None]) @ projected
            products[rows] -= (overlaps[rows] @ directions.T * gains[rows]) @ projected
        return grams, products


@kernel
def sum_and_draw(log_masses: Array, levels: Array) -> tuple[Array, Array]:
    """For each of n series: ln of its masses' sum, and the flat index of a cell drawn by them."""
    slopes, count, amplitudes = log_masses.shape
    totals, cells = np.empty(count), np.empty(count, np.int64)
    masses = np.empty(slopes * amplitudes)
    for k in range(count):
        top, total = -math.inf, 0.0
        for slope in range(slopes):
            for a in range(amplitudes):
                masses[slope * amplitudes + a] = log_masses[slope, k, a]
                top = max(top, log_masses[slope, k, a])
        for cell in range(len(masses)):
            masses[cell] = fast_exp(masses[cell] - top)
            total += masses[cell]
        totals[k], wanted, cell = top + math.log(total), levels[k] * total, 0
        while cell < len(masses) - 1 and wanted > masses[cell]:
            wanted, cell = wanted - masses[cell], cell + 1
        cells[k] = cell
    return totals, cells
