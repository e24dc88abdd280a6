"""A binary against the things that imitate one, and the verdict that follows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.band_draws import Effort
from bilby_nullstream.inference.imitators import imitators
from bilby_nullstream.inference.noise_ensemble import NoiseEnsemble
from bilby_nullstream.inference.posterior import EVIDENCE_THRESHOLD, SkyPosterior
from bilby_nullstream.inference.solve import sample_posterior
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior
from bilby_nullstream.noise.products import Products
from bilby_nullstream.noise.weighting import NoiseWeighting

Verdict = Literal["binary", "not a binary", "cannot tell", "no signal"]

BINARIES = {
    "earth_term": "a binary's Earth term alone",
    "pulsar_term": "a binary with pulsar terms",
}
IMITATORS = {
    "unrelated": "unrelated sinusoids in all pulsars",
    "few": "unrelated sinusoids in a few pulsars",
    "single": "a sinusoid in one pulsar",
    "clock": "a clock error (monopole)",
    "ephemeris": "an ephemeris error (dipole)",
    "background": "a background (Hellings-Downs)",
}
MODELS = {**BINARIES, **IMITATORS}


@dataclass(frozen=True, eq=False)
class Comparison:
    """ln B against noise of each of ``MODELS``, and of a sinusoid in each pulsar.

    Only the model with pulsar terms has a Monte Carlo ``error``.
    """

    log_bayes_factors: Mapping[str, float]
    error: float
    single: Array

    @property
    def binary(self) -> float:
        """ln B of a binary: the mean of the Bayes factors with and without pulsar terms."""
        both = [self.log_bayes_factors[name] for name in BINARIES]
        return float(special.logsumexp(both) - math.log(len(both)))

    @property
    def rival(self) -> str:
        """The imitator that fits best."""
        return max(IMITATORS, key=self.log_bayes_factors.__getitem__)

    @property
    def margin(self) -> float:
        """ln B of a binary against the best of the imitators and noise."""
        return self.binary - max(self.log_bayes_factors[self.rival], 0.0)

    @property
    def verdict(self) -> Verdict:
        """A side wins only if it leads by the threshold and two standard errors."""
        rival = self.log_bayes_factors[self.rival]
        if max(self.binary, rival) < EVIDENCE_THRESHOLD:
            return "no signal"
        share = math.exp(self.log_bayes_factors["pulsar_term"] - self.binary) / len(BINARIES)
        if abs(self.margin) < EVIDENCE_THRESHOLD + 2 * share * self.error:
            return "cannot tell"
        return "binary" if self.margin > 0 else "not a binary"


def compare_models(
    noise: NoiseEnsemble, prior: AmplitudePrior, rng: np.random.Generator
) -> Comparison:
    """At the ensemble's first frequency, with the noise marginalised.

    The pulsar terms need one noise model with no correlations. Their Bayes factor against
    unrelated sinusoids is taken there, and applied to those sinusoids' own under the full noise.
    If the noise is correlated, sinusoids in a few pulsars are treated in the same way.
    """
    positions, frequency = noise.array.positions, noise.products[0][0].frequency
    by_model = zip(
        *(imitators(model[0], positions, prior) for model in noise.products), strict=True
    )
    averaged = {
        name: special.logsumexp(np.transpose(values) + noise.log_weights, axis=-1)
        for name, values in zip(IMITATORS, by_model, strict=True)
    }
    single = averaged["single"]
    averaged["single"] = special.logsumexp(single) - math.log(len(single))

    fixed = noise.likeliest
    if (background := fixed.array.background) and background.correlations != "none":
        fixed = NoiseWeighting(
            replace(fixed.array, background=replace(background, correlations="none"))
        )
    earth_term = SkyPosterior(fixed.products(frequency), positions, prior)
    source = SourcePrior.isotropic(frequency, prior, CHIRP_MASSES)
    found = sample_posterior(Model(fixed.array, pulsar_term=True), source, rng, Effort(300))
    apart = imitators(earth_term.products, positions, prior)
    bridge = averaged["unrelated"] - apart.unrelated
    if fixed is not noise.likeliest:
        averaged["few"] = apart.few + bridge
    log_bayes_factors = {
        "earth_term": noise.posterior(prior).whole_sky(),
        "pulsar_term": found.whole_sky() + bridge,
        **averaged,
    }
    return Comparison({k: float(v) for k, v in log_bayes_factors.items()}, found.error, single)


def any_signal(positions: Array, prior: AmplitudePrior, spectrum: list[Products]) -> float:
    """ln B of whichever model is quick to compute: it finds the noise models that matter."""
    earth_term = SkyPosterior(spectrum[0], positions, prior).whole_sky()
    found = imitators(spectrum[0], positions, prior)
    single = special.logsumexp(found.single) - math.log(len(positions))
    return float(special.logsumexp([earth_term, *found._replace(single=single)]))
