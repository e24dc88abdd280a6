"""The noise that simulations are drawn in: its posterior, under priors that do not favour silence.

The model's priors are log-uniform, and most of each is inaudible. So noise that is just too faint
to prove would nearly always be simulated as none, and p-values would be too small. Here the
background's prior is flat in its amplitude. Most pulsars' red noise shares one normal law of
log10 A and one of γ, whose centres and widths the array itself sets.
"""

import math

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS
from bilby_nullstream.noise.states.red_noise_grid import RedNoiseCells
from bilby_nullstream.sampling.draws import Draws

_DRAWS = 1000
_AMPLITUDE_WIDTHS, _SLOPE_WIDTHS = (0.3, 0.6, 1.2), (1.0, 2.0)
_UNLIKE_THE_REST = 0.05  # the share of pulsars that keep the model's prior


def noise_to_simulate(marginalised: MarginalisedLikelihood, alone: Draws) -> Draws:
    """From draws of noise ``alone``. Red noise keeps the prior of any chain that sampled it."""
    noise, rng = marginalised.noise, np.random.default_rng(0)
    if BACKGROUND_PARAMETERS[0] in alone:
        alone = alone.reweighted(math.log(10) * alone[BACKGROUND_PARAMETERS[0]])
    if noise.samples or not noise.red_noise:
        return alone
    laws, leaning = _Laws(noise.red_cells), marginalised.leaning
    cells, places = np.unique(alone["cell"], return_inverse=True)
    posteriors = [
        [np.exp(states.log_posterior) for states, *_ in leaning.pulsars_in(noise.cells[cell])]
        for cell in cells
    ]
    log_gains = np.array([sum(np.log(laws.gains(one)) for one in each) for each in posteriors])
    by_row = alone.reweighted(special.logsumexp(log_gains, axis=1)[places])
    rows = rng.choice(len(alone), _DRAWS, p=by_row.weights)
    states = np.empty((_DRAWS, len(noise.pulsars)), int)
    for own, place in zip(states, places[rows], strict=True):
        factors = laws.factors(int(np.argmax(log_gains[place] + rng.gumbel(size=laws.count))))
        own[:] = [_drawn(one, factors, rng.random()) for one in posteriors[place]]
    return Draws({**alone.at(rows).columns, **noise.values(states, rng)})


class _Laws:
    """Each pairing of a law of slopes with one of amplitudes, as factors on the model's prior."""

    def __init__(self, cells: RedNoiseCells) -> None:
        self._slopes = _normal_laws(cells.gammas, _SLOPE_WIDTHS)
        self._amplitudes = _normal_laws(cells.log10_amplitudes, _AMPLITUDE_WIDTHS)
        self._shape, self.count = cells.log_prior.shape, len(self._slopes) * len(self._amplitudes)

    def factors(self, law: int) -> Array:
        """On each state of red noise."""
        slope, amplitude = divmod(law, len(self._amplitudes))
        own = np.outer(self._slopes[slope], self._amplitudes[amplitude]).ravel()
        return _UNLIKE_THE_REST + (1 - _UNLIKE_THE_REST) * own

    def gains(self, posterior: Array) -> Array:
        """Each law's factor on a pulsar's evidence. Its states of chromatic noise come last."""
        red, rest = np.split(posterior, [np.prod(self._shape)])
        own = (self._slopes @ red.reshape(self._shape) @ self._amplitudes.T).ravel()
        return rest.sum() + _UNLIKE_THE_REST * red.sum() + (1 - _UNLIKE_THE_REST) * own


def _normal_laws(edges: Array, widths: tuple[float, ...]) -> Array:
    """Laws × cells: each one's mass between these edges, over that of a uniform law."""
    centres = np.arange(edges[0], edges[-1] + widths[0], widths[0])
    below = special.ndtr((edges - centres[:, None, None]) / np.c_[list(widths)])
    masses = np.diff(below).reshape(-1, len(edges) - 1)
    return masses / masses.sum(axis=1, keepdims=True) / np.diff(edges) * np.ptp(edges)


def _drawn(posterior: Array, factors: Array, level: float) -> int:
    below = np.cumsum(np.append(posterior[: len(factors)] * factors, posterior[len(factors) :]))
    return int(np.searchsorted(below[:-1], level * below[-1]))
