"""The whole fit of one pulsar: its outliers, its loud sinusoids, and the terms that it needs."""

import math
from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import NoiseModel, PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.selection import pulsar_at_rows
from bilby_nullstream.noise import components
from bilby_nullstream.noise.columns import Block
from bilby_nullstream.noise.dm_rows import DM_SUFFIX, DMRows
from bilby_nullstream.noise.fitting.spectra import SpectraPoint, Spectrum
from bilby_nullstream.noise.fitting.white import (
    ECORR,
    EFAC,
    EQUAD,
    WHITE_KINDS,
    WhitePoint,
    WhiteTerms,
)
from bilby_nullstream.noise.outliers import (
    OUTLIER_SIGMAS,
    Outliers,
    OutlierTest,
    of_toas,
    pick_outliers,
)
from bilby_nullstream.noise.precision import Periodogram, Precision
from bilby_nullstream.noise.sinusoids import HIGHEST_FREQUENCY, days_observed, loudest_sinusoids
from bilby_nullstream.noise.white_stage import WhiteStage

FITTED_KINDS = (*WHITE_KINDS, "red", "dm", "chromatic")

#: The gain in ln L for which a term is kept. Noise alone gives it to one EQUAD or ECORR in 20,
#: which costs little, whereas a real one that is dropped makes regions too small.
WHITE_SUPPORT, SPECTRUM_SUPPORT, SINUSOID_SUPPORT = 1.35, 3.0, 10.0

RED_MODES, DM_MODES, FEWER_DM_MODES = 30, 100, 30
MAX_BACKENDS = 300
SCATTERING_INDEX = 4.0
#: How the names of each kind of power law's parameters begin.
PROCESSES = {"red": "red_noise", "dm": "dm_gp", "chromatic": f"cn_{SCATTERING_INDEX}_gp"}

_LEAST_DOF = 10
_LEAST_MODES = 5
_LEAST_ROOM_FOR_DM = 3e-3
_MOST_RED_MODES = 200
_MOST_SINUSOIDS = 8
_MOST_ROUNDS = 8
_ROUGH, _FINE = 0.3, 0.02  # in ln L
_BEYOND_WHITE_NOISE = 30.0  # a loss of ln L that refitting the white noise will not make good
_MOST_PLOTTED_MODES = 100


class Unfit(Exception):
    """A pulsar's noise cannot be fitted. The message follows its name."""


class Parameter(NamedTuple):
    """A fitted value and its standard error. ``backend`` is empty for a power law."""

    name: str
    backend: str
    value: float
    error: float


class Sinusoid(NamedTuple):
    """A sinusoid that was kept out of the noise: Hz, seconds, and the ln L that it gains."""

    frequency: float
    amplitude: float
    gain: float


@dataclass(frozen=True, eq=False)
class PulsarFit:
    """One pulsar's fitted noise.

    Attributes
    ----------
    noise : NoiseModel
        The model, with the terms that were not fitted.
    parameters : tuple of Parameter
        Under enterprise's names, such as ``efac`` or ``red_noise_gamma``.
    outliers : Outliers
        The TOAs that were left out.
    sinusoids : tuple of Sinusoid
        They are still in the data, and in no term of the model.
    chi2, dof : float, int
        Without the outliers and the sinusoids.
    whitened : array
        For every TOA, its distance from what the others predict, in standard deviations.
    periodogram : Periodogram
        At each Fourier frequency of the span, with the sinusoids left in.
    """

    noise: NoiseModel
    parameters: tuple[Parameter, ...]
    outliers: Outliers
    sinusoids: tuple[Sinusoid, ...]
    chi2: float
    dof: int
    whitened: Array
    periodogram: Periodogram


def fit_pulsar(
    pulsar: Pulsar,
    kinds: Collection[str],
    common: Sequence[PowerLaw],
    array_span: float,
    outlier_sigmas: float = OUTLIER_SIGMAS,
) -> PulsarFit:
    """Fit these ``kinds`` of noise, beside the pulsar's other terms and the ``common`` ones."""
    rows = DMRows(pulsar)
    try:
        fit = _settled(_Fit(rows.pulsar, kinds, common, array_span), common, outlier_sigmas)
    except np.linalg.LinAlgError as error:
        raise Unfit("has red noise too far above its white noise") from error
    return replace(
        fit,
        noise=rows.given_noise(fit.noise),
        parameters=tuple(_in_own_units(one, rows.seconds) for one in fit.parameters),
        outliers=of_toas(fit.outliers, rows),
        whitened=fit.whitened[: len(pulsar.toas)],
    )


