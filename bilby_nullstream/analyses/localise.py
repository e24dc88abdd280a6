"""The main job: a sky map at one frequency."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import check_frequency, check_temperature
from bilby_nullstream.inference.noise_ensemble import noise_ensemble
from bilby_nullstream.inference.posterior import Posterior, SkyPosterior
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.noise.products import Products
from bilby_nullstream.results.summary import Summary, summarise
from bilby_nullstream.sky.refinement import check_nside
from bilby_nullstream.sky.skymap import SkyMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_PIXELS = 10


class Localisation(SkyMap):
    """A sky map with its ``summary``, whose figure shows the array's pulsars."""

    draws: Any = None  # for `hosts`, where drawing from the posterior afresh would be slow

    def __init__(
        self, skymap: SkyMap, summary: Summary, array: PulsarArray, posterior: Posterior
    ) -> None:
        vars(self).update(vars(skymap))
        self.summary = summary
        self.posterior = posterior
        self._array = array

    def plot(self, pulsars: Any = None, source: Any = None) -> Figure:
        return super().plot(self._array if pulsars is None else pulsars, source)


def localise(
    array: PulsarArray,
    frequency: float,
    *,
    nside: int | None = None,
    prior: AmplitudePrior | None = None,
    temperature: float = 1.0,
    workers: Workers = 1,
    progress: bool = False,
) -> Localisation:
    """Where on the sky a binary of this frequency (Hz) would be, from its Earth term.

    The map is adaptive, or flat at ``nside``. The amplitude ``prior`` is flat by default, and
    ln L is divided by ``temperature``. A free background or noise draws in the array are
    marginalised; ``workers`` share the draws. Doubts are emitted as warnings, and kept in the
    map's ``summary``.
    """
    frequency, prior = check_frequency(frequency), prior or AmplitudePrior()
    array.check_can_localise()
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
        if usual.index == prior.index:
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
