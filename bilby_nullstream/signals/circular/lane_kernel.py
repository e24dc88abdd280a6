"""A rough ln L for many binaries at once, from which those of a quiet bin are chosen.

A *site* is a position, a frequency, a chirp mass and a background. It fixes all that is looked up
in the tables. Its *lanes* are many amplitudes and orientations, which differ only in the sine and
cosine of each pulsar's Earth term. A *block* of alike sites goes through each pulsar in three
passes: across the sites, then through the tables, and then across the lanes. So the long loops have
no branch, and no step waits for the last one's result.
An error here costs only efficiency, since each choice is then weighted by ``kernel``.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bilby_nullstream._compiled import assume, fast_log, inline, kernel, single_decay
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.signals.circular import distances
from bilby_nullstream.signals.circular.kernel import (
    MARGIN,
    NODES_PER_CYCLE,
    Tables,
    earth_terms,
    own_term,
    patterns,
)
from bilby_nullstream.signals.circular.lane_placement import LANES, LOG_JACOBIAN, place_lanes
from bilby_nullstream.signals.circular.tables import likeliest_sets
from bilby_nullstream.signals.circular.waveform import CHIRP_MASS, FREQUENCY

UNIT = 1e-14
"""Of the lanes' amplitudes, so that single precision holds their powers."""
_BLOCK, _BLOCKS_PER_CALL = 32, 8
# Where the two terms overlap: the envelope's terms, and the cycles below the bin and above it.
_NEAR_TERMS, _CYCLES_BELOW, _CYCLES_ABOVE = 16, 8.0, 1.0
_OVERLAP = 0.998  # a little less than all of it, so that rounding cannot cancel a loud Earth term
_TOLERANCE, _PLACED_POWER = 0.1, 1e3  # in SNR, and the squared SNR for which lanes are placed
_TYPICAL_SQUARE = 0.4  # sine² + cosine², for a unit amplitude and a unit pattern
_TYPICAL_PATTERN = 0.4  # F+² + F×²
_UNHEARD, _LOUDEST, _NODES_PER_CYCLE, _NODES_PER_POWER = 0.01, 5.0, 1.5, 2.0
_FOLDED = 8  # so many pulsars' factors cannot overflow
_ONE, _TWO, _SIX, _NOTHING = (np.float32(value) for value in (1, 2, 6, -1e30))

# The rows of the lanes' scratch table.
_SINE, _COSINE, _SQUARE, _VALUE, _ROOT, _MEAN, _SCATTER, _TOP, _TOTAL = range(9)
# Those of a block's, in one pulsar. The places are among the tables' frequencies.
_PLUS, _CROSS, _CYCLES, _INVERSE_REACH, _SIZE = range(5)
_NEAR_PLACE, _NEAR_SLOWING, _MIDDLE_PLACE, _MIDDLE_SLOWING, _FAR_PLACE, _FAR_SLOWING = range(5, 11)
# An Earth term's ln L is a sum of its sine, its cosine and their products, each times one of these.
_BY_SINE, _BY_COSINE, _SINE_SINE, _MIXED, _COSINE_COSINE = range(5)
# A *term* of a site's sum has those and a ln weight. Then it has its pulsar term's match to the
# data, to the Earth term's sine and to its cosine, at each of two phases; and that term's power.
_LEVEL, _MATCHES, _POWER, _COS_2, _SIN_2, _BEND = 5, 6, 12, 13, 14, 15
_OWN_POWER = 2  # in a node's row, after its two matches to the data. The rest are as in a term


