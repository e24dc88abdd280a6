"""The likelihood with each pulsar term's phase and distance summed out.

A pulsar at distance L sees the frequency f (1 + L/L₀)^(−3/8), where L₀ is the distance at which
the delay equals the time to merger. The distance is integrated in u = ln(L + shift), by Gauss rules
whose size follows from how sharply the data can tell frequencies apart.
"""

import math

import numpy as np

from bilby_nullstream._compiled import fast_exp, inline, kernel
from bilby_nullstream._typing import Array
from bilby_nullstream.model import circle_mean
from bilby_nullstream.model.earth_term import point_kernel
from bilby_nullstream.noise.band import MARGIN, Band
from bilby_nullstream.physics.constants import KILOPARSEC, SOLAR_MASS

GAUSS_ORDER = 32
_MOST_PANELS = 512
_NEGLIGIBLE = 1e-6
_FEW_CELLS = 12
_1, _2, _3, _4, _5 = np.arange(1, 6, dtype=np.uint64)

Weights = tuple[float, float, float, float, float, float]


@inline
def _lagrange(place: float) -> tuple[int, Weights]:
    """The first of the six nodes around ``place``, and their weights."""
    row = int(place)
    t = place - row
    a, b, c, d, e, f = t + 2, t + 1, t, t - 1, t - 2, t - 3
    ab, cd, ef = a * b, c * d, e * f
    left = b * cd * ef / -120, a * cd * ef / 24, ab * d * ef / -12
    return row + MARGIN - 2, left + (ab * c * ef / 12, ab * cd * f / -24, ab * cd * e / 120)  # noqa: RUF005


@inline
def _between(table: Array, k: int, first: int, w: Weights) -> float:
    n = np.uint64(first)  # unsigned, which spares a check for negative indices
    low = w[0] * table[k, n] + w[1] * table[k, n + _1] + w[2] * table[k, n + _2]
    return low + w[3] * table[k, n + _3] + w[4] * table[k, n + _4] + w[5] * table[k, n + _5]


@inline
def _subtract_earth_term(
    data: Array, gram: Array, p: int, wave: Array, sine: float, cosine: float, left: Array
) -> tuple[float, float]:
    """(d|s) and (s|s) of the Earth term s. Fills ``left`` with (d − s|polynomial)."""
    for k in range(len(wave)):
        left[k] = data[p, k]
    for j in range(len(wave)):
        coefficient = (sine if j % 2 else cosine) * wave[j]
        for k in range(len(wave)):
            left[k] -= coefficient * gram[p, j, k]
    overlap = power = 0.0
    for j in range(len(wave)):
        coefficient = (sine if j % 2 else cosine) * wave[j]
        overlap += coefficient * data[p, j]
        power += coefficient * (data[p, j] - left[j])
    return overlap, power


@inline
def _fill_matches(series: Array, left: Array, first: int, last: int, matches: Array) -> float:
    """Fill in x, of what the Earth term leaves, between two nodes. Returns its largest size."""
    start, count = np.uint64(first), np.uint64(last - first)
    for node in range(count):
        matches[0, start + node] = matches[1, start + node] = 0.0
    for k in range(len(left)):
        which, value = 1 - k % 2, left[k]
        for node in range(count):
            matches[which, start + node] += value * series[k, start + node]
    largest = 0.0
    for node in range(count):
        largest = max(largest, matches[0, start + node] ** 2 + matches[1, start + node] ** 2)
    return math.sqrt(largest)


@inline
def _slowing(distance: float, inverse_reach: float) -> float:
    """(f / f_p)^(1/3), by which the pulsar term's residuals are also larger."""
    return math.sqrt(math.sqrt(math.sqrt(1 + distance * inverse_reach)))


@inline
def _fill_distances(
    prior: Array, inverse_reach: float, sharp: float, most_panels: int, gauss: Array, terms: Array
) -> int:
    """Put weights and slowings in the first two rows of ``terms``, and return their number.

    ``prior`` is (nearest, farthest, mean, 1/σ), with 1/σ = 0 for a log-uniform one. ``sharp`` is
    the inverse of the likelihood's width in ln f_p.
    """
    near, far, mean, precision = prior[0], prior[1], prior[2], prior[3]
    shift = 1 / (inverse_reach + 0.01 / far) if precision else 0.0
    width = math.log((far + shift) / (near + shift))
    needed = 0.9 * sharp * 3 / 8 * width * (far + shift) * inverse_reach / (1 + far * inverse_reach)
    if needed < 0.01 and not precision:
        needed = 3
    elif needed < 0.001:
        needed = 1
        near, width = mean, 0.0
    else:
        needed = 3 + math.hypot(needed, 1.1 * precision * width * (far + shift) + 2)
    panels = int(min(needed / GAUSS_ORDER + 1, most_panels))
    order = int(min(math.ceil(needed / panels), GAUSS_ORDER))
    for panel in range(panels):
        for k in range(order):
            shifted = (near + shift) * fast_exp(width * (panel + gauss[order, 0, k]) / panels)
            distance = min(max(shifted - shift, near), far)
            density = shifted * fast_exp(-0.5 * ((distance - mean) * precision) ** 2)
            terms[0, panel * order + k] = gauss[order, 1, k] * (density if precision else 1.0)
            terms[1, panel * order + k] = _slowing(distance, inverse_reach)
    return panels * order


