"""Each pulsar's likelihood in one bin, summed over the noise that the other bins would allow."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import Background, FreeBackground, PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.noise import components
from bilby_nullstream.noise.inner_product import sinusoids
from bilby_nullstream.noise.reduced import weighted

#: A table's axes are ln(1 + (r − a)²/v) and ln(1 + 2ra/v), for a residual r = |z − s|, a pulsar
#: term of size a, and the least variance v.
MISS_STEP, RING_STEP = 0.2, 1.0
_MISSES, _RINGS = np.expm1(MISS_STEP * np.arange(80)), np.expm1(RING_STEP * np.arange(17))
_RATIO_STEP, _RATIOS = 0.4, 40  # of the noise's variance to the least, in the logarithm
_HARMONICS, _AMPLITUDE_CELLS, _SLOPE_CELLS = 10, 60, 7
_OFFSETS = 0.2 * np.sinh(np.arange(-14, 15) / 3)  # of the background's log10 A from the truth
_UNLIKELY = 25.0  # in ln of a background's weight
_QUADRUPOLE = 5 / 16  # of a Hellings-Downs background's power in a pulsar
_BLIND = 1e-6  # in s⁻²: the precision of a pulsar that has none


class BinNoise(NamedTuple):
    """Each pulsar's true E|n|² in s², and what a search would believe of it.

    It is its ``own``, plus what is ``shared`` through the background's quadrupole. For each of the
    background's likely levels there is its amplitude over the true one, ln of its
    weight, each pulsar's ``least`` variance of its own, and its table of ln L.
    """

    own: Array
    shared: Array
    factors: Array
    log_weights: Array
    least: Array
    tables: Array

    def of_pulsars(self, part: slice) -> "BinNoise":
        least, tables = (np.ascontiguousarray(one[:, part]) for one in (self.least, self.tables))
        return self._replace(
            own=self.own[part], shared=self.shared[part], least=least, tables=tables
        )

    def quadrupoles(self, positions: Array) -> Array:
        """Pulsars × 5: what five unit normals add to a sine or a cosine, at the true level."""
        x, y, z = positions.T
        harmonics = [x * y, x * z, y * z, (x * x - y * y) / 2, (3 * z * z - 1) / 12**0.5]
        return np.column_stack(harmonics) * np.sqrt(3 * self.shared / 2)[:, None]


def bin_noise(
    truth: PulsarArray,
    frequency: float,
    red_noise: FreeRedNoise | None,
    background: FreeBackground | None,
) -> BinNoise:
    """For an array whose noise is ``truth``'s, to an analysis that has these parts of it free.

    A noise model's weight is its expected likelihood, once a sinusoid is fitted at ``frequency``.
    """
    stated, span = truth.background, truth.span
    assert not isinstance(stated, FreeBackground)
    if stated and stated.correlations not in ("none", "hd"):  # of which the quadrupole is kept
        raise InputError(
            f"this forecast takes correlations 'hd' or 'none', not {stated.correlations!r}"
        )
    if truth.shared_errors:
        raise InputError("this forecast takes no shared error; the paper's model does")
    apart, processes = components.common_terms(truth)
    correlated = processes[0].spectrum if processes else None
    common = [correlated] if correlated else apart
    log_weights, scales = _backgrounds(stated, background)
    harmonics = _harmonics(frequency * span)
    spectra, powers = _red_noise_cells(red_noise, harmonics / span, span)
    whole = (
        _power_law(correlated.log10_amplitude, correlated.gamma, frequency, span)
        if correlated
        else 0.0
    )

    own, shared = np.zeros((2, len(truth)))
    least, shares = (
        np.zeros((len(scales), len(truth))),
        np.zeros((len(scales), len(truth), _RATIOS)),
    )
    for p, pulsar in enumerate(truth):
        seen = _Compressed.of(
            pulsar, common, bool(red_noise), np.append(harmonics / span, frequency)
        )
        log_l, variances = seen.expected(scales, spectra, powers)
        log_weights = log_weights + special.logsumexp(log_l, axis=1)
        # A short pulsar hears more than the whole span's, but only because its bins are wider.
        heard = seen.variance(seen.background) - seen.variance(seen.background[:, :0])
        shared[p] = _QUADRUPOLE * np.clip(heard, 0, whole)
        own[p] = seen.variance(np.hstack([seen.background, seen.red_noise])) - shared[p]
        variances = np.maximum(variances - scales[:, None] * shared[p], variances / 2)
        least[:, p] = variances.min(axis=1)
        shares[:, p] = _on_the_ratios(variances / least[:, [p]], special.softmax(log_l, axis=1))
    likely = log_weights > log_weights.max() - _UNLIKELY
    believed = np.sqrt(scales[likely]), special.log_softmax(log_weights[likely]), least[likely]
    return BinNoise(own, shared, *believed, _tables(shares[likely], least[likely]))


class _Compressed(NamedTuple):
    """A pulsar's whitened series, in a basis of some Fourier ``modes`` and the ``sinusoid``.

    The true ``background`` and ``red_noise`` have columns of unit variance.
    """

    modes: Array
    sinusoid: Array
    background: Array
    red_noise: Array

    @classmethod
    def of(
        cls, pulsar: Pulsar, common: list[PowerLaw], free_red: bool, frequencies: Array
    ) -> "_Compressed":
        """The last frequency is the sinusoid's. Red noise that is not free is whitened away."""
        whiten, start = weighted(pulsar, free_red).weighting.whiten, pulsar.toas.min()
        basis, columns = np.linalg.qr(whiten(sinusoids(pulsar.toas - start, frequencies)))

        def root(terms: list[PowerLaw]) -> Array:
            parts = [
                components.term_columns(term, pulsar, start)
                * components.term_variances(term) ** 0.5
                for term in terms
            ]
            return basis.T @ whiten(np.hstack(parts)) if parts else columns[:, :0]

        terms = components.low_rank_terms(pulsar) if free_red else []
        red = [term for term in terms if isinstance(term, PowerLaw) and term.kind == "red"]
        return cls(columns[:, :-2], columns[:, -2:], root(common), root(red))

    def variance(self, noise: Array) -> float:
        """E|n|² of the fitted sinusoid, with this noise too."""
        axes, sizes = _principal(noise)
        return 4 / (np.sum((axes.T @ self.sinusoid) ** 2 / (1 + sizes[:, None])) + _BLIND)

    def expected(self, scales: Array, spectra: Array, powers: Array) -> tuple[Array, Array]:
        """The mean ln L, and E|n|², for the background's scales × the red noise's cells.

        With covariance K and y = sᵀK⁻¹s, −2 ln L is ln det K + ln det y + the χ² after the fit.
        """
        axes, sizes = _principal(self.background)
        roots = np.sqrt(1 + np.multiply.outer(scales, sizes))
        whitening = (axes.T / roots[..., None])[:, None]
        modes = whitening @ self.modes * np.sqrt(spectra.repeat(2, axis=1))[:, None]
        values, vectors = np.linalg.eigh(modes @ modes.swapaxes(-1, -2))
        # Each is scales × slopes × ..., in the basis where K is diagonal for every power.
        turned = vectors.swapaxes(-1, -2) @ whitening
        true = turned @ np.hstack([np.eye(len(axes)), self.background, self.red_noise])
        true, sinusoid = true @ true.swapaxes(-1, -2), (turned @ self.sinusoid).swapaxes(-1, -2)
        inverse = 1 / (1 + powers[:, None] * np.maximum(values, 0)[..., None, :])
        weighted_sinusoid = inverse[..., None, :] * sinusoid[:, :, None]
        y = weighted_sinusoid @ sinusoid[:, :, None].swapaxes(-1, -2)
        precision = np.trace(y, axis1=-2, axis2=-1) + _BLIND
        y += 1e-9 * precision[..., None, None] * np.eye(2)  # the timing fit may leave one phase
        fitted = weighted_sinusoid @ true[:, :, None] @ weighted_sinusoid.swapaxes(-1, -2)
        chi2 = np.einsum("lsak,lskk->lsa", inverse, true)
        chi2 -= np.trace(np.linalg.solve(y, fitted), axis1=-2, axis2=-1)
        log_det = 2 * np.log(roots).sum(axis=1)[:, None, None] - np.log(inverse).sum(axis=-1)
        log_l = -(log_det + np.linalg.slogdet(y)[1] + chi2) / 2
        return log_l.reshape(len(scales), -1), 4 / precision.reshape(len(scales), -1)


