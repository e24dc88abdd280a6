"""Red noise, DM noise and loud sinusoids, fitted on a Gram matrix while white noise is fixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.fitting.ascent import climb
from bilby_nullstream.noise.sinusoids import sinusoid_columns

AMPLITUDE_BOUNDS = (-20.0, -9.0)
GAMMA_BOUNDS = (0.0, 7.0)

_TOLERANCE = 0.005
_LARGEST_STEP = (0.8, 1.5)
_GAMMAS_SCANNED = (0.9, 2.6, 4.4, 6.1)
_PURITIES_SCANNED = (0.2, 0.7, 2.0, 6.0)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Basis functions whose variances are ``shape`` × 10^(2 level) × exp(−``tilt`` × steepness).

    ``values`` holds the level and the steepness, which for a power law are log10 A and γ, and
    ``bounds`` holds their lowest and then their highest. A fixed term has no values. Only the
    first ``used`` columns count, so that a term can be tried with fewer modes, or none, on one
    Gram matrix. ``law`` is the power law that it stands for, or ``frequency`` the sinusoid's.
    """

    columns: Array
    shape: Array
    used: int
    tilt: Array = field(default_factory=lambda: np.empty(0))
    values: Array = field(default_factory=lambda: np.empty(0))
    bounds: Array = field(default_factory=lambda: np.empty((2, 0)))
    law: PowerLaw | None = None
    frequency: float | None = None

    @classmethod
    def fixed(cls, term: components.LowRankNoise, pulsar: Pulsar) -> "Spectrum":
        """A term that is not fitted."""
        variances = components.term_variances(term)
        return cls(_columns(term, pulsar), variances, len(variances))

    @classmethod
    def power_law(cls, law: PowerLaw, pulsar: Pulsar) -> "Spectrum":
        """A power law, starting from its own values."""
        spanned = replace(law, span=law.span or pulsar.span)
        flat, sloped = (
            components.term_variances(replace(spanned, log10_amplitude=-14, gamma=gamma))
            for gamma in (0, 1)
        )
        bounds = np.transpose([AMPLITUDE_BOUNDS, GAMMA_BOUNDS])
        values = np.clip([law.log10_amplitude, law.gamma], *bounds)
        columns, tilt = _columns(spanned, pulsar), np.log(flat / sloped)
        return cls(columns, flat * 1e28, len(flat), tilt, values, bounds, law)

    @classmethod
    def sinusoid(cls, frequency: float, pulsar: Pulsar) -> "Spectrum":
        """A sinusoid whose level is log10 of seconds, and whose steepness says how pure it is."""
        columns = sinusoid_columns(pulsar.toas, frequency)
        degrees = np.arange(columns.shape[1]) // 2
        values, bounds = np.array([-10.0, 4.0]), np.array([[-10.0, 0.0], [-2.0, 12.0]])
        count = len(degrees)
        return cls(columns, np.ones(count), count, degrees, values, bounds, frequency=frequency)

    @property
    def jacobian(self) -> Array:
        """The derivatives of the used columns' log variances, as columns × values."""
        if not len(self.values):
            return np.empty((self.used, 0))
        return np.column_stack([np.full(self.used, math.log(100)), -self.tilt[: self.used]])

    @property
    def variances(self) -> Array:
        """Those of the used columns."""
        return self.shape[: self.used] * np.exp(self.jacobian @ self.values)

    def with_modes(self, modes: int, pulsar: Pulsar) -> "Spectrum":
        """The same power law, carried on to more modes."""
        assert self.law is not None
        longer = Spectrum.power_law(replace(self.law, modes=modes), pulsar)
        return replace(longer, values=self.values, law=self.law)

    def trimmed(self) -> "Spectrum":
        """Without the columns that are not used."""
        return replace(self, columns=self.columns[:, : self.used])


def _columns(term: components.LowRankNoise, pulsar: Pulsar) -> Array:
    return components.term_columns(term, pulsar, pulsar.toas.min())


def _places(spectra: Sequence[Spectrum]) -> list[Array]:
    """Where each one's used columns are in the Gram matrix."""
    starts = np.cumsum([0, *(one.columns.shape[1] for one in spectra)])
    return [start + np.arange(one.used) for start, one in zip(starts, spectra, strict=False)]


