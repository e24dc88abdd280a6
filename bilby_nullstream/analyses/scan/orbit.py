"""After evidence for a circular binary: is it one eccentric orbit, or two binaries, or as found?"""

import math
from dataclasses import replace

from bilby_nullstream.analyses.scan.following import Searched
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.scan.second_look import SecondBinary
from bilby_nullstream.analyses.scan.two_sources import in_place_of, noted, with_both, with_second
from bilby_nullstream.inference.search.harmonics import eccentric_orbit, may_be_harmonics
from bilby_nullstream.inference.search.source_subtraction import (
    InBins,
    look_again,
    loudest_peak,
)
from bilby_nullstream.inference.solve.noise_posterior import LEVELS
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import with_signals
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.results.objections import rivals_of
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import mapped, summarise
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC

_STILL_CIRCULAR = "the spectrum, the limits and any p-values are those of a circular binary"
_OF_IMITATORS = "its imitators were tried only as sinusoids, at its loudest harmonic"


def with_orbit(found: Scan, searched: Searched, stages: Stages, always: bool) -> Scan:
    """With any second binary, unless one eccentric orbit explains both.

    It is asked whether the orbit is eccentric ``always``, or else only of two binaries that could
    be its harmonics.
    """
    request, _, one, other = searched
    looks = request.sources == 2 or found.detected or found.summary.is_undecided
    if not one.model.signal.settings["pulsar_term"]:
        return with_second(found, searched, stages) if looks else found
    one = with_signals(one, job_rng(request.seed, 2))
    if one.model.signal == ECCENTRIC:
        return noted(found, _look_beyond(one, one, searched, stages)) if looks else found

    orbit, log_b = None, one.log_bayes_factor
    if found.summary.has_evidence and (always or (other and other.is_eccentric)):
        orbit = _orbit(one, searched, stages)
    is_better = orbit is not None and orbit.log_bayes_factor - log_b >= EVIDENCE_THRESHOLD
    if not (looks or is_better):
        return _recorded(found, orbit, one) if orbit else found
    look = look_again(one, stages, job_rng(request.seed, 5))
    second, span = SecondBinary.of_look(look), one.model.window.span
    if not orbit and second.has_evidence and may_be_harmonics(one.frequency, look.frequency, span):
        orbit = _orbit(one, searched, stages)
    gain = orbit.log_bayes_factor - log_b if orbit else -math.inf

    def is_one_orbit(second: SecondBinary | None) -> bool:
        of_two = second.log_bayes_factor if second else -math.inf
        return gain >= max(EVIDENCE_THRESHOLD, of_two - EVIDENCE_THRESHOLD)

    as_circular = found
    if looks and (request.sources == 2 or not is_one_orbit(second)):
        as_circular = with_both(found, searched, one, look, stages)
        second = as_circular.second or second
    if orbit is None:
        return as_circular
    if not is_one_orbit(second):
        return _recorded(as_circular, orbit, one)
    doubts = []
    if second.has_evidence and second.log_bayes_factor > gain - EVIDENCE_THRESHOLD:
        doubts.append(
            f"two circular binaries, near {one.frequency * 1e9:.3g} and "
            f"{second.frequency * 1e9:.3g} nHz, fit about as well as this eccentric one"
        )
    adopted = replace(
        found, skymap=in_place_of(found.skymap, _located(orbit, searched, doubts, found))
    )
    if second.has_evidence:  # or else even less is left
        second = _look_beyond(orbit, one, searched, stages)
    return noted(_recorded(adopted, orbit, one), second)


def _orbit(circular: SampledPosterior, searched: Searched, stages: Stages) -> InBins:
    request, (low, high) = searched.request, circular.loudest_bin.prior.bounds("frequency")
    density = circular.loudest_bin.mass / math.log(high / low) if high > low else None
    asked = density, request.draws, stages.apart("orbit"), job_rng(request.seed, 7)
    return eccentric_orbit(circular, *asked, to_beat=circular.log_bayes_factor)


def _look_beyond(
    orbit: SampledPosterior, search: SampledPosterior, searched: Searched, stages: Stages
) -> SecondBinary:
    """For a circular binary in the bins of a ``search``, in what an eccentric one leaves."""
    model = orbit.model.with_signal(WITH_PULSAR_TERMS)
    circular = replace(search, model=model, marginalised=orbit.marginalised)
    taken_out = orbit if isinstance(orbit, InBins) else loudest_peak(orbit)
    rng = job_rng(searched.request.seed, 8)
    return SecondBinary.of_look(look_again(circular, stages.apart("beyond"), rng, taken_out))


def _located(orbit: InBins, searched: Searched, doubts: list[str], found: Scan) -> Localisation:
    request, frequency = searched.request, orbit.frequency
    maps = mapped(orbit, request.nside)
    maps.skymap.meta["frequency_range"] = request.frequencies[[0, -1]].tolist()
    other = searched.other
    if other and (
        other.is_eccentric or other.log_bayes_factor < orbit.log_bayes_factor - EVIDENCE_THRESHOLD
    ):
        other = None
    summary = summarise(
        orbit,
        maps,
        frequency,
        prior=request.prior,
        rivals=rivals_of(orbit, frequency, request.prior, other),
        warnings=doubts,
        assumptions=[_STILL_CIRCULAR, _OF_IMITATORS],
        settings={**found.settings, "signal": ECCENTRIC.name},
    )
    return Localisation(maps.skymap, summary, orbit.model.array, orbit)


def _recorded(found: Scan, orbit: InBins, circular: SampledPosterior) -> Scan:
    """With the question's answer in its summary."""
    gain, located = orbit.log_bayes_factor - circular.log_bayes_factor, found.skymap
    record = {
        "log_bayes_factor": gain,
        "error": math.hypot(orbit.error, circular.error),
        "is_adopted": located.posterior is orbit,
        "frequency": orbit.frequency,
        "harmonic": round(2 * circular.frequency / orbit.frequency),
        "eccentricity_5_50_95": orbit.samples.quantiles("eccentricity", LEVELS).tolist(),
    }
    details = {**located.summary.details, "eccentric_orbit": record}
    located.summary = replace(located.summary, details=details)
    return found
