"""What is assumed about the noise. Readers translate every dialect into these conventions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream._unasked import UnaskedCount, UnaskedWord
from bilby_nullstream.data.limits import MAX_COLUMNS, check_range
from bilby_nullstream.physics.constants import REFERENCE_RADIO_MHZ
from bilby_nullstream.physics.correlations import CORRELATIONS, PATTERNS

# The full model gives a background its own shape in place of these.
_BACKGROUND_MODES, _UNCORRELATED = UnaskedCount(30), UnaskedWord("none")

FREE_SLOPES = (2.0, 7.0)
"""The usual bounds of a background's slope, if that is free."""

# Added to TempoNest's log10 DM amplitude, this gives enterprise's.
TEMPONEST_DM_OFFSET = math.log10(math.sqrt(12) * math.pi / (2.41e-4 * REFERENCE_RADIO_MHZ**2))


@dataclass(frozen=True)
class Selection:
    """A choice of TOAs, to which a noise term is confined. A TOA must meet every condition.

    Parameters
    ----------
    values : sequence of str, optional
        The backends, or the values of ``flag``, that are chosen. By default, all.
    flag : str, optional
        The name in ``Pulsar.flags`` whose ``values`` are meant. By default they are backends.
    band : (float, float), optional
        The lowest and highest radio frequency in MHz, both included.
    times : (float, float), optional
        The earliest and latest TOA in seconds (MJD × 86400), both included.
    name : str, optional
        What the keys of a noise dictionary call this choice.
    """

    values: tuple[str, ...] | None = None
    flag: str | None = None
    band: tuple[float, float] | None = None
    times: tuple[float, float] | None = None
    name: str = ""

    def __post_init__(self) -> None:
        if self.values is not None:
            values = [self.values] if isinstance(self.values, str) else self.values
            object.__setattr__(self, "values", tuple(map(str, values)))
        elif self.flag is not None:
            raise InputError(f"a selection by the flag {self.flag} needs the values to choose")
        for name in ("band", "times"):
            if (bounds := getattr(self, name)) is not None:
                if np.shape(bounds) != (2,) or not bounds[0] <= bounds[1]:
                    raise InputError(f"a selection's {name} must be (low, high), not {bounds}")
                # Finite bounds can be saved as strict JSON.
                object.__setattr__(self, name, tuple(np.clip(bounds, -1e300, 1e300).tolist()))


@dataclass(frozen=True)
class WhiteNoise:
    """White noise of variance efac² (σ² + t2equad²) + tnequad², for a TOA of stated error σ.

    Parameters
    ----------
    efac : float, default 1
        The factor on the stated errors.
    t2equad, tnequad : float, default 0
        Noise added in quadrature before the factor (tempo2) or after it (TempoNest), in seconds.
    ecorr : float, default 0
        Noise that is the same throughout an epoch, in seconds. An epoch is two or more of the
        term's TOAs within 1 s of the first.
    tempo2_epochs : bool, default False
        A TOA that is alone is an epoch too, and so has the ECORR, as in tempo2.
    """

    efac: float = 1.0
    t2equad: float = 0.0
    tnequad: float = 0.0
    ecorr: float = 0.0
    tempo2_epochs: bool = False

    def __post_init__(self) -> None:
        check_range("EFAC", self.efac, 1e-4, 1e4)
        for name in ("t2equad", "tnequad", "ecorr"):
            check_range(f"{name} in seconds", getattr(self, name), 0, 1)


