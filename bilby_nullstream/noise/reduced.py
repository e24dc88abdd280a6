"""Reduced data: all that an array says about slow signals and red noise, in small matrices.

For each pulsar the columns [Fourier modes | Chebyshev terms | residuals] are weighted once, with
its own noise and its timing model, and their Gram matrix H is kept for as long as the pulsar
lives. Any frequency, any background and any red noise on those modes then need no TOA. A large
array's are kept on disk too, each under its exact size: part of a larger one would differ in its
rounding, and a seeded result would then depend on what had been run before.
"""

import copy
import threading
import zlib
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary, ref

import numpy as np
from numpy.polynomial import chebyshev

from bilby_nullstream._errors import InputError
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data import cache
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.design import known_of
from bilby_nullstream.data.fingerprint import fingerprint, noise_fingerprint
from bilby_nullstream.data.limits import MAX_MATRIX_ENTRIES, check_size
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.chebyshev import terms_for
from bilby_nullstream.noise.data_set_grams import Grams, grams_at_toas, grams_by_epochs
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.noise.woodbury import absorbed

# What is reduced at the least, so that the next question is likely to be answered already.
USUAL_MODES, USUAL_CYCLES = 30, 18
_TERMS_STEP = 32
_MOST_ENTRIES_HELD = 2**19  # a larger weighting lasts only while it is in use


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
    If some pulsars have ``loose`` chromatic noise, its columns are the last of the modes.
    """

    modes: int
    grams: Array
    white_grams: Array
    log_determinants: Array
    dof: Array
    samples: NoiseSamples | None = None
    loose: tuple[int, ...] = ()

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

    def less(self, series: Array) -> "ReducedData":
        """With a series taken from each pulsar's data: its coefficients on the first columns."""
        series, width = series[:, None, None] if self.samples else series[:, None], series.shape[1]
        grams = self.grams.copy()
        grams[..., -1:, :] -= series @ grams[..., :width, :]
        grams[..., -1:] -= grams[..., :width] @ series.swapaxes(-1, -2)
        return replace(self, grams=grams)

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
            taken, gained = absorbed(overlaps, inner)
        except np.linalg.LinAlgError as error:
            raise InputError("red noise so far above the white noise cannot be weighted") from error
        grams = np.swapaxes(taken, -1, -2) @ taken
        np.subtract(self.grams, grams, out=grams)
        return replace(self, grams=grams, log_determinants=self.log_determinants + gained)


class _Visit(NamedTuple):
    """One pulsar's part of the reduced data, for an array with this start and span.

    The ``white_gram`` of its ``grams`` is that of the Chebyshev terms alone.
    """

    window: tuple[float, float]
    modes: int
    terms: int
    grams: Grams

    def cut(self, modes: int, terms: int) -> tuple[Array, Array]:
        """The two Gram matrices of fewer columns."""
        kept = np.r_[: 2 * modes, 2 * self.modes : 2 * self.modes + terms, -1]
        return self.grams.gram.take(kept, 0).take(kept, 1), self.grams.white_gram[:terms, :terms]


