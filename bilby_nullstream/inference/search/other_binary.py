"""A binary elsewhere, in frequency or on the sky, as the rival of a candidate.

A heavy binary's pulsar terms lie at lower frequencies. So a candidate can absorb a real binary
below it, or be made of the pulsar terms of one above. Sampling every bin to find out would take
minutes. But a real binary has an Earth term, so only the peaks of 2Fe are sampled.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.inference.search.harmonics import eccentric_orbit, may_be_harmonics
from bilby_nullstream.inference.search.source_subtraction import array_without
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import solve, with_signals
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import LEAST_ALLOWED, Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.window import MAX_CYCLES
from bilby_nullstream.noise.components import deterministic_delays
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.earth_term.sky_search import SkySearch
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC

_HIGHEST, _ABOVE_CANDIDATE = 1e-7, 1.5  # Hz, or this multiple of the candidate's frequency
_FEWEST_CYCLES, _STEP, _REACH = 0.5, 0.25, 0.75  # in Fourier bins
_STANDS_OUT = 28.0  # a 2Fe that noise reaches in about one spectrum of a hundred
_AS_LOUD = 0.75  # of the 2Fe at the frequency of the best binary so far
_NO_SIDELOBE = 0.25  # of the highest 2Fe
_SETTINGS = SamplerSettings(draws=100, live_points=400, refits=1, most_tries=6)
_MOST_TRIES, _MOST_TAKEN_OUT = 5, 2
_NSIDE = 4

_Posterior = TypeVar("_Posterior", bound=Posterior)
_Found = TypeVar("_Found")


class OtherBinary(NamedTuple):
    """Its likeliest frequency in Hz, and its ln B with the frequency and the position unknown.

    It ``is_moved`` if it differs from the candidate in having its position free.
    If the candidate keeps its evidence beside it, they are two binaries, and the data less this
    one are ``left``. Otherwise they are two accounts of one signal. One that ``is_eccentric`` has
    both the candidate and a circular rival as its harmonics.
    """

    frequency: float
    log_bayes_factor: float
    is_moved: bool = False
    left: PulsarArray | None = None
    is_eccentric: bool = False


def solved_apart(
    solved: Callable[[Model], _Posterior], model: Model, amplitude: AmplitudePrior
) -> tuple[_Posterior, OtherBinary | None]:
    """The posterior, with any louder binary taken out, and any rival that remains."""
    return until_apart(solved, model, partial(other_binary, amplitude=amplitude))


def until_apart(
    solved: Callable[[Model], _Found], model: Model, rival: Callable[[_Found], OtherBinary | None]
) -> tuple[_Found, OtherBinary | None]:
    """The same for any kind of result, whose ``rival`` is the other binary."""
    for _ in range(_MOST_TAKEN_OUT + 1):
        other = rival(found := solved(model))
        if other is None or other.left is None:
            break
        model = replace(model, array=other.left)
    return found, other


def other_binary(posterior: Posterior, amplitude: AmplitudePrior) -> OtherBinary | None:
    """The best binary outside the candidate's prior, if it fits about as well or better."""
    if (log_b := posterior.log_bayes_factor) < EVIDENCE_THRESHOLD:
        return None
    rng = np.random.default_rng(0)
    candidate = with_signals(posterior, rng)
    search = _Search(candidate, amplitude, rng)
    found = [(search.log_bayes_factor(one), one) for one in search.rivals()]
    # The candidate's own peak with more freedom is no rival, unless it fits far better.
    leads = [
        (value, one)
        for value, one in found
        if value > log_b + EVIDENCE_THRESHOLD * (1 if search.is_same_peak(one) else -1)
    ]
    value, best = max(leads, key=lambda pair: pair[0], default=(-math.inf, candidate))
    if value < EVIDENCE_THRESHOLD:
        return None
    other = OtherBinary(best.frequency, value)
    if search.is_same_peak(best):
        return other._replace(is_moved="ra" not in candidate.prior.free)
    left = array_without(candidate.model.array, best.drawn_signals(rng))
    own_bin = candidate.in_bin(candidate.loudest_bin)
    beside = solve(replace(candidate.model, array=left), own_bin.prior, rng, _SETTINGS)
    if (kept := beside.log_bayes_factor - own_bin.log_bayes_factor + log_b) < EVIDENCE_THRESHOLD:
        return other
    if (orbit := search.orbit_with(best)) and orbit.log_bayes_factor > max(
        value + EVIDENCE_THRESHOLD, value + kept - search.log_trials - EVIDENCE_THRESHOLD
    ):
        return OtherBinary(orbit.frequency, orbit.log_bayes_factor, is_eccentric=True)
    said = (
        f"there is evidence for another binary, at {other.frequency * 1e9:.4g} nHz "
        f"(ln B = {value:.1f}). Its signal was taken out of the data; `scan` locates it"
    )
    return other._replace(left=replace(left, warnings=(*left.warnings, said)))