@inline
def _fill_terms(
    y: Array, matches: Array, place: float, size: float, terms: Array, count: int
) -> None:
    """At each distance, ln L is terms[5] plus the function of phase that terms[2:5] describe.

    terms[6] bounds it from above. ``place`` is the Earth term's frequency, in steps.
    """
    for j in range(count):
        first, w = _lagrange(place / terms[1, j] ** 3)
        terms[2, j], terms[3, j] = _between(matches, 0, first, w), _between(matches, 1, first, w)
        terms[4, j], terms[5, j] = _between(y, 0, first, w), _between(y, 1, first, w)
        terms[6, j] = _between(y, 2, first, w)
    for j in range(count):
        rho = size * terms[1, j]
        a, b, scale = rho * terms[2, j], rho * terms[3, j], -0.25 * rho * rho
        ss, sc, cc = scale * terms[4, j], scale * terms[5, j], scale * terms[6, j]
        terms[2, j], terms[3, j], terms[4, j] = circle_mean.principal(a, b, ss - cc, 2 * sc)
        terms[5, j] = ss + cc
        terms[6, j] = ss + cc + terms[4, j] + math.sqrt(a * a + b * b)


@inline
def _log_mean(terms: Array, count: int, circle: Array) -> float:
    """ln of the mean over distance and phase."""
    best, mass, curvature = 0, 0.0, 0.0
    for j in range(count):
        mass += terms[0, j]
        curvature = max(curvature, terms[2, j] + terms[3, j] + 4 * terms[4, j])
        best = j if terms[6, j] > terms[6, best] else best
    cells, stride = circle_mean.lattice(curvature)
    top, total = terms[6, best], 0.0
    if cells <= _FEW_CELLS:  # most pulsars are faint, and summing everything then vectorises
        for node in range(cells + 1):
            cos, sin = circle[node * stride, 0], circle[node * stride, 1]
            share = (1.0 if 0 < node < cells else 0.5) / (4 * cells)
            for j in range(count):
                along, across = terms[2, j], terms[3, j]
                value = terms[5, j] + circle_mean.exponent(along, across, terms[4, j], cos, sin)
                folded = circle_mean.folded(along, across, cos, sin)
                total += share * terms[0, j] * folded * fast_exp(value - top)
        return top + math.log(total / mass)
    top = -math.inf
    for turn in range(count):
        j = best + turn - (count if best + turn >= count else 0)
        if turn and terms[0, j] * fast_exp(min(terms[6, j] - top, 600.0)) < _NEGLIGIBLE * total:
            continue
        value, factor = circle_mean.mean_of(terms[2, j], terms[3, j], terms[4, j], circle)
        value += terms[5, j]
        if value > top:
            total *= fast_exp(top - value)
            top = value
        total += terms[0, j] * factor * fast_exp(value - top)
    return top + math.log(total / mass)


@kernel
def log_ratios(
    band: Band, positions: Array, distances: Array, gauss: Array, circle: Array, sources: Array
) -> Array:
    """Each pulsar's ln L − ln L(noise), for each row of ``sources``. The band must cover them.

    A row is ra, dec, frequency, amplitude, cos ι, ψ, phase and chirp mass.
    """
    step, offset, span, series, lengths, data, gram, y, sharpness = band
    result = np.empty((len(sources), len(positions)))
    matches, terms = np.empty((2, len(lengths))), np.empty((7, GAUSS_ORDER * _MOST_PANELS + 8))
    for k in range(len(sources)):
        ra, dec, frequency, mass = sources[k, 0], sources[k, 1], sources[k, 2], sources[k, 7]
        a = point_kernel.amplitudes(sources[k, 3], sources[k, 4], sources[k, 5], sources[k, 6])
        response = point_kernel.unit_responses(positions, ra, dec, 2 * np.pi * frequency, offset)
        n0, n1, n2 = math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)
        rate = 256 / 5 * (mass * SOLAR_MASS) ** (5 / 3) * (np.pi * frequency) ** (8 / 3)
        first, w = _lagrange(frequency / step)
        wave, left = np.empty(lengths[first + 5]), np.empty(lengths[first + 5])
        for j in range(len(wave)):
            wave[j] = _between(series, j, first, w)

        for p in range(len(positions)):
            sine = cosine = 0.0
            for i in range(4):
                sine += a[i] * response[i, 2 * p]
                cosine += a[i] * response[i, 2 * p + 1]
            size = math.sqrt(sine * sine + cosine * cosine)
            overlap, power = _subtract_earth_term(data, gram, p, wave, sine, cosine, left)

            nearness = n0 * positions[p, 0] + n1 * positions[p, 1] + n2 * positions[p, 2]
            inverse_reach = rate * KILOPARSEC * max(1 - nearness, 0.0)
            least = _slowing(distances[p, 0], inverse_reach)
            low, high = (
                frequency / _slowing(distances[p, 1], inverse_reach) ** 3,
                frequency / least**3,
            )
            first, last = int(0.9999 * low / step) + MARGIN - 2, int(high / step + 0.5) + MARGIN + 4
            match = size * least * _fill_matches(series, left, first, last, matches)

            # ln L bends with the model's own power, or with its match to the data that it leaves.
            bending = (match + min(3 * match, 3.0)) * (np.pi * span * high) ** 2 / 3
            scale = size * size * frequency ** (2 / 3)
            for node in range(first, last):
                bending = max(bending, scale * sharpness[p, node])
            hopeless = power > 1e4 and overlap < 0.01 * power
            panels = 2 if hopeless else _MOST_PANELS
            count = _fill_distances(
                distances[p], inverse_reach, math.sqrt(bending), panels, gauss, terms
            )
            _fill_terms(y[p], matches, frequency / step, size, terms, count)
            result[k, p] = overlap - power / 2 + _log_mean(terms, count, circle)
    return result
