"""After a detection: is there another binary in what the first one leaves?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bilby_nullstream._errors import option
from bilby_nullstream.inference.search.source_subtraction import LOG_LABELS
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.results.result import emit
from bilby_nullstream.results.sky_result import Localisation


class SecondBinary(NamedTuple):
    """ln B of two binaries against one, and the second's likeliest frequency in Hz.

    ``error`` is None for a second look, whose ln B is an estimate with the first held near its fit.
    ``may_be_pulsar_terms`` says that the first binary's pulsar terms were left in the data.
    """

    log_bayes_factor: float
    frequency: float
    error: float | None = None
    may_be_pulsar_terms: bool = False

    @classmethod
    def of_look(cls, look: Posterior) -> SecondBinary:
        log_b = look.log_bayes_factor + LOG_LABELS
        return cls(log_b, look.frequency, None, look.model.signal.has_null_streams)

    @property
    def has_evidence(self) -> bool:
        return self.log_bayes_factor >= EVIDENCE_THRESHOLD

    @property
    def text(self) -> str:
        """The finding, as a clause."""
        value = f"ln B is about {self.log_bayes_factor:z.1f}"
        if self.error is not None:
            value = f"ln B = {self.log_bayes_factor:.1f} ± {self.error:.1f}"
        if not self.has_evidence:
            return f"there is no evidence for a second binary ({value})"
        rival = ", or for the first one's pulsar terms," if self.may_be_pulsar_terms else ""
        return (
            f"there is evidence for a second binary{rival} near {self.frequency * 1e9:.3g} nHz "
            f"({value})"
        )

    @property
    def record(self) -> dict[str, Any]:
        return {**self._asdict(), "has_evidence": self.has_evidence}


def note_second(located: Localisation, second: SecondBinary, doubts: Sequence[str] = ()) -> None:
    """Record it in the search's summary and header, and say if there is evidence."""
    summary, is_circular = located.summary, not located.meta.get("eccentric")
    added = (*_warnings(second, is_circular), *doubts)
    place = len(summary.objections)
    warnings = (*summary.warnings[:place], *added, *summary.warnings[place:])
    details = {**summary.details, "second_binary": second.record}
    located.summary = replace(summary, warnings=warnings, details=details)
    located.meta["warnings"][place:place] = added
    emit(added)


def _warnings(second: SecondBinary, is_circular: bool) -> Iterator[str]:
    if not second.has_evidence:
        return
    if second.error is not None:
        yield f"{second.text}. This map is the louder one's, and each has its own as a source"
        return
    model = f" and {option('pulsar_term', True)}" if second.may_be_pulsar_terms else ""
    advice = f". Search again with {option('sources', 2)}{model}, or under the full model"
    yield (
        f"{second.text}. The search's own map leaves it out, so that region may be wrong"
        + advice * is_circular
    )
