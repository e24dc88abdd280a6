"""A set of pulsars analysed together."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import convert_fields, in_unit
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MAX_PULSARS, MIN_PULSARS, check_range
from bilby_nullstream.data.noise_model import Background, FreeBackground, NoiseModel, SharedError
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.red_noise import FreeRedNoise, as_red_noise
from bilby_nullstream.data.source import Injected
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.constants import YEAR

COMMON_LEFT_OUT = (
    "the noise was fitted beside a common process, which was NOT modelled. It can pass for a "
    "binary, so give a background"
)
"""A warning that holds only while the array has no background."""


@dataclass(frozen=True)
class Mending:
    """What has been done to make an array's noise models fit its data.

    Attributes
    ----------
    fitted : tuple of str
        The pulsars whose noise was fitted to these data.
    outliers : mapping of str to int
        How many TOAs were left out, for each pulsar that lost any.
    conventions : mapping of str to str
        Those that the data showed to be right, such as ``{"equad_convention": "tn"}``.
    stated : frozenset of str
        The conventions that the user stated, such as ``"equad_convention"``. They are kept.
    checked : frozenset of str
        Fingerprints of the pulsars that need no more mending. One that is changed has another.
    releases : mapping of str to Mending
        In an array of several releases, what was done to each. The conventions are only there.
    """

    fitted: tuple[str, ...] = ()
    outliers: Mapping[str, int] = field(default_factory=dict)
    conventions: Mapping[str, str] = field(default_factory=dict)
    stated: frozenset[str] = frozenset()
    checked: frozenset[str] = field(default=frozenset(), repr=False)
    releases: Mapping[str, "Mending"] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class PulsarArray:
    """Pulsars, and what they share. Make changed copies with ``dataclasses.replace``.

    Parameters
    ----------
    pulsars : list of Pulsar
        Each with its own noise model.
    background : Background or FreeBackground, optional
        Red noise that is common to them all.
    reference_time : float or Quantity, optional
        When a source has its ``phase``, in seconds (MJD × 86400). By default, the data's middle.
    noise_draws : list of list of NoiseModel
        Draws from a noise posterior to average over, each with one model for each pulsar.
    simulated : bool
        Whether the noise was simulated.
    notes : tuple of str
        What the readers assumed.
    warnings : tuple of str
        What they could not use, and how that can mislead. Every result repeats them.
    red_noise : FreeRedNoise, optional
        Marginalise each pulsar's red noise, in place of its model's own.
    mending : Mending
        The pulsars whose noise was ``fitted``, and the ``outliers`` that each has lost.
    topics : mapping of str to str
        What some of the notes and warnings are about: ``"noise"``, ``"noise samples"``,
        ``"background"`` or ``"distances"``. A reading that replaces that thing drops such a line.
    injected : tuple
        What :func:`inject` has added: each ``source``, its ``reference_time`` and any ``snr``.
        Results show this truth beside what they find, and no analysis uses it.
    origin : str
        The name of the folder that the data were read from, by which a page names them.
    shared_errors : tuple of SharedError
        Errors of the clock or the ephemeris, at most one of each kind.
    """

    pulsars: Sequence[Pulsar]
    background: Background | FreeBackground | None = None
    reference_time: float = math.nan
    noise_draws: Sequence[Sequence[NoiseModel]] = ()
    simulated: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    red_noise: FreeRedNoise | None = None
    mending: Mending = field(default_factory=Mending)
    topics: Mapping[str, str] = field(default_factory=dict)
    injected: tuple[Injected, ...] = ()
    origin: str = ""
    shared_errors: tuple[SharedError, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "pulsars", tuple(self.pulsars))
        object.__setattr__(self, "red_noise", as_red_noise(self.red_noise))
        object.__setattr__(self, "shared_errors", _as_shared_errors(self.shared_errors))
        convert_fields(self, reference_time="s")
        if not isinstance(self.background, Background | FreeBackground | None):
            object.__setattr__(self, "background", as_background(self.background))
        if not 1 <= len(self) <= MAX_PULSARS:
            raise InputError(f"an array holds 1 to {MAX_PULSARS} pulsars, not {len(self)}")
        for name, count in Counter(self.names).items():
            if count > 1:
                raise InputError(f"pulsar {name} is given {count} times")
        if any(len(draw) != len(self) for draw in self.noise_draws):
            raise InputError("each noise draw must hold one noise model for each pulsar")
        if self.noise_draws and len(self.releases) > 1:
            raise InputError("an array of several releases cannot have noise draws")
        if math.isnan(self.reference_time):
            object.__setattr__(self, "reference_time", self.start + self.span / 2)
        check_range("the reference time in seconds", self.reference_time, -1e11, 1e11)

    def __len__(self) -> int:
        return len(self.pulsars)

    def __iter__(self) -> Iterator[Pulsar]:
        return iter(self.pulsars)

    def __repr__(self) -> str:
        return f"<PulsarArray: {self.describe()}>"

    @property
    def names(self) -> list[str]:
        return [pulsar.name for pulsar in self]

    @cached_property
    def releases(self) -> list[str]:
        """The names of the releases that were combined, or else ``[""]``."""
        return sorted({one.release for pulsar in self for one in pulsar.data_sets or [pulsar]})

    @cached_property
    def positions(self) -> Array:
        """Unit vectors to the pulsars, of shape (N, 3)."""
        return unit_vector(np.array([p.ra for p in self]), np.array([p.dec for p in self]))

    @cached_property
    def start(self) -> float:
        """The first TOA, in seconds."""
        return float(min(pulsar.toas.min() for pulsar in self))

    @cached_property
    def span(self) -> float:
        """Seconds from the first TOA of any pulsar to the last of any."""
        return float(max(pulsar.toas.max() for pulsar in self)) - self.start

    def describe(self) -> str:
        """The array's size in a few words."""
        toas = sum(len(pulsar.toas) for pulsar in self)
        are_apart = all(one.name.endswith(f" ({one.release})") for one in self)
        count = f"{len(self)} {'data sets' if are_apart else 'pulsars'}"
        size = f"{count}, {toas:,} TOAs, {self.span / YEAR:.1f} years"
        return f"{size}, from {' + '.join(self.releases)}" if self.releases[1:] else size

    def with_residuals(self, residuals: Sequence[Array]) -> "PulsarArray":
        """The same array with other residuals, and so with no record of any injection.

        Parameters
        ----------
        residuals : list of array or Quantity
            One series for each pulsar, in seconds.

        Returns
        -------
        PulsarArray
            A copy.
        """
        pairs = zip(self, in_unit(residuals, "s", "residuals"), strict=True)
        pulsars = [replace(pulsar, residuals=new) for pulsar, new in pairs]
        return replace(self, pulsars=pulsars, injected=())

    def check_can_localise(self) -> None:
        """Refuse an array with no null stream. Smaller ones can still be read and inspected."""
        if len(self) < MIN_PULSARS:
            raise InputError(
                f"at least {MIN_PULSARS} pulsars are needed to localise a source, "
                f"but the data hold only {', '.join(self.names)}"
            )


def check_array(array: object) -> PulsarArray:
    """Refuse what is not an array, such as the name of its folder."""
    if not isinstance(array, PulsarArray):
        raise InputError(f"give an array, as from read_array, not a {type(array).__name__}")
    return array


def _as_shared_errors(given: object) -> tuple[SharedError, ...]:
    errors = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len({one.kind for one in errors if isinstance(one, SharedError)}) < len(errors):
        raise InputError(f"shared_errors holds a SharedError of each kind at most, not {given!r}")
    return errors


def as_background(given: object) -> Background | FreeBackground | None:
    """A background from its log10 amplitude, from ``"free"``, or as it is."""
    if given is None or isinstance(given, Background | FreeBackground):
        return given
    if isinstance(given, Real):
        return Background(float(given))
    if isinstance(given, str) and given == "free":
        return FreeBackground()
    raise InputError(f"background must be a log10 amplitude, 'free' or a record, not {given!r}")
