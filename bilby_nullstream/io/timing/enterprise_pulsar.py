"""enterprise's and discovery's pulsar objects, already in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import Distance, Pulsar
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.timing_data import (
    TimingData,
    backends_from_flags,
    check_units,
    known_distance,
    sky_position,
    with_timing_model,
)
from bilby_nullstream.io.timing.wideband import with_enterprise_dms
from bilby_nullstream.physics.antenna import unit_vector

# Beside the backend, enterprise's noise goes by the band in this flag.
NOISE_FLAGS = ("B",)
_MOCK_BACKEND = "sim"  # of a mock pulsar, which need not be as far as the real one of its name


def is_enterprise_pulsar(thing: object) -> bool:
    """Whether this has what every enterprise pulsar has."""
    return all(hasattr(thing, name) for name in ("name", "toas", "residuals", "toaerrs"))


def read_enterprise_pulsar(psr: Any, notes: Notes, source: str | None = None) -> TimingData:
    """One pulsar, with its ``noisedict`` if it has one."""
    name = str(psr.name).strip()
    source = source or f"the pulsar object {name}"

    def optional(attribute: str, dtype: type = float) -> Any:
        value = getattr(psr, attribute, None)
        return np.asarray(() if value is None else value, dtype)

    with reading(source, "an enterprise pulsar"):
        position = optional("pos")
        if not position.size:
            if not (optional("theta").size and optional("phi").size):
                raise InputError("has no position (pos, or theta and phi)")
            position = unit_vector(float(psr.phi), np.pi / 2 - float(psr.theta))
        toas = optional("toas")
        backends = _backends(psr, flags := _flags(psr), toas.size)
        pulsar = Pulsar(
            name,
            *sky_position(name, position, optional("pos_t"), notes),
            toas,
            optional("residuals"),
            optional("toaerrs"),
            optional("freqs"),
            backends,
            optional("Mmat"),
            distance=_distance(psr, name, notes),
            flags={flag: flags[flag] for flag in NOISE_FLAGS if flag in flags},
        )
        check_units(pulsar)
        pulsar = with_enterprise_dms(with_timing_model(pulsar, notes), psr, flags, notes)
        noise = dict(getattr(psr, "noisedict", None) or {})
        is_mock = bool(np.all(pulsar.backends == _MOCK_BACKEND))
        return TimingData(pulsar, source, noise, keeps_distance=is_mock)


def _flags(psr: Any) -> Mapping[str, Array]:
    flags = getattr(psr, "flags", None)
    return flags if isinstance(flags, Mapping) else {}


def _backends(psr: Any, flags: Mapping[str, Array], count: int) -> Array:
    try:
        backends = np.asarray(getattr(psr, "backend_flags", ()), str)
    except ValueError:  # enterprise raises this if the TOAs have no flags at all
        backends = np.empty(0, str)
    return backends if backends.size else backends_from_flags(flags, count)


def _distance(psr: Any, name: str, notes: Notes) -> Distance | None:
    for given in (getattr(psr, key, None) for key in ("pdist", "_pdist")):
        values = np.ravel(() if given is None else given).tolist()
        if len(values) >= 2 and None not in values[:2]:
            if distance := known_distance(values[:2]):
                return distance
        elif values and values[0] not in (None, 1.0):  # a bare 1 is discovery's placeholder
            notes.add("pdist has no error, so the distance was taken to be unknown", name)
    return None
