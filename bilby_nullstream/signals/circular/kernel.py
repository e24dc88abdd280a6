"""Each pulsar's likelihood, summed over its noise groups and its pulsar term's phase and distance.

A pulsar at distance L sees the frequency f (1 + L/L₀)^(−3/8), where L₀ is the distance at which
the delay equals the time to merger. The Earth term drifts, and the pulsar term is held steady,
at the frequency that it has in the middle of its own pulsar's data.

Both terms are Chebyshev series. They are approximate signals whose likelihood is exact, so an
error in them cannot raise it. Only the pulsar term's own power is interpolated: that error's bound
is taken off ln L, and where it would matter the power is computed from the series instead.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_nullstream._compiled import (
    fast_exp,
    fast_log,
    helper,
    inline,
    kernel,
    lanes,
    load,
    multiply_add,
    store,
)
from bilby_nullstream._typing import Array
from bilby_nullstream.physics.constants import KILOPARSEC
from bilby_nullstream.signals.circular import distances, phase_marginalisation, waveform
from bilby_nullstream.signals.circular.distances import DISTANCE, NEAR, PRIOR_WEIGHT, SLOWING
from bilby_nullstream.signals.circular.earth_term import point_kernel
from bilby_nullstream.signals.circular.waveform import (
    CHIRP_MASS,
    DEC,
    FREQUENCY,
    PULSAR_DISTANCE,
    PULSAR_PHASE,
    RA,
)

NODES_PER_CYCLE = 24
MARGIN = 3  # nodes beyond each end of a table, for six-point interpolation
NODES_PER_CEILING = 8
_TOLERANCE, _ROUGH_TOLERANCE = 5e-4, 0.07  # in one pulsar's ln L
# A group's bound: as a share of a fine sum and of a rough one, and in the sum's logarithm.
_LEFT_BARE, _ROUGHLY_BARE, _NEGLIGIBLE = 3e-5, 0.06, 9.0
_ROUNDING = 1e-15
# Per cycle. It is about an SNR of 4, at which rounding moves a term by a sixth of a peak's width.
_ROUNDED_SHARPNESS = 8.0

# The last axes of some of the Tables.
_MEAN_TIME, _SPREAD = range(2)  # epochs, from the middle of the data
_FIRST, _END = range(2)  # sets
SHARPNESS, MATCH, POWER = range(3)  # ceilings on a term's (∂s/∂ln f)², |(d|s)| and (s|s)

# What all the pulsars share of a source. The first four are in seconds.
_PLUS_SIN, _PLUS_COS, _CROSS_SIN, _CROSS_COS, _SIN_RA, _COS_RA, _SIN_DEC, _COS_DEC = range(8)
# In the middle of the data: its cycles per span, its size over that at the reference time, and
# 1 / its time to merger. With less than _LEAST_LEFT of that time, it would leave the tables.
_CYCLES, _SHRINKAGE, _RATE, _LEAST_LEFT = range(8, 12)

# One pulsar's groups: each one's set, ln of its weight times L for the Earth term, and (e|e).
_SET, _EARTH_LEVEL, _EARTH_POWER = range(3)
_SIZE = SLOWING + 1  # one more column of the distances' nodes: the term's size in seconds
# The rows of the scratch table that has a column for each group and distance. With φ the term's
# phase, ln L is _LEVEL + _COS cos φ + … + _SIN_2 sin 2φ, and its mean L is _FACTOR × exp(_PEAK).
_COS, _SIN, _COS_2, _SIN_2, _LEVEL, _ERROR, _WEIGHT, _PEAK, _FACTOR = range(9)

UNIFORMS = 4  # the random numbers that one pulsar's draw takes
_FOR_SHIFT, _FOR_TERM, _FOR_OFFSET, _FOR_PHASE = range(UNIFORMS)
_ADDED = CHIRP_MASS + 1  # the first of a source's columns beyond its parameters
_LOG_RATIO = PULSAR_PHASE + 1  # a draw's last column


class Tables(NamedTuple):
    """A bin's tables. A *set* is one noise group of one pulsar, under one representative cell.

    Frequencies are in cycles per span, at (node − ``MARGIN``) / ``NODES_PER_CYCLE``. The Earth
    term's basis is a carrier times Chebyshev polynomials. Term axes are padded to fours.
    """

    span: float
    offset: float  # the middle of the data, in seconds after the reference time
    carrier: float
    envelope_nodes: Array
    to_envelope: Array  # terms × nodes
    highest: float
    positions: Array
    epochs: Array  # pulsars × (their TOAs' mean time from the middle of the data, and its spread)
    waves: Array  # nodes × terms: the even terms make the cosine, and the odd ones the sine
    lengths: Array  # how many terms each node needs
    sets: Array  # representatives × pulsars × (first, end)
    log_weights: Array  # of each set
    white_bounds: Array  # for each set, the most (s|s) of a unit signal under white noise alone
    white_sinusoids: Array  # the same for a sinusoid, with which rounding errors scale
    gains: Array  # for each pulsar, the most ln L that one sinusoid gains
    most_groups: int
    data: Array  # sets × terms
    grams: Array  # sets × terms × terms
    earth_data: Array  # sets × basis
    earth_grams: Array  # sets × basis × basis
    crosses: Array  # sets × basis × terms
    powers: Array  # sets × nodes × (cos cos, sin cos, sin sin, the bound on their error)
    ceilings: Array  # sets × blocks of nodes × (SHARPNESS, MATCH, POWER), the largest up to there


@inline
def _lagrange(place: float, weights: Array, row: int) -> int:
    """Fill in the weights of the six nodes around ``place``, and return the first of them."""
    whole = int(place)
    t = place - whole
    a, b, c, d, e, f = t + 2, t + 1, t, t - 1, t - 2, t - 3
    ab, cd, ef = a * b, c * d, e * f
    weights[row, 0], weights[row, 1] = b * cd * ef * (-1 / 120), a * cd * ef * (1 / 24)
    weights[row, 2], weights[row, 3] = ab * d * ef * (-1 / 12), ab * c * ef * (1 / 12)
    weights[row, 4], weights[row, 5] = ab * cd * f * (-1 / 24), ab * cd * e * (1 / 120)
    return whole + MARGIN - 2


@inline
def _between(table: Array, start: int, stride: int, weights: Array, row: int) -> object:
    """Four interpolated entries, from six rows that are ``stride`` apart."""
    total = multiply_add(weights[row, 0], load(table, start), 0.0)
    for k in range(1, 6):
        total = multiply_add(weights[row, k], load(table, start + k * stride), total)
    return total


@inline
def _by_parity(a: Array, start: int, b: Array, other: int, count: int) -> tuple[float, float]:
    """The dot product's even terms, and its odd ones."""
    total = multiply_add(load(a, start), load(b, other), 0.0)
    for k in range(4, count, 4):
        total = multiply_add(load(a, start + k), load(b, other + k), total)
    first, second, third, fourth = lanes(total)
    return first + third, second + fourth


