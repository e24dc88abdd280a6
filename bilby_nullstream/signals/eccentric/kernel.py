"""One pulsar's likelihood, summed over its noise groups and its term's distance and two angles.

The term is held steady, as it is in the middle of the data, and is a sum of harmonics at the
tables' frequencies. With φ twice the periastron's longitude it is A cos φ + B sin φ + V, where the
three series depend on the mean anomaly. So ln L is a short Fourier series in both angles.

An orbit far longer than the data needs too many harmonics, and shows at most one periastron. Every
m-th harmonic makes the same burst m times an orbit, so those stand for the 1/m of the anomalies
that are near to it. At the others there is taken to be no term.
"""

import math
from functools import cache

import numpy as np

from bilby_nullstream._compiled import fast_exp, inline, kernel, load, multiply_add, store
from bilby_nullstream._typing import Array
from bilby_nullstream.physics.eccentric_orbit import AGE_STEP
from bilby_nullstream.signals.eccentric.harmonics import ADVANCE, ROWS_PER_DEPTH
from bilby_nullstream.signals.eccentric.tables import NODES_PER_CYCLE

#: A source's row, for one pulsar. Its orbit is as in the middle of the data: the turns that it
#: makes in the span, its place on Peters' curve, and 3 (M Ω)^(2/3). REACH is the delay of a kpc
#: over the time to merger, and the last two are the sizes of the response.
TURNS, ECCENTRICITY, AGE, ADVANCE_IF_CIRCULAR, REACH, TURNING, BREATHING = range(7)
#: What is found: ln L summed and as drawn, the level of the distance, the mean anomaly, and φ.
SUMMED, DRAWN, LEVEL, ANOMALY, LONGITUDE = range(5)
UNIFORMS = 6

#: An effort: the SNR² at which harmonics end, the grids' nodes for a unit of SNR, and two bounds.
_UNHEARD, _PER_ANGLE, _PER_DISTANCE, _MOST_HARMONICS, _MOST_DISTANCES = range(5)
ROUGH, FAIR = (0.04, 0.28, 0.5, 20, 32), (0.03, 0.28, 1.0, 24, 96)
FINE = (0.005, 0.45, 2.0, 32, 128)
_HARMONICS, _MOST_NODES = 32, 128
_WIDTH = 2.5  # the harmonics that matter, times (1 − e)^(3/2)
_BURST_CYCLES = 0.5  # of an orbit in the span, below which harmonics may be skipped
_HOPELESS, _HOPELESS_RATIO = 8.0, 2.5  # an SNR, and a multiple of the data's loudest
_NEGLIGIBLE, _SCORE = 8.0, 2.6
_PLAIN, _COS, _SIN, _COS_2, _SIN_2, _ROWS = range(6)  # ln L's terms in φ
_STRIDE = 4 * _HARMONICS + 2


@cache
def circles() -> Array:
    """For each multiple of 8 even angles: the cosine and the sine of each order of those."""
    counts = np.maximum(np.arange(0, _MOST_NODES + 1, 8), 1)[:, None, None]
    angles = 2 * np.pi * np.arange(_STRIDE // 2)[:, None] * np.arange(_MOST_NODES) / counts
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(counts), _STRIDE, -1)


@inline
def _between(table: Array, place: float) -> float:
    place = min(max(place, 0.0), len(table) - 1.000001)
    row = int(place)
    return table[row] + (place - row) * (table[row + 1] - table[row])


@inline
def _then(source: Array, curve: Array, distances: Array, level: float) -> tuple[float, float]:
    """The orbit's rate over today's, and its eccentricity, at this level of the distance."""
    distance = _between(distances, level * len(distances) - 0.5)
    log_left, now = math.log1p(distance * source[REACH]), source[AGE] / AGE_STEP
    then = now + log_left / AGE_STEP
    speed = math.exp(0.375 * (_between(curve[1], then) - _between(curve[1], now) - log_left))
    growth = math.exp(_between(curve[0], then) - _between(curve[0], now))
    return speed, source[ECCENTRICITY] * growth


