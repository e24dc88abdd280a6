"""The amplitude integral by plain quadrature in the physical angles, with no mixture."""

import numpy as np
from scipy import special

from bilby_nullstream.physics.binary import strain_amplitudes


def _gauss(low, high, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = (np.asarray(high) - low)[..., None] / 2
    return np.asarray(low)[..., None] + half * (nodes + 1), half * weights


def _log_amplitude_integral(b, c, prior):
    """ln of the prior's average of exp(A b − A² c / 2), with A in units of its maximum."""
    low = prior.minimum / prior.maximum
    root = np.sqrt(c)
    if prior.index == 0:
        lower, upper = low * root - b / root, root - b / root
        lower, upper = np.where(lower > 0, [-upper, -lower], [lower, upper])
        log_upper = special.log_ndtr(upper)
        log_mass = log_upper + np.log(-np.expm1(special.log_ndtr(lower) - log_upper))
        return b**2 / c / 2 + log_mass + np.log(np.sqrt(2 * np.pi) / root / (1 - low))
    peak = np.clip(b / c, low, 1)
    end = np.minimum(peak + 7 / root, 1)
    start = np.clip(np.maximum(peak - 7 / root, end / 50), low, end)
    edges = np.log([np.full_like(b, low), np.maximum(start / 30, low), start, end])
    parts = [_gauss(edges[k], edges[k + 1], count) for k, count in enumerate([12, 10, 40])]
    log_a, weights = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    a, power = np.exp(log_a), prior.index + 1
    exponent = a * b[..., None] - a**2 * c[..., None] / 2 + power * log_a
    mass = (1 - low**power) / power if power else -np.log(low)
    return special.logsumexp(exponent, b=weights, axis=-1) - np.log(mass)


def _angle_ranges(v, gram):
    """Ranges of cos ι, phase + 2ψ and phase − 2ψ that hold the likelihood; None is a full turn."""
    values, vectors = np.linalg.eigh(gram)
    if values[0] < 1e3:
        return (-1, 1), None, None
    sphere = np.random.default_rng(0).normal(size=(4000, 4))
    sphere *= 8 / np.linalg.norm(sphere, axis=1, keepdims=True)
    a = np.linalg.solve(gram, v) + np.vstack([np.zeros(4), sphere]) / np.sqrt(values) @ vectors.T
    right = a[:, 0] - a[:, 3] + 1j * (a[:, 1] + a[:, 2])
    left = a[:, 0] + a[:, 3] + 1j * (a[:, 1] - a[:, 2])
    turns = []
    for z in (right, left):
        spread = np.angle(z / z[0])
        narrow = np.abs(spread).max() < 1.5
        turns.append(np.angle(z[0]) + np.array([spread.min(), spread.max()]) if narrow else None)
    cos_iota = np.tanh(np.log(np.abs(right / left)) / 4)
    low = -1 if turns[0] is None else cos_iota.min()
    return (low, 1 if turns[1] is None else cos_iota.max()), *turns


def log_evidence(v, gram, prior, count):
    """ln B on ``count``³ angles."""
    v, gram = v * prior.maximum, gram * prior.maximum**2
    tilt, *turns = _angle_ranges(v, gram)
    whole_turn = np.arange(count) * 2 * np.pi / count, np.full(count, 2 * np.pi / count)
    (right, right_weights), (left, left_weights) = (
        whole_turn if turn is None else _gauss(*turn, count) for turn in turns
    )
    psi, phase = (right[:, None] - left) / 4, (right[:, None] + left) / 2
    slices = []
    for cos_iota, weight in zip(*_gauss(*tilt, count), strict=True):
        unit = strain_amplitudes(1.0, cos_iota, psi, phase)
        terms = _log_amplitude_integral(unit @ v, np.sum(unit @ gram * unit, axis=-1), prior)
        slices.append(special.logsumexp(terms, b=weight * np.outer(right_weights, left_weights)))
    return special.logsumexp(slices) - np.log(8 * np.pi**2)


def converged_log_evidence(v, gram, prior, tolerance):
    """ln B, on grids refined until two in a row agree to ``tolerance``."""
    previous = np.inf
    for count in (20, 30, 44, 64, 96, 144, 216):
        value = log_evidence(v, gram, prior, count)
        if abs(value - previous) < tolerance:
            return value
        previous = value
    raise AssertionError("the brute-force integral did not converge")
