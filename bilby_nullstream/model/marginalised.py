"""The exact likelihood of any signal's series, with each pulsar's noise states summed out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import Distance
from bilby_nullstream.model.prior import Distribution
from bilby_nullstream.model.window import Window
from bilby_nullstream.noise.common.coupling import Coupling, ErrorModes
from bilby_nullstream.noise.common.factor_series import FactorSeries
from bilby_nullstream.noise.common.process import correlation_of
from bilby_nullstream.noise.mean_field import Leaning
from bilby_nullstream.noise.noise_grid import (
    BACKGROUND_PARAMETERS,
    SPECTRUM,
    BackgroundCell,
    NoiseGrid,
)
from bilby_nullstream.noise.reduced import ReducedData
from bilby_nullstream.noise.states.states import NoiseStates, subtracted

_ENTRIES_PER_CHUNK = 2**22
_MOST_IN_A_CHUNK = 128
_LEANING_DEPTH = 7.0  # in ln weight. Deeper cells' gains are taken from their neighbours
_TRIAL_DRAWS, _SERIES_DRAWS = 12, 24
_MANY_COLUMNS = 1000  # pulsars × the background's columns, for which a series may be quicker
_NO_SIGNAL_SHARE = 0.1  # of a refit's weights, so that a faint signal's absence is still described


class ExactLikelihoods(NamedTuple):
    """Signals × pulsars: ln L − ln L(noise) in a background's cell, and a draw of the noise state.

    ``log_correlations`` is what correlations add to each signal's ln L, in those states, and
    ``log_cell_weights`` what its cell adds. If the pulsars lean, part of the first is in the rest.
    ``log_uncorrelated`` turns the sum of them all into what it is without correlations.
    """

    log_ratios: Array
    states: Array
    log_correlations: Array
    log_uncorrelated: Array
    log_cell_weights: Array


@dataclass(frozen=True, eq=False)
class MarginalisedLikelihood:
    """All that a sampler needs of the data. It holds no TOA, so it is cheap to send to a worker.

    ``epochs`` are as :func:`epochs` gives them. Signals are Chebyshev series over the ``window``,
    as pulsars × n × terms, for the pulsars that the ``noise`` analyses.

    The pulsars are summed as if they were independent. If there is a signal that they ``lean_to``
    (pulsars × 1 × terms, or no terms for none), each leans as correlations would have it there.
    """

    window: Window
    positions: Array
    epochs: Array
    distances: Sequence[Distance | None]
    data: ReducedData
    noise: NoiseGrid
    lean_to: Array | None = field(default=None, kw_only=True)
    true_positions: Array | None = field(default=None, kw_only=True)

    @property
    def terms(self) -> int:
        return self.data.terms

    def with_data(self, grams: Array, errors: ErrorModes | None = None) -> "MarginalisedLikelihood":
        """For ``data.grams`` that differ only in the last row and column, which are the data's."""
        data = replace(self.data, grams=grams)
        return replace(self, data=data, noise=self.noise.with_data(data, errors))

    def scrambled(self, order: Array) -> "MarginalisedLikelihood":
        """With each pulsar in another's place for the signal. The noise keeps its correlations."""
        return replace(self, positions=self.positions[order], true_positions=self.positions)

    @property
    def _noise_positions(self) -> Array:
        positions = self.positions if self.true_positions is None else self.true_positions
        return positions[self.noise.pulsars]

    @cached_property
    def correlations(self) -> Array | None:
        """Between the analysed pulsars, if there are any."""
        return correlation_of(self.noise.background, self._noise_positions)

    def _coupling_in(self, cell: BackgroundCell) -> Coupling:
        noise = self.noise
        width = 2 * noise.background.modes if noise.background else 0
        if (errors := noise.errors) is None:
            return Coupling(self.correlations, width)
        if (key := ("coupling", cell.key, self._noise_positions.tobytes())) not in noise.memo:
            scales, states = np.sqrt(noise.variances(cell)), noise.states(cell)
            padding = [(0, 0), (0, len(scales) - errors.sigmas.shape[1])]
            sigmas, centre = (np.pad(one, padding) for one in errors[1:])
            scaled = ErrorModes(errors.patterns[noise.pulsars], sigmas / scales, centre)
            overlaps = self.data.grams[..., -1:, : 2 * self.data.modes]
            typical = [states[p].background_means(overlaps[p])[0] for p in noise.pulsars]
            noise.memo[key] = Coupling(self.correlations, width, scaled, np.array(typical))
        return noise.memo[key]

    @cached_property
    def leaning(self) -> "MarginalisedLikelihood":
        """With the pulsars leaning as they would with no signal."""
        return self.leaning_to(np.empty((len(self.noise.pulsars), 1, 0)))

    @cached_property
    def upright(self) -> "MarginalisedLikelihood":
        return self if self.lean_to is None else replace(self, lean_to=None)

    @cached_property
    def uncorrelated(self) -> "MarginalisedLikelihood":
        return replace(self, noise=self.noise.uncorrelated(), lean_to=None)

    def leaning_to(self, signals: Array) -> "MarginalisedLikelihood":
        """With the pulsars leaning as they would beside the mean of these signals."""
        if not self.noise.is_correlated:
            return self
        return replace(self, lean_to=signals.mean(axis=1, keepdims=True))

    @cached_property
    def _leanings(self) -> dict[object, Any]:
        """Those with no signal stay with the noise, for every analysis of it."""
        if self.lean_to is None or self.lean_to.size:
            return {}
        return self.noise.memo.setdefault(self._noise_positions.tobytes(), {})

    def leaning_in(self, cell: BackgroundCell) -> Leaning | None:
        if self.lean_to is None or not self.noise.is_correlated:
            return None
        if cell.key not in self._leanings:
            noise, states = self.noise, self.noise.states(cell)
            leaning = Leaning.of(
                [states[p] for p in noise.pulsars],
                [self.data.grams[p] for p in noise.pulsars],
                self.data.modes,
                np.sqrt(noise.variances(cell)),
                self._coupling_in(cell),
                self.lean_to,
                noise.states_under,
            )
            leaning = self._with_series(cell, leaning)
            self._leanings[cell.key] = self._tried(cell, leaning) if noise.errors else leaning
        return self._leanings[cell.key]

    def _with_series(self, cell: BackgroundCell, leaning: Leaning) -> Leaning:
        """For many pulsars, from some draws of their states as they lean."""
        correlations, width, noise = self.correlations, leaning.coupling.width, self.noise
        if correlations is None or len(correlations) * width < _MANY_COLUMNS:
            return leaning
        assert self.lean_to is not None
        trial = replace(self)
        vars(trial)["_leanings"] = {cell.key: leaning}
        levels = np.random.default_rng(0).random((len(self.lean_to), _SERIES_DRAWS))
        signals = self.lean_to.repeat(_SERIES_DRAWS, 1)
        drawn, plain = trial._in_cell(cell, signals, levels)[1].T.copy(), noise.states(cell)
        overlaps = self.data.grams[..., -1:, : 2 * self.data.modes].repeat(_SERIES_DRAWS, -2)
        pairs = zip(noise.pulsars, drawn, strict=True)
        grams = np.array([plain[p].background_products(overlaps[p], own)[0] for p, own in pairs])
        series = FactorSeries.of(correlations, grams[..., :width, :width])
        return leaning._replace(coupling=leaning.coupling.with_series(series))

    def _tried(self, cell: BackgroundCell, leaning: Leaning) -> Leaning:
        """With the gain and the offset that some draws of the noise show."""
        assert self.lean_to is not None and self.noise.errors is not None
        rng, trial = np.random.default_rng(0), replace(self)
        vars(trial)["_leanings"] = {cell.key: leaning}
        levels = rng.random((len(self.lean_to), _TRIAL_DRAWS))
        normals = np.zeros((_TRIAL_DRAWS, leaning.field.shape[1] * len(self.noise.errors.sigmas)))
        *_, factors, undone = trial._in_cell(
            cell, self.lean_to.repeat(_TRIAL_DRAWS, 1), levels, normals
        )
        offset, gain = (special.logsumexp(x) - np.log(_TRIAL_DRAWS) for x in (factors, -undone))
        return leaning._replace(log_gain=float(gain), log_offset=float(offset))

    def log_gains(self, cells: Sequence[BackgroundCell], log_weights: Array) -> Array:
        """Roughly what correlations add to cells that have these weights without them.

        That is nothing unless the pulsars lean.
        """
        places = np.nan_to_num([cell.key for cell in cells], neginf=0.0)  # where there is none
        gains = np.zeros(len(cells))
        gaps, best = np.full(len(cells), np.inf), -np.inf
        while gaps.any():
            index = int(np.where(gaps > 0, log_weights + gains, -np.inf).argmax())
            if log_weights[index] + gains[index] < best - _LEANING_DEPTH - np.ptp(gains):
                break
            if (leaning := self.leaning_in(cells[index])) is None:
                break
            own = np.abs(places - places[index]).sum(axis=1)
            gains[own < gaps], gaps = leaning.log_gain, np.minimum(gaps, own)
            best = max(best, log_weights[index] + leaning.log_gain)
        return gains

    def log_cell_weight(self, index: int) -> float:
        """What a cell adds to the pulsars' ln ratios, for an evidence over uncorrelated noise."""
        leaning = self.leaning_in(self.noise.cells[index])
        return float(self._log_weights[index] + (leaning.log_offset if leaning else 0.0))

    @cached_property
    def _log_weights(self) -> Array:
        return self.noise.log_weights

    def pulsars_in(self, cell: BackgroundCell) -> Iterator[tuple[NoiseStates, Array, Array | None]]:
        """Each one's states, its Gram matrix, and the mean that leaning takes from its data."""
        states, leaning = self.noise.states(cell), self.leaning_in(cell)
        for k, p in enumerate(self.noise.pulsars):
            if leaning:
                own = leaning.resized[k] if leaning.resized else states[p]
                yield own.weighted(leaning.weights[k]), self.data.grams[p], leaning.means[k]
            else:
                yield states[p], self.data.grams[p], None

    def typical_grams(self, cell: BackgroundCell, series: Array) -> Array:
        """Of the background's modes and some series (terms × n), under the mean of all noise."""
        width, size = 2 * self.data.modes, len(self.noise.variances(cell))
        columns, end = linalg.block_diag(np.eye(width, size), series), width + len(series)
        grams = self.data.at_samples(0).grams
        products = np.array([columns.T @ grams[p, :end, :end] for p in self.noise.pulsars])
        overlaps = products[..., :width]
        lost = overlaps @ self.noise.mean_absorptions(cell) @ overlaps.swapaxes(1, 2)
        return products @ columns - lost

    def _by_pulsar(
        self, cell: BackgroundCell, signals: Array
    ) -> Iterator[tuple[NoiseStates, Array, Array]]:
        """Each pulsar's states, and what :func:`subtracted` gives of its signals."""
        for (states, gram, mean), own in zip(self.pulsars_in(cell), signals, strict=True):
            yield states, *subtracted(gram, self.data.modes, own, mean)

    def _in_cell(
        self, cell: BackgroundCell, signals: Array, levels: Array, normals: Array | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """:class:`ExactLikelihoods`, but for the cell's weight. ``levels`` are pulsars × n.

        The pulsars are coupled only if there are ``normals``, n × the errors' coefficients.
        """
        if (leaning := self.leaning_in(cell)) and leaning.resized and normals is not None:
            return self._resized(cell, signals, levels, normals, leaning)
        totals, drawn, products = np.zeros(levels.shape), np.empty(levels.shape, int), []
        upright = np.zeros(levels.shape[1])
        width, plain = 2 * self.data.modes, self.noise.states(cell)
        for p, (states, gram, mean) in enumerate(self.pulsars_in(cell)):
            gains, overlaps = subtracted(gram, self.data.modes, signals[p], mean)
            if not signals.shape[-1]:
                drawn[p] = states.draw(levels[p])
            elif mean is None:
                totals[p], drawn[p] = states.sum_and_draw(gains, overlaps, levels[p])
            else:
                lost = mean[None] @ gram[..., : len(mean), : width + signals.shape[-1]]
                own, shift = plain[self.noise.pulsars[p]], lost[..., :width]
                regained = lost[..., 0, width:] @ signals[p].T
                totals[p], drawn[p], others = states.sums_and_draw(
                    gains, overlaps, levels[p], own, regained, shift
                )
                upright += others - totals[p]
            if normals is not None:
                products.append(states.background_products(overlaps, drawn[p]))
        if normals is None:
            return totals.T, drawn.T, upright, upright
        grams, overlaps = map(np.array, zip(*products, strict=True))
        if leaning is None:
            factors = self._coupling_in(cell).log_factors(grams, overlaps, normals)
            return totals.T, drawn.T, factors, -factors
        factors = leaning.log_factors(grams, overlaps, drawn)
        return totals.T, drawn.T, factors, upright - factors - leaning.log_offset

    def _resized(
        self, cell: BackgroundCell, signals: Array, levels: Array, normals: Array, leaning: Leaning
    ) -> tuple[Array, Array, Array, Array]:
        """The same where the pulsars lean under another background, which only draws the states."""
        found = []
        both = self._by_pulsar(cell, signals), self.upright._by_pulsar(cell, signals)
        for (states, *leant), (plain, *given), own in zip(*both, levels, strict=True):
            total, drawn, masses = states.sum_and_masses(leant[0], leant[1], own)
            upright, _, true = plain.sum_and_masses(given[0], given[1], own, drawn)
            products = plain.background_products(given[1], drawn)
            found.append((total, drawn, upright - total, true - masses, *products))
        totals, drawn, upright, gains, grams, overlaps = map(np.array, zip(*found, strict=True))
        factors = gains.sum(axis=0) + leaning.coupling.log_factors(grams, overlaps, normals)
        return totals.T, drawn.T, factors - leaning.log_offset, upright.sum(axis=0) - factors

    def exact(
        self,
        cells: Array,
        signals: Callable[[Array], Array] | None,
        rng: np.random.Generator,
        correlate: bool = True,
        kin: Array | None = None,
    ) -> ExactLikelihoods:
        """For rows in these cells of the background. ``signals(rows)`` gives their series, if any.

        Rows with the same number in ``kin`` draw their noise states with the same random numbers.
        """
        if not correlate and self.lean_to is not None:
            return self.upright.exact(cells, signals, rng, False, kin)
        noise, same = self.noise, slice(None) if kin is None else kin
        count, width = len(noise.pulsars), len(noise.variances(noise.cells[0]))
        levels, normals = rng.random((count, len(cells)))[:, same], None
        if correlate and noise.is_correlated:
            size = width * len(noise.errors.sigmas) if noise.errors else 0
            normals = rng.standard_normal((len(cells), size))[same]
        entries = count * max(self.terms, width**2)
        most = int(np.clip(_ENTRIES_PER_CHUNK // entries, 1, _MOST_IN_A_CHUNK))
        log_weights = {index: self.log_cell_weight(index) for index in np.unique(cells)}
        by_cell = [np.flatnonzero(cells == index) for index in log_weights]
        chunks = [part for rows in by_cell for part in np.array_split(rows, -(-len(rows) // most))]

        def of_chunk(rows: Array) -> tuple[Array, ...]:
            series = signals(rows) if signals else np.zeros((count, len(rows), 0))
            index, own = cells[rows[0]], np.ascontiguousarray(levels[:, rows])
            drawn = None if normals is None else normals[rows]
            found = self._in_cell(noise.cells[index], series, own, drawn)
            return *found, np.full(len(rows), log_weights[index])

        order = np.argsort(np.concatenate(chunks))
        columns = zip(*thread_map(of_chunk, chunks), strict=True)
        return ExactLikelihoods(*(np.concatenate(column)[order] for column in columns))

    def cell_log_posterior(
        self, cells: Sequence[BackgroundCell], signals: Array, known: dict[Any, Array] | None = None
    ) -> Array:
        """ln of the cells' posterior, averaged over some signals. ``known`` keeps their ratios."""
        levels, totals = np.zeros(signals.shape[:2]), {} if known is None else known
        new = [cell for cell in cells if cell.key not in totals]
        found = thread_map(lambda cell: self.upright._in_cell(cell, signals, levels)[0], new)
        totals.update({cell.key: one.sum(axis=1) for cell, one in zip(new, found, strict=True)})
        alone = self.noise.log_prior(cells) + self.noise.log_evidences(cells)
        each = special.log_softmax([totals[cell.key] for cell in cells] + alone[:, None], axis=0)
        return special.logsumexp(each, axis=1) - np.log(each.shape[1])

    def state_log_posteriors(self, cell: BackgroundCell, signals: Array) -> list[Array]:
        """Each pulsar's, averaged over the signals and over none."""
        return [
            np.logaddexp(
                np.log(special.softmax(states.log_masses(*left), axis=1).mean(axis=0) + 1e-300),
                np.log(_NO_SIGNAL_SHARE) + states.log_posterior,
            )
            for states, *left in self._by_pulsar(cell, signals)
        ]

    def refined_for(self, signals: Array | None = None) -> "MarginalisedLikelihood":
        """With the background's cells split wherever its posterior needs, beside any signals."""
        noise = self.noise
        if noise.spectra and signals is not None:
            mean = np.zeros((len(self.positions), 2 * self.data.modes + signals.shape[-1]))
            mean[noise.pulsars, 2 * self.data.modes :] = signals.mean(axis=1)
            noise = noise.beside(self.data.less(mean))
        known: dict[Any, Array] = {}

        def log_likelihoods(cells: Sequence[BackgroundCell]) -> Array:
            log_prior = noise.log_prior(cells)
            if signals is None:
                weights = log_prior + noise.log_evidences(cells)
            else:
                weights = self.cell_log_posterior(cells, signals, known)
            return weights + self.log_gains(cells, weights) - log_prior

        finer = replace(self, noise=noise.refined(log_likelihoods))
        vars(finer)["_leanings"] = self._leanings
        return finer

    def refined_for_noise(self) -> "MarginalisedLikelihood":
        """With the cells that noise alone needs, correlations and all."""
        return self.leaning.refined_for().upright

    def noise_columns(
        self,
        cells: Array,
        exact: ExactLikelihoods,
        priors: Mapping[str, Distribution],
        rng: np.random.Generator,
    ) -> dict[str, Array]:
        """The noise of each draw. ``priors`` are a free background's, unless they are uniform."""
        columns = {"cell": cells, "log_correlation": exact.log_correlations}
        columns["log_uncorrelated"] = exact.log_uncorrelated
        for name, bounds in zip(BACKGROUND_PARAMETERS, ("amplitudes", "gammas"), strict=True):
            edges = np.array([getattr(cell, bounds) for cell in self.noise.cells])
            if np.diff(edges).any():
                prior = priors.get(name, Distribution(np.asarray, np.asarray))
                low, high = prior.cdf(edges.ravel()).reshape(-1, 2)[cells].T
                columns[name] = prior.quantile(low + (high - low) * rng.random(len(cells)))
        if self.noise.spectra:
            columns[SPECTRUM] = self.noise.spectra.drawn[cells]
        return columns | self.noise.values(exact.states, rng)