def _check_power_law(
    name: str, log10_amplitude: float, gamma: float, modes: int, loudest: float = -6
) -> None:
    check_range(f"log10 of the {name} amplitude", log10_amplitude, -100, loudest)
    check_range(f"the {name} slope gamma", gamma, -10, 15)
    check_range(f"the number of {name} modes", modes, 1, MAX_COLUMNS // 2)


@dataclass(frozen=True)
class PowerLaw:
    """A sine and a cosine at each f = k / T, of variance A² / (12π²) yr³ (f yr)^(−γ) / T.

    Parameters
    ----------
    log10_amplitude : float
        log10 A, in enterprise's convention.
    gamma : float
        The slope γ.
    modes : int, default 30
        The number of frequencies.
    chromatic_index : float, default 0
        The delay scales with radio frequency as (1400 MHz / ν) to this power: 0 for red noise, 2
        for DM noise, 4 for scattering.
    span : float, optional
        T in seconds. By default, the pulsar's span.
    selection : Selection, optional
        The TOAs that have this noise. By default, all.
    label : str, optional
        A ``kind`` to use in place of the usual one. It marks an achromatic process that is not
        the pulsar's red noise, such as ``"hf"``.
    solar_wind : bool, default False
        The process is the solar wind's electron density at 1 au, in cm⁻³ where the formula has
        seconds. ``chromatic_index`` is then not used.
    frequencies : sequence of float, optional
        Increasing frequencies in Hz, in place of k / T. The formula's last 1 / T is then each
        one's step from the one before, or from zero.
    """

    log10_amplitude: float
    gamma: float
    modes: int = 30
    chromatic_index: float = 0.0
    span: float | None = None
    selection: Selection | None = None
    label: str = ""
    solar_wind: bool = False
    frequencies: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "frequencies", tuple(map(float, self.frequencies)))
        if self.frequencies:
            object.__setattr__(self, "modes", len(self.frequencies))
            if not (np.diff((0, *self.frequencies, 1)) > 0).all():
                raise InputError("a power law's frequencies must increase, between 0 and 1 Hz")
        loudest = 2 if self.solar_wind else -6
        name = f"{self.kind} noise"
        _check_power_law(name, self.log10_amplitude, self.gamma, self.modes, loudest)
        _check_index(self.chromatic_index)
        if self.span is not None:
            check_range("a power law's span in seconds", self.span, 1, 1e12)

    @property
    def kind(self) -> str:
        """``red``, ``dm``, ``chromatic``, ``solar-wind``, ``system``, ``band``, or the label.

        Only ``red`` is the pulsar's own achromatic noise, on all of its TOAs.
        """
        if self.label:
            return self.label
        if self.solar_wind:
            return "solar-wind"
        if self.selection is not None:
            return "band" if self.selection.values is None else "system"
        return {0.0: "red", 2.0: "dm"}.get(self.chromatic_index, "chromatic")


def _check_index(chromatic_index: float) -> None:
    check_range("the chromatic index", chromatic_index, -10, 15)


@dataclass(frozen=True)
class Dip:
    """A known delay, −amplitude exp(−(t − start) / decay), from its start onwards.

    Parameters
    ----------
    amplitude : float
        The depth at 1400 MHz, in seconds. It is negative for TOAs that come late.
    start : float
        The time of the deepest point, in seconds (MJD × 86400).
    decay : float
        The time in which it recovers by a factor e, in seconds.
    chromatic_index : float, default 1
        The delay scales as (1400 MHz / ν) to this power.
    rise : float, default 0
        For a cusp, the time in which it grows by a factor e before ``start``, in seconds.
    selection : Selection, optional
        The TOAs that are delayed. By default, all.
    """

    amplitude: float
    start: float
    decay: float
    chromatic_index: float = 1.0
    rise: float = 0.0
    selection: Selection | None = None

    def __post_init__(self) -> None:
        check_range("a dip's amplitude in seconds", self.amplitude, -1, 1)
        check_range("a dip's start in seconds", self.start, -1e11, 1e11)
        check_range("a dip's decay time in seconds", self.decay, 1e-3, 1e12)
        check_range("a dip's rise time in seconds", self.rise, 0, 1e12)
        _check_index(self.chromatic_index)