def _principal(root: Array) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues of root rootᵀ."""
    axes, sizes, _ = np.linalg.svd(np.hstack([root, np.zeros((len(root), len(root)))]), False)
    return axes, sizes**2


def _harmonics(cycles: float) -> Array:
    """The lowest, which say most of red noise, and those about a frequency of so many cycles."""
    first = max(round(cycles) - _HARMONICS // 2, _HARMONICS + 1)
    return np.r_[1 : _HARMONICS + 1, first : first + _HARMONICS]


def _backgrounds(truth: Background | None, free: FreeBackground | None) -> tuple[Array, Array]:
    """For each level, ln of its prior, and its power over the true one's."""
    if truth is None or free is None:
        return np.zeros(1), np.ones(1)
    low, high = free.log10_amplitude
    levels = np.unique(np.clip(truth.log10_amplitude + _OFFSETS, low, high))
    widths = np.diff([low, *(levels[1:] + levels[:-1]) / 2, high])
    return np.log(widths), 100 ** (levels - truth.log10_amplitude)


def _red_noise_cells(
    free: FreeRedNoise | None, frequencies: Array, span: float
) -> tuple[Array, Array]:
    """Equally likely slopes' variances at these frequencies, and equally likely factors on them."""
    if free is None:
        return np.zeros((1, len(frequencies))), np.zeros(1)
    gammas = _middles(free.gamma, _SLOPE_CELLS)
    spectra = np.array([_power_law(-10, gamma, frequencies, span) / 2 for gamma in gammas])
    return spectra, 100 ** (_middles(free.log10_amplitude, _AMPLITUDE_CELLS) + 10)


