"""Turning a function on the sky into a map, flat or refined where it matters."""

from collections.abc import Callable

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.sky import pixels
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


def _evaluate(function: LogBayesFactor, uniq: Array) -> Array:
    rows = function(*pixels.centres(uniq))
    return rows if rows.ndim == 2 else np.array([rows, np.zeros(len(rows))])


def _log_sky_fraction(uniq: Array) -> Array:
    return np.log(pixels.areas(uniq) / (4 * np.pi))


def _to_map(uniq: Array, rows: Array, converged: bool = True) -> SkyMap:
    values, noise = rows
    density = np.exp(values - values.max())
    mass = density * pixels.areas(uniq) / (4 * np.pi)
    skymap = SkyMap(uniq, density, float(values.max() + np.log(mass.sum())))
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
    uniq = pixels.whole_sky(check_nside(nside))
    parts = np.array_split(uniq, 1 + len(uniq) // _PIXELS_PER_CALL)
    return _to_map(uniq, np.hstack([_evaluate(function, part) for part in parts]))


def adaptive_map(
    function: LogBayesFactor,
    *,
    first_order: int = 4,
    tolerance: float = 2e-5,
    negligible: float = 2e-4,
) -> SkyMap:
    """A multi-order map of ``function(ra, dec)``, a ln B, finer everywhere than ``first_order``.

    How much four pixels differ from their parent bounds what each may hide. Pixels are split by
    the probability that they may hold, not by what their centres show, so that a narrow second
    mode between the centres is still found. A pixel is split while the probability misplaced within
    it may exceed ``tolerance``, unless even at the peak it would hold less than ``negligible``.
    That ends the splitting at a pulsar, where the response has no limit and so never settles.
    """
    uniq = pixels.whole_sky(first_order)
    rows, log_error, split = _evaluate(function, uniq), np.zeros(len(uniq)), np.arange(len(uniq))
    for _ in range(_MAX_ROUNDS):
        new_uniq = pixels.children(uniq[split])
        new_rows = _evaluate(function, new_uniq)
        new_error = _log_misplaced(new_uniq, new_rows, rows[:, split])
        uniq, rows, log_error = (
            np.hstack([np.delete(old, split, axis=-1), new])
            for old, new in [(uniq, new_uniq), (rows, new_rows), (log_error, new_error)]
        )
        log_mass = rows[0] + _log_sky_fraction(uniq)
        log_total = log_mass.max() + np.log(np.exp(log_mass - log_mass.max()).sum())
        matters = np.exp(rows[0].max() + _log_sky_fraction(uniq) - log_total) >= negligible
        split = np.flatnonzero(matters & (log_error > log_total + np.log(tolerance)))
        if len(split) < _SPLITS_PER_ROUND / 16:
            shares = np.exp(log_mass - log_total) / tolerance
            split = np.union1d(split, _abrupt_neighbours(uniq, shares))
        if not len(split):
            break
        split = split[np.argsort(-log_error[split], kind="stable")[:_SPLITS_PER_ROUND]]
    return _to_map(uniq, rows, converged=not len(split))


def rough_map(function: LogBayesFactor) -> SkyMap:
    """An adaptive map in a fraction of the time, whose ln B is good to about 0.002."""
    return adaptive_map(function, first_order=3, tolerance=3e-4)


def _abrupt_neighbours(uniq: Array, shares: Array) -> Array:
    """Large pixels beside much smaller ones that matter: a thin ridge may run on into them.

    ``shares`` is each pixel's probability, in units of the least that matters.
    """
    import healpy  # slow to import

    orders = pixels.orders(uniq)
    fine = np.flatnonzero((shares > 0.1) & (orders > orders.min() + 1))
    if not len(fine):
        return fine
    starts, own = pixels.finest_ranges(uniq)[0], uniq[fine] - 4 * 4 ** orders[fine]
    nested = np.argsort(starts)
    around = healpy.get_all_neighbours(2 ** orders[fine], own, nest=True)
    around = np.where(around < 0, own, around) << 2 * (pixels.FINEST_ORDER - orders[fine])
    holders = nested[np.searchsorted(starts[nested], around, "right") - 1]
    return np.unique(holders[orders[holders] < orders[fine] - 1])


def _log_misplaced(uniq: Array, children: Array, parents: Array) -> Array:
    """ln of the probability that each new pixel may hide. No split can remove numerical noise."""
    (values, noise), (before, noise_before) = children, parents.repeat(4, axis=1)
    change = np.abs(values - before) - (noise + noise_before) / 2
    change = np.maximum(change.reshape(-1, 4).max(axis=1).repeat(4), 1e-30)
    log_misplaced = values + 2 * change + 2 * np.log(np.minimum(change, 1))
    last = np.where(noise > _ROUGH, _LAST_ROUGH_ORDER, _LAST_ORDER)
    return log_misplaced + np.where(pixels.orders(uniq) < last, _log_sky_fraction(uniq), -np.inf)
