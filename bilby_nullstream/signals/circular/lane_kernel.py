"""A rough ln L for many binaries at once, from which those of a quiet bin are chosen.

A *site* is a position, a frequency, a chirp mass and a background. It fixes all that is looked up
in the tables. Its *lanes* are many amplitudes and orientations, which differ only in the sine and
cosine of each pulsar's Earth term. So the inner loops have no branch, and are in single precision.
An error here costs only efficiency, since each choice is then weighted by ``kernel``.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_nullstream._compiled import dot, fast_log, inline, kernel, single_decay
from bilby_nullstream._typing import Array
from bilby_nullstream.signals.circular import distances
from bilby_nullstream.signals.circular.kernel import (
    MARGIN,
    NODES_PER_CYCLE,
    Tables,
    earth_terms,
    fill_earth_term,
    own_term,
    patterns,
)
from bilby_nullstream.signals.circular.tables import likeliest_sets
from bilby_nullstream.signals.circular.waveform import FREQUENCY

LANES = 64
UNIT = 1e-14
"""Of the lanes' amplitudes, so that single precision holds their powers."""
_NEAR_TERMS, _NEAR_CYCLES = 16, 8.0  # where the two terms overlap: the envelope's, and frequencies
_OVERLAP = 0.998  # a little less than all of it, so that rounding cannot cancel a loud Earth term
_TOLERANCE = 0.1
_TYPICAL_SQUARE = 0.4  # sine² + cosine², for a unit amplitude and a unit pattern
_UNHEARD, _LOUDEST, _NODES_PER_CYCLE, _NODES_PER_POWER = 0.01, 5.0, 1.5, 2.0
_FOLDED = 8  # so many pulsars' factors cannot overflow
_ONE, _TWO, _SIX, _NOTHING = (np.float32(value) for value in (1, 2, 6, -1e30))
_SINE, _COSINE, _SQUARE, _EARTH, _TOP, _TOTAL = range(6)  # the rows of the lanes' scratch table
COS_IOTA, LOG_JACOBIAN = 4, 5
"""Rows of a site's lanes. Before them are the right and the left polarisation, as complex pairs."""
# The least widths of the crowding: pulsar terms move the best phases, but not a response's null.
_NARROWEST_MATCH, _NARROWEST_NULL = np.float32(0.2**2), np.float32(0.02**2)
_HALF, _FOUR, _EIGHT, _TINY = (np.float32(value) for value in (0.5, 4, 8, 1e-18))


class NodeTables(NamedTuple):
    """Each set's products with the cosine and the sine of the tables' frequencies.

    ``data`` is sets × nodes × 2. ``crosses`` is sets × nodes × 2 × the Earth term's first basis
    functions, for the nodes from ``first`` that are near enough to overlap it. ``likeliest`` is
    representatives × pulsars: a set.
    """

    data: Array
    crosses: Array
    first: int
    likeliest: Array

    @classmethod
    def of(cls, tables: Tables, lowest: float) -> "NodeTables":
        """For Earth terms of at least so many cycles."""
        waves, first = tables.waves, max(int((lowest - _NEAR_CYCLES) * NODES_PER_CYCLE), 0)
        last = int((2 * tables.carrier - lowest + _NEAR_CYCLES) * NODES_PER_CYCLE)
        both = (waves[:, None] * (np.arange(waves.shape[1]) % 2 == np.c_[:2])).astype(float)
        data = tables.data @ both.reshape(-1, waves.shape[1]).T
        near = both[first:last].reshape(-1, waves.shape[1])
        crosses = _OVERLAP * near @ tables.crosses[:, :_NEAR_TERMS].swapaxes(1, 2)
        shape = len(data), -1, 2
        crosses = crosses.reshape(*shape, crosses.shape[-1])
        return cls(data.reshape(shape), crosses, first, likeliest_sets(tables))


@inline
def _add(work: Array, n: int, value: float, factor: float) -> None:
    """Add factor × exp(value) to a lane's sum, which is kept as ``_TOTAL`` × exp(``_TOP``)."""
    top, total = work[_TOP, n], work[_TOTAL, n]
    less = single_decay(abs(value - top))
    work[_TOTAL, n] = total * less + factor if value > top else total + factor * less
    work[_TOP, n] = value if value > top else top


