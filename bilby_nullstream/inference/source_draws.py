"""Posterior draws of where a source is and how loud it is: what ranking its hosts needs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.posterior import MixturePosterior, Posterior, SkyPosterior
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.physics.binary import SIZES, binary_amplitude
from bilby_nullstream.sky.skymap import SkyMap

DRAWS = 4000
_SAMPLED = ("ra", "dec", "frequency", *SIZES)


@dataclass(frozen=True, eq=False)
class SourceDraws:
    """Draws of equal weight, in radians, Hz and A = 2h.

    ``prior`` is proportional to the prior's density in ln A at each draw, so that another prior can
    take its place. ``chirp_mass`` is given only if the data measure it apart from the amplitude,
    and ``prior`` is then the density in both logarithms.
    """

    ra: Array
    dec: Array
    frequency: Array
    amplitude: Array
    prior: Array
    chirp_mass: Array | None = None

    def __post_init__(self) -> None:
        for name, values in self.columns().items():
            is_angle = name in ("ra", "dec")
            if values.shape != (len(self),) or not values.size or not np.isfinite(values).all():
                raise InputError(f"the draws need one finite {name} each")
            if not is_angle and values.min() <= 0:
                raise InputError(f"each draw's {name} must be positive")

    def __len__(self) -> int:
        return len(self.ra)

    def columns(self) -> dict[str, Array]:
        """The fields that are given, by name."""
        named = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: values for name, values in named.items() if values is not None}

    @classmethod
    def concatenate(cls, parts: Sequence["SourceDraws"]) -> "SourceDraws":
        """All the draws of several sets."""
        names = parts[0].columns()
        return cls(**{name: np.concatenate([p.columns()[name] for p in parts]) for name in names})

    @classmethod
    def from_result(cls, result: Any) -> "SourceDraws | None":
        """From a bilby result, or None if that lacks the amplitude or its prior."""
        table = result.posterior
        if len(table) > DRAWS:
            table = table.sample(DRAWS, random_state=0)
        known: dict[str, Any] = {
            name: np.asarray(table[name], float) for name in _SAMPLED if name in table
        }
        if "amplitude" not in known and {*SIZES[1:], "frequency"} <= set(known):
            known["amplitude"] = binary_amplitude(*(known[n] for n in (*SIZES[1:], "frequency")))
        if not {"ra", "dec", "frequency", "amplitude"} <= set(known):
            return None
        prior = np.ones(len(table))
        free = [n for n in SIZES if n in result.priors and n in known and np.ptp(known[n]) > 0]
        free = [name for name in free if type(result.priors[name]).__name__ != "Constraint"]
        for name in free:
            prior = prior * known[name] * result.priors[name].prob(known[name])
        if "amplitude" not in result.priors and not free:
            return None  # it was marginalised, and the result has lost its prior
        mass = known.get("chirp_mass") if len(free) == 2 else None
        return cls(known["ra"], known["dec"], known["frequency"], known["amplitude"], prior, mass)


def draws_of(skymap: SkyMap) -> SourceDraws | None:
    """The draws that a map carries, or new ones from the posterior that it was made from."""
    if (draws := getattr(skymap, "draws", None)) is not None:
        return draws
    if (posterior := getattr(skymap, "posterior", None)) is not None:
        return draw_sources(posterior, skymap, np.random.default_rng(0))
    return None


def draw_sources(
    posterior: Posterior, skymap: SkyMap, rng: np.random.Generator, count: int = DRAWS
) -> SourceDraws:
    """Independent draws, with directions from ``skymap``, which is the posterior's map."""
    return _draw_at(posterior, *skymap.draw(count, rng), rng)


def _draw_at(posterior: Posterior, ra: Array, dec: Array, rng: np.random.Generator) -> SourceDraws:
    if isinstance(posterior, SkyPosterior):
        amplitude = posterior.draw(ra, dec, rng).amplitude
        frequency = np.full(len(ra), posterior.products.frequency)
        return SourceDraws(ra, dec, frequency, amplitude, _density(posterior.prior, amplitude))
    assert isinstance(posterior, MixturePosterior)
    log_odds = np.array([part.log_bayes_factor(ra, dec) for part in posterior.components])
    log_odds += posterior.log_weights[:, None]
    chosen = np.argmax(log_odds + rng.gumbel(size=log_odds.shape), axis=0)
    return SourceDraws.concatenate(
        [
            _draw_at(posterior.components[index], ra[chosen == index], dec[chosen == index], rng)
            for index in np.unique(chosen)
        ]
    )


def _density(prior: AmplitudePrior, amplitude: Array) -> Array:
    return (amplitude / prior.maximum) ** (prior.index + 1)
