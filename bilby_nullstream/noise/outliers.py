"""TOAs, and whole epochs, that lie far from what the rest of a pulsar's data predict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import Background, PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.selection import array_at_rows
from bilby_nullstream.noise import components
from bilby_nullstream.noise.precision import Gram, Precision, TimedResiduals
from bilby_nullstream.noise.sinusoids import loudest_sinusoids, sinusoid_columns
from bilby_nullstream.noise.white_stage import Whitener

OUTLIER_SIGMAS = 5.0  # Gaussian noise passes this once in 1.7 million TOAs

_MEDIAN_OF_NORMAL = 0.6745
_MOST_PICKS = 500
_MOST_SHARE = 0.1  # of a pulsar's TOAs or epochs; more than that is its noise
_MOST_SINUSOIDS = 4
_LOUD_CHI2 = 50.0


class Outliers(NamedTuple):
    """One pulsar's outliers.

    Attributes
    ----------
    rows : array of int
        Their places among the pulsar's TOAs, from 0, in order.
    sigmas : array
        How far each lies from what the other TOAs predict, in standard deviations, with its sign.
    whole_epoch : array of bool
        Whether it is the mean of the TOA's epoch that lies so far out.
    """

    rows: Array
    sigmas: Array
    whole_epoch: Array


def find_outliers(array: PulsarArray, sigmas: float = OUTLIER_SIGMAS) -> dict[str, Outliers]:
    """The outliers under the array's own noise model, for the pulsars that have any.

    A loud sinusoid makes no outliers, nor does a backend whose errors are all too small. Noise
    draws, and whatever in the noise is free, are set aside; correlations are ignored.
    """
    common = fixed_background(array)
    found = {pulsar.name: pulsar_outliers(pulsar, common, sigmas) for pulsar in array}
    return {name: outliers for name, outliers in found.items() if len(outliers.rows)}


def without_outliers(array: PulsarArray, outliers: Mapping[str, Outliers]) -> PulsarArray:
    """The array less these TOAs, with a note that counts them."""
    kept = [np.ones(len(pulsar.toas), bool) for pulsar in array]
    for pulsar, rows in zip(array, kept, strict=True):
        if pulsar.name in outliers:
            rows[outliers[pulsar.name].rows] = False
    counts = ", ".join(f"{name} ({len(found.rows)})" for name, found in outliers.items())
    note = f"outlying TOAs were left out: {counts}" if counts else "no TOA was an outlier"
    return replace(array_at_rows(array, kept), notes=(*array.notes, note))


def fixed_background(array: PulsarArray) -> list[PowerLaw]:
    """The array's background, if it has an amplitude, as a term of each pulsar's noise."""
    if not isinstance(array.background, Background):
        return []
    background = replace(array.background, correlations="none")
    return components.background_terms(PulsarArray(array.pulsars, background))[0]


def pulsar_outliers(pulsar: Pulsar, common: Sequence[PowerLaw], sigmas: float) -> Outliers:
    """One pulsar's outliers, under its own noise and the ``common`` terms."""
    data = TimedResiduals(pulsar)
    white = Whitener.of(pulsar)
    terms = [*components.low_rank_terms(pulsar), *common]
    columns = [components.term_columns(term, pulsar, pulsar.toas.min()) for term in terms]
    variances = [np.empty(0), *map(components.term_variances, terms)]
    for _ in range(_MOST_SINUSOIDS + 1):
        try:
            gram = Gram(white, data.with_columns(columns), data.timing_basis.shape[1])
            precision = Precision(gram, np.concatenate(variances))
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"{pulsar.name}: its red noise is too far above its white noise to be weighted"
            ) from error
        found = pick_outliers(pulsar, precision, sigmas)
        if not len(found.rows):
            break
        # The best TOAs stand out most under a loud signal, so any such is fitted first.
        peaks = loudest_sinusoids(precision, pulsar.toas, 1)
        if not peaks or peaks[0][1] < max(_LOUD_CHI2, np.max(found.sigmas**2)):
            break
        columns.append(sinusoid_columns(pulsar.toas, peaks[0][0]))
        variances.append(np.full(columns[-1].shape[1], np.mean(data.residuals**2)))
    return found


