"""A noise model as plain JSON values, exactly, for our own files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import (
    AnnualDelay,
    BasisNoise,
    Bump,
    Dip,
    NoiseModel,
    PowerLaw,
    Selection,
    SolarWind,
    WhiteNoise,
)

_DELAYS = {"dip": Dip, "bump": Bump, "annual": AnnualDelay, "solar-wind": SolarWind}


def to_record(noise: NoiseModel) -> dict[str, Any]:
    """Everything but the columns of the extra terms, which are too large for JSON."""
    shape_of = {record: shape for shape, record in _DELAYS.items()}
    of_dms = {backend: asdict(white) for backend, white in noise.dm_white.items()}
    return {
        **({"dm_white": of_dms} if of_dms else {}),
        "white": {backend: asdict(white) for backend, white in noise.white.items()},
        "power_laws": [asdict(law) for law in noise.power_laws],
        "dips": [asdict(dip) for dip in noise.dips],
        "extra": [{"name": term.name, "variances": term.variances} for term in noise.extra],
        "selected_white": [[asdict(a), asdict(b)] for a, b in noise.selected_white.items()],
        "delays": [[shape_of[type(delay)], asdict(delay)] for delay in noise.delays],
    }


def from_record(record: Mapping[str, Any], bases: Sequence[Array] = ()) -> NoiseModel:
    """The model in a record of any format, with the columns of its extra terms."""
    return NoiseModel(
        {backend: WhiteNoise(**terms) for backend, terms in record["white"].items()},
        tuple(_term(PowerLaw, values) for values in record["power_laws"]),
        tuple(_term(Dip, values) for values in record["dips"]),
        tuple(
            BasisNoise(term["name"], columns, term["variances"])
            for term, columns in zip(record["extra"], bases, strict=True)
        ),
        {
            Selection(**choice): WhiteNoise(**terms)
            for choice, terms in record.get("selected_white", ())
        },
        tuple(_term(_DELAYS[shape], values) for shape, values in record.get("delays", ())),
        {backend: WhiteNoise(**terms) for backend, terms in record.get("dm_white", {}).items()},
    )


def _term(record: Any, values: Mapping[str, Any]) -> Any:
    choice = values.get("selection")
    return record(**{**values, "selection": choice and Selection(**choice)})