class NodeTables(NamedTuple):
    """Each set's products with the cosine and the sine of the tables' frequencies.

    ``own`` is sets × nodes × a row, for a term of so many ``seconds``. ``crosses`` is sets × nodes
    × 2 × the Earth term's first basis functions, for the nodes from ``first`` that are near enough
    to overlap it. ``likeliest`` is representatives × pulsars: a set.
    """

    seconds: float
    own: Array
    crosses: Array
    first: int
    likeliest: Array

    @classmethod
    def of(cls, tables: Tables, lowest: float) -> "NodeTables":
        """For Earth terms of at least so many cycles."""
        seconds = UNIT * tables.span / (2 * np.pi * tables.carrier)
        waves, first = tables.waves, max(int((lowest - _CYCLES_BELOW) * NODES_PER_CYCLE), 0)
        last = int((2 * tables.carrier - lowest + _CYCLES_ABOVE) * NODES_PER_CYCLE) + MARGIN
        own = np.empty((*tables.powers.shape[:2], _OWN_POWER + 4), np.float32)
        _put_own_powers(own, tables.powers, seconds)
        basis = (_OVERLAP * seconds**2 * tables.crosses[:, :_NEAR_TERMS]).astype(np.float32)
        near = waves[first:last].astype(np.float32)
        crosses = np.empty((len(own), len(near), 2, basis.shape[1]), np.float32)
        for side in range(2):
            own[..., side] = seconds * tables.data[:, side::2] @ waves[:, side::2].T
            halves = near[:, side::2].copy(), basis[..., side::2].swapaxes(1, 2).copy()
            np.matmul(*halves, out=crosses[:, :, side])
        return cls(seconds, own, crosses, first, likeliest_sets(tables))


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
    order = np.lexsort([sites[:, CHIRP_MASS], representatives])
    runs = np.r_[0, np.flatnonzero(np.diff(representatives[order])) + 1, len(sites)]
    starts = np.concatenate([*(np.arange(*run, _BLOCK) for run in pairwise(runs)), runs[-1:]])
    totals = np.zeros((len(sites), LANES), np.float32)
    placed = np.empty((len(sites), LOG_JACOBIAN + 1, LANES), np.float32)

    def fill(first: int) -> None:
        edges = starts[first : first + _BLOCKS_PER_CALL + 1]
        rows, chosen = order[edges[0] : edges[-1]], representatives[order[edges[:-1]]]
        blocks = _blocks(tables, sites[rows], rows, edges - edges[0], chosen, nodes.seconds)
        square = _TYPICAL_SQUARE * (loudness / UNIT) ** 2
        _place(tables, nodes, blocks, lanes, placed)
        _sum_pulsars(tables, nodes, quantiles, blocks, placed, square, most_nodes, totals)

    thread_map(fill, range(0, len(starts) - 1, _BLOCKS_PER_CALL))
    return totals, placed


class _Blocks(NamedTuple):
    """The last axes run over a block's sites, and repeat the last beyond its ``counts``.

    The ``envelopes`` and their largest ``tails`` are those of :func:`earth_terms`, times the
    ``scales``: the seconds of a unit amplitude, over those of the nodes' tables.
    """

    rows: Array
    counts: Array
    representatives: Array
    scales: Array
    envelopes: Array
    tails: Array
    shared: Array


def _blocks(
    tables: Tables, sites: Array, rows: Array, edges: Array, representatives: Array, seconds: float
) -> _Blocks:
    places = np.minimum(edges[:-1, None] + np.arange(_BLOCK), edges[1:, None] - 1)
    envelopes, tails, shared = earth_terms(tables, sites)
    scales = UNIT / (2 * np.pi * seconds * sites[:, FREQUENCY, None])
    envelopes, shared = (x[places].swapaxes(1, 2).copy() for x in (scales * envelopes, shared))
    tails, counts = (scales**2 * tails)[places].max(axis=1), np.diff(edges)
    scales = scales[places, 0]
    return _Blocks(rows[places], counts, representatives, scales, envelopes, tails, shared)


@kernel
def _put_own_powers(own: Array, powers: Array, seconds: float) -> None:
    """A quarter of the power's mean over the phase, and of how it bends."""
    scale = seconds * seconds / 4
    for one in range(len(own)):
        for node in range(own.shape[1]):
            cc, sc, ss = powers[one, node, 0], powers[one, node, 1], powers[one, node, 2]
            cos_2, sin_2 = scale * (ss - cc), -2 * scale * sc
            bend = math.sqrt(cos_2 * cos_2 + sin_2 * sin_2)
            own[one, node, _OWN_POWER] = max(scale * (cc + ss), bend)
            own[one, node, _OWN_POWER + 1], own[one, node, _OWN_POWER + 2] = cos_2, 2 * sin_2
            own[one, node, _OWN_POWER + 3] = bend


