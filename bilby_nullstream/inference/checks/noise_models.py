"""Uncertain noise as a weighted set of fixed noise models, for the imitators at one frequency.

Sinusoids that are independent between pulsars can be summed over each pulsar's states exactly.
The models are drawn from those posteriors, for sinusoids in none, some or all of the pulsars, and
weighted back to the posterior of noise alone. So they also cover what any other imitator needs.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.checks.imitators import VARIANCE_PER_AMPLITUDE, amplitude_nodes
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.noise.common.correlated import CorrelatedStage, summed
from bilby_nullstream.noise.noise_grid import BackgroundCell
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.noise.reduced import ReducedData
from bilby_nullstream.sampling.weighted_points import WeightedPoints
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior

_AMPLITUDE_STEP = 0.4  # in ln A. It shapes only the proposal
_UNIT = 1e-14  # of strain, which makes the sinusoids about as large as the data
# The sine, the cosine, the data and their sums in pairs, whose squares give all the products.
_SERIES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1.0]])


class NoiseModels(NamedTuple):
    """Σ exp(``log_weights``) × B(``products``) estimates B with the noise marginalised.

    ``apart`` are the same models' products with the background's correlations left out.
    """

    products: list[SinusoidInnerProducts]
    apart: list[SinusoidInnerProducts]
    log_weights: Array


def noise_models(
    posterior: SampledPosterior,
    frequency: float,
    prior: AmplitudePrior,
    count: int,
    rng: np.random.Generator,
) -> NoiseModels:
    """About ``count`` models. The ``posterior`` lends its reduced data and its noise."""
    if posterior.model.has_fixed_noise:
        fixed = posterior.likeliest
        return NoiseModels(
            [fixed.products(frequency)], [fixed.apart.products(frequency)], np.zeros(1)
        )
    sums = _Sums(posterior, frequency, prior)
    pulsars = len(posterior.model.array)
    chances = np.array([0.0, 1 / pulsars, pulsars**-0.5, 1.0])
    noise = sums.noise = sums.noise.refined(sums.with_sinusoids)
    each = np.array([sums.in_cell(cell) for cell in noise.cells])
    log_masses = _in_some(each, chances) + noise.log_weights[:, None] + sums.log_prior
    log_b = special.logsumexp(log_masses, axis=(1, 2))

    drawn = []
    for chance, masses in zip(chances, log_masses, strict=True):
        flat = WeightedPoints(np.arange(masses.size), masses.ravel())
        for place in flat.resampled(count // len(chances), rng):
            index, amplitude = divmod(int(place), masses.shape[1])
            drawn.append((index, amplitude, special.logit(chance) + each[index, :, amplitude]))

    def model(job: tuple[tuple[int, int, Array], np.random.Generator]) -> _Drawn:
        (index, amplitude, log_odds), rng = job
        has_sinusoid = rng.random(pulsars) < special.expit(log_odds)
        cell = noise.cells[index]
        return sums.fixed(
            cell, sums.draw_states(cell, sums.variances[amplitude] * has_sinusoid, rng)
        )

    drawn.sort(key=lambda one: one[0])
    models = thread_map(model, list(zip(drawn, rng.spawn(len(drawn)), strict=True)))
    own = np.array([one.log_bayes_factors for one in models])
    ratios = special.logsumexp(_in_some(own, chances) + sums.log_prior, axis=2) - log_b[:, None]
    log_weights = np.array([one.log_correlation for one in models])
    log_weights -= special.logsumexp(ratios, axis=0) + math.log(len(models) / len(chances))
    return NoiseModels(
        [one.products for one in models],
        [one.apart for one in models],
        log_weights - posterior.noise.draws.log_total,
    )


def _in_some(each: Array, chances: Array) -> Array:
    """Chances × n × amplitudes of ln B, from each pulsar's own as n × pulsars × amplitudes."""
    with np.errstate(divide="ignore"):
        return np.array([np.logaddexp(np.log1p(-q), np.log(q) + each).sum(axis=1) for q in chances])


class _Drawn(NamedTuple):
    """One fixed model. ``log_bayes_factors`` are of each pulsar's sinusoid at each amplitude."""

    products: SinusoidInnerProducts
    apart: SinusoidInnerProducts
    log_bayes_factors: Array
    log_correlation: float


