"""Chromatic noise that a pulsar's radio frequencies cannot tell from red noise, among its states.

A noise fit may have given it a signal's power, or the background's. So its slow part is *loose*:
it leaves the pulsar's fixed noise, and becomes a few more columns after the reduced data's modes.
A state is then red noise, that chromatic noise, or a blend of the two, at any amplitude.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data import cache
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.data_sets import under_own_noise
from bilby_nullstream.data.fingerprint import noise_fingerprint
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.columns import TimeNodes, term_block
from bilby_nullstream.noise.precision import Gram, Precision, TimedResiduals
from bilby_nullstream.noise.reduced import ReducedData, slow_series
from bilby_nullstream.noise.states.red_noise_grid import RedNoiseCells

COLUMNS = 16
_SLOW_MODES = 12
# In Fisher information on ln A: by itself, and beside any red noise, where 2 is a factor of 2 in A.
_AUDIBLE, _PINNED = 4.0, 2.0
_FREED = 0.9999  # of the variance. With all of it, the Gram matrix could lose its digits
_AS_FITTED = 1e-14  # the amplitude of the states in which it has its model's size
_BLENDED_SLOPES, _BLENDS = (1.3, 3.3, 5.3), (0.25, 4.0)  # the red noise's power over its own
_SHARES = 0.45, 0.4, 0.15  # of the prior: red noise, chromatic noise, and blends


class LooseNoise(NamedTuple):
    """Its independent shapes C, as P C (TOAs × k) in the model's noise, and Cᵀ P C's diagonal."""

    weighted: Array
    powers: Array


_known: "WeakKeyDictionary[Pulsar, tuple[str, LooseNoise]]" = WeakKeyDictionary()


def chromatic_laws(pulsar: Pulsar) -> list[PowerLaw]:
    """Its own and its data sets'. Measured DMs pin theirs down."""
    own = [] if pulsar.dm_measurements else pulsar.noise.power_laws
    laws = [law for law in own if law.chromatic_index or law.solar_wind]
    return [*laws, *(law for one in pulsar.data_sets for law in chromatic_laws(one))]


def loose_noise(array: PulsarArray) -> dict[int, LooseNoise]:
    """By the pulsar's index, for those that have any."""
    places = [p for p, one in enumerate(array) if chromatic_laws(one)]
    kept = partial(_kept, is_worth_a_file=cache.is_large(array) and not array.simulated)
    found = thread_map(kept, [array.pulsars[p] for p in places])
    return {p: one for p, one in zip(places, found, strict=True) if len(one.powers)}


def _kept(pulsar: Pulsar, is_worth_a_file: bool) -> LooseNoise:
    which = noise_fingerprint(pulsar)
    if pulsar not in _known or _known[pulsar][0] != which:
        key = cache.code_digest(), "loose chromatic noise", which
        entry = cache.load(key) if is_worth_a_file else None
        _known[pulsar] = which, LooseNoise(**entry[1]) if entry else _of_pulsar(pulsar)
        if is_worth_a_file and not entry:
            cache.save(key, None, **_known[pulsar][1]._asdict())
    return _known[pulsar][1]


def _of_pulsar(pulsar: Pulsar) -> LooseNoise:
    parts = under_own_noise(pulsar) or [pulsar]
    if pulsar.data_sets and pulsar.noise.extra:  # which ties the data sets' noise together
        return LooseNoise(np.empty((len(pulsar.toas), 0)), np.empty(0))
    weighted, powers = zip(*map(_of_data_set, parts), strict=True)
    loudest = np.argsort(-np.concatenate(powers))[:COLUMNS]
    return LooseNoise(linalg.block_diag(*weighted)[:, loudest], np.concatenate(powers)[loudest])


def _of_data_set(pulsar: Pulsar) -> LooseNoise:
    found = [np.empty((len(pulsar.toas), 0))]
    if not (laws := chromatic_laws(pulsar)):
        return LooseNoise(found[0], np.empty(0))
    terms = [x for x in components.low_rank_terms(pulsar) if getattr(x, "kind", "") != "red"]
    data, nodes = TimedResiduals(pulsar), TimeNodes.of(pulsar, exact=True)
    columns = data.with_columns([term_block(term, pulsar, nodes) for term in terms])
    variances = np.concatenate(list(map(components.term_variances, terms)))
    precision = Precision(Gram(data.white, columns, data.timing), variances)
    for law in laws:
        slow = replace(law, span=law.span or pulsar.span, modes=min(law.modes, _SLOW_MODES))
        slow = replace(slow, frequencies=law.frequencies[:_SLOW_MODES])
        red = components.fourier_modes(slow, pulsar.toas - pulsar.toas.min())
        red *= np.sqrt(_FREED * components.term_variances(slow))
        response = components.response(law, pulsar)[:, None]
        own = red * response
        if _is_loose(precision.products(np.hstack([own, red * np.abs(response).mean()]))):
            found.append(own)
    shapes = np.hstack(found)
    weighted = precision.apply(shapes) if shapes.size else shapes
    powers, axes = np.linalg.eigh(shapes.T @ weighted)
    return LooseNoise(weighted @ axes, powers)


