"""Earth-term upper limits on the strain, against frequency and over the sky."""

from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.inference.noise_ensemble import EarthTermPosterior, NoiseEnsemble
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.inference.upper_limit import UpperLimit, limits_by_direction
from bilby_nullstream.jobs.executors import progress_bar
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.physics.binary import binary_distance, drifts
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.sky import pixels

LEVEL = 0.95
_SKY_ORDER = 3
_PIXELS_PER_CALL = 64

_COLUMNS = {
    "frequency": ("Hz", ""),
    "ra": ("deg", "the centres of a nested HEALPix map"),
    "dec": ("deg", ""),
    "h_limit": (None, "95% Earth-term upper limit on h = A/2, under a flat prior"),
    "distance": (
        "Mpc",
        "a binary of the stated chirp mass is excluded within this luminosity distance; "
        "NaN if its frequency would drift within the data's span",
    ),
    "set_by_prior": (None, "the limit would move with the prior's maximum"),
    "blind": (None, "the timing fit absorbs a signal of this frequency"),
}


@dataclass(frozen=True, eq=False)
class Limits:
    """A search's 95% upper limits on the strain h, from the Earth term.

    Attributes
    ----------
    by_frequency : astropy.table.Table
        The limit at each frequency, marginalised over the sky.
    over_sky : astropy.table.Table
        The limit in each pixel of a nested HEALPix map.
    sky_frequency : float
        The frequency of ``over_sky``, in Hz.
    chirp_mass : float
        The chirp mass for which the tables' distances hold, in solar masses.
    """

    by_frequency: Table
    over_sky: Table
    sky_frequency: float
    chirp_mass: float

    @property
    def best(self) -> Table:
        """The row of the lowest limit."""
        return self.by_frequency[int(np.argmin(self.by_frequency["h_limit"]))]


def upper_limits(
    noise: NoiseEnsemble,
    blind: Array,
    maximum: float,
    chirp_mass: float,
    sky_frequency: float | None = None,
    progress: bool = False,
) -> Limits:
    """Limits at the ensemble's frequencies, for a prior that is flat in A up to ``maximum``.

    The sky's are at the frequency nearest to ``sky_frequency``, or else at the most sensitive.
    """
    prior, array = AmplitudePrior.flat(0.0, maximum), noise.array
    frequencies = np.array([products.frequency for products in noise.products[0]])

    def at_frequency(index: int) -> UpperLimit:
        limit = limit_at(noise, prior, index, blind[index])
        bar.update()
        return limit

    def table(parts: list[UpperLimit], at: Numbers, **columns: Array) -> Table:
        amplitude, set_by_prior = map(np.concatenate, zip(*parts, strict=True))
        distance = binary_distance(chirp_mass, amplitude, at)
        columns.update(h_limit=amplitude / 2, set_by_prior=set_by_prior)
        columns["distance"] = np.where(drifts(chirp_mass, at, array.span), np.nan, distance)
        meta = {
            "signal": "Earth term",
            "level": LEVEL,
            "prior": str(prior),
            "chirp_mass": chirp_mass,
        }
        return described_table(columns, _COLUMNS, meta)

    with progress_bar("upper limits" if progress else None, len(frequencies)) as bar:
        parts = thread_map(at_frequency, range(len(frequencies)))
    by_frequency = table(parts, frequencies, frequency=frequencies, blind=blind)

    misfit = by_frequency["h_limit"] if sky_frequency is None else abs(frequencies - sky_frequency)
    chosen = int(np.argmin(misfit))
    ra, dec = pixels.centres(pixels.whole_sky(_SKY_ORDER))
    parts = thread_map(
        lambda part: limits_by_direction(
            _models(noise, prior, chosen), noise.log_weights, ra[part], dec[part], LEVEL
        ),
        np.split(np.arange(len(ra)), len(ra) // _PIXELS_PER_CALL),
    )
    over_sky = table(parts, frequencies[chosen], ra=np.degrees(ra), dec=np.degrees(dec))
    over_sky.meta["frequency"] = float(frequencies[chosen])
    return Limits(by_frequency, over_sky, float(frequencies[chosen]), chirp_mass)


def limit_at(
    noise: NoiseEnsemble, prior: AmplitudePrior, index: int = 0, blind: bool = False
) -> UpperLimit:
    """The whole sky's limit at one of the ensemble's frequencies."""
    return EarthTermPosterior(noise, prior, index=index).upper_limit(LEVEL, blind)


def _models(noise: NoiseEnsemble, prior: AmplitudePrior, index: int) -> list[SkyPosterior]:
    return [SkyPosterior(model[index], noise.array.positions, prior) for model in noise.products]
