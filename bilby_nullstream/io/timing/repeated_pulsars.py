"""Finding one pulsar that is given twice under two names, and would count double."""

from collections.abc import Sequence

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.names import NAME_PATTERN, canonical_name
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.timing_data import TimingData
from bilby_nullstream.physics.antenna import unit_vector

_NEAR = np.radians(1)  # a table's position, or an old one, may be rough
_SAME_PLACE = np.radians(0.5 / 3600)  # known pulsars in globular clusters are further apart
_SAME_TIME = 0.05  # seconds, which allows for two versions of the timing model


def without_repeats(data: Sequence[TimingData], notes: Notes) -> list[TimingData]:
    """The pulsars, less any that only repeat part of another's TOAs.

    Two that share TOAs in any other way are refused, and two at one position are warned of.
    """
    real = sorted((x for x in data if not x.simulated), key=lambda x: -len(x.pulsar.toas))
    directions = np.array([unit_vector(item.pulsar.ra, item.pulsar.dec) for item in real])
    dropped: set[str] = set()
    for place, item in enumerate(real):
        angles = np.linalg.norm(directions[:place] - directions[place], axis=1)
        at_same_place = []
        for other in np.flatnonzero(angles < _NEAR):
            whole, part = real[other].pulsar, item.pulsar
            if whole.name in dropped:
                continue
            if not (shared := _shared_toas(whole, part)):
                at_same_place += [whole.name] if angles[other] < _SAME_PLACE else []
            elif shared >= 0.9 * len(part.toas) and len(part.toas) < len(whole.toas):
                remark = "pulsars that repeat some of another's TOAs were left out"
                notes.add(remark, f"{part.name} (part of {whole.name})")
                dropped.add(part.name)
                break
            else:
                raise InputError(
                    f"{whole.name} and {part.name} are one pulsar given twice: {shared} TOAs are "
                    f"in both {real[other].source} and {item.source}; exclude one"
                )
        else:
            for name in at_same_place:
                notes.warn(
                    "pulsars at one position were taken as two, which overstates the evidence if "
                    "they are one",
                    f"{name} and {item.pulsar.name}",
                )
    return [item for item in data if item.pulsar.name not in dropped]


def _shared_toas(whole: Pulsar, part: Pulsar) -> int:
    """How many of ``part``'s TOAs are also ``whole``'s, if the two are one pulsar.

    Equal times are no proof: pulsars of one cluster, or of one simulation, are observed together.
    """
    order = np.argsort(whole.toas)
    starts, ends = (
        np.searchsorted(whole.toas[order], part.toas + shift) for shift in (-_SAME_TIME, _SAME_TIME)
    )
    rows = np.flatnonzero(ends > starts)
    if len(rows) < 5:
        return 0
    if _is_named_after(part.name, whole.name) or _is_named_after(whole.name, part.name):
        return len(rows)
    # Of an observation's channels, each TOA goes with the one nearest in radio frequency.
    groups = (order[starts[row] : ends[row]] for row in rows)
    twins = [
        group[np.abs(whole.radio_frequencies[group] - part.radio_frequencies[row]).argmin()]
        for row, group in zip(rows, groups, strict=True)
    ]
    by_time = np.argsort(part.toas[rows], kind="stable")
    ours, theirs = _jitter(part, rows[by_time]), _jitter(whole, np.array(twins)[by_time])
    return len(rows) if np.median(np.abs(ours - theirs)) < 0.05 * np.median(np.abs(ours)) else 0


def _jitter(pulsar: Pulsar, rows: Array) -> Array:
    """The white noise in these TOAs, which another fit of the timing model hardly changes."""
    return np.diff(pulsar.residuals[rows], 2)


def _is_named_after(name: str, other: str) -> bool:
    """Whether a name is another with something added, as J1713+0747ao is J1713+0747."""
    match = NAME_PATTERN.search(name)
    return match is not None and canonical_name(match[0]) == canonical_name(other)