class _Sums:
    """Each pulsar's sinusoid, in every state of its noise."""

    def __init__(self, posterior: SampledPosterior, frequency: float, prior: AmplitudePrior):
        marginalised, self._frequency = posterior.marginalised, frequency
        self.noise = marginalised.noise
        matrix = marginalised.correlations
        self._correlation = np.eye(len(marginalised.positions)) if matrix is None else matrix
        amplitudes, self.log_prior = amplitude_nodes(prior, _AMPLITUDE_STEP, fewest=8)
        self.variances = VARIANCE_PER_AMPLITUDE * (amplitudes / _UNIT) ** 2
        self._seconds = _UNIT / (2 * np.pi * frequency)
        series = posterior.likeliest.sinusoid_series(np.array([frequency]), marginalised.terms)
        columns = linalg.block_diag(
            np.eye(2 * marginalised.data.modes), self._seconds * series, 1.0
        )
        self._data = replace(marginalised.data, grams=columns.T @ marginalised.data.grams @ columns)
        self._known: dict[object, Array] = {}
        self._latest: tuple[object, list[tuple[Array, Array]]] = None, []

    def _in_states(self, cell: BackgroundCell) -> list[tuple[Array, Array]]:
        """For each pulsar: its states' ln posterior under noise alone, and their six squares."""
        key, found = self._latest
        if key != cell.key:
            pairs = zip(self.noise.states(cell), self._data.grams, strict=True)
            found = [(own.log_posterior, own.powers(gram, _SERIES)) for own, gram in pairs]
            self._latest = cell.key, found
        return found

    def in_cell(self, cell: BackgroundCell) -> Array:
        """Pulsars × amplitudes of ln B, with the noise states summed out."""

        def of_pulsar(states: tuple[Array, Array]) -> Array:
            terms = states[0] + _log_bayes_factor(states[1], self.variances[:, None])
            top = terms.max(axis=1, keepdims=True)
            return top[:, 0] + np.log(np.exp(terms - top).sum(axis=1))

        if cell.key not in self._known:
            self._known[cell.key] = np.array(thread_map(of_pulsar, self._in_states(cell)))
        return self._known[cell.key]

    def with_sinusoids(self, cells: Sequence[BackgroundCell]) -> Array:
        """ln L at each cell, with a sinusoid in every pulsar."""
        each = np.array([self.in_cell(cell).sum(axis=0) for cell in cells])
        return self.noise.log_evidences(cells) + special.logsumexp(each + self.log_prior, axis=1)

    def draw_states(
        self, cell: BackgroundCell, variances: Array, rng: np.random.Generator
    ) -> Array:
        """A state for each pulsar, given the variance of its sinusoid."""
        pairs = zip(self._in_states(cell), variances, strict=True)
        terms = (log_p + _log_bayes_factor(squares, v) for (log_p, squares), v in pairs)
        return np.array([np.argmax(one + rng.gumbel(size=len(one))) for one in terms])

    def fixed(self, cell: BackgroundCell, states: Array) -> _Drawn:
        data, background = self.noise.under(self._data, states), self.noise.variances(cell)
        own = data.with_red_noise(background) if len(background) else data
        log_b = _log_bayes_factor(_squares(own.grams).T[..., None], self.variances)
        apart = self._products(own.grams[:, -1, -3:-1], own.grams[:, -3:-1, -3:-1])
        if not self.noise.is_correlated:
            return _Drawn(apart, apart, log_b, 0.0)
        processes = [(self._correlation, background)] * bool(len(background))
        if errors := self.noise.errors:
            data = data.less(-errors.in_pulsars(errors.centre))
            each = zip(errors.patterns.T, errors.sigmas, strict=True)
            processes += [(np.outer(pattern, pattern), sigmas**2) for pattern, sigmas in each]
        (correlation, variances), width = summed(processes), len(background)
        stage = CorrelatedStage(data.grams[:, :width, :width], correlation, variances)
        overlaps = data.grams[:, :width, -3:]
        absorbed = stage.absorbed(
            np.column_stack([linalg.block_diag(*overlaps[..., :2]), overlaps[..., 2].ravel()])
        )
        lost = absorbed.T @ absorbed
        products = self._products(
            data.grams[:, -1, -3:-1] - lost[-1, :-1].reshape(-1, 2),
            linalg.block_diag(*data.grams[:, -3:-1, -3:-1]) - lost[:-1, :-1],
        )
        gain = _deviance(own) - _deviance(data) + lost[-1, -1] - stage.log_determinant
        return _Drawn(products, apart, log_b, gain / 2)

    def _products(self, x: Array, y: Array) -> SinusoidInnerProducts:
        return SinusoidInnerProducts(self._frequency, x / self._seconds, y / self._seconds**2)


def _deviance(data: ReducedData) -> float:
    return float(data.grams[:, -1, -1].sum() + data.log_determinants.sum())


def _squares(grams: Array) -> Array:
    return np.einsum("si,...ij,sj->...s", _SERIES, grams[..., -3:, -3:], _SERIES)


def _log_bayes_factor(squares: Array, variance: Array) -> Array:
    """For a sine and a cosine of this variance, from the squares of ``_SERIES``."""
    sin, cos, data = squares[:3]
    cross, x_sin, x_cos = (
        (squares[3] - sin - cos) / 2,
        (squares[4] - sin - data) / 2,
        (squares[5] - cos - data) / 2,
    )
    trace, determinant = np.maximum(sin + cos, 0), np.maximum(sin * cos - cross**2, 0)
    turned = np.maximum(x_sin**2 * cos + x_cos**2 * sin - 2 * x_sin * x_cos * cross, 0)
    scale = 1 + variance * (trace + variance * determinant)
    return 0.5 * (variance * (x_sin**2 + x_cos**2 + variance * turned) / scale - np.log(scale))
