"""The noise model as plain TOA × TOA matrices, written from its definition."""

import numpy as np
from scipy import linalg

YEAR = 365.25 * 86400


def power_law(times, other_times, log10_amplitude, gamma, modes, span):
    lag = times[:, None] - other_times
    total = 0
    for f in np.arange(1, modes + 1) / span:
        variance = 10 ** (2 * log10_amplitude) / (12 * np.pi**2) * YEAR**3 * (f * YEAR) ** -gamma
        total = total + variance / span * np.cos(2 * np.pi * f * lag)
    return total


def pulsar_covariance(pulsar):
    covariance = np.diag(pulsar.errors**2)
    for backend, white in pulsar.noise.white.items():
        rows = sorted(np.flatnonzero(pulsar.backends == backend), key=pulsar.toas.__getitem__)
        variances = white.efac**2 * (pulsar.errors[rows] ** 2 + white.t2equad**2)
        covariance[rows, rows] = variances + white.tnequad**2
        while rows:
            epoch = [row for row in rows if pulsar.toas[row] - pulsar.toas[rows[0]] < 1]
            covariance[np.ix_(epoch, epoch)] += white.ecorr**2 * (len(epoch) > 1)
            rows = rows[len(epoch) :]
    for law in pulsar.noise.power_laws:
        colour = (1400 / pulsar.radio_frequencies) ** law.chromatic_index
        shape = law.log10_amplitude, law.gamma, law.modes, law.span or pulsar.span
        covariance += np.outer(colour, colour) * power_law(pulsar.toas, pulsar.toas, *shape)
    for term in pulsar.noise.extra:
        covariance += term.columns * term.variances @ term.columns.T
    return covariance


def correlation(array, first, second):
    if first == second:
        return 1.0
    x = (1 - array.positions[first] @ array.positions[second]) / 2
    return (array.background.correlations == "hd") * (1.5 * x * np.log(x) - x / 4 + 0.5)


def covariance(array):
    total = linalg.block_diag(*map(pulsar_covariance, array))
    if common := array.background:
        times = np.concatenate([pulsar.toas for pulsar in array])
        owner = np.repeat(range(len(array)), [len(pulsar.toas) for pulsar in array])
        pairs = [[correlation(array, a, b) for a in range(len(array))] for b in range(len(array))]
        shape = common.log10_amplitude, common.gamma, common.modes, array.span
        total += np.array(pairs)[np.ix_(owner, owner)] * power_law(times, times, *shape)
    for error in array.shared_errors:
        times = np.concatenate([pulsar.toas for pulsar in array])
        lines = np.repeat(array.positions, [len(pulsar.toas) for pulsar in array], axis=0)
        shape = error.log10_amplitude, error.gamma, error.modes, array.span
        total += (lines @ lines.T) ** (error.kind == "ephemeris") * power_law(times, times, *shape)
    return total


def _outside_the_timing_models(array):
    bases = []
    for pulsar in array:
        design = pulsar.design_matrix
        scaled = design / np.linalg.norm(design, axis=0)
        bases.append(linalg.null_space(scaled.T) if design.size else np.eye(len(design)))
    return linalg.block_diag(*bases)


def precision(array):
    """The matrix of the inner product, over all the pulsars' TOAs in turn."""
    basis = _outside_the_timing_models(array)
    return basis @ np.linalg.solve(basis.T @ covariance(array) @ basis, basis.T)


def log_noise_likelihood(array):
    """Up to a constant that depends on the timing models alone."""
    basis = _outside_the_timing_models(array)
    data = basis.T @ np.concatenate([pulsar.residuals for pulsar in array])
    projected = basis.T @ covariance(array) @ basis
    return -(data @ np.linalg.solve(projected, data) + np.linalg.slogdet(projected)[1]) / 2


def products(array, frequency):
    """x as a 2N-vector, and y as a 2N × 2N matrix."""
    phases = [2 * np.pi * frequency * (pulsar.toas - array.reference_time) for pulsar in array]
    waves = linalg.block_diag(*(np.column_stack([np.sin(one), np.cos(one)]) for one in phases))
    weighted = waves.T @ precision(array)
    return weighted @ np.concatenate([pulsar.residuals for pulsar in array]), weighted @ waves
