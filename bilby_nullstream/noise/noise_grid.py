"""All the noise that is uncertain, as weighted cells within which the pulsars are independent.

A cell is a range of a free background's amplitude and slope. A fixed background, or none, is one
cell, and so is each draw of a free spectrum. Within it, each pulsar is summed over noise states of
its own.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._progress import tracked
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data import cache
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.noise_model import Background, FreeBackground, PowerLaw
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.noise.common.coupling import ErrorModes
from bilby_nullstream.noise.common.process import is_correlated
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.free_spectrum import Spectra
from bilby_nullstream.noise.reduced import ReducedData
from bilby_nullstream.noise.states.chromatic import BlendedCells
from bilby_nullstream.noise.states.kept import KeptStates
from bilby_nullstream.noise.states.red_noise_grid import RedNoiseCells, RedNoiseGrid
from bilby_nullstream.noise.states.samples import SampledStates
from bilby_nullstream.noise.states.states import NoiseStates

BACKGROUND_PARAMETERS = ("background_log10_amplitude", "background_gamma")
RED_NOISE_PARAMETERS = ("red_noise_log10_amplitude", "red_noise_gamma")
CHROMATIC_POWER, SPECTRUM = "chromatic_power", "background_spectrum"
_FIRST_STEP, _SLOPE_STEP, _FINEST_STEP = 0.3, 0.5, 0.02
_INAUDIBLE = 0.1  # the scatter in ln L that the loudest background of the quiet cell causes
_HOPELESS, _RELEVANT, _BESIDE_RELEVANT = 30.0, 6.0, 3.5  # in ln L below the best
# (step / σ)² at which a first cell is split in three, and a finer one. At 5 the sum errs by 4%.
_FIRST_ROUGHNESS, _ROUGHNESS = 0.7, 5.0
_FAINT = 1e-6  # in squared SNR: what stands for the background on the modes of shared errors alone
_SLOWEST = 3
_LABEL = "trying backgrounds"
_CELLS_IN_THE_CACHE = 40
_LARGE = 50_000  # entries of the Gram matrices, which are worth files and single precision

_Key = tuple[float, float]


class BackgroundCell(NamedTuple):
    """The background's value, and the cell's bounds in log10 A and in γ.

    A free ``spectrum`` has a log10 A for each mode, and its value is the mean of the slowest.
    """

    log10_amplitude: float = -math.inf
    gamma: float = 0.0
    amplitudes: tuple[float, float] = (0.0, 0.0)
    gammas: tuple[float, float] = (0.0, 0.0)
    spectrum: tuple[float, ...] = ()

    @classmethod
    def of_spectrum(cls, spectrum: Array, gamma: float) -> "BackgroundCell":
        level = float(np.mean(spectrum[:_SLOWEST]))
        return cls(level, gamma, (level, level), (gamma, gamma), tuple(spectrum.tolist()))

    @property
    def width(self) -> float:
        return self.amplitudes[1] - self.amplitudes[0]

    @property
    def is_centred(self) -> bool:
        """The quiet and the hopeless cells have their values off centre, and are never split."""
        return abs(2 * self.log10_amplitude - sum(self.amplitudes)) < 1e-9

    @property
    def key(self) -> _Key:
        """All that its likelihood depends on."""
        return self.log10_amplitude, self.gamma


def _given(
    states: Callable[[BackgroundCell], list[NoiseStates]], overlaps: Array, cell: BackgroundCell
) -> list[NoiseStates]:
    return [one.given(own) for one, own in zip(states(cell), overlaps, strict=True)]


class NoiseGrid:
    """The ``cells``, with the ``log_weights`` that noise alone gives them, which sum to one.

    ``cdfs`` gives the background's parameters other priors than uniform ones.
    A fit of any shared ``errors`` has been taken from the data.
    Only the indices in ``pulsars`` are analysed.
    """

    def __init__(
        self,
        data: ReducedData,
        span: float,
        background: Background | FreeBackground | None,
        red_noise: FreeRedNoise | None,
        cdfs: Mapping[str, Callable[[Array], Array]] | None = None,
        errors: ErrorModes | None = None,
    ) -> None:
        self.background, self.red_noise, self.errors = background, red_noise, errors
        width = errors.sigmas.shape[1] if errors else 0
        powers = data.at_samples(0).grams.diagonal(axis1=1, axis2=2)[:, :width].max(axis=0)
        self._faint = _FAINT / np.maximum(powers, 1e-9 * powers.max(initial=0))
        self.samples = data.samples
        self.red_cells = RedNoiseCells.of(None if data.samples else red_noise, data, span)
        self._blends = {
            p: BlendedCells.of(self.red_cells, data.grams[p].diagonal()[: 2 * data.modes])
            for p in data.loose
        }
        self.pulsars = np.arange(len(data.grams))
        self._span, self._cdfs = span, dict(cdfs or {})
        self._bounds: tuple[object, Array] = None, np.empty(0)
        self._key = None
        self._is_large = data.samples is None and (grams := data.noise_grams).size > _LARGE
        if self._is_large:
            shape = span, background and background.modes, tuple(self.red_cells), self._faint
            self._key = fingerprint(cache.code_digest(), grams, shape)
        self._on_disk: set[_Key] = set()
        self._fit(data, KeptStates(self._make_states, on_use=self._save_states))

    def _fit(self, data: ReducedData, states: KeptStates) -> None:
        """Large data's cells have their evidences kept on disk, since most need no more."""
        key = self._key and (self._key, "evidences of the background's cells")
        self._grams, self._log_determinants = data.noise_grams, data.log_determinants
        self.states, background = states, self.background
        self._evidences: dict[_Key, Array] = {}
        self._absorptions: dict[_Key, Array] = {}
        #: Whatever else is worked out for a cell from these data, which finer grids share.
        self.memo: dict[object, Any] = {}
        self.spectra: Spectra | None = None
        if isinstance(background, FreeBackground) and background.free_spectrum:
            self._draw_spectra(Spectra(background.log10_amplitude), self._grams)
        elif isinstance(background, FreeBackground):
            if key and (entry := cache.load(key)):
                self._evidences = dict(zip(map(tuple, entry[0]), entry[1]["each"], strict=True))
            known, self.cells = len(self._evidences), self._first_cells(background)
            self.cells = self.refined(self.log_evidences).cells
            if key and len(self._evidences) > known:
                cache.save(key, list(self._evidences), each=np.array([*self._evidences.values()]))
        else:
            values = (background.log10_amplitude, background.gamma) if background else ()
            self.cells = [BackgroundCell(*values)]

    def _draw_spectra(self, spectra: Spectra, grams: Array) -> None:
        """More of them, for data with these Gram matrices."""
        assert self.background is not None
        gamma, modes = float(np.mean(self.background.gamma)), self.background.modes

        def products(spectrum: Array) -> tuple[Array, Array]:
            variances = self.variances(BackgroundCell.of_spectrum(spectrum, gamma))

            def of_pulsar(p: int) -> tuple[Array, Array]:
                states = self._states_of(p, variances, grams)
                return states.background_means(grams[p][..., -1:, :-1])

            w, v = zip(*thread_map(of_pulsar, self.pulsars.tolist()), strict=True)
            return np.array(w), np.array(v)

        self.spectra = spectra.with_more(modes, products)
        self.cells = [BackgroundCell.of_spectrum(one, gamma) for one in self.spectra.drawn]

    def beside(self, left: ReducedData) -> "NoiseGrid":
        """With more draws of a free spectrum, for the data that a signal has ``left``."""
        assert self.spectra is not None
        more = copy.copy(self)
        more._draw_spectra(self.spectra, left.noise_grams)
        return more

    def with_data(self, data: ReducedData, errors: ErrorModes | None = None) -> "NoiseGrid":
        """For data that differ only in their residuals, so that no state is decomposed again."""
        other = copy.copy(self)
        other.errors, other._key = errors or self.errors, None
        given = partial(_given, self.states, data.noise_grams[..., -1:, :-1])
        other._fit(data, KeptStates(other._make_states if self.samples else given, is_dear=False))
        return other

    @property
    def is_fixed(self) -> bool:
        """Whether there is nothing to sum over."""
        return len(self.cells) == 1 and not (self.red_noise or self.samples)

    @property
    def is_correlated(self) -> bool:
        return is_correlated(self.background) or self.errors is not None

    def variances(self, cell: BackgroundCell) -> Array:
        """The background's on its modes, and next to none on any more that shared errors have."""
        if self.background is None:
            return self._faint
        own = term_variances(PowerLaw(*cell[:2], self.background.modes, span=self._span))
        if cell.spectrum:
            own *= 100 ** (np.repeat(cell.spectrum, 2) - cell.log10_amplitude)
        return np.append(own, self._faint[len(own) :])

    def _states_of(
        self, p: int, variances: Array, grams: Array | None = None, known: Sequence[Array] = ()
    ) -> NoiseStates:
        gram = (self._grams if grams is None else grams)[p]
        if self.samples is None:
            cells = self._blends.get(p, self.red_cells)
            return RedNoiseGrid(gram, variances, cells, len(self._faint) > 0, known, self._is_large)
        log_weights = self.samples.log_priors[p] - self._log_determinants[p] / 2
        return SampledStates(gram, variances, log_weights)

    def _make_states(self, cell: BackgroundCell) -> list[NoiseStates]:
        variances = self.variances(cell)
        parts = []
        if self._key and (entry := cache.load((self._key, "noise states", variances))):
            self._on_disk.add(cell.key)
            parts = [entry[1][str(place)] for place in range(len(entry[1]))]
        pulsars = range(len(self._grams))
        return thread_map(
            lambda p: self._states_of(p, variances, None, parts[3 * p : 3 * p + 3]), pulsars
        )

    def _save_states(self, cell: BackgroundCell, states: list[NoiseStates]) -> None:
        """What is dear to make of them, unless a run's would drive all else from the cache."""
        parts = [part for one in states if isinstance(one, RedNoiseGrid) for part in one.decomposed]
        fits = 0 < sum(part.nbytes for part in parts) < cache.MAX_BYTES / _CELLS_IN_THE_CACHE
        if self._key and fits and cell.key not in self._on_disk and not self.spectra:
            named = {str(place): part for place, part in enumerate(parts)}
            cache.save((self._key, "noise states", self.variances(cell)), None, **named)

    def states_under(self, variances: Array) -> list[NoiseStates]:
        """The analysed pulsars', were the background's variances or covariance one of these."""
        return list(map(self._states_of, self.pulsars.tolist(), variances))

    def under(self, data: ReducedData, states: Array) -> ReducedData:
        """Any reduced data of this array under one state for each pulsar, with no background."""
        if self.samples:
            return data.at_samples(states)
        if self.red_noise is None:
            return data
        variances = np.zeros((len(states), 2 * data.modes))
        for p, state in enumerate(states):
            own = self._blends.get(p, self.red_cells).variances(state)
            variances[p, : len(own)] = own
        return data.with_red_noise(variances)

    def values(self, states: Array, rng: np.random.Generator | None = None) -> dict[str, Array]:
        """What states (… × analysed pulsars) are: a ``noise_sample``, and any free noise."""
        if self._blends:
            each = np.zeros((3, *states.shape))
            for k, p in enumerate(self.pulsars.tolist()):
                own = self._blends.get(p, self.red_cells).values(states[..., k], rng)
                each[: len(own), ..., k] = own
            return dict(zip((*RED_NOISE_PARAMETERS, CHROMATIC_POWER), each, strict=True))
        if self.samples is None:
            red_noise = self.red_cells.values(states, rng) if self.red_noise else ()
            return dict(zip(RED_NOISE_PARAMETERS, red_noise, strict=False))
        drawn = zip(RED_NOISE_PARAMETERS, self.samples.red_noise, strict=False)
        found = {name: values[self.pulsars, states] for name, values in drawn}
        return {"noise_sample": self.samples.rows[states], **found}

    def log_evidences(self, cells: Sequence[BackgroundCell]) -> Array:
        """ln L of noise alone at each cell, less what none of the free noise changes."""
        new = [cell for cell in cells if cell.key not in self._evidences]
        for cell in tracked(new, _LABEL if len(new) > 1 else None):
            states = self.states(cell, will_return=False)
            self._evidences[cell.key] = np.array([one.log_evidence for one in states])
        return np.array([self._evidences[cell.key][self.pulsars].sum() for cell in cells])

    def mean_absorptions(self, cell: BackgroundCell) -> Array:
        """Each analysed pulsar's :meth:`NoiseStates.mean_absorption`."""
        if cell.key not in self._absorptions:
            each = thread_map(lambda one: one.mean_absorption(), self.states(cell))
            self._absorptions[cell.key] = np.array(each)
        return self._absorptions[cell.key][self.pulsars]

    def log_prior(self, cells: Sequence[BackgroundCell]) -> Array:
        """ln of each cell's prior mass."""
        if self.spectra:
            return self.spectra.log_masses(np.array([cell.spectrum for cell in cells]))
        masses = np.ones(len(cells))
        for name, field in zip(BACKGROUND_PARAMETERS, ("amplitudes", "gammas"), strict=True):
            bounds = np.array([getattr(cell, field) for cell in cells])
            if np.diff(bounds).any():
                below = self._cdfs.get(name, np.asarray)(bounds.ravel())
                masses *= below[1::2] - below[::2]
        return np.log(np.maximum(masses / masses.sum(), 1e-300))

    @property
    def log_evidence(self) -> float:
        """The same as ``log_evidences``, marginalised over the cells."""
        return float(special.logsumexp(self.log_prior(self.cells) + self.log_evidences(self.cells)))

    @property
    def log_weights(self) -> Array:
        return special.log_softmax(self.log_prior(self.cells) + self.log_evidences(self.cells))

    @property
    def log_shares(self) -> Array:
        """Cells × pulsars: ln of the factor by which each pulsar changes each cell's weight."""
        weights = self.log_weights
        own = np.array([self._evidences[cell.key][self.pulsars] for cell in self.cells])
        return own + special.logsumexp(weights[:, None] - own, axis=0)

    def without(self, pulsar: int) -> "NoiseGrid":
        """The same noise in all the pulsars but one."""
        fewer = copy.copy(self)
        fewer.pulsars = self.pulsars[self.pulsars != pulsar]
        return fewer.refined(fewer.log_evidences)

    def uncorrelated(self) -> "NoiseGrid":
        """The same noise, were the background not correlated, and any errors just their fit."""
        apart = copy.copy(self)
        apart.errors = None
        apart.background = self.background and replace(self.background, correlations="none")
        return apart

    def cell_of(self, draw: Mapping[str, Array]) -> BackgroundCell:
        """That of one draw's background, which may have come from finer cells."""
        cell = self.cells[0]
        if self.spectra:
            return BackgroundCell.of_spectrum(draw[SPECTRUM][0], cell.gamma)
        if not isinstance(self.background, FreeBackground):
            return cell
        gamma = draw.get(BACKGROUND_PARAMETERS[1], np.array([cell.gamma]))
        return self.cells[int(self.cell_at(draw[BACKGROUND_PARAMETERS[0]], gamma)[0])]

    def cell_at(self, log10_amplitude: Numbers, gamma: Any) -> Array:
        """The index of the cell that holds each background, or else of the nearest."""
        if self._bounds[0] is not self.cells:
            edges = [(*cell.amplitudes, *cell.gammas) for cell in self.cells]
            self._bounds = self.cells, np.array(edges).T[:, :, None]
        bounds = self._bounds[1]
        outside = np.maximum(bounds[0] - log10_amplitude, log10_amplitude - bounds[1])
        if self.cells[0].gamma != self.cells[-1].gamma:
            outside = np.maximum(outside, np.maximum(bounds[2] - gamma, gamma - bounds[3]))
        return outside.argmin(axis=0)

    def _first_cells(self, free: FreeBackground) -> list[BackgroundCell]:
        """For each slope, one cell for all that is inaudible, and then even ones upwards."""
        slopes = [(float(np.mean(free.gamma)),) * 2]
        if np.ndim(free.gamma):
            count = max(3, math.ceil(np.ptp(free.gamma) / _SLOPE_STEP - 1e-9))
            slopes = list(
                pairwise(np.linspace(np.min(free.gamma), np.max(free.gamma), count + 1).tolist())
            )
        (low, high), cells = free.log10_amplitude, []
        grams = self._grams[:, 0] if self.samples else self._grams
        for gammas in slopes:
            gamma = sum(gammas) / 2
            sigmas = 1e10 * np.sqrt(self.variances(BackgroundCell(-10, gamma))[: 2 * free.modes])
            gram = sigmas[:, None] * grams[:, : len(sigmas), : len(sigmas)] * sigmas
            audible = 0.5 * math.log10(_INAUDIBLE / max(math.sqrt(np.sum(gram**2) / 2), 1e-300))
            start = min(audible, high - _FIRST_STEP) if audible > low + 2 * _FIRST_STEP else low
            start = max(start, low)
            if start > low:
                cells.append(
                    BackgroundCell(max(start - 0.5, (low + start) / 2), gamma, (low, start), gammas)
                )
            edges = np.linspace(start, high, 1 + max(3, math.ceil((high - start) / _FIRST_STEP)))
            best = -math.inf
            for ends in tracked([*pairwise(edges.tolist())], _LABEL):
                cells.append(BackgroundCell(sum(ends) / 2, gamma, ends, gammas))
                value = self.log_evidences(cells[-1:])[0]
                if value < (best := max(best, value)) - _HOPELESS:
                    cells.append(BackgroundCell(sum(ends) / 2, gamma, (ends[1], high), gammas))
                    break
        return [cell for cell in cells if cell.width]

    def refined(self, log_likelihoods: Callable[[Sequence[BackgroundCell]], Array]) -> "NoiseGrid":
        """With cells split in three wherever this likelihood's posterior needs it."""
        finer = copy.copy(self)
        while isinstance(self.background, FreeBackground) and not self.spectra:
            rough = finer.rough_cells(log_likelihoods(finer.cells))
            if not rough.any():
                break
            pairs = zip(finer.cells, rough, strict=True)
            finer.cells = [
                part for cell, split in pairs for part in (self._thirds(cell) if split else [cell])
            ]
        return finer

    def _thirds(self, cell: BackgroundCell) -> list[BackgroundCell]:
        low, third = cell.amplitudes[0], cell.width / 3
        edges = [low, low + third, low + 2 * third, cell.amplitudes[1]]
        parts = [cell._replace(log10_amplitude=sum(c) / 2, amplitudes=c) for c in pairwise(edges)]
        parts[1] = parts[1]._replace(log10_amplitude=cell.log10_amplitude)
        return parts

    def rough_cells(self, values: Array) -> Array:
        """The cells that matter, and across which ln L, given at each cell, bends too much."""
        rough = np.zeros(len(values), bool)
        for _, members in groupby(range(len(values)), lambda index: self.cells[index].gamma):
            cells = [(i, self.cells[i]) for i in members if self.cells[i].is_centred]
            if len(cells) < 3:
                continue
            rows = np.array([index for index, _ in cells])
            places, widths = np.array([(cell.log10_amplitude, cell.width) for _, cell in cells]).T
            slopes = np.diff(values[rows]) / np.diff(places)
            bends = np.pad(2 * np.abs(np.diff(slopes)) / (places[2:] - places[:-2]), 1, "edge")
            depth = np.pad(values.max() - values[rows], 1, constant_values=math.inf)
            relevant = (depth[1:-1] < _RELEVANT) | (
                np.minimum(depth[2:], depth[:-2]) < _BESIDE_RELEVANT
            )
            allowed = np.where(widths > _FIRST_STEP / 2, _FIRST_ROUGHNESS, _ROUGHNESS)
            rough[rows] = relevant & (bends * widths**2 > allowed) & (widths > _FINEST_STEP)
        return rough
