"""The evidence of each noise model up to a posterior's own, without the signal and with it."""

import math
from dataclasses import replace

import numpy as np

from bilby_nullstream.data.noise_model import Background, FreeBackground
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import QUICK, solve
from bilby_nullstream.model.posterior import Posterior
from bilby_nullstream.noise.common.process import is_correlated
from bilby_nullstream.sampling.draws import Estimate


def noise_evidences(
    posterior: Posterior, rng: np.random.Generator
) -> dict[str, dict[str, Estimate]]:
    """ln of each, ``without_binary`` and ``with_binary``, against that of pulsar noise alone.

    Noise samples have none, since a chain does not say what its own was.
    """
    array = posterior.model.array
    if not isinstance(posterior, SampledPosterior) or array.noise_draws:
        return {}

    def beside(background: Background | FreeBackground | None) -> SampledPosterior:
        model = replace(posterior.model, array=replace(array, background=background))
        prior = posterior.prior if background else replace(posterior.prior, background={})
        return solve(model, prior, rng, QUICK, with_signals=True)

    plain = beside(None) if array.background else posterior
    found = {"pulsar_noise": _cases(0.0, 0.0, plain.log_bayes_factor, plain.error)}
    if not array.background:
        return found

    def against_plain(one: SampledPosterior) -> dict[str, Estimate]:
        gain = _log_evidence(one) - _log_evidence(plain)
        error = math.hypot(one.noise.error, plain.noise.error)
        return _cases(gain, error, one.log_bayes_factor, one.error_with_signal)

    if not is_correlated(array.background):
        return {**found, "uncorrelated_background": against_plain(posterior)}
    if array.shared_errors:  # which the posterior's uncorrelated draws do not allow for
        apart = against_plain(beside(replace(array.background, correlations="none")))
    else:
        common = posterior.marginalised.noise.log_evidence - plain.marginalised.noise.log_evidence
        # The sampler's points were spread to suit the correlations, and are worth less without.
        worth = (draws := posterior.uncorrelated).effective_size / len(draws)
        error = math.hypot(draws.error_of_mean, posterior.sampler_error / math.sqrt(worth))
        apart = _cases(common, 0.0, draws.log_total, error)
    correlated = against_plain(posterior)
    return {**found, "uncorrelated_background": apart, "correlated_background": correlated}


def _log_evidence(posterior: SampledPosterior) -> float:
    """Of its noise alone. The χ² counts, since each model takes its own fit of any errors away."""
    chi2 = float(posterior.marginalised.data.grams[:, -1, -1].sum())
    return posterior.marginalised.noise.log_evidence + posterior.noise.draws.log_total - chi2 / 2


def _cases(
    log_evidence: float, error: float, log_bayes_factor: float, error_with_signal: float
) -> dict[str, Estimate]:
    return {
        "without_binary": Estimate(log_evidence, error),
        "with_binary": Estimate(log_evidence + log_bayes_factor, error_with_signal),
    }