@dataclass(frozen=True)
class Bump:
    """A known delay, amplitude exp(−(t − centre)² / (2 width²)).

    Parameters
    ----------
    amplitude : float
        The height at 1400 MHz, in seconds.
    centre, width : float
        In seconds; the centre is MJD × 86400.
    chromatic_index : float, default 2
        The delay scales as (1400 MHz / ν) to this power.
    selection : Selection, optional
        The TOAs that are delayed. By default, all.
    """

    amplitude: float
    centre: float
    width: float
    chromatic_index: float = 2.0
    selection: Selection | None = None

    def __post_init__(self) -> None:
        check_range("a bump's amplitude in seconds", self.amplitude, -1, 1)
        check_range("a bump's centre in seconds", self.centre, -1e11, 1e11)
        check_range("a bump's width in seconds", self.width, 1e-3, 1e12)
        _check_index(self.chromatic_index)


@dataclass(frozen=True)
class AnnualDelay:
    """A known delay, amplitude sin(2π t / year + phase), where t counts from MJD 0.

    Parameters
    ----------
    amplitude : float
        At 1400 MHz, in seconds.
    phase : float
        In radians.
    chromatic_index : float, default 2
        The delay scales as (1400 MHz / ν) to this power.
    selection : Selection, optional
        The TOAs that are delayed. By default, all.
    """

    amplitude: float
    phase: float
    chromatic_index: float = 2.0
    selection: Selection | None = None

    def __post_init__(self) -> None:
        check_range("an annual delay's amplitude in seconds", self.amplitude, -1, 1)
        check_range("an annual delay's phase in radians", self.phase, -100, 100)
        _check_index(self.chromatic_index)


@dataclass(frozen=True)
class SolarWind:
    """The known delay of a steady solar wind, whose density falls as 1 / r².

    Parameters
    ----------
    density : float
        Electrons per cm³ at 1 au, beyond those that the timing model has already removed.
    selection : Selection, optional
        The TOAs that are delayed. By default, all.
    """

    density: float
    selection: Selection | None = None

    def __post_init__(self) -> None:
        check_range("the solar wind's density in cm⁻³", self.density, -1e3, 1e3)


Delay = Dip | Bump | AnnualDelay | SolarWind


@dataclass(frozen=True, eq=False)
class BasisNoise:
    """Any other Gaussian noise: a sum of k known shapes, with independent coefficients.

    Parameters
    ----------
    name : str
        What tables call it.
    columns : array, TOAs × k
        The shapes, in the order of the pulsar's TOAs.
    variances : array, k
        Each coefficient's variance, such that columns² × variances is in s².
    """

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
    """One pulsar's noise.

    Parameters
    ----------
    white : mapping of str to WhiteNoise
        By backend. A backend that is missing keeps its stated errors.
    power_laws : tuple of PowerLaw
        Red, DM, chromatic, band, system and solar-wind noise.
    dips : tuple of Dip
        Known delays, which are subtracted from the residuals.
    extra : tuple of BasisNoise
        Any other Gaussian noise.
    selected_white : mapping of Selection to WhiteNoise
        White noise that does not go by backend, such as ECORR by band. Where terms overlap,
        here or with ``white``, EFACs multiply, and EQUADs and ECORRs add in quadrature.
    delays : tuple of Bump, AnnualDelay or SolarWind
        Other known delays, which are subtracted likewise.
    dm_white : mapping of str to WhiteNoise
        By backend, that of wideband TOAs' DM measurements. Its EQUADs are in pc cm⁻³, and it has
        no ECORR.
    """

    white: Mapping[str, WhiteNoise] = field(default_factory=dict)
    power_laws: tuple[PowerLaw, ...] = ()
    dips: tuple[Dip, ...] = ()
    extra: tuple[BasisNoise, ...] = ()
    selected_white: Mapping[Selection, WhiteNoise] = field(default_factory=dict)
    delays: tuple[Delay, ...] = ()
    dm_white: Mapping[str, WhiteNoise] = field(default_factory=dict)


def selections_of(model: NoiseModel) -> list[Selection]:
    """Every choice of TOAs that a term makes."""
    terms: list[PowerLaw | Delay] = [*model.power_laws, *model.dips, *model.delays]
    return [*model.selected_white, *(term.selection for term in terms if term.selection)]


