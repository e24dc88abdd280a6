"""Whether a pulsar's data sets agree where they overlap.

Whatever is in the pulsar or on the way to it is in them all, so their difference is a null stream
for every signal. They are given a shared waveform that is free up to ``_HIGHEST``, and each in turn
is tried with noise of its own besides: a power law, or a narrow band. So is each whole release,
since a fault such as a clock's may be too faint to show in any one pulsar.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._text import listing
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.data import cache
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint, noise_fingerprint
from bilby_nullstream.data.noise_model import BasisNoise, PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.data_set_grams import grams_of_data_sets
from bilby_nullstream.noise.woodbury import absorbed_by_first, log_ratios

WHOLE_RELEASE = "all pulsars"
LEFT_AS_IT_IS = "That can pass for a signal, unless the noise is mended as in the full model"

_THRESHOLD = 7.0  # in ln B. With no fault the mean of B is at most 1, so this is under once in e⁷
_MOST_FROM_ONE = 5.0  # of a whole release's ln B, so that a few bad pulsars do not condemn it
_HIGHEST = 1.2e-7  # Hz
_MOST_MODES = 400
_ROOM = 10.0  # each shared mode's variance, over that of the residuals
_SLOPES = (0, 2, 4, 6)
_VARIANCES = np.geomspace(1e-18, 1e-6, 49)  # s², of the noise that is tried
# Noise that only just covers a fault leaves a little in each pulsar, which adds up over an array.
# So the variance is raised, from once at the threshold to at most this many times.
_MARGIN = 100.0
_MOST_ROUNDS = 12
# A suspect is cleared only if its gain is below the largest by this much, and by this share.
_CLEAR_BY, _CLEAR_SHARE = 5.0, 0.1


class Finding(NamedTuple):
    """ln B of noise that is in one release alone: in the pulsar ``name``, or in all of them."""

    name: str
    release: str
    log_bayes_factor: float
    agrees: bool


class Agreement(NamedTuple):
    """The ``findings``, and the ``pulsars`` with extra noise that covers every disagreement.

    Of two that disagree, neither ``agrees``, since only a third can tell which is at fault.
    ``uncovered`` names any that still disagree with all the noise that can be given.
    """

    findings: Sequence[Finding]
    pulsars: Sequence[Pulsar]
    uncovered: Sequence[str] = ()

    def check_covered(self) -> None:
        """Refuse data whose disagreement no noise covers, since it would pass for a signal."""
        if self.uncovered:
            raise InputError(
                f"the releases disagree about {listing(self.uncovered, 12)} by more than any noise "
                f"can cover. {_remedy()}"
            )

    def warnings(self, outcome: str) -> list[str]:
        """Any warning: it names what disagrees, the worst first, and ends with the ``outcome``."""
        suspects: dict[str, list[Finding]] = {}
        for one in sorted(self.findings, key=lambda one: -one.log_bayes_factor):
            if not one.agrees:
                suspects.setdefault(one.name, []).append(one)
        named = [
            f"{name} in {' or '.join(sorted(one.release for one in each))} "
            f"(ln B = {each[0].log_bayes_factor:.0f})"
            for name, each in sorted(suspects.items(), key=lambda item: item[0] != WHOLE_RELEASE)
        ]
        said = f"data disagree with other releases where they overlap: {listing(named, 12)}"
        return [f"{said}. {outcome}"] if named else []


def _remedy() -> str:
    return f"Check their units and timing models, or use {option('exclude')}"


class _Outcome(NamedTuple):
    """ln B before any noise was added, and the variances ``added``: each by name and release."""

    first: list[tuple[str, str, float]]
    added: list[tuple[str, str, list[float]]]
    uncovered: list[str]


_recent: dict[str, _Outcome] = {}


def compare_data_sets(array: PulsarArray) -> Agreement:
    """Test every joined pulsar. Suspects get more noise until no disagreement is left."""
    if not any(pulsar.data_sets for pulsar in array):
        return Agreement((), array.pulsars)
    trials = _Trials(array)
    outcome = _remembered(array, trials)
    added = {(name, release): np.array(variances) for name, release, variances in outcome.added}

    def covered(name: str, one: Pulsar) -> Pulsar:
        if one.data_sets:
            data_sets = [covered(name, part) for part in one.data_sets]
            return one if data_sets == list(one.data_sets) else replace(one, data_sets=data_sets)
        if not (is_used := (variances := trials.extra(added, name, one.release)) > 0).any():
            return one
        term = BasisNoise("disagreement", trials.waves(one.toas)[:, is_used], variances[is_used])
        return replace(one, noise=replace(one.noise, extra=(*one.noise.extra, term)))

    def agrees(name: str, release: str, log_b: float) -> bool:
        is_in_faulty = (WHOLE_RELEASE, release) in added and log_b >= _THRESHOLD
        return not ((name, release) in added or is_in_faulty)

    findings = [Finding(*one, agrees(*one)) for one in outcome.first]
    return Agreement(findings, [covered(one.name, one) for one in array], outcome.uncovered)


def _remembered(array: PulsarArray, trials: "_Trials") -> _Outcome:
    """The last outcome is kept in memory, and a large array's on disk."""
    joined = [pulsar for pulsar in array if pulsar.data_sets]
    marks = [(x.name, [one.release for one in x.data_sets], noise_fingerprint(x)) for x in joined]
    key = fingerprint(cache.code_digest(), "agreement", marks, array.start, array.span)
    is_kept = cache.is_large(array) and not array.simulated
    if not (outcome := _recent.get(key)):
        if entry := is_kept and cache.load(key):
            outcome = _Outcome(*entry[0])
        else:
            with threadpool_limits(1):
                outcome = _compared(joined, trials)
            if is_kept:
                cache.save(key, outcome)
        _recent.clear()
        _recent[key] = outcome
    return outcome


