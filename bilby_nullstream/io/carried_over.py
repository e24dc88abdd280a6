"""What an array keeps when it is read again, from memory or from its saved files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import Background, FreeBackground, NoiseModel
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.notes import Notes

# Patterns of the notes on each subject. Those on how the data were simulated stay true.
_OF_SAMPLES = "noise samples|sampled common process|PTMCMC"
_OF_NOISE = (
    "^(?!.*simulated)"
    ".*(noise|EFAC|EQUAD|ECORR|NOT modelled|no number of modes|convention|tempo's sign)"
)
_OF_BACKGROUND = "^(?!.*simulated).*leaves out the common red noise"


def arrays_among(paths: Any) -> list[PulsarArray]:
    given = paths if isinstance(paths, list | tuple) else [paths]
    return [thing for thing in given if isinstance(thing, PulsarArray)]


def background_of(arrays: Sequence[PulsarArray]) -> Background | FreeBackground | None:
    """The one background that these arrays have, if any has one."""
    found = {repr(array.background): array.background for array in arrays if array.background}
    if len(found) > 1:
        raise InputError("the arrays have different backgrounds; give one for them all")
    return next(iter(found.values()), None)


def draws_of(
    arrays: Sequence[PulsarArray], pulsars: Sequence[Pulsar]
) -> list[Sequence[NoiseModel]]:
    """Each pulsar's model in each of the arrays' draws. One that has none keeps its own."""
    counts = {len(array.noise_draws) for array in arrays if array.noise_draws}
    if len(counts) > 1:
        raise InputError("the arrays have different numbers of noise draws; read the samples again")
    known = {
        pulsar.name: (pulsar, models)
        for array in arrays
        for pulsar, models in zip(array, zip(*array.noise_draws, strict=True), strict=False)
    }
    draws: list[Sequence[NoiseModel]] = []
    for pulsar in pulsars:
        before, models = known.get(pulsar.name, (pulsar, [pulsar.noise] * max(counts, default=0)))
        added = pulsar.noise.extra[len(before.noise.extra) :]
        draws.append([replace(one, extra=(*one.extra, *added)) if added else one for one in models])
    return draws


def update_notes(
    notes: Notes, *, noise: bool, distances: bool, background: bool, draws: bool, cut: bool
) -> None:
    """Drop the inherited lines that this reading has made false, and date those that it may have.

    The flags say whether it gave noise or distances, whether the earlier background is gone and the
    earlier noise draws are kept, and whether any pulsars, TOAs or kinds of noise were left out.
    """
    some_keep_their_own = {
        subject: notes.mentions(f"^the given {subject}.* lacks? pulsars")
        for subject in ("noise", "distances")
    }
    outdated = {
        _OF_SAMPLES: not draws,
        _OF_NOISE: noise and not some_keep_their_own["noise"],
        "distance": distances and not some_keep_their_own["distances"],
        _OF_BACKGROUND: background,
    }
    for pattern in (pattern for pattern, is_outdated in outdated.items() if is_outdated):
        notes.forget_inherited(pattern)
    if noise or distances or cut:
        notes.date_inherited()
