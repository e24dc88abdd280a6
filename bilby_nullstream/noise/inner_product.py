"""The noise-weighted inner product of a whole array, with its timing models marginalised."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.cache import is_large
from bilby_nullstream.data.limits import MAX_MATRIX_ENTRIES, check_frequency
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.chebyshev import sinusoid_series, terms_for
from bilby_nullstream.noise.common.correlated import CorrelatedStage, check_correlated_size, summed
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.noise.reduced import (
    USUAL_CYCLES,
    ReducedData,
    WeightedPulsar,
    reduce,
    weighted,
)

_ENTRIES_PER_CHUNK = 2**21
_MOST_TERMS = 700  # past this, reduced data are too large to be worth making for sinusoids


@dataclass(frozen=True)
class NoiseFit:
    """A pulsar's whitened χ², which is near ``dof`` if its noise model is right."""

    name: str
    chi2: float
    dof: int

    @property
    def fits(self) -> bool:
        """False if χ² is both improbable (p < 1e-4) and off by enough to matter (25%)."""
        if self.dof <= 0 or 0.8 < self.chi2 / self.dof < 1.25:
            return True
        below = special.chdtr(self.dof, self.chi2)
        return bool(2 * min(below, 1 - below) > 1e-4)


def sinusoids(times: Array, frequencies: Array) -> Array:
    """TOAs × 2F columns: the sine and then the cosine at each frequency."""
    phases = np.multiply.outer(times, 2 * np.pi * frequencies)
    return np.stack([np.sin(phases), np.cos(phases)], axis=-1).reshape(len(times), -1)


class _Apart(NamedTuple):
    """The pulsars' own products, as pulsars × frequencies × 2 × (data sets, or 2).

    ``overlaps`` are with a correlated background's modes. Below ``floors``, y is rounding error.
    """

    x: Array
    y: Array
    overlaps: Array
    floors: Array


