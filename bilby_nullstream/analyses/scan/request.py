"""What a search was asked for, once it has been checked."""

from dataclasses import dataclass

from bilby_nullstream._typing import Array
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of :func:`scan`.

    ``frequencies`` is an even grid across the range if ``is_range``, and else the user's own.
    ``chirp_masses`` is the prior's bounds, or None without pulsar terms.
    """

    frequencies: Array
    is_range: bool
    nside: int | None
    prior: AmplitudePrior
    chirp_masses: float | tuple[float, float] | None
    draws: int
    limits: bool
    all_sky_limits: bool
    chirp_mass: float
    limit_frequency: float | None
    seed: int
    sources: int
    steps_per_bin: int = 1

    @staticmethod
    def prior_over(
        frequencies: Array, prior: AmplitudePrior, masses: float | tuple[float, float] | None
    ) -> SourcePrior:
        """That of a binary anywhere, from the first of the frequencies to the last."""
        low, high = frequencies[[0, -1]].tolist()
        return SourcePrior.isotropic((low, high) if high > low else low, prior, masses)
