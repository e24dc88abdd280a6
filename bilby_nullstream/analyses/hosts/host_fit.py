"""How well each galaxy's distance and black hole suit the size of a signal."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import spatial, special

from bilby_nullstream._typing import Array
from bilby_nullstream.data.catalogue import Catalogue
from bilby_nullstream.physics import galaxies
from bilby_nullstream.physics.antenna import unit_vector
from bilby_nullstream.physics.binary import binary_chirp_mass, binary_distance
from bilby_nullstream.sampling.draws import Draws

DISTANCE_SCATTER = 0.1
"""The error in dex of a galaxy's distance."""

_ANCHORS = 512
_NEIGHBOURS = 256
_GALAXIES_PER_CHUNK = 512
_PEERS = 30  # the galaxies at a like distance, whose median stands in for a mass that is missing
_TRIED_DISTANCES = 9
# Every galaxy meets 256 draws, so functions of their ratio are looked up and not computed.
_STEP, _REACH = 2e-4, 12.0  # dex


class HostFit(NamedTuple):
    """For each galaxy.

    ``chirp_mass`` holds the 5%, 50% and 95% quantiles of what it would need, or NaN if it has no
    distance. ``heavy_enough`` is the chance that its black hole could make that, or NaN if no
    galaxy has both a mass and a distance. ``fit`` is the posterior mean, in its direction, of its
    own prior for the signal over the map's, up to a common factor.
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
    """Set each galaxy against the draws that lie nearest to it on the sky.

    One with no distance is averaged over the catalogue's distances. One with no mass is not
    averaged over its masses, since the few giants would rule that mean, and it is mostly faint
    galaxies that go unmeasured: it gets the median mass of those at a like distance.
    """
    mass, scatter = black_holes(catalogue)
    directions, distance = unit_vector(catalogue.ra, catalogue.dec), catalogue.distance
    typical = _typical_mass(distance, mass)

    def at(rows: Array, distance: Array) -> HostFit:
        filled = np.full(len(rows), np.nan)
        if typical is not None:
            filled = np.where(np.isnan(mass[rows]), typical(distance), mass[rows])
        return _fit(directions[rows], distance, filled, scatter[rows], draws)

    found = HostFit(np.full((3, len(mass)), np.nan), *np.zeros((2, len(mass))))
    known, unknown = np.flatnonzero(np.isfinite(distance)), np.flatnonzero(np.isnan(distance))
    for whole, part in zip(found, at(known, distance[known]), strict=True):
        whole[..., known] = part
    levels = (np.arange(_TRIED_DISTANCES) + 0.5) / _TRIED_DISTANCES
    for tried in np.quantile(distance[known], levels) if len(unknown) else ():
        there = at(unknown, np.full(len(unknown), tried))
        found.heavy_enough[unknown] += there.heavy_enough / _TRIED_DISTANCES
        found.fit[unknown] += there.fit / _TRIED_DISTANCES
    return found


def _typical_mass(distance: Array, mass: Array) -> Callable[[Array], Array] | None:
    """The median mass of the galaxies near each distance, if any have both."""
    rows = np.flatnonzero(np.isfinite(mass * distance))
    if not len(rows):
        return None
    rows, size = rows[np.argsort(distance[rows])], min(_PEERS, len(rows))
    peers = rows[: len(rows) // size * size].reshape(-1, size)
    middles, medians = (np.median(np.log(values[peers]), axis=1) for values in (distance, mass))
    return lambda at: np.exp(np.interp(np.log(at), middles, medians))


def _fit(directions: Array, distance: Array, mass: Array, scatter: Array, draws: Draws) -> HostFit:
    """For galaxies that all have a distance. Either all or none have a mass."""
    has_masses = np.isfinite(mass).all()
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

    quantiles = np.full((3, len(mass)), np.nan)
    heavy_enough, fit = np.full((2, len(mass)), np.nan)
    for members, near in neighbourhoods(directions, draws):
        levels = np.quantile(at_1_mpc[near], [0.05, 0.5, 0.95])
        quantiles[:, members] = np.outer(levels, growth[members])
        for rows, error in _chunks(members, scatter):
            ratio = np.ones((1, len(near)))
            if distances:
                ratio = distances.look_up(_distance_table(), rows, near)
            if has_masses:
                chance, density = _mass_tables(error)
                heavy_enough[rows] = needed.look_up(chance, rows, near).mean(axis=1)
                ratio = ratio * masses.look_up(density, rows, near)
            fit[rows] = ratio @ (1 / draws.prior[near]) / len(near)
    return HostFit(quantiles, heavy_enough, fit)


def neighbourhoods(directions: Array, draws: Draws) -> Iterator[tuple[Array, Array]]:
    """Groups of galaxies, each with the draws that stand for the posterior in its direction."""
    points = unit_vector(draws.ra, draws.dec)
    anchors = points[:: max(1, len(points) // _ANCHORS)]
    # A tree is slow to find the nearest of anchors that are all far away.
    parts = np.array_split(directions, 1 + len(directions) // _GALAXIES_PER_CHUNK)
    anchor_of = np.concatenate([(part @ anchors.T).argmax(axis=1) for part in parts])
    order = np.argsort(anchor_of, kind="stable")
    used, starts = np.unique(anchor_of[order], return_index=True)
    tree, count = spatial.KDTree(points), min(_NEIGHBOURS, len(points))
    for anchor, members in zip(used, np.split(order, starts[1:]), strict=True):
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