class SpectraPoint:
    """ln L, less the white noise's determinant, from a reduced Gram matrix H of the spectra.

    With S the standard deviations, A = I + S H S and c = A⁻¹ S H_d, the derivative by a column's
    log variance is (c² − M) / 2 on the diagonal of M = I − A⁻¹, and Fisher's information is M² / 2.
    """

    def __init__(self, gram: Array, spectra: Sequence[Spectrum]) -> None:
        self.gram, self.spectra = gram, list(spectra)
        self.values: Array = np.concatenate([[], *(one.values for one in spectra)])
        self.variances: Array = np.concatenate([[], *(one.variances for one in spectra)])
        self.bounds: Array = np.hstack([np.empty((2, 0)), *(one.bounds for one in spectra)])
        self._places = np.concatenate([np.empty(0, int), *_places(spectra)])
        self._sigmas = np.sqrt(self.variances)
        is_whole = len(self._places) == len(gram) - 1
        matrix = gram[:-1, :-1] if is_whole else gram[np.ix_(self._places, self._places)]
        matrix = self._sigmas[:, None] * matrix * self._sigmas
        matrix[np.diag_indices_from(matrix)] += 1
        self._root = np.linalg.cholesky(matrix)
        self._explained = self._absorb(gram[self._places, -1:])[:, 0]
        self.chi2 = float(gram[-1, -1] - self._explained @ self._explained)
        self.height = -self.chi2 / 2 - float(np.log(self._root.diagonal()).sum())

    def _absorb(self, products: Array) -> Array:
        if not len(products):
            return products
        scaled = self._sigmas[:, None] * products
        return linalg.solve_triangular(self._root, scaled, lower=True, check_finite=False)

    @property
    def jacobian(self) -> Array:
        """The derivatives of all the log variances, as columns × values."""
        return linalg.block_diag(np.empty((0, 0)), *(one.jacobian for one in self.spectra))

    def slope(self) -> tuple[Array, Array]:
        """The gradient and Fisher's information."""
        jacobian = self.jacobian
        if not jacobian.size:
            return np.zeros(len(self.values)), np.zeros((len(self.values),) * 2)
        inverse_root = linalg.lapack.dtrtri(self._root, lower=1)[0]
        seen = np.eye(len(inverse_root)) - inverse_root.T @ inverse_root
        coefficients = self._explained @ inverse_root
        gradient = (coefficients**2 - seen.diagonal()) @ jacobian / 2
        return gradient, jacobian.T @ seen**2 @ jacobian / 2

    def reach(self) -> tuple[Array, Array]:
        """The bounds of one step. Where a term is faint, Newton's step is far too long."""
        step = np.resize(_LARGEST_STEP, len(self.values))
        return np.clip(self.values - step, *self.bounds), np.clip(self.values + step, *self.bounds)

    def moved(self, values: Array) -> "SpectraPoint":
        """The same spectra with other values."""
        parts = np.split(values, np.cumsum([len(one.values) for one in self.spectra])[:-1])
        pairs = zip(self.spectra, parts, strict=True)
        return SpectraPoint(self.gram, [replace(one, values=part) for one, part in pairs])

    def changed(self, index: int, **changes: object) -> "SpectraPoint":
        """With one spectrum changed."""
        spectra = list(self.spectra)
        spectra[index] = replace(spectra[index], **changes)  # type: ignore[arg-type]
        return SpectraPoint(self.gram, spectra)

    def climbed(self) -> "SpectraPoint":
        """The nearest peak."""
        return climb(self, SpectraPoint.moved, _TOLERANCE)

    def scanned(self, indices: Sequence[int]) -> "SpectraPoint":
        """Move these spectra in turn to the best of a grid, if that is higher, and then climb."""
        point = self
        for index in indices:
            if point.spectra[index].used:
                point = point._scan(index)
        return point.climbed()

    def _scan(self, index: int) -> "SpectraPoint":
        """With the other spectra marginalised, one eigendecomposition gives every level."""
        one, others = self.spectra[index], self.changed(index, used=0)
        places = np.append(_places(self.spectra)[index], -1)
        absorbed = others._absorb(self.gram[np.ix_(others._places, places)])
        gram = self.gram[np.ix_(places, places)] - absorbed.T @ absorbed
        levels = np.arange(one.bounds[0, 0], one.bounds[1, 0], 0.1)
        best_gain, best = self.height - others.height, None
        for steepness in _GAMMAS_SCANNED if one.law else _PURITIES_SCANNED:
            sigmas = np.sqrt(replace(one, values=np.array([0, steepness])).variances)
            powers, vectors = np.linalg.eigh(sigmas[:, None] * gram[:-1, :-1] * sigmas)
            kept = powers > max(1e-13 * powers[-1], 0)
            squares = ((sigmas * gram[:-1, -1]) @ vectors[:, kept]) ** 2 / powers[kept]
            ratios = np.outer(100.0**levels, powers[kept])
            gains = (ratios / (1 + ratios) @ squares - np.log1p(ratios).sum(axis=1)) / 2
            if gains.max() > best_gain:
                best_gain, best = gains.max(), np.array([levels[gains.argmax()], steepness])
        try:
            trial = self if best is None else self.changed(index, values=best)
        except np.linalg.LinAlgError:  # too loud to be weighted
            return self
        return max(self, trial, key=lambda point: point.height)
