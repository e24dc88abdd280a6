"""The posterior of an Earth term in fixed noise, which is known at each frequency and direction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.jobs.executors import progress_bar
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import Posterior, SkyLimits, SpectrumRow, UpperLimit
from bilby_nullstream.model.prior import WHOLE_SKY, Distribution, PowerLawPrior, SourcePrior
from bilby_nullstream.model.search import Peak, Search, find_peaks
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.signals.circular.earth_term import upper_limit
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.signals.circular.earth_term.spectrum import TwoFeSpectrum
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.mixing import is_resolved, mix_maps, resolved_map
from bilby_nullstream.sky.refinement import adaptive_map, rough_map
from bilby_nullstream.sky.skymap import SkyMap

# Where the data are blind a map is smooth, never ranked, and fifty times as dear.
_BLIND_NSIDE, _FIRST_NSIDE, _LIMIT_NSIDE = 4, 16, 8
# A frequency with this share of the posterior gets a fine map, if its region is under so many deg².
_SHAPES_THE_MAP, _COMPACT = 0.03, 10_000
_LEFT_OUT, _MOST_DROPPED = 0.005, 24  # of a search's posterior and its frequencies, in a dropout
_SKY_ORDER, _PIXELS_PER_CALL = 3, 64
_FIRST_DIRECTIONS, _DIRECTIONS = 4, 64
_quick_map = partial(adaptive_map, first_order=1, tolerance=2e-2)


def closed_form(
    model: Model, prior: SourcePrior, search: Search | None, progress: bool
) -> Posterior | None:
    """For a power law in the amplitude, over the whole sky or at one position."""
    free = prior.free
    sky = [free.get(name) is whole for name, whole in WHOLE_SKY.items()]
    rest = (
        free.keys() - ({*WHOLE_SKY} if all(sky) else set()) - ({"frequency"} if search else set())
    )
    if not model.has_fixed_noise or rest != {"amplitude"} or free["amplitude"].index is None:
        return None
    amplitude = AmplitudePrior(*free["amplitude"].bounds, free["amplitude"].index)
    weighting = InnerProduct(model.array)
    if search is None:
        products = weighting.products(prior.bounds("frequency")[0])
        return _AtOneFrequency(model, prior, weighting, products, amplitude)
    spectrum = TwoFeSpectrum(weighting, search.nside)
    search = spectrum.refined(search) if search.is_range else search
    each = [
        _AtOneFrequency(
            model, prior.with_values(frequency=one.frequency), weighting, one, amplitude, is_blind
        )
        for one, is_blind in zip(
            spectrum.products(search.frequencies), search.is_blind, strict=True
        )
    ]
    return _OverFrequencies(model, prior, weighting, each, search, progress)


@dataclass(frozen=True, eq=False)
class _InFixedNoise(Posterior):
    weighting: InnerProduct

    @property
    def likeliest(self) -> InnerProduct:
        return self.weighting

    @property
    def explained(self) -> Array:
        return self.weighting.own_chi2(self.frequency)

    def _limiting(self, products: SinusoidInnerProducts) -> EarthTermLikelihood:
        flat = AmplitudePrior.flat(0.0, self.prior.bounds("amplitude")[1])
        return EarthTermLikelihood(
            products, self.model.array.positions, flat, self.model.temperature
        )

    def limits_over_sky(
        self, rows: Sequence[SpectrumRow], level: float, stages: Stages, seed: int
    ) -> SkyLimits:
        ra, dec = pixels.centres(pixels.whole_sky(_SKY_ORDER))
        parts = np.split(np.arange(len(ra)), len(ra) // _PIXELS_PER_CALL)

        def over_sky(products: SinusoidInnerProducts) -> UpperLimit:
            limit = partial(upper_limit.limits_by_direction, self._limiting(products), level=level)
            found = thread_map(lambda part: limit(ra[part], dec[part])[:2], parts)
            return UpperLimit(*map(np.concatenate, zip(*found, strict=True)))

        spectrum = self.weighting.spectrum([row.frequency for row in rows])
        return SkyLimits(ra, dec, list(map(over_sky, spectrum)))


@dataclass(frozen=True, eq=False)
class _AtOneFrequency(_InFixedNoise):
    products: SinusoidInnerProducts
    amplitude: AmplitudePrior
    is_blind: bool = False

    @cached_property
    def likelihood(self) -> EarthTermLikelihood:
        array, temperature = self.model.array, self.model.temperature
        return EarthTermLikelihood(self.products, array.positions, self.amplitude, temperature)

    @property
    def frequency(self) -> float:
        return self.products.frequency

    @cached_property
    def log_bayes_factor(self) -> float:
        return self._where_allowed(self.likelihood, rough_map)

    def _where_allowed(
        self, likelihood: EarthTermLikelihood, mapped: Callable[..., SkyMap]
    ) -> float:
        if "ra" not in self.prior.free:
            position = (self.prior.bounds(name)[0] for name in WHOLE_SKY)
            return float(likelihood.log_bayes_factor_at(*position))
        log_b = mapped(likelihood.estimate).log_bayes_factor
        assert log_b is not None
        return log_b

    def skymap(self, nside: int | None = None) -> SkyMap:
        skymap = self.likelihood.skymap(nside)
        skymap.meta["temperature"] = self.model.temperature
        return skymap

    def draws(self, count: int, rng: np.random.Generator, skymap: SkyMap | None = None) -> Draws:
        directions = (self.skymap() if skymap is None else skymap).draw(count, rng)
        return self.likelihood.draws_at(*directions, rng)

    def under(self, amplitude: PowerLawPrior) -> "_AtOneFrequency":
        shape = amplitude.minimum, amplitude.maximum, amplitude.index
        prior = self.prior.with_values(amplitude=Distribution.power_law(*shape))
        return replace(self, prior=prior, amplitude=AmplitudePrior(*shape))

    def dropout(self) -> Array:
        def without(pulsar: int) -> float:
            return self._where_allowed(self.likelihood.without(pulsar), _quick_map)

        return np.array(thread_map(without, range(len(self.model.array))))

    def upper_limit(self, level: float = 0.95) -> UpperLimit:
        flat = self._limiting(self.products)
        if "ra" not in self.prior.free:
            ra, dec = (np.array(self.prior.bounds(name)[:1]) for name in WHOLE_SKY)
            return upper_limit.limits_by_direction(flat, ra, dec, level)
        if self.is_blind:
            return upper_limit.whole_sky_limit(flat, flat.skymap(_BLIND_NSIDE), level)
        skymap = resolved_map(flat.log_bayes_factor_at, _LIMIT_NSIDE)
        return upper_limit.whole_sky_limit(flat, skymap, level)

    @property
    def doubts(self) -> tuple[str, ...]:
        temperature = self.model.temperature
        said = f"at temperature {temperature:g} the regions and ln B are not calibrated"
        return () if temperature == 1 else (said,)


@dataclass(frozen=True, eq=False)
class _OverFrequencies(_InFixedNoise):
    each: Sequence[_AtOneFrequency]
    search: Search
    progress: bool

    def _maps(self, nside: int | None, flat: Sequence[SkyMap] = ()) -> list[SkyMap]:
        """At each frequency: flat at ``nside``, or else as fine as each needs to be.

        Of any ``flat`` ones that are known, those that are fine enough are then kept.
        """

        def make(index: int) -> SkyMap:
            one = self.each[index]
            if flat and not nside and is_resolved(flat[index]):
                skymap = flat[index]
            elif one.is_blind or nside:
                skymap = one.likelihood.skymap(_BLIND_NSIDE if one.is_blind else nside)
            else:
                skymap = resolved_map(one.likelihood.estimate, _FIRST_NSIDE)
            bar.update()
            return skymap

        with progress_bar("frequencies" if self.progress else None, len(self.each)) as bar:
            maps = thread_map(make, range(len(self.each)))
        shares = special.softmax(self.search.log_priors + [one.log_bayes_factor for one in maps])
        for index in np.flatnonzero(shares > _SHAPES_THE_MAP).tolist() if nside is None else ():
            if maps[index].credible_area(0.9) < _COMPACT:
                maps[index] = self.each[index].likelihood.skymap()
        return maps

    @cached_property
    def _own_maps(self) -> list[SkyMap]:
        return self._maps(self.search.nside)

    @cached_property
    def _log_bayes_factors(self) -> Array:
        if "ra" not in self.prior.free:
            return np.array([one.log_bayes_factor for one in self.each])
        return np.array([skymap.log_bayes_factor for skymap in self._own_maps])

    @property
    def _shares(self) -> Array:
        return special.softmax(self.search.log_priors + self._log_bayes_factors)

    @property
    def log_bayes_factor(self) -> float:
        return float(special.logsumexp(self.search.log_priors + self._log_bayes_factors))

    def skymap(self, nside: int | None = None) -> SkyMap:
        maps = self._own_maps if nside == self.search.nside else self._maps(nside, self._own_maps)
        return mix_maps(maps, self.search.log_priors)

    def draws(self, count: int, rng: np.random.Generator, skymap: SkyMap | None = None) -> Draws:
        rows = zip(self.each, rng.multinomial(count, self._shares), self._own_maps, strict=True)
        return Draws.concatenate([one.draws(some, rng, own) for one, some, own in rows if some])

    def dropout(self) -> Array:
        """Only the candidate's own frequencies count, so another peak cannot stand in for it."""
        shares = self._shares
        order = np.argsort(-shares)[:_MOST_DROPPED]
        chosen = order[np.cumsum(shares[order]) - shares[order] < 1 - _LEFT_OUT]
        each, log_priors = [self.each[k] for k in chosen], self.search.log_priors[chosen, None]
        if "ra" not in self.prior.free:
            return special.logsumexp([one.dropout() for one in each] + log_priors, axis=0)

        def without(pulsar: int) -> float:
            """Only the leading frequency is mapped. Draws from that map weigh the others."""
            fewer = [one.likelihood.without(pulsar) for one in each]
            at_peak = _at_draws(fewer, self._own_maps[chosen[0]], _FIRST_DIRECTIONS) + log_priors
            skymap = _quick_map(fewer[lead := special.logsumexp(at_peak, axis=1).argmax()].estimate)
            values = _at_draws(fewer, skymap, _DIRECTIONS)
            gain = special.logsumexp(values - values[lead] + log_priors, b=1 / _DIRECTIONS)
            return float(skymap.log_bayes_factor + gain)

        return np.array(thread_map(without, range(len(self.model.array))))

    def spectrum(self) -> list[SpectrumRow]:
        rows = zip(self.each, self.search.log_priors, self._log_bayes_factors, strict=True)
        return [SpectrumRow(*row, {}) for row in rows]

    @cached_property
    def frequency(self) -> float:
        return self.peaks()[0].frequency

    def peaks(self) -> list[Peak]:
        """They are those of 2Fe. In a range, their tops are found between the grid's points."""
        tried, blind, is_range, nside, _ = self.search
        spectrum, log_b, found = TwoFeSpectrum(self.weighting, nside), self._log_bayes_factors, []
        two_fe = spectrum.maxima(tried).two_fe
        on_grid = find_peaks(tried, two_fe, blind, self.model.array.span)
        for place, rows in on_grid:
            near, offset, gain = slice(max(place - 1, 0), place + 2), 0.0, 0.0
            is_at_edge = not 0 < place < len(tried) - 1 or bool(blind[near].any())
            if is_range and not is_at_edge:
                offsets = (tried[near] / tried[place] - 1) * 1e3
                curvature, slope, _ = np.polyfit(offsets, two_fe[near], 2)
                offset = -slope / (2 * curvature)
                gain = float(np.polyval(np.polyfit(offsets, log_b[near] - log_b[place], 2), offset))
            top = float(tried[place] * (1 + offset / 1e3))
            found.append(Peak(top, float(log_b[place] + gain), rows, is_at_edge))
        heights = spectrum.maxima(np.array([peak.frequency for peak in found])).two_fe
        for k, (place, _) in enumerate(on_grid):
            if heights[k] <= two_fe[place]:
                heights[k] = two_fe[place]
                found[k] = found[k]._replace(frequency=tried[place], log_bayes_factor=log_b[place])
        return [found[k] for k in np.argsort(-heights, kind="stable")]


def _at_draws(likelihoods: Sequence[EarthTermLikelihood], skymap: SkyMap, count: int) -> Array:
    """ln B of each, in directions drawn from the map. One call does all their integrals."""
    directions = skymap.draw(count, np.random.default_rng(0))
    each = (one.statistics(*directions) for one in likelihoods)
    return likelihoods[0].prior.log_evidence(*map(np.array, zip(*each, strict=True)))