@inline
def _harmonics(
    source: Array,
    speed: float,
    e: float,
    table: Array,
    top: int,
    most: int,
    nodes: Array,
    sizes: Array,
) -> tuple[int, int]:
    """Fill in each one's node, and its sizes in A, B and V. Return their number and their step."""
    depth = ROWS_PER_DEPTH * (1 - math.sqrt(1 - e))
    if depth >= len(table) - 1:
        return 0, 1
    row, root = int(depth), speed ** (1 / 3)
    advance = source[ADVANCE_IF_CIRCULAR] * root * root / (1 - e * e)
    turns = source[TURNS] * speed
    step = max(1, int(min(_BURST_CYCLES / turns, 1 + _WIDTH * (1 - e) ** -1.5 / most)))
    late, far = depth - row, advance / ADVANCE
    for count in range(most):
        k = (count + 1) * step
        nodes[count] = int(NODES_PER_CYCLE * turns * (k - (k - 2) * advance) + 0.5)
        if k >= table.shape[2] or nodes[count] >= top:
            return count, step
        for part in range(3):
            value = (1 - late) * ((1 - far) * table[row, 0, k, part] + far * table[row, 1, k, part])
            value += late * (
                (1 - far) * table[row + 1, 0, k, part] + far * table[row + 1, 1, k, part]
            )
            sizes[count, part] = value * step / root * source[BREATHING if part == 2 else TURNING]
    return most, step


@inline
def _add(series: Array, row: int, order: int, real: float, imaginary: float) -> None:
    """Re((real + i imaginary) exp(i order × anomaly))."""
    series[row, 2 * order] += real
    series[row, 2 * order + 1] -= imaginary


@inline
def _add_pair(
    series: Array, sizes: Array, k: int, j: int, cc: float, ss: float, sc: float, cs: float
) -> None:
    """What two harmonics add to −½ (s|s), from the products of their cosines and sines."""
    share = -0.125 if k == j else -0.25
    a, b, v = share * sizes[k, 0], share * sizes[k, 1], share * sizes[k, 2]
    other_a, other_b, other_v = sizes[j, 0], sizes[j, 1], sizes[j, 2]
    for order, sign in ((k - j, 1.0), (k + j + 2, -1.0)):
        real, imaginary = cc + sign * ss, sc - sign * cs
        aa, bb, vv = a * other_a, sign * b * other_b, sign * v * other_v
        ab, av = b * other_a - sign * a * other_b, 2 * (v * other_a - sign * a * other_v)
        bv = 2 * sign * (b * other_v + v * other_b)
        _add(series, _PLAIN, order, (aa + bb + 2 * vv) * real, (aa + bb + 2 * vv) * imaginary)
        _add(series, _COS, order, -av * imaginary, av * real)
        _add(series, _SIN, order, bv * real, bv * imaginary)
        _add(series, _COS_2, order, (aa - bb) * real, (aa - bb) * imaginary)
        _add(series, _SIN_2, order, -ab * imaginary, ab * real)


