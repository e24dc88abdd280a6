"""What a result assumes, and the reasons to doubt it, in plain words."""

from dataclasses import replace

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.inference.null_test import NullTest
from bilby_nullstream.inference.posterior import EVIDENCE_THRESHOLD, SkyPosterior
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.noise.blindness import is_blind
from bilby_nullstream.noise.products import Products
from bilby_nullstream.noise.weighting import NoiseWeighting, sinusoids
from bilby_nullstream.physics.constants import YEAR

NULL_THRESHOLD = 1e-3
_LOUD_TWO_FE = 30.0
_MOST_NAMED = 6


def assumptions(array: PulsarArray, pulsar_term: bool) -> list[str]:
    """The signal model and the treatment of the noise."""
    signal = (
        "one circular binary, with each pulsar's term at an unknown phase"
        if pulsar_term
        else "the Earth term alone. Pulsar terms can move a real source outside this region, "
        "even when the null test passes"
    )
    noise = (
        f"pulsar noise averaged over {len(array.noise_draws)} draws"
        if array.noise_draws
        else "each pulsar's noise is as its model says"
    )
    return [signal, _background_assumed(array), noise]


def _background_assumed(array: PulsarArray) -> str:
    background = array.background
    if background is None:
        danger = ". One that the pulsars' own red noise does not hold can pass for a binary"
        return "no background was modelled" + ("" if array.simulated else danger)
    kind = "a Hellings-Downs" if background.correlations == "hd" else "an uncorrelated"
    amplitude, gamma = (
        " to ".join(f"{bound:.4g}" for bound in np.atleast_1d(value))
        for value in (background.log10_amplitude, background.gamma)
    )
    marginalised = ", marginalised" if isinstance(background, FreeBackground) else ""
    return f"{kind} background of log10 A = {amplitude} and slope {gamma}{marginalised}"


def lack_of_evidence(log_bayes_factor: float | None) -> list[str]:
    if log_bayes_factor is None:
        return ["no Bayes factor was computed, so nothing here says that there is a signal"]
    if log_bayes_factor >= EVIDENCE_THRESHOLD:
        return []
    return [
        f"no evidence for a signal (ln B = {log_bayes_factor:.1f}, below {EVIDENCE_THRESHOLD:g}): "
        "a map shows only where one could hide, so do not point a telescope by it"
    ]


def blindness(weighting: NoiseWeighting, frequency: float) -> list[str]:
    if not is_blind(weighting, [frequency])[0]:
        return []
    if abs(frequency * YEAR - 1) < 0.25:
        absorber = "fitting the pulsars' positions absorbs a signal near 1/year"
    elif frequency * weighting.array.span < 2:
        absorber = "fitting their spin-down absorbs a signal this slow"
    else:
        absorber = "fitting the timing models absorbs a signal"
    return [
        f"the data are blind at {frequency * 1e9:.4g} nHz: {absorber}, "
        "so the result mostly reflects the prior"
    ]


def failed_null_test(null: NullTest) -> list[str]:
    if null.p_value >= NULL_THRESHOLD:
        return []
    return [
        f"the null streams are not noise (χ² = {null.chi2:.1f} for {null.dof} degrees of "
        "freedom): the data are not an Earth term alone, and the map may be confidently wrong. "
        "A real binary's pulsar terms do this, and so does a wrong noise model"
    ]


def noise_misfits(
    weighting: NoiseWeighting, products: Products, explained: Array | None = None
) -> list[str]:
    """Pulsars whose noise model fails both with the signal left in and with it taken out.

    ``explained`` is the χ² that the signal takes from each. By default it is the pulsar's own best
    sinusoid that is taken out.
    """
    if all(fit.fits for fit in weighting.fits):
        return []
    if explained is None:
        array, frequency = weighting.array, np.array([products.frequency])
        cleaned = [
            pulsar.residuals - sinusoids(pulsar.toas - array.reference_time, frequency) @ best
            for pulsar, best in zip(array, products.coefficients(), strict=True)
        ]
        left = NoiseWeighting(array.with_residuals(cleaned), weighting).fits
    else:
        shares = zip(weighting.fits, explained, strict=True)
        left = [replace(fit, chi2=fit.chi2 - share) for fit, share in shares]
    pairs = zip(weighting.fits, left, strict=True)
    misfits = [after for before, after in pairs if not (before.fits or after.fits)]
    if not misfits:
        return []
    misfits.sort(key=lambda fit: -fit.chi2 / fit.dof)
    named = ", ".join(f"{fit.name} ({fit.chi2 / fit.dof:.3g})" for fit in misfits[:_MOST_NAMED])
    more = f" and {len(misfits) - _MOST_NAMED} more" if len(misfits) > _MOST_NAMED else ""
    return [
        "the noise model does not fit the data, so areas and ln B cannot be trusted. "
        f"χ² per degree of freedom should be near 1 in {named}{more}; see `inspect`"
    ]


def amplitude_outside(
    prior: AmplitudePrior, posterior: SkyPosterior, ra: float, dec: float
) -> list[str]:
    """A loud signal in this direction that the prior's bounds cut off."""
    statistics = posterior.statistics(ra, dec)
    if posterior.two_fe(ra, dec) < _LOUD_TWO_FE or prior._is_clear_of_bounds(*statistics):
        return []
    wide = AmplitudePrior.flat(0.0, min(100 * prior.maximum, 1e-6))
    below, above = wide.cdf(*statistics, prior.minimum), 1 - wide.cdf(*statistics, prior.maximum)
    if below + above < 0.5:
        return []
    side, remedy = (
        ("above", "raise its maximum") if above > below else ("below", "lower its minimum")
    )
    return [
        f"the data favour an amplitude {side} the prior ({prior}), which skews the map: {remedy}"
    ]
