"""v, G and the likelihood at single points, each with its own frequency, for samplers.

These are the antenna patterns, the projected products and ``strain_amplitudes`` again, without
numpy's cost per call. ``edges``, ``series`` and ``offset`` are those of a ``FrequencyTable``.
"""

import math

import numpy as np

from bilby_nullstream._compiled import dot, inline, kernel
from bilby_nullstream._typing import Array


@kernel
def _interpolate(edges: Array, series: Array, frequency: float) -> Array:
    if series.shape[1] == 1:
        return series[0, 0]
    panel, above = 0, len(edges) - 1  # np.searchsorted is slow to compile
    while above - panel > 1:
        middle = (panel + above) // 2
        panel, above = (middle, above) if edges[middle] < frequency else (panel, middle)
    place = 2 * (frequency - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    row = np.zeros(series.shape[2])
    previous, current = place, 1.0
    for term in range(series.shape[1]):
        for entry in range(len(row)):
            row[entry] += current * series[panel, term, entry]
        previous, current = current, 2 * place * current - previous
    return row


@inline
def patterns(
    positions: Array, p: int, sin_ra: float, cos_ra: float, sin_dec: float, cos_dec: float
) -> tuple[float, float, float]:
    """One pulsar's F+ and F×, and the cosine of its angle from the source."""
    outward = cos_ra * positions[p, 0] + sin_ra * positions[p, 1]
    m = cos_ra * positions[p, 1] - sin_ra * positions[p, 0]
    n = sin_dec * outward - cos_dec * positions[p, 2]
    if m * m + n * n < 1e-24:
        m, n = 0.0, 1.0
    nearness = cos_dec * outward + sin_dec * positions[p, 2]
    gain = (1 + nearness) / (m * m + n * n)
    return 0.5 * gain * (m - n) * (m + n), gain * m * n, nearness


@kernel
def unit_responses(positions: Array, ra: float, dec: float, omega: float, offset: float) -> Array:
    """4 × 2N: each pulsar's sine and cosine in seconds, for a unit of each strain amplitude."""
    sin_ra, cos_ra, sin_dec, cos_dec = math.sin(ra), math.cos(ra), math.sin(dec), math.cos(dec)
    cos, sin = math.cos(omega * offset) / omega, math.sin(omega * offset) / omega
    response = np.empty((4, 2 * len(positions)))
    for p in range(len(positions)):
        plus, cross, _ = patterns(positions, p, sin_ra, cos_ra, sin_dec, cos_dec)
        for first, pattern in ((0, plus), (2, cross)):
            response[first, 2 * p], response[first, 2 * p + 1] = pattern * cos, pattern * sin
            response[first + 1, 2 * p] = -pattern * sin
            response[first + 1, 2 * p + 1] = pattern * cos
    return response


@kernel
def statistics(
    edges: Array,
    series: Array,
    offset: float,
    positions: Array,
    ra: float,
    dec: float,
    frequency: float,
) -> tuple[Array, Array]:
    """v and G for amplitudes in strain. The table must cover the frequency."""
    size = 2 * len(positions)
    row = _interpolate(edges, series, frequency)
    x, y = row[:size], row[size:]
    response = unit_responses(positions, ra, dec, 2 * np.pi * frequency, offset)
    v, gram, weighted = np.empty(4), np.empty((4, 4)), np.empty(size)
    for i in range(4):
        own = response[i]
        if len(y) == 2 * size:
            for k in range(size):
                pair = k - k % 2
                weighted[k] = y[2 * k] * own[pair] + y[2 * k + 1] * own[pair + 1]
        else:
            for k in range(size):
                weighted[k] = dot(y[k * size : (k + 1) * size], own)
        v[i] = dot(x, own)
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = dot(weighted, response[j])
    return v, gram


@kernel
def many_statistics(
    edges: Array, series: Array, offset: float, positions: Array, points: Array
) -> tuple[Array, Array]:
    """v and G for each row of (ra, dec, frequency)."""
    vs, grams = np.empty((len(points), 4)), np.empty((len(points), 4, 4))
    for k in range(len(points)):
        ra, dec, frequency = points[k, 0], points[k, 1], points[k, 2]
        v, gram = statistics(edges, series, offset, positions, ra, dec, frequency)
        for i in range(4):
            vs[k, i] = v[i]
            for j in range(4):
                grams[k, i, j] = gram[i, j]
    return vs, grams


@kernel
def amplitudes(amplitude: float, cos_iota: float, psi: float, phase: float) -> Array:
    """The four amplitudes a."""
    right, left = amplitude * (1 + cos_iota) ** 2 / 4, amplitude * (1 - cos_iota) ** 2 / 4
    r0, r1 = right * math.cos(phase + 2 * psi), right * math.sin(phase + 2 * psi)
    l0, l1 = left * math.cos(phase - 2 * psi), left * math.sin(phase - 2 * psi)
    return np.array((r0 + l0, r1 + l1, r1 - l1, l0 - r0))


@inline
def _form(a: Array, gram: Array, b: Array) -> float:
    total = 0.0
    for i in range(4):
        total += a[i] * dot(gram[i], b)
    return total


@kernel
def match(
    v: Array, gram: Array, amplitude: float, cos_iota: float, psi: float, phase: float
) -> tuple[float, float]:
    """(d|s) and (s|s)."""
    a = amplitudes(amplitude, cos_iota, psi, phase)
    return dot(a, v), _form(a, gram, a)


@kernel
def phase_terms(v: Array, gram: Array, amplitude: float, cos_iota: float, psi: float) -> Array:
    """The coefficients in ln L of 1, cos φ, sin φ, cos 2φ and sin 2φ."""
    a, b = (
        amplitudes(amplitude, cos_iota, psi, 0.0),
        amplitudes(amplitude, cos_iota, psi, np.pi / 2),
    )
    aa, ab, bb = _form(a, gram, a), _form(a, gram, b), _form(b, gram, b)
    return np.array((-(aa + bb) / 4, dot(a, v), dot(b, v), (bb - aa) / 4, -ab / 2))
