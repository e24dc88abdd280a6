"""Making an array's noise models fit its data, before anything is inferred from them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from bilby_nullstream._errors import option
from bilby_nullstream._text import counted
from bilby_nullstream.analyses.fit_noise.result import FittedNoise
from bilby_nullstream.analyses.fit_noise.run import fit_or_refuse, fitted_noise
from bilby_nullstream.analyses.noise_jobs import NoiseJobs
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.data_sets import label
from bilby_nullstream.data.fingerprint import noise_fingerprint
from bilby_nullstream.data.noise_model import NoiseModel
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.releases import join_releases, side_by_side, split_releases
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.noise.agreement import LEFT_AS_IT_IS, compare_data_sets
from bilby_nullstream.noise.check import NoiseCheck
from bilby_nullstream.noise.conventions import CONVENTIONS, BetterConvention, better_conventions
from bilby_nullstream.noise.fitting.pulsar_fit import FITTED_KINDS
from bilby_nullstream.noise.outliers import without_outliers


class MendedNoise(NamedTuple):
    """The array to analyse, and the fit, if any pulsar needed one."""

    array: PulsarArray
    fitted: FittedNoise | None


def mend_noise(array: PulsarArray, *, workers: Workers = 1, progress: bool = False) -> MendedNoise:
    """Take the conventions that the data show, fit the noise that needs it, and drop outliers.

    The array's ``mending`` says what was done. One that is mended already comes back as it is.
    Each of several releases is mended alone, and then any data sets that disagree get more noise.
    """
    done = array.mending.checked
    names = [one.name for one in array if not (done and noise_fingerprint(one) in done)]
    if not names:
        return MendedNoise(array, None)
    if len(array.releases) > 1:
        return _mend_releases(array, workers, progress)
    jobs = NoiseJobs(array, workers, progress)
    lacking = [
        one.name
        for one in _typical(array, names)
        if one.noise == NoiseModel() and not array.simulated
    ]
    names = [name for name in names if name not in lacking]
    checks = _checks(array, names, jobs)
    while better := _best_convention(array, checks):
        array = _in_convention(array, better)
        checks |= _checks(array, better.names, jobs)

    unfit = {*lacking, *(name for name in names if _needs_fit(array, checks[name]))}
    fitted = None
    if unfit:
        job = partial(fit_or_refuse, kinds=FITTED_KINDS, array_span=array.span)
        chosen = [pulsar for pulsar in array if pulsar.name in unfit]
        fitted = fitted_noise(array, jobs.fits(job, chosen))
        array, fitted = fitted.array, fitted if fitted.fits else None
    outliers = {
        name: check.outliers
        for name, check in checks.items()
        if len(check.outliers.rows) and not (fitted and name in fitted.fits)
    }
    array = without_outliers(array, outliers) if outliers else array
    checked = frozenset(map(noise_fingerprint, array))
    return MendedNoise(replace(array, mending=replace(array.mending, checked=checked)), fitted)


def with_disagreements(array: PulsarArray) -> PulsarArray:
    """An array that is not to be mended, with a warning of any data sets that disagree."""
    if all(noise_fingerprint(one) in array.mending.checked for one in array if one.data_sets):
        return array
    doubts = compare_data_sets(array).warnings(LEFT_AS_IT_IS)
    new = [doubt for doubt in doubts if doubt not in array.warnings]
    return replace(array, warnings=(*array.warnings, *new)) if new else array


def _mend_releases(given: PulsarArray, workers: Workers, progress: bool) -> MendedNoise:
    each = {
        name: mend_noise(release, workers=workers, progress=progress)
        for name, release in split_releases(given).items()
    }
    array = join_releases({name: one.array for name, one in each.items()})
    agreement = compare_data_sets(array)
    agreement.check_covered()
    pulsars = agreement.pulsars
    doubts = agreement.warnings("They were given noise of their own that covers the difference")
    kept = [line for line in array.warnings if LEFT_AS_IT_IS not in line]
    checked = frozenset(noise_fingerprint(x) for one in pulsars for x in (one, *one.data_sets))
    mending = replace(array.mending, checked=checked)
    array = replace(array, pulsars=pulsars, warnings=(*kept, *doubts), mending=mending)

    fitted = {name: one.fitted for name, one in each.items() if one.fitted}
    if not fitted:
        return MendedNoise(array, None)
    fits = {
        label(pulsar): one.fits[pulsar.name]
        for one in fitted.values()
        for pulsar in one.given
        if pulsar.name in one.fits
    }
    merged = fitted_noise(side_by_side(given), fits)
    own = [line for line in merged.warnings if line not in merged.array.warnings]
    return MendedNoise(array, replace(merged, array=array, warnings=(*array.warnings, *own)))


def _typical(array: PulsarArray, names: Sequence[str]) -> list[Pulsar]:
    """These pulsars under one of any noise draws, since their base models may lack whole terms."""
    pulsars = list(array)
    if array.noise_draws:
        draw = array.noise_draws[len(array.noise_draws) // 2]
        pulsars = [replace(one, noise=model) for one, model in zip(array, draw, strict=True)]
    return [pulsar for pulsar in pulsars if pulsar.name in names]


def _checks(array: PulsarArray, names: Sequence[str], jobs: NoiseJobs) -> dict[str, NoiseCheck]:
    settled = {*array.mending.stated, *array.mending.conventions}
    if array.simulated:  # its noise was drawn from the model as that was read
        settled = {convention.option for convention in CONVENTIONS}
    return jobs.checks(_typical(array, names), settled)


def _needs_fit(array: PulsarArray, check: NoiseCheck) -> bool:
    """Samples are a fit already, and data may be simulated without their noise on purpose."""
    is_noiseless = array.simulated and check.fit.chi2 < check.fit.dof
    is_right = (check.fit.fits or is_noiseless) and not check.noisy_backends
    return not (is_right or array.noise_draws)


def _best_convention(
    array: PulsarArray, checks: Mapping[str, NoiseCheck]
) -> BetterConvention | None:
    gains = {name: check.gains for name, check in checks.items()}
    return next(iter(better_conventions(gains, array.mending.conventions)), None)


def _in_convention(array: PulsarArray, better: BetterConvention) -> PulsarArray:
    name, value, change = better.convention
    pulsars = [
        replace(one, noise=change(one.noise)) if one.name in better.names else one for one in array
    ]
    draws = [
        [
            change(model) if one in better.names else model
            for one, model in zip(array.names, draw, strict=True)
        ]
        for draw in array.noise_draws
    ]
    # The readers' notes on what they assumed each name the option that overrules them.
    notes = [note for note in array.notes if not re.search(name.replace("_", "[-_]"), note)]
    notes.append(
        f"the noise of {counted(len(better.names), 'pulsar')} was read as with "
        f"{option(name, value)}, which raises ln L by {better.gain:.0f}"
    )
    mending = replace(array.mending, conventions={**array.mending.conventions, name: value})
    array = replace(array, pulsars=pulsars, noise_draws=draws, mending=mending)
    return replace(array, notes=tuple(notes), topics={**array.topics, notes[-1]: "noise"})
