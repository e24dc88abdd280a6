"""The keys of wideband DM measurements' errors: to enterprise, dmefac² σ² + dmequad²."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.noise_model import NoiseModel, WhiteNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.noise.dialect import finite_number
from bilby_nullstream.io.notes import Notes

_KEY = re.compile(r"(?:(?P<backend>.*?)_)??(?P<term>dmefac|log10_dmequad|dmjump)", re.IGNORECASE)


def with_dm_white_keys(
    base: NoiseModel, entries: Mapping[str, Any], pulsar: Pulsar, notes: Notes
) -> tuple[NoiseModel, dict[str, Any]]:
    """``base`` under these keys of the ``entries``, and the other entries."""
    white, backends = dict(base.dm_white), np.unique(pulsar.backends).tolist()
    matches = [match for key in entries if (match := _KEY.fullmatch(key))]
    # A key with no backend is for them all, and gives way to a backend's own.
    for match in sorted(matches, key=lambda match: bool(match["backend"])):
        key, term = f"{pulsar.name}_{match[0]}", match["term"].lower()
        value = finite_number(key, entries[match[0]])
        if pulsar.dm_measurements is None:
            notes.add("noise is given for DM measurements, but the data have none", pulsar.name)
        elif term == "dmjump":
            notes.add("dmjump keys were not used: the timing model has the DM jumps", pulsar.name)
        elif match["backend"] and match["backend"] not in backends:
            notes.add("the DMs' noise is given for backends that have no TOAs", key)
        elif term != "dmefac" and value >= 0:
            raise InputError(f"{key} must be log10 of pc/cm³, such as -4, not {value:g}")
        else:
            fields: dict[str, Any] = {"efac": value}
            if term != "dmefac":
                fields = {"t2equad": 0.0, "tnequad": 10.0**value}
            for backend in [match["backend"]] if match["backend"] else backends:
                white[backend] = replace(white.get(backend, WhiteNoise()), **fields)
    others = {key: value for key, value in entries.items() if not _KEY.fullmatch(key)}
    return replace(base, dm_white=white) if matches else base, others


def keys_of(name: str, model: NoiseModel) -> dict[str, float]:
    """The keys of a pulsar's ``dm_white``."""
    keys = {}
    for backend, white in model.dm_white.items():
        prefix = f"{name}_{backend}" if backend else name
        keys[f"{prefix}_dmefac"] = float(white.efac)
        if added := math.hypot(white.efac * white.t2equad, white.tnequad):
            keys[f"{prefix}_log10_dmequad"] = math.log10(added)
    return keys
