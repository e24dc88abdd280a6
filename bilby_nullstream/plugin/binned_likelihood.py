"""A model's likelihood by named parameters, at any frequency, for samplers other than ours.

Each bin's tables are made when a source first falls in it.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MAX_FREQUENCY, MIN_FREQUENCY, check_frequency
from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings, bin_draws
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import (
    CHIRP_MASSES,
    Distribution,
    SourcePrior,
    bin_frequency,
    bin_number,
)
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.circular.fringes.lag_likelihood import log_gains
from bilby_nullstream.signals.circular.likelihood import BinaryLikelihood
from bilby_nullstream.signals.circular.signal import CircularBinary

Columns = Mapping[str, Any]
_TRIAL = SamplerSettings(draws=100, live_points=400)
_FIXED = math.inf  # the number of the bin that a fixed frequency has to itself


class _Cells:
    """A bin's cells of the background as plain lists, which are quicker for one value."""

    def __init__(self, part: BinaryLikelihood) -> None:
        noise = part.marginalised.noise
        edges = np.array([(*cell.amplitudes, *cell.gammas) for cell in noise.cells])
        self._amplitudes, self._gammas = (np.unique(edges[:, k : k + 2]).tolist() for k in (0, 2))
        amplitudes, gammas = (
            np.convolve(one, [0.5, 0.5], "valid") if len(one) > 1 else one
            for one in (self._amplitudes, self._gammas)
        )
        cells = np.array([noise.cell_at(amplitudes, gamma) for gamma in gammas])
        self._representatives = part.representative_of[cells].tolist()
        self._offsets = part.log_ratio_offsets[cells].tolist()

    def at(self, amplitude: float, gamma: float) -> tuple[int, float]:
        """The representative of the cell that holds this background, and the cell's offset."""
        row = bisect_left(self._gammas, gamma, 1, len(self._offsets)) - 1
        column = bisect_left(self._amplitudes, amplitude, 1, len(self._offsets[row])) - 1
        return self._representatives[row][column], self._offsets[row][column]


