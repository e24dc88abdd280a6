"""What its neighbours' data say of each pulsar, where a common process is correlated.

In the terms of ``common.correlation_factor``, let A = (I + K W)⁻¹ K and y = A v. If pulsar p alone
takes another W′ and v′, and δ is the change in v − W y, the factor's logarithm gains exactly

    (v′ − v)·y − ½ yᵀ (W′ − W) y + ½ δᵀ C⁻¹ A_pp δ − ½ ln det C,      C = I + A_pp (W′ − W)

Changes in several pulsars add, but for terms δ_pᵀ A_pq δ_q, which are small if W and v are their
means. The first two terms are those of taking y out of the pulsar's data, and the others are nearly
a number for each of its noise states. So pulsars that *lean* in these two ways are independent, and
yet nearly as correlations want them.

A signal then meets the right slope, but too little curvature, by the factor 1 − A_pp W. That is
under 2 for Hellings-Downs. Beyond it, and beside any shared error, each pulsar is given instead
the common signal that its neighbours predict: their mean, and the covariance that they leave.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.noise.common.coupling import Coupling
from bilby_nullstream.noise.states.states import NoiseStates, StateWeights, data_less, subtracted

_LEAST_LEFT = 0.005  # of the background's variance
_NO_STATE = -1e30
_EASY_ROUNDS, _MOST_ROUNDS, _SETTLED = 3, 60, 0.05
_ROUNDS_BESIDE_ERRORS = 3
# Of the errors' covariance that neighbours leave. With all of it, the pulsars' terms stray at once.
_LEFT_BESIDE_A_SIGNAL = 0.3


class Leaning(NamedTuple):
    """How the pulsars lean under one background.

    The ``field`` is taken from their data, and ``means`` is that in seconds. ``log_tilts`` are the
    factors on their states, and ``weights`` the states' under both. Any ``resized`` states take
    the place of the usual ones, and are under the covariance that the neighbours leave.

    ``log_gain`` is about what correlations add to ln L, beside the signal that was leant to.
    For any signal near that, they add about ``log_offset`` to the leaning pulsars' ln ratios.
    """

    field: Array
    means: Array
    log_tilts: Array
    weights: list[StateWeights]
    log_gain: float
    log_offset: float
    coupling: Coupling
    resized: Sequence[NoiseStates] = ()

    @classmethod
    def of(
        cls,
        states: Sequence[NoiseStates],
        grams: Sequence[Array],
        modes: int,
        sigmas: Array,
        coupling: Coupling,
        signals: Array,
        under: Callable[[Array], Sequence[NoiseStates]],
    ) -> "Leaning":
        """For the pulsars' reduced ``grams``, less one signal each (pulsars × 1 × terms).

        ``under`` makes their states for other covariances of the background, one for each.
        """
        if coupling.errors:
            return _beside_errors(states, grams, modes, sigmas, coupling, signals, under)
        log_evidences = np.array([one.log_evidence for one in states])
        field, tilts = np.zeros((len(states), len(sigmas))), np.zeros((len(states), 1))

        def leant(p: int, signal: Array) -> tuple[NoiseStates, Array]:
            own = tilts[p, : len(states[p].log_posterior)]
            return _leant(states[p], grams[p], modes, signal, sigmas * field[p], own)

        def means(p: int) -> tuple[NoiseStates, Array, Array, Array]:
            own, overlaps = leant(p, signals[p])
            return own, overlaps, *own.background_means(overlaps)

        step, share, pulsars = field, 1.0, range(len(states))
        for turn in range(_MOST_ROUNDS):
            own, overlaps, *both = zip(*thread_map(means, pulsars), strict=True)
            w, left = map(np.array, both)
            v = left + _times(w, field)
            if turn == 0:
                log_plain = sum(one.log_evidence for one in own)
            found = coupling.field(w, v)
            last, step = step, found - field
            if np.vdot(step, _times(w, step)) < _SETTLED or turn == _MOST_ROUNDS - 1:
                break
            # Strong correlations make the steps swing, mostly by each pulsar's effect on itself.
            share = share / 2 if np.vdot(step, _times(w, last)) < 0 else min(1.2 * share, 1.0)
            if turn >= _EASY_ROUNDS:
                share = min(share, 0.5)
                tilts = tilts + share * (_tilts(own, overlaps, w, left, coupling.apart)[0] - tilts)
            field = field + share * step
        log_rest = float(coupling.log_factors(w[:, None], v[:, None])[0])
        log_rest -= float(np.vdot(field, v + left)) / 2
        newer, responses = _tilts(own, overlaps, w, left, coupling.apart)
        wanted = _log_masses(own) + newer - tilts
        log_gain = log_rest + np.logaddexp.reduce(wanted, axis=1).sum() - log_plain

        stiffness = 1 - responses * w.diagonal(axis1=1, axis2=2)
        if is_stiff := stiffness.max() > 2:
            shares = np.maximum(1 + responses / stiffness, _LEAST_LEFT)
            field, states = field - responses * left / stiffness, under(shares * sigmas**2)
        tilts = np.zeros_like(wanted)
        tilts = wanted - _log_masses(thread_map(lambda p: leant(p, signals[p])[0], pulsars))
        alone = thread_map(lambda p: leant(p, signals[p, :, :0])[0].weights, pulsars)
        changes = np.array([one.log_evidence for one in alone]) - log_evidences
        leaning = cls(
            field,
            sigmas * field,
            tilts - changes[:, None],
            alone,
            log_gain,
            log_rest + changes.sum(),
            coupling,
        )
        return leaning._replace(resized=states) if is_stiff else leaning

    def log_factors(self, grams: Array, products: Array, states: Array) -> Array:
        """What the coupling adds beyond the leaning and its ``log_offset``, unless it is resized.

        W, v and the ``states`` start with pulsars × n, and v is that of the leaning data.
        """
        leant = np.take_along_axis(self.log_tilts, states, axis=1).sum(axis=0)
        plain = products + _times(grams, self.field[:, None])
        leant += np.einsum("pm,pnm->n", self.field, plain + products) / 2
        return self.coupling.log_factors(grams, plain) - leant - self.log_offset


def _leant(
    states: NoiseStates, gram: Array, modes: int, signal: Array, mean: Array, tilts: Numbers = 0.0
) -> tuple[NoiseStates, Array]:
    """For the data less one signal and a ``mean`` on the first modes; and those data's overlaps."""
    gains, overlaps = subtracted(gram, modes, signal, mean)
    ends = gram[..., -1:, : len(mean)] + data_less(gram[..., : len(mean)], mean)
    return states.given(overlaps, (gains + ends @ mean / 2)[..., 0] + tilts), overlaps


