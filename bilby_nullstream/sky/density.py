"""A probability density over the sky, and its credible regions."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._typing import Array, Numbers, Seed
from bilby_nullstream.physics.constants import SQUARE_DEGREES_PER_STERADIAN
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.distance import DistanceLayers

MAX_FLAT_NSIDE = 4096


class Direction(NamedTuple):
    """ICRS right ascension and declination, in radians."""

    ra: Any
    dec: Any


class Crossmatch(NamedTuple):
    """What is searched, from the densest pixel down, until a position's own pixel is done.

    ``searched_area`` is in deg², and ``density`` is the probability per steradian there.
    """

    searched_area: Any
    searched_probability: Any
    density: Any


class _Ranking(NamedTuple):
    """Pixels by falling density. The running totals start at zero, so they have one more entry."""

    density: Array
    probability: Array
    area: Array


class SkyDensity:
    """The mathematics of a :class:`SkyMap`, which is all that its file and its figure need."""

    distance: DistanceLayers | None = None

    def __init__(
        self,
        uniq: Array,
        density: Array,
        log_bayes_factor: float | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        self.uniq = np.asarray(uniq, dtype=np.int64)
        density = np.asarray(density, dtype=float)
        if self.uniq.ndim != 1 or self.uniq.shape != density.shape or not self.uniq.size:
            raise InputError("a sky map needs one density for each pixel")
        lowest, highest = pixels.orders(np.array([self.uniq.min(), self.uniq.max()]))
        self.max_order = int(highest)
        self.nside = 2**self.max_order if lowest == highest else None
        """The resolution if all pixels share one, and otherwise None."""
        if lowest < 0 or not self._covers_the_sky():
            raise InputError("a sky map's pixels must cover the sky exactly once")
        largest = density.max()
        if not (density.min() >= 0 and 0 < largest < np.inf):
            raise InputError("a sky map's values must be finite, not negative and not all zero")
        self.density = density / largest
        total = self.probability.sum()
        # Normalising twice would change the last digits of a map that is read back.
        is_normalised = abs(float(largest) * float(total) - 1) < 1e-12
        self.density = density.copy() if is_normalised else self.density / total
        self.log_bayes_factor = None if log_bayes_factor is None else float(log_bayes_factor)
        self.meta = dict(meta or {})

    @classmethod
    def from_flat(
        cls,
        values: Array,
        *,
        nest: bool = True,
        log_bayes_factor: float | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> Self:
        """Make a map whose pixels are all of one size.

        Parameters
        ----------
        values : array
            One for each pixel, proportional to its probability.
        nest : bool
            Whether the pixels are in nested order, and not in ring order.
        log_bayes_factor : float, optional
            ln B of a source anywhere, against noise.
        meta : dict, optional
            Text and numbers, which go to and from the FITS header.

        Returns
        -------
        SkyMap
            The map.
        """
        import healpy as hp  # slow to import

        values = np.asarray(values, dtype=float)
        order = ((values.size // 12).bit_length() - 1) // 2
        if values.shape != (12 * 4**order,):
            raise InputError(f"a flat map has 12 × 4ⁿ pixels, not the shape {values.shape}")
        if not nest:
            values = values[hp.nest2ring(2**order, np.arange(values.size))]
        return cls(pixels.whole_sky(order), values, log_bayes_factor, meta)

    def __len__(self) -> int:
        return len(self.uniq)

    def __repr__(self) -> str:
        return f"<SkyMap: {len(self):,} pixels, 90% within {self.credible_area(0.9):.4g} deg²>"

    @property
    def pixel_areas(self) -> Array:
        """Each pixel's area in steradians."""
        if self.nside:
            return np.broadcast_to(4 * np.pi / len(self), len(self))
        return pixels.areas(self.uniq)

    @property
    def pixel_centres(self) -> Direction:
        """Each pixel's centre."""
        return Direction(*pixels.centres(self.uniq))

    @property
    def probability(self) -> Array:
        """The probability in each pixel."""
        return self.density * self.pixel_areas

    @property
    def peak(self) -> Direction:
        """The centre of the densest pixel."""
        ra, dec = pixels.centres(self.uniq[[self.density.argmax()]])
        return Direction(float(ra[0]), float(dec[0]))

    @property
    def credible_levels(self) -> Array:
        """For each pixel, the probability of the smallest credible region that holds it."""
        return self._ranking.probability[self._rank(self.density)]

    def credible_area(self, probability: Numbers = 0.9) -> Any:
        """The area of the smallest region that holds this probability.

        Parameters
        ----------
        probability : float or array
            The credible level, from 0 to 1.

        Returns
        -------
        float or array
            In deg².
        """
        ranking, last = self._ranking, self._last_pixel(probability)
        remainder = (probability - ranking.probability[last]) / ranking.density[last]
        area = np.minimum(ranking.area[last] + remainder, ranking.area[last + 1])
        return _plain(area * SQUARE_DEGREES_PER_STERADIAN)

    def credible_density(self, probability: Numbers = 0.9) -> Any:
        """The density at the edge of a credible region.

        Parameters
        ----------
        probability : float or array
            The credible level, from 0 to 1.

        Returns
        -------
        float or array
            Probability per steradian.
        """
        return _plain(self._ranking.density[self._last_pixel(probability)])

    @takes_quantities(ra="rad", dec="rad")
    def density_at(self, ra: Numbers, dec: Numbers) -> Any:
        """The density in these directions.

        Parameters
        ----------
        ra, dec : float, array or Quantity
            ICRS right ascension and declination, in radians.

        Returns
        -------
        float or array
            Probability per steradian.
        """
        if not (np.all(np.isfinite(ra)) and np.all(np.abs(dec) <= np.pi / 2)):
            raise InputError("positions are in radians, with dec between -π/2 and π/2")
        return _plain(self.density[self._pixel_of(pixels.finest_index(ra, dec))])

    @takes_quantities(ra="rad", dec="rad")
    def crossmatch(self, ra: Numbers, dec: Numbers) -> Crossmatch:
        """Where these directions rank, in a search from the densest pixel down.

        Parameters
        ----------
        ra, dec : float, array or Quantity
            ICRS right ascension and declination, in radians.

        Returns
        -------
        searched_area, searched_probability, density : float or array
            The area in deg² and the probability that are searched until each direction's pixel is
            done, and the probability per steradian there. Pixels of equal density go together.
        """
        density = self.density_at(ra, dec)
        rank = self._rank(density)
        area = self._ranking.area[rank] * SQUARE_DEGREES_PER_STERADIAN
        return Crossmatch(_plain(area), _plain(self._ranking.probability[rank]), density)

    def draw(self, count: int, seed: Seed = None) -> Direction:
        """Draw independent directions from the map, uniform within each pixel.

        Parameters
        ----------
        count : int
            How many.
        seed : int, numpy.random.Generator or None
            Where the random numbers come from.

        Returns
        -------
        ra, dec : array
            In radians.
        """
        rng = np.random.default_rng(seed)
        return Direction(
            *pixels.random_points(rng.choice(self.uniq, count, p=self.probability), rng)
        )

    def to_flat(self, nside: int, *, nest: bool = True) -> Array:
        """Put the map on pixels of one size.

        Parameters
        ----------
        nside : int
            The HEALPix resolution, a power of two.
        nest : bool
            Whether the pixels are in nested order, and not in ring order.

        Returns
        -------
        array
            The probability in each pixel.
        """
        import healpy as hp

        if not (hp.isnsideok(nside, nest=True) and nside <= MAX_FLAT_NSIDE):
            raise InputError(f"nside must be a power of two up to {MAX_FLAT_NSIDE}, not {nside}")
        count = hp.nside2npix(nside)
        flat_size = pixels.FINEST_PIXELS // count
        start, size = pixels.finest_ranges(self.uniq[self._nested_order])
        pieces = np.maximum(size // flat_size, 1)
        shares = np.repeat(self.probability[self._nested_order] / pieces, pieces)
        begins_a_flat_pixel = np.repeat(start % flat_size == 0, pieces)
        flat = np.add.reduceat(shares, np.flatnonzero(begins_a_flat_pixel))
        return flat if nest else flat[hp.ring2nest(nside, np.arange(count))]

    def _covers_the_sky(self) -> bool:
        if self.nside:
            distinct = np.diff(self.uniq[self._nested_order]).all()
            return bool(distinct) and len(self) == 12 * self.nside**2
        start, size = pixels.finest_ranges(self.uniq[self._nested_order])
        ends = np.append(start[1:], pixels.FINEST_PIXELS)
        return start[0] == 0 and np.array_equal(start + size, ends)

    @cached_property
    def _nested_order(self) -> Array | slice:
        """The index that sorts the pixels along the nested curve."""
        start = self.uniq if self.nside else pixels.finest_ranges(self.uniq)[0]
        return slice(None) if np.all(start[1:] > start[:-1]) else np.argsort(start)

    def _pixel_of(self, finest: Array) -> Array:
        order = self._nested_order
        if self.nside:
            place = finest >> 2 * (pixels.FINEST_ORDER - self.max_order)
        else:
            place = np.searchsorted(pixels.finest_ranges(self.uniq[order])[0], finest, "right") - 1
        return place if isinstance(order, slice) else order[place]

    @cached_property
    def _ranking(self) -> _Ranking:
        if self.nside:  # sorting values is several times faster than sorting indices
            density, areas = np.sort(self.density)[::-1], self.pixel_areas
        else:
            order = np.argsort(self.density)[::-1]
            density, areas = self.density[order], self.pixel_areas[order]
        probability, area = np.zeros((2, len(self) + 1))
        np.cumsum(density * areas, out=probability[1:])
        np.cumsum(areas, out=area[1:])
        probability /= probability[-1]
        return _Ranking(density, probability, area)

    def _rank(self, density: Numbers) -> Array:
        """How many pixels are at least this dense."""
        return len(self) - np.searchsorted(self._ranking.density[::-1], density)

    def _last_pixel(self, probability: Numbers) -> Array:
        """The rank, from zero, of the pixel that completes a credible region."""
        if not np.all(np.abs(np.asarray(probability) - 0.5) <= 0.5):
            raise InputError(f"a credible level is between 0 and 1, not {probability}")
        return np.searchsorted(self._ranking.probability[1:], probability)


def _plain(values: Any) -> Any:
    """A Python float for a single value."""
    return values if np.ndim(values) else float(values)
