"""enterprise's and discovery's pulsar objects, already in memory."""

from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.timing_data import (
    TimingData,
    check_units,
    known_distance,
    least_design,
    reading,
    sky_position,
)
from bilby_nullstream.physics.antenna import unit_vector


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
        distances = (known_distance(getattr(psr, key, None)) for key in ("pdist", "_pdist"))
        pulsar = Pulsar(
            name,
            *sky_position(name, position, optional("pos_t"), notes),
            toas,
            optional("residuals"),
            optional("toaerrs"),
            optional("freqs"),
            _backends(psr),
            least_design(name, toas, optional("Mmat"), notes),
            distance=next(filter(None, distances), None),
        )
        check_units(pulsar)
        return TimingData(pulsar, source, dict(getattr(psr, "noisedict", None) or {}))


def _backends(psr: Any) -> Any:
    try:
        return np.asarray(getattr(psr, "backend_flags", ()), str)
    except ValueError:  # enterprise raises this if the TOAs have no flags at all
        return ()
