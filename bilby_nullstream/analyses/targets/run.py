"""Known candidates: the evidence for each, and upper limits on its chirp mass and strain."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._text import listing
from bilby_nullstream.analyses.model_for import chosen_binary, model_for
from bilby_nullstream.analyses.targets.draws import TargetDraws
from bilby_nullstream.analyses.targets.listing import listed_columns
from bilby_nullstream.analyses.targets.prior import at_epoch, heaviest, target_prior, with_signal_of
from bilby_nullstream.analyses.targets.result import COLUMNS, OF_TOTAL_MASS, TargetedSearch
from bilby_nullstream.analyses.targets.significance import ListTrials, rule_out_chance
from bilby_nullstream.analyses.targets.total_mass import GivenTotalMass
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_draws, check_range, check_seed
from bilby_nullstream.data.target import MAX_TARGETS, Target
from bilby_nullstream.inference.search.other_binary import solved_apart
from bilby_nullstream.inference.significance.false_alarm import TrialCounts
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.many_priors import Case, solve_many
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.jobs.stages import Stages, open_stages
from bilby_nullstream.model.choice import PAPER, ModelChoice
from bilby_nullstream.model.model import LEAST_ALLOWED, Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.model.prior import chirp_mass_prior
from bilby_nullstream.model.signal import Signal
from bilby_nullstream.model.tilt import LEVEL
from bilby_nullstream.model.window import MAX_CYCLES
from bilby_nullstream.noise.transmission_function import is_blind
from bilby_nullstream.physics.galaxies import MEASURED_SCATTER
from bilby_nullstream.results import caveats
from bilby_nullstream.results.objections import check_detection, rivals_of
from bilby_nullstream.results.result import emit
from bilby_nullstream.results.summary import data_settings
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.signal import EARTH_TERM
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC, eccentric_if

CHIRP_MASSES = (1e7, 1e11)
# The prior sets a limit with this much probability in its top tenth, or this near its minimum.
_AT_THE_TOP, _CLEAR_OF_MINIMUM = 0.01, 4


@takes_quantities(chirp_mass_range="solMass")
def targets(
    array: PulsarArray,
    candidates: Iterable[Target],
    *,
    model: ModelChoice | str = "full",
    pulsar_term: bool | None = None,
    full_model: bool = True,
    chirp_mass_range: tuple[float, float] | None = None,
    eccentric: bool = False,
    draws: int = 300,
    simulations: int = 0,
    scrambles: int = 0,
    seed: int | None = 0,
    journal: PathLike | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> TargetedSearch:
    """Test candidates whose position, distance and frequency are known.

    Each gets ln B for a prior log-uniform in chirp mass, and 95% upper limits on the chirp mass
    and the strain for a prior flat in it. One with a total mass also gets ln B for that mass, and a
    limit on its mass ratio if the data rule equal masses out.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    candidates : iterable of Target
        As from :func:`read_targets`. A frequency with no epoch holds at the array's reference time.
    model : {"full", "paper"} or ModelChoice
        The full model has pulsar terms, free red noise and a free correlated background, and first
        mends the noise model. The paper's is the Earth term alone, in the noise as given.
    pulsar_term : bool, optional
        Overrule whether the model has pulsar terms, and a frequency that evolves.
    full_model : bool
        False takes the array's noise as it is, and leaves the pulsar terms as they are chosen.
    chirp_mass_range : (float, float) or Quantity, optional
        The bounds of both priors, in solar masses as observed. The default is 1e7 to 1e11.
    eccentric : bool
        Set free, from 0 to 0.8, each eccentricity that is not listed. One that is listed is always
        used, in a model with pulsar terms.
    draws : int
        The effective number of posterior draws for each candidate.
    simulations, scrambles : int
        How many times to test the whole list again, for its p-values: in simulated noise, and in
        the real data with each candidate at a random position.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    journal : str or path, optional
        A file that keeps the finished candidates and trials, so that a killed run can resume.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    TargetedSearch
        The table of candidates, with the list's trials factor.
    """
    listed, seed = _checked(candidates), check_seed(seed)
    check_draws(draws)
    counts, trials = TrialCounts.checked(simulations, scrambles), ListTrials()
    masses = CHIRP_MASSES if chirp_mass_range is None else chirp_mass_prior(chirp_mass_range)
    if not isinstance(masses, tuple):
        raise InputError(f"a limit needs two different bounds in {option('chirp_mass_range')}")
    choice, binary = chosen_binary(model, pulsar_term)
    eccentric_if(eccentric, binary)
    fitted = model_for(
        array, choice if full_model else PAPER, binary, workers=workers, progress=progress
    )
    array = fitted.array
    cases, warnings = _cases(fitted, listed, masses, eccentric)
    chosen = {**binary.settings, "chirp_mass_range": masses, "draws": draws, "seed": seed}
    chosen |= {"eccentric": True} if eccentric else {}
    identity = {"data and noise": fingerprint(array), "list": fingerprint(listed), **chosen}

    rows: dict[int, dict[str, Any]] = {}
    kept = TargetDraws(listed, draws)
    log_trials, unconverged, loudest = math.log(len(cases)), [], None
    with open_stages(journal, identity | counts.settings, workers, progress) as stages:
        for case, posterior in _surveyed(fitted, cases, draws, seed, stages):
            if any(counts):
                trials.add(case, posterior)
            name, objections = listed[case.row].name, None
            if posterior.log_bayes_factor - log_trials >= EVIDENCE_THRESHOLD:
                posterior, objections = _checked_in_full(case, draws, seed, stages)
                loudest = max(loudest or posterior, posterior, key=lambda one: one.log_bayes_factor)
                taken_out = posterior.model.array.warnings[len(array.warnings) :]
                warnings += [f"{name}: {text}" for text in (*objections, *taken_out)]
            row = rows[case.row] = _row(posterior, log_trials)
            rng = job_rng(seed, 9, case.row)
            kept.add(case.row, posterior, _given_mass(posterior, listed[case.row], row, rng), rng)
            stands_out = row["log_bayes_factor_after_trials"] >= EVIDENCE_THRESHOLD
            row["detected"] = stands_out and objections == []
            unconverged += [name] * bool(posterior.doubts)
        table = _table(listed, rows, fitted)
        alarms = trials.run(table, counts, seed, stages) if any(counts) else ()
        warnings += rule_out_chance(table, counts.simulations)

    if loudest is None:
        alone = posterior.model.likeliest_weighting(posterior.marginalised.noise)
        warnings += caveats.noise_misfits(alone, np.zeros(len(array)))
    else:
        warnings += caveats.noise_misfits(loudest.likeliest, loudest.explained)
    warnings += _warnings(table, unconverged, fitted)
    warnings = list(dict.fromkeys([*warnings, *array.warnings]))
    emit(warnings)
    assumptions = (*_assumptions(fitted, listed, masses, table), *_of_ellipses(cases, listed))
    notes = (*array.notes, *getattr(candidates, "notes", ()))
    return TargetedSearch(
        table,
        tuple(warnings),
        assumptions,
        notes,
        {**data_settings(array), **chosen},
        *alarms,
        _draws=kept.table(),
    )


def _checked(candidates: Iterable[Target]) -> list[Target]:
    listed = list(candidates) if isinstance(candidates, Iterable) else [candidates]
    if not all(isinstance(one, Target) for one in listed):
        raise InputError("the candidates are Target records, as read_targets gives from a file")
    check_range("the number of candidates", len(listed), 1, MAX_TARGETS)
    return listed


def _cases(
    model: Model, listed: Sequence[Target], masses: tuple[float, float], eccentric: bool
) -> tuple[list[Case], list[str]]:
    """Those that can be tested, and a warning of the others."""
    cases, untested = [], []
    highest = MAX_CYCLES / model.window.span
    for index, target in enumerate(listed):
        own = with_signal_of(model, target, eccentric)
        case = Case(index, at_epoch(own, target.epoch), target_prior(target, masses, own))
        is_too_fast = case.prior.bounds("frequency")[1] > highest
        if is_too_fast or case.model.allowed_share(case.prior) < LEAST_ALLOWED:
            untested.append(target.name)
        else:
            cases.append(case)
    said = (
        f"a frequency above {highest * 1e9:.3g} nHz, or one that would double before the last TOA "
        f"at any chirp mass of the prior, cannot be tested: {listing(untested)}"
    )
    if not cases:
        raise InputError(said)
    warnings = [said] if untested else []
    if model.signal == EARTH_TERM and (names := [x.name for x in listed if x.eccentricity]):
        warnings.append(
            f"without pulsar terms, these orbits are taken as circular: {listing(names)}"
        )
    return cases, warnings


def _surveyed(
    model: Model, cases: Sequence[Case], draws: int, seed: int, stages: Stages
) -> Iterator[tuple[Case, SampledPosterior]]:
    """In groups whose red noise must reach equally far, so that one fast target slows no other."""
    groups: dict[tuple[Model, Signal], list[Case]] = {}
    for case in cases:
        highest = case.model.signal.highest_frequency(model.window, case.prior)
        groups.setdefault((model.reaching(highest), case.model.signal), []).append(case)
    for (noise, signal), members in groups.items():
        shared = noise.with_signal(signal)
        dated = [
            case._replace(model=at_epoch(shared, case.model.array.reference_time))
            for case in members
        ]
        yield from zip(
            dated, solve_many(shared, dated, draws, "chirp_mass", seed, stages), strict=True
        )


def _checked_in_full(
    case: Case, draws: int, seed: int, stages: Stages
) -> tuple[SampledPosterior, list[str]]:
    """The posterior of a candidate that stands out, and the objections to it."""

    def solved(model: Model) -> SampledPosterior:
        asked = model, case.prior, job_rng(seed, 2, case.row), SamplerSettings(draws)
        return solve(*asked, with_signals=True, limit_on="chirp_mass", stages=stages)

    posterior, other = solved_apart(solved, case.model, AmplitudePrior.log_uniform())
    if (log_b := posterior.log_bayes_factor) < EVIDENCE_THRESHOLD:
        return posterior, []
    rivals = rivals_of(posterior, posterior.frequency, None, other)
    return posterior, check_detection([posterior], log_b, rivals).objections


def _row(posterior: SampledPosterior, log_trials: float) -> dict[str, Any]:
    model, (lightest, top) = posterior.model, posterior.prior.bounds("chirp_mass")
    flat = posterior.under_flat_prior("chirp_mass")
    tops = np.minimum(top, heaviest(model, flat["frequency"], flat.columns.get("eccentricity")))
    limit = float(flat.quantiles("chirp_mass", LEVEL))
    at_the_top = flat.weights @ (flat["chirp_mass"] > 0.9 * tops) > _AT_THE_TOP
    return {
        "log_bayes_factor": posterior.log_bayes_factor,
        "log_bayes_factor_error": posterior.error,
        "log_bayes_factor_after_trials": posterior.log_bayes_factor - log_trials,
        "chirp_mass_limit": limit,
        "h_limit": float(flat.quantiles("amplitude", LEVEL)) / 2,
        "chirp_mass_limit_error": flat.error_of_limit("chirp_mass", LEVEL),
        "h_limit_error": flat.error_of_limit("amplitude", LEVEL) / 2,
        "prior_left_out": 1 - posterior.allowed_share,
        "set_by_prior": bool(at_the_top or limit < _CLEAR_OF_MINIMUM * lightest),
    }


def _given_mass(
    posterior: SampledPosterior, target: Target, row: dict[str, Any], rng: np.random.Generator
) -> GivenTotalMass | None:
    """For a target with a total mass, whose findings go into its ``row``.

    Binaries beyond the prior's top are ruled out only if those just below it are.
    """
    lightest = posterior.prior.bounds("chirp_mass")[0]
    if target.total_mass is None or row["chirp_mass_limit"] < _CLEAR_OF_MINIMUM * lightest:
        return None
    given = GivenTotalMass(posterior, target, rng)
    row.update(given.evidence(), **({} if row["set_by_prior"] else given.limit()))
    return given


def _table(listed: Sequence[Target], rows: dict[int, dict[str, Any]], model: Model) -> Table:
    columns, found = listed_columns(listed), next(iter(rows.values()))
    of_mass = dict.fromkeys(OF_TOTAL_MASS if "total_mass" in columns else (), np.nan)
    for name, value in {**found, **of_mass}.items():
        columns[name] = np.full(len(listed), False if isinstance(value, bool) else np.nan)
        columns[name][list(rows)] = [row.get(name, np.nan) for row in rows.values()]
    columns["blind"] = np.zeros(len(listed), bool)
    columns["blind"][list(rows)] = is_blind(
        model.plain_weighting(), columns["frequency"][list(rows)]
    )
    columns["rest_chirp_mass_limit"] = columns["chirp_mass_limit"] / (1 + columns["redshift"])
    return described_table(columns, COLUMNS)


def _warnings(table: Table, unconverged: list[str], model: Model) -> Iterator[str]:
    tested = table[np.isfinite(table["log_bayes_factor"])]
    limits, frequencies = np.array(tested["chirp_mass_limit"]), np.array(tested["frequency"])
    has_drifted = model.signal.is_unmodelled(model.window, limits, frequencies)
    is_lucky = (tested["log_bayes_factor"] >= EVIDENCE_THRESHOLD) & (
        tested["log_bayes_factor_after_trials"] < EVIDENCE_THRESHOLD
    )
    for names, text in [
        (tested["name"][is_lucky], "ln B is 3 or more, but not after the list's trials factor"),
        (unconverged, "too few draws count: compare with another seed, or use more noise samples"),
        (tested["name"][tested["blind"]], "the timing fit absorbs a signal of this frequency"),
        (tested["name"][tested["set_by_prior"]], "the limits are set by the prior's bounds"),
        (tested["name"][has_drifted], "a binary at the limit would drift, which is not modelled"),
    ]:
        if len(names):
            yield f"{text}: {listing(names)}"


def _of_ellipses(cases: Sequence[Case], listed: Sequence[Target]) -> list[str]:
    if not (own := [case for case in cases if case.model.signal == ECCENTRIC]):
        return []
    signal, prior = ECCENTRIC.assumptions(own[0].model.array)[:2]
    names = listing([listed[case.row].name for case in own])
    said = [f"but for {names}: {signal}", prior, f"that prior leaves out {ECCENTRIC.left_out}"]
    if any(listed[case.row].total_mass for case in own):
        said.append("a listed total mass is used for the chirp mass, and not for the precession")
    return said


def _assumptions(
    model: Model, listed: Sequence[Target], masses: tuple[float, float], table: Table
) -> tuple[str, ...]:
    prior = "the chirp mass, as observed, is from {:g} to {:g} solar masses".format(*masses)
    if (table["prior_left_out"] > 0).any():
        prior += f", less {model.signal.left_out}"
    said = [model.signal.in_words, *model.assumptions[1:], prior]
    if undated := sum(target.epoch is None for target in listed):
        mjd = data_settings(model.array)["reference_mjd"]
        said.append(f"frequencies that have no epoch ({undated:,}) hold at MJD {mjd:.0f}")
    if unsure := sum(bool(one.total_mass) and one.total_mass_error is None for one in listed):
        said.append(
            f"total masses that have no error ({unsure:,}) are good to {MEASURED_SCATTER} dex"
        )
    return tuple(said)
