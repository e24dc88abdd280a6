"""The Bayes factor of a source in each direction, and averages of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.limits import check_temperature
from bilby_nullstream.model.earth_term import bounded_integral
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior, two_fe
from bilby_nullstream.model.earth_term.circular import AmplitudeDraws, pack
from bilby_nullstream.noise.products import Products
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.sky.refinement import adaptive_map, flat_map, rough_map
from bilby_nullstream.sky.skymap import SkyMap

EVIDENCE_THRESHOLD = 3.0  # in ln B
# Directions × pulsars in one chunk: its arrays stay in the processor's cache.
_CHUNK_ENTRIES = 40_000


class Posterior(ABC):
    """A posterior over the sky, under an isotropic prior."""

    @abstractmethod
    def estimate(self, ra: Numbers, dec: Numbers) -> Array:
        """ln B in each direction, above a cautious estimate of its numerical error."""

    def log_bayes_factor(self, ra: Numbers, dec: Numbers) -> Array:
        """ln B, against noise alone, of a source in each direction."""
        return self.estimate(ra, dec)[0]

    def skymap(self, nside: int | None = None) -> SkyMap:
        """The map, with the whole sky's ln B: flat at ``nside``, or else adaptive."""
        if nside is None:
            return adaptive_map(self.estimate)
        return flat_map(self.estimate, nside)

    def whole_sky(self) -> float:
        """ln B of a source anywhere, to about 0.002, in a fraction of a map's time."""
        log_b = rough_map(self.estimate).log_bayes_factor
        assert log_b is not None
        return log_b


class SkyPosterior(Posterior):
    """An Earth-term binary at the products' frequency, with its four amplitudes marginalised.

    ``positions`` are the pulsars' unit vectors. ln L is divided by ``temperature``.
    """

    def __init__(
        self,
        products: Products,
        positions: Array,
        prior: AmplitudePrior | None = None,
        temperature: float = 1.0,
    ) -> None:
        check_temperature(temperature)
        self.products = products
        self.positions = positions
        self.prior = prior or AmplitudePrior()
        self.temperature = temperature
        self._per_strain = products.per_strain(temperature)

    def statistics(self, ra: Numbers, dec: Numbers) -> tuple[Array, Array]:
        """v and G in each direction, for amplitudes in strain."""
        return self._per_strain.project(antenna_patterns(ra, dec, self.positions))

    def estimate(self, ra: Numbers, dec: Numbers) -> Array:
        directions = np.array(np.broadcast_arrays(ra, dec), float)

        def at_effort(effort: int, which: Array | slice) -> Array:
            def of_chunk(v: Array, gram: Array) -> Array:
                return self.prior._estimate(pack(v, gram, self.prior.maximum), effort)

            return self._in_chunks(of_chunk, *directions.reshape(2, -1)[:, which])

        return bounded_integral.refined(at_effort).reshape(directions.shape)

    def two_fe(self, ra: Numbers, dec: Numbers) -> Array:
        """The 2Fe statistic in each direction, whatever the temperature."""
        ra, dec = np.broadcast_arrays(ra, dec)
        return self.temperature * self._in_chunks(two_fe, ra.ravel(), dec.ravel()).reshape(ra.shape)

    def draw(self, ra: Numbers, dec: Numbers, rng: np.random.Generator) -> AmplitudeDraws:
        """One posterior draw of amplitude, inclination, ψ and phase for each direction."""
        return self.prior.draw(*self.statistics(ra, dec), rng)

    def _in_chunks(self, function: Callable[[Array, Array], Array], ra: Array, dec: Array) -> Array:
        step = 128 * int(np.clip(_CHUNK_ENTRIES / 128 / len(self.positions), 2, 16))
        parts = [slice(start, start + step) for start in range(0, len(ra) or 1, step)]
        results = thread_map(lambda part: function(*self.statistics(ra[part], dec[part])), parts)
        return np.concatenate(results, axis=-1)


class MixturePosterior(Posterior):
    """An average of Bayes factors, over frequencies or noise models. The weights sum to one."""

    def __init__(
        self, components: Sequence[Posterior], log_weights: Sequence[float] | Array | None = None
    ) -> None:
        self.components = list(components)
        given = np.zeros(len(components)) if log_weights is None else np.asarray(log_weights)
        self.log_weights: Array = given - special.logsumexp(given)

    def estimate(self, ra: Numbers, dec: Numbers) -> Array:
        total, error = np.full(np.broadcast(ra, dec).shape, -math.inf), 0.0
        for component, log_weight in zip(self.components, self.log_weights, strict=True):
            log_b, own_error = component.estimate(ra, dec)
            total = np.logaddexp(total, log_weight + log_b)
            error += (own_error - error) * np.exp(log_weight + log_b - total)
        return np.array([total, error])
