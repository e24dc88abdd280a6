"""Data sets whose noise and binary are drawn from the priors that will analyse them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.data.source import Source
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.noise_grid import RED_NOISE_PARAMETERS, BackgroundCell
from bilby_nullstream.simulation.arrays import draw_distances, inject, with_new_noise, with_snr


class Truth(NamedTuple):
    """A simulated array, whose noise is free as before, and what went into it.

    ``noise`` has the true noise model, and ``distances`` are the pulsars' true ones in kpc.
    """

    array: PulsarArray
    source: Source
    noise: InnerProduct
    distances: Array


def draw_from_priors(
    model: Model,
    prior: SourcePrior,
    rng: np.random.Generator,
    with_binary: bool = True,
    *,
    snr: float | None = None,
    chirp_mass: float | None = None,
) -> Truth:
    """New residuals at the model's times. Without the binary, the source is drawn but left out.

    An optimal ``snr`` or a ``chirp_mass`` takes the place of the one that was drawn.
    """
    array = model.array
    cell = BackgroundCell()
    sample = rng.integers(len(array.noise_draws) or 1, size=len(array))
    if isinstance(free := array.background, FreeBackground):
        if free.free_spectrum:
            raise InputError("a background of free spectrum cannot be simulated")
        amplitude, gamma = (
            rng.uniform(np.min(b), np.max(b)) for b in (free.log10_amplitude, free.gamma)
        )
        cell = BackgroundCell(amplitude, gamma)
    red = array.red_noise or FreeRedNoise()  # whose values are ignored, if it is not free
    amplitudes, gammas = (
        rng.uniform(low, high, len(array)) for low, high in (red.log10_amplitude, red.gamma)
    )
    values = dict(zip(RED_NOISE_PARAMETERS, (amplitudes, gammas), strict=True))
    noise = model.weighting_at(cell, {**values, "noise_sample": sample})
    simulated = with_new_noise(noise.array, rng)
    source, distances = _source(model, prior, rng), draw_distances(array, rng)
    if chirp_mass is not None:
        source = replace(source, chirp_mass=chirp_mass)
    if snr is not None:
        source = with_snr(noise, source, snr, distances)
    if with_binary:
        simulated = inject(simulated, source, distances=distances)
    data = array.with_residuals([pulsar.residuals for pulsar in simulated])
    return Truth(replace(data, simulated=True), source, noise, distances)


def _source(model: Model, prior: SourcePrior, rng: np.random.Generator) -> Source:
    while True:
        levels = {name: rng.random(1) for name in prior.free}
        values = {name: float(one[0]) for name, one in prior.values(levels, 1).items()}
        mass = values.get("chirp_mass")
        if mass is None or mass < model.signal.heaviest(model.window, values["frequency"]):
            cos_iota, psi, phase = rng.uniform([-1, 0, 0], [1, np.pi, 2 * np.pi]).tolist()
            place = values["ra"], values["dec"], values["frequency"]
            return Source(
                *place, values["amplitude"], cos_iota, psi, phase, mass, **model.signal.settings
            )
