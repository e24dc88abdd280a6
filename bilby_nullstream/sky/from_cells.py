"""A map from probabilities in pixels of any sizes, which may repeat and lie within each other."""

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.density import MAX_FLAT_NSIDE

# ligo.skymap flattens a map at its finest order, so detail beyond this would make it unreadable.
_FINEST_ORDER = MAX_FLAT_NSIDE.bit_length() - 1
_MISPLACED = 0.004  # the probability that merging pixels may move, at each order


def density_from_cells(base: Array, uniq: Array, probability: Array) -> tuple[Array, Array]:
    """UNIQ pixels and their density. The cells lie within pixels of ``base``, which fill the sky.

    Pixels are finer than the base's only where that moves enough probability to matter.
    """
    base_orders, orders = pixels.orders(base), pixels.orders(uniq)
    finest = min(int(orders.max()), max(_FINEST_ORDER, int(base_orders.max())))
    uniq, orders = uniq >> 2 * np.maximum(orders - finest, 0), np.minimum(orders, finest)
    allowed = _MISPLACED * probability.sum()

    # Upwards: each order's pixels with their own probability, and those that stay split.
    levels, split = [], np.empty(0, np.int64)
    lifted, lifted_masses = np.empty(0, np.int64), np.empty(0)
    for order in range(finest, int(base_orders.min()) - 1, -1):
        rows = np.flatnonzero(orders == order)
        own, places = np.unique(np.concatenate([uniq[rows], lifted, split]), return_inverse=True)
        masses = np.concatenate([probability[rows], lifted_masses, np.zeros(len(split))])
        masses = np.bincount(places, masses, len(own))
        levels.append((own, masses, split))
        parents, families = np.unique(own >> 2, return_inverse=True)
        quarters = np.zeros((len(parents), 4))
        quarters[families, own & 3] = masses
        moved = np.abs(quarters - quarters.mean(axis=1, keepdims=True)).sum(axis=1) / 2
        moved[families[np.isin(own, split) | np.isin(own, base)]] = np.inf
        by_size = np.argsort(moved)
        merged = by_size[np.cumsum(moved[by_size]) < allowed]
        lifted, lifted_masses = parents[merged], quarters[merged].sum(axis=1)
        split = np.delete(parents, merged)

    # Downwards: a pixel that is split hands its density on to its quarters.
    current = pixels.whole_sky(int(base_orders.min()))
    density, found = np.zeros(len(current)), []
    for own, masses, split in levels[::-1]:
        rows = np.minimum(np.searchsorted(current, own), len(current) - 1)
        is_kept = current[rows] == own
        density[rows[is_kept]] += masses[is_kept] / pixels.areas(own[is_kept])
        is_split = np.isin(current, split)
        found.append((current[~is_split], density[~is_split]))
        current, density = pixels.children(current[is_split]), density[is_split].repeat(4)
        if not len(current):
            break
    leaves, densities = map(np.concatenate, zip(*found, strict=True))
    return leaves, densities
