"""One function that opens timing data of any format."""

import math
from collections.abc import Collection
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.noise_model import Background, FreeBackground
from bilby_nullstream.data.selection import without_noise
from bilby_nullstream.io.feather import read_feather
from bilby_nullstream.io.noise_sources import assign_noise, stated_dialect
from bilby_nullstream.io.notes import Notes


def read_array(
    paths: Any,
    noise: Any = None,
    *,
    background: float | str | Background | FreeBackground | None = None,
    reference_time: float | None = None,
    dm_convention: str | None = None,
    equad_convention: str | None = None,
    without: Collection[str] = (),
) -> PulsarArray:
    """Read files and folders of timing data."""
    common = _background(background)
    stated = stated_dialect(dm_convention, equad_convention)
    notes = Notes()
    data = []
    for path in map(Path, paths if isinstance(paths, list | tuple) else [paths]):
        files = sorted(path.glob("[!.]*.feather")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path}: holds no timing data")
        data += [read_feather(file, notes) for file in files]
    seen: dict[str, Any] = {}
    for item in data:
        first = seen.setdefault(canonical_name(item.pulsar.name), item)
        if first is not item:
            raise InputError(
                f"pulsar {item.pulsar.name} is given twice: in {first.source} and {item.source}"
            )
    pulsars = [
        replace(pulsar, noise=without_noise(pulsar.noise, without)) if without else pulsar
        for pulsar, _ in assign_noise(data, noise, stated, notes)
    ]
    stored = {item.reference_time for item in data}
    if reference_time is None and len(stored) == 1:
        reference_time = stored.pop()
    return PulsarArray(
        pulsars,
        common,
        math.nan if reference_time is None else reference_time,
        simulated=all(item.simulated for item in data),
        notes=notes.lines([pulsar.name for pulsar in pulsars]),
    )


def _background(given: object) -> Background | FreeBackground | None:
    if given is None or isinstance(given, Background | FreeBackground):
        return given
    if isinstance(given, Real):
        return Background(float(given))
    if given == "free":
        return FreeBackground()
    raise InputError(f"background must be a log10 amplitude, 'free' or a record, not {given!r}")