@inline
def _put_forms(
    forms: Array, data: Array, gram: Array, envelopes: Array, count: int, in_gram: int
) -> None:
    """A block's products with the ``data`` from ``count`` coefficients, and its powers from fewer.

    A cosine's coefficients are the envelope's. A sine's are each pair (x, y) turned to (y, −x).
    """
    assume(forms.shape[1] == _BLOCK)  # so that the rows are known not to overlap
    assume(envelopes.shape[1] == _BLOCK)
    forms[:] = 0.0
    for r in range(0, count, 2):
        first, second = data[r], data[r + 1]
        for k in range(np.uint64(_BLOCK)):
            x, y = envelopes[r, k], envelopes[r + 1, k]
            forms[_BY_SINE, k] += first * y - second * x
            forms[_BY_COSINE, k] += first * x + second * y
    # Only the lower triangle is visited, by pairs of rows and fours of columns.
    for r in range(0, min(count, in_gram), 2):
        for m in range(0, r + 1, 4):
            half = 0.5 if m + 4 > r else 1.0
            a0, a1, a2, a3 = gram[r, m], gram[r, m + 1], gram[r, m + 2], gram[r, m + 3]
            s = r + 1
            b0, b1, b2, b3 = gram[s, m], gram[s, m + 1], gram[s, m + 2], gram[s, m + 3]
            for k in range(np.uint64(_BLOCK)):
                x0, y0 = envelopes[m, k], envelopes[m + 1, k]
                x1, y1 = envelopes[m + 2, k], envelopes[m + 3, k]
                a_cos, a_sin = a0 * x0 + a1 * y0 + a2 * x1 + a3 * y1, a0 * y0 - a1 * x0
                b_cos, b_sin = b0 * x0 + b1 * y0 + b2 * x1 + b3 * y1, b0 * y0 - b1 * x0
                a_sin, b_sin = a_sin + a2 * y1 - a3 * x1, b_sin + b2 * y1 - b3 * x1
                x, y = half * envelopes[r, k], half * envelopes[s, k]
                forms[_SINE_SINE, k] += y * a_sin - x * b_sin
                forms[_MIXED, k] += x * a_sin + y * b_sin + y * a_cos - x * b_cos
                forms[_COSINE_COSINE, k] += x * a_cos + y * b_cos