def _beside_errors(
    states: Sequence[NoiseStates],
    grams: Sequence[Array],
    modes: int,
    sigmas: Array,
    coupling: Coupling,
    signals: Array,
    under: Callable[[Array], Sequence[NoiseStates]],
) -> Leaning:
    """:meth:`Leaning.of` where A_pp is large, and so far from diagonal that no tilt would serve.

    Nor would the formula for the gain, so that and the offset are left for trial draws to find.
    """
    pulsars, identity = range(len(states)), np.eye(len(sigmas))

    def leant(own: Sequence[NoiseStates], signals: Array, field: Array) -> list[NoiseStates]:
        return [_leant(own[p], grams[p], modes, signals[p], sigmas * field[p])[0] for p in pulsars]

    def means(weighted: Sequence[NoiseStates]) -> tuple[Array, Array]:
        each = (states[p].weighted(weighted[p].weights).background_means(left[p]) for p in pulsars)
        w, v = zip(*each, strict=True)
        return np.array(w), np.array(v)

    left = [subtracted(grams[p], modes, signals[p])[1] for p in pulsars]
    w, v = means(leant(states, signals, np.zeros((len(states), len(sigmas)))))
    coupling = coupling.near(w, v)
    own, diagonals = coupling.error_covariances(), w.diagonal(axis1=1, axis2=2)
    responses = _responses(diagonals, coupling.apart)
    shares = np.maximum(1 + responses / (1 - responses * diagonals), _LEAST_LEFT)
    own = np.linalg.solve(identity - own @ w, own) * (_LEFT_BESIDE_A_SIGNAL if signals.size else 1)
    change = (own + own.swapaxes(1, 2)) / 2 + (shares[..., None] - 1) * identity
    resized, field = under(sigmas[:, None] * (identity + change) * sigmas), np.zeros_like(v)
    for _ in range(_ROUNDS_BESIDE_ERRORS):
        step = coupling.field(w, v) - field
        field = field + step
        predicted = field - _times(change, v - _times(w, field))
        if np.vdot(step, _times(w, step)) < _SETTLED:
            break
        w, v = means(leant(resized, signals, predicted))
        coupling = coupling.near(w, v)
    weights = [one.weights for one in leant(resized, signals[..., :0], predicted)]
    return Leaning(predicted, sigmas * predicted, np.empty(0), weights, 0.0, 0.0, coupling, resized)


def _responses(diagonals: Array, apart: Array) -> Array:
    """The diagonal of each A_pp, were W diagonal."""
    whole = np.linalg.solve(np.eye(len(apart)) + apart * diagonals.T[:, None], apart[None])
    return whole.diagonal(axis1=1, axis2=2).T


def _log_masses(states: Sequence[NoiseStates]) -> Array:
    return _table([one.log_evidence + one.log_posterior for one in states], _NO_STATE)


def _table(rows: Sequence[Array], filling: float) -> Array:
    """Some pulsars have more states than others."""
    table = np.full((len(rows), max(map(len, rows))), filling)
    for place, row in zip(table, rows, strict=True):
        place[: len(row)] = row
    return table


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _tilts(
    states: Sequence[NoiseStates],
    overlaps: Sequence[Array],
    grams: Array,
    left: Array,
    apart: Array,
) -> tuple[Array, Array]:
    """The last two terms in each state, and A_pp, were W diagonal. ``left`` is the mean v − W y."""
    responses = _responses(typical := grams.diagonal(axis1=1, axis2=2), apart)

    def of_pulsar(p: int) -> Array:
        diagonals, products = states[p].background_diagonals(overlaps[p])
        volumes = 1 + responses[p] * (diagonals - typical[p])
        return ((products - left[p]) ** 2 / volumes) @ responses[p] - np.log(volumes.prod(axis=1))

    return _table(thread_map(of_pulsar, range(len(states))), 0.0) / 2, responses