@inline
def _match_earth_term(
    data: Array, grams: Array, one: int, earth: Array, count: int
) -> tuple[float, float]:
    """(d|e) and (e|e) in one set."""
    width, power = data.shape[1], multiply_add(0.0, 0.0, 0.0)
    for k in range(0, count, 4):
        weighted = multiply_add(0.0, 0.0, 0.0)
        for r in range(count):
            weighted = multiply_add(earth[r], load(grams, (one * width + r) * width + k), weighted)
        power = multiply_add(weighted, load(earth, k), power)
    first, second, third, fourth = lanes(power)
    even, odd = _by_parity(data, one * width, earth, 0, count)
    return even + odd, first + second + third + fourth


@helper
def _exact_powers(gram: Array, wave: Array, length: int) -> tuple[float, float, float]:
    """(cos|cos), (sin|cos) and (sin|sin), from the series."""
    cos_cos = sin_cos = sin_sin = 0.0
    for k in range(length):
        even, odd = _by_parity(gram, k * gram.shape[1], wave, 0, length)
        if k % 2:
            sin_cos, sin_sin = sin_cos + wave[k] * even, sin_sin + wave[k] * odd
        else:
            cos_cos += wave[k] * even
    return cos_cos, sin_cos, sin_sin


@inline
def _put_powers(
    terms: Array, t: int, level: float, size: float, cc: float, sc: float, ss: float
) -> None:
    scale = -0.25 * size * size
    terms[_COS_2, t], terms[_SIN_2, t] = scale * (cc - ss), 2 * scale * sc
    terms[_LEVEL, t] = level + scale * (cc + ss)


