"""TOAs, and whole epochs, that lie far from what the rest of a pulsar's data predict."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bilby_nullstream._errors import InputError
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.data_sets import under_all_noise
from bilby_nullstream.data.noise_model import Background, NoiseModel, PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.selection import array_at_rows
from bilby_nullstream.noise import components
from bilby_nullstream.noise.columns import Block, TimeNodes, term_block
from bilby_nullstream.noise.common.process import spectrum_of
from bilby_nullstream.noise.dm_rows import DMRows
from bilby_nullstream.noise.inner_product import NoiseFit
from bilby_nullstream.noise.precision import Gram, Precision, TimedResiduals
from bilby_nullstream.noise.sinusoids import loud_wave
from bilby_nullstream.noise.white_stage import Whitener

OUTLIER_SIGMAS = 5.0  # Gaussian noise passes this once in 1.7 million TOAs

_MEDIAN_OF_NORMAL = 0.6745
_MOST_PICKS = 500
_MOST_SHARE = 0.1  # of a pulsar's TOAs or epochs; more than that is its noise
_MOST_SINUSOIDS = 8
# What a loud signal leaves, up to a small share of its χ², needs less proof than a new one.
_CHANCE_OF_SINUSOID, _CHANCE_OF_REMNANT, _REMNANT = 1e-5, 1e-2, 0.05
# Their variance over the residuals'. Near 1/year the timing model has hidden most of a sinusoid.
_ROOM_FOR_SINUSOIDS = 100.0
_VARIANCE_OF_OUTLIER = 1.0  # s²
_NOISY_VARIANCE, _CHANCE_OF_NOISY = 2.0, 1e-7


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


class Picks(NamedTuple):
    """The ``outliers``, each TOA's score, the χ² that each pick took, and P d without them.

    ``sizes`` are the scores' sizes by the model alone, and zero for a TOA that is out or untested.
    """

    outliers: Outliers
    scores: Array
    explained: Array
    weighted: Array
    sizes: Array


class OutlierTest:
    """The test of one pulsar's TOAs, under its own noise and the ``common`` terms.

    Loud sinusoids are fitted first: the best TOAs stand out most under a signal, and a signal is no
    fault of the noise model. A few of them also take up any red noise that the model lacks.

    Attributes
    ----------
    pulsar : Pulsar
        The one that was tested, which has any DM measurements as rows after its TOAs.
    outliers : Outliers
        The TOAs that failed, or whose DM did.
    scores : array
        For every TOA, the number of standard deviations by which it was judged.
    fit : NoiseFit
        The χ² that the outliers and the sinusoids leave.
    noisy_backends : dict of str to float
        Those that scatter far more than the model says, and by what factor. ``fit`` can miss them.
    """

    def __init__(
        self, pulsar: Pulsar, common: Sequence[PowerLaw], sigmas: float = OUTLIER_SIGMAS
    ) -> None:
        rows = DMRows(pulsar)
        self.pulsar = pulsar = rows.pulsar
        self._common, self._data = common, TimedResiduals(pulsar)
        nodes = TimeNodes.of(pulsar, exact=False)
        columns = [term_block(term, pulsar, nodes) for term in self._terms(pulsar)]
        earlier: Array = np.empty((len(pulsar.toas), 0))
        self._waves, loudest = earlier, 0.0
        known: list[float] = []
        self._wave_variance = _ROOM_FOR_SINUSOIDS * float(np.mean(self._data.residuals**2))
        for count in range(_MOST_SINUSOIDS + 1):
            try:
                everything = self._data.with_columns([*columns, Block(self._waves)])
                gram = Gram(self._data.white, everything, self._data.timing)
                precision, self._gram = Precision(gram, self._variances(pulsar)), gram
            except np.linalg.LinAlgError as error:
                if count:  # the last that could be weighted stands
                    self._waves = earlier
                    break
                raise InputError(
                    f"{pulsar.name}: its red noise is too far above its white noise to be weighted"
                ) from error
            picks = pick_outliers(pulsar, precision, sigmas)
            self._outlying_rows, self.outliers = picks.outliers.rows, of_toas(picks.outliers, rows)
            self.scores = picks.scores[: len(rows.given.toas)]
            self.fit = self._fit(precision, picks)
            self.noisy_backends = _noisy_backends(pulsar.backends, picks.sizes)
            precision.weighted = picks.weighted
            if count == _MOST_SINUSOIDS:
                break
            loudest = max(loudest, self.fit.chi2)
            is_remnant = not self.fit.fits and 0 < self.fit.chi2 - self.fit.dof < _REMNANT * loudest
            chance = _CHANCE_OF_REMNANT if is_remnant else _CHANCE_OF_SINUSOID
            wave = loud_wave(precision, pulsar.toas, self.fit, self._wave_variance, chance, known)
            if wave is None:
                break
            earlier, self._waves = self._waves, np.hstack([self._waves, wave[1]])
            known.append(wave[0])
        self._grams = [] if len(self.outliers.rows) else [(pulsar.noise.white, self._gram)]

    def _terms(self, pulsar: Pulsar) -> list[components.LowRankNoise]:
        return [*components.low_rank_terms(pulsar), *self._common]

    def _variances(self, pulsar: Pulsar) -> Array:
        waves = np.full(self._waves.shape[1], self._wave_variance)
        return np.concatenate([*map(components.term_variances, self._terms(pulsar)), waves])

    def _fit(self, precision: Precision, picks: Picks) -> NoiseFit:
        chi2 = self._data.residuals @ precision.weighted - picks.explained.sum()
        # The sinusoids' coefficients are not drawn from their prior, so they count in neither.
        chi2 -= self._wave_variance * np.sum((picks.weighted @ self._waves) ** 2)
        spent = self._wave_variance * np.trace(precision.products(self._waves))
        dof = self._data.dof - len(picks.explained) - round(spent)
        return NoiseFit(self.pulsar.name, max(float(chi2), 0.0), dof)

    def under(self, model: NoiseModel) -> tuple[NoiseFit, float]:
        """The fit and ln L of a model of other sizes, less the same outliers and sinusoids."""
        pulsar = replace(self.pulsar, noise=model)
        gram = next((gram for white, gram in self._grams if white == model.white), None)
        if gram is None:
            variances = components.white_variances(pulsar)
            variances[self._outlying_rows] = _VARIANCE_OF_OUTLIER
            white = Whitener(variances, *components.ecorr_basis(pulsar), pulsar.name)
            gram = Gram(white, self._gram.columns, self._gram.timing)
            self._grams.append((model.white, gram))
        chi2, log_likelihood = gram.chi2_and_log_likelihood(self._variances(pulsar))
        return replace(self.fit, chi2=chi2), log_likelihood


def of_toas(outliers: Outliers, rows: DMRows) -> Outliers:
    """Outliers among the rows, as TOAs. A TOA and its DM are one observation, and go together."""
    toas, first = np.unique(rows.toa_of[outliers.rows], return_index=True)
    return Outliers(toas, outliers.sigmas[first], outliers.whole_epoch[first])


def find_outliers(array: PulsarArray, sigmas: float = OUTLIER_SIGMAS) -> dict[str, Outliers]:
    """The outliers under the array's own noise model, for the pulsars that have any.

    A loud sinusoid makes no outliers, nor does a backend whose errors are all too small. Noise
    draws, and whatever in the noise is free, are set aside; correlations are ignored.
    """
    common = fixed_background(array)
    found = thread_map(lambda pulsar: _outliers(pulsar, common, sigmas), array.pulsars)
    return {name: one for name, one in zip(array.names, found, strict=True) if len(one.rows)}


def _outliers(pulsar: Pulsar, common: Sequence[PowerLaw], sigmas: float) -> Outliers:
    if not pulsar.data_sets:
        return OutlierTest(pulsar, common, sigmas).outliers
    each = [_outliers(one, common, sigmas) for one in under_all_noise(pulsar)]
    pairs = zip(each, pulsar.data_set_rows, strict=True)
    moved = [one._replace(rows=one.rows + rows.start) for one, rows in pairs]
    return Outliers(*map(np.concatenate, zip(*moved, strict=True)))


def without_outliers(array: PulsarArray, outliers: Mapping[str, Outliers]) -> PulsarArray:
    """The array less these TOAs, with a note that counts them."""
    kept = [np.ones(len(pulsar.toas), bool) for pulsar in array]
    for pulsar, rows in zip(array, kept, strict=True):
        if pulsar.name in outliers:
            rows[outliers[pulsar.name].rows] = False
    counts = ", ".join(f"{name} ({len(found.rows)})" for name, found in outliers.items())
    note = f"outlying TOAs were left out: {counts}" if counts else "no TOA was an outlier"
    totals = Counter(array.mending.outliers)
    totals.update({name: len(found.rows) for name, found in outliers.items()})
    mending = replace(array.mending, outliers=dict(totals))
    return replace(array_at_rows(array, kept), notes=(*array.notes, note), mending=mending)


def fixed_background(array: PulsarArray) -> list[PowerLaw]:
    """Any background that has an amplitude, and shared errors, as terms of each pulsar's noise."""
    fixed = [array.background] if isinstance(array.background, Background) else []
    laws = [spectrum_of(one, array.span) for one in fixed]
    return laws + [spectrum_of(one, array.span) for one in array.shared_errors]