def is_chromatic(model: NoiseModel) -> bool:
    """Whether any delay scales with the radio frequency."""
    terms: list[PowerLaw | Delay] = [*model.power_laws, *model.dips, *model.delays]
    return any(
        isinstance(term, SolarWind) or getattr(term, "solar_wind", 0) or term.chromatic_index
        for term in terms
    )


def _check_correlations(correlations: str) -> None:
    if correlations not in tuple(CORRELATIONS):
        known = " or ".join(map(repr, CORRELATIONS))
        raise InputError(f"correlations must be {known}, not {correlations!r}")


@dataclass(frozen=True)
class Background:
    """A power law common to all pulsars, on modes of the whole array's span.

    Parameters
    ----------
    log10_amplitude : float
        log10 of the characteristic strain at 1 / year.
    gamma : float, default 13/3
        The slope of the residuals' spectrum.
    modes : int, optional
        The number of frequencies: by default 14 under the full model, and else 30.
    correlations : {"none", "hd"}, optional
        Between pulsars: by default the Hellings-Downs curve under the full model, and else none.
    """

    log10_amplitude: float
    gamma: float = 13 / 3
    modes: int = _BACKGROUND_MODES
    correlations: str = _UNCORRELATED

    def __post_init__(self) -> None:
        _check_power_law("background", self.log10_amplitude, self.gamma, self.modes)
        _check_correlations(self.correlations)


@dataclass(frozen=True)
class FreeBackground:
    """A background to marginalise over, uniform in log10 amplitude between two bounds.

    Parameters
    ----------
    log10_amplitude : (float, float), default (-18, -13)
        The bounds on log10 of the characteristic strain at 1 / year.
    gamma : float or (float, float), default 13/3
        One slope, or the bounds of a uniform prior.
    modes : int, optional
        The number of frequencies: by default 14 under the full model, and else 30.
    correlations : {"none", "hd"}, optional
        Between pulsars: by default the Hellings-Downs curve under the full model, and else none.
    free_spectrum : bool, default False
        Give each mode an amplitude of its own, between those bounds.
    """

    log10_amplitude: tuple[float, float] = (-18.0, -13.0)
    gamma: float | tuple[float, float] = 13 / 3
    modes: int = _BACKGROUND_MODES
    correlations: str = _UNCORRELATED
    free_spectrum: bool = field(default=False, repr=False)  # journals hold the repr

    def __post_init__(self) -> None:
        if self.free_spectrum and np.ndim(self.gamma):
            raise InputError("a background of free spectrum has no slope to set free")
        if np.shape(self.log10_amplitude) != (2,) or np.shape(self.gamma) not in ((), (2,)):
            raise InputError(
                "a free background takes (low, high) for log10_amplitude, and that or one number "
                "for gamma; Background takes a fixed amplitude"
            )
        for bounds in (self.log10_amplitude, self.gamma):
            if np.ndim(bounds) and not np.diff(bounds).item() > 0:
                raise InputError(f"a free background's bounds must increase, unlike {bounds}")
        for log10_amplitude in self.log10_amplitude:
            for gamma in np.atleast_1d(self.gamma):
                _check_power_law("background", log10_amplitude, gamma, self.modes)
        _check_correlations(self.correlations)


@dataclass(frozen=True)
class SharedError:
    """An error that reaches every pulsar: a power law, on modes of the whole array's span.

    Parameters
    ----------
    kind : {"clock", "ephemeris"}
        A clock's error is the same in all the pulsars. An ephemeris's is one of the Earth's
        position, with three independent components, and each pulsar sees the one along its line.
    log10_amplitude : float
        log10 A of its spectrum in each pulsar, as for a :class:`PowerLaw`.
    gamma : float, default 4
        The slope of that spectrum.
    modes : int, default 30
        The number of frequencies.
    """

    kind: str
    log10_amplitude: float
    gamma: float = 4.0
    modes: int = 30

    def __post_init__(self) -> None:
        if self.kind not in tuple(PATTERNS):
            known = " or ".join(map(repr, PATTERNS))
            raise InputError(f"a shared error's kind must be {known}, not {self.kind!r}")
        _check_power_law(f"{self.kind} error", self.log10_amplitude, self.gamma, self.modes)