@inline
def _add_pulsar_term(work: Array, match: Array, log_weight: float) -> None:
    """Its mean over the phase, as I₀ of its match to what the Earth term leaves, and a correction.

    With S = √(1 + z²), I₀(z) is within 8% of exp(S − 1) / √S, and is exact for a faint term. The
    power's own dependence on the phase adds its mean, and one more I₀ for its scatter.
    """
    x, x_sine, x_cosine, y, y_sine, y_cosine = (
        match[0],
        match[1],
        match[2],
        match[3],
        match[4],
        match[5],
    )
    power, cos_2, sin_2, bend = match[6], match[7], match[8], match[9]
    for n in range(np.uint64(LANES)):
        sine, cosine, square = work[_SINE, n], work[_COSINE, n], work[_SQUARE, n]
        a, b = x - x_sine * sine - x_cosine * cosine, y - y_sine * sine - y_cosine * cosine
        along = square * (a * a + b * b)
        root = np.sqrt(_ONE + along)
        inverse = _ONE / (along + _TWO * root + _SIX)
        mean = square * inverse * square * (cos_2 * (a * a - b * b) + sin_2 * a * b)
        most = square * bend
        scatter = _ONE - along * inverse
        other = np.sqrt(_ONE + abs(most * (most - mean) * scatter * scatter))
        value = work[_EARTH, n] + log_weight - square * power + root + other + mean
        _add(work, n, value, _ONE / np.sqrt(root * other))


@inline
def _put_match(
    match: Array, nodes: NodeTables, powers: Array, one: int, node: int, earth: Array, size: float
) -> None:
    """What :func:`_add_pulsar_term` takes. ``earth`` has a sine's coefficients, and a cosine's."""
    near = node - nodes.first
    for side in range(2):
        with_sine = with_cosine = 0.0
        if 0 <= near < nodes.crosses.shape[1]:
            for r in range(np.uint64(nodes.crosses.shape[3])):
                with_sine += nodes.crosses[one, near, side, r] * earth[0, r]
                with_cosine += nodes.crosses[one, near, side, r] * earth[1, r]
        match[3 * side] = size * nodes.data[one, node, side]
        match[3 * side + 1], match[3 * side + 2] = size * with_sine, size * with_cosine
    cc, sc, ss = powers[one, node, 0], powers[one, node, 1], powers[one, node, 2]
    cos_2, sin_2 = size * size * (ss - cc) / 4, -size * size * sc / 2
    bend = math.sqrt(cos_2 * cos_2 + sin_2 * sin_2)
    match[6], match[7], match[8], match[9] = (
        max(size * size * (cc + ss) / 4, bend),
        cos_2,
        2 * sin_2,
        bend,
    )


@inline
def _put_earth_term(
    work: Array, data: Array, gram: Array, earth: Array, count: int, log_weight: float
) -> None:
    by_sine = by_cosine = sine_sine = mixed = cosine_cosine = 0.0
    for r in range(count):
        with_sine = with_cosine = 0.0
        for m in range(np.uint64(count)):
            with_sine += gram[r, m] * earth[0, m]
            with_cosine += gram[r, m] * earth[1, m]
        by_sine, by_cosine = by_sine + data[r] * earth[0, r], by_cosine + data[r] * earth[1, r]
        sine_sine, mixed = sine_sine + with_sine * earth[0, r], mixed + with_sine * earth[1, r]
        cosine_cosine += with_cosine * earth[1, r]
    a, b, level = np.float32(by_sine), np.float32(by_cosine), np.float32(log_weight)
    aa, ab, bb = np.float32(sine_sine / 2), np.float32(mixed), np.float32(cosine_cosine / 2)
    for n in range(np.uint64(LANES)):
        sine, cosine = work[_SINE, n], work[_COSINE, n]
        power = sine * (aa * sine + ab * cosine) + bb * cosine * cosine
        work[_EARTH, n] = level + a * sine + b * cosine - abs(power)


@inline
def _node(cycles: float, distance: float, inverse_reach: float, last: int) -> tuple[int, float]:
    """The tables' nearest frequency to a pulsar term's, and its slowing."""
    slowing = distances.slowing(distance, inverse_reach)
    place = cycles * NODES_PER_CYCLE / (slowing * slowing * slowing)
    return min(int(place + 0.5) + MARGIN, last), slowing