def _compared(pulsars: Sequence[Pulsar], trials: "_Trials") -> _Outcome:
    reduced = thread_map(lambda one: _Reduced.of(one, trials), pulsars)
    joined = dict(zip((one.name for one in pulsars), reduced, strict=True))
    added: dict[tuple[str, str], Array] = {}

    def gains_of(name: str) -> dict[str, Array]:
        extra = {release: trials.extra(added, name, release) for release in joined[name].grams}
        try:
            return joined[name].gains(trials, extra)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"{name}: its residuals are too far above their errors for its releases to be "
                f"compared. {_remedy()}"
            ) from error

    first: list[tuple[str, str, float]] = []
    gains: dict[str, dict[str, Array]] = {}
    changed = list(joined)
    for rounds in range(_MOST_ROUNDS + 1):
        gains.update(zip(changed, thread_map(gains_of, changed), strict=True))
        sure, likely = _of_whole_releases(list(gains.values()))
        log_b = {
            name: {release: trials.log_bayes_factor(one) for release, one in each.items()}
            for name, each in {WHOLE_RELEASE: sure, **gains}.items()
        }
        first = first or [(x, y, log_b[x][y]) for x in log_b for y in log_b[x]]
        failed = [name for name, each in log_b.items() if max(each.values()) >= _THRESHOLD]
        if not failed or rounds == _MOST_ROUNDS:
            break
        is_whole = WHOLE_RELEASE in failed
        tested = {WHOLE_RELEASE: likely} if is_whole else {name: gains[name] for name in failed}
        for name, each in tested.items():
            for release, variances in trials.suspects(each).items():
                added[name, release] = added.get((name, release), 0) + variances
        changed = list(joined) if is_whole else failed
    return _Outcome(first, [(*key, variances.tolist()) for key, variances in added.items()], failed)


