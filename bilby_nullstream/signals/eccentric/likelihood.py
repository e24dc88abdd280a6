"""An eccentric binary's likelihood in one bin of frequency, from its kernel's tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.model.bin_likelihood import (
    Columns,
    CompletedDraws,
    FrequencyBinLikelihood,
)
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.noise.distance_prior import distance_quantiles
from bilby_nullstream.physics import eccentric_orbit
from bilby_nullstream.physics.antenna import antenna_patterns, pulsar_delays
from bilby_nullstream.physics.eccentric_binary import responses, shapes_along
from bilby_nullstream.signals.circular.likelihood import BinaryLikelihood
from bilby_nullstream.signals.eccentric import kernel
from bilby_nullstream.signals.eccentric.harmonics import harmonic_table, last_harmonic
from bilby_nullstream.signals.eccentric.tables import (
    NODES_PER_CYCLE,
    Band,
    Tables,
    even_first,
    merged,
    tabulate,
)
from bilby_nullstream.signals.eccentric.waveform import eccentric_series, sources_of

_UNIT = 1e-7  # seconds, which keeps the tables within single precision
_PROBED = np.array([0.7, 1.0, 0.5, 0.25])  # the first harmonics' weights
_DISTANCES = 1000
_LOST, _ROUGHLY_LOST = 1e-4, 2e-3  # of the power, in the harmonics above a source's band
_ENTRIES_PER_CHUNK = 2**16
_FOUND, _NO_DRAWS = kernel.LONGITUDE + 1, np.empty((0, kernel.UNIFORMS))


@dataclass(frozen=True, eq=False)
class EccentricLikelihood(FrequencyBinLikelihood):
    """For sources from ``low`` to ``high`` Hz, with harmonics up to so many ``cycles``.

    The harmonic ``peak`` is expected to be the loudest.
    """

    low: float
    high: float
    cycles: float
    peak: int

    @cached_property
    def probes(self) -> Array:
        middle = (self.low + self.high) / 2 * self.marginalised.window.span
        cycles = np.minimum(middle * np.arange(1, len(_PROBED) + 1) / 2, self.cycles)
        terms = int(chebyshev.terms_for(self.cycles))
        return chebyshev.sinusoid_series(cycles, 0.0, terms) * _PROBED.repeat(2)

    @cached_property
    def of_peak(self) -> BinaryLikelihood:
        """That of a steady Earth term there, by which the sampler's coordinates are chosen."""
        low, high = self.low * self.peak / 2, self.high * self.peak / 2
        return BinaryLikelihood(self.marginalised, low, high, 0, False, fitted=self.fitted)

    @cached_property
    def _tables(self) -> Tables:
        return tabulate(merged(self.make_groups(), self.probes, self.fitted), self.cycles, _UNIT)

    @cached_property
    def _distances(self) -> Array:
        levels = (np.arange(_DISTANCES) + 0.5) / _DISTANCES
        known = self.marginalised.distances
        return np.array(
            [distance_quantiles(known[p], levels) for p in self.marginalised.noise.pulsars]
        )

    def series(self, columns: Columns) -> Array:
        return eccentric_series(self.marginalised, columns, self.terms)

    def by_pulsar(self, columns: Columns, representatives: Array, rough: bool = False) -> Array:
        return self._summed(columns, representatives, rough, None)[..., kernel.SUMMED]

    def _completed(
        self, columns: Columns, representatives: Array, rng: np.random.Generator, rough: bool
    ) -> CompletedDraws:
        random = rng.random((len(representatives), len(self._distances), kernel.UNIFORMS))
        drawn = np.moveaxis(self._summed(columns, representatives, False, random), -1, 0)
        known, pulsars = self.marginalised.distances, self.marginalised.noise.pulsars
        pairs = zip(pulsars.tolist(), drawn[kernel.LEVEL].T.clip(1e-12, 1 - 1e-12), strict=True)
        # The kernel's term is a cosine of its longitude. A source's is minus the Earth's response.
        sine, cosine, _ = responses(sources_of(columns), self._patterns(columns))
        phase = drawn[kernel.LONGITUDE] + 2 * drawn[kernel.ANOMALY] + np.arctan2(-sine, -cosine)
        own = {
            "pulsar_distance": np.transpose(
                [distance_quantiles(known[p], one) for p, one in pairs]
            ),
            "pulsar_phase": phase % (2 * np.pi),
            "pulsar_anomaly": drawn[kernel.ANOMALY],
        }
        return CompletedDraws(own, drawn[kernel.SUMMED], drawn[kernel.DRAWN])

    @cached_property
    def _positions(self) -> Array:
        return self.marginalised.positions[self.marginalised.noise.pulsars]

    def _patterns(self, columns: Columns) -> Array:
        return antenna_patterns(columns["ra"], columns["dec"], self._positions)

    def _summed(
        self, columns: Columns, representatives: Array, rough: bool, random: Array | None
    ) -> Array:
        """Sources × pulsars × what the kernel finds."""
        bands, (span, offset) = self._tables.bands, self.marginalised.window
        found = np.empty((len(representatives), len(self._positions), _FOUND))
        if not len(found):
            return found
        last = eccentric_orbit.shrunk_at(offset + span / 2, columns)
        harmonics = last_harmonic(last["eccentricity"], _ROUGHLY_LOST if rough else _LOST)
        nodes = harmonics * last["frequency"] * span / 2 * NODES_PER_CYCLE
        chosen = np.searchsorted([band.nodes for band in bands[:-1]], nodes)

        def of_chunk(rows: Array) -> None:
            own = {name: column[rows] for name, column in columns.items()}
            rest = representatives[rows], rough, None if random is None else random[rows]
            found[rows] = self._of_chunk(bands[chosen[rows[0]]], own, *rest)

        order, chunks = np.argsort(representatives, kind="stable"), []
        for number in np.unique(chosen):
            rows = order[chosen[order] == number]
            chunks += np.array_split(
                rows, -(-len(rows) * bands[number].terms // _ENTRIES_PER_CHUNK)
            )
        thread_map(of_chunk, chunks)
        return found

    def _of_chunk(
        self,
        band: Band,
        columns: Columns,
        representatives: Array,
        rough: bool,
        random: Array | None,
    ) -> Array:
        tables, (span, offset), sources = (
            self._tables,
            self.marginalised.window,
            sources_of(columns),
        )
        nodes, to_terms = chebyshev.transform(band.terms)
        shapes = np.stack(shapes_along(offset + nodes * span / 2, sources, np.float32), axis=1)
        to_terms = (to_terms[:, even_first(band.terms)] / _UNIT).astype(np.float32)
        shapes = (shapes.reshape(-1, band.terms) @ to_terms).reshape(shapes.shape)
        seen = np.stack(responses(sources, self._patterns(columns)), axis=-1)
        earth, rows = seen.astype(np.float32) @ shapes, self._kernel_rows(columns, seen)
        found = np.empty((earth.shape[1], len(earth), _FOUND))
        first = kernel.ROUGH if rough else kernel.FINE if random is None else kernel.FAIR
        efforts = np.array([first, kernel.FINE])
        starts = np.unique(representatives, return_index=True)[1]
        for part in map(slice, starts, [*starts[1:], None]):
            for p, ends in enumerate(tables.ranges[representatives[part][0]].tolist()):
                signals, own = np.ascontiguousarray(earth[part, p]), slice(*ends)
                kernel.log_ratios(
                    rows[p, part],
                    signals,
                    signals @ band.grams[own].reshape(-1, band.terms).T,
                    band.data[own],
                    tables.log_weights[own],
                    tables.loudest[own],
                    tables.waves[: band.nodes],
                    tables.lengths,
                    tables.powers[own],
                    tables.whitened[own],
                    harmonic_table(),
                    self._curve,
                    self._distances[p],
                    kernel.circles(),
                    efforts,
                    rough,
                    _NO_DRAWS if random is None else np.ascontiguousarray(random[part, p]),
                    found[p, part],
                )
        return found.swapaxes(0, 1)

    @cached_property
    def _curve(self) -> Array:
        return np.array(eccentric_orbit.decay()[1:])

    def _kernel_rows(self, columns: Columns, seen: Array) -> Array:
        """Pulsars × sources × the kernel's fields."""
        window = self.marginalised.window
        now = eccentric_orbit.shrunk_at(window.offset, sources_of(columns))
        size = now["amplitude"] / (2 * np.pi * now["frequency"]) / _UNIT
        delays = pulsar_delays(columns["ra"], columns["dec"], self._positions, np.ones(1))
        age = eccentric_orbit.age_of(now["eccentricity"]) - eccentric_orbit.decay().ages[0]
        fields = {
            kernel.TURNS: now["frequency"] * window.span / 2,
            kernel.ECCENTRICITY: now["eccentricity"],
            kernel.AGE: age,
            kernel.ADVANCE_IF_CIRCULAR: eccentric_orbit.periastron_advance(
                {**now, "eccentricity": 0}
            ),
            kernel.REACH: delays / eccentric_orbit.lifetime(now),
            kernel.TURNING: size * np.hypot(seen[..., 0], seen[..., 1]),
            kernel.BREATHING: size * seen[..., 2],
        }
        rows = np.empty((*delays.shape[::-1], len(fields)))
        for field, values in fields.items():
            rows[..., field] = values.T
        return rows
