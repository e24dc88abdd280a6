"""New noise for reduced data, drawn with no visit to the TOAs.

Let B be a pulsar's columns, H their Gram matrix and x their products with the residuals. The
columns' best fit is H⁺x. In Gaussian noise it has the covariance H⁺, and is independent of what it
leaves. So the residuals become a new draw of the noise if they gain B δ, where δ takes that fit
away and puts a new one in its place. That is one series of residuals, so its products are right
under every sample of a noise chain too.
"""

from collections.abc import Mapping

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.noise_grid import (
    BACKGROUND_PARAMETERS,
    CHROMATIC_POWER,
    RED_NOISE_PARAMETERS,
)
from bilby_nullstream.noise.reduced import NoiseSamples, ReducedData
from bilby_nullstream.noise.states.chromatic import COLUMNS
from bilby_nullstream.sampling.draws import Draws

_ROUNDING = 1e-12  # of a Gram matrix's size before any terms cancel


def refreshing_shifts(data: ReducedData, count: int, rng: np.random.Generator) -> Array:
    """δ for so many draws of the noise that weights the ``data``: pulsars × columns × draws."""
    values, vectors = np.linalg.eigh(data.grams[:, :-1, :-1])
    sizes = np.maximum(values[:, -1], data.white_grams.max(axis=(1, 2), initial=0.0))
    sigmas = np.where(values > _ROUNDING * sizes[:, None], values, np.inf)[..., None] ** -0.5
    fits = sigmas**2 * (vectors.swapaxes(1, 2) @ data.grams[:, :-1, -1:])
    return vectors @ (sigmas * rng.standard_normal((*values.shape, count)) - fits)


def add_process(
    shifts: Array, variances: Array, mixing: Array | None, rng: np.random.Generator
) -> None:
    """Add a process on the first modes. It has one row of variances, or one for each pulsar."""
    count = len(shifts) if mixing is None else mixing.shape[1]
    normals: Array = rng.standard_normal((count, variances.shape[-1], shifts.shape[-1]))
    if mixing is not None:
        normals = np.tensordot(mixing, normals, 1)
    shifts[:, : variances.shape[-1]] += np.sqrt(variances)[..., None] * normals


def shifted_columns(grams: Array, shifts: Array) -> Array:
    """The last column of the Gram matrices after each shift, as … × columns × shifts."""
    columns = grams[..., -1:] + grams[..., :-1] @ shifts
    columns[..., -1, :] += np.sum(columns[..., :-1, :] * shifts, axis=-2)
    return columns


def simulated(
    marginalised: MarginalisedLikelihood, noise: Draws, rng: np.random.Generator
) -> MarginalisedLikelihood:
    """With :func:`simulated_grams`. New shared errors are drawn, as what was taken from those."""
    grams, errors = simulated_grams(marginalised, noise, rng), marginalised.noise.errors
    errors = errors and errors._replace(centre=rng.standard_normal(errors.centre.shape))
    return marginalised.with_data(grams, errors)


def simulated_grams(
    marginalised: MarginalisedLikelihood, noise: Draws, rng: np.random.Generator
) -> Array:
    """The Gram matrices with new residuals, in the noise of one of these weighted draws."""
    data, grid = marginalised.data, marginalised.noise
    row = rng.choice(len(noise), p=noise.weights)
    drawn = {name: column[row] for name, column in noise.columns.items()}
    own = data.at_samples(_places(data.samples, drawn)) if data.samples else data
    shifts = refreshing_shifts(own, 1, rng)
    if grid.red_noise and not data.samples:  # which hold their red noise already
        modes, span = grid.red_noise.modes, marginalised.window.span
        pairs = zip(*(drawn[name] for name in RED_NOISE_PARAMETERS), strict=True)
        laws = [PowerLaw(float(a), float(g), modes, span=span) for a, g in pairs]
        add_process(shifts, np.array(list(map(term_variances, laws))), None, rng)
    if data.loose:
        powers = np.zeros((len(shifts), 2 * data.modes))
        powers[:, -COLUMNS:] = drawn[CHROMATIC_POWER][:, None]
        add_process(shifts, powers, None, rng)
    cell = grid.cells[drawn["cell"]]
    values = {n.removeprefix("background_"): drawn[n] for n in BACKGROUND_PARAMETERS if n in drawn}
    mixing = None if (matrix := marginalised.correlations) is None else np.linalg.cholesky(matrix)
    add_process(shifts, grid.variances(cell._replace(**values)), mixing, rng)
    grams, shifts = data.grams.copy(), shifts[:, None] if data.samples else shifts
    grams[..., -1, :] = grams[..., -1] = shifted_columns(data.grams, shifts)[..., 0]
    return grams


def _places(samples: NoiseSamples, drawn: Mapping[str, Array]) -> Array:
    """Each pulsar's sample. One row of a chain can come several times, with other red noise."""
    is_drawn = samples.rows == drawn["noise_sample"][:, None]
    for name, values in zip(RED_NOISE_PARAMETERS, samples.red_noise, strict=False):
        is_drawn &= values == drawn[name][:, None]
    return is_drawn.argmax(axis=1)