class _Trials:
    """The noise that is tried: each of the ``shapes`` of spectrum, at each of ``_VARIANCES``."""

    def __init__(self, array: PulsarArray) -> None:
        period = 2 * (array.span or 1.0)  # so that a waveform need not end as it began
        modes = min(max(math.ceil(_HIGHEST * period), 3), _MOST_MODES)
        self._waves, self._origin = PowerLaw(-20, 0, modes, span=period), array.start
        steps = np.arange(1.0, modes + 1).repeat(2)
        laws = [steps**-slope for slope in _SLOPES]
        bands = [1.0 * (abs(steps - middle) <= 1) for middle in range(2, modes)]
        self.shapes = np.array([2 * shape / shape.sum() for shape in [*laws, *bands]])
        counts = np.array([len(laws), len(bands)])
        self._log_priors = -np.log(2 * counts * len(_VARIANCES)).repeat(counts)[:, None]

    def waves(self, times: Array) -> Array:
        return components.fourier_modes(self._waves, times - self._origin)

    def extra(self, added: Mapping[tuple[str, str], Array], name: str, release: str) -> Array:
        """The variances that a data set has been given, by itself and with its whole release."""
        none = np.zeros(self.shapes.shape[1])
        return added.get((name, release), none) + added.get((WHOLE_RELEASE, release), none)

    def gains(self, gram: Array, overlaps: Array) -> Array:
        """Shapes × variances: the rise in ln L, given the modes' products and theirs with data."""
        found = []
        for shapes in np.split(self.shapes, [len(_SLOPES)]):  # each kind's are equally wide
            used = np.nonzero(shapes)[1].reshape(len(shapes), -1)
            sigmas = np.sqrt(np.take_along_axis(shapes, used, axis=1))
            inner = sigmas[:, :, None] * gram[used[:, :, None], used[:, None]] * sigmas[:, None]
            found.append(log_ratios(inner, sigmas * overlaps[used], _VARIANCES))
        return np.vstack(found)

    def log_bayes_factor(self, gains: Array) -> float:
        return float(special.logsumexp(gains + self._log_priors))

    def suspects(self, gains: Mapping[str, Array]) -> dict[str, Array]:
        """The releases that explain a disagreement about as well as any, and what each needs."""
        log_b = {release: self.log_bayes_factor(one) for release, one in gains.items()}
        best, found = max(log_b.values()), {}
        margin = np.clip((best / _THRESHOLD) ** 2, 1, _MARGIN)
        for release, one in gains.items():
            if log_b[release] >= best - max(_CLEAR_BY, _CLEAR_SHARE * best):
                shape, size = np.unravel_index((one + self._log_priors).argmax(), one.shape)
                found[release] = margin * self.shapes[shape] * _VARIANCES[size]
        return found


class _Reduced(NamedTuple):
    """By release, the Gram matrix of the shared columns and the residuals; the columns' variances.

    The pulsar's own red noise is among them, since it may go on above the free waveform.
    """

    grams: Mapping[str, Array]
    variances: Array

    @classmethod
    def of(cls, pulsar: Pulsar, trials: _Trials) -> "_Reduced":
        terms, width = components.low_rank_terms(pulsar), trials.shapes.shape[1]
        red = np.concatenate([[], *map(components.term_variances, terms)])
        each = grams_of_data_sets(pulsar, terms, trials.waves)
        order = np.r_[len(red) : len(red) + width, : len(red), -1]
        pairs = zip(pulsar.data_sets, each, strict=True)
        grams = {one.release: own.gram[np.ix_(order, order)] for one, own in pairs}
        loudest = max(own.white_gram[-1, -1] / own.total_weight for own in each)
        return cls(grams, np.append(np.full(width, _ROOM * loudest), red))

    def gains(self, trials: _Trials, extra: Mapping[str, Array]) -> dict[str, Array]:
        """Those of each data set's trials, beside the ``extra`` variances that each has already."""
        grams, found = dict(self.grams), {}
        for release, gram in self.grams.items():
            if extra[release].any():
                taken = absorbed_by_first(gram, extra[release], gram)[0]
                grams[release] = gram - taken.T @ taken
        total, waves = np.sum(list(grams.values()), axis=0), slice(trials.shapes.shape[1])
        for release, gram in grams.items():
            taken = absorbed_by_first(total, self.variances, np.c_[gram[:, waves], total[:, -1]])[0]
            left = np.c_[gram[waves, waves], gram[waves, -1]] - taken[:, :-1].T @ taken
            found[release] = trials.gains(left[:, :-1], left[:, -1])
        return found


def _of_whole_releases(
    gains: Sequence[Mapping[str, Array]],
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The gains of the same noise in all of a release's pulsars, with each pulsar's limited.

    The first tell whether there is such noise. The second tell how loud it is and whose, so their
    limit rises to the median pulsar's gain.
    """
    sure, likely = {}, {}
    for release in sorted({release for one in gains for release in one}):
        each = np.array([one[release] for one in gains if release in one])
        sure[release] = np.minimum(each, _MOST_FROM_ONE).sum(axis=0)
        limit = np.maximum(np.quantile(each, 0.5, axis=0, method="lower"), _MOST_FROM_ONE)
        likely[release] = np.minimum(each, limit).sum(axis=0)
    return sure, likely