@inline
def _needed(tails: Array, white_power: float) -> int:
    """The number of an envelope's coefficients that can change ln L."""
    count = 4
    while count < 4 * len(tails) and white_power * tails[count // 4] > _TOLERANCE**2:
        count += 4
    return count


@kernel
def _place(tables: Tables, nodes: NodeTables, blocks: _Blocks, lanes: Array, placed: Array) -> None:
    """Each site's lanes, by what its Earth term meets in each pulsar's likeliest group."""
    forms, sums = np.empty((_COSINE_COSINE + 1, _BLOCK)), np.empty((7, _BLOCK))
    positions, seconds = tables.positions, nodes.seconds
    for b in range(len(blocks.counts)):
        sums[:] = 0.0
        shared, envelopes = blocks.shared[b].T, blocks.envelopes[b]
        count = _needed(blocks.tails[b], _PLACED_POWER)
        for p in range(len(positions)):
            one = nodes.likeliest[blocks.representatives[b], p]
            data, gram = tables.earth_data[one], tables.earth_grams[one]
            _put_forms(forms, data, gram, envelopes, count, _NEAR_TERMS)
            for k in range(np.uint64(_BLOCK)):
                plus, cross, _ = patterns(positions, p, shared, k)
                sine, cosine = forms[_BY_SINE, k], forms[_BY_COSINE, k]
                power = 2 * forms[_COSINE_COSINE, k]
                sums[0, k] += sine * plus
                sums[1, k] += cosine * cross
                sums[2, k] += cosine * plus
                sums[3, k] += sine * cross
                sums[4, k] += power * (plus * plus - cross * cross)
                sums[5, k] -= power * 2 * plus * cross
                sums[6, k] += power * (plus * plus + cross * cross)
        for k in range(blocks.counts[b]):
            right = seconds * complex(sums[0, k] - sums[1, k], sums[2, k] + sums[3, k])
            left = seconds * complex(sums[0, k] + sums[1, k], sums[2, k] - sums[3, k])
            mixing, row = seconds**2 * complex(sums[4, k], sums[5, k]), blocks.rows[b, k]
            whole = max(seconds**2 * sums[6, k], 0.0)
            place_lanes(placed[row], lanes[row % len(lanes)], right, left, mixing, whole)


@inline
def _frequency(cycles: float, distance: float, inverse_reach: float) -> tuple[float, float]:
    """A pulsar term's place among the tables' frequencies, and its slowing."""
    slowing = distances.slowing(distance, inverse_reach)
    return cycles * NODES_PER_CYCLE / (slowing * slowing * slowing) + MARGIN + 0.5, slowing


@inline
def _put_geometry(
    geometry: Array, tables: Tables, quantiles: Array, p: int, shared: Array, scales: Array
) -> None:
    positions, epochs, levels = tables.positions, tables.epochs, quantiles.shape[1]
    nearest = near = middle = far = 0.0
    if levels:
        nearest, near = quantiles[p, 0], quantiles[p, levels // 20]
        middle, far = quantiles[p, levels // 2], quantiles[p, -levels // 20]
    for k in range(np.uint64(_BLOCK)):
        geometry[_PLUS, k], geometry[_CROSS, k], delay = patterns(positions, p, shared, k)
        cycles, reach, size = own_term(epochs, shared, p, k, delay, nearest)
        geometry[_CYCLES, k], geometry[_INVERSE_REACH, k] = cycles, reach
        geometry[_SIZE, k] = size * scales[k]
    for k in range(np.uint64(_BLOCK)):
        cycles, reach = geometry[_CYCLES, k], geometry[_INVERSE_REACH, k]
        geometry[_NEAR_PLACE, k], geometry[_NEAR_SLOWING, k] = _frequency(cycles, near, reach)
        geometry[_MIDDLE_PLACE, k], geometry[_MIDDLE_SLOWING, k] = _frequency(cycles, middle, reach)
        geometry[_FAR_PLACE, k], geometry[_FAR_SLOWING, k] = _frequency(cycles, far, reach)


@inline
def _node_count(
    nodes: NodeTables, one: int, geometry: Array, k: int, square: float, own_span: float, most: int
) -> int:
    """How many distances a pulsar term needs in one set. That is none if it cannot be heard."""
    own, power, last = nodes.own, 0.0, nodes.own.shape[1] - 1
    for place in range(_NEAR_PLACE, _FAR_SLOWING, 2):
        node = min(int(geometry[place, k]), last)
        power = max(power, own[one, node, _OWN_POWER] * geometry[place + 1, k] ** 2)
    pattern = geometry[_PLUS, k] ** 2 + geometry[_CROSS, k] ** 2
    power = min(2 * power * square * pattern * geometry[_SIZE, k] ** 2, _LOUDEST)
    cycles = (geometry[_NEAR_PLACE, k] - geometry[_FAR_PLACE, k]) / NODES_PER_CYCLE
    wanted = _NODES_PER_CYCLE * cycles * own_span * math.sqrt(1 + power) + 0.5
    count = min(1 + int(min(wanted, _NODES_PER_POWER * power * power)), most)
    return count if power > _UNHEARD else 0


@inline
def _node_of(
    geometry: Array, k: int, quantiles: Array, p: int, j: int, count: int
) -> tuple[float, float]:
    """The place and the size of a pulsar term, at the ``j``th of so many distances."""
    place, slowing = geometry[_MIDDLE_PLACE, k], geometry[_MIDDLE_SLOWING, k]
    if count > 1:
        distance = quantiles[p, int((j + 0.5) * quantiles.shape[1] / count)]
        place, slowing = _frequency(geometry[_CYCLES, k], distance, geometry[_INVERSE_REACH, k])
    return place, geometry[_SIZE, k] * slowing


@inline
def _put_earth_term(
    terms: Array, t: int, forms: Array, group: int, k: int, seconds: float, level: float
) -> None:
    for column in range(_LEVEL):
        scale = seconds if column < _SINE_SINE else seconds * seconds
        terms[t, column] = scale * forms[group, column, k]
    terms[t, _LEVEL], terms[t, _POWER] = level, -1  # which stands for no pulsar term


@inline
def _put_pulsar_term(
    terms: Array,
    t: int,
    nodes: NodeTables,
    one: int,
    place: float,
    size: float,
    envelopes: Array,
    k: int,
    count: int,
) -> None:
    own, crosses = nodes.own, nodes.crosses
    node = min(int(place), own.shape[1] - 1)
    terms[t, _MATCHES], terms[t, _MATCHES + 3] = size * own[one, node, 0], size * own[one, node, 1]
    for column in range(4):
        terms[t, _POWER + column] = size * size * own[one, node, _OWN_POWER + column]
    near, count = node - nodes.first, min(count, crosses.shape[3])
    a_sine = a_cosine = b_sine = b_cosine = 0.0
    if 0 <= near < crosses.shape[1]:
        for r in range(0, _NEAR_TERMS, 2):  # a loop that can end early gets no vectors to set up
            if r >= count:
                break
            x, y = envelopes[r, k], envelopes[r + 1, k]
            a, b = crosses[one, near, 0, r], crosses[one, near, 0, r + 1]
            c, d = crosses[one, near, 1, r], crosses[one, near, 1, r + 1]
            a_sine, a_cosine = a_sine + a * y - b * x, a_cosine + a * x + b * y
            b_sine, b_cosine = b_sine + c * y - d * x, b_cosine + c * x + d * y
    terms[t, _MATCHES + 1], terms[t, _MATCHES + 2] = size * a_sine, size * a_cosine
    terms[t, _MATCHES + 4], terms[t, _MATCHES + 5] = size * b_sine, size * b_cosine


@inline
def _add(work: Array, n: int, value: float, factor: float) -> None:
    """Add factor × exp(value) to a lane's sum, which is kept as ``_TOTAL`` × exp(``_TOP``)."""
    top, total = work[_TOP, n], work[_TOTAL, n]
    less = single_decay(abs(value - top))
    work[_TOTAL, n] = total * less + factor if value > top else total + factor * less
    work[_TOP, n] = value if value > top else top


@inline
def _add_term(work: Array, terms: Array, t: int) -> None:
    """The mean over the phase is I₀ of the match to what the Earth term leaves, and a correction.

    With S = √(1 + z²), I₀(z) is within 8% of exp(S − 1) / √S, and is exact for a faint term. The
    power's own dependence on the phase adds its mean, and one more I₀ for its scatter.
    """
    level, by_sine, by_cosine = terms[t, _LEVEL], terms[t, _BY_SINE], terms[t, _BY_COSINE]
    ss, mixed, cc = terms[t, _SINE_SINE], terms[t, _MIXED], terms[t, _COSINE_COSINE]
    for n in range(np.uint64(LANES)):
        sine, cosine = work[_SINE, n], work[_COSINE, n]
        own = abs(sine * (ss * sine + mixed * cosine) + cc * cosine * cosine)
        work[_VALUE, n] = level + by_sine * sine + by_cosine * cosine - own
    if terms[t, _POWER] < 0:
        for n in range(np.uint64(LANES)):
            _add(work, n, work[_VALUE, n], _ONE)
        return
    x, x_sine, x_cosine = terms[t, _MATCHES], terms[t, _MATCHES + 1], terms[t, _MATCHES + 2]
    y, y_sine, y_cosine = terms[t, _MATCHES + 3], terms[t, _MATCHES + 4], terms[t, _MATCHES + 5]
    power, bend = terms[t, _POWER], terms[t, _BEND]
    cos_2, sin_2 = terms[t, _COS_2], terms[t, _SIN_2]
    # Short loops let the processor overlap their slow roots.
    for n in range(np.uint64(LANES)):
        sine, cosine, square = work[_SINE, n], work[_COSINE, n], work[_SQUARE, n]
        a, b = x - x_sine * sine - x_cosine * cosine, y - y_sine * sine - y_cosine * cosine
        along = square * (a * a + b * b)
        root = work[_ROOT, n] = np.sqrt(_ONE + along)
        inverse = _ONE / (along + _TWO * root + _SIX)
        work[_MEAN, n] = square * square * (cos_2 * (a * a - b * b) + sin_2 * a * b) * inverse
        work[_SCATTER, n] = _ONE - along * inverse
    for n in range(np.uint64(LANES)):
        square, mean, scatter = work[_SQUARE, n], work[_MEAN, n], work[_SCATTER, n]
        other = np.sqrt(_ONE + abs(square * bend * (square * bend - mean) * scatter * scatter))
        work[_VALUE, n] += work[_ROOT, n] + mean - square * power + other
        work[_ROOT, n] = _ONE / np.sqrt(work[_ROOT, n] * other)
    for n in range(np.uint64(LANES)):
        _add(work, n, work[_VALUE, n], work[_ROOT, n])


@kernel
def _sum_pulsars(
    tables: Tables,
    nodes: NodeTables,
    quantiles: Array,
    blocks: _Blocks,
    placed: Array,
    square: float,
    most_nodes: int,
    totals: Array,
) -> None:
    """Add each one's ln ratio to the ``totals``. ``square`` is a typical sine² + cosine²."""
    levels, pulsars, seconds = quantiles.shape[1], len(tables.positions), nodes.seconds
    geometry = np.empty((_FAR_SLOWING + 1, _BLOCK))
    forms = np.empty((tables.most_groups, _COSINE_COSINE + 1, _BLOCK))
    terms = np.empty((_BLOCK * tables.most_groups * most_nodes, _BEND + 1), np.float32)
    work, ends = np.empty((_TOTAL + 1, LANES), np.float32), np.zeros(_BLOCK + 1, np.int64)
    factors = np.zeros((len(blocks.counts), _BLOCK, LANES), np.float32)
    rows, log_shares = blocks.rows, np.zeros(most_nodes + 1)
    for heard in range(1, most_nodes + 1):
        log_shares[heard] = -2 - math.log(heard)  # with the −1 of each I₀
    for p in range(pulsars):
        for b in range(len(blocks.counts)):
            first, end = tables.sets[blocks.representatives[b], p]
            white = _TYPICAL_PATTERN * square * seconds**2 * tables.white_bounds[first]
            count, envelopes = _needed(blocks.tails[b], white), blocks.envelopes[b]
            _put_geometry(geometry, tables, quantiles, p, blocks.shared[b].T, blocks.scales[b])
            for one in range(first, end):
                data, gram = tables.earth_data[one], tables.earth_grams[one]
                _put_forms(forms[one - first], data, gram, envelopes, count, count)

            own_span, t = 3.5 * tables.epochs[p, 1] / tables.span, 0
            for k in range(blocks.counts[b]):
                for one in range(first, end):
                    heard = 0
                    if levels:
                        heard = _node_count(nodes, one, geometry, k, square, own_span, most_nodes)
                    level = tables.log_weights[one] + log_shares[heard]
                    for j in range(max(heard, 1)):
                        _put_earth_term(terms, t, forms, one - first, k, seconds, level)
                        if heard:
                            place, size = _node_of(geometry, k, quantiles, p, j, heard)
                            _put_pulsar_term(terms, t, nodes, one, place, size, envelopes, k, count)
                        t += 1
                ends[k + 1] = t

            is_folded = p % _FOLDED == _FOLDED - 1 or p == pulsars - 1
            for k in range(blocks.counts[b]):
                row = rows[b, k]
                plus, cross = np.float32(geometry[_PLUS, k]), np.float32(geometry[_CROSS, k])
                for n in range(np.uint64(LANES)):
                    r0, r1 = placed[row, 0, n], placed[row, 1, n]
                    l0, l1 = placed[row, 2, n], placed[row, 3, n]
                    sine = work[_SINE, n] = plus * (r0 + l0) + cross * (r1 - l1)
                    cosine = work[_COSINE, n] = plus * (r1 + l1) + cross * (l0 - r0)
                    work[_SQUARE, n] = sine * sine + cosine * cosine
                    work[_TOP, n], work[_TOTAL, n] = _NOTHING, _ONE
                for t in range(ends[k], ends[k + 1]):
                    _add_term(work, terms, t)
                for n in range(np.uint64(LANES)):
                    totals[row, n] += work[_TOP, n]
                    factors[b, k, n] = work[_TOTAL, n] * (factors[b, k, n] if p % _FOLDED else _ONE)
                if is_folded:
                    for n in range(np.uint64(LANES)):
                        totals[row, n] += fast_log(factors[b, k, n] + 1e-300)
