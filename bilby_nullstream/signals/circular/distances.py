"""Quadrature over a pulsar's distance, with as many nodes as the data can tell apart."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bilby_nullstream._compiled import fast_exp, helper, inline, kernel
from bilby_nullstream._typing import Array
from bilby_nullstream.data.pulsar import Distance
from bilby_nullstream.noise.distance_prior import EDGE, PARALLAX_REACH, UNKNOWN_KPC

MOST_NODES = 8192
_LEGENDRE_ORDER, _PRIOR_ORDER = 32, 10
_FEWEST_DRAWN_FROM = 16
_SIGMAS = 4.5

NEAR, _FAR, _CENTRE, _PRECISION, _FLAT, _IS_PARALLAX = range(6)  # the fields of a PriorRow
_PLACES, _WEIGHTS = range(2)  # the second axis of a table of rules, whose first is their order
DISTANCE, PRIOR_WEIGHT, SLOWING = range(3)  # the columns of a table of nodes


class PriorRow(NamedTuple):
    """A prior from ``near`` to ``far`` kpc, as the numbers that the kernel takes.

    In the distance, or in its inverse if it ``is_parallax``, it is level within ``flat`` of the
    ``centre``, and Gaussian beyond, with 1/σ = ``precision``. If that is 0, it is log-uniform.
    """

    near: float
    far: float
    centre: float = 0.0
    precision: float = 0.0
    flat: float = 0.0
    is_parallax: float = 0.0


def prior_row(distance: Distance | None) -> PriorRow:
    """The prior of a distance, or of an unknown one."""
    if distance is None:
        return PriorRow(*UNKNOWN_KPC)
    mean, sigma = distance.mean, max(distance.sigma, 1e-6 * distance.mean)
    if distance.kind == "PX":
        reach = _SIGMAS * sigma / mean
        far = mean / max(1 - reach, 1 / PARALLAX_REACH)
        return PriorRow(mean / (1 + reach), far, 1 / mean, mean**2 / sigma, is_parallax=1.0)
    flat, sigma = (sigma, EDGE * sigma) if distance.kind == "DM" else (0.0, sigma)
    reach = flat + _SIGMAS * sigma
    return PriorRow(max(mean - reach, 0.0), mean + reach, mean, 1 / sigma, flat)


@lru_cache
def legendre_rules() -> Array:
    """The nodes in [0, 1] and the weights of each order."""
    rules = np.zeros((_LEGENDRE_ORDER + 1, 2, _LEGENDRE_ORDER))
    for order in range(1, len(rules)):
        nodes, weights = np.polynomial.legendre.leggauss(order)
        rules[order, :, :order] = (nodes + 1) / 2, weights / 2
    return rules


@lru_cache(4096)
def prior_rules(row: PriorRow) -> Array:
    """The distances and weights of the prior's own Gauss rules in L^(1/3), by Lanczos's method."""
    places, weights = legendre_rules()[-1]
    places, weights = (np.arange(4)[:, None] + places).ravel() / 4, np.tile(weights, 4)
    low, width = np.cbrt(row.near), np.cbrt(row.far) - np.cbrt(row.near)
    roots = low + width * places
    weights = weights * roots**2 * _densities(np.array(row), roots**3)
    polynomials = np.polynomial.legendre.legvander(2 * places - 1, _PRIOR_ORDER - 1)
    orthonormal = np.linalg.qr(np.sqrt(weights)[:, None] * polynomials)[0]
    jacobi = orthonormal.T @ (places[:, None] * orthonormal)
    rules = np.zeros((_PRIOR_ORDER + 1, 2, _PRIOR_ORDER))
    for order in range(1, len(rules)):
        values, vectors = np.linalg.eigh(jacobi[:order, :order])
        rules[order, :, :order] = (low + width * values) ** 3, vectors[0] ** 2
    return rules


@inline
def _density(prior: Array, distance: float) -> float:
    """Per unit of distance, and not normalised."""
    centre, precision = prior[_CENTRE], prior[_PRECISION]
    flat, is_parallax = prior[_FLAT], prior[_IS_PARALLAX]
    if not precision:
        return 1 / distance
    value = 1 / distance if is_parallax else distance
    height = fast_exp(-0.5 * (max(abs(value - centre) - flat, 0.0) * precision) ** 2)
    return height * value * value if is_parallax else height


@kernel
def _densities(prior: Array, distances: Array) -> Array:
    values = np.empty(len(distances))
    for j in range(len(distances)):
        values[j] = _density(prior, distances[j])
    return values


@inline
def slowing(distance: float, inverse_reach: float) -> float:
    """(f / f_p)^(1/3), by which the pulsar term's residuals are also larger."""
    return math.sqrt(math.sqrt(math.sqrt(1 + distance * inverse_reach)))


