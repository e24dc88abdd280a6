"""What the readers assumed, missed or did not understand."""

import re
from collections.abc import Iterable, Sequence

_DATED = "when these data were first read, "


class Notes:
    """Collects remarks, so that one made of many pulsars takes one line."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}
        self._warnings: set[str] = set()
        self._inherited: dict[str, None] = {}

    def add(self, remark: str, *subjects: str) -> None:
        """Record a remark, and the pulsars, keys or files that it is about."""
        self._subjects.setdefault(remark, {}).update(dict.fromkeys(subjects))

    def add_each(self, remark: str, subjects: Iterable[str]) -> None:
        """Record a remark only if there is something that it is about."""
        for subject in subjects:
            self.add(remark, subject)

    def warn(self, remark: str, *subjects: str) -> None:
        """Record a remark that casts doubt on every result. It should give the effect."""
        self._warnings.add(remark)
        self.add(remark, *subjects)

    def extend(self, other: "Notes") -> None:
        """Take over another collection's remarks."""
        for remark, subjects in other._subjects.items():
            self.add(remark, *subjects)
        self._warnings |= other._warnings
        self._inherited |= other._inherited

    def inherit(self, notes: Iterable[str], warnings: Iterable[str]) -> None:
        """Record the lines of an earlier reading, which this one may make false."""
        for record, lines in [(self.add, notes), (self.warn, warnings)]:
            for line in lines:
                record(line)
                self._inherited[line] = None

    def mentions(self, pattern: str) -> bool:
        """Whether a remark of this reading matches."""
        return any(re.search(pattern, line) for line in self._subjects.keys() - self._inherited)

    def forget_inherited(self, pattern: str) -> None:
        """Drop the inherited lines that match."""
        for line in [line for line in self._inherited if re.search(pattern, line)]:
            del self._inherited[line], self._subjects[line]

    def date_inherited(self) -> None:
        """Say of each inherited line that lists pulsars or keys that it is from before."""
        for line in [line for line in self._inherited if ": " in line and _DATED not in line]:
            del self._inherited[line], self._subjects[line]
            (self.warn if line in self._warnings else self.add)(_DATED + line)
            self._inherited[_DATED + line] = None

    def lines(self, pulsars: Sequence[str] = ()) -> tuple[str, ...]:
        """One line a note. A long list of ``pulsars`` is given by those that it lacks."""
        return self._lines(pulsars, are_warnings=False)

    def warning_lines(self, pulsars: Sequence[str] = ()) -> tuple[str, ...]:
        """One line a warning, likewise."""
        return self._lines(pulsars, are_warnings=True)

    def _lines(self, pulsars: Sequence[str], are_warnings: bool) -> tuple[str, ...]:
        return tuple(
            f"{remark}: {_listing(list(subjects), pulsars)}" if subjects else remark
            for remark, subjects in self._subjects.items()
            if (remark in self._warnings) == are_warnings
        )


def _listing(subjects: list[str], pulsars: Sequence[str]) -> str:
    if len(subjects) > 3 and set(subjects) <= set(pulsars):
        others = sorted(set(pulsars) - set(subjects))
        if not others:
            return f"all {len(pulsars)} pulsars"
        if 2 * len(others) < len(subjects):
            return f"all pulsars but {', '.join(others)}"
    return ", ".join(subjects)