def _power_law(log10_amplitude: float, gamma: float, frequencies: Numbers, span: float) -> Numbers:
    """E|n|² of a mode."""
    first = components.term_variances(PowerLaw(log10_amplitude, gamma, 1, span=span)).sum()
    return first * (frequencies * span) ** -gamma


def _middles(bounds: tuple[float, float], count: int) -> Array:
    return np.linspace(*bounds, 2 * count + 1)[1::2]


def _on_the_ratios(ratios: Array, weights: Array) -> Array:
    """Each row's weights, shared between the two nearest of the standard ratios."""
    place = np.minimum(np.log(ratios) / _RATIO_STEP, _RATIOS - 1)
    nearness = np.maximum(1 - np.abs(place[..., None] - np.arange(_RATIOS)), 0)
    return np.einsum("lc,lck->lk", weights, nearness)


def _tables(shares: Array, least: Array) -> Array:
    """ln Σ share × exp(−(r² + a²)/v) I₀(2ra/v) / v, which is the mean over the phase."""
    ratios = np.exp(_RATIO_STEP * np.arange(_RATIOS))
    rings = special.i0e(_RINGS / ratios[:, None]) / ratios[:, None]
    tables = np.empty((*least.shape, len(_MISSES), len(_RINGS)), np.float32)
    for level, own in enumerate(shares):
        with np.errstate(divide="ignore"):
            exponents = np.log(own)[:, None, :] - _MISSES[:, None] / ratios
        top = exponents.max(axis=-1, keepdims=True)
        tables[level] = np.log(np.exp(exponents - top) @ rings / least[level, :, None, None]) + top
    return tables
