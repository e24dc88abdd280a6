"""A search over frequency and sky, with its significance and its upper limits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan import candidates, evidence, grid
from bilby_nullstream.analyses.scan.limits import Limits, upper_limits
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.scan.significance import MAX_TRIALS, FalseAlarm
from bilby_nullstream.analyses.scan.spectrum import TRIALS_NSIDE, Search
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import check_range, check_seed
from bilby_nullstream.inference.posterior import MixturePosterior
from bilby_nullstream.inference.rechecks import EarthTermRechecks
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior, as_amplitude_prior
from bilby_nullstream.results.caveats import EVIDENCE_THRESHOLD
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import summarise
from bilby_nullstream.sky.mixing import is_resolved, mix_maps
from bilby_nullstream.sky.refinement import check_nside

FALSE_ALARM_THRESHOLD = 0.01
MAX_GRID_POINTS = 100_000_000  # pixels × the larger of frequencies and pulsars


@takes_quantities(
    frequency_range="Hz", frequencies="Hz", chirp_mass="solMass", limit_frequency="Hz"
)
def scan(
    array: PulsarArray,
    frequency_range: tuple[float, float] | None = None,
    *,
    frequencies: Sequence[float] | Array | None = None,
    nside: int | None = None,
    prior: AmplitudePrior | str | None = None,
    simulations: int = 200,
    scrambles: int = 100,
    limits: bool = True,
    chirp_mass: float = 1e9,
    limit_frequency: float | None = None,
    seed: int | None = 0,
    workers: Workers = 1,
    progress: bool = False,
) -> Scan:
    """Search over frequency and sky for a binary's Earth term, and set upper limits.

    A free background or noise draws are marginalised in the Bayes factors, the map and the limits.
    2Fe and the false alarms use the most probable noise model.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    frequency_range : (float, float) or Quantity, optional
        The band to search, in Hz: by default from 1/span to 100 nHz. Its grid adapts to the data.
    frequencies : array or Quantity, optional
        The frequencies to search, in Hz, in place of ``frequency_range``.
    nside : int, optional
        Make a flat HEALPix map of this resolution, a power of two. By default the map is adaptive.
    prior : AmplitudePrior or str, optional
        The prior on the amplitude: a record, ``"flat"`` or ``"log-uniform"`` (the default).
    simulations, scrambles : int
        How many simulations of the noise, and shuffles of the pulsars' positions, go into the two
        false-alarm probabilities. 0 leaves one out.
    limits : bool
        Set 95% upper limits, under a flat prior with the same maximum as ``prior``.
    chirp_mass : float or Quantity
        In solar masses. The limits give the distance within which such a binary is excluded.
    limit_frequency : float or Quantity, optional
        The frequency of the limits over the sky, in Hz. By default, the most sensitive.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
        They share the noise draws.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Scan
        The spectrum, its candidates, the map and the limits.
    """
    check_array(array).check_can_localise()
    prior, seed = as_amplitude_prior(prior or "log-uniform"), check_seed(seed)
    if frequencies is None:
        even = grid.even_frequencies(array.span, frequency_range)
    elif frequency_range is not None:
        raise InputError("give a frequency_range or frequencies, not both")
    else:
        even = grid.given_frequencies(frequencies)
    _check_sizes(array, len(even), nside, simulations, scrambles)
    check_range("the chirp mass in solar masses", chirp_mass, 1e3, 1e12)
    if limit_frequency is not None:
        check_range("the frequency of the sky's limits in Hz", limit_frequency, even[0], even[-1])

    search = Search(array, even, prior, nside, workers, progress)
    if frequencies is None:
        search.refine()
    noise, fixed, searched, blind = search.noise, search.fixed, search.frequencies, search.blind
    log_weights = grid.log_prior_weights(searched, blind)
    maps = evidence.frequency_maps(noise, log_weights, prior, nside, progress)
    skymap = mix_maps(maps, log_weights)
    skymap.meta["frequency_range"] = [float(even[0]), float(even[-1])]
    spectrum = search.table(np.array([each.log_bayes_factor for each in maps]), log_weights)
    peaks = candidates.find_peaks(searched, np.array(spectrum["two_fe"]), blind, array.span)
    found = candidates.candidate_table(spectrum, peaks, fixed, between=frequencies is None)
    alarms = search.false_alarms(simulations, scrambles, seed, peaks, found)
    found = found[np.argsort(-found["two_fe"], kind="stable")]
    bounds = None
    if limits:
        bounds = upper_limits(noise, blind, prior.maximum, chirp_mass, limit_frequency, progress)

    log_b = skymap.log_bayes_factor or 0.0
    by_chance = alarms[0] and alarms[0].louder and alarms[0].probability > FALSE_ALARM_THRESHOLD
    detected = log_b >= EVIDENCE_THRESHOLD and not by_chance
    coarse = nside is not None and not is_resolved(skymap)
    one_model = "2Fe, the null test and the false alarms use the most probable noise model"
    summary = summarise(
        fixed.weighting,
        skymap,
        float(found["frequency"][0]),
        prior=prior,
        array=array,
        rechecks=EarthTermRechecks(noise, prior, np.array(spectrum["probability"])),
        warnings=[*noise.warnings, *_warnings(spectrum, found, log_b, detected, coarse)],
        assumptions=[] if search.is_fixed else [one_model],
        settings={
            "frequency_range": (even[0], even[-1]),
            "frequencies": len(searched),
            "nside": nside,
            "seed": seed,
        },
        details={"detected": detected, **_details(alarms, bounds), **noise.details},
    )
    summary = replace(summary, two_fe=float(found["two_fe"][0]))
    seen = np.flatnonzero(~blind)
    parts = [noise.posterior(prior, frequency_index=int(index)) for index in seen]
    located = Localisation(skymap, summary, array, MixturePosterior(parts, log_weights[seen]))
    shares, rng = np.array(spectrum["probability"]), job_rng(seed, 2)
    located.draws = evidence.draw_over_frequencies(noise, maps, shares, prior, rng)
    return Scan(located, spectrum, found, *alarms, bounds)


def _check_sizes(array: PulsarArray, count: int, nside: int | None, *trials: int) -> None:
    for name, number in zip(("simulations", "scrambles"), trials, strict=True):
        check_range(f"the number of {name}", number, 0, MAX_TRIALS)
    pixels = 12 * 4 ** check_nside(nside) if nside is not None else 12 * TRIALS_NSIDE**2
    if pixels * max(count, 5 * len(array)) > MAX_GRID_POINTS:
        raise InputError(
            f"nside {nside} is too fine for a search of {count:,} frequencies and {len(array)} "
            "pulsars; leave it out, and the maps are refined only where they need to be"
        )


def _details(alarms: Sequence[FalseAlarm | None], limits: Limits | None) -> dict[str, Any]:
    details: dict[str, Any] = {}
    for name, alarm in zip(("simulations", "scrambles"), alarms, strict=True):
        details[name] = alarm and {
            "trials": len(alarm.trials),
            "louder": alarm.louder,
            "false_alarm_probability": alarm.probability,
        }
    details["best_earth_term_limit"] = limits and {
        "chirp_mass": limits.chirp_mass,
        **{name: limits.best[name] for name in limits.by_frequency.colnames},
    }
    return details


def _warnings(
    spectrum: Table, found: Table, log_b: float, detected: bool, coarse: bool
) -> Iterator[str]:
    if log_b >= EVIDENCE_THRESHOLD and not detected:
        yield "ln B favours a signal, but simulated noise is often as loud: this is no detection"
    if coarse:
        yield "the map's pixels are too coarse for its peak: leave out nside for an adaptive map"
    if detected and found["note"][0] == "edge":
        yield (
            "the loudest peak is at the edge of what was searched, so its true frequency may lie "
            "beyond. At the lowest frequencies, suspect red noise that is not modelled"
        )
    hidden = spectrum[spectrum["blind"]]
    if len(hidden) and hidden["two_fe"].max() > found["two_fe"][0] + 10:
        frequency = hidden["frequency"][hidden["two_fe"].argmax()]
        yield f"the largest 2Fe is at {frequency * 1e9:.4g} nHz, which is blind and so not ranked"
