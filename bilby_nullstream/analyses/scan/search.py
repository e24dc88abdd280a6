"""The search for one binary: its spectrum, its candidates, its limits and its summary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from bilby_nullstream._text import listing
from bilby_nullstream.analyses.scan import candidates
from bilby_nullstream.analyses.scan.following import Searched
from bilby_nullstream.analyses.scan.limits import rough_limits, upper_limits
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.scan.spectrum import spectrum_table
from bilby_nullstream.inference.solve.sampled_posterior import UNCONVERGED
from bilby_nullstream.inference.solve.solve import is_hopeless
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, SpectrumRow
from bilby_nullstream.results.false_alarms import FalseAlarms
from bilby_nullstream.results.objections import rivals_of
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import mapped, summarise
from bilby_nullstream.signals.circular.earth_term.spectrum import TwoFeSpectrum
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC

_MOST_PROBABLE_NOISE = "2Fe and the null test use the most probable noise model"
_CIRCULAR_OVER_SKY = "the limits and the horizon in each direction are for a circular orbit"


def search_for_one(searched: Searched, stages: Stages) -> Scan:
    request, _, posterior, other = searched
    model, rows, peaks = posterior.model, posterior.spectrum(), posterior.peaks()
    fixed = TwoFeSpectrum(posterior.likeliest, request.nside)
    spectrum = spectrum_table(rows, fixed, request)
    found = candidates.peak_table(spectrum, peaks, fixed)
    limits = upper_limits(posterior, rows, request, stages) if request.limits else None
    maps, frequency = mapped(posterior, request.nside), peaks[0].frequency
    maps.skymap.meta["frequency_range"] = request.frequencies[[0, -1]].tolist()
    detected = posterior.log_bayes_factor >= EVIDENCE_THRESHOLD
    best = limits and {"chirp_mass": limits.chirp_mass, **dict(limits.best)}
    summary = summarise(
        posterior,
        maps,
        frequency,
        prior=request.prior,
        rivals=rivals_of(posterior, frequency, request.prior, other) if model.follows_up else None,
        warnings=[*candidates.peak_warnings(spectrum, found, detected)],
        assumptions=[
            *[_MOST_PROBABLE_NOISE] * (not model.has_fixed_noise),
            *[_CIRCULAR_OVER_SKY] * (model.signal == ECCENTRIC and request.limits),
        ],
        settings={
            "frequency_range": tuple(request.frequencies[[0, -1]]),
            "frequencies": len(spectrum),
            "steps_per_bin": request.steps_per_bin,
            "chirp_mass_range": request.chirp_masses,
            **{name: getattr(request, name) for name in ("nside", "seed", "draws", "sources")},
        },
        details={"detected": detected, **FalseAlarms().details, "best_limit": best},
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
    return Scan(located, spectrum, found, None, None, limits, _posterior=posterior)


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
