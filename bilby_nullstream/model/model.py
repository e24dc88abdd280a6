"""What the data are taken to hold: a signal, and noise that is fixed or free."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._text import listing
from bilby_nullstream._typing import Array
from bilby_nullstream._unasked import Unasked, UnaskedCount
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import Background, FreeBackground, PowerLaw
from bilby_nullstream.data.red_noise import MAX_MODES
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import Distribution, SourcePrior
from bilby_nullstream.model.signal import Signal
from bilby_nullstream.model.window import Window, epochs
from bilby_nullstream.noise.common.correlated import check_correlated_size
from bilby_nullstream.noise.common.coupling import ErrorModes
from bilby_nullstream.noise.common.process import is_correlated
from bilby_nullstream.noise.components import keeping_fast_red_noise
from bilby_nullstream.noise.error_fit import SharedErrorFitter
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.noise_grid import RED_NOISE_PARAMETERS, BackgroundCell, NoiseGrid
from bilby_nullstream.noise.reduced import (
    ReducedData,
    check_reduced_size,
    reduce,
    weighted,
)
from bilby_nullstream.noise.states.chromatic import loose_noise, with_loose_noise
from bilby_nullstream.noise.states.samples import reduced_samples
from bilby_nullstream.physics.correlations import CORRELATIONS, PATTERNS

LEAST_ALLOWED = 1e-3  # of a prior
_SPARE_TERMS = 4
_INAUDIBLE = -25.0  # log10 A
_NEARBY_MODES = 2  # a signal draws on the modes beside its own
_MOST_SPANS = 5  # of a short pulsar in the array's, which is how much wider its own modes are
_MODE_COUNTS = (36, 42, 50, 60, 72, 86, 104, 125, 150, 175, MAX_MODES)  # few, to share the work


_Signal = TypeVar("_Signal", bound=Signal)
_Other = TypeVar("_Other", bound=Signal)


@dataclass(frozen=True, eq=False)
class Model(Generic[_Signal]):
    """A ``signal`` in an ``array``, which holds each pulsar's noise and the process they share.

    ln L is divided by the ``temperature``.
    """

    array: PulsarArray
    signal: _Signal
    temperature: float = 1.0

    @property
    def follows_up(self) -> bool:
        """Whether evidence is tried against imitators and other binaries, as the paper's is not."""
        is_papers = self.signal.has_null_streams and self.has_fixed_noise
        return self.signal.is_periodic and not is_papers

    @property
    def assumptions(self) -> list[str]:
        """The signal's model and the treatment of the noise, in words."""
        first, *rest = self.signal.assumptions(self.array)
        return [first, *noise_assumptions(self.array), *rest]

    @property
    def has_fixed_noise(self) -> bool:
        """Whether the noise is one Gaussian model, with nothing to marginalise."""
        array = self.array
        return not (
            array.red_noise or array.noise_draws or isinstance(array.background, FreeBackground)
        )

    @cached_property
    def window(self) -> Window:
        return Window.of(self.array)

    def with_signal(self, signal: _Other) -> "Model[_Other]":
        """Another signal in the same noise, which is not summed over again."""
        other = Model(self.array, signal, self.temperature)
        vars(other).update(_grids=self._grids, _under_samples=self._under_samples)
        vars(other).update(_best_errors=self._best_errors)
        return other

    def with_best_errors(self, best: ErrorModes) -> Self:
        """This model, which need not fit its shared errors to the data again."""
        self._best_errors[:] = [best]
        return self

    def reaching(self, frequency: float) -> "Model":
        """The model for signals up to this frequency.

        Noise above the free red noise's last mode would pass for a signal, so modes are added. If
        their number was given, or is at its limit, the pulsars' own higher modes are kept instead.
        """
        free, span = self.array.red_noise, self.window.span
        if free is None:
            return self
        if isinstance(free.modes, Unasked):
            shortest = max(min(np.ptp(one.toas) for one in self.array), span / _MOST_SPANS)
            needed = min(math.ceil(frequency * span + _NEARBY_MODES * span / shortest), MAX_MODES)
            if needed > free.modes:
                modes = min(count for count in _MODE_COUNTS if count >= needed)
                if modes not in self._with_more_modes:
                    array = replace(self.array, red_noise=replace(free, modes=UnaskedCount(modes)))
                    self._with_more_modes[modes] = more = replace(self, array=array)
                    vars(more).update(_best_errors=self._best_errors)
                return self._with_more_modes[modes].reaching(frequency)
        return self if frequency * span <= free.modes - _NEARBY_MODES else self._with_fast_red_noise

    @cached_property
    def _with_more_modes(self) -> dict[int, "Model"]:
        return {}

    @cached_property
    def _with_fast_red_noise(self) -> "Model":
        array = self.array
        assert array.red_noise is not None
        top = (array.red_noise.modes + 0.5) / self.window.span
        pulsars, draws, changed = list(array), [list(draw) for draw in array.noise_draws], 0
        for p, pulsar in enumerate(array):
            models = [pulsar.noise, *(draw[p] for draw in draws)]
            if kept := keeping_fast_red_noise(pulsar, models, top):
                pulsars[p], changed = replace(pulsar, noise=kept[0]), changed + 1
                for draw, noise in zip(draws, kept[1:], strict=True):
                    draw[p] = noise
        if not changed:
            return self
        note = (
            f"the free red noise stops at {top * 1e9:.3g} nHz. Above that, the red noise of "
            f"{changed} of the pulsars' own models is kept as it is"
        )
        array = replace(array, pulsars=pulsars, noise_draws=draws, notes=(*array.notes, note))
        return replace(self, array=array)

    def allowed_share(self, prior: SourcePrior) -> float:
        """The part of the prior that the signal's model holds for."""
        return self.signal.allowed_share(self.window, prior)

    def check_prior(self, prior: SourcePrior) -> None:
        """Refuse a prior of which next to nothing is allowed."""
        if self.allowed_share(prior) < LEAST_ALLOWED:
            raise InputError(f"nearly all of this prior is left out: {self.signal.left_out}")

    @property
    def modes(self) -> int:
        """The most Fourier modes of any noise that is free or shared."""
        parts = self.array.background, self.array.red_noise, *self.array.shared_errors
        return max((part.modes for part in parts if part), default=0)

    def terms_for(self, prior: SourcePrior, least: int = 0) -> int:
        """The Chebyshev terms that the data are reduced to, for all the sources of a prior."""
        self.window.check_frequency(self.signal.highest_frequency(self.window, prior))
        return max(self.signal.terms(self.window, prior), least) + _SPARE_TERMS

    def marginalised_for(self, prior: SourcePrior, least_terms: int = 0) -> MarginalisedLikelihood:
        """The reduced data and the noise's grid, for all the sources of a prior."""
        return self.marginalised(self.terms_for(prior, least_terms), prior.background)

    def marginalised(
        self, terms: int, background: Mapping[str, Distribution] | None = None
    ) -> MarginalisedLikelihood:
        """For series of at least so many terms. ``background`` has any priors that are not flat.

        A fit of any shared errors is taken from its data.
        """
        array, data, errors = self.array, self._reduced(terms), self._errors(terms)
        if errors:
            data = data.less(errors.in_pulsars(errors.centre))
        layout = self.window, array.positions, epochs(array), [one.distance for one in array]
        return MarginalisedLikelihood(*layout, data, self._grid(data, background or {}, errors))

    def before_errors(self, terms: int) -> tuple[ReducedData, NoiseGrid]:
        """The reduced data and the noise's grid, with no shared error and no free spectrum."""
        if isinstance(free := self.array.background, FreeBackground) and free.free_spectrum:
            array = replace(self.array, background=replace(free, free_spectrum=False))
            return replace(self, array=array).before_errors(terms)
        return (data := self._reduced(terms)), self._grid(data, {}, None)

    def _errors(self, terms: int) -> ErrorModes | None:
        if not (stated := self.array.shared_errors):
            return None
        if not self._best_errors:
            shape = [one.kind for one in stated], max(one.modes for one in stated)
            fitter = SharedErrorFitter(self.array.positions, self.window.span, *shape)
            self._best_errors.append(fitter.fit(*self.before_errors(terms), stated).best)
        return self._best_errors[0]

    def _grid(
        self, data: ReducedData, background: Mapping[str, Distribution], errors: ErrorModes | None
    ) -> NoiseGrid:
        key = tuple(background.items()), len(data.samples.rows) if data.samples else 0, not errors
        if key not in self._grids:
            self._grids[key] = self.noise_grid(data, background, errors)
        return self._grids[key]

    def noise_grid(
        self,
        data: ReducedData,
        background: Mapping[str, Distribution],
        errors: ErrorModes | None = None,
    ) -> NoiseGrid:
        """The model's noise in any reduced data, given a free background's priors."""
        array, cdfs = self.array, {name: one.cdf for name, one in background.items()}
        return NoiseGrid(data, self.window.span, array.background, array.red_noise, cdfs, errors)

    def weighting_at(self, cell: BackgroundCell, values: Mapping[str, Array]) -> InnerProduct:
        """With the free noise fixed in a cell, and at ``values`` like a :class:`NoiseGrid`'s."""
        array, free = self.array, self.array.background
        if isinstance(free, FreeBackground):
            fixed = Background(cell.log10_amplitude, cell.gamma, free.modes, free.correlations)
            array = replace(array, background=fixed)
        if array.noise_draws:
            models = (array.noise_draws[row][p] for p, row in enumerate(values["noise_sample"]))
            pulsars = [replace(one, noise=noise) for one, noise in zip(array, models, strict=True)]
            array = replace(array, pulsars=pulsars, noise_draws=())
        if array.red_noise is None:
            return InnerProduct(array)
        shape: dict[str, Any] = {"modes": array.red_noise.modes, "span": self.window.span}
        pairs = zip(*(values[name] for name in RED_NOISE_PARAMETERS), strict=True)
        return InnerProduct(
            array, red_noise=[PowerLaw(float(a), float(g), **shape) for a, g in pairs]
        )

    def likeliest_weighting(self, noise: NoiseGrid) -> InnerProduct:
        """With the free noise fixed where it is likeliest, were there no signal."""
        cell = noise.cells[noise.log_weights.argmax()]
        states = np.array([one.log_posterior.argmax() for one in noise.states(cell)])
        return self.weighting_at(cell, noise.values(states))

    def plain_weighting(self) -> InnerProduct:
        """With no background and no free red noise. It reuses the work of ``marginalised``."""
        array = replace(self.array, background=None, noise_draws=(), shared_errors=())
        plain = replace(self, array=array)
        quiet = np.full(len(self.array), _INAUDIBLE), np.zeros(len(self.array))
        return plain.weighting_at(
            BackgroundCell(), dict(zip(RED_NOISE_PARAMETERS, quiet, strict=True))
        )

    @cached_property
    def _grids(self) -> dict[object, NoiseGrid]:
        return {}

    @cached_property
    def _best_errors(self) -> list[ErrorModes]:
        return []

    @cached_property
    def _under_samples(self) -> list[ReducedData]:
        return []

    def _reduced(self, terms: int) -> ReducedData:
        array, modes = self.array, self.modes
        if array.background and is_correlated(array.background):
            check_correlated_size(len(array), array.background.modes)
        check_reduced_size(len(array), modes, terms)
        if array.noise_draws:  # each sample visits the TOAs, so the result is kept
            if not self._under_samples or self._under_samples[0].terms < terms:
                self._under_samples[:] = [reduced_samples(array, modes, terms)]
            return self._under_samples[0]
        pulsars = [weighted(pulsar, array.red_noise is not None) for pulsar in array]
        data = reduce(array, pulsars, modes, terms)
        is_loosened = array.red_noise and array.red_noise.chromatic
        return with_loose_noise(data, array) if is_loosened else data


