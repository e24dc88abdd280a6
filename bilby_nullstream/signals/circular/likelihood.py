"""A circular binary's likelihood in one bin of frequency, from its kernel's tables."""

import math
import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from bilby_nullstream._compiled import SameTypes
from bilby_nullstream._threads import thread_count, thread_map, with_whole_team
from bilby_nullstream._typing import Array
from bilby_nullstream.model.bin_likelihood import Columns, CompletedDraws, FrequencyBinLikelihood
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.noise.frequency_table import FrequencyTable
from bilby_nullstream.physics.binary import time_to_merger
from bilby_nullstream.physics.constants import KILOPARSEC
from bilby_nullstream.signals.circular import distances, kernel, waveform
from bilby_nullstream.signals.circular.beside_errors import absorption, earth_sinusoids
from bilby_nullstream.signals.circular.earth_term.tabulated import TabulatedStatistics
from bilby_nullstream.signals.circular.phase_marginalisation import quarter_circle
from bilby_nullstream.signals.circular.tables import likeliest_sets, tabulate, with_earth_term

_LOUD_SNR, _HOPELESS = 100.0, -80.0  # in one pulsar's quietest noise, and in ln L
_NO_DRAWS = np.empty((0, 0, kernel.UNIFORMS))
_SOURCES_PER_CALL, _DRAWS_PER_CALL, _WORTH_THREADS = 1024, 128, 2000
_FREQUENCY_TERMS = 10  # of a Chebyshev series across the bin
_FIRST_SHARED, _BLOCK_RATIO = 8.0, 1.3  # in cycles, and a block's highest frequency over its lowest
_SLOW_CYCLES, _SLOW_WEIGHT, _FARTHEST = (2.0, 3.0, 5.0), 3.0, 3 * KILOPARSEC

#: The tables of the latest block, which its bins take in turn, and a lock on them.
_blocks: WeakKeyDictionary[MarginalisedLikelihood, tuple[Any, dict]] = WeakKeyDictionary()
_choosing = threading.Lock()


