"""The draws that a sky map carries: what ranking its hosts needs.

They have equal weights, and the columns ``ra``, ``dec``, ``frequency``, ``amplitude`` and
``prior``. That is proportional to the prior's density in ln A, so that another prior can take its
place. ``chirp_mass`` is there only if the data measure it apart from the amplitude, and ``prior``
is then the density in both logarithms.
"""

from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream.inference.draws import Draws
from bilby_nullstream.physics.binary import SIZES, binary_amplitude
from bilby_nullstream.sky.skymap import SkyMap

DRAWS = 4000
_NEEDED = ("ra", "dec", "frequency", "amplitude")


def checked(draws: Draws) -> Draws:
    """Refuse draws that hosts cannot be ranked by."""
    for name in (*_NEEDED, "prior", *(["chirp_mass"] if "chirp_mass" in draws else [])):
        values = draws.columns.get(name, np.empty(0))
        if not values.size or values.shape != (len(draws),) or not np.isfinite(values).all():
            raise InputError(f"the draws need one finite {name} each")
        if name not in ("ra", "dec") and values.min() <= 0:
            raise InputError(f"each draw's {name} must be positive")
    return draws


def draws_of_result(result: Any) -> Draws | None:
    """From a bilby result, or None if that lacks the amplitude or its prior."""
    table = result.posterior
    if len(table) > DRAWS:
        table = table.sample(DRAWS, random_state=0)
    known: dict[str, Any] = {
        name: np.asarray(table[name], float) for name in (*_NEEDED, *SIZES) if name in table
    }
    if "amplitude" not in known and {*SIZES[1:], "frequency"} <= set(known):
        known["amplitude"] = binary_amplitude(*(known[n] for n in (*SIZES[1:], "frequency")))
    if not set(_NEEDED) <= set(known):
        return None
    prior = np.ones(len(table))
    free = [n for n in SIZES if n in result.priors and n in known and np.ptp(known[n]) > 0]
    free = [name for name in free if type(result.priors[name]).__name__ != "Constraint"]
    for name in free:
        prior = prior * known[name] * result.priors[name].prob(known[name])
    if "amplitude" not in result.priors and not free:
        return None  # it was marginalised, and the result has lost its prior
    mass = {"chirp_mass": known["chirp_mass"]} if len(free) == 2 and "chirp_mass" in known else {}
    return checked(Draws({**{name: known[name] for name in _NEEDED}, "prior": prior, **mass}))


def draws_of(skymap: SkyMap) -> Draws | None:
    """The draws that a map carries, or new ones from the posterior that it was made from."""
    if (draws := getattr(skymap, "draws", None)) is not None:
        return draws
    if (posterior := getattr(skymap, "posterior", None)) is not None:
        return posterior.draws(DRAWS, np.random.default_rng(0), skymap)
    return None