def noise_assumptions(array: PulsarArray) -> list[str]:
    """The treatment of the background, and then of the pulsars' own noise."""
    draws = len(array.noise_draws)
    averaged = f"each pulsar's noise is summed over up to {draws} of its samples" if draws else None
    noise = averaged or "each pulsar's noise is as its model says"
    if draws and isinstance(array.background, FreeBackground):
        noise += ". The background only adds to their red noise, so it may come out too faint"
    if free := array.red_noise:
        rest = averaged or "its other noise is as its model says"
        if free.chromatic and not draws and (loose := loose_noise(array)):
            rest = (
                f"so is the slow chromatic noise of {listing([array.names[p] for p in loose])}, "
                "which the radio frequencies cannot tell from it; all else is as the models say"
            )
        noise = (
            f"each pulsar's red noise is a power law of {free.modes} modes, marginalised; {rest}"
        )
    return [_background_assumed(array), ". ".join([noise, *_errors_assumed(array)])]


def _errors_assumed(array: PulsarArray) -> Iterator[str]:
    for one in array.shared_errors:
        yield (
            f"{PATTERNS[one.kind].name.capitalize()} is marginalised, as a power law of "
            f"log10 A = {one.log10_amplitude:.4g} and slope {one.gamma:.3g}"
        )
    true = [kind for kind in PATTERNS if kind not in [one.kind for one in array.shared_errors]]
    if true and array.red_noise:
        yield f"The {' and the '.join(true)} {'are' if true[1:] else 'is'} taken as true"


def _background_assumed(array: PulsarArray) -> str:
    background = array.background
    if background is None:
        danger = ". One that the pulsars' own red noise does not hold can pass for a binary"
        return "no background was modelled" + ("" if array.simulated else danger)
    kind = CORRELATIONS[background.correlations].name
    amplitude, gamma = (
        " to ".join(f"{bound:.4g}" for bound in np.atleast_1d(value))
        for value in (background.log10_amplitude, background.gamma)
    )
    if isinstance(background, FreeBackground) and background.free_spectrum:
        return (
            f"{kind} background of free spectrum, marginalised: each of {background.modes} modes "
            f"has the power of log10 A = {amplitude} at a slope of {gamma}"
        )
    marginalised = ", marginalised" if isinstance(background, FreeBackground) else ""
    return f"{kind} power-law background of log10 A = {amplitude} and slope {gamma}{marginalised}"