@helper
def _sum_faint_terms(terms: Array, count: int) -> tuple[float, float, int]:
    """Their sum, as an exponent and a factor, and the number of terms that are left."""
    padded = (count + 7) // 8 * 8
    for t in range(count, padded):
        terms[_COS, t] = terms[_SIN, t] = terms[_COS_2, t] = terms[_SIN_2, t] = 0.0
        terms[_ERROR, t], terms[_WEIGHT, t], terms[_LEVEL, t] = 0.0, 0.0, -1e300
    for t in range(np.uint64(padded)):
        a, b, c, d = terms[_COS, t], terms[_SIN, t], terms[_COS_2, t], terms[_SIN_2, t]
        faint = phase_marginalisation.is_faint(a, b, c, d) & (terms[_ERROR, t] < _TOLERANCE)
        mean = phase_marginalisation.faint_mean(a, b, c, d)
        terms[_FACTOR, t] = mean if faint else 0.0
    top, left, total = -1e300, 0, 0.0
    for t in range(np.uint64(padded)):
        faint = terms[_FACTOR, t] > 0
        terms[_PEAK, t] = terms[_LEVEL, t] - terms[_ERROR, t] if faint else -1e300
        top, left = max(top, terms[_PEAK, t]), left + (not faint)
    for t in range(np.uint64(padded)):
        total += terms[_WEIGHT, t] * terms[_FACTOR, t] * fast_exp(terms[_PEAK, t] - top)
    return top, total, left


@inline
def _harmonics(terms: Array, t: int) -> tuple[float, float, float, float]:
    return terms[_COS, t], terms[_SIN, t], terms[_COS_2, t], terms[_SIN_2, t]


@inline
def _phase_mean(terms: Array, t: int, circle: Array) -> tuple[float, float]:
    a, b, c, d = _harmonics(terms, t)
    along, across, bend = phase_marginalisation.principal(a, b, c, d)
    value, factor = phase_marginalisation.mean_of(along, across, bend, circle)
    return value + terms[_LEVEL, t], factor


@helper
def _add_loud_terms(
    table: tuple[Array, int, Array, Array, int, Array, int],
    top: float,
    total: float,
    tolerance: float,
    grams: Array,
    circle: Array,
) -> tuple[float, float]:
    """The sum with the other terms too, likeliest first so that most can be skipped."""
    terms, count, groups, nodes, node_count, waves, length = table
    best = -1
    for t in range(count):
        if terms[_FACTOR, t] == 0:
            reach = math.sqrt(terms[_COS, t] ** 2 + terms[_SIN, t] ** 2)
            reach += math.sqrt(terms[_COS_2, t] ** 2 + terms[_SIN_2, t] ** 2)
            terms[_PEAK, t] = terms[_LEVEL, t] + reach + terms[_ERROR, t]
            best = t if best < 0 or terms[_PEAK, t] > terms[_PEAK, best] else best
    for turn in range(count):
        t = best + turn - (count if best + turn >= count else 0)
        weight, error = terms[_WEIGHT, t], terms[_ERROR, t]
        if terms[_FACTOR, t] > 0 or terms[_PEAK, t] < top - 40:
            continue
        if weight * fast_exp(min(terms[_PEAK, t] - top, 600.0)) < tolerance / 100 * total:
            continue
        value, factor = _phase_mean(terms, t, circle)
        if error > 5 * tolerance - 2e-5 * min(value + error, 0.0) and value + error > top - 30:
            g, j = t // node_count, t % node_count
            cc, sc, ss = _exact_powers(grams[int(groups[g, _SET])], waves[j], length)
            _put_powers(terms, t, groups[g, _EARTH_LEVEL], nodes[j, _SIZE], cc, sc, ss)
            value, factor = _phase_mean(terms, t, circle)
            error = terms[_ERROR, t] = 0.0
        terms[_PEAK, t], terms[_FACTOR, t] = value - error, factor
        if value - error > top:
            total *= fast_exp(top - value + error)
            top = value - error
        total += weight * factor * fast_exp(value - error - top)
    return top, total


