"""The noise-weighted inner product of a whole array, with its timing models marginalised."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import check_frequency
from bilby_nullstream.noise import components
from bilby_nullstream.noise.correlated import CorrelatedStage
from bilby_nullstream.noise.products import Products
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting

_ENTRIES_PER_CHUNK = 2**21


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


class NoiseWeighting:
    """(a|b) for series given as one array a pulsar. Time and memory are linear in the TOAs.

    ``previous`` is the weighting of the same pulsars with other residuals or other noise. The
    work that they share, the white-noise stage above all, is not repeated.
    """

    def __init__(self, array: PulsarArray, previous: "NoiseWeighting | None" = None) -> None:
        self.array = array
        common, correlated = components.background_terms(array)
        self._common: list[components.PowerLaw] = common
        earlier = {one.pulsar.name: one for one in previous.pulsars} if previous else {}
        self.pulsars: list[PulsarWeighting] = []
        for pulsar in array:
            one = earlier.get(pulsar.name)
            if not (previous and one and one.pulsar is pulsar and previous._common == common):
                one = PulsarWeighting(pulsar, [*components.low_rank_terms(pulsar), *common], one)
            self.pulsars.append(one)
        self._correlated: CorrelatedStage | None = None
        if correlated:
            stage = previous._correlated if previous else None
            self._correlated = CorrelatedStage(self.pulsars, array.positions, correlated, stage)

    @cached_property
    def residuals(self) -> list[Array]:
        """The data d: each pulsar's residuals, less its dips."""
        return [pulsar.residuals - components.dip_residuals(pulsar) for pulsar in self.array]

    @cached_property
    def _whitened_data(self) -> tuple[list[Array], Array]:
        return self._whiten(self.residuals)

    def _whiten(self, series: Sequence[Array]) -> tuple[list[Array], Array]:
        """Each pulsar's whitened columns, and what a correlated background absorbs of them."""
        pairs = zip(self.pulsars, series, strict=True)
        own = [one.whiten(np.reshape(part, (len(part), -1))) for one, part in pairs]
        if self._correlated is None:
            return own, np.empty((0, own[0].shape[1]))
        overlaps = [self._correlated.overlap(index, part) for index, part in enumerate(own)]
        return own, self._correlated.absorbed(np.vstack(overlaps))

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
        return self._dot(self._whitened_data, self._whitened_data)

    @property
    def log_noise_likelihood(self) -> float:
        """ln L of noise alone, up to a constant that depends only on the timing models."""
        stages = [*self.pulsars, *([self._correlated] if self._correlated else [])]
        log_determinant = sum(stage.log_determinant for stage in stages)  # type: ignore[attr-defined]
        dof = sum(one.white.dof for one in self.pulsars)
        return -0.5 * (self.chi2 + log_determinant + dof * math.log(2 * math.pi))

    @cached_property
    def fits(self) -> list[NoiseFit]:
        """How well each pulsar, taken alone, fits its noise model and the background."""
        correlated = components.background_terms(self.array)[1]
        fits: list[NoiseFit] = []
        for one, whitened in zip(self.pulsars, self._whitened_data[0], strict=True):
            if correlated:
                terms = [*components.low_rank_terms(one.pulsar), correlated]
                residuals = self.residuals[len(fits)]
                whitened = PulsarWeighting(one.pulsar, terms, one).whiten(residuals)
            fits.append(NoiseFit(one.pulsar.name, float(np.sum(whitened**2)), one.white.dof))
        return fits

    def products(self, frequency: float, data: Sequence[Array] | None = None) -> Products:
        """The products at one frequency; see :meth:`spectrum`."""
        return self.spectrum([frequency], data)[0]

    def spectrum(
        self, frequencies: Sequence[float] | Array, data: Sequence[Array] | None = None
    ) -> list[Products]:
        """The products at each frequency, with phases counted from the reference time.

        ``data`` stands in for the residuals. If each pulsar's is TOAs × k, x is a batch of k.
        """
        frequencies = np.array([check_frequency(frequency) for frequency in frequencies])
        whitened = self._whitened_data if data is None else self._whiten(data)
        batch = () if data is None else np.shape(data[0])[1:]
        step = max(1, _ENTRIES_PER_CHUNK // max(len(pulsar.toas) for pulsar in self.array))
        return [
            Products(float(frequency), x.reshape(*batch, -1, 2), y)
            for start in range(0, len(frequencies), step)
            for frequency, x, y in self._products(frequencies[start : start + step], *whitened)
        ]

    def _products(
        self, frequencies: Array, data: list[Array], data_absorbed: Array
    ) -> list[tuple[float, Array, Array]]:
        xs, ys, overlaps = [], [], []
        for index, one in enumerate(self.pulsars):
            times = one.pulsar.toas - self.array.reference_time
            whitened = one.whiten(sinusoids(times, frequencies))
            pairs = whitened.reshape(len(whitened), -1, 2).transpose(1, 2, 0)
            y = np.einsum("fit,fjt->fij", pairs, pairs)
            seen = _visible(y, one.white.total_weight)
            xs.append(seen @ (whitened.T @ data[index]).reshape(len(y), 2, -1))
            ys.append(seen @ y @ seen)
            if self._correlated:
                overlap = self._correlated.overlap(index, whitened).reshape(-1, len(y), 2)
                overlaps.append(overlap.transpose(1, 0, 2) @ seen)

        results = []
        for index, frequency in enumerate(frequencies):
            x, y = np.vstack([x[index] for x in xs]).T, np.array([y[index] for y in ys])
            if self._correlated:
                blocks = linalg.block_diag(*(overlap[index] for overlap in overlaps))
                absorbed = self._correlated.absorbed(blocks)
                x, y = x - data_absorbed.T @ absorbed, linalg.block_diag(*y) - absorbed.T @ absorbed
            results.append((frequency, x, y))
        return results


def _visible(y: Array, total_weight: float) -> Array:
    """Projectors that drop any phase of sinusoid of which only rounding error survives the fit."""
    values, vectors = np.linalg.eigh(y)
    kept = values > np.maximum(1e-18 * total_weight, 1e-14 * values[:, 1:])
    return (vectors * kept[:, None, :]) @ vectors.transpose(0, 2, 1)