@inline
def _fourier_series(
    series: Array,
    nodes: Array,
    sizes: Array,
    count: int,
    unheard: float,
    left: Array,
    waves: Array,
    lengths: Array,
    powers: Array,
    whitened: Array,
    heard: Array,
) -> int:
    """Fill in ln L's terms in φ, as series in the mean anomaly. Return their highest order."""
    last, odd, odd_waves = 0, np.uint64(len(left) // 2), np.uint64(waves.shape[1] // 2)
    for k in range(count):
        size = (sizes[k, 0] ** 2 + sizes[k, 1] ** 2) / 2 + sizes[k, 2] ** 2
        heard[k] = size * (powers[nodes[k], 0] + powers[nodes[k], 1]) / 2
        last = k + 1 if heard[k] > unheard else last
    for row in range(_ROWS):
        for order in range(4 * last + 2):
            series[row, order] = 0.0
    for k in range(last):
        node, length = nodes[k], lengths[nodes[k]]
        cos = sin = np.float32(0)
        for i in range(np.uint64(length)):
            cos += left[i] * waves[node, i]
            sin += left[odd + i] * waves[node, odd_waves + i]
        _add(series, _COS, k + 1, sizes[k, 0] * cos, sizes[k, 0] * sin)
        _add(series, _SIN, k + 1, -sizes[k, 1] * sin, sizes[k, 1] * cos)
        _add(series, _PLAIN, k + 1, -sizes[k, 2] * sin, sizes[k, 2] * cos)
        for j in range(k + 1):
            cc = ss = sc = cs = np.float32(0)
            apart = 4 * (node - nodes[j]) / NODES_PER_CYCLE  # about 1 / their overlap
            if node < len(whitened) and heard[k] * heard[j] > unheard**2 * (1 + apart**2):
                other = nodes[j]
                for i in range(np.uint64(2 * lengths[other])):
                    cc += whitened[node, 0, i] * whitened[other, 0, i]
                    ss += whitened[node, 1, i] * whitened[other, 1, i]
                    sc += whitened[node, 1, i] * whitened[other, 0, i]
                    cs += whitened[node, 0, i] * whitened[other, 1, i]
            elif j == k:
                cc, ss, sc, cs = powers[node, 0], powers[node, 1], powers[node, 2], powers[node, 2]
            else:
                continue
            _add_pair(series, sizes, k, j, cc, ss, sc, cs)
    return 2 * last


@kernel
def _angle_sum(
    series: Array,
    orders: int,
    circle: Array,
    count: int,
    shifts: Array,
    rows: Array,
    values: Array,
    whole: bool,
) -> float:
    """ln of L's mean over count² pairs of angles. If it is ``whole``, ``values`` has ln L at all.

    The first of each angle is at one of the ``shifts``.
    """
    for order in range(1, orders + 1 if shifts[0] else 0):
        cos, sin = math.cos(order * shifts[0]), math.sin(order * shifts[0])
        for row in range(_ROWS):
            first, second = series[row, 2 * order], series[row, 2 * order + 1]
            series[row, 2 * order] = first * cos + second * sin
            series[row, 2 * order + 1] = second * cos - first * sin
    for n in range(0, count, 4):
        a = b = c = d = e = multiply_add(0.0, 0.0, 0.0)
        for m in range(2 * orders + 2):
            at = load(circle, m * _MOST_NODES + n)
            a, b = multiply_add(series[_PLAIN, m], at, a), multiply_add(series[_COS, m], at, b)
            c, d = multiply_add(series[_SIN, m], at, c), multiply_add(series[_COS_2, m], at, d)
            e = multiply_add(series[_SIN_2, m], at, e)
        store(rows, _PLAIN * _MOST_NODES + n, a)
        store(rows, _COS * _MOST_NODES + n, b)
        store(rows, _SIN * _MOST_NODES + n, c)
        store(rows, _COS_2 * _MOST_NODES + n, d)
        store(rows, _SIN_2 * _MOST_NODES + n, e)
    floor = -np.inf  # the largest value is about this or more
    for n in range(count):
        peak = rows[_PLAIN, n] + math.sqrt(rows[_COS, n] ** 2 + rows[_SIN, n] ** 2)
        spread = math.sqrt(rows[_COS_2, n] ** 2 + rows[_SIN_2, n] ** 2)
        rows[_ROWS, n], floor = peak + spread, max(floor, peak - spread)
    cos, sin, used = math.cos(shifts[1]), math.sin(shifts[1]), 0
    cos_2, sin_2 = cos * cos - sin * sin, 2 * sin * cos
    for n in range(count):
        if whole or rows[_ROWS, n] >= floor - _NEGLIGIBLE:
            x, y, xx, yy = rows[_COS, n], rows[_SIN, n], rows[_COS_2, n], rows[_SIN_2, n]
            x, y = x * cos + y * sin, y * cos - x * sin
            xx, yy = xx * cos_2 + yy * sin_2, yy * cos_2 - xx * sin_2
            for i in range(0, count, 4):
                at = multiply_add(x, load(circle, 2 * _MOST_NODES + i), rows[_PLAIN, n])
                at = multiply_add(y, load(circle, 3 * _MOST_NODES + i), at)
                at = multiply_add(xx, load(circle, 4 * _MOST_NODES + i), at)
                store(values, used + i, multiply_add(yy, load(circle, 5 * _MOST_NODES + i), at))
            used += count
    top, total = -np.inf, 0.0
    for i in range(np.uint64(used)):
        top = values[i] if values[i] > top else top
    for i in range(np.uint64(used)):
        total += fast_exp(values[i] - top)
    return top + math.log(total / count**2)


@inline
def _log_add(first: float, second: float) -> float:
    top = max(first, second)
    return top + math.log1p(fast_exp(min(first, second) - top)) if top > -np.inf else top


@inline
def _level(edge: float) -> float:
    """That of the distance's prior, at an edge from 0 to 1 of the cells that share it out."""
    return 0.5 * math.erfc(_SCORE * (1 - 2 * edge) / math.sqrt(2)) if 0 < edge < 1 else edge


@inline
def _angles(sizes: Array, nodes: Array, count: int, powers: Array, density: float) -> int:
    """How many values of each angle a term needs, by its SNR and the spread of its harmonics."""
    power = first = second = 1e-30
    for k in range(count):
        own = sizes[k, 0] ** 2 * (powers[nodes[k], 0] + powers[nodes[k], 1]) / 2
        power, first, second = power + own, first + k * own, second + k * k * own
    width = math.sqrt(max(power, second - first * first / power))
    return 8 * int(min(1 + density * width, _MOST_NODES // 8))


@inline
def _chosen(masses: Array, count: int, level: float) -> tuple[int, float]:
    """One of the first so many at random, and its share."""
    total = 0.0
    for i in range(count):
        total += masses[i]
    cell, rest = 0, level * total - masses[0]
    while rest > 0 and cell < count - 1:
        cell += 1
        rest -= masses[cell]
    return cell, masses[cell] / total


@kernel
def log_ratios(
    sources: Array,
    earth: Array,
    weighted: Array,
    data: Array,
    log_weights: Array,
    loudest: Array,
    waves: Array,
    lengths: Array,
    powers: Array,
    whitened: Array,
    table: Array,
    curve: Array,
    distances: Array,
    all_circles: Array,
    efforts: Array,
    rough: bool,
    random: Array,
    found: Array,
) -> None:
    """Put in ``found`` each source's ln L − ln L(noise), and given ``random`` numbers a draw.

    ``earth`` has each source's Earth term, and ``weighted`` its products with the groups' Gram
    matrices, end to end. A group gets no pulsar term if the Earth's is far louder than its data.

    The distances are tried with the first of two ``efforts``. A ``rough`` sum tries them in the
    quietest group alone, and then the best in the others. A draw takes one, and its angles with the
    second effort. Its grids are shifted at random, so that its weight is right on average.
    """
    groups, terms, is_drawn = len(data), data.shape[1], len(random) > 0
    left, bases, earth_powers = (
        np.empty((groups, terms), np.float32),
        np.empty(groups),
        np.empty(groups),
    )
    nodes, sizes, heard = (
        np.empty(_HARMONICS, np.int64),
        np.empty((_HARMONICS, 3)),
        np.empty(_HARMONICS),
    )
    series, rows = np.empty((_ROWS, _STRIDE)), np.empty((_ROWS + 1, _MOST_NODES))
    values, joint, shifts = np.empty(_MOST_NODES**2), np.empty(_MOST_NODES**2 + 1), np.empty(2)
    levels, widths, sums = np.empty(_MOST_NODES), np.empty(_MOST_NODES), np.empty(_MOST_NODES)
    for s in range(len(sources)):
        source, lead = sources[s], groups - 1
        for g in range(groups - 1, -1, -1):
            match = squared = np.float32(0)
            for i in range(np.uint64(terms)):
                taken = weighted[s, np.uint64(g * terms) + i]
                left[g, i] = data[g, i] - taken
                match, squared = match + earth[s, i] * data[g, i], squared + earth[s, i] * taken
            power = max(np.float64(squared), 0.0)
            bases[g], earth_powers[g] = log_weights[g] + match - power / 2, -1.0
            if math.sqrt(power) < _HOPELESS + _HOPELESS_RATIO * math.sqrt(loudest[g]):
                lead, earth_powers[g] = g, power
        near, far = _then(source, curve, distances, 0.005), _then(source, curve, distances, 0.995)
        change = source[TURNS] * (near[0] - far[0]) * (3.6 + 6 * far[1]) + 2.5 * (far[1] - near[1])
        change *= math.sqrt(max(earth_powers[lead], 0.0)) * efforts[0, _PER_DISTANCE]
        places = int(min(1 + is_drawn + change, efforts[0, _MOST_DISTANCES]))
        place, best, total, share = 0, 0, -np.inf, 1.0
        for turn in range(places + (rough or is_drawn)):
            is_last, is_whole = turn == places, turn == places and is_drawn
            if is_whole:
                for i in range(places):
                    joint[i] = widths[i] * fast_exp(min(sums[i] - total, 600.0))
                place, share = _chosen(joint, places, random[s, 1])
            elif is_last:
                place = best
            else:
                place, low = turn, _level(turn / places)
                widths[place] = _level((turn + 1) / places) - low
                levels[place] = low + widths[place] * (random[s, 0] if is_drawn else 0.5)
            effort = efforts[1 if is_whole else 0]
            speed, e = _then(source, curve, distances, levels[place])
            most = int(effort[_MOST_HARMONICS])
            count, step = _harmonics(source, speed, e, table, len(waves), most, nodes, sizes)
            count = count if earth_powers[lead] >= 0 else 0
            angles, here = _angles(sizes, nodes, count, powers[lead], effort[_PER_ANGLE]), -np.inf
            for axis in range(2):
                shifts[axis] = 2 * np.pi * random[s, 2 + axis] / angles if is_whole else 0.0
            for i in range(angles * angles + 1 if is_whole else 0):
                joint[i] = 0.0
            for g in range(groups):
                if rough and (g == lead) == is_last:
                    continue
                audible = count if earth_powers[g] >= 0 else 0
                orders = _fourier_series(
                    series,
                    nodes,
                    sizes,
                    audible,
                    effort[_UNHEARD],
                    left[g],
                    waves,
                    lengths,
                    powers[g],
                    whitened[g],
                    heard,
                )
                value, circle = 0.0, all_circles[angles // 8]
                if orders or is_whole:
                    value = _angle_sum(
                        series, orders, circle, angles, shifts, rows, values, is_whole
                    )
                if step > 1:
                    value = _log_add(value, math.log(step - 1)) - math.log(step)
                if is_whole:
                    offset = bases[g] - sums[place]
                    for i in range(angles * angles):
                        joint[i] += fast_exp(min(values[i] + offset, 600.0))
                    joint[angles * angles] += fast_exp(min(offset, 600.0)) * (step - 1) * angles**2
                elif is_last:  # a noisier group tells the distances apart less well
                    kept = max(earth_powers[g], 0.0) / (abs(earth_powers[lead]) + 1e-30)
                    value += min(kept, 1.0) * (total - sums[best])
                here = _log_add(here, bases[g] + value)
            if is_whole:
                cell, part = _chosen(joint, angles * angles + (step > 1), random[s, 4])
                turned = shifts[0] / (2 * np.pi) + cell // angles / angles
                anomaly, chance = (
                    2 * np.pi * (turned - np.rint(turned)) / step,
                    1 / (step * angles**2),
                )
                longitude = shifts[1] + 2 * np.pi * (cell % angles) / angles
                if cell == angles * angles:
                    chance, longitude = 1 - 1 / step, 2 * np.pi * random[s, 3]
                    anomaly = np.pi / step + 2 * np.pi * chance * random[s, 5]
                found[s, LEVEL], found[s, ANOMALY] = levels[place], anomaly
                found[s, LONGITUDE] = longitude
                found[s, DRAWN] = total + math.log(share / widths[place] * part / chance)
            elif is_last:
                total = _log_add(total, here)
            else:
                sums[place], total = here, _log_add(total, here + math.log(widths[place]))
                best = place if here > sums[best] else best
        found[s, SUMMED] = total