class BinnedLikelihood:
    """ln L − ln L(noise), with the noise in groups and the background uncorrelated.

    The groups are fitted to the posterior under ``prior``, if there is one. ``frequencies`` is the
    range that is expected, and ``background`` has a free background's priors.
    """

    def __init__(
        self,
        model: Model[CircularBinary],
        prior: SourcePrior | None,
        frequencies: tuple[float, float] | None,
        background: Mapping[str, Distribution],
    ) -> None:
        self.model = model = model.reaching(frequencies[1]) if frequencies else model
        self.prior, self.background = prior, background
        self._fixed = frequencies[0] if frequencies and frequencies[0] == frequencies[1] else None
        self._heaviest = prior.heaviest if prior else CHIRP_MASSES[1]
        self._bins: dict[float, BinaryLikelihood] = {}
        self._cells: dict[BinaryLikelihood, _Cells] = {}
        self._cover(frequencies[1] if frequencies else 2 / model.window.span)

    def _cover(self, frequency: float) -> None:
        reach = {"frequency": frequency, "chirp_mass": self._heaviest}
        self.marginalised = self.model.marginalised_for(SourcePrior(reach, self.background))
        self._highest = frequency

    def _bin(self, number: float, heaviest: float) -> BinaryLikelihood:
        if heaviest > self._heaviest * (1 + 1e-9):
            self._heaviest, self._highest = 2 * heaviest, 0.0
            self._bins.clear()
            self._cells.clear()
        if number not in self._bins:
            low = high = self._fixed or math.nan
            if number != _FIXED:
                low, high = (bin_frequency(number + k, self.model.window.span) for k in (0, 1))
            if high > self._highest:
                self._cover(high)
            frequency = Distribution.power_law(low, high) if high > low else low
            reach = SourcePrior({"frequency": frequency, "chirp_mass": self._heaviest})
            self._bins[number] = self._fitted(
                self.model.signal.likelihood(self.marginalised, reach)
            )
        return self._bins[number]

    def _fitted(self, part: BinaryLikelihood) -> BinaryLikelihood:
        """With its groups fitted to the posterior, which a quick run finds."""
        if (prior := self.prior) is None or part.marginalised.noise.is_fixed:
            return part
        mass = float(part.low == part.high)
        if frequency := prior.free.get("frequency"):
            within, mass = frequency.between(part.low, part.high)
            prior = prior.with_values(frequency=within)
        if not (mass > 0 and self.model.allowed_share(prior) > 0):
            return part
        trial = self.model.signal.kernel(part.marginalised, prior)
        found = bin_draws(trial, np.random.default_rng(0), _TRIAL)[1]
        if found.fitted is None:
            return part
        padded = np.pad(found.fitted, [(0, 0), (0, 0), (0, part.extent.terms)])
        return replace(
            part, marginalised=found.marginalised, fitted=padded[..., : part.extent.terms]
        )

    def _check(self, source: list[float]) -> None:
        """The kernel indexes its tables with these, unchecked."""
        if not abs(sum(source)) < 1e100:
            raise InputError("a source's parameters must be finite")
        if not MIN_FREQUENCY <= source[2] <= MAX_FREQUENCY:
            check_frequency(source[2])
        self.model.window.check_frequency(source[2])
        if not (source[7] >= 0 and 0 <= source[3] <= 1):
            raise InputError(
                "a source needs an amplitude and a chirp mass in solar masses that are not "
                f"negative, not {source[3]:g} and {source[7]:g}"
            )

    def _given_background(self, columns: Columns) -> tuple[Any, Any] | None:
        """A free background's log10 A and slope, if they are given."""
        free = self.model.array.background
        if not isinstance(free, FreeBackground) or BACKGROUND_PARAMETERS[0] not in columns:
            return None
        amplitude, gamma = columns[BACKGROUND_PARAMETERS[0]], free.gamma
        _check_background(amplitude, free.log10_amplitude)
        if isinstance(free.gamma, tuple):
            _check_background(gamma := columns[BACKGROUND_PARAMETERS[1]], free.gamma)
        return amplitude, gamma

    def _given_cells(self, part: BinaryLikelihood, columns: Columns) -> Array | None:
        """Each row's cell of a free background, if its parameters are given."""
        given = self._given_background(columns)
        return None if given is None else part.marginalised.noise.cell_at(*given)

    def _at_every_cell(self, part: BinaryLikelihood, sources: Array) -> Array:
        """Cells × sources: terms whose exponentials sum to the likelihood ratio."""
        representatives = [
            np.full(len(sources), k) for k in range(part.representative_of.max() + 1)
        ]
        totals = np.array([part.of_rows(sources, one).sum(axis=1) for one in representatives])
        return totals[part.representative_of] + part.log_offsets[:, None]

    def _log_ratios_in(self, part: BinaryLikelihood, sources: Array, columns: Columns) -> Array:
        if (cells := self._given_cells(part, columns)) is None:
            return np.logaddexp.reduce(self._at_every_cell(part, sources), axis=0)
        totals = part.of_rows(sources, part.representative_of[cells]).sum(axis=1)
        return totals + part.log_ratio_offsets[cells]

    def _by_bin(
        self, columns: Columns
    ) -> Iterator[tuple[Array, BinaryLikelihood, Array, dict[str, Array]]]:
        """Each bin's rows, their sources and their columns. Binaries that double are in none."""
        sources = np.column_stack(np.broadcast_arrays(*self.model.signal.source(columns)))
        for extreme in (sources.min(axis=0), sources.max(axis=0)):
            self._check(list(extreme))
        frequencies, window = sources[:, 2], self.model.window
        numbers = np.floor(bin_number(frequencies, window.span))
        numbers[frequencies == self._fixed] = _FIXED
        allowed = sources[:, 7] <= window.heaviest(frequencies)
        for number in np.unique(numbers)[::-1]:  # the highest first, to reduce the data once
            if len(rows := np.flatnonzero((numbers == number) & allowed)):
                part = self._bin(float(number), sources[rows, 7].max())
                yield rows, part, sources[rows], {name: one[rows] for name, one in columns.items()}

    def log_ratio(self, parameters: Columns) -> float:
        """For one source. A background whose parameters are not given is summed out."""
        self._check(source := self.model.signal.source(parameters))
        frequency, mass, window = source[2], source[7], self.model.window
        if mass > window.heaviest(frequency):
            return -math.inf
        is_fixed = frequency == self._fixed
        part = self._bin(_FIXED if is_fixed else bin_number(frequency, window.span) // 1, mass)
        if (given := self._given_background(parameters)) is not None:
            if part not in self._cells:
                self._cells[part] = _Cells(part)
            representative, offset = self._cells[part].at(*given)
            return part.of_one(source, representative) + offset
        if len(part.log_offsets) == 1:
            return part.of_one(source, 0) + float(part.log_offsets[0])
        return float(self._log_ratios_in(part, np.array([source], float), parameters)[0])

    def log_ratios(self, columns: Columns) -> Array:
        """The same for columns of one length."""
        values = np.full(len(columns["ra"]), -math.inf)
        for rows, part, sources, own in self._by_bin(columns):
            values[rows] = self._log_ratios_in(part, sources, own)
        return values

    def by_pulsar(self, columns: Columns) -> Array:
        """Rows × pulsars, under the given background or else the likeliest."""
        values = np.full((len(columns["ra"]), len(self.model.array)), -math.inf)
        for rows, part, sources, own in self._by_bin(columns):
            if (cells := self._given_cells(part, own)) is None:
                cells = self._at_every_cell(part, sources).argmax(axis=0)
            values[rows] = part.of_rows(sources, part.representative_of[cells])
        return values

    def connected_log_ratios(self, columns: Columns) -> Array:
        """:meth:`log_ratios`, with the pulsar terms' phases tied to precise distances."""
        values = np.full(len(columns["ra"]), -math.inf)
        for rows, part, sources, own in self._by_bin(columns):
            representatives = range(part.representative_of.max() + 1)
            gains = np.array([log_gains(part, own, one) for one in representatives])
            terms = self._at_every_cell(part, sources) + gains[part.representative_of]
            if (cells := self._given_cells(part, own)) is None:
                values[rows] = np.logaddexp.reduce(terms, axis=0)
            else:
                offsets = part.log_ratio_offsets - part.log_offsets
                values[rows] = terms[cells, np.arange(len(rows))] + offsets[cells]
        return values

    def completed(self, columns: Columns, repeats: int, rng: np.random.Generator) -> Draws:
        """Each row so many times, with what is summed out and a weight for the exact model.

        The column ``sample`` says which row each draw came from.
        """
        table = {name: np.repeat(values, repeats) for name, values in columns.items()}
        table["sample"] = np.arange(len(table["ra"])) // repeats
        found = []
        for _, part, sources, own in self._by_bin(table):
            if (cells := self._given_cells(part, own)) is None:
                terms = self._at_every_cell(part, sources)
                cells = np.argmax(terms + rng.gumbel(size=terms.shape), axis=0)
            found.append(part.completed(own, cells, self.background, rng))
        if not found:
            raise InputError("every one of these binaries would double its frequency")
        return Draws.concatenate(found)


def _check_background(values: Any, bounds: tuple[float, float]) -> None:
    least, most = (values,) * 2 if isinstance(values, float) else (np.min(values), np.max(values))
    if not bounds[0] - 1e-9 <= least <= most <= bounds[1] + 1e-9:
        raise InputError(f"a background parameter is outside its bounds, {bounds}")
