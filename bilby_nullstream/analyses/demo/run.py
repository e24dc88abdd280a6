"""A source simulated and found again, with no files needed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream.analyses.localise.run import localise
from bilby_nullstream.analyses.simulate.run import placed_source
from bilby_nullstream.data.limits import check_seed
from bilby_nullstream.data.noise_model import Background, PowerLaw
from bilby_nullstream.data.source import Source
from bilby_nullstream.model.choice import ModelChoice, as_model_choice
from bilby_nullstream.model.window import Window
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.simulation.arrays import draw_distances, inject, simulate_array

# Timing of today's precision, in about the background that the arrays reported in 2023.
_REAL_SKY: dict[str, Any] = {"rms": 5e-7, "background": Background(-14.6, correlations="hd")}
_CHIRP_MASS = 1e9


class Demonstration(Localisation):
    """The :class:`Localisation` of a simulated source, from :func:`demo`.

    Attributes
    ----------
    array : PulsarArray
        The simulated data, with the source in them.
    source : Source
        The source that was injected.
    """

    _always_reports = True

    def __init__(self, found: Localisation, source: Source) -> None:
        vars(self).update(vars(found))
        self.array, self.source = found._array, source

    def _page_title(self) -> str:
        return f"A simulated source, {'found again' if self.summary.detected else 'not detected'}"


@takes_quantities(frequency="Hz")
def demo(
    *,
    pulsars: int = 20,
    snr: float = 20.0,
    frequency: float = 2e-8,
    position: Any = None,
    model: ModelChoice | str = "full",
    nside: int | None = None,
    seed: int | None = 0,
    progress: bool = False,
) -> Demonstration:
    """Simulate an array with uneven times, gaps, red noise and a source, and localise the source.

    Parameters
    ----------
    pulsars : int
        How many pulsars to place at random.
    snr : float
        The source's optimal signal-to-noise ratio.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    position : (float, float) or SkyCoord, optional
        The source's ICRS (ra, dec), in radians. By default it is random.
    model : {"full", "paper"} or ModelChoice
        The model of both the data and the map. The full one has pulsar terms and a correlated
        background, and is not told the noise. The paper's is the Earth term in known noise.
    nside : int, optional
        Make a flat HEALPix map of this resolution, a power of two. By default the map is adaptive.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Demonstration
        The map, with the data and the true source.
    """
    choice, seed = as_model_choice(model), check_seed(seed)
    rng = np.random.default_rng(seed)
    source = replace(placed_source(position, frequency, rng), pulsar_term=choice.pulsar_term)
    noise = simulate_array(
        pulsars,
        uneven=True,
        timing_model=True,
        red_noise=PowerLaw(-14.5, 4),
        seed=rng,
        **(_REAL_SKY if choice.background else {}),
    )
    if choice.pulsar_term:
        heaviest = float(Window.of(noise).heaviest(frequency))
        source = replace(source, cos_iota=0.5, chirp_mass=min(_CHIRP_MASS, heaviest / 5))
    distances = draw_distances(noise, rng)
    data = inject(noise, source, snr=snr, distances=distances)
    source = replace(source, amplitude=data.injected[0].source.amplitude)
    found = localise(data, frequency, nside=nside, model=choice, seed=seed, progress=progress)
    found.settings.update(snr=snr, seed=seed)
    return Demonstration(found, source)
