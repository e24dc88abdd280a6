"""Pulsars that are described by a few numbers, and the arrays that they would make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import MAX_TOAS, check_range
from bilby_nullstream.data.noise_model import Background, NoiseModel, PowerLaw
from bilby_nullstream.data.pulsar import Distance, Pulsar, quadratic_design
from bilby_nullstream.physics.constants import DAY, YEAR

TIMING_MODELS = {
    "full": "spin, spin-down, position, proper motion and parallax are fitted",
    "spin": "only spin and spin-down are fitted",
    "none": "no timing model is fitted",
}
_END = 60000 * DAY


@dataclass(frozen=True)
class PlannedPulsar:
    """A pulsar with ``toas`` evenly spaced TOAs over ``span`` seconds, each good to ``rms``."""

    name: str
    ra: float
    dec: float
    rms: float
    span: float
    toas: int
    red_noise: PowerLaw | None = None
    distance: Distance | None = None

    def __post_init__(self) -> None:
        check_range(f"{self.name}: the rms in microseconds", self.rms * 1e6, 1e-4, 1e5)
        check_range(f"{self.name}: the span in years", self.span / YEAR, 0.01, 200)
        check_range(f"{self.name}: the number of TOAs", self.toas, 2, MAX_TOAS)

    def timed(self, timing_model: str = "full", end: float = _END) -> Pulsar:
        """Its timing data, with residuals of zero, for observations that stop at ``end``."""
        times = end - self.span * np.arange(self.toas)[::-1] / self.toas
        return Pulsar(
            self.name,
            self.ra,
            self.dec,
            times,
            np.zeros(self.toas),
            np.full(self.toas, self.rms),
            design_matrix=_design_matrix(times, timing_model),
            noise=NoiseModel(power_laws=(self.red_noise,) if self.red_noise else ()),
            distance=self.distance,
        )


def _design_matrix(times: Array, timing_model: str) -> Array:
    if timing_model not in TIMING_MODELS:
        raise InputError(
            f"the timing model must be one of {', '.join(TIMING_MODELS)}, not {timing_model!r}"
        )
    if timing_model == "none":
        return np.empty(0)
    spin = quadratic_design(times)
    if timing_model == "spin":
        return spin
    # Parallax peaks twice a year, at a phase that depends on the position. Fitting both phases
    # keeps a pulsar's sensitivity the same wherever it is put.
    orbit = 2 * np.pi * times / YEAR
    position = np.column_stack([np.sin(orbit), np.cos(orbit)])
    return np.column_stack(
        [spin, position, position * spin[:, [1]], np.sin(2 * orbit), np.cos(2 * orbit)]
    )


def averaged(pulsars: Sequence[PlannedPulsar]) -> list[PlannedPulsar]:
    """The paper's simplification: each has the mean span, and the mean TOA count rounded up."""
    span = sum(pulsar.span for pulsar in pulsars) / len(pulsars)
    toas = math.ceil(sum(pulsar.toas for pulsar in pulsars) / len(pulsars))
    return [replace(pulsar, span=span, toas=toas) for pulsar in pulsars]


def planned_array(
    pulsars: Sequence[PlannedPulsar],
    timing_model: str = "full",
    background: Background | None = None,
    notes: Sequence[str] = (),
) -> PulsarArray:
    """The array of these pulsars, all observed up to the same day."""
    check_range("the total number of TOAs", sum(pulsar.toas for pulsar in pulsars), 1, 2 * MAX_TOAS)
    timed = [pulsar.timed(timing_model) for pulsar in pulsars]
    assumed = f"TOAs are evenly spaced and end together; {TIMING_MODELS[timing_model]}"
    return PulsarArray(timed, background, simulated=True, notes=(*notes, assumed))