@helper
def _draw_term(
    terms: Array, count: int, node_count: int, top: float, total: float, random: Array
) -> tuple[int, float, float]:
    """A distance's node and a phase from their posterior, and the groups' ln L there."""
    wanted, chosen = random[_FOR_TERM] * total, 0
    for t in range(count):
        if terms[_FACTOR, t] > 0:
            chosen = t
            wanted -= terms[_WEIGHT, t] * terms[_FACTOR, t] * fast_exp(terms[_PEAK, t] - top)
            if wanted <= 0:
                break
    a, b, c, d = _harmonics(terms, chosen)
    phase = phase_marginalisation.draw(a, b, c, d, random[_FOR_OFFSET], random[_FOR_PHASE])
    cos, sin, log_sum = math.cos(phase), math.sin(phase), -math.inf
    for t in range(chosen % node_count, count, node_count):
        value = terms[_LEVEL, t] - terms[_ERROR, t] + terms[_COS, t] * cos + terms[_SIN, t] * sin
        value += terms[_COS_2, t] * (cos - sin) * (cos + sin) + terms[_SIN_2, t] * 2 * sin * cos
        log_sum = max(log_sum, value) + math.log1p(fast_exp(-abs(log_sum - value)))
    return chosen % node_count, phase, log_sum


@kernel
def earth_terms(tables: Tables, sources: Array) -> tuple[Array, Array, Array]:
    """Each source's envelope, its largest term from each pair on, and what its pulsars share."""
    size, to_envelope = len(tables.envelope_nodes), tables.to_envelope
    envelopes, tails = np.empty((len(sources), 2 * size)), np.empty((len(sources), size // 2))
    shared, values = np.empty((len(sources), _LEAST_LEFT + 1)), np.empty((2, size))
    for k in range(len(sources)):
        ra, dec, frequency = sources[k, RA], sources[k, DEC], sources[k, FREQUENCY]
        omega, rate = 2 * np.pi * frequency, waveform.merger_rate(sources[k, CHIRP_MASS], frequency)
        for node in range(size):
            x = tables.envelope_nodes[node]
            scale, advance = waveform.chirp(omega, rate, tables.offset + x * tables.span / 2)
            advance -= np.pi * tables.carrier * x
            values[0, node], values[1, node] = scale * math.cos(advance), scale * math.sin(advance)
        tail = 0.0
        for r in range(size - 1, -1, -1):
            real = imaginary = 0.0
            for node in range(np.uint64(size)):
                real += values[0, node] * to_envelope[r, node]
                imaginary += values[1, node] * to_envelope[r, node]
            envelopes[k, 2 * r], envelopes[k, 2 * r + 1] = real, imaginary
            tail = tails[k, r // 2] = max(tail, real * real + imaginary * imaginary)
        a = waveform.amplitudes(sources, k, omega)
        shared[k, _PLUS_SIN], shared[k, _PLUS_COS] = a[0], a[1]
        shared[k, _CROSS_SIN], shared[k, _CROSS_COS] = a[2], a[3]
        shared[k, _SIN_RA], shared[k, _COS_RA] = math.sin(ra), math.cos(ra)
        shared[k, _SIN_DEC], shared[k, _COS_DEC] = math.sin(dec), math.cos(dec)
        left = 1 - rate * tables.offset  # of the time to merger, in the middle of the data
        shared[k, _CYCLES] = frequency * tables.span * left ** (-3 / 8)
        shared[k, _SHRINKAGE], shared[k, _RATE] = left ** (1 / 8), rate / left
        shared[k, _LEAST_LEFT] = (shared[k, _CYCLES] / tables.highest) ** (8 / 3)
    return envelopes, tails, shared


@inline
def _subtract_earth_term(
    data: Array, crosses: Array, one: int, earth: Array, count: int, left: Array, length: int
) -> None:
    """Fill ``left`` with (d − e|term)."""
    basis, width = crosses.shape[1:]
    for m in range(0, length, 4):
        even, odd = load(data, one * width + m), multiply_add(0.0, 0.0, 0.0)
        for r in range(0, count, 2):
            start = (one * basis + r) * width + m
            even = multiply_add(-earth[r], load(crosses, start), even)
            odd = multiply_add(-earth[r + 1], load(crosses, start + width), odd)
        store(left, m, multiply_add(1.0, even, odd))


@inline
def patterns(positions: Array, p: int, shared: Array, k: int) -> tuple[float, float, float]:
    """One pulsar's F+ and F×, and its delay in seconds per kpc."""
    plus, cross, nearness = point_kernel.patterns(
        positions,
        p,
        shared[k, _SIN_RA],
        shared[k, _COS_RA],
        shared[k, _SIN_DEC],
        shared[k, _COS_DEC],
    )
    return plus, cross, KILOPARSEC * max(1 - nearness, 0.0)


@inline
def _response(positions: Array, p: int, shared: Array, k: int) -> tuple[float, float, float]:
    """The Earth term's sine and cosine in one pulsar, and its delay."""
    plus, cross, delay = patterns(positions, p, shared, k)
    sine = plus * shared[k, _PLUS_SIN] + cross * shared[k, _CROSS_SIN]
    cosine = plus * shared[k, _PLUS_COS] + cross * shared[k, _CROSS_COS]
    return sine, cosine, delay


@inline
def own_term(
    epochs: Array, shared: Array, p: int, k: int, delay: float, near: float
) -> tuple[float, float, float]:
    """A pulsar term at no distance: its cycles, 1/L₀, and its size over the Earth term's."""
    # The time to merger at the pulsar's own epoch, as a share of that in the middle.
    rate = shared[k, _RATE]
    then = max(1 - rate * epochs[p, _MEAN_TIME], shared[k, _LEAST_LEFT] - rate * delay * near)
    root = distances.slowing(1.0, then - 1)
    cycles = shared[k, _CYCLES] / (root * root * root)
    return cycles, rate * delay / then, shared[k, _SHRINKAGE] * root


@inline
def fill_earth_term(
    envelopes: Array,
    tails: Array,
    k: int,
    sine: float,
    cosine: float,
    white_power: float,
    tolerance: float,
    earth: Array,
) -> int:
    """Fill ``earth`` with as many coefficients as can change ln L, and return their number."""
    count = 4
    while count < len(earth) and white_power * tails[k, count // 4] > tolerance * tolerance:
        count += 4
    for r in range(0, count, 2):
        earth[r] = cosine * envelopes[k, r] + sine * envelopes[k, r + 1]
        earth[r + 1] = cosine * envelopes[k, r + 1] - sine * envelopes[k, r]
    return count


@inline
def _keep_groups(
    groups: Array,
    count: int,
    lead: int,
    ceilings: Array,
    block: int,
    scale: float,
    left_bare: float,
) -> tuple[int, float, float, float, float]:
    """Move to the front the groups in which a pulsar term of this ``scale`` can matter.

    It returns their number; the largest sharpness, match and power of the term in them; and the
    sum, over the ``lead`` group's, of those that are left *bare*, with the Earth term alone.
    """
    first, lead_level = int(groups[0, _SET]), groups[lead, _EARTH_LEVEL]
    floor = lead_level - scale * scale * ceilings[first + lead, block, POWER] / 2
    kept, sharpness, match, power, bare = 0, 0.0, 0.0, 0.0, 0.0
    for g in range(count):
        own = scale * scale * ceilings[first + g, block, POWER]
        to_data = scale * ceilings[first + g, block, MATCH]
        to_earth = math.sqrt(groups[g, _EARTH_POWER] * own)
        reach = to_data + to_earth
        rise, depth = min(reach, reach * reach / 4), groups[g, _EARTH_LEVEL] - floor
        change = fast_exp(min(depth + rise, 50.0)) * min(max(rise, own / 2), 1.0)
        if change < left_bare:
            bare += fast_exp(groups[g, _EARTH_LEVEL] - lead_level)
        elif depth + rise > -_NEGLIGIBLE:
            groups[kept, _SET], groups[kept, _EARTH_LEVEL] = (
                groups[g, _SET],
                groups[g, _EARTH_LEVEL],
            )
            sharpness = max(sharpness, scale * scale * ceilings[first + g, block, SHARPNESS])
            kept, match, power = kept + 1, max(match, to_data, to_earth), max(power, own)
    return kept, sharpness, match, power, bare


@inline
def _node_limit(lead_level: float, gain: float, rough: bool) -> int:
    """If the Earth term is far too loud, only a pulsar term that cancels it can help. Else 0."""
    if lead_level < (-12 - 2 * gain if rough else -100 - 20 * gain):
        return int(8 + 2 * math.sqrt(gain) if rough else 64 + 32 * math.sqrt(gain))
    return 0


@inline
def _phase_lag(omega: float, rate: float, steady: float, mean_time: float, spread: float) -> float:
    """What keeps a term that drifts in step with a ``steady`` one, over a pulsar's own data."""
    lag = 0.0
    for time in (mean_time - spread, mean_time + spread):
        lag += (waveform.chirp(omega, rate, time)[1] - steady * time) / 2
    return lag


@kernel
def log_ratios(
    tables: Tables,
    priors: Array,
    rules: Array,
    legendre: Array,
    circle: Array,
    sources: Array,
    representatives: Array,
    rough: bool,
    give_up: bool,
    random: Array,
) -> tuple[Array, Array]:
    """Each pulsar's ln L − ln L(noise), for sources that the tables cover.

    ``sources`` has a row of ``waveform.PARAMETERS`` for each, and then perhaps a sine and a cosine
    to add to each pulsar's Earth term. ``priors``, ``rules`` and ``legendre`` are
    for the distances, and with no ``priors`` there are no pulsar terms.

    If ``rough``, each pulsar is good to about 0.05, or worse where it is hopeless. With
    ``give_up``, once a source is hopeless its other pulsars get zero.

    Given ``random`` (sources × pulsars × ``UNIFORMS``), the second result has a draw of each
    distance and phase, and the pulsar's ln L − ln L(noise) for that one signal.
    """
    envelopes, tails, shared = earth_terms(tables, sources)
    positions, sets, log_weights = tables.positions, tables.sets, tables.log_weights
    white_bounds, white_sinusoids = tables.white_bounds, tables.white_sinusoids
    earth_data, earth_grams, crosses = tables.earth_data, tables.earth_grams, tables.crosses
    data, powers, all_waves, ceilings = tables.data, tables.powers, tables.waves, tables.ceilings
    width, basis, gains, lengths = data.shape[1], earth_data.shape[1], tables.gains, tables.lengths
    result, totals = np.zeros((len(sources), len(positions))), np.zeros(len(sources))
    drawn = np.zeros((len(random), len(positions), _LOG_RATIO + 1))
    most_groups, most_nodes = tables.most_groups, distances.MOST_NODES
    earth, left = np.empty(basis), np.empty(width)
    groups, nodes = np.empty((most_groups, _EARTH_POWER + 1)), np.empty((most_nodes, _SIZE + 1))
    waves, weights = np.empty((most_nodes, width)), np.empty((most_nodes, 6))
    starts, is_rounded = np.empty(most_nodes, np.int64), np.empty(most_nodes, np.bool_)
    terms = np.empty((_FACTOR + 1, most_groups * most_nodes + 8))
    tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE / 5
    left_bare = 0.0 if len(random) else _ROUGHLY_BARE if rough else _LEFT_BARE
    to_come = 0.0
    for p in range(len(positions)):
        to_come += gains[p]

    # One pulsar's tables stay in the processor's cache while all the sources pass.
    for p in range(len(positions)):
        gain, lost, to_come = gains[p], -40 - to_come, to_come - gains[p]
        for k in range(len(sources)):
            if give_up and totals[k] < lost:
                continue
            sine, cosine, delay = _response(positions, p, shared, k)
            first, square = sets[representatives[k], p, _FIRST], sine * sine + cosine * cosine
            white_power = square * white_bounds[first]
            if sources.shape[1] > _ADDED:
                sine, cosine = (
                    sine + sources[k, _ADDED + 2 * p],
                    cosine + sources[k, _ADDED + 2 * p + 1],
                )
                white_power = (sine * sine + cosine * cosine) * white_bounds[first]
            count = fill_earth_term(
                envelopes, tails, k, sine, cosine, white_power, tolerance, earth
            )

            group_count, lead = sets[representatives[k], p, _END] - first, 0
            for g in range(group_count):
                overlap, power = _match_earth_term(earth_data, earth_grams, first + g, earth, count)
                rounding = _ROUNDING * square * white_sinusoids[first]
                groups[g, _SET], groups[g, _EARTH_POWER] = first + g, max(power, 0.0)
                groups[g, _EARTH_LEVEL] = log_weights[first + g] + overlap - power / 2 - rounding
                lead = g if groups[g, _EARTH_LEVEL] > groups[lead, _EARTH_LEVEL] else lead
            lead_level = groups[lead, _EARTH_LEVEL]
            if not len(priors):
                total = 0.0
                for g in range(group_count):
                    total += fast_exp(groups[g, _EARTH_LEVEL] - lead_level)
                result[k, p] = lead_level + math.log(total)
                totals[k] += result[k, p]
                if len(random):
                    drawn[k, p, _LOG_RATIO] = result[k, p]
                continue

            own_time, rate, near = tables.epochs[p, _MEAN_TIME], shared[k, _RATE], priors[p, NEAR]
            cycles, inverse_reach, size = own_term(tables.epochs, shared, p, k, delay, near)
            size *= math.sqrt(square)
            least = distances.slowing(priors[p, NEAR], inverse_reach)
            highest = cycles / (least * least * least)
            last = int(highest * NODES_PER_CYCLE) + MARGIN + 3
            block, length = last // NODES_PER_CEILING, lengths[last]
            # The ceilings are for a term whose size goes as cycles^(−1/3), like a pulsar term's.
            scale = size * fast_exp(fast_log(cycles) / 3)
            kept, bending, match, power, bare = _keep_groups(
                groups, group_count, lead, ceilings, block, scale, left_bare
            )
            if not kept:
                result[k, p] = lead_level + math.log(bare)
                totals[k] += result[k, p]
                continue

            # ln L bends with the term's own power, or with its match to the data that it leaves.
            bending = max(bending, (match + min(3 * match, 3.0)) * (np.pi * highest) ** 2 / 3)
            node_count = distances.fill_nodes(
                priors,
                rules,
                legendre,
                p,
                inverse_reach,
                math.sqrt(bending) * (0.45 if rough else 1.0),
                (match * match / 4 + power / 2) / tolerance,
                tolerance,
                _node_limit(lead_level, gain, rough),
                random[k, p, _FOR_SHIFT] if len(random) else -1.0,
                nodes,
            )
            # A rough sum of many faint terms can take each at the nearest frequency of the tables.
            may_round = rough and node_count > 2 and bending < (_ROUNDED_SHARPNESS * highest) ** 2
            for j in range(node_count):
                slowing = nodes[j, SLOWING]
                place = cycles * NODES_PER_CYCLE / (slowing * slowing * slowing)
                nodes[j, _SIZE] = size * slowing
                is_rounded[j] = may_round and place > NODES_PER_CYCLE
                if is_rounded[j]:
                    starts[j] = int(place + 0.5) + MARGIN
                    continue
                starts[j] = _lagrange(place, weights, j)
                for m in range(0, length, 4):
                    wave = _between(all_waves, starts[j] * width + m, width, weights, j)
                    store(waves, j * width + m, wave)

            for g in range(kept):
                one, level = int(groups[g, _SET]), groups[g, _EARTH_LEVEL]
                _subtract_earth_term(data, crosses, one, earth, count, left, length)
                for j in range(node_count):
                    t, rho, start = g * node_count + j, nodes[j, _SIZE], starts[j]
                    row = 4 * (one * powers.shape[1] + start)
                    if is_rounded[j]:
                        even, odd = _by_parity(left, 0, all_waves, start * width, lengths[start])
                        cc, sc, ss, _ = lanes(load(powers, row))
                        error = 0.0
                    else:
                        even, odd = _by_parity(left, 0, waves, j * width, length)
                        cc, sc, ss, error = lanes(_between(powers, row, 4, weights, j))
                    _put_powers(terms, t, level, rho, cc, sc, ss)
                    terms[_COS, t], terms[_SIN, t] = rho * even, rho * odd
                    terms[_ERROR, t] = rho * rho * abs(error)
                    terms[_WEIGHT, t] = nodes[j, PRIOR_WEIGHT]

            count = kept * node_count
            top, total, loud = _sum_faint_terms(terms, count)
            if loud:
                table = terms, count, groups, nodes, node_count, waves, length
                top, total = _add_loud_terms(table, top, total, tolerance, tables.grams, circle)
            if bare:
                higher = max(top, lead_level)
                total = total * fast_exp(top - higher) + bare * fast_exp(lead_level - higher)
                top = higher
            result[k, p] = top + math.log(total)
            totals[k] += result[k, p]
            if len(random):
                j, phase, value = _draw_term(terms, count, node_count, top, total, random[k, p])
                steady = 2 * np.pi * cycles / nodes[j, SLOWING] ** 3 / tables.span
                left_then = 1 + rate * delay * nodes[j, DISTANCE]
                omega = 2 * np.pi * shared[k, _CYCLES] / tables.span * left_then ** (-3 / 8)
                spread = tables.epochs[p, _SPREAD]
                phase += _phase_lag(omega, rate / left_then, steady, own_time, spread)
                drawn[k, p, PULSAR_DISTANCE] = nodes[j, DISTANCE]
                drawn[k, p, PULSAR_PHASE] = phase % (2 * np.pi)
                drawn[k, p, _LOG_RATIO] = value
    return result, drawn


@kernel
def total_log_ratio(
    arguments: tuple[Tables, Array, Array, Array, Array],
    source: tuple[float, ...],
    representative: int,
    rough: bool,
) -> float:
    """The sum of one source's :func:`log_ratios`, given its first ``arguments``."""
    sources, representatives = np.array(source).reshape(1, -1), np.full(1, representative)
    no_draws, give_up = np.empty((0, 0, UNIFORMS)), np.bool_(False)  # a literal would compile anew
    return log_ratios(*arguments, sources, representatives, rough, give_up, no_draws)[0].sum()