@dataclass(frozen=True, eq=False)
class BinaryLikelihood(FrequencyBinLikelihood):
    """For sources from ``low`` to ``high`` Hz, with chirp masses up to ``heaviest``.

    One that ``is_quiet`` is only for faint signals. Its groups are few, and a fast bin takes them,
    and most of its tables, from a block of bins. The pulsars lean to the Earth terms ``leant``.
    """

    low: float
    high: float
    heaviest: float
    pulsar_term: bool
    is_quiet: bool = False
    leant: Array | float = 0.0

    @cached_property
    def _block(self) -> tuple[float, float]:
        """The frequencies for which its groups are made."""
        first = _FIRST_SHARED / self.marginalised.window.span
        if not (self.is_quiet and first < self.low < self.high):
            return self.low, self.high
        high = first * _BLOCK_RATIO ** math.ceil(math.log(self.high / first, _BLOCK_RATIO))
        return high / _BLOCK_RATIO, high

    @cached_property
    def _block_extent(self) -> waveform.Extent:
        found = waveform.extent(self.marginalised.window, *self._block, self.heaviest)
        return found._replace(terms=min(found.terms, self.marginalised.terms // 4 * 4))

    @cached_property
    def extent(self) -> waveform.Extent:
        sources = self.low, self.high, self.heaviest
        own = waveform.extent(self.marginalised.window, *sources, self.is_quiet)
        return self._block_extent._replace(envelope=own.envelope, carrier=own.carrier)

    @cached_property
    def probes(self) -> Array:
        span, terms, low = self.marginalised.window.span, self.extent.terms, self._block[0]
        own = chebyshev.sinusoid_series(np.unique(np.linspace(*self._block, 3)) * span, 0.0, terms)
        if not (self.pulsar_term and self.is_quiet and low * span > max(_SLOW_CYCLES)):
            return own
        # A heavy binary's pulsar terms can take the place of red noise that its band does not feel.
        slowest = low * span * (1 + _FARTHEST / time_to_merger(self.heaviest, low)) ** (-3 / 8)
        slow = np.array(_SLOW_CYCLES).clip(slowest)
        return np.hstack([own, _SLOW_WEIGHT * chebyshev.sinusoid_series(slow, 0.0, terms)])

    @property
    def _table_width(self) -> int:
        return self.terms + 2 * self._block_extent.envelope

    @cached_property
    def tables(self) -> kernel.Tables:
        # Jobs for parts of the sky share the tables of one frequency.
        if self._block == (self.low, self.high) and not (self.is_quiet and self.low == self.high):
            return with_earth_term(self._tabulated(), self.extent)
        key = self._block, self.heaviest, self.pulsar_term
        with _choosing:  # an analysis that is over, though its result lives, gives up its tables
            own = _blocks.pop(self.marginalised, None) or (threading.Lock(), {})
            for other in list(_blocks)[:-1]:
                _blocks.pop(other, None)
            lock, latest = _blocks[self.marginalised] = own
        with lock:
            if key not in latest:
                latest.clear()
                with with_whole_team():
                    latest[key] = self._tabulated()
            shared = latest[key]
        return with_earth_term(shared, self.extent)

    def _tabulated(self) -> kernel.Tables:
        marginalised, pulsars = self.marginalised, self.marginalised.noise.pulsars
        ranges, grams, log_weights = self.make_groups(coarse=self.is_quiet)
        data, grams = grams[:, -1, :-1].copy(), grams[:, :-1, :-1].copy()
        white = marginalised.data.white_grams.diagonal(axis1=1, axis2=2)[pulsars, : self.terms]
        return tabulate(
            marginalised.window,
            self._block_extent,
            marginalised.positions[pulsars],
            marginalised.epochs[pulsars],
            ranges,
            grams,
            data,
            log_weights,
            np.tile(white, (len(ranges), 1)).repeat(np.diff(ranges).ravel(), axis=0),
            self.pulsar_term,
        )

    @cached_property
    def _arguments(self) -> tuple[object, ...]:
        known, pulsars = self.marginalised.distances, self.marginalised.noise.pulsars
        rows = [distances.prior_row(known[p]) for p in pulsars.tolist()]
        priors = np.array(rows)[: None if self.pulsar_term else 0]
        rules = np.array([distances.prior_rules(row) for row in rows])
        return self.tables, priors, rules, distances.legendre_rules(), quarter_circle()

    def series(self, columns: Columns) -> Array:
        return binary_series(self.marginalised, columns, self.terms, self.pulsar_term)

    def by_pulsar(self, columns: Columns, representatives: Array, rough: bool = False) -> Array:
        return self.of_rows(self._rows(columns), representatives, rough)

    def _rows(self, columns: Columns) -> Array:
        rows = source_rows(columns, self.pulsar_term)
        if self._absorption is None:
            return rows
        added = self._absorption @ (self.leant - earth_sinusoids(columns, self.tables.positions))
        return np.hstack([rows, added.reshape(len(rows), 2 * len(self._absorption))])

    @cached_property
    def _absorption(self) -> Array | None:
        marginalised, noise = self.marginalised, self.marginalised.noise
        if self.is_quiet or noise.errors is None or marginalised.lean_to is None:
            return None
        cycles = (self.low + self.high) / 2 * marginalised.window.span
        return absorption(noise.errors, noise.pulsars, self.tables.grams[self._likeliest], cycles)

    @property
    def _likeliest(self) -> Array:
        return likeliest_sets(self.tables)[self.representative_of[self.cell_log_weights.argmax()]]

    def refitted_to(self, columns: Columns, lean: bool) -> Self:
        found = super().refitted_to(columns, lean)
        leant = earth_sinusoids(columns, self.tables.positions).mean(axis=0)
        return replace(found, leant=leant) if lean else found

    def of_rows(self, sources: Array, representatives: Array, rough: bool = False) -> Array:
        """:meth:`by_pulsar`, for a table of sources.

        Even if it is not ``rough``, a source whose total is far below zero gets rough values, since
        fine ones would be dear.
        """
        if rough:
            return self._kernel(sources, representatives, rough=True, give_up=True)
        loud = sources[:, waveform.AMPLITUDE] > self._loud_amplitude
        if not loud.any():
            return self._kernel(sources, representatives)
        values = np.zeros((len(sources), len(self.tables.positions)))
        values[loud] = self._kernel(sources[loud], representatives[loud], rough=True)
        if (fine := values.sum(axis=1) > _HOPELESS).any():
            values[fine] = self._kernel(sources[fine], representatives[fine])
        return values

    def of_one(self, source: list[float], representative: int) -> float:
        """The pulsars' total of :meth:`of_rows` for one source, with the least overhead."""
        given = self._arguments, tuple(map(float, source)), int(representative)
        is_loud = source[waveform.AMPLITUDE] > self._loud_amplitude
        if is_loud and not (rough := self._single_call(*given, True)) > _HOPELESS:
            return rough
        return self._single_call(*given, False)

    @cached_property
    def _single_call(self) -> SameTypes:
        return SameTypes(kernel.total_log_ratio)

    @cached_property
    def _loud_amplitude(self) -> float:
        most_power = 2 * max(float(self.tables.earth_grams.max()), 0.0)
        return _LOUD_SNR * 2 * np.pi * self.low / (most_power**0.5 + 1e-300)

    def _kernel(
        self, sources: Array, representatives: Array, rough: bool = False, give_up: bool = False
    ) -> Array:
        arguments = self._arguments

        def of_part(part: slice) -> Array:
            options = rough, give_up, _NO_DRAWS
            return kernel.log_ratios(*arguments, sources[part], representatives[part], *options)[0]

        if len(sources) * len(self.marginalised.positions) < _WORTH_THREADS:
            return of_part(slice(None))
        step = min(_SOURCES_PER_CALL, -(-len(sources) // thread_count()))
        parts = [slice(start, start + step) for start in range(0, len(sources), step)]
        return np.concatenate(thread_map(of_part, parts))

    @cached_property
    def earth_term(self) -> TabulatedStatistics:
        """v and G of a steady Earth term, under each pulsar's likeliest group."""
        tables, window, sets = self.tables, self.marginalised.window, self._likeliest
        nodes, to_terms = chebyshev.transform(1 if self.low == self.high else _FREQUENCY_TERMS)
        cycles = (self.low + (self.high - self.low) * (nodes + 1) / 2) * window.span
        series = chebyshev.sinusoid_series(cycles, 0.0, self.extent.terms)
        # Each pulsar's (d|s) and (s|s′), for the sine and the cosine of each frequency.
        x = (tables.data[sets] @ series).reshape(len(sets), -1, 2)
        weighted = (tables.grams[sets] @ series).reshape(len(sets), len(series), -1, 2)
        y = np.einsum("kfi,pkfj->fpij", series.reshape(len(series), -1, 2), weighted)
        rows = np.hstack([x.transpose(1, 0, 2).reshape(len(y), -1), y.reshape(len(y), -1)])
        edges = np.array([self.low, self.high])
        table = FrequencyTable(edges, (to_terms.T @ rows)[None], window.offset, y.shape[1:])
        return TabulatedStatistics(table, tables.positions)

    def _completed(
        self, columns: Columns, representatives: Array, rng: np.random.Generator, rough: bool
    ) -> CompletedDraws | None:
        if not self.pulsar_term:
            return None
        sources, arguments = self._rows(columns), self._arguments
        random = rng.random((len(sources), len(self.tables.positions), kernel.UNIFORMS))

        def of_part(part: Array) -> tuple[Array, Array]:
            share = sources[part], representatives[part], rough, False, random[part]
            return kernel.log_ratios(*arguments, *share)

        parts = np.array_split(np.arange(len(sources)), 1 + len(sources) // _DRAWS_PER_CALL)
        summed, drawn = map(np.concatenate, zip(*thread_map(of_part, parts), strict=True))
        *values, log_ratios = np.moveaxis(drawn, -1, 0)
        own = dict(zip(waveform.PULSAR_PARAMETERS, values, strict=True))
        return CompletedDraws(own, summed, log_ratios)


def source_rows(columns: Columns, evolves: bool) -> Array:
    """A table of sources, as the kernel takes it. An Earth term alone is steady."""
    mass = columns["chirp_mass"] if evolves else np.zeros(len(columns["ra"]))
    return np.column_stack(
        [*(columns[name] for name in waveform.PARAMETERS[: waveform.CHIRP_MASS]), mass]
    )


def binary_series(
    marginalised: MarginalisedLikelihood, columns: Columns, terms: int, pulsar_term: bool
) -> Array:
    """Pulsars × sources × terms, given each pulsar's distance and phase if there are such terms."""
    (nodes, to_terms), (span, offset) = chebyshev.transform(terms), marginalised.window
    drawn = np.empty((0, 0, 2))
    if pulsar_term:
        drawn = np.stack([columns[name] for name in waveform.PULSAR_PARAMETERS], axis=-1)
    positions = marginalised.positions[marginalised.noise.pulsars]
    sources = source_rows(columns, pulsar_term)
    return waveform.signal_values(offset, nodes * span / 2, positions, sources, drawn) @ to_terms
