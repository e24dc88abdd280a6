"""A search over frequency and sky, with its significance and its upper limits."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
from threadpoolctl import threadpool_limits

from bilby_nullstream._errors import InputError, ResultWarning, option, refuse_options
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.each_release import compare_releases
from bilby_nullstream.analyses.model_for import chosen_binary, model_for
from bilby_nullstream.analyses.scan import grid
from bilby_nullstream.analyses.scan.following import followed
from bilby_nullstream.analyses.scan.orbit import with_orbit
from bilby_nullstream.analyses.scan.release_limits import limits_to_compare
from bilby_nullstream.analyses.scan.request import Request
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.scan.search import search_for_one
from bilby_nullstream.analyses.scan.significance import (
    SearchTrials,
    simulate_afterwards,
    with_false_alarms,
)
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_draws, check_range, check_seed
from bilby_nullstream.inference.significance.false_alarm import TrialCounts
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.jobs.stages import open_stages
from bilby_nullstream.model.choice import ModelChoice
from bilby_nullstream.model.model import Model
from bilby_nullstream.results.result import emit
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import (
    AmplitudePrior,
    as_amplitude_prior,
)
from bilby_nullstream.signals.eccentric.signal import eccentric_if
from bilby_nullstream.sky.refinement import check_nside

_IN_CLOSED_FORM = TrialCounts(simulations=200, scrambles=100)
_USUAL_NSIDE = 16
_MOST_SAMPLED_FREQUENCIES = 1000
MAX_GRID_POINTS = 100_000_000  # pixels × the larger of frequencies and pulsars


@takes_quantities(
    frequency_range="Hz",
    frequencies="Hz",
    chirp_mass="solMass",
    limit_frequency="Hz",
    chirp_mass_range="solMass",
)
def scan(
    array: PulsarArray,
    frequency_range: tuple[float, float] | None = None,
    *,
    frequencies: Sequence[float] | Array | None = None,
    steps_per_bin: int = 1,
    nside: int | None = None,
    prior: AmplitudePrior | str | None = None,
    model: ModelChoice | str = "full",
    pulsar_term: bool | None = None,
    chirp_mass_range: tuple[float, float] | None = None,
    eccentric: bool | str = False,
    sources: int = 1,
    draws: int = 1000,
    simulations: int | None = None,
    scrambles: int | None = None,
    limits: bool = True,
    all_sky_limits: bool = False,
    chirp_mass: float = 1e9,
    limit_frequency: float | None = None,
    each_release: bool = True,
    seed: int | None = 0,
    journal: PathLike | None = None,
    workers: Workers = 1,
    progress: bool = False,
) -> Scan:
    """Search over frequency and sky for a binary, and set upper limits.

    Whatever is free in the array's noise is marginalised in the Bayes factors, the map and the
    limits. 2Fe uses the most probable noise model. The Earth term alone in
    fixed noise is a closed form, unless there are two sources. Every other model is sampled, in
    bands of about a Fourier bin. There a candidate is followed past the edge of the range, and
    tried against its imitators. What it leaves is searched for a second binary, and if one shows,
    both are solved for, unless they are harmonics of one eccentric orbit, which is then mapped.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    frequency_range : (float, float) or Quantity, optional
        The band to search, in Hz: by default from 1/span to 100 nHz. Its grid adapts to the data.
    frequencies : array or Quantity, optional
        The frequencies to search, in Hz, in place of ``frequency_range``.
    steps_per_bin : int
        How many bands a range has in each Fourier bin, 1/span, up to 32. More give a finer spectrum
        and finer limits, at that many times the cost. The closed form has at least 8 frequencies.
    nside : int, optional
        Make a flat HEALPix map of this resolution, a power of two. By default the map is adaptive.
    prior : AmplitudePrior or str, optional
        The prior on the amplitude: a record, ``"flat"`` or ``"log-uniform"`` (the default).
    model : {"full", "paper"} or ModelChoice
        The full model has pulsar terms, free red noise and a free correlated background, and first
        mends the noise model. The paper's is the Earth term alone, in the noise as given.
    pulsar_term : bool, optional
        Overrule whether the model has pulsar terms, and a frequency that evolves.
    chirp_mass_range : (float, float) or Quantity, optional
        With pulsar terms: the bounds of the chirp mass's log-uniform prior, in solar masses.
        The default is 1e7 to 2e10.
    eccentric : bool or "auto"
        Set the eccentricity free, from 0 to 0.8, in every band. Frequencies are then twice the
        orbit's. "auto" is far quicker: it searches for a circular binary, and after any evidence
        asks whether an eccentric orbit fits better, as :func:`analyse` does.
    sources : {1, 2}
        With 2, solve for two binaries even if no second shows. Each has this search's prior.
    draws : int
        The effective number of posterior draws, if the model is sampled.
    simulations, scrambles : int, optional
        How many times to repeat the search in simulated noise, and with the pulsars' positions
        shuffled, for the p-values of its ln B. The closed form has 200 and 100 unless they are
        given, and a sampled search has none. If its ``simulations`` is left as None, it runs 20
        when the result's ``simulations`` is first read.
    limits : bool
        Set 95% upper limits, under a flat prior with the same maximum as ``prior``.
    all_sky_limits : bool
        Also set a limit in every Fourier bin and pixel.
    chirp_mass : float or Quantity
        In solar masses. The limits give the distance within which such a binary is excluded.
    limit_frequency : float or Quantity, optional
        The frequency of the limits over the sky, in Hz. By default, the most sensitive.
    each_release : bool
        In an array of several releases, also give each one's own limits and map, as ``releases``.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    journal : str or path, optional
        A file that keeps a sampled search's finished jobs, so that a killed run can resume.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
        They share the bands and the trials.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Scan
        The spectrum, its candidates, the map and the limits.
    """
    check_array(array).check_can_localise()
    prior, seed = as_amplitude_prior(prior or "log-uniform"), check_seed(seed)
    choice, binary = chosen_binary(model, pulsar_term)
    masses = binary.chirp_masses(chirp_mass_range)
    if eccentric not in (False, True, "auto"):
        raise InputError(f"{option('eccentric')} is True, False or 'auto', not {eccentric!r}")
    eccentric_if(bool(eccentric), binary)
    signal = eccentric_if(is_eccentric := bool(eccentric) and eccentric != "auto", binary)
    if is_eccentric:
        clashes = {"sources": sources == 2, "all_sky_limits": all_sky_limits}
        refuse_options(f"does not go with {option('eccentric', True)}", **clashes)
    grid.check_steps(steps_per_bin, frequencies is None)
    if frequencies is None:
        even = grid.even_frequencies(array.span, frequency_range, steps_per_bin)
    elif frequency_range is not None:
        raise InputError("give a frequency_range or frequencies, not both")
    else:
        even = grid.given_frequencies(frequencies)
    _check_size(array, len(even), nside)
    counts = TrialCounts.checked(simulations, scrambles)
    check_range("the chirp mass in solar masses", chirp_mass, 1e3, 1e12)
    if limit_frequency is not None:
        check_range("the frequency of the sky's limits in Hz", limit_frequency, even[0], even[-1])
    if all_sky_limits and not limits:
        raise InputError(f"{option('all_sky_limits')} makes no sense with the limits turned off")
    check_draws(draws)
    check_sources(sources)

    whole = Request.prior_over(even, prior, masses)
    chosen = model_for(array, choice, signal, prior=whole, workers=workers, progress=progress)
    if chosen.follows_up or sources == 2:
        bands = len(even) if frequencies is not None else np.ptp(even) * array.span * steps_per_bin
        check_range("the number of sampled frequencies", int(bands), 0, _MOST_SAMPLED_FREQUENCIES)
    else:  # there are no jobs to keep, and no rivals to say more than scrambles do
        journal, counts = None, TrialCounts.checked(simulations, scrambles, _IN_CLOSED_FORM)
    request = Request(
        frequencies=even,
        is_range=frequencies is None,
        nside=nside,
        prior=prior,
        chirp_masses=masses,
        draws=draws,
        limits=limits,
        all_sky_limits=all_sky_limits,
        chirp_mass=chirp_mass,
        limit_frequency=limit_frequency,
        seed=seed,
        sources=int(sources),
        steps_per_bin=int(steps_per_bin),
    )
    identity = {**_identity(chosen, request), **counts.settings} if journal else {}
    with open_stages(journal, identity, workers, progress) as stages, warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)  # a second binary answers some of them
        searched = followed(chosen, request, stages)
        found = search_for_one(searched, stages)
        with threadpool_limits(1):
            found = with_orbit(found, searched, stages, always=eccentric == "auto")
        if each_release and found.skymap.posterior:
            compared = limits_to_compare(searched, found.limits)
            compare_releases(found.skymap, found.skymap.posterior, draws, stages, compared)
        if any(counts):
            found = with_false_alarms(found, SearchTrials(found, stages).false_alarms(counts))
    if simulations is None and not counts.simulations:
        found = replace(found, _simulate=simulate_afterwards)
    emit(found.warnings)
    return found


def _identity(model: Model, request: Request) -> dict[str, object]:
    """All that the journal's jobs depend on."""
    names = ("chirp_masses", "draws", "limits", "all_sky_limits", "limit_frequency", "seed")
    steps = {"steps per bin": request.steps_per_bin} if request.steps_per_bin > 1 else {}
    return {
        "data and noise": fingerprint(model.array),
        "frequencies": fingerprint(request.frequencies, request.is_range),
        **steps,
        "signal": model.signal,
        "amplitude prior": request.prior,
        **{name.replace("_", " "): getattr(request, name) for name in names},
    }


def check_sources(sources: int) -> None:
    if not (isinstance(sources, Integral) and sources in (1, 2)):
        raise InputError(f"{option('sources')} is 1 or 2, not {sources!r}")


def _check_size(array: PulsarArray, count: int, nside: int | None) -> None:
    pixels = 12 * 4 ** check_nside(nside) if nside is not None else 12 * _USUAL_NSIDE**2
    if pixels * max(count, 5 * len(array)) > MAX_GRID_POINTS:
        raise InputError(
            f"nside {nside} is too fine for a search of {count:,} frequencies and {len(array)} "
            "pulsars; leave it out, and the maps are refined only where they need to be"
        )
