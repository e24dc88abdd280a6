"""What a forecast asks of a model of the search."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from astropy.table import Table

from bilby_nullstream._text import position_text
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import Background
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.source import Source
from bilby_nullstream.model.choice import ModelChoice
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.report.layout import Row
from bilby_nullstream.simulation.sensitivity import Sensitivity

OBSERVED_BACKGROUND = Background(-14.6)  # about what the arrays reported in 2023

Places = tuple[Array, Array]
"""Right ascensions and declinations, in radians."""
TimedAt = Callable[[float, float], Pulsar]
"""A new pulsar's TOAs, were it at this right ascension and declination."""
JobMap = Callable[..., list[Any]]
"""``map_jobs``, with its workers chosen."""


@dataclass(frozen=True, eq=False)
class Forecaster(ABC):
    """A source, the directions where it is tried, and how its maps are made.

    Its angles that are not ``fixed`` are drawn. Each direction gets so many ``draws`` of the data.
    """

    source: Source
    ra: Array
    dec: Array
    temperature: float
    draws: int
    model: ModelChoice
    fixed: dict[str, float]
    seed: int

    default_nside: ClassVar[int]
    default_draws: ClassVar[int]
    default_draws_for_one_position: ClassVar[int]
    default_angles: ClassVar[dict[str, float]]
    average_name: ClassVar[str]  # of the areas that ``try_pulsar`` gives

    def source_at(self, index: int) -> Source:
        return replace(self.source, ra=float(self.ra[index]), dec=float(self.dec[index]))

    def describe(self, digits: int) -> str:
        """The source, with so many digits of its frequency."""
        source, orientation = self.source, "of any inclination"
        if "cos_iota" in self.fixed:
            orientation = f"cos ι = {source.cos_iota:g}"
        return f"{source.frequency * 1e9:.{digits}g} nHz, A = {source.amplitude:.3g}, {orientation}"

    def where(self, if_many: str) -> str:
        """Its one position in words, or else ``if_many``."""
        position = position_text(*np.degrees([self.source.ra, self.source.dec]), digits=1)
        return if_many if len(self.ra) > 1 else f"at {position}"

    @abstractmethod
    def true_noise(self, array: PulsarArray) -> PulsarArray:
        """The array with the noise that its data are drawn from."""

    @abstractmethod
    def snrs(self, array: Sensitivity) -> Array:
        """Directions × orientations."""

    @abstractmethod
    def typical(self, snrs: Array) -> float:
        """The one SNR by which the source's loudness is stated."""

    @abstractmethod
    def prepare(self, array: PulsarArray, sensitivity: Sensitivity) -> Any:
        """What ``search`` needs of an array."""

    @abstractmethod
    def search(self, prepared: Any, index: int, rng: np.random.Generator) -> Any:
        """What is found in one direction, as numbers that a journal can keep."""

    @abstractmethod
    def areas(self, found: Sequence[Sequence[Any]]) -> tuple[Array, dict[str, Array]]:
        """Each data set's Ω90, and any more columns, from arrays × directions of searches."""

    def distance_gains(self, found: Sequence[Any]) -> Array:
        """From one array's searches: what measuring each pulsar's distance divides Ω90 by.

        It is empty if there are no pulsar terms.
        """
        return np.empty(0)

    @abstractmethod
    def statistics(self, sky: Table, snrs: Array, areas: Array) -> dict[str, Any]:
        """Any more columns of the summary, from one array's rows, SNRs and areas."""

    @abstractmethod
    def rows(self, summary: Any) -> list[Row]:
        """What is printed of one array's row of the summary."""

    @abstractmethod
    def assumptions(self, table: Table, span: float) -> tuple[str, ...]:
        """``span`` is the longest array's, in seconds."""

    @abstractmethod
    def try_pulsar(
        self, weighting: InnerProduct, timed_at: TimedAt, places: Places, run: JobMap
    ) -> tuple[float, Array, float]:
        """Average Ω90: as it is, with a new pulsar at each place, and afresh at the best."""
