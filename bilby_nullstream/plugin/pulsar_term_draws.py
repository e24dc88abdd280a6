"""What the ``nullstream`` sampler does for the pulsar-term likelihood."""

import math
from typing import Any

import numpy as np
from bilby.core.prior import LogUniform

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.binary_evidence import BinaryCube, binary_draws
from bilby_nullstream.inference.earth_term_draws import (
    COORDINATES,
    Distribution,
    ExactDraws,
    ScaledAmplitudePrior,
    exact_draws,
)
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.model.earth_term.tabulated import TabulatedStatistics
from bilby_nullstream.noise.frequency_table import FrequencyTable
from bilby_nullstream.physics.binary import SIZES
from bilby_nullstream.plugin import prior_adapter
from bilby_nullstream.plugin.likelihood import frequency_bounds
from bilby_nullstream.plugin.marginalisation import ANGLES
from bilby_nullstream.plugin.pulsar_term_likelihood import PulsarTermLikelihood

_UNCONVERGED = (
    "the sampler has not converged: compare its draws with those of another seed, or of dynesty"
)


class PulsarTermDraws:
    """Weighted draws, resampled. Angles are isotropic, and the rest have independent priors."""

    def __init__(self, likelihood: PulsarTermLikelihood, priors: Any) -> None:
        sizes = [name for name in SIZES if name in priors]
        if len(sizes) != 2:
            raise InputError(f"the pulsar term needs priors on two of {', '.join(SIZES)}")
        for name in ANGLES:
            prior_adapter.check_isotropic(name, priors.get(name))
        self._priors = {
            name: prior_adapter.coordinate(priors, name) for name in (*COORDINATES, *sizes)
        }
        self._span = likelihood.array.span or 1.0
        low, high = frequency_bounds(priors)
        self._model = likelihood.model_to(high)
        table = FrequencyTable.build(likelihood.weighting, low, high)
        self._earth_term = TabulatedStatistics(table, likelihood.array.positions)
        amplitude = priors.get("amplitude")
        is_log_uniform = type(amplitude) is LogUniform
        self._range = (
            math.log(amplitude.maximum / amplitude.minimum) if is_log_uniform else math.inf
        )

    def __call__(self, count: int, rng: np.random.Generator) -> ExactDraws:
        def earth_term(ra: Array, dec: Array, frequency: Array) -> tuple[Array, Array]:
            # A quantile function can round to just outside its own bounds.
            table = self._earth_term
            return table(ra, dec, np.clip(frequency, table.low, table.high))

        quantiles = {
            name: prior.quantile if isinstance(prior, Distribution) else prior
            for name, prior in self._priors.items()
        }
        cube = BinaryCube(quantiles, earth_term, self._range)
        likely = self._likely_frequencies(rng)
        samples, found = binary_draws(self._model.log_ratios, cube, count, rng, likely)
        doubts = () if found.converged else (_UNCONVERGED,)
        log_b = found.sample.log_evidence
        return ExactDraws(samples, log_b, found.error, found.evaluations, doubts)

    def _likely_frequencies(self, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """Half a Fourier bin to each side of where the Earth term alone finds a signal."""
        prior = self._priors["frequency"]
        if not isinstance(prior, Distribution):
            return None
        coordinates = {name: self._priors[name] for name in COORDINATES}
        amplitudes = ScaledAmplitudePrior(AmplitudePrior.log_uniform())
        draws = exact_draws(self._earth_term, self._span, coordinates, amplitudes, 200, rng)
        found, reach = draws.samples["frequency"], 0.5 / self._span
        return prior.cdf(np.maximum(found - reach, self._earth_term.low)), prior.cdf(found + reach)
