"""A binary with its pulsar terms, whose phases and distances are summed out."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MIN_FREQUENCY, check_frequency
from bilby_nullstream.data.noise_model import Background
from bilby_nullstream.data.pulsar import Distance
from bilby_nullstream.model.circle_mean import quarter_circle
from bilby_nullstream.model.pulsar_term import kernel
from bilby_nullstream.noise.band import tabulate_band
from bilby_nullstream.noise.distance_prior import UNKNOWN_KPC
from bilby_nullstream.noise.weighting import NoiseWeighting

PARAMETERS = ("ra", "dec", "frequency", "amplitude", "cos_iota", "psi", "phase", "chirp_mass")
CHIRP_MASSES = (1e7, 2e10)
_SIGMAS = 4.5


class PulsarTermModel:
    """The likelihood ratio at any frequency up to ``highest`` (Hz).

    A correlated background is treated as uncorrelated, since the sums go pulsar by pulsar.
    """

    def __init__(self, weighting: NoiseWeighting, highest: float) -> None:
        weighting = uncorrelated(weighting)
        self._band = tabulate_band(weighting, check_frequency(highest))
        self.highest = max(self._band.highest, highest)
        self._positions = weighting.array.positions
        self._distances = np.array([_distance_row(pulsar.distance) for pulsar in weighting.array])

    def by_pulsar(self, sources: Array) -> Array:
        """Each pulsar's ln L − ln L(noise), as sources × pulsars, for rows of ``PARAMETERS``."""
        sources = np.ascontiguousarray(sources, float)
        if sources.ndim != 2 or sources.shape[1] != len(PARAMETERS):
            raise InputError(f"each source needs {', '.join(PARAMETERS)}")
        # The kernel indexes its tables with these, unchecked.
        for row in sources.tolist() if len(sources) == 1 else _extremes(sources):
            if not (MIN_FREQUENCY <= row[2] <= self.highest and 0 <= row[7] <= 1e15):
                raise InputError(
                    f"a source needs a frequency up to {self.highest:g} Hz and a chirp mass in "
                    f"solar masses, not {row[2]:g} and {row[7]:g}"
                )
            if not abs(sum(row)) < 1e100:
                raise InputError("a source's parameters must be finite")
        tables = self._band, self._positions, self._distances, _gauss_rules(), quarter_circle()
        return kernel.log_ratios(*tables, sources)

    def log_ratios(self, sources: Array) -> Array:
        """ln L − ln L(noise), for rows of ``PARAMETERS``."""
        return self.by_pulsar(sources).sum(axis=1)


def _extremes(sources: Array) -> list[Array]:
    return [sources.min(axis=0), sources.max(axis=0)] if len(sources) else []


def uncorrelated(weighting: NoiseWeighting) -> NoiseWeighting:
    """The same noise, less any correlation between pulsars."""
    background = weighting.array.background
    if not isinstance(background, Background) or background.correlations == "none":
        return weighting
    apart = replace(weighting.array, background=replace(background, correlations="none"))
    return NoiseWeighting(apart, weighting)


def _distance_row(distance: Distance | None) -> tuple[float, float, float, float]:
    if distance is None:
        return *UNKNOWN_KPC, 0.0, 0.0
    mean, sigma = distance.mean, max(distance.sigma, 1e-6 * distance.mean)
    return max(mean - _SIGMAS * sigma, 0.0), mean + _SIGMAS * sigma, mean, 1 / sigma


@lru_cache
def _gauss_rules() -> Array:
    """The nodes in [0, 1] and the weights of each order."""
    rules = np.zeros((kernel.GAUSS_ORDER + 1, 2, kernel.GAUSS_ORDER))
    for order in range(1, len(rules)):
        nodes, weights = np.polynomial.legendre.leggauss(order)
        rules[order, :, :order] = (nodes + 1) / 2, weights / 2
    return rules