@inline
def _earth_statistics(
    tables: Tables, sets: Array, envelopes: Array, shared: Array, k: int, seconds: float
) -> tuple[complex, complex, complex, float]:
    """m_R, m_L, q and n, for circular polarisations z in the Earth term alone. Roughly,

    ln L = Re(z_R m_R* + z_L m_L*) − Re(q z_R z_L*) − ½ n (|z_R|² + |z_L|²)
    """
    right = left = mixing = 0j
    whole, count = 0.0, min(envelopes.shape[1], _NEAR_TERMS)
    for p in range(len(sets)):
        data, gram = tables.earth_data[sets[p]], tables.earth_grams[sets[p]]
        by_sine = by_cosine = power = 0.0
        for r in range(0, len(data), 2):
            by_sine += data[r] * envelopes[k, r + 1] - data[r + 1] * envelopes[k, r]
            by_cosine += data[r] * envelopes[k, r] + data[r + 1] * envelopes[k, r + 1]
        for r in range(count):
            power += envelopes[k, r] * dot(envelopes[k, :count], gram[r])
        plus, cross, _ = patterns(tables.positions, p, shared, k)
        right += complex(by_sine, by_cosine) * complex(plus, cross)
        left += complex(by_sine, by_cosine) * complex(plus, -cross)
        mixing += power * complex(plus * plus - cross * cross, -2 * plus * cross)
        whole += power * (plus * plus + cross * cross)
    square = seconds * seconds
    return right * seconds, left * seconds, mixing * square, max(whole * square, 0.0)


@inline
def _crowded(
    cos: float, sin: float, x: float, y: float, size: float, narrowest: float
) -> tuple[float, float, float]:
    """A number of this ``size``, crowded towards the phase of x + iy, and the Jacobian.

    ``cos`` and ``sin`` are of half its even phase, and the law is the wrapped Cauchy.
    """
    along, across = x + _TINY, y + _TINY
    pull = np.sqrt(along * along + across * across)
    width = np.sqrt(narrowest + (_ONE - narrowest) / (_ONE + size * pull))
    sin *= width
    inverse = _ONE / (cos * cos + sin * sin)
    real, imaginary, scale = cos * cos - sin * sin, _TWO * cos * sin, size * inverse / pull
    real, imaginary = along * real - across * imaginary, along * imaginary + across * real
    return scale * real, scale * imaginary, width * inverse


@inline
def _place_lanes(
    placed: Array, even: Array, right: complex, left: complex, mixing: complex, power: float
) -> None:
    """Move even lanes to where :func:`_earth_statistics` allows their amplitudes.

    A loud binary hides by being edge on, with a polarisation that the best pulsars cannot hear.
    Those few orientations make the long tail that sets a limit.
    """
    pair = mixing.conjugate() * left
    rx, ry, lx, ly = (
        np.float32(right.real),
        np.float32(right.imag),
        np.float32(left.real),
        np.float32(left.imag),
    )
    qx, qy, px, py = (
        np.float32(mixing.real),
        np.float32(mixing.imag),
        np.float32(pair.real),
        np.float32(pair.imag),
    )
    whole = np.float32(power)
    for n in range(np.uint64(LANES)):
        amplitude, level = even[0, n], even[1, n]
        square = _NARROWEST_NULL + (_ONE - _NARROWEST_NULL) * _EIGHT / (
            _EIGHT + whole * amplitude * amplitude
        )
        rest = (_ONE - level) * (_ONE + level) + square * level * level
        slope = np.sqrt(square / rest)
        cos_iota = level * slope
        up, down = _HALF + _HALF * cos_iota, _HALF - _HALF * cos_iota
        first, second = amplitude * up * up, amplitude * down * down
        # The first phase is placed with the second summed out, and the second given the first.
        pull = lx * lx + ly * ly + first * first * (qx * qx + qy * qy)
        share = second * second / np.sqrt(_FOUR + second * second * pull)
        x, y = rx - share * px, ry - share * py
        a, b, one = _crowded(even[2, n], even[3, n], x, y, first, _NARROWEST_MATCH)
        x, y = lx - a * qx + b * qy, ly - a * qy - b * qx
        c, d, other = _crowded(even[4, n], even[5, n], x, y, second, _NARROWEST_NULL)
        placed[0, n], placed[1, n], placed[2, n], placed[3, n] = a, b, c, d
        placed[COS_IOTA, n], placed[LOG_JACOBIAN, n] = cos_iota, one * other * slope / rest
    for n in range(np.uint64(LANES)):
        placed[LOG_JACOBIAN, n] = fast_log(placed[LOG_JACOBIAN, n] + 1e-300)