def backend_epochs(pulsar: Pulsar) -> tuple[sparse.csr_array, Array]:
    """An epochs × TOAs matrix of ones, and each epoch's place in the sorted backends."""
    names, backend_of = np.unique(pulsar.backends, return_inverse=True)
    rows, epochs = [], []
    backends: list[int] = []
    for backend in range(len(names)):
        members, epoch_of = components.epochs_among(pulsar.toas, backend_of == backend)
        rows.append(members)
        epochs.append(epoch_of + len(backends))
        backends += [backend] * (epoch_of.max(initial=-1) + 1)
    places = np.concatenate(epochs), np.concatenate(rows)
    shape = len(backends), len(pulsar.toas)
    return sparse.csr_array((np.ones(len(places[0])), places), shape), np.array(backends, int)


def pick_outliers(
    pulsar: Pulsar, precision: Precision, sigmas: float, *, noise_may_be_less: bool = False
) -> Outliers:
    """Take out the worst TOA or epoch, predict the others without it, and so on.

    An offset common to the TOAs u is (uᵀ P d) / √(uᵀ P u) standard deviations from zero. Where a
    backend scatters more than its model says, by the median, that scatter is the unit. With
    ``noise_may_be_less`` it is also where it scatters less, as when the model has been fitted to
    the outliers themselves.
    """
    count = len(pulsar.toas)
    backend_of = np.unique(pulsar.backends, return_inverse=True)[1]
    epochs, epoch_backends = backend_epochs(pulsar)
    groups = sparse.csr_array(sparse.vstack([sparse.identity(count), epochs]))
    family = np.concatenate([backend_of, backend_of.max() + 1 + epoch_backends])
    families = [np.flatnonzero(family == one) for one in np.unique(family)]
    weights = np.concatenate([precision.diagonal, precision.group_weights(epochs)])
    offsets = groups @ precision.weighted
    # What the timing model fits exactly, such as a lone TOA with a jump, cannot be tested.
    floor = 1e-6 * np.concatenate(
        [precision.white.weights[:, 0] ** 2, epochs @ precision.white.weights[:, 0] ** 2 * 1e-3]
    )
    found, whole_epoch = np.zeros(count), np.zeros(count, bool)
    most = min(_MOST_PICKS, max(int(_MOST_SHARE * count), 1))
    directions: list[Array] = []
    for _ in range(most):
        testable = (weights > floor) & (groups @ (found == 0) > 0)
        scores = np.where(testable, offsets / np.sqrt(np.maximum(weights, floor)), 0)
        raw = np.abs(scores)
        for members in families:
            if len(tested := members[testable[members]]):
                scores[tested] /= _scatters(raw[tested], weights[tested], noise_may_be_less)
        if not (suspect := np.abs(scores) > sigmas).any():
            break
        # The group that explains most goes first: a TOA, or the epoch that it drags along.
        worst = int(np.argmax(np.where(suspect, raw, 0)))
        shape = groups[[worst]].toarray()[0]
        rows = (shape > 0) & (found == 0)
        found[rows], whole_epoch[rows] = scores[worst], worst >= count
        direction = precision.apply(shape[:, None])[:, 0]
        members = np.flatnonzero(shape)
        for earlier in directions:
            direction -= earlier[members].sum() * earlier
        directions.append(direction / np.sqrt(weights[worst]))
        change = groups @ directions[-1]
        offsets = offsets - change * offsets[worst] / np.sqrt(weights[worst])
        weights = weights - change**2
        if np.count_nonzero(found) > _MOST_SHARE * count:
            break
    rows = np.flatnonzero(found)
    return Outliers(rows, found[rows], whole_epoch[rows])


def _scatters(sizes: Array, weights: Array, may_be_less: bool) -> Array:
    """Each score's standard deviation, if the model lacks an EFAC or an EQUAD."""
    # A missing EQUAD shows in the most precise quarter, and grows with the weight.
    best = weights >= np.quantile(weights, 0.75)
    excess = (_scatter(sizes[best], False) ** 2 - 1) / np.median(weights[best])
    overall = _scatter(sizes, may_be_less)
    return np.maximum(overall, np.sqrt(1 + excess * weights) if excess else np.zeros(len(sizes)))


def _scatter(sizes: Array, may_be_less: bool) -> float:
    """The standard deviation from the median size, allowing for that estimate's own error."""
    if len(sizes) < 3:
        return 1.0
    scatter, error = float(np.median(sizes)) / _MEDIAN_OF_NORMAL, 1.2 / len(sizes) ** 0.5
    if may_be_less and 0 < scatter * (1 + 2 * error) < 1:
        return scatter * (1 + 2 * error)
    return scatter if scatter > 1 + 2 * error else 1.0
