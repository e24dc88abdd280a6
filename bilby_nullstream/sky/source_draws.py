"""The draws that a sky map carries: what ranking its hosts needs.

They have equal weights, and the columns ``ra``, ``dec``, ``frequency``, ``amplitude`` and
``prior``. That is proportional to the prior's density in ln A, so that another prior can take its
place. ``chirp_mass`` is there only if the data measure it apart from the amplitude, and ``prior``
is then the density in both logarithms.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.physics.binary import SIZES, binary_amplitude, binary_distance
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sky.density import SkyDensity
from bilby_nullstream.sky.distance import layers_from_draws

DRAWS = 4000
_NEEDED = ("ra", "dec", "frequency", "amplitude")
_ANGLES = ("cos_iota", "psi", "phase")
INTERVAL = np.array([0.05, 0.95])
_UNMEASURED_RATIO = 30.0  # of the ends of the distance's interval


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
    angles = {name: np.asarray(table[name], float) for name in _ANGLES if name in table}
    return checked(
        Draws({**{name: known[name] for name in _NEEDED}, "prior": prior, **mass, **angles})
    )


def draws_of(skymap: SkyDensity) -> Draws | None:
    """The draws that a map carries, or new ones from the posterior that it was made from."""
    if (draws := getattr(skymap, "draws", None)) is not None:
        return draws
    if (posterior := getattr(skymap, "posterior", None)) is not None:
        return posterior.draws(DRAWS, np.random.default_rng(0), skymap)
    return None


def add_distances(skymap: SkyDensity, draws: Draws, priors: Mapping[str, Array]) -> None:
    """Say in a map's ``meta`` whether the data measure the distance, and if so give it layers.

    Other tools would rank hosts by any layers that they found, so the prior's are left out.

    ``priors`` holds the ``INTERVAL`` of the prior on each of the binary's sizes that has one. The
    distance follows from the amplitude and the chirp mass, so it is mostly the prior's if the
    chirp mass, or the distance itself, keeps half of its prior's width in the logarithm.
    """
    distance = draws["luminosity_distance"]
    widths = {
        name: np.ptp(np.log(np.quantile(draws[name], INTERVAL)))
        for name in SIZES[1:]
        if name in draws
    }
    skymap.meta["distance_from_prior"] = bool(
        widths["luminosity_distance"] > np.log(_UNMEASURED_RATIO)
        or any(widths[name] >= np.ptp(np.log(priors[name])) / 2 for name in widths.keys() & priors)
    )
    if not skymap.meta["distance_from_prior"]:
        skymap.distance = layers_from_draws(skymap.uniq, draws["ra"], draws["dec"], distance)
        skymap.meta["distance_mean"] = float(distance.mean())
        skymap.meta["distance_deviation"] = float(distance.std())


def add_result_distances(skymap: SkyDensity, result: Any) -> None:
    """:func:`add_distances` from a bilby result, if that gives the distance."""
    table = result.posterior
    known = {name: np.asarray(table[name], float) for name in (*_NEEDED, *SIZES) if name in table}
    if "luminosity_distance" not in known:
        if not {"chirp_mass", "amplitude", "frequency"} <= set(known):
            return
        sizes = (known[name] for name in ("chirp_mass", "amplitude", "frequency"))
        known["luminosity_distance"] = np.asarray(binary_distance(*sizes))
    priors = {
        name: np.asarray(prior.rescale(INTERVAL) if hasattr(prior, "rescale") else prior, float)
        for name, prior in (result.priors or {}).items()
        if name in SIZES and type(prior).__name__ != "Constraint"
    }
    rows = np.random.default_rng(0).permutation(len(table))[: 3 * DRAWS]
    add_distances(skymap, Draws(known).at(rows), priors)
