"""Arrays of several releases as one, with nothing counted twice."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._text import counted, listing
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.duplicates import recut_rows, repeated_rows, share_observations
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.releases import join_releases, split_releases
from bilby_nullstream.data.selection import has_data_to_spare, pulsar_at_rows
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.repeated_pulsars import without_repeats
from bilby_nullstream.io.timing.timing_data import TimingData


def combine(*arrays: PulsarArray, names: Sequence[str] | None = None) -> PulsarArray:
    """Join the arrays of several releases into one.

    A pulsar gets a data set from each release, under any of its names. Each data set keeps its own
    timing model and its own white, DM and other noise. Red noise, the background and any signal
    are shared. TOAs that are there twice are counted once, and ephemerides that differ are refused.

    Parameters
    ----------
    *arrays : PulsarArray
        The releases, each with its noise model. They may have been combined before.
    names : list of str, optional
        What to call each release. By default, ``"release 1"`` and so on. An array that has been
        combined or split keeps its own names.

    Returns
    -------
    PulsarArray
        With the pulsars in the order of their J names. Its ``notes`` say what was left out.
    """
    if names is None:
        names = [f"release {place}" for place in range(1, len(arrays) + 1)]
    if not arrays or isinstance(names, str) or len(names) != len(arrays) or not all(names):
        raise InputError("give one or more arrays to combine, and either no names or one for each")
    releases: dict[str, PulsarArray] = {}
    for given, array in zip(names, map(check_array, arrays), strict=True):
        if array.noise_draws and len(arrays) > 1:
            raise InputError(
                f"{given}: has noise samples, which cannot be combined; give one model"
            )
        for name, release in split_releases(array).items():
            name = name or str(given)
            while name in releases:
                name += " again"
            releases[name] = release
    notes = Notes()
    array = join_releases(_counted_once(releases, notes))
    if len(array.releases) > 1:  # one pulsar may also be in two releases under unrelated names
        data = [TimingData(x, _releases_in(x), simulated=array.simulated) for x in array]
        array = replace(array, pulsars=[item.pulsar for item in without_repeats(data, notes)])
    return replace(
        array,
        notes=tuple(dict.fromkeys([*array.notes, *notes.lines()])),
        warnings=tuple(dict.fromkeys([*array.warnings, *notes.warning_lines()])),
    )


def _releases_in(pulsar: Pulsar) -> str:
    return " and ".join(one.release for one in pulsar.data_sets or [pulsar])


def _counted_once(releases: Mapping[str, PulsarArray], notes: Notes) -> dict[str, PulsarArray]:
    """Of two copies of a TOA, that in the larger data set is kept, or else the first."""
    every = [(name, pulsar) for name, array in releases.items() for pulsar in array]
    kept: dict[str, dict[str, Pulsar]] = defaultdict(dict)
    lost: dict[str, dict[str, int]] = defaultdict(dict)
    for name, pulsar in sorted(every, key=lambda pair: -len(pair[1].toas)):
        others = kept[canonical_name(pulsar.name)]
        if name in others:
            raise InputError(f"{name}: holds {pulsar.name} twice, also as {others[name].name}")
        simulated, rows = releases[name].simulated, np.ones(len(pulsar.toas), bool)
        for other in others.values():
            rows &= ~repeated_rows(other, pulsar, simulated)
            if not simulated and (recut := rows & recut_rows(other, pulsar)).any():
                remark = "TOAs at the times and in the bands of another release's were taken to be"
                notes.add(f"{remark} the same observations, cut otherwise", pulsar.name)
                rows &= ~recut
        if not rows.all():
            lost[name][pulsar.name] = int(np.sum(~rows))
            if not has_data_to_spare(pulsar, rows):
                continue  # its timing model would absorb the rest
            pulsar = pulsar_at_rows(pulsar, rows)
        for release, other in others.items():
            if not simulated and share_observations(other, pulsar):
                notes.warn(
                    f"{' and '.join(sorted([release, name]))} seem to hold the same observations "
                    "as different TOAs. Those count twice, which overstates the evidence",
                    pulsar.name,
                )
        others[name] = pulsar
    for name, counts in lost.items():
        notes.add(
            f"{counted(sum(counts.values()), 'TOA')} of {name} were there twice, and were counted "
            f"once ({listing(counts)})"
        )
    left = {
        name: [x for one in array if (x := kept[canonical_name(one.name)].get(name))]
        for name, array in releases.items()
    }
    return {name: replace(releases[name], pulsars=own) for name, own in left.items() if own}
