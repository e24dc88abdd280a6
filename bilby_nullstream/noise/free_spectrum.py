"""A background whose modes each have an amplitude of their own, as a weighted list of spectra.

No grid could fill so many axes. The spectra are drawn from a product of each mode's posterior given
the others, and weighted by their prior. A signal can take the place of some modes, so more spectra
are drawn beside one. Amplitudes are the log10 A of a power law that has each mode's power.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array

_STEPS, _ROUNDS = 50, 5
_FIRST_DRAWS, _MORE_DRAWS = 96, 64
# Each pulsar's red noise can take some of a mode's power, which the other modes do not show.
_TEMPERING, _FROM_PRIOR = 0.7, 0.04


class Spectra(NamedTuple):
    """``drawn`` is n × modes. ``shares`` is modes × even steps of the prior, for each proposal."""

    bounds: tuple[float, float]
    drawn: Array = np.empty((0, 0))
    shares: tuple[Array, ...] = ()

    def with_more(self, modes: int, products: Callable[[Array], tuple[Array, Array]]) -> "Spectra":
        """For data whose mean W and v under any spectrum are its ``products``."""
        edges, rng = np.linspace(*self.bounds, _STEPS + 1), np.random.default_rng(len(self.shares))
        shares = _conditionals(edges, modes, products)
        count = _MORE_DRAWS if self.shares else _FIRST_DRAWS
        even = rng.permuted(np.tile(np.arange(count), (modes, 1)), axis=1)
        pairs = zip((even + rng.random(even.shape)) / count, shares, strict=True)
        new = np.transpose([np.interp(own, np.r_[0, one.cumsum()], edges) for own, one in pairs])
        drawn = np.vstack([self.drawn.reshape(-1, modes), new])
        return self._replace(drawn=drawn, shares=(*self.shares, shares))

    def log_masses(self, spectra: Array) -> Array:
        """ln of the share of the prior that each of the drawn ones stands for."""
        places = (spectra - self.bounds[0]) / np.ptp(self.bounds) * _STEPS
        steps = np.arange(spectra.shape[1]), np.minimum(places.astype(int), _STEPS - 1)
        each = [np.log(_STEPS * shares[steps]).sum(axis=1) for shares in self.shares]
        counts = np.where(np.arange(len(each)), _MORE_DRAWS, _FIRST_DRAWS)
        return -special.logsumexp(each, axis=0, b=counts[:, None])


def _conditionals(
    edges: Array, modes: int, products: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """Each mode in turn moves to its median, and then the pulsars' own noise settles again."""
    middles, shares = (edges[1:] + edges[:-1]) / 2, np.empty((modes, _STEPS))
    levels = np.full(modes, middles[4 * _STEPS // 5])
    for _ in range(_ROUNDS):
        w, v = (one.astype(float) for one in products(levels))
        for mode in range(modes):
            own, changes = slice(2 * mode, 2 * mode + 2), 100 ** (middles - levels[mode]) - 1
            values, vectors = np.linalg.eigh(w[:, own, own])
            along, rows = (v[:, None, own] @ vectors)[:, 0], w[:, :, own] @ vectors
            scales = 1 + changes[:, None, None] * values.clip(0, 1 - 1e-6)
            gains = np.sum(changes[:, None, None] * along**2 / scales - np.log(scales), (1, 2)) / 2
            shares[mode] = special.softmax(_TEMPERING * gains)
            best = np.searchsorted(special.softmax(gains).cumsum(), 0.5)
            taken, levels[mode] = rows * (changes[best] / scales[best])[:, None], middles[best]
            w, v = w - taken @ rows.swapaxes(1, 2), v - np.einsum("pmk,pk->pm", taken, along)
    return (1 - _FROM_PRIOR) * shares + _FROM_PRIOR / _STEPS