@kernel
def log_ratios(
    tables: Tables,
    nodes: NodeTables,
    quantiles: Array,
    sites: Array,
    representatives: Array,
    lanes: Array,
    loudness: float,
    most_nodes: int,
) -> tuple[Array, Array]:
    """Sites × lanes of ln L − ln L(noise), to about 0.3; and sites × rows × lanes, as placed.

    ``sites`` is a table of sources, and they take the sets of ``lanes`` in turn. A set has rows of
    the amplitude in ``UNIT``, an even cos ι, and the cosine and sine of half of two even phases.
    ``quantiles`` are each pulsar's distances at even levels, or empty for no pulsar terms. They are
    resolved for an amplitude of ``loudness``.
    """
    envelopes, tails, shared = earth_terms(tables, sites)
    placed = np.empty((len(sites), LOG_JACOBIAN + 1, LANES), np.float32)
    for k in range(len(sites)):
        sets = nodes.likeliest[representatives[k]]
        seconds = UNIT / (2 * np.pi * sites[k, FREQUENCY])
        right, left, mixing, power = _earth_statistics(tables, sets, envelopes, shared, k, seconds)
        _place_lanes(placed[k], lanes[k % len(lanes)], right, left, mixing, power)
    powers, last, levels = tables.powers, tables.powers.shape[1] - 1, quantiles.shape[1]
    totals = np.zeros((len(sites), LANES), np.float32)
    factors, work = np.zeros((len(sites), LANES), np.float32), np.zeros((7, LANES), np.float32)
    match, earth = work[6], np.zeros((2, tables.earth_data.shape[1]))
    for p in range(len(tables.positions)):
        own_span = 3.5 * tables.epochs[p, 1] / tables.span
        for k in range(len(sites)):
            plus, cross, delay = patterns(tables.positions, p, shared, k)
            seconds = UNIT / (2 * np.pi * sites[k, FREQUENCY])
            typical = _TYPICAL_SQUARE * (plus * plus + cross * cross) * (loudness / UNIT) ** 2
            first, end = (
                tables.sets[representatives[k], p, 0],
                tables.sets[representatives[k], p, 1],
            )
            white = typical * seconds * seconds * tables.white_bounds[first]
            count = fill_earth_term(envelopes, tails, k, seconds, 0.0, white, _TOLERANCE, earth[0])
            for r in range(0, count, 2):
                earth[1, r], earth[1, r + 1] = -earth[0, r + 1], earth[0, r]
            for r in range(count, nodes.crosses.shape[3]):
                earth[0, r] = earth[1, r] = 0.0
            own, a, b = placed[k], np.float32(plus), np.float32(cross)
            for n in range(np.uint64(LANES)):
                r0, r1, l0, l1 = own[0, n], own[1, n], own[2, n], own[3, n]
                sine = work[_SINE, n] = a * (r0 + l0) + b * (r1 - l1)
                cosine = work[_COSINE, n] = a * (r1 + l1) + b * (l0 - r0)
                work[_SQUARE, n] = sine * sine + cosine * cosine
                work[_TOP, n], work[_TOTAL, n] = _NOTHING, _ONE

            cycles = inverse_reach = size = near_slowing = far_slowing = 0.0
            near = far = 0
            if levels:
                nearest = quantiles[p, 0]
                cycles, inverse_reach, size = own_term(tables.epochs, shared, p, k, delay, nearest)
                size *= seconds
                near, near_slowing = _node(cycles, quantiles[p, levels // 20], inverse_reach, last)
                far, far_slowing = _node(cycles, quantiles[p, -levels // 20], inverse_reach, last)
            for one in range(first, end):
                data, gram = tables.earth_data[one], tables.earth_grams[one]
                _put_earth_term(work, data, gram, earth, count, tables.log_weights[one])
                power = max(
                    (powers[one, near, 0] + powers[one, near, 2]) * near_slowing**2,
                    (powers[one, far, 0] + powers[one, far, 2]) * far_slowing**2,
                    powers[one, (near + far) // 2, 0] * 2 * near_slowing * far_slowing,
                )
                power = min(power * typical * size * size / 2, _LOUDEST)
                if power < _UNHEARD:
                    for n in range(np.uint64(LANES)):
                        _add(work, n, work[_EARTH, n], _ONE)
                    continue
                width = (near - far) / NODES_PER_CYCLE * own_span * math.sqrt(1 + power)
                wanted = min(_NODES_PER_CYCLE * width + 0.5, _NODES_PER_POWER * power * power)
                node_count = min(1 + int(wanted), most_nodes)
                log_weight = np.float32(-2 - fast_log(node_count + 0.0))
                for j in range(node_count):
                    distance = quantiles[p, (2 * j + 1) * levels // (2 * node_count)]
                    node, slowing = _node(cycles, distance, inverse_reach, last)
                    _put_match(match, nodes, powers, one, node, earth, size * slowing)
                    _add_pulsar_term(work, match, log_weight)

            for n in range(np.uint64(LANES)):
                totals[k, n] += work[_TOP, n]
                factors[k, n] = work[_TOTAL, n] * (factors[k, n] if p % _FOLDED else _ONE)
            if p % _FOLDED == _FOLDED - 1 or p == len(tables.positions) - 1:
                for n in range(np.uint64(LANES)):
                    totals[k, n] += fast_log(factors[k, n] + 1e-300)
    return totals, placed
