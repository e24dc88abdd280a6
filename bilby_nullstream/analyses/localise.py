"""The main job: a sky map at one frequency."""

from functools import partial

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import check_frequency, check_temperature
from bilby_nullstream.inference.noise_ensemble import noise_ensemble
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior, as_amplitude_prior
from bilby_nullstream.noise.products import Products
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import summarise
from bilby_nullstream.sky.refinement import check_nside
from bilby_nullstream.sky.skymap import SkyMap

_FEWEST_PIXELS = 10


def localise(
    array: PulsarArray,
    frequency: float,
    *,
    nside: int | None = None,
    prior: AmplitudePrior | str | None = None,
    temperature: float = 1.0,
    workers: Workers = 1,
    progress: bool = False,
) -> Localisation:
    """Map where on the sky a binary of this frequency would be, from its Earth term.

    A free background or noise draws in the array are marginalised.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    nside : int, optional
        Make a flat HEALPix map of this resolution, a power of two. By default the map is adaptive.
    prior : AmplitudePrior or str, optional
        The prior on the amplitude: a record, ``"flat"`` (the default) or ``"log-uniform"``.
    temperature : float
        ln L is divided by this. 1 is the exact posterior, and 2 gives the paper's areas.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
        They share the noise draws.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Localisation
        The map, with its ``summary``. Its doubts are also emitted as :class:`ResultWarning`.
    """
    frequency, prior = check_frequency(frequency), as_amplitude_prior(prior or "flat")
    check_array(array).check_can_localise()
    check_temperature(temperature)
    if nside is not None:
        check_nside(nside)
    whole_sky = partial(_log_bayes_factor, array.positions, prior, temperature)
    noise = noise_ensemble(array, [frequency], whole_sky, workers=workers, progress=progress)

    posterior = noise.posterior(prior, temperature)
    resolved = posterior.skymap()
    skymap = resolved if nside is None else posterior.skymap(nside)
    coarse = [] if nside is None else _coarse_pixels(skymap, resolved)
    skymap.meta["temperature"] = temperature

    def log_bayes_factor(usual: AmplitudePrior) -> float | None:
        if usual == prior:
            return (resolved if coarse else skymap).log_bayes_factor
        return noise.posterior(usual, temperature).whole_sky()

    tempered = f"at temperature {temperature:g} the regions and ln B are not calibrated"
    summary = summarise(
        noise.likeliest,
        skymap,
        frequency,
        prior=prior,
        log_uniform=log_bayes_factor(AmplitudePrior.log_uniform()),
        flat=log_bayes_factor(AmplitudePrior.flat()),
        direction=resolved.peak if coarse else None,
        array=array,
        fixed_frequency=True,
        warnings=[*coarse, *noise.warnings, *([tempered] if temperature != 1 else [])],
        settings={"nside": nside, "temperature": temperature},
        details=noise.details,
    )
    return Localisation(skymap, summary, array, posterior)


def _log_bayes_factor(
    positions: Array, prior: AmplitudePrior, temperature: float, products: list[Products]
) -> float:
    return SkyPosterior(products[0], positions, prior, temperature).whole_sky()


def _coarse_pixels(flat: SkyMap, resolved: SkyMap) -> list[str]:
    """A warning, if a flat map differs from the adaptive one by enough to mislead."""
    area, true_area = flat.credible_area(0.9), resolved.credible_area(0.9)
    pixels = np.sum(flat.density >= flat.credible_density(0.9))
    log_b, true_log_b = flat.log_bayes_factor or 0.0, resolved.log_bayes_factor or 0.0
    if pixels >= _FEWEST_PIXELS and max(abs(area / true_area - 1), abs(log_b - true_log_b)) < 0.1:
        return []
    return [
        f"the pixels of nside {flat.nside} are too coarse: resolved, the 90% region is "
        f"{true_area:.3g} deg² and ln B is {true_log_b:.2f}. Leave out nside for an adaptive map"
    ]
