"""What is assumed about the noise. Readers translate every dialect into these conventions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MAX_COLUMNS, check_range
from bilby_nullstream.physics.constants import REFERENCE_RADIO_MHZ

Correlations = Literal["none", "hd"]

# Added to TempoNest's log10 DM amplitude, this gives enterprise's.
TEMPONEST_DM_OFFSET = math.log10(math.sqrt(12) * math.pi / (2.41e-4 * REFERENCE_RADIO_MHZ**2))


@dataclass(frozen=True)
class WhiteNoise:
    """One backend's variance, efac² (σ² + t2equad²) + tnequad², and its ECORR, all in seconds.

    ECORR is fully correlated within an epoch: two or more TOAs within 1 s of the first.
    """

    efac: float = 1.0
    t2equad: float = 0.0
    tnequad: float = 0.0
    ecorr: float = 0.0

    def __post_init__(self) -> None:
        check_range("EFAC", self.efac, 1e-4, 1e4)
        for name in ("t2equad", "tnequad", "ecorr"):
            check_range(f"{name} in seconds", getattr(self, name), 0, 1)


def _check_power_law(name: str, log10_amplitude: float, gamma: float, modes: int) -> None:
    check_range(f"log10 of the {name} amplitude", log10_amplitude, -100, -6)
    check_range(f"the {name} slope gamma", gamma, -10, 15)
    check_range(f"the number of {name} modes", modes, 1, MAX_COLUMNS // 2)


@dataclass(frozen=True)
class PowerLaw:
    """A sine and a cosine at each f = k / T, of variance A² / (12π²) yr³ (f yr)^(−γ) / T.

    They scale with radio frequency as (1400 MHz / ν)^``chromatic_index``: 0 for red noise and 2
    for DM noise. T is ``span`` in seconds, or else the pulsar's own.
    """

    log10_amplitude: float
    gamma: float
    modes: int = 30
    chromatic_index: float = 0.0
    span: float | None = None

    def __post_init__(self) -> None:
        _check_power_law(f"{self.kind} noise", self.log10_amplitude, self.gamma, self.modes)
        check_range("the chromatic index", self.chromatic_index, -10, 15)
        if self.span is not None:
            check_range("a power law's span in seconds", self.span, 1, 1e12)

    @property
    def kind(self) -> str:
        """``red``, ``dm`` or ``chromatic``."""
        return {0.0: "red", 2.0: "dm"}.get(self.chromatic_index, "chromatic")


@dataclass(frozen=True)
class Dip:
    """−amplitude exp(−(t − start) / decay) (1400 MHz / ν)^``chromatic_index`` after its start.

    All three are in seconds. It is subtracted from the residuals.
    """

    amplitude: float
    start: float
    decay: float
    chromatic_index: float = 1.0

    def __post_init__(self) -> None:
        check_range("a dip's amplitude in seconds", self.amplitude, -1, 1)
        check_range("a dip's start in seconds", self.start, -1e11, 1e11)
        check_range("a dip's decay time in seconds", self.decay, 1e-3, 1e12)


@dataclass(frozen=True, eq=False)
class BasisNoise:
    """Any other Gaussian noise: ``columns`` (TOAs × k) with k independent coefficients."""

    name: str
    columns: Array
    variances: Array

    def __post_init__(self) -> None:
        columns, variances = np.asarray(self.columns, float), np.asarray(self.variances, float)
        if columns.ndim != 2 or variances.shape != columns.shape[1:]:
            raise InputError(f"{self.name}: give a TOAs × k matrix of columns and k variances")
        if not (np.isfinite(columns).all() and np.isfinite(variances).all()):
            raise InputError(f"{self.name}: the columns and variances must be finite")
        if (variances < 0).any():
            raise InputError(f"{self.name}: a variance is negative")
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "variances", variances)


@dataclass(frozen=True)
class NoiseModel:
    """One pulsar's noise. A backend that ``white`` lacks keeps its stated errors."""

    white: Mapping[str, WhiteNoise] = field(default_factory=dict)
    power_laws: tuple[PowerLaw, ...] = ()
    dips: tuple[Dip, ...] = ()
    extra: tuple[BasisNoise, ...] = ()


def _check_correlations(correlations: str) -> None:
    if correlations not in ("none", "hd"):
        raise InputError(f"correlations must be 'none' or 'hd', not {correlations!r}")


@dataclass(frozen=True)
class Background:
    """A power law common to all pulsars, on modes of the whole array's span.

    ``correlations`` is ``"none"``, or ``"hd"`` for the Hellings-Downs curve.
    """

    log10_amplitude: float
    gamma: float = 13 / 3
    modes: int = 30
    correlations: Correlations = "none"

    def __post_init__(self) -> None:
        _check_power_law("background", self.log10_amplitude, self.gamma, self.modes)
        _check_correlations(self.correlations)


@dataclass(frozen=True)
class FreeBackground:
    """A background to marginalise over, uniform in log10 amplitude between two bounds.

    ``gamma`` is one slope, or the bounds of a uniform prior.
    """

    log10_amplitude: tuple[float, float] = (-18.0, -13.0)
    gamma: float | tuple[float, float] = 13 / 3
    modes: int = 30
    correlations: Correlations = "none"

    def __post_init__(self) -> None:
        for bounds in (self.log10_amplitude, self.gamma):
            if np.ndim(bounds) and not np.diff(bounds).item() > 0:
                raise InputError(f"a free background's bounds must increase, unlike {bounds}")
        for log10_amplitude in self.log10_amplitude:
            for gamma in np.atleast_1d(self.gamma):
                _check_power_law("background", log10_amplitude, gamma, self.modes)
        _check_correlations(self.correlations)
