"""Whether a background that was not modelled, or one of another slope, explains a candidate."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilby_nullstream.data.noise_model import FREE_SLOPES, FreeBackground
from bilby_nullstream.inference.solve.solve import QUICK, solve, with_signals
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.noise.noise_grid import NoiseGrid
from bilby_nullstream.noise.reduced import reduce, weighted

_OUT_OF_REACH = 1.5  # a sinusoid's frequency, over the background's highest
_FAVOURED = 1.0  # ln B of a background alone
# The faintest twentieth of a free background's prior is as good as none.
_LOG_QUIET_SHARE = math.log(0.05)
_LOG_SAME_SLOPE = math.log(0.05)  # likewise, of a free slope's prior


def explained_by_background(
    posterior: Posterior, log_bayes_factor: float, needed: Sequence[int]
) -> float | None:
    """ln B beside a free background, if that was not modelled and takes the evidence away.

    A background must also show without each of the pulsars that the evidence ``needed``.
    """
    array, free = posterior.model.array, FreeBackground()
    if array.background or array.red_noise or array.noise_draws:
        return None
    if not posterior.frequency * array.span < _OUT_OF_REACH * free.modes:
        return None
    data = reduce(array, [weighted(pulsar) for pulsar in array], free.modes, 0)
    noise = NoiseGrid(data, array.span, free, None)
    # The signal keeps its evidence under the faintest backgrounds, which bounds the answer.
    least = log_bayes_factor + _LOG_QUIET_SHARE - noise.log_evidence
    if noise.log_evidence < _FAVOURED or least >= EVIDENCE_THRESHOLD:
        return None
    if any(noise.without(pulsar).log_evidence < _FAVOURED for pulsar in needed):
        return None
    model = replace(posterior.model, array=replace(array, background=free), temperature=1.0)
    return _left_in(model, posterior, log_bayes_factor, least)


def explained_by_slope(posterior: Posterior, log_bayes_factor: float) -> float | None:
    """ln B if the background's slope is set free, where that takes the evidence away."""
    model, free = posterior.model, posterior.model.array.background
    if not (model.follows_up and isinstance(free, FreeBackground)):
        return None
    if free.free_spectrum or np.ndim(free.gamma):
        return None
    wider = replace(model.array, background=replace(free, gamma=FREE_SLOPES))
    model, fixed = replace(model, array=wider), with_signals(posterior, np.random.default_rng(0))
    data, noise = fixed.marginalised.data, fixed.marginalised.noise
    gain = model.noise_grid(data, {}, noise.errors).log_evidence - noise.log_evidence
    least = log_bayes_factor + _LOG_SAME_SLOPE - gain
    if gain < _FAVOURED or least >= EVIDENCE_THRESHOLD:
        return None
    return _left_in(model, posterior, log_bayes_factor, least)


def _left_in(
    wider: Model, posterior: Posterior, log_bayes_factor: float, least: float
) -> float | None:
    """From the change at the spectrum's peak, unless that leaves evidence."""
    peak = max(posterior.spectrum(), key=lambda row: row.log_prior + row.log_bayes_factor)
    again = solve(wider, peak.posterior.prior, np.random.default_rng(0), QUICK)
    left = max(least, log_bayes_factor + again.log_bayes_factor - peak.log_bayes_factor)
    return left if left < EVIDENCE_THRESHOLD else None
