"""A summary in the plain sentences with which a page starts."""

import math
from collections.abc import Iterator

from bilby_nullstream._text import area_text, position_text
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.results.summary import Summary


def summary_answer(summary: Summary, band: str = "") -> Iterator[str]:
    """Whether there is a signal, and where. ``band`` says where a search looked for one."""
    signal, log_b = summary.settings["signal"], summary.log_bayes_factor_log_uniform
    if (log_b := summary.log_bayes_factor if log_b is None else log_b) is None:
        yield "No Bayes factor was computed, so nothing here says that there is a signal."
        return
    at = "" if math.isnan(summary.frequency) else f" at {summary.frequency * 1e9:.4g} nHz"
    if not summary.has_evidence:
        yield (
            f"No detection: there is no evidence for {signal}{f' {band}' if band else at} "
            f"(ln B = {log_b:.1f}, where {EVIDENCE_THRESHOLD:g} would be evidence)."
        )
        return
    found, reasons = f"{at} (ln B = {log_b:.1f})", "; and ".join(summary.objections)
    if summary.detected:
        yield f"There is evidence for {signal}{found}."
    elif summary.is_undecided:
        yield f"There is a candidate{found}, which is not confirmed: {reasons}."
    else:
        yield f"No detection: something stands out{found}, but {reasons or 'it fails its checks'}."
        return
    if summary.area_90 is not None:
        yield where_it_is(summary)


def where_it_is(summary: Summary) -> str:
    """For a summary that has a map."""
    assert summary.area_90 is not None
    digits = max(1, math.ceil(1 - math.log10(summary.area_90) / 2))
    peak = position_text(summary.peak_ra, summary.peak_dec, digits=digits)
    return f"Its likeliest position is {peak}, and its 90% region is {area_text(summary.area_90)}."
