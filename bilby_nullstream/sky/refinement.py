"""Turning a function on the sky into a map, flat or refined where it matters."""

from collections.abc import Callable

import healpy
import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.sky.skymap import SkyMap

#: ln B in each direction, or else two rows: that, and a cautious estimate of its error.
LogBayesFactor = Callable[[Array, Array], Array]

UNRESOLVED = (
    "the map could not be computed accurately, so its areas are rough: "
    "check that the amplitude prior reaches the signal"
)
MAX_FLAT_ORDER = 11
_PIXELS_PER_CALL = 2**18
_LAST_ORDER = 20
_SPLITS_PER_ROUND = 1024
_MAX_ROUNDS = 100
_ROUGH = 0.25  # an error in ln B
_LAST_ROUGH_ORDER = 6


def _evaluate(function: LogBayesFactor, orders: Array | int, pixels: Array) -> Array:
    colatitude, ra = healpy.pix2ang(2**orders, pixels, nest=True)
    rows = function(ra, np.pi / 2 - colatitude)
    return rows if rows.ndim == 2 else np.array([rows, np.zeros(len(rows))])


def _log_sky_fraction(orders: Array | int) -> Array:
    return -np.log(12) - np.log(4) * np.asarray(orders)


def _to_map(orders: Array | int, pixels: Array, rows: Array, converged: bool = True) -> SkyMap:
    values, noise = rows
    density = np.exp(values - values.max())
    mass = density * np.exp(_log_sky_fraction(orders))
    skymap = SkyMap(4 * 4**orders + pixels, density, float(values.max() + np.log(mass.sum())))
    if not converged or mass @ noise > _ROUGH * mass.sum():
        skymap.meta["unresolved"] = True
    return skymap


def check_nside(nside: int) -> int:
    """The HEALPix order of a flat map's nside."""
    allowed = [2**order for order in range(MAX_FLAT_ORDER + 1)]
    if nside not in allowed:
        raise InputError(f"nside must be a power of two from 1 to {allowed[-1]}, not {nside}")
    return allowed.index(nside)


def flat_map(function: LogBayesFactor, nside: int) -> SkyMap:
    """The map of ``function(ra, dec)``, a ln B, at every pixel's centre."""
    order = check_nside(nside)
    pixels = np.arange(12 * 4**order)
    parts = np.array_split(pixels, 1 + len(pixels) // _PIXELS_PER_CALL)
    return _to_map(order, pixels, np.hstack([_evaluate(function, order, part) for part in parts]))


def adaptive_map(
    function: LogBayesFactor, *, first_order: int = 4, tolerance: float = 2e-5
) -> SkyMap:
    """A multi-order map of ``function(ra, dec)``, a ln B, finer everywhere than ``first_order``.

    How much four pixels differ from their parent bounds what each may hide. Pixels are split by
    the probability that they may hold, not by what their centres show, so that a narrow second
    mode between the centres is still found. A pixel is split while the probability misplaced within
    it may exceed ``tolerance``.
    """
    pixels = np.arange(12 * 4**first_order)
    orders = np.full(len(pixels), first_order)
    rows = _evaluate(function, first_order, pixels)
    log_error = np.zeros(len(pixels))
    split = np.arange(len(pixels))
    for _ in range(_MAX_ROUNDS):
        new_orders = (orders[split] + 1).repeat(4)
        new_pixels = (4 * pixels[split, None] + np.arange(4)).ravel()
        new_rows = _evaluate(function, new_orders, new_pixels)
        new_error = _log_misplaced(new_orders, new_rows, rows[:, split])
        orders, pixels, rows, log_error = (
            np.hstack([np.delete(old, split, axis=-1), new])
            for old, new in [
                (orders, new_orders),
                (pixels, new_pixels),
                (rows, new_rows),
                (log_error, new_error),
            ]
        )
        log_mass = rows[0] + _log_sky_fraction(orders)
        log_total = log_mass.max() + np.log(np.exp(log_mass - log_mass.max()).sum())
        split = np.flatnonzero(log_error > log_total + np.log(tolerance))
        if len(split) < _SPLITS_PER_ROUND / 16:
            shares = np.exp(log_mass - log_total) / tolerance
            split = np.union1d(split, _abrupt_neighbours(orders, pixels, shares))
        if not len(split):
            break
        split = split[np.argsort(-log_error[split], kind="stable")[:_SPLITS_PER_ROUND]]
    return _to_map(orders, pixels, rows, converged=not len(split))


def rough_map(function: LogBayesFactor) -> SkyMap:
    """An adaptive map in a fraction of the time, whose ln B is good to about 0.002."""
    return adaptive_map(function, first_order=3, tolerance=3e-4)


def _abrupt_neighbours(orders: Array, pixels: Array, shares: Array) -> Array:
    """Large pixels beside much smaller ones that matter: a thin ridge may run on into them.

    ``shares`` is each pixel's probability, in units of the least that matters.
    """
    fine = np.flatnonzero((shares > 0.1) & (orders > orders.min() + 1))
    if not len(fine):
        return fine
    starts = pixels << 2 * (_LAST_ORDER - orders)
    nested = np.argsort(starts)
    around = healpy.get_all_neighbours(2 ** orders[fine], pixels[fine], nest=True)
    around = np.where(around < 0, pixels[fine], around) << 2 * (_LAST_ORDER - orders[fine])
    holders = nested[np.searchsorted(starts[nested], around, "right") - 1]
    return np.unique(holders[orders[holders] < orders[fine] - 1])


def _log_misplaced(orders: Array, children: Array, parents: Array) -> Array:
    """ln of the probability that each new pixel may hide. No split can remove numerical noise."""
    (values, noise), (before, noise_before) = children, parents.repeat(4, axis=1)
    change = np.abs(values - before) - (noise + noise_before) / 2
    change = np.maximum(change.reshape(-1, 4).max(axis=1).repeat(4), 1e-30)
    log_misplaced = values + 2 * change + 2 * np.log(np.minimum(change, 1))
    last = np.where(noise > _ROUGH, _LAST_ROUGH_ORDER, _LAST_ORDER)
    return log_misplaced + np.where(orders < last, _log_sky_fraction(orders), -np.inf)
