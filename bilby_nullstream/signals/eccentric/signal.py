"""An eccentric binary, as a signal."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from bilby_nullstream._errors import option, refuse_options
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.source import OF_ELLIPSE, PARAMETERS
from bilby_nullstream.data.target import MAX_FITTED_ECCENTRICITY
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import Distribution, SourcePrior
from bilby_nullstream.model.signal import SampledSignal
from bilby_nullstream.model.window import MAX_CYCLES, Window
from bilby_nullstream.noise import chebyshev
from bilby_nullstream.physics.eccentric_orbit import orbit_at, periastron_advance
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sampling.focus import Focus
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS, CircularBinary
from bilby_nullstream.signals.eccentric import validity
from bilby_nullstream.signals.eccentric.harmonics import last_harmonic
from bilby_nullstream.signals.eccentric.likelihood import EccentricLikelihood
from bilby_nullstream.signals.eccentric.transform import EccentricTransform
from bilby_nullstream.signals.eccentric.waveform import eccentric_series, pulsar_orbits, sources_of

ECCENTRICITIES = Distribution.uniform(0.0, MAX_FITTED_ECCENTRICITY)
_POWER_LOST, _LEAST_HARMONIC = 0.01, 4
_USUAL_CYCLES, _ALWAYS_KEPT = 160, 6  # above so many in the span, only so many harmonics
_NEAR_THE_TOP, _AT_THE_TOP = 0.97, 0.1  # of the prior's range, and the posterior's share there
_ROUGH_ADVANCE = 0.06  # where the match to an integrated orbit can fall below 0.99


@dataclass(frozen=True)
class EccentricBinary(SampledSignal):
    """Its prior is a circular binary's, and may fix the ``eccentricity``. Otherwise that is free.

    The frequency is twice the orbit's, and the amplitude that of a circular orbit like it.

    The fields only guide its sampler: the harmonic that is the ``peak``, fewer ``harmonics`` for a
    quick look, a ``focus``, and series from ``near`` the posterior, to which the noise is fitted.
    """

    peak: int = field(default=2, compare=False)
    harmonics: int = field(default=100, compare=False)
    focus: Focus = field(default_factory=dict, compare=False, repr=False)
    near: Array | None = field(default=None, compare=False, repr=False)
    name: ClassVar[str] = "an eccentric binary"
    is_periodic: ClassVar[bool] = True
    left_out: ClassVar[str] = (
        "binaries so heavy that they would be near their merger by the last TOA, or whose "
        "periastron would advance by over a quarter of a turn in each"
    )
    terms_in_words: ClassVar[str] = "an eccentric orbit's Earth and pulsar terms"
    in_words: ClassVar[str] = (
        "one eccentric binary that evolves and precesses, with each pulsar's term at unknown "
        "angles. Its frequency is twice the orbit's, and its strain that of a circular orbit "
        "with the same masses and distance"
    )

    @property
    def settings(self) -> dict[str, Any]:
        return {"pulsar_term": True, "eccentric": True}

    def assumptions(self, array: PulsarArray) -> list[str]:
        prior = (
            f"unless it is given, the eccentricity is uniform up to {MAX_FITTED_ECCENTRICITY}. The "
            f"mass ratio is log-uniform from {validity.LEAST_MASS_RATIO}, and neither hole spins"
        )
        return [self.in_words, prior, *WITH_PULSAR_TERMS.assumptions(array)[1:]]

    def doubts(self, draws: Draws) -> Iterator[str]:
        e, weights = draws["eccentricity"], draws.weights
        if np.ptp(e) and weights @ (e > _NEAR_THE_TOP * MAX_FITTED_ECCENTRICITY) > _AT_THE_TOP:
            yield (
                f"the eccentricity reaches {MAX_FITTED_ECCENTRICITY}, where the model ends, so the "
                "true one may be higher, and the map and the parameters wrong"
            )
        if weights @ (periastron_advance(draws.columns) * (e > 0.5) > _ROUGH_ADVANCE) > 0.9:
            yield (
                "the orbit is so relativistic that the waveform is only rough, so its masses and "
                "eccentricity may be biased"
            )

    def as_binaries(self, columns: Columns, array: PulsarArray, window: Window) -> Columns:
        then = orbit_at(-window.offset, pulsar_orbits(columns, array.positions, window))
        return {
            **{name: one[:, 0] for name, one in sources_of(columns).items()},
            "pulsar_distances": columns["pulsar_distance"],
            "pulsar_phases": then["phase"] % (2 * np.pi),
            "pulsar_anomalies": then["mean_anomaly"] % (2 * np.pi),
        }

    def heaviest(self, window: Window, frequency: Numbers, eccentricity: Numbers = 0.0) -> Numbers:
        """The chirp mass above which a binary is left out of any prior."""
        return validity.heaviest(window, frequency, eccentricity)

    def is_unmodelled(self, window: Window, chirp_mass: Numbers, frequency: Numbers) -> Array:
        """Whether a binary would be left out at some eccentricity."""
        return np.asarray(chirp_mass > self.heaviest(window, frequency, MAX_FITTED_ECCENTRICITY))

    def highest_frequency(self, window: Window, prior: SourcePrior) -> float:
        """That of the fourth harmonic. The series reach further, for the faint ones above."""
        high = prior.bounds("frequency")[1]
        return max(high, min(_LEAST_HARMONIC * high / 2, MAX_CYCLES / window.span))

    def _cycles(self, window: Window, prior: SourcePrior) -> float:
        harmonic = int(last_harmonic(_with_ellipse(prior).bounds("eccentricity")[1], _POWER_LOST))
        turns = prior.bounds("frequency")[1] * window.span / 2
        most = min(max(_USUAL_CYCLES, _ALWAYS_KEPT * turns), MAX_CYCLES + 1)
        return min(max(min(harmonic, self.harmonics), _LEAST_HARMONIC) * turns, most)

    def terms(self, window: Window, prior: SourcePrior) -> int:
        return int(chebyshev.terms_for(self._cycles(window, prior)))

    def allowed_share(self, window: Window, prior: SourcePrior) -> float:
        low, high = _with_ellipse(prior).bounds("eccentricity")

        def heaviest(frequency: Array) -> Array:
            levels = (np.arange(len(frequency)) * np.sqrt(17)) % 1  # one more axis of its lattice
            return validity.heaviest(window, frequency, low + levels * (high - low))

        return prior.with_values(eccentricity=0.0).share_lighter_than(heaviest)

    def parameters(self, prior: SourcePrior) -> list[str]:
        names = [x for x in PARAMETERS if x != "chirp_mass" or x in prior.free]
        return [*names, *OF_ELLIPSE, "luminosity_distance"]

    def series(self, marginalised: MarginalisedLikelihood, columns: Columns, terms: int) -> Array:
        return eccentric_series(marginalised, columns, terms)

    def kernel(
        self, marginalised: MarginalisedLikelihood, prior: SourcePrior
    ) -> EccentricTransform:
        cycles = self._cycles(marginalised.window, prior)
        likelihood = EccentricLikelihood(
            marginalised, *prior.bounds("frequency"), cycles, self.peak
        )
        if self.near is not None:
            near = self.near[marginalised.noise.pulsars, :, : marginalised.terms]
            likelihood = likelihood.refitted(near)
        return EccentricTransform(likelihood, _with_ellipse(prior), focus=self.focus)


def _with_ellipse(prior: SourcePrior) -> SourcePrior:
    return prior.with_values(eccentricity=prior.parameters.get("eccentricity", ECCENTRICITIES))


ECCENTRIC = EccentricBinary()


def eccentric_if(asked: bool, binary: CircularBinary) -> CircularBinary | EccentricBinary:
    """The signal for ``eccentric=``, in a model that has this circular binary."""
    if not binary.pulsar_term:
        refuse_options(f"needs {option('pulsar_term', True)}", eccentric=bool(asked))
    return ECCENTRIC if asked else binary