@inline
def fill_nodes(
    priors: Array,
    rules: Array,
    legendre: Array,
    p: int,
    inverse_reach: float,
    sharp: float,
    effect: float,
    tolerance: float,
    limit: int,
    shift: float,
    nodes: Array,
) -> int:
    """Fill rows of ``nodes`` with a distance, a weight and a slowing, and return their number.

    ``inverse_reach`` is 1/L₀ in 1/kpc, where at L₀ the delay equals the time to merger.
    ``sharp`` is the inverse of the likelihood's width in ln f_p, and ``effect`` the most that the
    term changes ln L, in units of the ``tolerance``. A ``limit`` crowds at most so many
    nodes towards the nearest distance. A ``shift`` of 0 to 1 gives even nodes, moved by that
    fraction of a step, so that a draw from them is continuous.
    """
    near, far = priors[p, NEAR], priors[p, _FAR]
    is_peaked = priors[p, _PRECISION] > 0 and priors[p, _FLAT] == 0
    # The range of ln f_p, or a little more, over the likelihood's width.
    ratio = (1 + far * inverse_reach) / (1 + near * inverse_reach)
    spread = sharp * 3 / 8 * (ratio - 1) / math.sqrt(ratio) * (0.2 if is_peaked else 0.4)
    # A faint term needs no resolving: a few values of it have nearly the right mean.
    unresolved = 1 + int(min(effect / 5, 100.0) ** 2)
    # Otherwise each node cuts the error by about this factor.
    falling, order = max(spread * spread / (2 + spread * spread), 0.03), 1
    error = (spread * spread / 2 + spread * 0.05) * min(1.0, 10 * effect * tolerance)
    while error > tolerance and order < min(unresolved, _PRIOR_ORDER + 1):
        error, order = error * falling, order + 1
    if shift >= 0 or order > _PRIOR_ORDER or (spread > 1.2 and order < unresolved):
        sharp = sharp if unresolved > _PRIOR_ORDER else 0.0
        return _fill_many(priors[p], legendre, inverse_reach, sharp, limit, shift, nodes)
    for j in range(order):
        nodes[j, DISTANCE] = rules[p, order, _PLACES, j]
        nodes[j, PRIOR_WEIGHT] = rules[p, order, _WEIGHTS, j]
        nodes[j, SLOWING] = slowing(nodes[j, DISTANCE], inverse_reach)
    return order


@helper
def _fill_many(
    prior: Array,
    legendre: Array,
    inverse_reach: float,
    sharp: float,
    limit: int,
    shift: float,
    nodes: Array,
) -> int:
    """Panels of Gauss-Legendre rules, or even nodes, in ln(L + origin)."""
    near, far = prior[NEAR], prior[_FAR]
    precision, is_parallax = prior[_PRECISION], prior[_IS_PARALLAX]
    crowding = max(1.0, 3 / 8 * sharp) if limit else 1.0
    origin = 1 / (crowding * inverse_reach + 0.01 / far) if precision and not is_parallax else 0.0
    # The inverse of the prior's least width in ln(L + origin).
    steepness = precision / near if is_parallax else precision * (far + origin)
    width = math.log((far + origin) / (near + origin))
    needed = (
        0.9 * sharp * 3 / 8 * width * (far + origin) * inverse_reach / (1 + far * inverse_reach)
    )
    needed = 3 + math.hypot(needed, 1.1 * steepness * width + 2)
    needed = min(needed, limit or MOST_NODES, MOST_NODES - MOST_NODES // _LEGENDRE_ORDER)
    panels = int(needed / _LEGENDRE_ORDER + 1)
    order = min(math.ceil(needed / panels), _LEGENDRE_ORDER)
    if shift >= 0:
        panels, order = max(int(needed), _FEWEST_DRAWN_FROM), 1
    mass = 0.0
    for panel in range(panels):
        for k in range(order):
            place = shift if shift >= 0 else legendre[order, _PLACES, k]
            step = width * (panel + place) / panels
            # Distances far below the origin would lose their digits to a difference.
            grown = step + step * step / 2 if step < 1e-3 else fast_exp(step) - 1
            distance, j = min(near + (near + origin) * grown, far), panel * order + k
            nodes[j, DISTANCE], nodes[j, SLOWING] = distance, slowing(distance, inverse_reach)
            weight = legendre[order, _WEIGHTS, k] * (distance + origin)
            nodes[j, PRIOR_WEIGHT] = weight * _density(prior, distance)
            mass += nodes[j, PRIOR_WEIGHT]
    for j in range(panels * order):
        nodes[j, PRIOR_WEIGHT] /= mass
    return panels * order
