"""Several releases as one array, and that array as its releases again."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._text import counted
from bilby_nullstream.data.array import COMMON_LEFT_OUT, Mending, PulsarArray, check_array
from bilby_nullstream.data.data_sets import joined, label, shared_noise, under_all_noise
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.red_noise import FAST_RED
from bilby_nullstream.data.source import injected_into_all

_JOINING = "joining"  # the topic of the lines that are made anew whenever releases are joined


def join_releases(releases: Mapping[str, PulsarArray]) -> PulsarArray:
    """One array, from releases that have no TOA in common. Their order makes no difference."""
    if len(releases) == 1:
        return next(iter(releases.values()))
    releases = dict(sorted(releases.items()))
    arrays = list(releases.values())
    data_sets = defaultdict(list)
    for name, array in releases.items():
        for pulsar in array:
            data_sets[canonical_name(pulsar.name)].append(replace(pulsar, release=name))
    pulsars = [joined(data_sets[name]) for name in sorted(data_sets)]

    background = one_setting(arrays, "background")
    shared = sum(bool(pulsar.data_sets) for pulsar in pulsars)
    note = (
        f"{', '.join(releases)} were joined, with {counted(shared, 'pulsar')} in more than one. "
        "Each data set keeps its own timing model and noise, but a pulsar has one red noise: "
        "unless that is free, it is that of its longest data set which has any"
    )
    doubts = _ephemeris_doubts(releases)
    warnings = _lines({name: array.warnings for name, array in releases.items()})
    topics = {
        text: topic
        for name, array in releases.items()
        for line, topic in array.topics.items()
        for text in (line, f"{name}: {line}")
    }
    times = {array.reference_time for array in arrays}
    return PulsarArray(
        pulsars,
        background,
        times.pop() if len(times) == 1 else math.nan,
        simulated=all(array.simulated for array in arrays),
        notes=(note, *_lines({name: array.notes for name, array in releases.items()})),
        warnings=(*doubts, *(x for x in warnings if not (background and COMMON_LEFT_OUT in x))),
        red_noise=one_setting(arrays, "red_noise"),
        mending=_joined_mending(releases, pulsars),
        topics=topics | dict.fromkeys([note, *doubts], _JOINING),
        injected=injected_into_all([array.injected for array in arrays]),
        shared_errors=one_setting(arrays, "shared_errors") or (),
    )


def split_releases(array: PulsarArray) -> dict[str, PulsarArray]:
    """The releases of a combined array. To leave one out, :func:`combine` the others.

    Parameters
    ----------
    array : PulsarArray
        From :func:`combine`, or read from several releases.

    Returns
    -------
    dict of str to PulsarArray
        By name, each with the whole array's background and reference time. An array that was not
        combined is its own only release.
    """
    if len(check_array(array).releases) == 1:
        return {array.releases[0]: array}
    data_sets = [one for pulsar in array for one in _data_sets(pulsar, array.simulated)]
    prefixes = tuple(f"{name}: " for name in array.releases)

    def release(name: str) -> PulsarArray:
        def own(lines: Sequence[str]) -> dict[str, str]:
            return {
                line.removeprefix(f"{name}: "): line
                for line in lines
                if line.startswith(f"{name}: ") or not line.startswith(prefixes)
                if array.topics.get(line) != _JOINING
            }

        notes, warnings = own(array.notes), own(array.warnings)
        lines = (notes | warnings).items()
        mending = array.mending.releases.get(name, Mending())
        return replace(
            array,
            pulsars=[one for one in data_sets if one.release == name],
            notes=tuple(notes),
            warnings=tuple(warnings),
            mending=replace(mending, checked=array.mending.checked),
            topics={line: array.topics[full] for line, full in lines if full in array.topics},
        )

    return {name: release(name) for name in array.releases}


def pulsars_of(array: PulsarArray, release: str) -> PulsarArray:
    """Only a release's data sets, for their number, positions and times."""
    return PulsarArray([x for one in array for x in one.data_sets or [one] if x.release == release])


def side_by_side(array: PulsarArray) -> PulsarArray:
    """Each data set as a pulsar of its own, named with its release, for tables and figures."""
    if len(array.releases) == 1:
        return array
    data_sets = [one for pulsar in array for one in _data_sets(pulsar, array.simulated)]
    return replace(array, pulsars=[replace(one, name=label(one)) for one in data_sets])


def one_setting(arrays: Sequence[PulsarArray], name: str) -> Any:
    """The ``background``, ``red_noise`` or ``shared_errors`` of those arrays that have one."""
    found = {repr(value): value for array in arrays if (value := getattr(array, name))}
    if len(found) > 1:
        what = {"background": "backgrounds", "red_noise": "free red noise"}.get(name, name)
        raise InputError(f"the arrays have different {what}; give one for them all")
    return next(iter(found.values()), None)


def _data_sets(pulsar: Pulsar, simulated: bool) -> list[Pulsar]:
    """With their releases' red noise, unless the shared one was changed or has been drawn from."""
    if not pulsar.data_sets:
        return [pulsar]
    if any(term.name != FAST_RED for term in pulsar.noise.extra):
        raise InputError(f"{pulsar.name}: its data sets share extra noise, so cannot be parted")
    is_unchanged = not simulated and pulsar.noise == shared_noise(pulsar.data_sets)
    is_as_released = is_unchanged or pulsar.noise.extra  # which a model made of the red noise
    data_sets = pulsar.data_sets if is_as_released else under_all_noise(pulsar)
    return [replace(one, distance=pulsar.distance) for one in data_sets]


def _lines(by_release: Mapping[str, Sequence[str]]) -> list[str]:
    """Each after its release's name, unless they all have it."""
    common = set.intersection(*map(set, by_release.values()))
    own = [f"{name}: {x}" for name, lines in by_release.items() for x in lines if x not in common]
    return [*dict.fromkeys(x for x in next(iter(by_release.values())) if x in common), *own]


def _ephemeris_doubts(releases: Mapping[str, PulsarArray]) -> list[str]:
    """Refuse ephemerides that differ, and warn of any that are not known."""
    used = {name: {one.ephemeris for one in array} for name, array in releases.items()}
    if len(set.union(*used.values()) - {""}) > 1:
        each = [
            f"{' and '.join(sorted(x - {''}))} in {name}" for name, x in used.items() if x - {""}
        ]
        raise InputError(
            f"the releases have different solar-system ephemerides ({', '.join(each)}), whose "
            f"difference would pass for a signal; read par and tim files with {option('ephemeris')}"
        )
    unknown = [name for name, array in releases.items() if "" in used[name] and not array.simulated]
    doubt = (
        f"the solar-system ephemeris of {', '.join(unknown)} is not known. If the releases' "
        f"differ, that can pass for a signal; state it with {option('ephemeris')}"
    )
    return [doubt] if unknown else []


def _joined_mending(releases: Mapping[str, PulsarArray], pulsars: Sequence[Pulsar]) -> Mending:
    names = {canonical_name(pulsar.name): pulsar.name for pulsar in pulsars}
    each = {name: array.mending for name, array in releases.items()}
    fitted = {canonical_name(name) for one in each.values() for name in one.fitted}
    outliers: Counter[str] = Counter()
    for one in each.values():
        outliers.update({names.get(canonical_name(x), x): n for x, n in one.outliers.items()})
    return Mending(
        fitted=tuple(name for key, name in names.items() if key in fitted),
        outliers=dict(outliers),
        checked=frozenset().union(*(one.checked for one in each.values())),
        releases=each,
    )
