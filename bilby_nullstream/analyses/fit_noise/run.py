"""A noise model from the data themselves."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._text import listing
from bilby_nullstream.analyses.fit_noise.result import FittedNoise
from bilby_nullstream.analyses.noise_jobs import largest_first
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.noise_model import Background, FreeBackground
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.selection import PulsarChoice
from bilby_nullstream.jobs.executors import Workers, map_jobs
from bilby_nullstream.noise.fitting.pulsar_fit import FITTED_KINDS, PulsarFit, Unfit, fit_pulsar
from bilby_nullstream.noise.inner_product import NoiseFit
from bilby_nullstream.noise.outliers import OUTLIER_SIGMAS, fixed_background, without_outliers
from bilby_nullstream.results.result import emit
from bilby_nullstream.results.summary import data_settings

_USUAL_EFACS = (0.2, 10.0)
_MANY_OUTLIERS = 0.02  # of a pulsar's TOAs


def fit_noise(
    array: PulsarArray,
    *,
    only: Collection[str] | None = None,
    terms: Collection[str] = FITTED_KINDS,
    keep_outliers: bool = False,
    workers: Workers = 1,
    progress: bool = False,
) -> FittedNoise:
    """Fit each pulsar's noise, and flag its outliers.

    The model that a pulsar has is the starting point, and its other terms stay as they are, as does
    a background with a fixed amplitude. An EQUAD, an ECORR or a power law is kept only if the data
    support it. A sinusoid that stands out, as a loud binary's does, stays in the data and out of
    the model.

    Parameters
    ----------
    array : PulsarArray
        The timing data, with or without a noise model.
    only : list of str, optional
        The pulsars to fit. The others keep their models and their outliers. By default, all.
    terms : list of str
        What to fit, of ``"efac"``, ``"equad"`` and ``"ecorr"`` (each by backend), ``"red"``,
        ``"dm"`` and ``"chromatic"``, which is scattering beside DM noise or in its place.
        By default, all.
    keep_outliers : bool
        Fit every TOA, and flag none.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
        They share the pulsars.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    FittedNoise
        Its ``array`` has the fitted noise, and lacks the outliers.
    """
    array = check_array(array)
    if len(array.releases) > 1:
        raise InputError(
            f"noise is fitted to one release at a time, but the data are several "
            f"({', '.join(array.releases)}). The full model fits whatever each of them needs"
        )
    kinds = check_terms(terms)
    chosen = largest_first(_chosen(array, only))
    sigmas = math.inf if keep_outliers else OUTLIER_SIGMAS
    job = partial(fit_or_refuse, kinds=kinds, array_span=array.span, outlier_sigmas=sigmas)
    label = "fitting noise" if progress else None
    done = map_jobs(job, chosen, fixed_background(array), workers=workers, progress=label)
    outcomes = {pulsar.name: outcome for pulsar, outcome in zip(chosen, done, strict=True)}
    result = fitted_noise(array, outcomes, kinds, keep_outliers)
    if outcomes and not result.fits:
        refusals = [f"{name} {outcomes[name]}" for name in array.names if name in outcomes]
        raise InputError(f"no noise can be fitted: {listing(refusals)}")
    emit(result.warnings)
    return result


def fitted_noise(
    array: PulsarArray,
    outcomes: Mapping[str, PulsarFit | str],
    kinds: Sequence[str] = FITTED_KINDS,
    keep_outliers: bool = False,
) -> FittedNoise:
    """The result, from what ``fit_or_refuse`` gave for some of the pulsars."""
    fits = {name: x for name in array.names if isinstance(x := outcomes.get(name), PulsarFit)}
    refusals = [f"{name} {x}" for name in array.names if isinstance(x := outcomes.get(name), str)]
    fitted = _with_fits(array, fits, keep_outliers)
    if doubts := [doubt for doubt in _doubts(array, fits, refusals) if doubt not in array.warnings]:
        topics = {**fitted.topics, **dict.fromkeys(doubts, "noise")}
        fitted = replace(fitted, warnings=(*fitted.warnings, *doubts), topics=topics)
    warnings = (*fitted.warnings, *_sinusoid_warnings(fits))
    settings = {"terms": list(kinds), "only": list(fits), "keep_outliers": keep_outliers}
    settings |= data_settings(array)
    return FittedNoise(fitted, array, fits, warnings, tuple(_assumptions(array)), settings)


def check_terms(terms: Collection[str]) -> list[str]:
    """The kinds of noise to fit, in their usual order."""
    given = {str(term).lower() for term in ([terms] if isinstance(terms, str) else terms)}
    if not given or not given <= set(FITTED_KINDS):
        fault = f"{min(given - set(FITTED_KINDS))!r} cannot be fitted" if given else "it is empty"
        raise InputError(f"{option('terms')} takes some of {', '.join(FITTED_KINDS)}; {fault}")
    return [kind for kind in FITTED_KINDS if kind in given]


def _chosen(array: PulsarArray, only: Collection[str] | None) -> list[Pulsar]:
    if only is None:
        return list(array)
    names = [only] if isinstance(only, str) else list(only)
    for name in names:
        if not any(map(PulsarChoice([name]).keeps, array.names)):
            raise InputError(f"{option('only', name)}: the data hold no such pulsar")
    return [pulsar for pulsar in array if names and PulsarChoice(names).keeps(pulsar.name)]


def fit_or_refuse(common: Any, pulsar: Pulsar, **settings: Any) -> PulsarFit | str:
    """One pulsar's fit, or why it has none, which is no reason to lose the others."""
    try:
        return fit_pulsar(pulsar, common=common, **settings)
    except Unfit as error:
        return str(error)


