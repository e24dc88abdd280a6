"""What every analysis may ask of a posterior, however it was found."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import PowerLawPrior, SourcePrior
from bilby_nullstream.model.search import Peak, Search
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.null_test import NullTest, null_test
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.sampling.draws import Draws, Interval
from bilby_nullstream.sky.skymap import SkyMap

EVIDENCE_THRESHOLD = 3.0  # in ln B
NEAR_THE_EDGE = 0.01  # a limit is its flat prior's, if this much lies in that prior's upper half
_NOTABLE_SHARE = 0.01  # of the prior


class UpperLimit(NamedTuple):
    """The limit on A = 2h, and whether it would move with the prior's bounds.

    A sampled limit has a Monte Carlo ``error``, or a flag for one that ``is_rough``.
    """

    amplitude: Array
    set_by_prior: Array
    error: Array | None = None
    is_rough: Array | None = None


class SkyLimits(NamedTuple):
    """For each of some frequencies, a limit in each of these directions."""

    ra: Array
    dec: Array
    limits: list[UpperLimit]


@dataclass(frozen=True, eq=False)
class BackgroundMarginal:
    """One parameter's posterior density at ``values``, without a signal and with one."""

    values: Array
    density_without_binary: Array
    density_with_binary: Array
    without_binary: Interval
    with_binary: Interval


class SpectrumRow(NamedTuple):
    """The ``posterior`` were the frequency known to lie in one bin, or at one value, of a search.

    ``log_prior`` is −∞ where the data are blind. ``columns`` are any more for its table.
    """

    posterior: "Posterior"
    log_prior: float
    log_bayes_factor: float
    columns: Mapping[str, float]

    @property
    def bounds(self) -> tuple[float, float]:
        return self.posterior.prior.bounds("frequency")

    @property
    def frequency(self) -> float:
        low, high = self.bounds
        return math.sqrt(low * high) if high > low else low

    @property
    def is_blind(self) -> bool:
        return self.log_prior == -math.inf


@dataclass(frozen=True, eq=False)
class Posterior(ABC):
    """What :func:`solve` returns: a signal's posterior, and its Bayes factor against noise."""

    model: Model
    prior: SourcePrior

    @property
    @abstractmethod
    def log_bayes_factor(self) -> float:
        """ln B of a source anywhere in the prior."""

    @abstractmethod
    def skymap(self, nside: int | None = None) -> SkyMap:
        """The map, with its ln B: flat at ``nside``, or else adaptive."""

    @abstractmethod
    def dropout(self) -> Array:
        """ln B without each pulsar."""

    @property
    @abstractmethod
    def likeliest(self) -> InnerProduct:
        """The most probable noise, beside the signal."""

    @property
    @abstractmethod
    def explained(self) -> Array:
        """The χ² that the best signal takes from each pulsar, under the ``likeliest`` noise."""

    def draws(
        self, count: int, rng: np.random.Generator, skymap: SkyMap | None = None
    ) -> Draws | None:
        """Of equal weight, as ``source_draws`` describes. Its own ``skymap`` can save work."""
        return None

    def whole_draws(
        self, count: int, rng: np.random.Generator, skymap: SkyMap | None = None
    ) -> Draws | None:
        """The same, with any unknowns of each pulsar that were summed out."""
        return self.draws(count, rng, skymap)

    @property
    def is_sampled(self) -> bool:
        """Whether a repeat with other data, to be compared with it, must be sampled too."""
        return False

    @property
    def error(self) -> float | None:
        """The Monte Carlo standard error of ln B, if it has one."""
        return None

    @property
    def frequency(self) -> float:
        """The most probable, in Hz, or NaN for a signal that is not periodic."""
        return math.nan

    def under(self, amplitude: PowerLawPrior) -> "Posterior | None":
        """The same under another prior on the amplitude, if that costs little."""
        return None

    def null_test(self, ra: float, dec: float, frequency: float) -> NullTest | None:
        """Of what a source there leaves. For a periodic signal, that is its Earth term."""
        if math.isnan(frequency):
            return None
        response = antenna_patterns(ra, dec, self.model.array.positions)
        return null_test(self.likeliest.products(frequency), response)

    @property
    def allowed_share(self) -> float:
        """The part of the prior that the signal's model holds for."""
        return 1.0

    @property
    def assumptions(self) -> list[str]:
        share, said = 1 - self.allowed_share, self.model.assumptions
        left_out = f"{share:.0%} of the prior is left out: {self.model.signal.left_out}"
        return [*said, f"{left_out}. ln B is for the rest"] if share > _NOTABLE_SHARE else said

    @property
    def doubts(self) -> tuple[str, ...]:
        """Reasons to distrust the calculation."""
        return ()

    @property
    def pinned(self) -> list[str]:
        """A warning for each bound of the prior that it piles up against."""
        return []

    @property
    def objections(self) -> list[str]:
        """What else would explain its evidence, where the signal has tests of its own."""
        return []

    @property
    def details(self) -> dict[str, Any]:
        """What it says of the signal and the noise, for a summary."""
        return {}

    def red_noise(self) -> dict[str, Array]:
        """The 5%, 50% and 95% points of each pulsar's free red noise, as a table's columns."""
        return {}

    def upper_limit(self, level: float = 0.95) -> UpperLimit:
        """On the amplitude, under a flat prior with the same maximum."""
        raise InputError(f"{self.model.signal.name} has no amplitude to limit")

    def spectrum(self) -> list[SpectrumRow]:
        """In order of frequency. If that is known, there is one row."""
        return [SpectrumRow(self, 0.0, self.log_bayes_factor, {})]

    def peaks(self) -> list[Peak]:
        """Those of the spectrum, loudest first."""
        return [Peak(self.frequency, self.log_bayes_factor, slice(None), False)]

    def limits_over_sky(
        self, rows: Sequence[SpectrumRow], level: float, stages: Stages, seed: int
    ) -> SkyLimits:
        """At the frequencies of each of these rows."""
        raise InputError(f"{self.model.signal.name} has no amplitude to limit")


@runtime_checkable
class ExactSignal(Protocol):
    """A signal that needs no sampler, in some models or in all."""

    def exact_posterior(
        self, model: Model, prior: SourcePrior, search: Search | None, progress: bool
    ) -> Posterior | None:
        """None if this model and prior have no closed form."""
