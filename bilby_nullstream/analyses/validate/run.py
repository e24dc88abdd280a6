"""Whether a candidate is a binary."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._threads import thread_map
from bilby_nullstream.analyses.model_for import chosen_binary, model_for
from bilby_nullstream.analyses.validate.result import Validation
from bilby_nullstream.analyses.validate.significance import false_alarms
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import MIN_PULSARS, check_frequency, check_seed
from bilby_nullstream.data.releases import join_releases, split_releases
from bilby_nullstream.inference.checks import fitted_source
from bilby_nullstream.inference.checks.fitted_source import FittedStreams
from bilby_nullstream.inference.checks.model_comparison import (
    COMPARED,
    BayesFactors,
    ModelComparison,
    compare_models,
)
from bilby_nullstream.inference.search.other_binary import solved_apart
from bilby_nullstream.inference.significance.false_alarm import TrialCounts
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import solve, with_signals
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.executors import Workers, progress_bar
from bilby_nullstream.jobs.stages import open_stages
from bilby_nullstream.model.choice import ModelChoice
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.model.prior import SourcePrior, chirp_mass_prior
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.results import caveats
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.results.objections import (
    Rivals,
    check_detection,
    dropout_tables,
    unless_imitated,
)
from bilby_nullstream.results.result import emit
from bilby_nullstream.results.summary import data_settings
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import (
    AmplitudePrior,
    as_amplitude_prior,
)
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS

_LARGE_ERROR = 0.3
_PULSARS = {
    "name": (None, ""),
    "signal_share": (None, "of the best Earth term's 2Fe"),
    "null_share": (None, "of the null χ²"),
    "null_chi2": (None, "2 or less on average, if the data are an Earth term and noise"),
    "log_bayes_factor_without": (
        None,
        "of the Earth term, with this pulsar left out. The noise is held fixed, so it can be far "
        "above the ln B of a model whose noise is free",
    ),
    "log_bayes_factor_alone": (None, "of a sinusoid in this pulsar and no other"),
    "log_bayes_factor_extra_noise": (None, "of extra noise in this pulsar, at any frequency"),
}


@takes_quantities(chirp_mass_range="solMass")
def validate(
    array: PulsarArray,
    frequency: float,
    *,
    prior: AmplitudePrior | str | None = None,
    model: ModelChoice | str = "full",
    pulsar_term: bool | None = None,
    chirp_mass_range: tuple[float, float] | None = None,
    posterior: Any = None,
    simulations: int = 0,
    scrambles: int = 0,
    seed: int | None = 0,
    journal: PathLike | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> Validation:
    """Compare a binary of this frequency with its imitators, and test its null streams.

    The verdict rests on the Bayes factors, and not on the null streams, which a real binary's
    pulsar terms fill. Whatever is free in the array's noise is marginalised in every model. The
    verdict is never "binary" if the evidence rests on one pulsar, if a pulsar that carries it does
    not fit, or if a binary at another frequency or an unmodelled background explains it.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    prior : AmplitudePrior or str, optional
        The amplitude's prior in every model: a record, ``"flat"`` or ``"log-uniform"`` (default).
    model : {"full", "paper"} or ModelChoice
        The full model has pulsar terms, free red noise and a free correlated background, and first
        mends the noise model. The paper's is the Earth term alone, in the noise as given.
    pulsar_term : bool, optional
        Overrule whether a binary must have pulsar terms. If not, one without them is as likely.
    chirp_mass_range : (float, float) or Quantity, optional
        The bounds of the chirp mass's log-uniform prior, in solar masses: by default 1e7 to 2e10.
    posterior : object, optional
        The ``posterior`` of :func:`localise` with pulsar terms, for the same array, frequency and
        priors. It saves sampling that model again.
    simulations, scrambles : int
        How many times to find a binary's ln B again in simulated noise, and with the pulsars'
        positions shuffled, for its p-values. The frequency is taken as known in those too.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    journal : str or path, optional
        A file that keeps the finished trials, so that a killed run can resume.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
        They share the trials, and any fitting of the noise.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Validation
        The verdict, and the Bayes factors and tests behind it.
    """
    frequency, prior = check_frequency(frequency), as_amplitude_prior(prior or "log-uniform")
    check_array(array).check_can_localise()
    seed, masses = check_seed(seed), chirp_mass_prior(chirp_mass_range)
    counts = TrialCounts.checked(simulations, scrambles)
    rng, source = job_rng(seed), SourcePrior.isotropic(frequency, prior, masses)
    choice, binary = chosen_binary(model, pulsar_term)
    chosen = model_for(
        array, choice, WITH_PULSAR_TERMS, prior=source, workers=workers, progress=progress
    )
    if not (posterior is None or _is_of(posterior, chosen, source)):
        raise InputError(
            "the posterior must come from localise with pulsar terms, for this same array, "
            "frequency and priors"
        )

    def solved(one: Model, given: Posterior | None = posterior) -> SampledPosterior:
        if given is not None and one is chosen:
            return with_signals(given, rng)
        return solve(one, source, rng, COMPARED, with_signals=True, progress=progress)

    posterior, other = solved_apart(solved, chosen, prior)
    array, weighting = posterior.model.array, posterior.likeliest
    with progress_bar("tests" if progress else None, 3) as bar:
        models = compare_models(
            posterior, prior, rng, or_earth_term=binary.has_null_streams, progress=progress
        )
        comparison, best = models.bayes_factors, models.binaries[0]
        bar.update()
        earth_term = EarthTermLikelihood(weighting.products(frequency), array.positions, prior)
        null = fitted_source.fitted_null_test(earth_term, rng)
        response = antenna_patterns(null.ra, null.dec, array.positions)
        streams = fitted_source.fitted_streams(earth_term.products, response)
        pulsars = _pulsar_table(array.names, earth_term, streams, models)
        bar.update()
        checks, without = None, {}
        if comparison.binary >= EVIDENCE_THRESHOLD:
            rivals = Rivals(unless_imitated(other, comparison))
            checks = check_detection(models.binaries, comparison.binary, rivals)
            without = {
                name: solved(Model(fewer, chosen.signal)).log_bayes_factor
                for name, fewer in _without_each_release(chosen.array)
            }
        bar.update()

    settings = {**binary.settings, "chirp_mass_range": masses, "seed": seed}
    alarms = FalseAlarms()
    if any(counts):
        asked = {"frequency": frequency, "amplitude prior": prior, **settings, **counts.settings}
        identity = {"data and noise": fingerprint(chosen.array), **asked} if journal else {}
        with open_stages(journal, identity, workers, progress) as stages:
            alarms = false_alarms(posterior, models, counts, seed, stages)

    blind, objections = caveats.blindness(weighting, frequency), []
    misfits, outliers = caveats.noise_misfits(best.likeliest, best.explained), []
    if checks:
        objections, outliers = [*alarms.objections, *checks.objections], checks.outlier_warnings
        misfits = [] if checks.has_misfit else misfits
    outside = [] if blind else caveats.amplitude_outside(prior, earth_term, null.ra, null.dec)
    doubts = [
        *objections,
        *blind,
        *misfits,
        *outside,
        *outliers,
        *posterior.doubts,
        *array.warnings,
    ]
    if posterior.error > _LARGE_ERROR:
        doubts.append("ln B with pulsar terms has not converged, and may be too low")
    emit(doubts := list(dict.fromkeys(doubts)))
    return Validation(
        frequency=frequency,
        verdict="cannot tell" if blind else comparison.verdict_despite(objections),
        reason="the data are blind at this frequency" if blind else _reason(comparison, objections),
        margin=comparison.margin,
        log_bayes_factors=comparison.log_bayes_factors,
        null_test=null,
        pulsars=pulsars,
        log_bayes_factor_with_all=earth_term.log_bayes_factor,
        streams=streams,
        warnings=tuple(doubts),
        assumptions=tuple(_assumptions(posterior)),
        notes=posterior.model.array.notes,
        settings={**data_settings(array), "amplitude_prior": prior, **settings},
        errors=comparison.errors,
        objections=tuple(objections),
        dropout=dropout_tables(checks.details)["dropout"] if checks else None,
        release_dropout=without,
        simulations=alarms.simulations,
        scrambles=alarms.scrambles,
    )


def _without_each_release(array: PulsarArray) -> Iterator[tuple[str, PulsarArray]]:
    releases = split_releases(array)
    for name in releases:
        others = {other: one for other, one in releases.items() if other != name}
        if others and len(fewer := join_releases(others)) >= MIN_PULSARS:
            yield name, fewer


def _is_of(posterior: object, model: Model, source: SourcePrior) -> bool:
    if not (isinstance(posterior, Posterior) and posterior.model.signal == model.signal):
        return False
    given, own = posterior.prior, posterior.model.array
    copy = model.reaching(source.bounds("frequency")[1]).array
    return (
        (own is copy or fingerprint(own) == fingerprint(copy))
        and given.free.keys() == source.free.keys()
        and all(given.bounds(name) == source.bounds(name) for name in source.parameters)
        and given.free["amplitude"].index == source.free["amplitude"].index
    )


def _pulsar_table(
    names: list[str],
    earth_term: EarthTermLikelihood,
    streams: FittedStreams,
    models: ModelComparison,
) -> Table:
    def left_out(index: int) -> float:
        return earth_term.without(index).log_bayes_factor

    columns = {
        "name": names,
        "signal_share": streams.signal_power / (streams.signal_power.sum() or 1.0),
        "null_share": streams.null_power / (streams.null_power.sum() or 1.0),
        "null_chi2": streams.null_power,
        "log_bayes_factor_without": thread_map(left_out, range(len(names))),
        "log_bayes_factor_alone": models.single,
        "log_bayes_factor_extra_noise": models.extra.by_pulsar,
    }
    return described_table(columns, _PULSARS)[np.argsort(-streams.signal_power, kind="stable")]


def _reason(comparison: BayesFactors, objections: Sequence[str]) -> str:
    compared = comparison.reason
    return f"{'. Also, '.join(objections)}. As modelled, {compared}" if objections else compared


def _assumptions(posterior: SampledPosterior) -> Iterator[str]:
    yield "the frequency was known beforehand; `scan` says whether it stands out in a search"
    yield from posterior.assumptions[1:]
    if not posterior.model.has_fixed_noise:
        yield "the null test and the Earth term's share in each pulsar use the most probable noise"
    if posterior.marginalised.noise.is_correlated:
        yield "extra noise in one pulsar is weighed as if the pulsars were independent"