def _noisy_backends(backends: Array, sizes: Array) -> dict[str, float]:
    names, backend_of = np.unique(backends, return_inverse=True)
    chi2, counts = np.bincount(backend_of, sizes**2), np.bincount(backend_of, sizes > 0)
    is_noisy = (chi2 > _NOISY_VARIANCE * counts) & (special.chdtrc(counts, chi2) < _CHANCE_OF_NOISY)
    factors = np.sqrt(chi2[is_noisy] / counts[is_noisy])
    return dict(zip(names[is_noisy].tolist(), factors.tolist(), strict=True))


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
) -> Picks:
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
    weights = np.concatenate([precision.diagonal, precision.group_weights(epochs)])
    offsets = groups @ precision.weighted
    # What the timing model fits exactly, such as a lone TOA with a jump, cannot be tested.
    floor = 1e-6 * np.concatenate(
        [precision.white.weights[:, 0] ** 2, epochs @ precision.white.weights[:, 0] ** 2 * 1e-3]
    )
    found, whole_epoch = np.zeros(count), np.zeros(count, bool)
    most = min(_MOST_PICKS, max(int(_MOST_SHARE * count), 1))
    directions: list[Array] = []
    explained: list[float] = []
    while True:
        testable = (weights > floor) & (groups @ (found == 0) > 0)
        scores = np.where(testable, offsets / np.sqrt(np.maximum(weights, floor)), 0)
        raw = np.abs(scores)
        for one in np.unique(family if noise_may_be_less else family[raw > sigmas]):
            if len(tested := np.flatnonzero(testable & (family == one))):
                scores[tested] /= _scatters(raw[tested], weights[tested], noise_may_be_less)
        is_enough = len(explained) == most or np.count_nonzero(found) > _MOST_SHARE * count
        if is_enough or not (suspect := np.abs(scores) > sigmas).any():
            break
        # The group that explains most goes first: a TOA, or the epoch that it drags along.
        worst = int(np.argmax(np.where(suspect, raw, 0)))
        shape = groups[[worst]].toarray()[0]
        rows = (shape > 0) & (found == 0)
        found[rows], whole_epoch[rows] = scores[worst], worst >= count
        explained.append(raw[worst] ** 2)
        direction = precision.apply(shape[:, None])[:, 0]
        members = np.flatnonzero(shape)
        for earlier in directions:
            direction -= earlier[members].sum() * earlier
        directions.append(direction / np.sqrt(weights[worst]))
        change = groups @ directions[-1]
        offsets = offsets - change * offsets[worst] / np.sqrt(weights[worst])
        weights = weights - change**2
    rows = np.flatnonzero(found)
    outliers = Outliers(rows, found[rows], whole_epoch[rows])
    scores = np.where(found, found, scores[:count])
    return Picks(outliers, scores, np.array(explained), offsets[:count], raw[:count])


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
