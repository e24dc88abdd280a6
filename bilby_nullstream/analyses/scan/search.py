"""The search for one binary: its spectrum, its candidates, its limits and its summary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from bilby_nullstream._text import listing
from bilby_nullstream.analyses.scan import candidates
from bilby_nullstream.analyses.scan.following import Searched
from bilby_nullstream.analyses.scan.limits import Limits, rough_limits, upper_limits
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.scan.significance import FalseAlarm
from bilby_nullstream.analyses.scan.spectrum import false_alarms, spectrum_table
from bilby_nullstream.inference.solve.sampled_posterior import UNCONVERGED
from bilby_nullstream.inference.solve.solve import is_hopeless
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, SpectrumRow
from bilby_nullstream.results.objections import rivals_of
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import mapped, summarise
from bilby_nullstream.signals.circular.earth_term.spectrum import TwoFeSpectrum

FALSE_ALARM_THRESHOLD = 0.01
_BY_CHANCE = "ln B favours a signal, but simulated noise is often as loud: this is no detection"
_MOST_PROBABLE_NOISE = "2Fe, the null test and the false alarms use the most probable noise model"


def search_for_one(searched: Searched, stages: Stages) -> Scan:
    request, search, posterior, other = searched
    model, rows, peaks = posterior.model, posterior.spectrum(), posterior.peaks()
    fixed = TwoFeSpectrum(posterior.likeliest, request.nside)
    spectrum = spectrum_table(rows, fixed, request)
    found = candidates.peak_table(spectrum, peaks, fixed)
    stretches = [(rows[peak.rows][0].bounds[0], rows[peak.rows][-1].bounds[1]) for peak in peaks]
    # The trials keep the even grid, since a finer one would be fitted to the data alone.
    tried = search.frequencies[~search.is_blind]
    alarms = false_alarms(fixed, tried, request, stretches, found, stages.progress)
    limits = upper_limits(posterior, rows, request, stages) if request.limits else None
    maps, frequency = mapped(posterior, request.nside), peaks[0].frequency
    maps.skymap.meta["frequency_range"] = request.frequencies[[0, -1]].tolist()
    has_evidence = posterior.log_bayes_factor >= EVIDENCE_THRESHOLD
    # A model with no rivals has only the simulations to answer to.
    is_common = alarms[0] and alarms[0].louder and alarms[0].probability > FALSE_ALARM_THRESHOLD
    by_chance = bool(is_common and has_evidence and not model.follows_up)
    detected = has_evidence and not by_chance
    summary = summarise(
        posterior,
        maps,
        frequency,
        prior=request.prior,
        rivals=rivals_of(posterior, frequency, request.prior, other) if model.follows_up else None,
        warnings=[*[_BY_CHANCE] * by_chance, *candidates.peak_warnings(spectrum, found, detected)],
        assumptions=[] if model.has_fixed_noise else [_MOST_PROBABLE_NOISE],
        settings={
            "frequency_range": tuple(request.frequencies[[0, -1]]),
            "frequencies": len(spectrum),
            "steps_per_bin": request.steps_per_bin,
            "chirp_mass_range": request.chirp_masses,
            **{name: getattr(request, name) for name in ("nside", "seed", "draws", "sources")},
        },
        details={"detected": detected, **_details(alarms, limits)},
    )
    # These come last, and are not stamped on the map: the posterior has its own doubts for that.
    rough = [*_unconverged(rows), *rough_limits(limits)]
    summary = replace(
        summary,
        two_fe=float(found["two_fe"][0]),
        warnings=(*summary.warnings, *rough),
        details={**summary.details, "search_warnings": rough},
    )
    located = Localisation(maps.skymap, summary, model.array, posterior)
    return Scan(located, spectrum, found, *alarms, limits)


def _details(alarms: Sequence[FalseAlarm | None], limits: Limits | None) -> dict[str, Any]:
    found: dict[str, Any] = {
        name: alarm
        and {
            "trials": len(alarm.trials),
            "louder": alarm.louder,
            "false_alarm_probability": alarm.probability,
        }
        for name, alarm in zip(("simulations", "scrambles"), alarms, strict=True)
    }
    found["best_limit"] = limits and {"chirp_mass": limits.chirp_mass, **dict(limits.best)}
    return found


def _unconverged(rows: Sequence[SpectrumRow]) -> Iterator[str]:
    """Bins far below the loudest are left rough on purpose, and their errors say so."""
    loudest = max(row.log_bayes_factor for row in rows)
    rough = [
        f"{1e9 * row.frequency:.3g} nHz"
        for row in rows
        if UNCONVERGED in row.posterior.doubts
        and not is_hopeless(row.log_bayes_factor - loudest, loudest)
    ]
    if rough and len(rows) > 1:
        yield (
            f"the sampler has not converged at {listing(rough)}: compare ln B and the limits "
            "there with those of another seed"
        )