class InnerProduct:
    """(a|b) for series given as one array a pulsar. Time and memory are linear in the TOAs.

    Each pulsar is weighted once in its life, so a second weighting of the same pulsars costs
    little, whatever its background. ``previous`` is the weighting of like pulsars with other
    residuals or other noise, and lends its white-noise stage. ``red_noise`` gives each pulsar's
    values to an array whose red noise is free.
    """

    def __init__(
        self,
        array: PulsarArray,
        previous: "InnerProduct | None" = None,
        red_noise: Sequence[PowerLaw] = (),
    ) -> None:
        self._given = {pulsar.name: pulsar for pulsar in array}
        self._own: list[WeightedPulsar] = [
            weighted(one, bool(red_noise), None if previous is None else previous._loan(one))
            for one in array
        ]
        self._red_noise = red_noise
        self.array: PulsarArray = _with_red_noise(array, red_noise) if red_noise else array
        self._common, self.processes = components.common_terms(self.array)
        spectra = [one.spectrum for one in self.processes]
        self._correlated_law = max(spectra, key=lambda law: law.modes, default=None)
        if self._correlated_law:
            check_correlated_size(len(array), self._correlated_law.modes)
        laws = [*self._common, *red_noise, self._correlated_law]
        self._modes = max((law.modes for law in laws if law), default=0)
        # A variation on another array is seldom asked a second question.
        self._is_reused = previous is None

    @cached_property
    def _weightings(self) -> dict[str, PulsarWeighting]:
        """Under their own noise alone. They are held here for as long as they may serve again."""
        made = thread_map(lambda one: one.weighting, self._own)
        return dict(zip(self.array.names, made, strict=True))

    def _loan(self, pulsar: Pulsar) -> PulsarWeighting | None:
        """The weighting of another version of this pulsar."""
        ours = self._given.get(pulsar.name)
        return None if ours in (None, pulsar) else self._weightings[pulsar.name]

    @cached_property
    def pulsars(self) -> list[PulsarWeighting]:
        """For series at the TOAs: each pulsar under all the noise that is not correlated."""
        if not (self._common or self._red_noise):
            return list(self._weightings.values())
        return [
            PulsarWeighting(pulsar, [*components.low_rank_terms(pulsar), *self._common], one)
            for pulsar, one in zip(self.array, self._weightings.values(), strict=True)
        ]

    @cached_property
    def apart(self) -> "InnerProduct":
        """With all correlations left out, so that each pulsar has a χ² of its own."""
        if self._correlated_law is None:
            return self
        apart = copy.copy(self)
        for name, member in vars(InnerProduct).items():
            if isinstance(member, cached_property):
                vars(apart).pop(name, None)
        background = self.array.background and replace(self.array.background, correlations="none")
        apart.array = replace(self.array, background=background)
        apart._common = [*self._common, *(one.spectrum for one in self.processes)]
        apart._correlated_law, apart.processes = None, []
        return apart

    def reduced(self, terms: int) -> ReducedData:
        """With so many Chebyshev terms, under all the noise that is not correlated."""
        data = reduce(self.array, self._own, self._modes, terms, self._is_reused)
        if self._red_noise:
            data = data.with_red_noise(
                np.array(list(map(components.term_variances, self._red_noise)))
            )
        for law in self._common:
            data = data.with_red_noise(components.term_variances(law))
        return data

    def terms_for(self, frequencies: Array, uses: int = 1) -> int | None:
        """These sinusoids' Chebyshev terms, or None if ``uses`` visits to the TOAs cost less."""
        terms = int(terms_for(np.max(frequencies, initial=0.0) * self.array.span))
        if all(one.holds(self.array, self._modes, terms) for one in self._own):
            return terms
        longest = max(len(pulsar.toas) for pulsar in self.array)
        entries = max(longest, len(self.array) * terms) * (terms + 2 * self._modes)
        worth = max(int(terms_for(USUAL_CYCLES)), min(2 * uses * len(frequencies), _MOST_TERMS))
        if is_large(self.array) and not self.array.simulated:  # no large weighting is then needed
            worth = _MOST_TERMS
        is_worth_it = self._is_reused and terms <= worth and entries < MAX_MATRIX_ENTRIES / 10
        return terms if is_worth_it else None

    def sinusoid_series(self, frequencies: Array, terms: int) -> Array:
        """Terms × 2F: each frequency's sine and cosine, with phases from the reference time."""
        span = self.array.span or 1.0
        delay = 2 * (self.array.start - self.array.reference_time) / span + 1
        return sinusoid_series(frequencies * span, delay, terms)

    @cached_property
    def _noise_alone(self) -> ReducedData:
        return self.reduced(0)

    @cached_property
    def correlated(self) -> CorrelatedStage | None:
        """The stage for the correlated processes, if there are any."""
        if not self.processes:
            return None
        correlation, variances = summed(
            [(mixing @ mixing.T, components.term_variances(law)) for law, mixing in self.processes]
        )
        grams = self._noise_alone.grams[:, : len(variances), : len(variances)]
        return CorrelatedStage(grams, correlation, variances)

    def background_overlaps(self, data: ReducedData) -> Array:
        """Pulsars × a correlated background's modes × the Chebyshev terms and the residuals."""
        width = 2 * self._correlated_law.modes if self._correlated_law else 0
        return data.grams[:, :width, 2 * data.modes :]

    @cached_property
    def absorbed_data(self) -> Array:
        """What a correlated background absorbs of the residuals, as one column."""
        overlaps = self.background_overlaps(self._noise_alone).reshape(-1, 1)
        return self.correlated.absorbed(overlaps) if self.correlated else overlaps

    @cached_property
    def _background_modes(self) -> list[Array]:
        law, start = self._correlated_law, self.array.start
        assert law is not None
        return [one.whiten(components.term_columns(law, one.pulsar, start)) for one in self.pulsars]

    @cached_property
    def residuals(self) -> list[Array]:
        """The data d: each pulsar's residuals, less its dips."""
        return [pulsar.residuals - components.deterministic_delays(pulsar) for pulsar in self.array]

    @cached_property
    def _whitened_data(self) -> tuple[list[Array], Array]:
        return self._whiten(self.residuals)

    def _whiten(self, series: Sequence[Array]) -> tuple[list[Array], Array]:
        """Each pulsar's whitened columns, and what a correlated background absorbs of them."""
        pairs = zip(self.pulsars, series, strict=True)
        own = [one.whiten(np.reshape(part, (len(part), -1))) for one, part in pairs]
        if self.correlated is None:
            return own, np.empty((0, own[0].shape[1]))
        overlaps = [modes.T @ part for modes, part in zip(self._background_modes, own, strict=True)]
        return own, self.correlated.absorbed(np.vstack(overlaps))

    @staticmethod
    def _dot(a: tuple[list[Array], Array], b: tuple[list[Array], Array]) -> float:
        return float(sum(map(np.vdot, a[0], b[0])) - np.vdot(a[1], b[1]))

    def inner(self, a: Sequence[Array], b: Sequence[Array]) -> float:
        """(a|b)."""
        whitened = self._whiten(a)
        return self._dot(whitened, whitened if b is a else self._whiten(b))

    def match(self, signal: Sequence[Array]) -> tuple[float, float]:
        """(d|s) and (s|s), for one series a pulsar."""
        whitened = self._whiten(signal)
        return self._dot(self._whitened_data, whitened), self._dot(whitened, whitened)

    @cached_property
    def chi2(self) -> float:
        """(d|d)."""
        return float(self._noise_alone.grams[:, -1, -1].sum() - np.sum(self.absorbed_data**2))

    @property
    def log_noise_likelihood(self) -> float:
        """ln L of noise alone, up to a constant that depends only on the timing models."""
        data = self._noise_alone
        log_determinant = data.log_determinants.sum() + data.dof.sum() * math.log(2 * math.pi)
        if self.correlated:
            log_determinant += self.correlated.log_determinant
        return -0.5 * (self.chi2 + float(log_determinant))

    @property
    def total_weights(self) -> Array:
        """Each pulsar's sum of 1/σ² over its TOAs."""
        return np.array([one.total_weight for one in self._own])

    @cached_property
    def fits(self) -> list[NoiseFit]:
        """How well each pulsar, taken alone, fits its noise model and the background."""
        data = self.apart._noise_alone
        chi2, dof = data.grams[:, -1, -1].tolist(), data.dof.tolist()
        return list(map(NoiseFit, self.array.names, chi2, dof))

    def own_chi2(self, frequency: float) -> Array:
        """The part of each of the ``fits`` that the pulsar's own best sinusoid takes away."""
        return self.apart.products(frequency).own_chi2()

    def products(
        self, frequency: float, data: Sequence[Array] | None = None
    ) -> SinusoidInnerProducts:
        """The products at one frequency; see :meth:`spectrum`."""
        return self.spectrum([frequency], data)[0]

    def spectrum(
        self, frequencies: Sequence[float] | Array, data: Sequence[Array] | None = None
    ) -> list[SinusoidInnerProducts]:
        """The products at each frequency, with phases counted from the reference time.

        ``data`` stands in for the residuals. If each pulsar's is TOAs × k, x is a batch of k.
        """
        frequencies = np.array([check_frequency(frequency) for frequency in frequencies])
        terms = self.terms_for(frequencies) if data is None else None
        if terms is not None:
            source, rows = partial(self._from_reduced, self.reduced(terms)), len(self.array) * terms
            absorbed = self.absorbed_data
        else:
            whitened, absorbed = self._whitened_data if data is None else self._whiten(data)
            source = partial(self._from_toas, whitened)
            rows = max(len(pulsar.toas) for pulsar in self.array)
        batch = () if data is None else np.shape(data[0])[1:]
        parts = np.array_split(frequencies, 1 + len(frequencies) * rows // _ENTRIES_PER_CHUNK)
        return [
            SinusoidInnerProducts(float(frequency), x.reshape(*batch, -1, 2), y)
            for part in parts
            if len(part)
            for frequency, (x, y) in zip(part, self._together(source(part), absorbed), strict=True)
        ]

    def batch(
        self, frequencies: Array, data: ReducedData, columns: Array
    ) -> list[SinusoidInnerProducts]:
        """The spectrum of k data sets, which are k last ``columns`` for its ``reduced`` data."""
        apart, count = self._from_reduced(data, frequencies), columns.shape[-1]
        x = self.sinusoid_series(frequencies, data.terms).T @ columns[:, 2 * data.modes : -1]
        apart = apart._replace(x=x.reshape(len(x), -1, 2, count))
        overlaps = columns[:, : apart.overlaps.shape[1]].reshape(-1, count)
        absorbed = self.correlated.absorbed(overlaps) if self.correlated else overlaps
        return [
            SinusoidInnerProducts(float(frequency), x.reshape(count, -1, 2), y)
            for frequency, (x, y) in zip(frequencies, self._together(apart, absorbed), strict=True)
        ]

    def _from_toas(self, data: list[Array], frequencies: Array) -> _Apart:
        xs, ys, overlaps = [], [], []
        for index, one in enumerate(self.pulsars):
            times = one.pulsar.toas - self.array.reference_time
            whitened = one.whiten(sinusoids(times, frequencies))
            pairs = whitened.reshape(len(whitened), -1, 2).transpose(1, 2, 0)
            ys.append(np.einsum("fit,fjt->fij", pairs, pairs))
            xs.append((whitened.T @ data[index]).reshape(len(frequencies), 2, -1))
            if self.correlated:
                overlaps.append(self._background_modes[index].T @ whitened)
        floors = 1e-18 * self.total_weights[:, None]
        return _Apart(np.array(xs), np.array(ys), np.array(overlaps), floors)

    def _from_reduced(self, data: ReducedData, frequencies: Array) -> _Apart:
        series, signal = self.sinusoid_series(frequencies, data.terms), slice(2 * data.modes, -1)
        weighted_series = data.grams[:, 2 * data.modes :, signal] @ series
        pairs = weighted_series[:, :-1].reshape(len(data.grams), data.terms, -1, 2)
        columns = series.reshape(data.terms, -1, 2)
        y = columns.transpose(1, 2, 0) @ pairs.transpose(0, 2, 1, 3)
        x = weighted_series[:, -1].reshape(len(y), -1, 2, 1)
        # A Gram matrix is rounded at the size of its terms before any cancel.
        sizes = data.white_grams.diagonal(axis1=1, axis2=2) @ np.sum(columns**2, axis=-1)
        floors = 1e-18 * self.total_weights[:, None] + 1e-14 * sizes
        return _Apart(x, y, self.background_overlaps(data)[:, :, :-1] @ series, floors)

    def _together(self, apart: _Apart, data_absorbed: Array) -> Iterator[tuple[Array, Array]]:
        """The array's x and y at each frequency."""
        seen = _visible(apart.y, apart.floors)
        xs, ys = seen @ apart.x, seen @ apart.y @ seen
        for index in range(ys.shape[1]):
            x, y = xs[:, index].reshape(2 * len(xs), -1).T, np.ascontiguousarray(ys[:, index])
            if self.correlated:
                overlaps = apart.overlaps[:, :, 2 * index : 2 * index + 2] @ seen[:, index]
                absorbed = self.correlated.absorbed_apart(overlaps)
                x, y = x - data_absorbed.T @ absorbed, linalg.block_diag(*y) - absorbed.T @ absorbed
            yield x, y


def _visible(y: Array, floors: Array) -> Array:
    """Projectors that drop any phase of sinusoid of which only rounding error survives the fit."""
    values, vectors = np.linalg.eigh(y)
    kept = values > np.maximum(floors[..., None], 1e-14 * values[..., 1:])
    return (vectors * kept[..., None, :]) @ np.swapaxes(vectors, -1, -2)


def _with_red_noise(array: PulsarArray, laws: Sequence[PowerLaw]) -> PulsarArray:
    """The array with these power laws in place of its free red noise."""
    pulsars = []
    for pulsar, law in zip(array, laws, strict=True):
        others = [old for old in pulsar.noise.power_laws if old.kind != "red"]
        pulsars.append(replace(pulsar, noise=replace(pulsar.noise, power_laws=(law, *others))))
    return replace(array, pulsars=pulsars, red_noise=None)
