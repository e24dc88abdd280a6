"""What a result says of its p-values."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from bilby_nullstream._text import sentence
from bilby_nullstream.inference.significance.false_alarm import FalseAlarm
from bilby_nullstream.report.layout import Row

FALSE_ALARM_THRESHOLD = 0.01
# For each kind of trial: what is tried, its verb, and its verb if it was never as loud.
_SUBJECTS = {
    "simulations": ("noise alone", "is", "was"),
    "scrambles": ("with the pulsars' positions shuffled, the data", "are", "were"),
    "random positions": ("with the targets moved, the data", "are", "were"),
}
_MOST_DIGITS = 6  # no noise model can be trusted beyond one chance in a million


class FalseAlarms(NamedTuple):
    """Either is None if no such trials were made."""

    simulations: FalseAlarm | None = None
    scrambles: FalseAlarm | None = None

    @property
    def p_values(self) -> dict[str, Any]:
        """The one that a summary quotes, which is the simulations' if there are any."""
        alarm = self.simulations or self.scrambles
        return {
            "p_value": alarm.probability if alarm else None,
            "p_value_error": alarm.error if alarm else None,
        }

    @property
    def details(self) -> dict[str, Any]:
        """Each in a few numbers, for a record."""
        return {
            name: alarm
            and {
                "log_bayes_factor": alarm.log_bayes_factor,
                "trials": len(alarm.trials),
                "louder": alarm.louder,
                "false_alarm_probability": alarm.probability,
                "error": alarm.error,
            }
            for name, alarm in zip(self._fields, self, strict=True)
        }

    @property
    def objections(self) -> list[str]:
        """Scrambles raise none, since they keep the power of a real binary."""
        alarm = self.simulations
        return by_chance(alarm.probability, len(alarm.trials)) if alarm else []

    def rows(self) -> Iterator[Row]:
        for alarm in filter(None, self):
            text = f"{_p_value_text(alarm)}: {_count_text(alarm)} reach this ln B"
            yield "False alarm", text

    def sentences(self) -> Iterator[str]:
        """How often noise alone would do this, in plain words."""
        for alarm in filter(None, self):
            subject, present, past = _SUBJECTS[alarm.kind]
            said = f"{present} as loud {_how_often(alarm.probability)}"
            said = said if alarm.louder else f"{past} never as loud"
            yield sentence(f"{subject} {said} ({_count_text(alarm)}: {_p_value_text(alarm)})")
            if alarm is self.simulations and not alarm.louder:
                yield from _beyond_the_trials(alarm)


def _beyond_the_trials(alarm: FalseAlarm) -> Iterator[str]:
    """In noise B is 1 on average, so it exceeds b with a probability of 1/b at the most."""
    once_in = 10 ** min(math.floor(alarm.log_bayes_factor / math.log(10)), _MOST_DIGITS)
    if once_in > len(alarm.trials):
        yield (
            "If the noise model is right, so large a Bayes factor comes by chance less than once "
            f"in {once_in:,} times."
        )


def by_chance(probability: float, trials: int) -> list[str]:
    """An objection to evidence with this p-value, if too many of the trials were as loud."""
    if round(probability * (trials + 1)) - 1 <= FALSE_ALARM_THRESHOLD * trials:
        return []
    return [f"noise alone is as loud {_how_often(probability)}"]


def _how_often(probability: float) -> str:
    if probability > 0.2:
        return f"about {min(probability, 0.99):.0%} of the time"
    return f"about once in {float(f'{1 / probability:.2g}'):,.0f} times"


def _count_text(alarm: FalseAlarm) -> str:
    return f"{alarm.louder:,} of {len(alarm.trials):,} {alarm.kind}"


def _p_value_text(alarm: FalseAlarm) -> str:
    if alarm.error is None:
        return f"p ≤ {alarm.probability:.2g}"
    digits = max(2, -math.floor(math.log10(alarm.error / 2)))
    return f"p = {alarm.probability:.{digits}f} ± {alarm.error:.{digits}f}"