class WeightedPulsar:
    """A pulsar under its own noise. ``previous`` lends the work that it has in common."""

    def __init__(self, pulsar: Pulsar, free_red: bool, previous: PulsarWeighting | None) -> None:
        terms = components.low_rank_terms(pulsar)
        if free_red:
            terms = [t for t in terms if not (isinstance(t, PowerLaw) and t.kind == "red")]
        # A copy, since a reference to the pulsar itself would keep it alive for ever.
        self._pulsar, self._terms, self._free_red = copy.copy(pulsar), terms, free_red
        self._is_variation = previous is not None
        self._held = previous and PulsarWeighting(self._pulsar, terms, previous)
        self._known: _Visit | None = None
        self.__setstate__({})

    def __getstate__(self) -> dict[str, object]:
        """A lock and a weak reference cannot go to a worker, which makes its own."""
        return {name: x for name, x in vars(self).items() if name not in ("_lock", "_in_use")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._lock = threading.RLock()
        self._in_use: Callable[[], PulsarWeighting | None] = lambda: None

    @property
    def weighting(self) -> PulsarWeighting:
        """For series at the TOAs. Whoever needs a large one again must hold on to it."""
        with self._lock:
            weighting = self._held or self._in_use() or PulsarWeighting(self._pulsar, self._terms)
            self._in_use = ref(weighting)
            if weighting.size <= _MOST_ENTRIES_HELD:
                self._held = weighting
            return weighting

    @property
    def total_weight(self) -> float:
        """The sum of 1/σ² over its TOAs."""
        return (self._known.grams if self._known else self.weighting.white).total_weight

    def holds(self, array: PulsarArray, modes: int, terms: int) -> bool:
        """Whether so many modes and terms are reduced already."""
        known = self._known
        same = known is not None and known.window == (array.start, array.span)
        return bool(known and same and known.modes >= modes and known.terms >= terms)

    def reduced(
        self, array: PulsarArray, modes: int, terms: int, ahead: bool
    ) -> tuple[Array, Array]:
        """The two Gram matrices. With ``ahead``, a visit to the TOAs reduces more than is asked."""
        return self.visited(array, modes, terms, ahead).cut(modes, terms)

    def visited(self, array: PulsarArray, modes: int, terms: int, ahead: bool) -> _Visit:
        """A visit that :meth:`holds` so many modes and terms."""
        with self._lock:
            if self._known and self.holds(array, modes, terms):
                return self._known
            if ahead:
                modes, usual = max(modes, USUAL_MODES), int(terms_for(USUAL_CYCLES))
                terms = usual if terms <= usual else terms + -terms % _TERMS_STEP
            if self._known and self.holds(array, 0, 0):
                modes, terms = max(modes, self._known.modes), max(terms, self._known.terms)
            size = (array.start, array.span), modes, terms
            if ahead and not self._is_variation and _is_worth_files(array, 2 * modes + terms):
                self._known = _Visit(*size, self._kept_visit(*size))
            else:
                self._known = _Visit(*size, self._visit(*size))
            return self._known

    def _kept_visit(self, window: tuple[float, float], modes: int, terms: int) -> Grams:
        which = noise_fingerprint(self._pulsar), self._free_red
        key = cache.code_digest(), "reduced data", which, window, modes, terms
        if entry := cache.load(key):
            return Grams(entry[1]["gram"], entry[1]["white_gram"], *entry[0])
        grams = self._visit(window, modes, terms)
        cache.save(key, grams[2:], gram=grams.gram, white_gram=grams.white_gram)
        return grams

    def _visit(self, window: tuple[float, float], modes: int, terms: int) -> Grams:
        pulsar, series = self._pulsar, partial(slow_series, window=window, modes=modes, terms=terms)
        check_size(pulsar.name, len(pulsar.toas), 2 * modes + terms)
        grams = None if self._is_variation else grams_by_epochs(pulsar, self._terms, series)
        grams = grams or grams_at_toas(self.weighting, series(pulsar.toas))
        signal = slice(2 * modes, -1)
        return grams._replace(white_gram=grams.white_gram[signal, signal].copy())


def slow_series(times: Array, window: tuple[float, float], modes: int, terms: int) -> Array:
    """Times × [Fourier modes | Chebyshev terms], for an array with this start and span."""
    start, span, columns = window[0], window[1] or 1.0, np.empty((len(times), 2 * modes + terms))
    if modes:
        shape = PowerLaw(-20, 0, modes, span=span)
        columns[:, : 2 * modes] = components.fourier_modes(shape, times - start)
    if terms:
        columns[:, 2 * modes :] = chebyshev.chebvander(2 * (times - start) / span - 1, terms - 1)
    return columns


def _is_worth_files(array: PulsarArray, columns: int) -> bool:
    """A simulation is seldom met again, and huge matrices would drive all else from the cache."""
    size = 2 * 8 * len(array) * columns**2
    return cache.is_large(array) and not array.simulated and size < cache.MAX_BYTES / 2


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
        kept.by_red_noise[free_red] = WeightedPulsar(pulsar, free_red, previous)
    return kept.by_red_noise[free_red]


def _checksum(pulsar: Pulsar) -> object:
    """A pulsar is frozen, but its arrays and dictionaries can still be changed in place."""
    series = pulsar.toas, pulsar.residuals, pulsar.errors, pulsar.radio_frequencies
    sums = [zlib.crc32(np.ascontiguousarray(values).data) for values in series]
    matrices = [pulsar.design_matrix]
    matrices += [part for term in pulsar.noise.extra for part in (term.columns, term.variances)]
    totals = [known_of(matrix, _column_sums) for matrix in matrices]
    white = dict(pulsar.noise.white), dict(pulsar.noise.selected_white)
    dms = fingerprint(pulsar.dm_measurements, pulsar.noise.dm_white)
    return sums, totals, white, dms, [_checksum(one) for one in pulsar.data_sets]


def _column_sums(matrix: Array) -> bytes:
    return np.einsum("i...->...", matrix).tobytes()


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
    if new := [one for one in pulsars if not one.holds(array, modes, terms)]:
        from threadpoolctl import threadpool_limits  # which the readers must do without

        with threadpool_limits(1) if len(new) > 1 and cache.is_large(array) else nullcontext():
            thread_map(lambda one: one.visited(array, modes, terms, ahead), new, "reducing data")
    visits, columns = (
        [one.visited(array, modes, terms, ahead) for one in pulsars],
        2 * modes + terms,
    )
    grams, white = (np.empty((len(visits), size, size)) for size in (columns + 1, terms))
    for place, visit in enumerate(visits):
        grams[place], white[place] = visit.cut(modes, terms)
    log_determinants = np.array([visit.grams.log_determinant for visit in visits])
    return ReducedData(
        modes, grams, white, log_determinants, np.array([x.grams.dof for x in visits])
    )