def _in_own_units(parameter: Parameter, seconds: float) -> Parameter:
    """That of DM measurements, which were fitted in ``seconds`` per pc cm⁻³, under its own name."""
    name, backend, value, error = parameter
    if not backend.endswith(DM_SUFFIX):
        return parameter
    value -= math.log10(seconds) if name.startswith("log10") else 0
    return Parameter(f"dm_{name}", backend.removesuffix(DM_SUFFIX), value, error)


def _settled(fit: "_Fit", common: Sequence[PowerLaw], outlier_sigmas: float) -> PulsarFit:
    pulsar = fit.pulsar
    for _ in range(_MOST_ROUNDS):
        fit.climb(_ROUGH)
        if not (fit.add_sinusoids() | fit.leave_out_suspects(outlier_sigmas)):
            break
    for _ in range(3):
        chosen = fit.with_supported_terms()
        # The last word is that of the test which users can repeat from the saved model.
        fitted = replace(pulsar, noise=chosen.model())
        outliers = OutlierTest(fitted, common, outlier_sigmas).outliers
        if np.array_equal(outliers.rows, np.flatnonzero(~fit.kept)):
            break
        fit.keep(~np.isin(np.arange(len(pulsar.toas)), outliers.rows))
    return chosen.result(outliers)


class _Fit:
    """A fit in progress, whose ``point`` is for the TOAs that are ``kept``."""

    def __init__(
        self, pulsar: Pulsar, kinds: Collection[str], common: Sequence[PowerLaw], array_span: float
    ) -> None:
        self.pulsar, self.kinds = pulsar, kinds
        self.kept = np.ones(len(pulsar.toas), bool)
        backends = np.unique(pulsar.backends).tolist()
        if len(backends) > MAX_BACKENDS:
            raise Unfit(f"has {len(backends):,} backends, past the limit of {MAX_BACKENDS}")
        terms = WhiteTerms(pulsar, backends, kinds)
        if terms.data.dof < _LEAST_DOF or not pulsar.span:
            raise Unfit(f"has under {_LEAST_DOF} TOAs beyond its timing parameters, or one epoch")
        if not terms.data.residuals.any():
            raise Unfit("has residuals that are all zero")
        laws = _laws_to_fit(pulsar, kinds)
        self._array_span = array_span
        self._others = tuple(law for law in pulsar.noise.power_laws if law not in laws)
        rest = replace(pulsar, noise=replace(pulsar.noise, power_laws=self._others))
        fixed = [*components.low_rank_terms(rest), *common]
        spectra = [Spectrum.power_law(law, pulsar) for law in laws]
        spectra += [Spectrum.fixed(term, pulsar) for term in fixed]
        self.point = self._at(terms, *terms.start(), spectra, scan=range(len(laws)))

    def _at(
        self,
        terms: WhiteTerms,
        parameters: Array,
        free: Array,
        spectra: Sequence[Spectrum],
        scan: Sequence[int] = (),
    ) -> WhitePoint:
        rows = slice(None) if self.kept.all() else self.kept
        columns = terms.data.with_columns([Block(one.columns[rows]) for one in spectra])
        return WhitePoint(terms, parameters, free, columns, spectra, scan)

    def _with_spectra(self, spectra: Sequence[Spectrum], scan: Sequence[int] = ()) -> WhitePoint:
        point, used = self.point, [one.trimmed() for one in spectra if one.used]
        return self._at(point.terms, point.parameters, point.free, used, scan)

    def keep(self, rows: Array) -> None:
        """Go on with these TOAs."""
        old, self.kept = self.point, rows
        terms = WhiteTerms(pulsar_at_rows(self.pulsar, rows), old.terms.backends, self.kinds)
        self.point = self._at(terms, old.parameters, old.free, old.spectra.spectra)

    def climb(self, tolerance: float) -> None:
        """Find the peak, and make sure that no spectrum has a higher one elsewhere."""
        for _ in range(_MOST_ROUNDS):
            self.point = self.point.climbed(tolerance)
            spectra = self.point.spectra
            other = spectra.scanned([*_power_laws(spectra), *_sinusoids(spectra)])
            if other.height < spectra.height + _ROUGH:
                return
            self.point = self._with_spectra(other.spectra)

    def leave_out_suspects(self, sigmas: float) -> bool:
        """Leave out what may be outliers, and say whether there were any."""
        part, precision = self.point.terms.data.pulsar, self.point.precision
        suspects = pick_outliers(part, precision, sigmas, noise_may_be_less=True).outliers.rows
        if len(suspects):
            rows = self.kept.copy()
            rows[np.flatnonzero(rows)[suspects]] = False
            self.keep(rows)
        return bool(len(suspects))

    def add_sinusoids(self) -> bool:
        """Try the two highest peaks together, as a binary's two terms, and say if any was kept."""
        before, spectra = self.point, self.point.spectra.spectra
        if len(_sinusoids(before.spectra)) >= _MOST_SINUSOIDS:
            return False
        known = [one.frequency for one in spectra if one.frequency]
        peaks = loudest_sinusoids(before.precision, before.terms.data.pulsar.toas, 2, known)
        new = [Spectrum.sinusoid(frequency, self.pulsar) for frequency, _ in peaks]
        places = range(len(spectra), len(spectra) + len(new))
        trial = self._with_spectra([*spectra, *new], places)
        if trial.height - before.height < SINUSOID_SUPPORT / 2:
            return False
        self.point = trial
        if self._prune_sinusoids() <= len(_sinusoids(before.spectra)):
            self.point = before
            return False
        # Red noise that goes on above its last mode looks like sinusoids too.
        modes = min(math.ceil(HIGHEST_FREQUENCY * self.pulsar.span), _MOST_RED_MODES)
        spectra = self.point.spectra.spectra
        longer = [
            one.with_modes(modes, self.pulsar)
            if one.law
            and one.law.kind == "red"
            and not one.law.frequencies
            and one.used < 2 * modes
            else one
            for one in spectra
        ]
        if longer != spectra:
            self.point = self._with_spectra(longer)
            self._prune_sinusoids()
        return True

    def _prune_sinusoids(self) -> int:
        """Keep those that the data support, and count them."""
        # White noise may be holding part of them, so it is fitted again before they are judged.
        self.climb(_ROUGH)
        best = self.point.spectra
        for index in reversed(_sinusoids(best)):
            without = _without(best, index)
            best = best if best.height - without.height > SINUSOID_SUPPORT else without
        if best is not self.point.spectra:
            self.point = self._with_spectra(best.spectra)
        return len(_sinusoids(self.point.spectra))

    def with_supported_terms(self) -> "_Fit":
        """A copy with only the terms that the data support, at their peak."""
        fit = copy(self)
        if _sinusoids(fit.point.spectra):
            fit._prune_sinusoids()
        fit.point = fit.point.climbed(_FINE)
        fit._choose_spectra()
        fit._try_scattering()
        fit._choose_white_terms()
        return fit

    def _choose_spectra(self) -> None:
        for index in _power_laws(self.point.spectra):
            for modes in self._fewer_modes(self.point.spectra.spectra[index].law):
                if 2 * modes < self.point.spectra.spectra[index].used:
                    self._simplify(self.point.spectra.changed(index, used=2 * modes).climbed())
        # DM noise is judged first. Where the data cannot tell the two apart it is safer to call it
        # red, since an analysis can free red noise and so take back a signal from it.
        for index in reversed(_power_laws(self.point.spectra)):
            self._simplify(_without(self.point.spectra, index))

    def _try_scattering(self) -> None:
        """In place of DM noise, or beside it. That would take up only part of it."""
        spectra = self.point.spectra.spectra
        places = {one.law.kind: index for index, one in enumerate(spectra) if one.law}
        has_own = any(law.kind == "chromatic" for law in self.pulsar.noise.power_laws)
        if "dm" not in places or "chromatic" not in self.kinds or has_own:
            return
        modes = min(spectra[places["dm"]].used // 2, FEWER_DM_MODES)
        new = Spectrum.power_law(PowerLaw(-20.0, 3.0, modes, SCATTERING_INDEX), self.pulsar)
        both = self._with_spectra([*spectra, new], [len(spectra)])
        instead = _without(both.spectra, places["dm"])
        best = max(both.spectra, instead, key=lambda point: point.height)
        if best.height - self.point.spectra.height > SPECTRUM_SUPPORT:
            self.point = self._with_spectra(best.spectra).climbed(_FINE)
            for index in reversed(_power_laws(self.point.spectra)[:-1]):
                self._simplify(_without(self.point.spectra, index))

    def _fewer_modes(self, law: PowerLaw | None) -> list[int]:
        """The numbers of modes to try a power law with, in turn. A given one keeps its own."""
        assert law is not None
        if law in self.pulsar.noise.power_laws:
            return [law.modes]
        if law.kind == "dm":
            return [FEWER_DM_MODES]
        # Free red noise has 30 modes of the array's span, and so cannot replace any above those.
        in_array = max(math.ceil(RED_MODES * self.pulsar.span / self._array_span), _LEAST_MODES)
        return [law.modes, in_array] if in_array < 0.75 * RED_MODES else [law.modes]

    def _simplify(self, simpler: SpectraPoint) -> None:
        """Take these spectra, unless the data support the present ones over them."""
        if self.point.spectra.height - simpler.height < _BEYOND_WHITE_NOISE:
            trial = self._with_spectra(simpler.spectra).climbed(_FINE)
            if self.point.height - trial.height < SPECTRUM_SUPPORT:
                self.point = trial

    def _choose_white_terms(self) -> None:
        is_needed = np.zeros_like(self.point.free)
        is_needed[EFAC] = True
        while True:
            point = self.point
            doubted = np.where(point.free & ~is_needed, point.least_support(), np.inf)
            # One may stand in for the other, so a backend is tried without its weaker term first.
            above_zero = np.where(point.parameters > 0, doubted, np.inf)
            is_weaker = np.arange(len(doubted))[:, None] == above_zero.argmin(axis=0)
            dropped = (doubted < WHITE_SUPPORT) & (is_weaker | (point.parameters == 0))
            if not dropped.any():
                return
            trial = point.with_terms(np.where(dropped, 0, point.parameters), point.free & ~dropped)
            trial = trial.climbed(_FINE)
            restored = dropped & (point.support(trial) > WHITE_SUPPORT)
            if restored.any():
                is_needed |= restored
                parameters = np.where(restored.any(axis=0), point.parameters, trial.parameters)
                trial = trial.with_terms(parameters, trial.free | restored).climbed(_FINE)
            self.point = trial

    def model(self) -> NoiseModel:
        """The noise at the current point. Its spans are stated, so that no cut changes them."""
        laws = []
        for one in self.point.spectra.spectra:
            if one.law:
                level, gamma = one.values.tolist()
                law = replace(one.law, modes=one.used // 2, span=one.law.span or self.pulsar.span)
                laws.append(replace(law, log10_amplitude=level, gamma=gamma))
        white = self.point.terms.records(self.point.parameters)
        return replace(self.pulsar.noise, white=white, power_laws=(*laws, *self._others))

    def result(self, outliers: Outliers) -> PulsarFit:
        """The current point, as a finished fit."""
        point, spectra = self.point, self.point.spectra
        precision, part = point.precision, point.terms.data.pulsar
        whitened, sigmas = np.zeros(len(self.kept)), np.sqrt(precision.diagonal)
        is_tested = sigmas > 1e-3 * precision.white.weights[:, 0]
        whitened[self.kept] = precision.weighted / np.where(is_tested, sigmas, np.inf)
        whitened[outliers.rows] = outliers.sigmas
        sinusoids = []
        for index in _sinusoids(spectra):
            one = spectra.spectra[index]
            columns = one.columns[self.kept]
            wave = columns @ (one.variances * (precision.weighted @ columns))
            gain = spectra.height - _without(spectra, index).height
            sinusoids.append(Sinusoid(one.frequency or 0, math.sqrt(2 * np.mean(wave**2)), gain))
        if sinusoids:
            variances = [one.variances * (not one.frequency) for one in spectra.spectra]
            precision = Precision(point.gram, np.concatenate(variances))
        modes = min(max(days_observed(part.toas) // 2, 1), _MOST_PLOTTED_MODES)
        return PulsarFit(
            self.model(),
            tuple(_parameters(point)),
            outliers,
            tuple(sorted(sinusoids)),
            spectra.chi2,
            point.terms.data.dof,
            whitened,
            precision.periodogram(part.toas, np.arange(1, modes + 1) / self.pulsar.span),
        )


def _power_laws(point: SpectraPoint) -> list[int]:
    return [index for index, one in enumerate(point.spectra) if one.law]


def _sinusoids(point: SpectraPoint) -> list[int]:
    return [index for index, one in enumerate(point.spectra) if one.frequency]


def _without(point: SpectraPoint, index: int) -> SpectraPoint:
    """The best that the other spectra can do."""
    return point.changed(index, used=0).scanned(_power_laws(point))


def _laws_to_fit(pulsar: Pulsar, kinds: Collection[str]) -> list[PowerLaw]:
    """The given red and DM noise, in that order, or else new ones where there is room."""
    most = days_observed(pulsar.toas) // 2
    laws = []
    for kind, modes, index in (("red", RED_MODES, 0.0), ("dm", DM_MODES, 2.0)):
        given = [law for law in pulsar.noise.power_laws if law.kind == kind]
        if kind not in kinds:
            continue
        if given:
            laws.append(given[0])
        elif most >= _LEAST_MODES and (kind == "red" or _has_room_for_dm(pulsar)):
            laws.append(PowerLaw(-20.0, 3.0, min(modes, most), index))
    return laws


def _has_room_for_dm(pulsar: Pulsar) -> bool:
    """Whether slow changes of DM differ from any that red noise and the timing model can make."""
    if not (pulsar.radio_frequencies > 0).all():
        return False
    law = PowerLaw(-14, 3, _LEAST_MODES, span=pulsar.span)
    red, dm = (
        components.term_columns(replace(law, chromatic_index=index), pulsar, pulsar.toas.min())
        for index in (0.0, 2.0)
    )
    stage = WhiteStage(replace(pulsar, noise=NoiseModel()))
    achromatic, left = np.hsplit(stage.whiten(np.hstack([red, dm])), 2)
    left = left - achromatic @ np.linalg.lstsq(achromatic, left, rcond=None)[0]
    return bool(np.sum(left**2) > _LEAST_ROOM_FOR_DM * np.sum(stage.scale(dm) ** 2))


def _parameters(point: WhitePoint) -> list[Parameter]:
    """The free parameters in enterprise's forms, with errors carried over to first order."""
    covariance, free = point.covariance(), point.free
    place_of = np.cumsum(free).reshape(free.shape) - 1
    half_log10 = 1 / math.log(100)
    parameters = []
    for backend, kind in zip(*np.nonzero(free.T), strict=True):
        square, value = point.parameters[[EFAC, kind], backend]
        slopes = np.zeros(len(covariance))
        if kind == EFAC:
            name, shown = "efac", math.sqrt(value)
            slopes[place_of[kind, backend]] = 0.5 / shown
        else:
            name = "log10_ecorr" if kind == ECORR else "log10_t2equad"
            shown = half_log10 * math.log(value / (square if kind == EQUAD else 1))
            slopes[place_of[kind, backend]] = half_log10 / value
            if kind == EQUAD and free[EFAC, backend]:
                slopes[place_of[EFAC, backend]] = -half_log10 / square
        error = math.sqrt(slopes @ covariance @ slopes)
        parameters.append(Parameter(name, point.terms.backends[backend], shown, error))
    errors = iter(np.sqrt(covariance.diagonal()[np.count_nonzero(free) :]).tolist())
    for one in point.spectra.spectra:
        for term, value, error in zip(("log10_A", "gamma"), one.values, errors, strict=False):
            if one.law:
                name = f"{PROCESSES[one.law.kind]}_{term}"
                parameters.append(Parameter(name, "", float(value), error))
    return parameters
