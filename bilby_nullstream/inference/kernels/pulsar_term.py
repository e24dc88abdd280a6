"""The likelihood with each pulsar term's phase and distance summed out.

A pulsar at distance L sees the frequency f (1 + L/L₀)^(−3/8), where L₀ is the distance at which
the delay equals the time to merger. The distance is integrated in u = ln(L + shift), by Gauss rules
whose size follows from how sharply the data can tell frequencies apart.
"""

import math

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.kernels import circle_mean, point
from bilby_nullstream.inference.kernels.tools import fast_exp, inline, kernel
from bilby_nullstream.noise.band import MARGIN, Band
from bilby_nullstream.physics.constants import KILOPARSEC, SOLAR_MASS

GAUSS_ORDER = 32
_MOST_PANELS = 512
_NEGLIGIBLE = 1e-6

Weights = tuple[float, float, float, float, float, float]


@inline
def _lagrange(place: float) -> tuple[int, Weights]:
    """The first of the six rows around ``place``, and their weights."""
    row = int(place)
    t = place - row
    a, b, c, d, e, f = t + 2, t + 1, t, t - 1, t - 2, t - 3
    ab, cd, ef = a * b, c * d, e * f
    left = b * cd * ef / -120, a * cd * ef / 24, ab * d * ef / -12
    return row + MARGIN - 2, left + (ab * c * ef / 12, ab * cd * f / -24, ab * cd * e / 120)  # noqa: RUF005


@inline
def _between(table: Array, row: int, w: Weights, k: int) -> float:
    first = w[0] * table[row, k] + w[1] * table[row + 1, k] + w[2] * table[row + 2, k]
    return first + w[3] * table[row + 3, k] + w[4] * table[row + 4, k] + w[5] * table[row + 5, k]


@inline
def _subtract_earth_term(
    band: Band, p: int, wave: Array, sine: float, cosine: float, used: int, left: Array
) -> tuple[float, float]:
    """(d|s) and (s|s) of the Earth term s. Fills ``left`` with (d − s|polynomial)."""
    overlap = power = 0.0
    for a in range(2):
        for j in range(used):
            with_sine = with_cosine = 0.0
            for k in range(used):
                with_sine += band.gram[p, a, j, 0, k] * wave[0, k]
                with_cosine += band.gram[p, a, j, 1, k] * wave[1, k]
            with_signal = sine * with_sine + cosine * with_cosine
            coefficient = (cosine if a else sine) * wave[a, j]
            left[a, j] = band.data[p, a, j] - with_signal
            overlap += coefficient * band.data[p, a, j]
            power += coefficient * with_signal
    return overlap, power


@inline
def _fill_matches(
    band: Band, p: int, left: Array, used: int, low: float, high: float, matches: Array
) -> tuple[float, float]:
    """x of what the Earth term leaves, between two frequencies; its largest size and sharpness."""
    largest = sharpness = 0.0
    for row in range(int(low / band.step) + MARGIN - 2, int(high / band.step) + MARGIN + 4):
        sine = cosine = 0.0
        for k in range(used):
            sine += band.series[row, 0, k] * left[0, k]
            cosine += band.series[row, 1, k] * left[1, k]
        matches[row, 0], matches[row, 1] = sine, cosine
        largest = max(largest, sine * sine + cosine * cosine)
        sharpness = max(sharpness, band.sharpness[p, row])
    return math.sqrt(largest), sharpness


@inline
def _slowing(distance: float, inverse_reach: float) -> float:
    """(f / f_p)^(1/3), by which the pulsar term's residuals are also larger."""
    return math.sqrt(math.sqrt(math.sqrt(1 + distance * inverse_reach)))


@kernel
def _fill_distances(
    prior: Array, inverse_reach: float, sharp: float, most_panels: int, gauss: Array, nodes: Array
) -> int:
    """Put weights and slowings in the first two rows of ``nodes``, and return their number.

    ``prior`` is (nearest, farthest, mean, 1/σ), with 1/σ = 0 for a log-uniform one. ``sharp`` is
    the inverse of the likelihood's width in ln f_p.
    """
    near, far, mean, precision = prior[0], prior[1], prior[2], prior[3]
    shift = 1 / (inverse_reach + 0.01 / far) if precision else 0.0
    width = math.log((far + shift) / (near + shift))
    needed = 1.1 * sharp * 3 / 8 * width * (far + shift) * inverse_reach / (1 + far * inverse_reach)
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
            nodes[0, panel * order + k] = gauss[order, 1, k] * (density if precision else 1.0)
            nodes[1, panel * order + k] = _slowing(distance, inverse_reach)
    return panels * order