def _is_loose(gram: Array) -> bool:
    """From the Gram matrix of a law's shapes, and of the same at every radio frequency alike."""
    size = len(gram) // 2
    own, cross, red = gram[:size, :size], gram[size:, :size], gram[size:, size:]
    beside_red = own - cross.T @ np.linalg.lstsq(red, cross, 1e-10)[0]
    return bool(2 * np.sum(beside_red**2) < _PINNED and 2 * np.sum(own**2) > _AUDIBLE)


def with_loose_noise(data: ReducedData, array: PulsarArray) -> ReducedData:
    """With ``COLUMNS`` more after the modes, and the loose noise on them taken out of the fixed."""
    if not (loose := loose_noise(array)):
        return data
    width, determinants = 2 * data.modes, data.log_determinants.copy()
    old = np.r_[:width, width + COLUMNS : data.grams.shape[-1] + COLUMNS]
    grams = np.zeros((len(array), *[len(old) + COLUMNS] * 2))
    grams[:, old[:, None], old] = data.grams

    def free(p: int) -> None:
        pulsar, (weighted, powers), gram = array.pulsars[p], loose[p], grams[p]
        series = slow_series(pulsar.toas, (array.start, array.span), data.modes, data.terms)
        residuals = pulsar.residuals - components.deterministic_delays(pulsar)
        rows, own = np.zeros((len(powers), len(gram))), slice(width, width + len(powers))
        rows[:, old] = np.column_stack([weighted.T @ series, residuals @ weighted])
        rows[:, own] = np.diag(powers)
        gram[own], gram[:, own] = rows, rows.T
        gram += rows.T / (1 - powers) @ rows
        determinants[p] += np.log1p(-powers).sum()

    thread_map(free, list(loose))
    changed = {"grams": grams, "log_determinants": determinants, "loose": tuple(loose)}
    return replace(data, modes=data.modes + COLUMNS // 2, **changed)  # type: ignore[arg-type]


class BlendedCells(NamedTuple):
    """A pulsar's rows of states: those of ``red`` noise, then the loose noise, and then blends.

    After the red rows, the red noise has these ``gammas``, and ``offsets`` in log10 A.
    """

    red: RedNoiseCells
    sigmas: Array
    gammas: Array
    offsets: Array

    @classmethod
    def of(cls, red: RedNoiseCells, powers: Array) -> "BlendedCells":
        """From the diagonal of the pulsar's Gram matrix, for its modes and its loose noise."""
        slopes, width = red.sigmas.shape
        middles = (red.gammas[1:] + red.gammas[:-1]) / 2
        rows = np.unique(np.abs(middles[:, None] - _BLENDED_SLOPES).argmin(axis=0))
        even = powers[-COLUMNS:].sum() / _AS_FITTED**2 / (red.sigmas[rows] ** 2 @ powers[:width])
        factors, rows = np.outer(even, _BLENDS).ravel(), rows.repeat(len(_BLENDS))
        sigmas = np.zeros((slopes + 1 + len(rows), len(powers)))
        sigmas[:slopes, :width], sigmas[slopes:, -COLUMNS:] = red.sigmas, 1 / _AS_FITTED
        sigmas[slopes + 1 :, :width] = red.sigmas[rows] * np.sqrt(factors)[:, None]
        offsets = np.r_[-math.inf, np.log10(factors) / 2]
        return cls(red, sigmas, np.r_[middles.mean(), middles[rows]], offsets)

    @property
    def squares(self) -> Array:
        return self.red.squares

    @property
    def log_prior(self) -> Array:
        """Rows × amplitudes."""
        red, blends = self.red.log_prior, len(self.gammas) - 1
        shares = np.log([_SHARES[1], *[_SHARES[2] / blends] * blends])
        return np.vstack([red + math.log(_SHARES[0]), shares[:, None] + np.logaddexp.reduce(red)])

    def variances(self, cells: Array) -> Array:
        """Those of the modes and the loose noise, along a new last axis, for flat indices."""
        rows, amplitudes = np.divmod(cells, len(self.squares))
        return self.sigmas[rows] ** 2 * self.squares[amplitudes, None]

    def values(self, cells: Array, rng: np.random.Generator | None = None) -> Sequence[Array]:
        """The red noise's log10 A and γ, and the loose noise's power over that in its model."""
        rows, amplitudes = np.divmod(cells, len(self.squares))
        is_red, own = rows < len(self.red.sigmas), np.maximum(rows - len(self.red.sigmas), 0)
        levels, gammas = self.red.values(np.where(is_red, cells, amplitudes), rng)
        blended = np.clip(levels + self.offsets[own], *self.red.log10_amplitudes[[0, -1]])
        power = ~is_red * (10**levels / _AS_FITTED) ** 2
        return np.where(is_red, levels, blended), np.where(is_red, gammas, self.gammas[own]), power