class _Search:
    """Binaries anywhere on the sky, in windows of frequency around the peaks of 2Fe."""

    def __init__(
        self, candidate: SampledPosterior, amplitude: AmplitudePrior, rng: np.random.Generator
    ) -> None:
        self._candidate, self._amplitude, self._rng = candidate, amplitude, rng
        self._bin = 1 / candidate.model.window.span
        self._peak = candidate.frequency
        highest = min(max(_HIGHEST, _ABOVE_CANDIDATE * self._peak), MAX_CYCLES * self._bin)
        self._range = min(_FEWEST_CYCLES * self._bin, self._peak / 2), highest
        self._grid = np.arange(*self._range, _STEP * self._bin)
        self._sky = SkySearch.flat(candidate.model.array.positions, _NSIDE)

    def is_same_peak(self, rival: SampledPosterior) -> bool:
        return abs(rival.frequency - self._peak) < _REACH * self._bin

    def log_bayes_factor(self, rival: SampledPosterior) -> float:
        """For a frequency that is log-uniform over the whole range, and not only its window."""
        low, high = rival.prior.bounds("frequency")
        share = math.log(high / low) / math.log(self._range[1] / self._range[0])
        return rival.log_bayes_factor + math.log(share)

    @property
    def log_trials(self) -> float:
        """What a candidate's ln B owes to its frequency being known, if it is."""
        is_known = "frequency" not in self._candidate.prior.free
        return math.log(len(self._grid) * _STEP) if is_known else 0.0

    def orbit_with(self, rival: SampledPosterior) -> SampledPosterior | None:
        """An eccentric binary, if the rival and the candidate could be two of its harmonics."""
        is_near = may_be_harmonics(self._peak, rival.frequency, 1 / self._bin)
        if not (is_near and rival.model.signal.settings["pulsar_term"]):
            return None
        density = 1 / math.log(self._range[1] / self._range[0])
        asked = density, _SETTINGS.draws, Stages(None, 1, False), self._rng
        return eccentric_orbit(rival, *asked, to_beat=self.log_bayes_factor(rival))

    def rivals(self) -> Iterator[SampledPosterior]:
        """Until no peak is as loud as the best binary's own, or stands out in what that leaves."""
        best, best_value = self._candidate, self._candidate.log_bayes_factor
        is_open = ~self._is_searched(self._grid)
        if not is_open.any():
            return
        two_fe, left = self._two_fe(best)
        is_strong, next_try = two_fe > _NO_SIDELOBE * two_fe.max(), None
        for _ in range(_MOST_TRIES):
            if next_try is None:
                offsets = np.abs(self._grid - best.frequency) / self._bin
                own = two_fe[offsets < _REACH].max()
                is_worth = (two_fe > _AS_LOUD * own) | (left > _STANDS_OUT)
                is_worth &= is_strong & _is_top(two_fe, left)
                is_worth[offsets.argmin()] |= best is self._candidate
                if not (is_worth := is_worth & is_open).any():
                    return
                next_try = float(self._grid[np.where(is_worth, two_fe, -1).argmax()])
            is_open &= np.abs(self._grid - next_try) > _REACH * self._bin
            rival, next_try = self._around(next_try), None
            if rival is None:
                continue
            yield rival
            if (value := self.log_bayes_factor(rival)) > best_value:
                best, best_value, left = rival, value, self._two_fe(rival)[1]
                next_try = rival.reached_edge(rival.frequency)

    def _is_searched(self, frequencies: Array) -> Array:
        """Where the candidate's own prior has already let a binary be anywhere on the sky."""
        is_searched = np.zeros(len(frequencies), bool)
        if {"ra", "dec"} <= self._candidate.prior.free.keys():
            for low, high in (one.prior.bounds("frequency") for one in self._candidate.bins):
                is_searched |= (frequencies >= low) & (frequencies <= high) & (high > low)
        return is_searched

    def _two_fe(self, binary: SampledPosterior) -> tuple[Array, Array]:
        """Over the grid, in the noise that goes with this binary: of the data, and less it."""
        weighting = binary.likeliest
        weighting = weighting if weighting.array.shared_errors else weighting.apart
        left = array_without(binary.model.array, binary.drawn_signals(self._rng))
        series = [
            np.column_stack([whole, pulsar.residuals - deterministic_delays(pulsar)])
            for whole, pulsar in zip(weighting.residuals, left, strict=True)
        ]
        spectrum = weighting.spectrum(self._grid, series)
        whole, less = (
            self._sky.over_frequencies([replace(one, x=one.x[k]) for one in spectrum]).two_fe
            for k in range(2)
        )
        return whole, less

    def _around(self, frequency: float) -> SampledPosterior | None:
        model, reach = self._candidate.model, _REACH * self._bin
        model = model.with_signal(WITH_PULSAR_TERMS) if model.signal == ECCENTRIC else model
        window = max(frequency - reach, self._range[0]), min(frequency + reach, self._range[1])
        masses: float | tuple[float, float] | None = None
        if "chirp_mass" in self._candidate.prior.parameters:
            lightest, heaviest = self._candidate.prior.bounds("chirp_mass")
            masses = (lightest, heaviest) if heaviest > lightest else heaviest
        prior = SourcePrior.isotropic(window, self._amplitude, masses)
        if window[0] >= window[1] or model.allowed_share(prior) < LEAST_ALLOWED:
            return None
        return solve(model, prior, self._rng, _SETTINGS, with_signals=True, in_one_bin=True)


def _is_top(*spectra: Array) -> Array:
    """Where any of them peaks."""
    padded = np.pad(spectra, [(0, 0), (1, 1)])
    return np.asarray((padded[:, 1:-1] >= np.maximum(padded[:, :-2], padded[:, 2:])).any(axis=0))