@kernel
def _sum_nodes(
    y: Array, matches: Array, place: float, size: float, circle: Array, nodes: Array, count: int
) -> float:
    """ln of the mean over distance and phase. ``place`` is the Earth term's frequency, in rows."""
    best, mass = 0, 0.0
    for j in range(count):
        rho = size * nodes[1, j]
        row, w = _lagrange(place / nodes[1, j] ** 3)
        x0, x1 = rho * _between(matches, row, w, 0), rho * _between(matches, row, w, 1)
        ss, sc, cc = _between(y, row, w, 0), _between(y, row, w, 1), _between(y, row, w, 2)
        scale = -0.25 * rho * rho
        along, across, bend = circle_mean.principal(x0, x1, scale * (ss - cc), 2 * scale * sc)
        nodes[2, j], nodes[3, j], nodes[4, j], nodes[5, j] = along, across, bend, scale * (ss + cc)
        nodes[6, j] = nodes[5, j] + bend + math.sqrt(x0 * x0 + x1 * x1)  # an upper bound
        mass += nodes[0, j]
        if nodes[6, j] > nodes[6, best]:
            best = j
    top, total = -math.inf, 0.0
    for turn in range(count):
        j = (best + turn) % count
        if turn and nodes[0, j] * fast_exp(min(nodes[6, j] - top, 600.0)) < _NEGLIGIBLE * total:
            continue
        exponent, factor = circle_mean.mean_of(nodes[2, j], nodes[3, j], nodes[4, j], circle)
        exponent += nodes[5, j]
        if exponent > top:
            total *= fast_exp(top - exponent)
            top = exponent
        total += nodes[0, j] * factor * fast_exp(exponent - top)
    return top + math.log(total / mass)


@kernel
def log_ratios(
    band: Band, positions: Array, distances: Array, gauss: Array, circle: Array, sources: Array
) -> Array:
    """Each pulsar's ln L − ln L(noise), for each row of ``sources``. The band must cover them.

    A row is ra, dec, frequency, amplitude, cos ι, ψ, phase and chirp mass.
    """
    result = np.empty((len(sources), len(positions)))
    wave, left = np.empty(band.series.shape[1:]), np.empty(band.series.shape[1:])
    matches, nodes = np.empty((len(band.series), 2)), np.empty((7, GAUSS_ORDER * _MOST_PANELS))
    for k in range(len(sources)):
        ra, dec, frequency, mass = sources[k, 0], sources[k, 1], sources[k, 2], sources[k, 7]
        a = point._amplitudes(sources[k, 3], sources[k, 4], sources[k, 5], sources[k, 6])
        response = point._response(positions, ra, dec, 2 * np.pi * frequency, band.offset)
        x, y, z = math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)
        rate = 256 / 5 * (mass * SOLAR_MASS) ** (5 / 3) * (np.pi * frequency) ** (8 / 3)
        row, w = _lagrange(frequency / band.step)
        used = band.terms[row + 5]
        for j in range(used):
            wave[0, j] = _between(band.series[:, 0], row, w, j)
            wave[1, j] = _between(band.series[:, 1], row, w, j)

        for p in range(len(positions)):
            sine = cosine = 0.0
            for i in range(4):
                sine += a[i] * response[i, 2 * p]
                cosine += a[i] * response[i, 2 * p + 1]
            size = math.sqrt(sine * sine + cosine * cosine)
            overlap, power = _subtract_earth_term(band, p, wave, sine, cosine, used, left)
            geometry = max(1 - x * positions[p, 0] - y * positions[p, 1] - z * positions[p, 2], 0.0)
            inverse_reach = rate * KILOPARSEC * geometry
            least, most = (
                _slowing(distances[p, 0], inverse_reach),
                _slowing(distances[p, 1], inverse_reach),
            )
            low, high = 0.999 * frequency / most**3, min(1.001 * frequency / least**3, frequency)
            largest, sharpness = _fill_matches(band, p, left, used, low, high, matches)
            # ln L bends with the model's own power, or with its match to data that it leaves.
            by_model = size * size * frequency ** (2 / 3) * sharpness
            match = size * least * largest
            by_data = (match + min(3 * match, 3.0)) * (np.pi * band.span * high) ** 2 / 3
            hopeless = power > 1e4 and overlap < 0.01 * power
            count = _fill_distances(
                distances[p],
                inverse_reach,
                math.sqrt(max(by_model, by_data)),
                2 if hopeless else _MOST_PANELS,
                gauss,
                nodes,
            )
            summed = _sum_nodes(
                band.y[p], matches, frequency / band.step, size, circle, nodes, count
            )
            result[k, p] = overlap - power / 2 + summed
    return result
