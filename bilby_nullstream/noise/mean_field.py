"""What its neighbours' data say of each pulsar, where a common process is correlated.

In the terms of ``common.correlation_factor``, let A = (I + K W)⁻¹ K and y = A v. If pulsar p alone
takes another W′ and v′, and δ is the change in v − W y, the factor's logarithm gains exactly

    (v′ − v)·y − ½ yᵀ (W′ − W) y + ½ δᵀ C⁻¹ A_pp δ − ½ ln det C,      C = I + A_pp (W′ − W)

Changes in several pulsars add, but for terms δ_pᵀ A_pq δ_q, which are small if W and v are their
means. The first two terms are those of taking y out of the pulsar's data, and the others are nearly
a number for each of its noise states. So pulsars that *lean* in these two ways are independent, and
yet nearly as correlations want them.

A signal then meets the right slope, but too little curvature, by the factor 1 − A_pp W. That is
under 2 for Hellings-Downs. Beyond it, each pulsar is given instead the background that its
neighbours predict: their mean, and only the variance that they leave.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.noise.common.correlation_factor import log_factors
from bilby_nullstream.noise.states.states import NoiseStates, StateWeights, data_less, subtracted

_STEPS = 2.5  # for each unit of the root of Γ's condition number. They leave an error of 1%
_LEAST_LEFT = 0.005  # of the background's variance
_EASY_ROUNDS, _MOST_ROUNDS, _SETTLED = 3, 60, 0.05


class Leaning(NamedTuple):
    """How the pulsars lean under one background.

    The ``field`` is taken from their data, and ``means`` is that in seconds. ``log_tilts`` are the
    factors on their states, and ``weights`` the states' under both. Any ``narrower`` states take
    the place of the usual ones, and are under only the share of the variance that is ``left``.

    ``log_gain`` is about what correlations add to ln L, beside the signal that was leant to.
    For any signal near that, they add about ``log_offset`` to the leaning pulsars' ln ratios.
    """

    field: Array
    means: Array
    log_tilts: Array
    weights: list[StateWeights]
    log_gain: float
    log_offset: float
    narrower: Sequence[NoiseStates] = ()
    left: Array | None = None

    @classmethod
    def of(
        cls,
        states: Sequence[NoiseStates],
        grams: Sequence[Array],
        modes: int,
        sigmas: Array,
        correlations: Array,
        signals: Array,
        under: Callable[[Array], Sequence[NoiseStates]],
    ) -> "Leaning":
        """For the pulsars' reduced ``grams``, less one signal each (pulsars × 1 × terms).

        ``under`` makes their states for other variances of the background, a row for each.
        """
        log_evidences = np.array([one.log_evidence for one in states])
        field, tilts = np.zeros((len(states), len(sigmas))), np.zeros((len(states), 1))

        def leant(p: int, signal: Array) -> tuple[NoiseStates, Array]:
            mean = sigmas * field[p]
            gains, overlaps = subtracted(grams[p], modes, signal, mean)
            ends = grams[p][..., -1:, : len(mean)] + data_less(grams[p][..., : len(mean)], mean)
            return states[p].given(overlaps, (gains + ends @ mean / 2)[..., 0] + tilts[p]), overlaps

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
            found = mean_field(w[:, None], v[:, None, :, None], correlations)[:, 0, :, 0]
            last, step = step, found - field
            if np.vdot(step, _times(w, step)) < _SETTLED or turn == _MOST_ROUNDS - 1:
                break
            # Strong correlations make the steps swing, mostly by each pulsar's effect on itself.
            share = share / 2 if np.vdot(step, _times(w, last)) < 0 else min(1.2 * share, 1.0)
            if turn >= _EASY_ROUNDS:
                share = min(share, 0.5)
                tilts = tilts + share * (_tilts(own, overlaps, w, left, correlations)[0] - tilts)
            field = field + share * step
        log_rest = float(log_factors(w[:, None], v[:, None], correlations)[0])
        log_rest -= float(np.vdot(field, v + left)) / 2
        newer, responses = _tilts(own, overlaps, w, left, correlations)
        wanted = _log_masses(own) + newer - tilts
        log_gain = log_rest + np.logaddexp.reduce(wanted, axis=1).sum() - log_plain

        stiffness, shares = 1 - responses * w.diagonal(axis1=1, axis2=2), None
        if stiffness.max() > 2:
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
        )
        return leaning if shares is None else leaning._replace(narrower=states, left=shares)

    def log_factors(
        self, grams: Array, products: Array, states: Array, correlations: Array
    ) -> Array:
        """What the correlations add beyond the leaning and its ``log_offset``, for n draws.

        W, v and the ``states`` start with pulsars × n, and v is that of the leaning data.
        """
        leant = np.take_along_axis(self.log_tilts, states, axis=1).sum(axis=0)
        if self.left is not None:  # the rest of the variance goes back, by the Woodbury identity
            roots, rest = np.sqrt(self.left)[:, None], 1 - self.left[:, None]
            grams, given = grams / (roots[..., None] * roots[..., None, :]), products / roots
            inverses = np.linalg.inv(np.eye(rest.shape[-1]) + grams * rest[..., None, :])
            grams, products = inverses @ grams, _times(inverses, given)
            back = np.sum(given * rest * products, axis=-1) + np.linalg.slogdet(inverses)[1]
            leant -= back.sum(axis=0) / 2
        plain = products + _times(grams, self.field[:, None])
        leant += np.einsum("pm,pnm->n", self.field, plain + products) / 2
        return log_factors(grams, plain, correlations) - leant - self.log_offset


def _log_masses(states: Sequence[NoiseStates]) -> Array:
    return np.array([one.log_evidence + one.log_posterior for one in states])


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _tilts(
    states: Sequence[NoiseStates],
    overlaps: Sequence[Array],
    grams: Array,
    left: Array,
    correlations: Array,
) -> tuple[Array, Array]:
    """The last two terms in each state, and A_pp, were W diagonal. ``left`` is the mean v − W y."""
    identity, typical = np.eye(len(correlations)), grams.diagonal(axis1=1, axis2=2)
    apart = correlations - identity
    whole = np.linalg.solve(identity + apart * typical.T[:, None], apart[None])
    responses = whole.diagonal(axis1=1, axis2=2).T

    def of_pulsar(p: int) -> Array:
        diagonals, products = states[p].background_diagonals(overlaps[p])
        volumes = 1 + responses[p] * (diagonals - typical[p])
        return ((products - left[p]) ** 2 / volumes) @ responses[p] - np.log(volumes.prod(axis=1))

    return np.array(thread_map(of_pulsar, range(len(states)))) / 2, responses


def mean_field(grams: Array, products: Array, correlations: Array) -> Array:
    """y, from W (pulsars × n × modes × modes) and v (pulsars × n × modes × any number).

    The eigenvalues of I + K W lie between Γ's, which is all that Chebyshev's iteration needs.
    """
    least, most = np.linalg.eigvalsh(correlations)[[0, -1]]
    apart, middle, reach = correlations - np.eye(len(grams)), (most + least) / 2, (most - least) / 2
    ratio, step = reach / middle, np.tensordot(apart, products, 1) / middle
    field = step
    for _ in range(math.ceil(_STEPS * math.sqrt(most / least)) - 1):
        left = np.tensordot(apart, products - grams @ field, 1) - field
        scale = 1 / (2 * middle - reach * ratio)
        step, ratio = scale * (reach * ratio * step + 2 * left), scale * reach
        field = field + step
    return field
