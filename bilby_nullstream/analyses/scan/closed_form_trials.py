"""A search's ln B in many trials at once, for the Earth term in fixed noise.

With no binary, B changes slowly over the sky. So each frequency is tried in a few directions, which
differ from its neighbours', and is mapped only if one of them holds a notable share of the sum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.significance import noise_simulation
from bilby_nullstream.inference.significance.false_alarm import shuffled
from bilby_nullstream.jobs.executors import progress_bar
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.signals.circular.earth_term.spectrum import TwoFeSpectrum, shares
from bilby_nullstream.simulation.noise_draws import draw_noise
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.refinement import flat_map, rough_map

_ORDER, _STRIDE, _TURN = 3, 16, 7  # every 16th of 768 pixels, from another first one each time
_NSIDE, _MOST_IN_A_PIXEL = 2**_ORDER, 0.15
_NOTABLE_SHARE, _MOST_MAPPED = 0.005, 12
_MISSED, _MISSED_FRACTION = 5.0, 0.3  # of ln B, by directions that straddle a peak
_ENTRIES_PER_BATCH, _SMALLEST_BATCH = 2**23, 50


@dataclass(frozen=True, eq=False)
class ClosedFormTrials:
    """A search of these ``frequencies``, where the data have ln B as ``observed``.

    Both methods give ln B as trials × frequencies. ``nside`` is that of the search's flat maps.
    """

    weighting: InnerProduct
    frequencies: Array
    log_priors: Array
    observed: Array
    amplitude: AmplitudePrior
    nside: int | None
    progress: bool

    def simulated(self, count: int, rng: np.random.Generator) -> Array:
        array = self.weighting.array
        terms = self.weighting.terms_for(self.frequencies, count)

        def of_batch(size: int) -> Array:
            spectrum = simulated_spectrum(self.weighting, self.frequencies, terms, size, rng)

            def likelihood(trial: int, row: int) -> EarthTermLikelihood:
                own = replace(spectrum[row], x=spectrum[row].x[trial])
                return EarthTermLikelihood(own, array.positions, self.amplitude)

            return self._searched(spectrum, np.arange(len(array)), likelihood)

        longest = 0 if terms else sum(len(pulsar.toas) for pulsar in array)
        return self._in_batches(of_batch, count, longest, "simulations")

    def scrambled(self, count: int, rng: np.random.Generator) -> Array:
        positions = self.weighting.array.positions
        spectrum = TwoFeSpectrum(self.weighting, self.nside).products(self.frequencies)

        def of_batch(size: int) -> Array:
            drawn = [shuffled(len(positions), rng) for _ in range(size)]
            orders = np.array([np.arange(len(positions)) if one is None else one for one in drawn])

            def likelihood(trial: int, row: int) -> EarthTermLikelihood:
                return EarthTermLikelihood(spectrum[row], positions[orders[trial]], self.amplitude)

            values = self._searched(spectrum, orders, likelihood)
            values[[one is None for one in drawn]] = self.observed
            return values

        return self._in_batches(of_batch, count, 0, "scrambles")

    def _in_batches(
        self, of_batch: Callable[[int], Array], count: int, toas: int, label: str
    ) -> Array:
        pulsars = len(self.weighting.array)
        entries = max(toas, 2 * pulsars * max(len(self.frequencies), len(self._response[0])))
        size, found = max(_SMALLEST_BATCH, _ENTRIES_PER_BATCH // entries), []
        with threadpool_limits(1), progress_bar(label if self.progress else None, count) as bar:
            for first in range(0, count, size):
                found.append(of_batch(min(size, count - first)))
                bar.update(len(found[-1]))
        return np.concatenate(found)

    @cached_property
    def _response(self) -> Array:
        """Sets × directions × pulsars × 2."""
        directions = pixels.centres(pixels.whole_sky(_ORDER).reshape(-1, _STRIDE).T.ravel())
        response = antenna_patterns(*directions, self.weighting.array.positions)
        return response.reshape(_STRIDE, -1, *response.shape[1:])

    def _searched(
        self,
        spectrum: Sequence[SinusoidInnerProducts],
        orders: Array,
        likelihood: Callable[[int, int], EarthTermLikelihood],
    ) -> Array:
        """Either the products are a batch, or there is a row of the pulsars' places for each."""

        def glance(row: int) -> tuple[Array, Array]:
            response = np.moveaxis(self._response[_TURN * row % _STRIDE][:, orders], 0, -3)
            log_b = self.amplitude.log_evidence(*spectrum[row].per_strain().project(response))
            log_b -= math.log(log_b.shape[1])
            return special.logsumexp(log_b, axis=1), log_b.max(axis=1)

        values, tops = np.transpose(thread_map(glance, range(len(spectrum))), (1, 2, 0))
        totals = special.logsumexp(values + self.log_priors, axis=1)
        whole = special.logsumexp(self.observed + self.log_priors)

        def mend(trial: int) -> None:
            total, masses = totals[trial], tops[trial] + self.log_priors
            missed = _MISSED_FRACTION * max(total, 0)
            rows = np.argsort(-masses)[: _MOST_MAPPED * (total + missed + _MISSED > whole)]
            is_notable = masses[rows] > total - missed + math.log(_NOTABLE_SHARE)
            for row in {*rows[is_notable].tolist(), int(values[trial].argmax())}:
                values[trial, row] = self._mapped(likelihood(trial, row))

        thread_map(mend, range(len(values)))
        return values

    def _mapped(self, likelihood: EarthTermLikelihood) -> float | None:
        skymap = flat_map(likelihood.estimate, min(self.nside or _NSIDE, _NSIDE))
        if skymap.probability.max() > _MOST_IN_A_PIXEL and (self.nside or math.inf) > _NSIDE:
            skymap = rough_map(likelihood.estimate)
        return skymap.log_bayes_factor


def simulated_spectrum(
    weighting: InnerProduct,
    frequencies: Array,
    terms: int | None,
    count: int,
    rng: np.random.Generator,
) -> list[SinusoidInnerProducts]:
    """A batch of noise at each frequency. Sinusoids too fast for any ``terms`` need the TOAs."""
    array = weighting.array
    if terms is None:
        return weighting.spectrum(frequencies, draw_noise(array, rng, count))
    data = weighting.reduced(terms)
    shifts = noise_simulation.refreshing_shifts(data, count, rng)
    for law, mixing in weighting.processes:
        noise_simulation.add_process(shifts, term_variances(law), mixing, rng)
    columns = noise_simulation.shifted_columns(data.grams, shifts)
    return [one for part in shares(frequencies) for one in weighting.batch(part, data, columns)]
