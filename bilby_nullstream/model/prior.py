"""The prior on a signal, whose parameters are independent. A binary is oriented at random."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.limits import MIN_FREQUENCY, check_range
from bilby_nullstream.physics.binary import SIZES, binary_amplitude, binary_chirp_mass

COORDINATES = ("ra", "dec", "frequency")
CHIRP_MASSES = (1e7, 2e10)
"""The default bounds of a log-uniform prior, in solar masses."""
_TAIL = 1e-12


@dataclass(frozen=True)
class Distribution:
    """A prior on one parameter. Both functions take arrays. A power law gives its ``index``."""

    quantile: Callable[[Array], Array]
    cdf: Callable[[Array], Array]
    index: float | None = None
    known_bounds: tuple[float, float] | None = None
    is_periodic: bool = False

    @classmethod
    def power_law(cls, low: float, high: float, index: float = 0.0) -> "Distribution":
        """A density that goes as x^index: flat for 0, and log-uniform for −1."""
        shape = low, high, index + 1
        return cls(
            partial(_power_quantile, *shape), partial(_power_cdf, *shape), index, (low, high)
        )

    @classmethod
    def uniform(cls, low: float, high: float) -> "Distribution":
        """Between bounds of either sign."""
        ends, levels = (low, high), (0.0, 1.0)
        return cls(partial(_linear, levels, ends), partial(_linear, ends, levels), 0.0, ends)

    @classmethod
    def angle(cls, period: float = 2 * math.pi) -> "Distribution":
        """Uniform from zero, and the same at both ends."""
        return replace(cls.power_law(0.0, period), is_periodic=True)

    @property
    def bounds(self) -> tuple[float, float]:
        """An unbounded prior is cut where 1e-12 of it is left."""
        if self.known_bounds:
            return self.known_bounds
        with np.errstate(all="ignore"):
            ends, inner = (
                self.quantile(np.array([0.0, 1.0])),
                self.quantile(np.array([_TAIL, 1 - _TAIL])),
            )
        low, high = np.where(np.isfinite(ends), ends, inner)
        return float(low), float(high)

    def between(self, low: float, high: float) -> tuple["Distribution", float]:
        """The part of it between two values, and that part's probability."""
        low, high = max(low, self.bounds[0]), min(high, self.bounds[1])
        first, last = np.clip(self.cdf(np.array([low, high])), 0, 1)
        part = self, float(first), float(last - first), low, high
        functions = partial(_part_quantile, *part), partial(_part_cdf, *part)
        return Distribution(*functions, self.index, (low, high)), part[2]


def _linear(given: tuple[float, float], wanted: tuple[float, float], values: Array) -> Array:
    return np.interp(values, given, wanted)


def _power_quantile(low: float, high: float, power: float, levels: Array) -> Array:
    if power == 0:
        return low * (high / low) ** levels
    return high * (levels + (1 - levels) * (low / high) ** power) ** (1 / power)


def _power_cdf(low: float, high: float, power: float, values: Array) -> Array:
    values = np.clip(values, low, high)
    if power == 0:
        return np.log(values / low) / math.log(high / low)
    return ((values / high) ** power - (low / high) ** power) / (1 - (low / high) ** power)


def _part_quantile(
    whole: Distribution, first: float, mass: float, low: float, high: float, levels: Array
) -> Array:
    return np.clip(whole.quantile(first + mass * levels), low, high)


def _part_cdf(
    whole: Distribution, first: float, mass: float, low: float, high: float, values: Array
) -> Array:
    return (whole.cdf(np.clip(values, low, high)) - first) / mass


def _declination(levels: Array) -> Array:
    return np.arcsin(2 * levels - 1)


def _below_declination(dec: Array) -> Array:
    return (np.sin(dec) + 1) / 2


WHOLE_SKY = {
    "ra": Distribution.angle(),
    "dec": Distribution(_declination, _below_declination),
}


def chirp_mass_prior(given: object) -> float | tuple[float, float]:
    """A user's bounds in solar masses, or else the default ones. Equal bounds fix it."""
    if given is None:
        return CHIRP_MASSES
    masses = np.ravel(np.asarray(given, float)).tolist()
    if len(masses) != 2 or not masses[0] <= masses[1]:
        raise InputError(f"the chirp mass's range is (low, high), not {given!r}")
    for mass in masses:
        check_range("the chirp mass in solar masses", mass, 1e3, 1e12)
    return masses[0] if masses[0] == masses[1] else (masses[0], masses[1])


class PowerLawPrior(Protocol):
    """A density that goes as x^``index`` between two bounds."""

    @property
    def minimum(self) -> float: ...
    @property
    def maximum(self) -> float: ...
    @property
    def index(self) -> float: ...


