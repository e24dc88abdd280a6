"""HEALPix pixels of mixed sizes, each named by its UNIQ number: 4 · 4^order + nested index."""

import numpy as np

from bilby_nullstream._typing import Array, Numbers

FINEST_ORDER = 29  # the most that 64 bits hold
FINEST_PIXELS = 12 * 4**FINEST_ORDER
_FIRST_UNIQ = 4 * 4 ** np.arange(FINEST_ORDER + 1, dtype=np.int64)


def whole_sky(order: int) -> Array:
    """Every pixel of one order, in nested order."""
    return np.arange(4 * 4**order, 16 * 4**order, dtype=np.int64)


def orders(uniq: Array) -> Array:
    """Each pixel's order, which is log2 of its nside."""
    return np.searchsorted(_FIRST_UNIQ, uniq, side="right") - 1


def areas(uniq: Array) -> Array:
    """Each pixel's area in steradians."""
    return (np.pi / 3 / 4.0 ** np.arange(FINEST_ORDER + 1))[orders(uniq)]


def children(uniq: Array) -> Array:
    """The four quarters of each pixel, in a row."""
    return (4 * uniq[:, None] + np.arange(4)).ravel()


def finest_ranges(uniq: Array) -> tuple[Array, Array]:
    """The first nested index of the finest order inside each pixel, and how many there are."""
    order = orders(uniq)
    shift = 2 * (FINEST_ORDER - order)
    return (uniq - _FIRST_UNIQ[order]) << shift, np.int64(1) << shift


def finest_index(ra: Numbers, dec: Numbers) -> Array:
    """The nested index, at the finest order, of each direction."""
    import healpy as hp  # slow to import

    return hp.ang2pix(2**FINEST_ORDER, np.pi / 2 - np.asarray(dec), ra, nest=True)


def _directions(nside: int | Array, nested: Array) -> tuple[Array, Array]:
    import healpy as hp

    theta, phi = hp.pix2ang(nside, nested, nest=True)
    return phi, np.pi / 2 - theta


def centres(uniq: Array) -> tuple[Array, Array]:
    """Each pixel's right ascension and declination, in radians."""
    order = orders(uniq)
    return _directions(np.int64(1) << order, uniq - _FIRST_UNIQ[order])


def random_points(uniq: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """One direction, uniformly drawn, inside each pixel."""
    start, size = finest_ranges(uniq)
    return _directions(2**FINEST_ORDER, start + rng.integers(size))
