"""Red noise whose values are not known."""

from dataclasses import dataclass, field

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._unasked import UnaskedCount
from bilby_nullstream.data.limits import check_range

MAX_MODES = 200
FAST_RED = "fast red"  # the extra noise that keeps a model's red noise above the free modes


@dataclass(frozen=True)
class FreeRedNoise:
    """A power law in each pulsar whose amplitude and slope are marginalised.

    It takes the place of the achromatic red noise in each pulsar's own model. All other noise
    stays as it is, but for any that is ``chromatic``.

    Parameters
    ----------
    log10_amplitude : (float, float), default (-20, -11)
        The bounds of a uniform prior on log10 of the strain amplitude at 1/year.
    gamma : (float, float), default (0, 7)
        The bounds of a uniform prior on the slope of the residuals' spectrum.
    modes : int, optional
        The number of Fourier frequencies, which are multiples of 1 / (the whole array's span).
        By default there are 30, or as many as reach past the highest frequency that is searched.
    chromatic : bool, optional
        Also marginalise the slow part of any DM, scattering or solar-wind noise that a pulsar's
        radio frequencies cannot tell from red noise. By default the full model does.
    """

    log10_amplitude: tuple[float, float] = (-20.0, -11.0)
    gamma: tuple[float, float] = (0.0, 7.0)
    modes: int = UnaskedCount(30)
    chromatic: bool | None = field(default=None, repr=False)  # journals hold the repr

    def __post_init__(self) -> None:
        for name, low, high in [("log10_amplitude", -30, -9), ("gamma", -2, 10)]:
            bounds = getattr(self, name)
            if np.shape(bounds) != (2,) or not bounds[0] < bounds[1]:
                raise InputError(f"free red noise takes {name} as (low, high), not {bounds!r}")
            for bound in bounds:
                check_range(f"free red noise's {name}", bound, low, high)
            object.__setattr__(self, name, (float(bounds[0]), float(bounds[1])))
        if not isinstance(self.modes, int | np.integer):
            raise InputError(f"free red noise takes a whole number of modes, not {self.modes!r}")
        check_range("the number of free red noise's modes", self.modes, 1, MAX_MODES)


def as_red_noise(given: object) -> FreeRedNoise | None:
    """The record for an argument that may also be ``"free"``."""
    if given is None or isinstance(given, FreeRedNoise):
        return given
    if isinstance(given, str) and given == "free":
        return FreeRedNoise()
    raise InputError(f"red_noise must be 'free' or a FreeRedNoise, not {given!r}")
