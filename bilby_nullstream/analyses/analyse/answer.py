"""An analysis's findings in plain words."""

from collections.abc import Iterator, Mapping
from typing import Any

from bilby_nullstream.analyses.hosts.result import Hosts
from bilby_nullstream.analyses.scan.result import Scan
from bilby_nullstream.analyses.validate.result import Validation
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.physics.correlations import CORRELATIONS, PATTERNS
from bilby_nullstream.results.answer import summary_answer, where_it_is
from bilby_nullstream.results.sky_result import Localisation


def answer(
    verdict: str,
    search: Scan,
    validation: Validation | None,
    hosts: Hosts | None,
    comparison: Localisation | None,
) -> Iterator[str]:
    """A few sentences about an analysis's stages, the gravest first."""
    yield from _of_the_binary(verdict, search, validation)
    yield from search._false_alarms.sentences()
    yield from search._second_answer()
    if hosts is not None:
        yield "Hosts were ranked for source 1. " * search._has_two + hosts._leader_text()
    if comparison is not None:
        yield from _of_the_background(comparison.summary.details, search)
    if errors := search.settings["shared_errors"]:
        named = " and ".join(PATTERNS[one.kind].name for one in errors)
        yield f"All of this allows for {named}."
    if search.limits is not None and verdict != "binary":
        best = search.limits.best
        error = f" ± {best['h_limit_error']:.1g}"
        where = f"at {best['frequency'] * 1e9:.3g} nHz"
        where += ", the most sensitive frequency" if len(search.spectrum) > 1 else ""
        edge = ", but that only reflects the prior's edge" if best["set_by_prior"] else ""
        limit = f"{best['h_limit']:.2g}{error}"
        yield f"The 95% upper limit on a binary's strain is {limit} {where}{edge}."
    if validation is not None and validation.release_dropout:
        yield _without_each_release(validation.release_dropout)


def _without_each_release(log_b: Mapping[str, float]) -> str:
    each = ", ".join(f"{value:z.1f} without {name}" for name, value in log_b.items())
    needed = " and on ".join(name for name, value in log_b.items() if value < EVIDENCE_THRESHOLD)
    verdict = f"rests on {needed}" if needed else "survives the loss of any one release"
    return f"The evidence {verdict}: with the frequency fixed, ln B = {each}."


def _of_the_binary(verdict: str, search: Scan, validation: Validation | None) -> Iterator[str]:
    summary = search.summary
    evidence = f"ln B = {search.log_bayes_factor:.1f}"
    candidate = f"at {search.frequency * 1e9:.3g} nHz ({evidence})"
    if not summary.has_evidence:
        yield from summary_answer(summary, search._band)
        return
    if verdict == "binary":
        reason = validation.reason if validation else summary.details["imitators"]["reason"]
        yield f"There is {summary.settings['signal']} {candidate}."
        yield f"It does not rest on any one pulsar, and {reason}."
    elif verdict == "no detection":
        reasons = summary.objections or [
            validation.reason if validation else "it failed its checks"
        ]
        yield f"No detection: something stands out {candidate}, but {'; and '.join(reasons)}."
        return
    else:
        reason = "; and ".join(summary.objections) or (
            validation.reason if validation else "its validation did not finish"
        )
        yield f"There is a candidate {candidate}, which is not confirmed: {reason}."
    if not search._has_two:
        yield where_it_is(summary)


def _of_the_background(details: dict[str, Any], search: Scan) -> Iterator[str]:
    """Beside the binary if there is evidence for one, which would otherwise pass for it."""
    case = "with_binary" if search.summary.has_evidence else "without_binary"
    log_z = {name: cases[case].value for name, cases in details["evidences"].items()}
    if "uncorrelated_background" not in log_z:
        return
    alone, common = log_z["pulsar_noise"], log_z["uncorrelated_background"]
    log_b = log_z.get("correlated_background", common) - alone
    evidence = f"ln B = {log_b:.1f} against the pulsars' own noise"
    if max(log_b, common - alone) < EVIDENCE_THRESHOLD:
        yield f"There is no evidence for a background ({evidence})."
        return
    size = "free spectrum"
    if marginals := search.summary.details.get("background_posterior"):
        interval = getattr(marginals["log10_amplitude"], case)
        size = "log10 A = {1:.2f} ({0:.2f} to {2:.2f}, 90%)".format(*interval)
    kind = CORRELATIONS[search.settings["background"].correlations].name.partition(" ")[2]
    if "correlated_background" not in log_z:
        yield f"There is a background, or other common red noise ({evidence}), of {size}."
    elif (gain := alone + log_b - common) >= EVIDENCE_THRESHOLD:
        yield (
            f"There is a background ({evidence}), of {size}. Its {kind} correlations are "
            f"favoured, by ln B = {gain:.1f}."
        )
    else:
        yield (
            f"There is a background, or other common red noise (ln B = {common - alone:.1f} "
            f"against the pulsars' own noise), of {size}. Its {kind} correlations are not "
            f"established (ln B = {gain:.1f})."
        )
