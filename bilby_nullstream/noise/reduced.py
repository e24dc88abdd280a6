"""Reduced data: all that an array says about slow signals and red noise, in small matrices.

For each pulsar the columns [Fourier modes | Chebyshev terms | residuals] are weighted once, with
its own noise and its timing model, and their Gram matrix H is kept for as long as the pulsar
lives. Any frequency, any background and any red noise on those modes then need no TOA.
"""

import copy
import threading
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import chebyshev

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import MAX_MATRIX_ENTRIES, check_size
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.chebyshev import terms_for
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting

# What is reduced at the least, so that the next question is likely to be answered already.
USUAL_MODES, USUAL_CYCLES = 30, 18


class NoiseSamples(NamedTuple):
    """Which ``rows`` of a chain some reduced data hold, and their ``log_priors`` in each pulsar.

    ``red_noise`` is log10 A and γ, each pulsars × samples, if it was drawn anew. A row can then
    come several times.
    """

    rows: Array
    log_priors: Array
    red_noise: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False)
class ReducedData:
    """``grams`` is pulsars × columns × columns, with a cosine and a sine for each of ``modes``.

    ``white_grams`` is that of the Chebyshev terms under white noise and the timing model alone.
    ``log_determinants`` are of the pulsars' covariances, and ``dof`` their degrees of freedom.
    With noise ``samples``, ``grams`` and ``log_determinants`` have a second axis for them.
    """

    modes: int
    grams: Array
    white_grams: Array
    log_determinants: Array
    dof: Array
    samples: NoiseSamples | None = None

    @property
    def terms(self) -> int:
        """The number of Chebyshev terms."""
        return self.white_grams.shape[-1]

    @property
    def noise_grams(self) -> Array:
        """The Gram matrices of the modes and the data alone."""
        kept = np.r_[: 2 * self.modes, -1]
        return self.grams[..., kept[:, None], kept]

    def at_samples(self, samples: Array | int) -> "ReducedData":
        """Under one sample for each pulsar, if there are samples."""
        if self.samples is None:
            return self
        place = np.arange(len(self.grams)), samples
        grams, log_determinants = self.grams[place], self.log_determinants[place]
        return replace(self, grams=grams, log_determinants=log_determinants, samples=None)

    def with_red_noise(self, variances: Array) -> "ReducedData":
        """With more noise on the first modes: one row of variances, or one for each pulsar."""
        sigmas = np.sqrt(variances)[..., None]
        width = sigmas.shape[-2]
        overlaps = sigmas * self.grams[..., :width, :]
        return self.with_noise(overlaps, overlaps[..., :width] * np.swapaxes(sigmas, -1, -2))

    def with_noise(self, overlaps: Array, inner: Array) -> "ReducedData":
        """With more noise, whose coefficients on the columns have the covariance RᵀR.

        ``overlaps`` is R H and ``inner`` is R H Rᵀ. By the Woodbury identity, H loses
        H Rᵀ (I + R H Rᵀ)⁻¹ R H.
        """
        try:
            roots = np.linalg.cholesky(inner + np.eye(inner.shape[-1]))
        except np.linalg.LinAlgError as error:
            raise InputError("red noise so far above the white noise cannot be weighted") from error
        absorbed = np.linalg.solve(roots, overlaps)
        gained = 2 * np.log(roots.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
        return replace(
            self,
            grams=self.grams - np.swapaxes(absorbed, -1, -2) @ absorbed,
            log_determinants=self.log_determinants + gained,
        )


class _Gram(NamedTuple):
    """One pulsar's part of the reduced data, for an array with these first and last times."""

    window: tuple[float, float]
    modes: int
    terms: int
    gram: Array
    white_gram: Array


class WeightedPulsar:
    """A pulsar under its own noise. ``previous`` lends the work that it has in common."""

    def __init__(self, pulsar: Pulsar, free_red: bool, previous: PulsarWeighting | None) -> None:
        terms = components.low_rank_terms(pulsar)
        if free_red:
            terms = [t for t in terms if not (isinstance(t, PowerLaw) and t.kind == "red")]
        # A copy, since a reference to the pulsar itself would keep it alive for ever.
        self.weighting = PulsarWeighting(copy.copy(pulsar), terms, previous)
        self._known: _Gram | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        """A lock cannot go to a worker, which makes its own."""
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def holds(self, array: PulsarArray, modes: int, terms: int) -> bool:
        """Whether so many modes and terms are reduced already."""
        known = self._known
        same = known is not None and known.window == (array.start, array.span)
        return bool(known and same and known.modes >= modes and known.terms >= terms)

    def reduced(
        self, array: PulsarArray, modes: int, terms: int, ahead: bool
    ) -> tuple[Array, Array]:
        """The two Gram matrices. With ``ahead``, a visit to the TOAs reduces more than is asked."""
        with self._lock:
            if not self.holds(array, modes, terms):
                most_modes, most_terms = modes, terms
                if ahead:
                    most_modes = max(modes, USUAL_MODES)
                    most_terms = max(terms, int(terms_for(USUAL_CYCLES)))
                if self._known and self.holds(array, 0, 0):
                    most_modes = max(most_modes, self._known.modes)
                    most_terms = max(most_terms, self._known.terms)
                self._known = self._visit(array, most_modes, most_terms)
            known = self._known
        assert known is not None
        kept = np.arange(2 * modes + terms + 1)
        kept[2 * modes :] += 2 * (known.modes - modes)
        kept[-1] = -1
        return known.gram.take(kept, 0).take(kept, 1), known.white_gram[:terms, :terms]

    def _visit(self, array: PulsarArray, modes: int, terms: int) -> _Gram:
        pulsar, span = self.weighting.pulsar, array.span or 1.0
        check_size(pulsar.name, len(pulsar.toas), 2 * modes + terms)
        columns = np.empty((len(pulsar.toas), 2 * modes + terms + 1))
        if modes:
            shape = PowerLaw(-20, 0, modes, span=span)
            columns[:, : 2 * modes] = components.term_columns(shape, pulsar, array.start)
        if terms:
            places = 2 * (pulsar.toas - array.start) / span - 1
            columns[:, 2 * modes : -1] = chebyshev.chebvander(places, terms - 1)
        columns[:, -1] = pulsar.residuals - components.deterministic_delays(pulsar)
        gram, white_gram = self.weighting.grams(columns)
        gram[-1, -1] += self.weighting.dm_chi2
        signal = slice(2 * modes, -1)
        window = array.start, array.span
        return _Gram(window, modes, terms, gram, white_gram[signal, signal].copy())


class _Kept(NamedTuple):
    checksum: object
    by_red_noise: dict[bool, WeightedPulsar]


_kept: "WeakKeyDictionary[Pulsar, _Kept]" = WeakKeyDictionary()


def weighted(
    pulsar: Pulsar, free_red: bool = False, previous: PulsarWeighting | None = None
) -> WeightedPulsar:
    """The pulsar's weighting, made on first use. ``free_red`` leaves out its own red noise."""
    checksum, kept = _checksum(pulsar), _kept.get(pulsar)
    if kept is None or kept.checksum != checksum:
        previous = None if kept else previous
        kept = _kept[pulsar] = _Kept(checksum, {})
    if free_red not in kept.by_red_noise:
        other = kept.by_red_noise.get(not free_red)
        made = WeightedPulsar(pulsar, free_red, other.weighting if other else previous)
        kept.by_red_noise[free_red] = made
    return kept.by_red_noise[free_red]


def _checksum(pulsar: Pulsar) -> object:
    """A pulsar is frozen, but its arrays and dictionaries can still be changed in place."""
    series = pulsar.toas, pulsar.residuals, pulsar.errors, pulsar.radio_frequencies
    sums = [zlib.crc32(np.ascontiguousarray(values).data) for values in series]
    matrices = [pulsar.design_matrix]
    matrices += [part for term in pulsar.noise.extra for part in (term.columns, term.variances)]
    totals = [np.einsum("i...->...", matrix).tobytes() for matrix in matrices]
    white = dict(pulsar.noise.white), dict(pulsar.noise.selected_white)
    dms = fingerprint(pulsar.dm_measurements, pulsar.noise.dm_white)
    return sums, totals, white, dms, [_checksum(one) for one in pulsar.data_sets]


def check_reduced_size(pulsars: int, modes: int, terms: int) -> None:
    """Refuse Gram matrices that would not fit in memory."""
    if pulsars * (2 * modes + terms) ** 2 > MAX_MATRIX_ENTRIES / 2:
        raise InputError(
            f"{pulsars} pulsars with {modes} modes and {terms} signal terms are past the limit "
            f"of {MAX_MATRIX_ENTRIES // 2:,} numbers; use a lower frequency or fewer modes"
        )


def reduce(
    array: PulsarArray,
    pulsars: Sequence[WeightedPulsar],
    modes: int,
    terms: int,
    ahead: bool = True,
) -> ReducedData:
    """The array's reduced data, from its ``weighted`` pulsars. Its background is not in them."""
    check_reduced_size(len(array), modes, terms)
    grams, white = zip(*(one.reduced(array, modes, terms, ahead) for one in pulsars), strict=True)
    return ReducedData(
        modes,
        np.array(grams),
        np.array(white),
        np.array([one.weighting.log_determinant for one in pulsars]),
        np.array([one.weighting.white.dof for one in pulsars]),
    )
