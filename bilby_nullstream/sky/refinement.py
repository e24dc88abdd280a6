"""Turning a function on the sky into a map, flat or refined where it matters."""

import warnings
from collections.abc import Callable

import healpy
import numpy as np

from bilby_nullstream._errors import InputError, ResultWarning
from bilby_nullstream._typing import Array
from bilby_nullstream.sky.skymap import SkyMap

LogBayesFactor = Callable[[Array, Array], Array]

UNRESOLVED = "the map has more fine structure than refinement can resolve, so its areas are rough"
MAX_FLAT_ORDER = 11
_PIXELS_PER_CALL = 2**18
_LAST_ORDER = 20
_SPLITS_PER_ROUND = 1024
_MAX_ROUNDS = 100


def _evaluate(function: LogBayesFactor, orders: Array | int, pixels: Array) -> Array:
    colatitude, ra = healpy.pix2ang(2**orders, pixels, nest=True)
    return function(ra, np.pi / 2 - colatitude)


def _log_sky_fraction(orders: Array | int) -> Array:
    return -np.log(12) - np.log(4) * np.asarray(orders)


def _to_map(orders: Array | int, pixels: Array, values: Array) -> SkyMap:
    peak = values.max()
    density = np.exp(values - peak)
    log_b = peak + np.log(np.sum(density * np.exp(_log_sky_fraction(orders))))
    return SkyMap(4 * 4**orders + pixels, density, log_bayes_factor=float(log_b))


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
    values = np.concatenate([_evaluate(function, order, part) for part in parts])
    return _to_map(order, pixels, values)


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
    values = _evaluate(function, first_order, pixels)
    log_error = np.zeros(len(pixels))
    split = np.arange(len(pixels))
    for _ in range(_MAX_ROUNDS):
        new_orders = (orders[split] + 1).repeat(4)
        new_pixels = (4 * pixels[split, None] + np.arange(4)).ravel()
        new_values = _evaluate(function, new_orders, new_pixels)
        change = np.abs(new_values.reshape(-1, 4) - values[split, None]).max(axis=1).repeat(4)
        new_error = new_values + 2 * change + 2 * np.log(np.clip(change, 1e-30, 1))
        new_error += np.where(new_orders < _LAST_ORDER, _log_sky_fraction(new_orders), -np.inf)
        orders, pixels, values, log_error = (
            np.concatenate([np.delete(old, split), new])
            for old, new in [
                (orders, new_orders),
                (pixels, new_pixels),
                (values, new_values),
                (log_error, new_error),
            ]
        )
        log_mass = values + _log_sky_fraction(orders)
        log_total = log_mass.max() + np.log(np.exp(log_mass - log_mass.max()).sum())
        split = np.flatnonzero(log_error > log_total + np.log(tolerance))
        if not len(split):
            return _to_map(orders, pixels, values)
        split = split[np.argsort(-log_error[split], kind="stable")[:_SPLITS_PER_ROUND]]
    warnings.warn(UNRESOLVED, ResultWarning, stacklevel=2)
    skymap = _to_map(orders, pixels, values)
    skymap.meta["unresolved"] = True
    return skymap
