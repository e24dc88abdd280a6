"""The Bayes factor of an Earth term in each direction, at one frequency and in fixed noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.limits import check_temperature
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.circular.earth_term import bounded_integral
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior, two_fe
from bilby_nullstream.signals.circular.earth_term.circular import AmplitudeDraws, pack
from bilby_nullstream.sky.refinement import adaptive_map, flat_map, rough_map
from bilby_nullstream.sky.skymap import SkyMap

# Directions × pulsars in one chunk: its arrays stay in the processor's cache.
_CHUNK_ENTRIES = 40_000


class EarthTermLikelihood:
    """An Earth-term binary at the products' frequency, with its four amplitudes marginalised.

    ``positions`` are the pulsars' unit vectors. ln L is divided by ``temperature``.
    """

    def __init__(
        self,
        products: SinusoidInnerProducts,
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
        """ln B in each direction, above a cautious estimate of its numerical error."""
        directions = np.array(np.broadcast_arrays(ra, dec), float)

        def at_effort(effort: int, which: Array | slice) -> Array:
            def of_chunk(v: Array, gram: Array) -> Array:
                return self.prior._estimate(pack(v, gram, self.prior.maximum), effort)

            return self._in_chunks(of_chunk, *directions.reshape(2, -1)[:, which])

        return bounded_integral.refined(at_effort).reshape(directions.shape)

    def log_bayes_factor_at(self, ra: Numbers, dec: Numbers) -> Array:
        """ln B, against noise alone, of a source in each direction."""
        return self.estimate(ra, dec)[0]

    @cached_property
    def log_bayes_factor(self) -> float:
        """ln B of a source anywhere, to about 0.002, in a fraction of a map's time."""
        log_b = rough_map(self.estimate).log_bayes_factor
        assert log_b is not None
        return log_b

    def skymap(self, nside: int | None = None) -> SkyMap:
        """The map, with the whole sky's ln B: flat at ``nside``, or else adaptive."""
        return adaptive_map(self.estimate) if nside is None else flat_map(self.estimate, nside)

    def two_fe(self, ra: Numbers, dec: Numbers) -> Array:
        """The 2Fe statistic in each direction, whatever the temperature."""
        ra, dec = np.broadcast_arrays(ra, dec)
        return self.temperature * self._in_chunks(two_fe, ra.ravel(), dec.ravel()).reshape(ra.shape)

    def draw(self, ra: Numbers, dec: Numbers, rng: np.random.Generator) -> AmplitudeDraws:
        """One posterior draw of amplitude, inclination, ψ and phase for each direction."""
        return self.prior.draw(*self.statistics(ra, dec), rng)

    def draws_at(self, ra: Array, dec: Array, rng: np.random.Generator) -> Draws:
        """One draw in each direction, as ``source_draws`` describes."""
        drawn, frequency = self.draw(ra, dec, rng), self.products.frequency
        density = (drawn.amplitude / self.prior.maximum) ** (self.prior.index + 1)
        position = {"ra": ra, "dec": dec, "frequency": np.full(len(ra), frequency)}
        return Draws({**position, **drawn._asdict(), "prior": density})

    def without(self, index: int) -> "EarthTermLikelihood":
        """For the other pulsars. If noise is correlated, this one's sinusoid is let free."""
        products, others = self.products, np.arange(len(self.positions)) != index
        if products.y.ndim == 3:
            x, y = products.x[others], products.y[others]
        else:
            kept = others.repeat(2)
            gain = products.y[kept][:, ~kept] @ np.linalg.pinv(products.y[~kept][:, ~kept], 1e-12)
            x = products.x[others] - (gain @ products.x[index]).reshape(-1, 2)
            y = products.y[kept][:, kept] - gain @ products.y[~kept][:, kept]
        fewer = replace(products, x=x, y=y)
        return EarthTermLikelihood(fewer, self.positions[others], self.prior, self.temperature)

    def _in_chunks(self, function: Callable[[Array, Array], Array], ra: Array, dec: Array) -> Array:
        step = 128 * int(np.clip(_CHUNK_ENTRIES / 128 / len(self.positions), 2, 16))
        parts = [slice(start, start + step) for start in range(0, len(ra) or 1, step)]
        results = thread_map(lambda part: function(*self.statistics(ra[part], dec[part])), parts)
        return np.concatenate(results, axis=-1)