@dataclass(frozen=True)
class SourcePrior:
    """``parameters`` gives a value or a distribution to each of a signal's parameters.

    A binary's are ra, dec, frequency and its size. That is the amplitude, or two of amplitude,
    chirp_mass and luminosity_distance; pulsar terms need two. ``background`` gives a free
    background's parameters other priors than uniform ones.
    """

    parameters: Mapping[str, float | Distribution]
    background: Mapping[str, Distribution] = field(default_factory=dict)

    @classmethod
    def isotropic(
        cls,
        frequency: float | tuple[float, float],
        amplitude: PowerLawPrior,
        chirp_mass: float | tuple[float, float] | None = None,
    ) -> "SourcePrior":
        """Anywhere on the sky. A pair of bounds is a log-uniform prior."""
        size = Distribution.power_law(amplitude.minimum, amplitude.maximum, amplitude.index)
        parameters: dict[str, float | Distribution] = {**WHOLE_SKY, "amplitude": size}
        for name, given in (("frequency", frequency), ("chirp_mass", chirp_mass)):
            if isinstance(given, tuple):
                parameters[name] = Distribution.power_law(given[0], given[1], -1)
            elif given is not None:
                parameters[name] = given
        return cls(parameters)

    def with_values(self, **parameters: float | Distribution) -> "SourcePrior":
        return replace(self, parameters={**self.parameters, **parameters})

    @property
    def free(self) -> dict[str, Distribution]:
        return {name: one for name, one in self.parameters.items() if isinstance(one, Distribution)}

    def bounds(self, name: str) -> tuple[float, float]:
        prior = self.parameters[name]
        return prior.bounds if isinstance(prior, Distribution) else (prior, prior)

    @property
    def heaviest(self) -> float:
        """The largest chirp mass, or 0 if there is none."""
        if "chirp_mass" in self.parameters:
            return self.bounds("chirp_mass")[1]
        if "luminosity_distance" not in self.parameters:
            return 0.0
        loudest, farthest = (self.bounds(name)[1] for name in ("amplitude", "luminosity_distance"))
        return float(binary_chirp_mass(loudest, farthest, self.bounds("frequency")[0]))

    def values(self, levels: Mapping[str, Array], count: int) -> dict[str, Array]:
        """Each parameter at these levels of its prior, and any size that follows from them."""
        known = {
            name: prior.quantile(levels[name])
            if isinstance(prior, Distribution)
            else np.full(count, float(prior))
            for name, prior in self.parameters.items()
        }
        if "luminosity_distance" in known:
            rest = known["luminosity_distance"], known["frequency"]
            if "amplitude" in known:
                known["chirp_mass"] = np.asarray(binary_chirp_mass(known["amplitude"], *rest))
            else:
                known["amplitude"] = np.asarray(binary_amplitude(known["chirp_mass"], *rest))
        return known

    def density_in_log_sizes(self, columns: Mapping[str, Array]) -> Array:
        """Proportional to the density in the logarithms of the free sizes, at each row."""
        density = np.ones(len(columns["ra"]))
        for name in set(SIZES) & set(self.free):
            prior, values = self.free[name], columns[name]
            if prior.index is not None:
                density *= (values / prior.bounds[1]) ** (prior.index + 1)
            else:
                density *= np.maximum(prior.cdf(values * 1.001) - prior.cdf(values / 1.001), 1e-300)
        return density

    def share_lighter_than(self, heaviest: Callable[[Array], Array]) -> float:
        """The probability of a chirp mass below a bound that depends on the frequency."""
        count = 2**14
        steps = np.sqrt([2, 3, 5, 7, 11, 13])  # a lattice that fills the cube evenly
        levels = dict(zip(self.free, (np.outer(steps, np.arange(count)) + 0.5) % 1, strict=False))
        values = self.values(levels, count)
        bound = heaviest(values["frequency"])
        if mass := self.free.get("chirp_mass"):
            return float(np.mean(np.clip(mass.cdf(bound), 0, 1)))
        return float(np.mean(values["chirp_mass"] < bound))

    def bins(self, span: float, steps: int = 1) -> list[tuple["SourcePrior", float]]:
        """The prior in parts, about ``steps`` to a Fourier bin, with their probabilities."""
        frequency = self.free.get("frequency")
        if frequency is None:
            return [(self, 1.0)]
        low, high = max(frequency.bounds[0], MIN_FREQUENCY), frequency.bounds[1]
        first, last = bin_number(low, span), bin_number(high, span)
        numbers = np.linspace(first, last, 1 + max(1, round(steps * (last - first))))
        edges = [low, *(bin_frequency(number, span) for number in numbers[1:-1]), high]
        parts = [frequency.between(*pair) for pair in pairwise(edges)]
        return [(self.with_values(frequency=part), mass) for part, mass in parts if mass > 0]


# Bins are one Fourier bin wide, but narrower below so many cycles, where the noise falls steeply.
_EVEN_ABOVE = 2.5


def bin_number(frequency: Numbers, span: float) -> Any:
    """A scale of frequency on which each bin is one wide."""
    scaled = frequency * span / _EVEN_ABOVE
    if isinstance(scaled, float):  # a sampler asks at every call
        return _EVEN_ABOVE * (scaled - 1 if scaled > 1 else math.log(scaled))
    return _EVEN_ABOVE * np.where(scaled > 1, scaled - 1, np.log(scaled))


def bin_frequency(number: float, span: float) -> float:
    """The inverse of :func:`bin_number`."""
    return (
        number + _EVEN_ABOVE if number > 0 else _EVEN_ABOVE * math.exp(number / _EVEN_ABOVE)
    ) / span
