"""A short hash that changes whenever anything that a result depends on changes.

Journals and saved runs hold these hashes, so the same data must keep the same one in every release.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.design import known_of
from bilby_nullstream.data.noise_model import (
    Dip,
    FreeBackground,
    NoiseModel,
    PowerLaw,
    WhiteNoise,
    selections_of,
)
from bilby_nullstream.data.pulsar import Distance, Pulsar
from bilby_nullstream.data.red_noise import FreeRedNoise
from bilby_nullstream.data.target import Target

# Notes quote file names, which say nothing about the data. Flags count only if noise goes by them.
_NOT_HASHED = (
    "notes",
    "warnings",
    "mending",
    "topics",
    "flags",
    "ephemeris",
    "release",
    "injected",
    "origin",
)
# A field that is added to a record goes here, or else every saved hash of that record changes.
_HASHED_IF_SET: dict[type, set[str]] = {
    PowerLaw: {"selection", "label", "solar_wind", "frequencies"},
    WhiteNoise: {"tempo2_epochs"},
    Dip: {"rise", "selection"},
    NoiseModel: {"selected_white", "delays", "dm_white"},
    Pulsar: {"data_sets", "dm_measurements"},
    PulsarArray: {"red_noise", "shared_errors"},
    FreeRedNoise: {"chromatic"},
    FreeBackground: {"free_spectrum"},
    Target: {"total_mass", "total_mass_error", "eccentricity"},
}


def fingerprint(*values: Any) -> str:
    """16 hexadecimal digits, from records, arrays, containers and whatever has a stable repr."""
    digest = hashlib.sha256()
    _feed(digest.update, values)
    return digest.hexdigest()[:16]


def noise_fingerprint(pulsar: Pulsar) -> str:
    """That of all that a pulsar's noise depends on, which its distance and labels are not.

    No file holds it but the cache's, so it may change between releases.
    """
    used = {selection.flag for selection in selections_of(pulsar.noise)}
    fields = {
        **vars(pulsar),
        **dict.fromkeys(["name", "distance", "ephemeris", "release"]),
        "design_matrix": known_of(pulsar.design_matrix, _by_columns),
        "flags": {flag: values for flag, values in pulsar.flags.items() if flag in used},
        "data_sets": list(map(noise_fingerprint, pulsar.data_sets)),
    }
    return fingerprint(fields)


def _by_columns(design: Array) -> str:
    return fingerprint(design.T)


def _feed(update: Callable[[Any], None], value: Any) -> None:
    if type(value) in (str, float, int, bool, type(None)):
        update(f"{value!r};".encode())
    elif isinstance(value, np.ndarray) and value.dtype != object:
        update(f"{value.dtype}{value.shape}".encode())
        update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))  # no copy of a large one
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        unset = [name for name in _HASHED_IF_SET.get(type(value), ()) if not getattr(value, name)]
        names = {one.name for one in dataclasses.fields(value)} - {*_NOT_HASHED, *unset}
        _feed(update, [type(value).__name__, {name: getattr(value, name) for name in names}])
        if isinstance(value, PulsarArray):
            data_sets = [(one,) for pulsar in value for one in pulsar.data_sets]
            for pulsar, *draws in [*zip(value, *value.noise_draws, strict=True), *data_sets]:
                used = {by.flag for noise in (pulsar.noise, *draws) for by in selections_of(noise)}
                for flag in sorted(used & pulsar.flags.keys()):
                    _feed(update, pulsar.flags[flag])
    elif isinstance(value, list | tuple | np.ndarray):
        if isinstance(value, Distance):
            update(value.kind.encode())  # it shapes the prior
        update(f"[{len(value)}]".encode())
        for part in value:
            _feed(update, part)
    elif isinstance(value, Mapping):
        _feed(update, sorted(value.items(), key=lambda item: str(item[0])))
    else:
        update(f"{value.item() if isinstance(value, np.generic) else value!r};".encode())
