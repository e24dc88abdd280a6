"""The largest 2Fe on the sky against frequency, in one fixed noise model."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from threadpoolctl import threadpool_limits

from bilby_nullstream._progress import tracked
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.model.search import Search
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.signals.circular.earth_term.sky_search import SkyMaximum, SkySearch

_SKY_NSIDE = 32
_LOUD_TWO_FE = 50.0  # above this, a peak is narrow enough to slip between the sky's pixels
# A peak's standard deviation is about 0.55 / (span × SNR), and this is the step in such units.
_STEP = 0.6
_RELEVANT = 30.0  # intervals this far below the loudest, in 2Fe, are not refined
_MAX_HALVINGS = 24
_FREQUENCIES_PER_PART, _SEARCHED_AT_ONCE = 50, 256

_known: "WeakKeyDictionary[InnerProduct, dict[object, Any]]" = WeakKeyDictionary()


class TwoFeSpectrum:
    """Products and the largest 2Fe, each computed once for a frequency while the noise lives.

    The sky is a flat grid of ``nside``. Without one, a loud peak is followed to its top.
    """

    def __init__(self, weighting: InnerProduct, nside: int | None) -> None:
        self.weighting, self._zoom = weighting, nside is None
        self.sky = SkySearch.flat(weighting.array.positions, nside or _SKY_NSIDE)
        known = _known.setdefault(weighting, {})
        self._products: dict[float, SinusoidInnerProducts] = known.setdefault("products", {})
        self._maxima: dict[float, tuple[float, ...]] = known.setdefault(nside, {})

    def products(self, frequencies: Array) -> list[SinusoidInnerProducts]:
        if new := [frequency for frequency in frequencies if frequency not in self._products]:
            for part in thread_map(self.weighting.spectrum, shares(np.array(new))):
                self._products.update((products.frequency, products) for products in part)
        return [self._products[frequency] for frequency in frequencies]

    def maxima(self, frequencies: Array) -> SkyMaximum:
        new = np.array([frequency for frequency in frequencies if frequency not in self._maxima])
        with threadpool_limits(1):
            for first in tracked(range(0, len(new), _SEARCHED_AT_ONCE), "2Fe"):
                self._find_maxima(new[first : first + _SEARCHED_AT_ONCE])
        return SkyMaximum(*np.transpose([self._maxima[frequency] for frequency in frequencies]))

    def _find_maxima(self, frequencies: Array) -> None:
        spectrum = self.products(frequencies)

        def keep(row: tuple[Any, ...]) -> None:
            products, *found = row
            is_loud = self._zoom and found[0] > _LOUD_TWO_FE
            best = self.sky.zoom(products, *found[1:]) if is_loud else tuple(found)
            self._maxima[products.frequency] = best

        thread_map(keep, list(zip(spectrum, *self.sky.over_frequencies(spectrum), strict=True)))

    def refined(self, search: Search) -> Search:
        """Halve each interval that may hold the top of the posterior, until that is resolved."""
        frequencies, blind, span = search.frequencies, search.is_blind, self.weighting.array.span
        for _ in range(_MAX_HALVINGS):
            two_fe = np.where(blind, 0.0, self.maxima(frequencies).two_fe)
            ends = np.maximum(two_fe[1:], two_fe[:-1])
            steps = np.diff(frequencies) * span * np.sqrt(ends)
            # With all the data at the span's two ends, 2Fe would fall by this in half a step.
            hidden = (np.pi * steps / 2) ** 2
            split = (steps > _STEP) & (ends + hidden > two_fe.max() - _RELEVANT)
            if not (places := np.flatnonzero(split)).size:
                break
            middles = (frequencies[places] + frequencies[places + 1]) / 2
            frequencies = np.insert(frequencies, places + 1, middles)
            blind = np.insert(blind, places + 1, blind[places] | blind[places + 1])
        return search._replace(frequencies=frequencies, is_blind=blind)


def shares(frequencies: Array) -> list[Array]:
    """The frequencies in parts, for threads to share."""
    return np.array_split(frequencies, -(-len(frequencies) // _FREQUENCIES_PER_PART))
