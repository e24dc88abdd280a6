"""The parameters of one binary."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import convert_fields, in_unit
from bilby_nullstream._text import listing
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_frequency, check_range

PARAMETERS = ("ra", "dec", "frequency", "amplitude", "cos_iota", "psi", "phase", "chirp_mass")
OF_ELLIPSE = ("eccentricity", "mean_anomaly", "mass_ratio")
OF_PULSARS = {"pulsar_distances": "kpc", "pulsar_phases": "rad", "pulsar_anomalies": "rad"}
MAX_ECCENTRICITY = 0.9
ByPulsar = Mapping[str, float] | Sequence[float]


@dataclass(frozen=True)
class Source:
    """A binary, with its pulsar terms. It is circular and face-on unless told otherwise.

    Parameters
    ----------
    ra, dec : float or Quantity
        ICRS right ascension and declination, in radians.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz: twice the orbit's, if that is eccentric.
    amplitude : float
        A = 2h, twice the strain that collaborations publish.
    cos_iota : float
        The cosine of the inclination.
    psi, phase : float or Quantity
        The polarisation angle, and the wave's phase at the reference time, in radians.
    chirp_mass : float or Quantity, optional
        Redshifted, in solar masses. With one, the frequency evolves.
    pulsar_term : bool
        Whether each pulsar also sees the binary as it was when the wave passed there, as it does
        in nature. False leaves the Earth term alone, which is the paper's signal.
    pulsar_distances : dict, list or Quantity, optional
        Each pulsar's true distance in kpc, by name or in the array's order. It sets the frequency
        and the phase of the pulsar's term. By default it is the median of what is known.
    pulsar_phases : dict, list or Quantity, optional
        The wave's phase in each pulsar's term at the reference time, in radians, in place of the
        one that follows from the distance. At no distance it would equal ``phase``.
    eccentricity : float
        At the reference time, up to 0.9. The ``amplitude`` is that of a circular orbit with the
        same masses, distance and frequency, and the ``phase`` is twice the mean longitude.
    mean_anomaly : float or Quantity
        An eccentric orbit's, at the reference time, in radians. It is 0 at periastron.
    mass_ratio : float
        At most 1. With the chirp mass, it sets how fast an eccentric orbit's periastron advances.
    pulsar_anomalies : dict, list or Quantity, optional
        As ``pulsar_phases``, for the mean anomaly in each pulsar's term.
    """

    ra: float
    dec: float
    frequency: float
    amplitude: float = 1e-14
    cos_iota: float = 1.0
    psi: float = 0.0
    phase: float = 0.0
    chirp_mass: float | None = None
    pulsar_term: bool = True
    pulsar_distances: ByPulsar | None = field(default=None, repr=False, hash=False)
    pulsar_phases: ByPulsar | None = field(default=None, repr=False, hash=False)
    eccentricity: float = 0.0
    mean_anomaly: float = 0.0
    mass_ratio: float = 1.0
    pulsar_anomalies: ByPulsar | None = field(default=None, repr=False, hash=False)

    def __post_init__(self) -> None:
        convert_fields(self, ra="rad", dec="rad", psi="rad", phase="rad")
        convert_fields(self, frequency="Hz", chirp_mass="solMass", mean_anomaly="rad")
        check_frequency(self.frequency)
        check_range("the source's ra in radians", self.ra, -2 * math.pi, 2 * math.pi)
        check_range("the source's dec in radians", self.dec, -math.pi / 2, math.pi / 2)
        check_range("the source's amplitude", self.amplitude, 0, 1e-3)
        check_range("cos_iota", self.cos_iota, -1, 1)
        if not math.isfinite(self.psi + self.phase):
            raise InputError("the source's psi and phase must be finite")
        if self.chirp_mass is not None:
            check_range("the chirp mass in solar masses", self.chirp_mass, 1e3, 1e12)
        check_range("the eccentricity", self.eccentricity, 0, MAX_ECCENTRICITY)
        check_range("the mean anomaly in radians", self.mean_anomaly, -1e12, 1e12)
        check_range("the mass ratio", self.mass_ratio, 1e-4, 1)
        for name in OF_PULSARS:
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, _by_pulsar(name, given))

    @classmethod
    def from_draw(cls, row: Any) -> Self:
        """The binary of one posterior draw, with each pulsar's term as it was drawn.

        Parameters
        ----------
        row : astropy.table.Row
            Of a candidate's table ``signals``, or of signals.ecsv.

        Returns
        -------
        Source
            For the array that was analysed, whose reference time its phases are at.
        """
        if "pulsar_term" not in getattr(row, "meta", ()) or not hasattr(row, "index"):
            raise InputError("from_draw takes one row of a candidate's table of signals")
        names = (*PARAMETERS, *OF_ELLIPSE)
        given: dict[str, Any] = {x: float(row[x]) for x in names if x in row.colnames}
        for name in OF_PULSARS.keys() & row.colnames:
            given[name] = dict(zip(row.meta["pulsars"], row[name], strict=True))
        return cls(**given, pulsar_term=bool(row.meta["pulsar_term"]))

    def _in_order(self, name: str, pulsars: Sequence[str]) -> Array | None:
        """One of the fields ``OF_PULSARS``, for the pulsars of these names."""
        given = getattr(self, name)
        if isinstance(given, Mapping):
            if lacking := [pulsar for pulsar in pulsars if pulsar not in given]:
                raise InputError(f"the source's {name} lack {listing(lacking)}")
            return np.array([given[pulsar] for pulsar in pulsars])
        if given is not None and len(given) != len(pulsars):
            raise InputError(f"the source has {len(given)} {name} for {len(pulsars)} pulsars")
        return None if given is None else np.array(given)


def _by_pulsar(name: str, given: Any) -> ByPulsar:
    is_named = isinstance(given, Mapping)
    numbers = in_unit(list(given.values()) if is_named else given, OF_PULSARS[name], name)
    try:
        values = tuple(map(float, numbers))
    except (TypeError, ValueError) as error:
        raise InputError(f"the source's {name} are one number for each pulsar") from error
    for value in values:
        ends = (0, 1e4) if name == "pulsar_distances" else (-1e12, 1e12)
        check_range(f"each of the source's {name} in {OF_PULSARS[name]}", value, *ends)
    return dict(zip(map(str, given), values, strict=True)) if is_named else values


class Injected(NamedTuple):
    """A source that was added to some data, with anything that it has for each pulsar by name.

    Its phases hold at ``reference_time``, in seconds. ``snr`` is the optimal one, if it is known.
    """

    source: Source
    reference_time: float
    snr: float | None = None

    def of_pulsar(self, pulsar: str) -> "Injected":
        """With nothing of the other pulsars."""
        each = {name: getattr(self.source, name) for name in OF_PULSARS}
        own: Any = {name: {pulsar: x[pulsar]} for name, x in each.items() if x and pulsar in x}
        return self._replace(source=replace(self.source, **{**dict.fromkeys(each), **own}))


def injected_into_all(parts: Sequence[Sequence[Injected]]) -> tuple[Injected, ...]:
    """The sources that every part of an array holds, with what all those know of their pulsars."""

    def bare(one: Injected) -> Injected:
        return one.of_pulsar("")

    known = [{bare(one): one.source for one in part} for part in parts]
    whole = []
    for one in map(bare, parts[0]):
        if all(one in part for part in known):
            merged: Any = {
                name: {k: v for part in known for k, v in (getattr(part[one], name) or {}).items()}
                or None
                for name in OF_PULSARS
            }
            whole.append(one._replace(source=replace(one.source, **merged)))
    return tuple(whole)