def _with_fits(
    array: PulsarArray, fits: Mapping[str, PulsarFit], keep_outliers: bool
) -> PulsarArray:
    if not fits:
        return array
    pulsars = [
        replace(one, noise=fits[one.name].noise) if one.name in fits else one for one in array
    ]
    draws = [
        [new.noise if new.name in fits else old for new, old in zip(pulsars, draw, strict=True)]
        for draw in (array.noise_draws if len(fits) < len(array) else ())
    ]
    notes = list(array.notes)
    if all(set(pulsar.backends) <= set(pulsar.noise.white) for pulsar in pulsars):
        notes = [note for note in notes if "stated errors" not in note]  # no longer true
    which = "every pulsar" if len(fits) == len(array) else ", ".join(fits)
    samples = ", in place of its noise samples" if array.noise_draws else ""
    notes.append(f"noise was fitted to these data for {which}{samples}")
    names = tuple(name for name in array.names if name in fits or name in array.mending.fitted)
    mending = replace(array.mending, fitted=names)
    fitted = replace(array, pulsars=pulsars, noise_draws=draws, mending=mending)
    fitted = replace(fitted, notes=tuple(notes), topics={**array.topics, notes[-1]: "noise"})
    outliers = {name: fit.outliers for name, fit in fits.items() if len(fit.outliers.rows)}
    return without_outliers(fitted, outliers) if outliers and not keep_outliers else fitted


def _assumptions(array: PulsarArray) -> Iterable[str]:
    yield "Gaussian noise, and power laws for red, DM and scattering noise."
    if isinstance(array.background, Background):
        yield "The background has the given amplitude, and no correlations."
    free = (
        "A free background was set aside. " if isinstance(array.background, FreeBackground) else ""
    )
    yield (
        f"{free}Red noise takes up a faint or slow binary, and any other common signal, and it is "
        "left out where it is faint. The full model sets both free again."
    )


def _sinusoid_warnings(fits: Mapping[str, PulsarFit]) -> list[str]:
    """For the fit alone: an analysis judges the sinusoids for itself."""
    named = [
        f"{name} ({' and '.join(f'{one.frequency * 1e9:.3g}' for one in fit.sinusoids)} nHz)"
        for name, fit in fits.items()
        if fit.sinusoids
    ]
    doubt = (
        "sinusoids stand out, and were NOT counted as noise. They may be a binary's, or a fault of "
        "the pulsar that can pass for one"
    )
    return [f"{doubt}: {listing(named)}"] if named else []


def _doubts(array: PulsarArray, fits: Mapping[str, PulsarFit], refusals: list[str]) -> list[str]:
    """What every result from the fitted array must repeat."""
    toas = {pulsar.name: len(pulsar.toas) for pulsar in array}
    low, high = _USUAL_EFACS
    found = {
        "the noise of some pulsars was NOT fitted, and they keep their models": refusals,
        "the fitted model does not fit, by χ² per degree of freedom": [
            f"{name} ({fit.chi2 / fit.dof:.3g})"
            for name, fit in fits.items()
            if not NoiseFit(name, fit.chi2, fit.dof).fits
        ],
        "EFACs are far from 1; are the residuals and their errors in the same unit?": [
            f"{name} {one.backend}".strip() + f" ({one.value:.3g})"
            for name, fit in fits.items()
            for one in fit.parameters
            if one.name == "efac" and not low <= one.value <= high
        ],
        "so many TOAs are outliers that the rest are probably not Gaussian either": [
            f"{name} ({len(fit.outliers.rows) / toas[name]:.0%})"
            for name, fit in fits.items()
            if len(fit.outliers.rows) > max(_MANY_OUTLIERS * toas[name], 10)
        ],
    }
    return [
        f"{doubt}{'' if doubt.endswith('?') else ':'} {listing(named)}"
        for doubt, named in found.items()
        if named
    ]
