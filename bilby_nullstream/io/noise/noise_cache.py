"""Checks and fits of pulsars' noise as entries of the cache, so that no command repeats one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilby_nullstream._plain import plain
from bilby_nullstream._typing import Array
from bilby_nullstream.data import cache
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.noise.noise_record import from_record, to_record
from bilby_nullstream.noise.check import NoiseCheck
from bilby_nullstream.noise.fitting.pulsar_fit import Parameter, PulsarFit, Sinusoid
from bilby_nullstream.noise.inner_product import NoiseFit
from bilby_nullstream.noise.outliers import Outliers
from bilby_nullstream.noise.precision import Periodogram


def load_entry(key: str, pulsar: Pulsar) -> Any:
    """This pulsar's check, fit or refusal under the key, or None if it is missing or damaged."""
    record, arrays = cache.load([cache.code_digest(), key]) or (None, {})
    if not isinstance(record, dict):
        return record
    return _fit(record, pulsar) if "noise" in record else _check(record, arrays["scores"], pulsar)


def save_entry(key: str, entry: NoiseCheck | PulsarFit | str) -> None:
    """Save under a key. A cache that cannot be written is passed over."""
    arrays = {}
    if isinstance(entry, NoiseCheck):
        entry, arrays = entry._replace(scores=np.empty(0)), {"scores": entry.scores}
    record = plain(entry)
    if isinstance(entry, PulsarFit):
        record["noise"] = plain(to_record(entry.noise))
    cache.save([cache.code_digest(), key], record, **arrays)


def _outliers(record: Mapping[str, Any]) -> Outliers:
    kinds = {"rows": int, "sigmas": float, "whole_epoch": bool}
    return Outliers(*(np.array(record[name], kind) for name, kind in kinds.items()))


def _check(record: Mapping[str, Any], scores: Array, pulsar: Pulsar) -> NoiseCheck:
    fit = NoiseFit(**{**record["fit"], "name": pulsar.name})  # the key leaves out the name
    found = record["noisy_backends"], record["gains"], scores
    return NoiseCheck(_outliers(record["outliers"]), fit, *found)


def _fit(record: Mapping[str, Any], pulsar: Pulsar) -> PulsarFit:
    return PulsarFit(
        from_record(record["noise"], [term.columns for term in pulsar.noise.extra]),
        tuple(Parameter(**one) for one in record["parameters"]),
        _outliers(record["outliers"]),
        tuple(Sinusoid(**one) for one in record["sinusoids"]),
        record["chi2"],
        record["dof"],
        np.array(record["whitened"]),
        Periodogram(**{name: np.array(part) for name, part in record["periodogram"].items()}),
    )
