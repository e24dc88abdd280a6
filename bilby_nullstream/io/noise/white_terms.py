"""White noise that is given TOA by TOA, put into the terms of a ``NoiseModel``."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.data.noise_model import BasisNoise, WhiteNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.noise.components import ecorr_epochs

Epoch = tuple[Array, float]  # the TOAs' rows, and the variance that they share


def with_white_noise(
    pulsar: Pulsar, variances: Array, epochs: Sequence[Epoch], notes: Notes
) -> Pulsar:
    """The pulsar with exactly this white noise: as EFAC, EQUAD and ECORR, where that can be."""
    if not (white := white_by_backend(pulsar.backends, pulsar.errors, variances)):
        notes.add("the white noise does not go by backend, so the errors now hold it", pulsar.name)
        pulsar = replace(pulsar, errors=np.sqrt(variances))
        white = dict.fromkeys(np.unique(pulsar.backends).tolist(), WhiteNoise())
    pulsar = replace(pulsar, noise=replace(pulsar.noise, white=white))
    return _with_epochs(pulsar, epochs, notes) if epochs else pulsar


def white_by_backend(backends: Array, errors: Array, variances: Array) -> dict[str, WhiteNoise]:
    """The EFACs and EQUADs that turn the errors into these variances, or none if none can."""
    fits = {
        name: _fit(errors[rows] ** 2, variances[rows])
        for name in np.unique(backends).tolist()
        for rows in [backends == name]
    }
    white = {name: fit for name, fit in fits.items() if fit}
    return white if len(white) == len(fits) else {}


def _fit(stated: Array, variances: Array) -> WhiteNoise | None:
    low, high = stated.argmin(), stated.argmax()
    candidates = [(variances[high] / stated[high], 0.0)]
    if stated[high] > stated[low]:
        slope = (variances[high] - variances[low]) / (stated[high] - stated[low])
        candidates.append((slope, variances[low] - slope * stated[low]))
    for slope, floor in candidates:
        is_exact = np.allclose(slope * stated + floor, variances, rtol=1e-9, atol=0)
        if is_exact and slope > 1e-6 and floor >= 0:
            return WhiteNoise(float(np.sqrt(slope)), float(np.sqrt(floor / slope)))
    return None


def epochs_of(pulsar: Pulsar) -> list[Epoch]:
    """The epochs of a pulsar's ECORR."""
    epoch_of, variances = ecorr_epochs(pulsar)
    order = np.argsort(epoch_of, kind="stable")
    groups = np.split(order, np.searchsorted(epoch_of[order], np.arange(len(variances))))
    return list(zip(groups[1:], variances.tolist(), strict=True))


def _with_epochs(pulsar: Pulsar, epochs: Sequence[Epoch], notes: Notes) -> Pulsar:
    def comparable(epochs: Sequence[Epoch]) -> list[tuple[list[int], str]]:
        return sorted((sorted(rows.tolist()), f"{variance:.9e}") for rows, variance in epochs)

    ecorrs = {pulsar.backends[rows[0]]: float(np.sqrt(variance)) for rows, variance in epochs}
    white = {
        name: replace(terms, ecorr=ecorrs.get(name, 0.0))
        for name, terms in pulsar.noise.white.items()
    }
    by_backend = replace(pulsar, noise=replace(pulsar.noise, white=white))
    if comparable(epochs_of(by_backend)) == comparable(epochs):
        return by_backend
    notes.add("ECORR does not go by backend, so it became extra basis columns", pulsar.name)
    check_size(f"{pulsar.name}'s ECORR", len(pulsar.toas), len(epochs))
    columns = np.zeros((len(pulsar.toas), len(epochs)))
    for place, (rows, _) in enumerate(epochs):
        columns[rows, place] = 1
    term = BasisNoise("ecorr", columns, np.array([variance for _, variance in epochs]))
    return replace(pulsar, noise=replace(pulsar.noise, extra=(*pulsar.noise.extra, term)))
