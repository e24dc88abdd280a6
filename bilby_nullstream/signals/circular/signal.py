"""A circular binary, as a signal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np

from bilby_nullstream._errors import InputError, option, refuse_options
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.source import PARAMETERS
from bilby_nullstream.model.bin_likelihood import Columns
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import Posterior
from bilby_nullstream.model.prior import SourcePrior, chirp_mass_prior
from bilby_nullstream.model.search import Search
from bilby_nullstream.model.signal import SampledSignal
from bilby_nullstream.model.window import Window
from bilby_nullstream.noise.distance_prior import UNKNOWN_KPC
from bilby_nullstream.physics.binary import SIZES, drifts
from bilby_nullstream.signals.circular import waveform
from bilby_nullstream.signals.circular.closed_form import closed_form
from bilby_nullstream.signals.circular.direct import DirectBinaryTransform
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import (
    AmplitudePrior,
    as_amplitude_prior,
)
from bilby_nullstream.signals.circular.likelihood import BinaryLikelihood, binary_series
from bilby_nullstream.signals.circular.source_phases import pulsar_phases
from bilby_nullstream.signals.circular.transform import BinaryTransform

_all_but_mass = itemgetter(*waveform.PARAMETERS[:-1])


@dataclass(frozen=True)
class CircularBinary(SampledSignal):
    """It evolves, and each pulsar has a term of its own; or else it is a steady Earth term.

    A given frequency that ``is_frequency_exact`` can predict the phases of the pulsar terms.
    """

    pulsar_term: bool
    is_frequency_exact: bool = field(default=False, compare=False, repr=False)
    name: ClassVar[str] = "a binary"
    is_periodic: ClassVar[bool] = True
    left_out: ClassVar[str] = (
        "binaries so heavy that their frequency would double before the last TOA"
    )

    @property
    def has_null_streams(self) -> bool:
        return not self.pulsar_term

    @property
    def settings(self) -> dict[str, Any]:
        return {"pulsar_term": self.pulsar_term}

    @property
    def terms_in_words(self) -> str:
        return "Earth and pulsar terms" if self.pulsar_term else "Earth term"

    @property
    def in_words(self) -> str:
        if self.pulsar_term:
            return "one circular binary that evolves, with each pulsar's term at an unknown phase"
        return "the Earth term alone, at a constant frequency"

    @property
    def terms_in_a_pulsar(self) -> int:
        """The Earth's, and perhaps its own. They have about the same power."""
        return 1 + self.pulsar_term

    def assumptions(self, array: PulsarArray) -> list[str]:
        if not self.pulsar_term:
            return [
                "the Earth term alone. Pulsar terms can move a real source outside this region, "
                "even when the null test passes"
            ]
        said = [self.in_words]
        if unknown := sum(pulsar.distance is None for pulsar in array):
            prior = "log-uniform from {:g} to {:g} kpc".format(*UNKNOWN_KPC)
            said.append(f"{unknown} pulsars have no known distance, so it is {prior}")
        return said

    def as_binaries(self, columns: Columns, array: PulsarArray, window: Window) -> Columns:
        own = {name: columns[name] for name in PARAMETERS[: None if self.pulsar_term else -1]}
        if self.pulsar_term:
            phases = pulsar_phases(columns, array.positions, window)
            own.update(pulsar_distances=columns["pulsar_distance"], pulsar_phases=phases)
        return own

    def amplitude_prior(self, given: AmplitudePrior | str | None) -> AmplitudePrior:
        """By default it is flat for the Earth term alone, as in the paper, and else log-uniform."""
        return as_amplitude_prior(given or ("log-uniform" if self.pulsar_term else "flat"))

    def chirp_masses(self, given: object) -> float | tuple[float, float] | None:
        """A user's bounds, or the default ones. A steady Earth term has no chirp mass."""
        if self.pulsar_term:
            return chirp_mass_prior(given)
        refuse_options(f"needs {option('pulsar_term')}", chirp_mass_range=given is not None)
        return None

    def heaviest(self, window: Window, frequency: Numbers) -> Numbers:
        """The chirp mass above which a binary is left out of any prior."""
        return window.heaviest(frequency) if self.pulsar_term else math.inf

    def is_unmodelled(self, window: Window, chirp_mass: Numbers, frequency: Numbers) -> Array:
        """Whether a binary's frequency would change by more than this signal allows for."""
        if self.pulsar_term:
            return np.asarray(chirp_mass > window.heaviest(frequency))
        return np.asarray(drifts(chirp_mass, frequency, window.span))

    def highest_frequency(self, window: Window, prior: SourcePrior) -> float:
        return prior.bounds("frequency")[1]

    def terms(self, window: Window, prior: SourcePrior) -> int:
        high = self.highest_frequency(window, prior)
        return waveform.extent(window, high, high, self._heaviest_of(prior)).terms

    def _heaviest_of(self, prior: SourcePrior) -> float:
        return prior.heaviest if self.pulsar_term else 0.0

    def allowed_share(self, window: Window, prior: SourcePrior) -> float:
        if not self.pulsar_term:
            return 1.0
        return prior.share_lighter_than(lambda frequency: np.asarray(window.heaviest(frequency)))

    def parameters(self, prior: SourcePrior) -> list[str]:
        """Only pulsar terms measure the chirp mass apart from the amplitude."""
        is_measured = self.pulsar_term and "chirp_mass" in prior.free
        return [*waveform.PARAMETERS[: None if is_measured else -1], "luminosity_distance"]

    def sizes(self, given: Sequence[str]) -> Sequence[str]:
        """Of the sizes that have priors, those that fix the signal."""
        if "amplitude" in given and not self.pulsar_term:
            return ["amplitude"]
        if len(given) != 2:
            raise InputError(f"this model needs priors on two of {', '.join(SIZES)}")
        return given

    def source(self, columns: Mapping[str, Any]) -> list[Any]:
        """In the order of ``waveform.PARAMETERS``. A chirp mass of 0 holds the frequency steady."""
        mass = columns["chirp_mass"] if self.pulsar_term else 0.0
        return [*_all_but_mass(columns), mass]

    def series(self, marginalised: MarginalisedLikelihood, columns: Columns, terms: int) -> Array:
        return binary_series(marginalised, columns, terms, self.pulsar_term)

    def likelihood(
        self, marginalised: MarginalisedLikelihood, prior: SourcePrior
    ) -> BinaryLikelihood:
        """For the sources of one bin's prior."""
        low, high = prior.bounds("frequency")
        return BinaryLikelihood(marginalised, low, high, self._heaviest_of(prior), self.pulsar_term)

    def kernel(self, marginalised: MarginalisedLikelihood, prior: SourcePrior) -> BinaryTransform:
        return BinaryTransform(self.likelihood(marginalised, prior), prior)

    def direct_kernel(
        self, marginalised: MarginalisedLikelihood, prior: SourcePrior
    ) -> DirectBinaryTransform | None:
        """It needs an amplitude that is free, and that no other parameter follows from."""
        if "amplitude" not in prior.free or set(prior.parameters) - set(waveform.PARAMETERS):
            return None
        return DirectBinaryTransform(
            replace(self.likelihood(marginalised, prior), is_quiet=True), prior
        )

    def exact_posterior(
        self, model: Model, prior: SourcePrior, search: Search | None, progress: bool
    ) -> Posterior | None:
        return None if self.pulsar_term else closed_form(model, prior, search, progress)


EARTH_TERM, WITH_PULSAR_TERMS = CircularBinary(False), CircularBinary(True)
