"""noise.json: an array's noise as one flat dictionary, which we and enterprise read."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import Background, NoiseModel
from bilby_nullstream.io.noise.dialect import SWITCHED_OFF
from bilby_nullstream.io.noise.noise_dictionary import FORMAT_VERSION
from bilby_nullstream.io.noise.noise_keys import noise_dictionary


def write_noise(array: PulsarArray, fitted: Mapping[str, NoiseModel], path: PathLike) -> None:
    """Write each pulsar's ``fitted`` model, or else its own, and a fixed background."""
    keys: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for pulsar in array:
        model = fitted.get(pulsar.name, pulsar.noise)
        if model == NoiseModel():
            continue  # so that the reader goes on saying that it has none
        keys |= noise_dictionary(pulsar.name, model)
        # enterprise's white noise needs a value of each term for each backend.
        for backend in np.unique(pulsar.backends).tolist():
            prefix = f"{pulsar.name}_{backend}" if backend else pulsar.name
            keys.setdefault(f"{prefix}_efac", 1.0)
            keys.setdefault(f"{prefix}_log10_ecorr", SWITCHED_OFF)
            if f"{prefix}_log10_tnequad" not in keys:
                keys.setdefault(f"{prefix}_log10_t2equad", SWITCHED_OFF)
    if isinstance(array.background, Background):
        keys |= {"gw_log10_A": array.background.log10_amplitude, "gw_gamma": array.background.gamma}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(keys, indent=2, sort_keys=True) + "\n", "utf-8")
