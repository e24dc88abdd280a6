"""What a sampled posterior adds to a result: its summary, its noise and its caveats."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import option
from bilby_nullstream._text import listing
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.inference.rechecks import SampledRechecks
from bilby_nullstream.inference.sampled_posterior import SampledPosterior
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.noise.distance_prior import UNKNOWN_KPC
from bilby_nullstream.noise.free_noise import BACKGROUND_PARAMETERS
from bilby_nullstream.physics.binary import SIZES
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.results import caveats
from bilby_nullstream.results.summary import Summary, summarise
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.sky.skymap import SkyMap

_LEVELS = np.array([0.05, 0.5, 0.95])
_NEARBY_MODES = 2
_NOTABLE_SHARE = 0.01  # of the prior
_RED_NOISE = {
    "name": (None, ""),
    **{
        f"{parameter}_{case}_binary": (
            None,
            f"5%, 50% and 95% points of {meaning}, {case} the binary",
        )
        for parameter, meaning in [("log10_amplitude", "log10 A"), ("gamma", "the slope")]
        for case in ("without", "with")
    },
}


def summarise_sampled(
    posterior: SampledPosterior,
    skymap: SkyMap | None,
    frequency: float,
    *,
    prior: AmplitudePrior | None = None,
    warnings: Sequence[str] = (),
    assumptions: Sequence[str] = (),
    details: Mapping[str, Any] | None = None,
    **others: Any,
) -> Summary:
    """:func:`summarise`, with what the draws say. ``others`` are passed on to it."""
    model, samples = posterior.model, posterior.samples
    varying = [name for name in ("frequency", *SIZES) if name in samples and np.ptp(samples[name])]
    quantiles = {name: samples.quantiles(name, _LEVELS).tolist() for name in varying}
    return summarise(
        posterior.likeliest,
        skymap,
        frequency,
        prior=prior,
        log_bayes_factor=posterior.whole_sky(),
        error=posterior.error,
        array=model.array,
        pulsar_term=model.pulsar_term,
        explained=posterior.explained,
        rechecks=SampledRechecks(posterior),
        warnings=[
            *posterior.doubts,
            *_pinned(posterior),
            *unmodelled_red_noise(model.array, *posterior.prior.bounds("frequency")),
            *warnings,
        ],
        assumptions=[
            *prior_caveats(model.array, model.pulsar_term, posterior.allowed_share),
            *assumptions,
        ],
        details={"quantiles_5_50_95": quantiles, **posterior.details, **(details or {})},
        **others,
    )


def prior_caveats(array: PulsarArray, pulsar_term: bool, allowed_share: float = 1.0) -> list[str]:
    """What the pulsar terms' priors assume."""
    said = []
    if allowed_share < 1 - _NOTABLE_SHARE:
        said.append(
            f"{1 - allowed_share:.0%} of the prior is left out: binaries so heavy that their "
            "frequency would double before the last TOA. ln B is for the rest"
        )
    if pulsar_term and (unknown := sum(pulsar.distance is None for pulsar in array)):
        prior = "log-uniform from {:g} to {:g} kpc".format(*UNKNOWN_KPC)
        said.append(f"{unknown} pulsars have no known distance, so it is {prior}")
    return said


def unmodelled_red_noise(array: PulsarArray, low: float, high: float) -> list[str]:
    """A warning, if free red noise stops short of modes in this band that a pulsar's own had."""
    # A signal draws on the modes beside its own, and on higher ones if it drifts.
    high += _NEARBY_MODES / (array.span or 1.0)
    if array.red_noise is None or high <= (top := array.red_noise.modes / array.span):
        return []
    lowest, reaches = max(low - 1 / array.span, top + 0.5 / array.span), {}
    for pulsar in array:
        for law in pulsar.noise.power_laws:
            span = law.span or float(np.ptp(pulsar.toas)) or 1.0
            reach = max(law.frequencies, default=law.modes / span)
            if law.kind == "red" and reach > lowest:
                # The power there, over that of the TOAs' errors.
                power = 10 ** (2 * law.log10_amplitude) * (lowest * YEAR) ** -law.gamma
                reaches[pulsar.name] = power * np.sum(pulsar.errors**-2.0) / span, reach
    if not reaches:
        return []
    names = sorted(reaches, key=reaches.__getitem__, reverse=True)
    modes = math.ceil(min(high, max(reach for _, reach in reaches.values())) * array.span)
    remedy = option("modes", modes, flag=f"--red-noise-modes {modes}")
    return [
        f"the free red noise stops at {top * 1e9:.3g} nHz, but the red noise that it replaces went "
        f"higher in {listing(names)}. Near and above that, their noise can "
        f"pass for a signal: give the free red noise {remedy}"
    ]


def _pinned(posterior: SampledPosterior) -> list[str]:
    samples, free = posterior.samples, posterior.prior.free
    bounds = {
        name: caveats.Bounds(*free[name].bounds, free[name].index == -1)
        for name in ("frequency", *SIZES)
        if name in free
    }
    for name in BACKGROUND_PARAMETERS:
        if name in samples:
            bounds[name] = caveats.Bounds(*getattr(posterior.model.array.background, name[11:]))
    return caveats.pinned_at_bounds(samples.columns, bounds, weights=samples.weights)


def red_noise_table(posterior: SampledPosterior) -> Table:
    """Each pulsar's free red noise, without the binary and with it."""
    names = posterior.model.array.names
    columns: dict[str, Any] = {"name": names}
    for case, draws in [("without", posterior.noise.draws), ("with", posterior.samples)]:
        for parameter in ("log10_amplitude", "gamma"):
            each = (draws.with_columns(one=values) for values in draws[f"red_noise_{parameter}"].T)
            columns[f"{parameter}_{case}_binary"] = [one.quantiles("one", _LEVELS) for one in each]
    return described_table(columns, _RED_NOISE)
