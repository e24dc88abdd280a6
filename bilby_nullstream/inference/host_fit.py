"""How well each galaxy's distance and black hole suit the size of a signal."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import spatial, special

from bilby_nullstream._typing import Array
from bilby_nullstream.data.catalogue import Catalogue
from bilby_nullstream.inference.draws import Draws
from bilby_nullstream.physics import galaxies
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.binary import binary_chirp_mass, binary_distance

DISTANCE_SCATTER = 0.1
"""The error in dex of a galaxy's distance."""

_ANCHORS = 512
_NEIGHBOURS = 256
_GALAXIES_PER_CHUNK = 512
# Every galaxy meets 256 draws, so functions of their ratio are looked up and not computed.
_STEP, _REACH = 2e-4, 12.0  # dex


class HostFit(NamedTuple):
    """For each galaxy, and NaN where it lacks a distance or a mass.

    ``chirp_mass`` holds the 5%, 50% and 95% quantiles of what it would need, and ``heavy_enough``
    the chance that its black hole could make that. ``fit`` is the posterior mean, in its direction,
    of its own prior for the signal over the map's, up to a common factor.
    """

    chirp_mass: Array
    heavy_enough: Array
    fit: Array


def black_holes(catalogue: Catalogue) -> tuple[Array, Array]:
    """Each galaxy's best black-hole mass, and its error in dex."""
    given = np.isfinite(catalogue.black_hole_mass)
    estimate = np.where(
        np.isfinite(catalogue.stellar_mass),
        galaxies.black_hole_mass_of_bulge(catalogue.stellar_mass),
        galaxies.black_hole_mass(catalogue.k_magnitude),
    )
    scatter = np.where(given, galaxies.MEASURED_SCATTER, galaxies.ESTIMATED_SCATTER)
    return np.where(given, catalogue.black_hole_mass, estimate), scatter


def host_fit(catalogue: Catalogue, draws: Draws) -> HostFit:
    """Set each galaxy against the draws that lie nearest to it on the sky."""
    mass, scatter = black_holes(catalogue)
    distance = catalogue.distance
    has_masses = np.isfinite(mass * distance).any()
    # A redshifted chirp mass is to be compared with this.
    observed_mass = mass * (1 + galaxies.redshift(distance)) if has_masses else mass
    # At a given amplitude, the chirp mass grows as the distance to the power 0.6.
    growth = distance**0.6
    at_1_mpc = np.asarray(binary_chirp_mass(draws.amplitude, 1.0, draws.frequency))
    needed = _Ratios(at_1_mpc, observed_mass / growth)
    masses, distances = needed, None
    if "chirp_mass" in draws:
        masses = _Ratios(draws.chirp_mass, observed_mass)
        drawn = binary_distance(draws.chirp_mass, draws.amplitude, draws.frequency)
        distances = _Ratios(np.asarray(drawn), distance)

    quantiles = np.full((3, len(catalogue)), np.nan)
    heavy_enough, fit = np.full((2, len(catalogue)), np.nan)
    for members, near in _neighbourhoods(catalogue, draws):
        levels = np.quantile(at_1_mpc[near], [0.05, 0.5, 0.95])
        quantiles[:, members] = np.outer(levels, growth[members])
        usable = members[np.isfinite(mass[members])] if has_masses else members
        for rows, error in _chunks(usable, scatter):
            ratio = np.ones((1, len(near)))
            if distances:
                ratio = distances.look_up(_distance_table(), rows, near)
            if has_masses:
                chance, density = _mass_tables(error)
                heavy_enough[rows] = needed.look_up(chance, rows, near).mean(axis=1)
                ratio = ratio * masses.look_up(density, rows, near)
            fit[rows] = ratio @ (1 / draws.prior[near]) / len(near)
    return HostFit(quantiles, heavy_enough, fit)


def _neighbourhoods(catalogue: Catalogue, draws: Draws) -> Iterator[tuple[Array, Array]]:
    """Groups of galaxies, each with the draws that stand for the posterior in its direction."""
    points = unit_vector(draws.ra, draws.dec)
    anchors = points[:: max(1, len(points) // _ANCHORS)]
    rows = np.flatnonzero(np.isfinite(catalogue.distance))
    # A tree is slow to find the nearest of anchors that are all far away.
    directions = unit_vector(catalogue.ra[rows], catalogue.dec[rows])
    parts = np.array_split(directions, 1 + len(rows) // _GALAXIES_PER_CHUNK)
    anchor_of = np.concatenate([(part @ anchors.T).argmax(axis=1) for part in parts])
    order = np.argsort(anchor_of, kind="stable")
    used, starts = np.unique(anchor_of[order], return_index=True)
    tree, count = spatial.KDTree(points), min(_NEIGHBOURS, len(points))
    for anchor, members in zip(used, np.split(rows[order], starts[1:]), strict=True):
        yield members, np.atleast_1d(tree.query(anchors[anchor], count)[1])


def _chunks(rows: Array, scatter: Array) -> Iterator[tuple[Array, float]]:
    """Galaxies that share one scatter, few enough to stay in the processor's cache."""
    for error in np.unique(scatter[rows]):
        same = rows[scatter[rows] == error]
        for start in range(0, len(same), _GALAXIES_PER_CHUNK):
            yield same[start : start + _GALAXIES_PER_CHUNK], float(error)


class _Ratios:
    """log10 of each draw's value over each galaxy's, as a place in a tabulated function."""

    def __init__(self, of_draws: Array, of_galaxies: Array) -> None:
        self._draws = np.rint((np.log10(of_draws) + _REACH) / _STEP).astype(np.intp)
        self._galaxies = np.rint(np.nan_to_num(np.log10(of_galaxies)) / _STEP).astype(np.intp)

    def look_up(self, table: Array, rows: Array, near: Array) -> Array:
        """The table's values, galaxies × draws."""
        return table.take(self._draws[near] - self._galaxies[rows, None], mode="clip")


def _tabulated(function: Callable[[Array], Array]) -> Array:
    return function(np.arange(round(2 * _REACH / _STEP) + 1) * _STEP - _REACH)


@lru_cache
def _distance_table() -> Array:
    # The floor leaves hopeless hosts in some order.
    return _tabulated(lambda ratio: np.exp(-0.5 * np.minimum((ratio / DISTANCE_SCATTER) ** 2, 400)))


@lru_cache
def _mass_tables(scatter: float) -> tuple[Array, Array]:
    """For a chirp mass over a black hole's: the chance that it is possible, and its density."""
    most = np.log10(galaxies.EQUAL_MASS_FRACTION)
    chance = _tabulated(lambda ratio: special.ndtr((most - ratio) / scatter))
    return chance, _tabulated(partial(galaxies.chirp_mass_density, scatter=scatter))
