"""A posterior as weighted draws from each bin of frequency."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.bin_jobs import solved_bin
from bilby_nullstream.inference.solve.connection import Connection, connected
from bilby_nullstream.inference.solve.direction_limits import limits_over_sky
from bilby_nullstream.inference.solve.noise_posterior import (
    LEVELS,
    SampleUse,
    background_marginals,
    error_of_spectra,
    red_noise_columns,
    spectrum_quantiles,
)
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.inference.solve.sampled_peaks import edge_reached, mode_between
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.posterior import (
    EVIDENCE_THRESHOLD,
    NEAR_THE_EDGE,
    Posterior,
    SkyLimits,
    SpectrumRow,
    UpperLimit,
)
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.prior_edges import Bounds, pinned_at_bounds
from bilby_nullstream.model.search import Peak, find_peaks
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS
from bilby_nullstream.noise.states.states import subtracted
from bilby_nullstream.physics.binary import SIZES
from bilby_nullstream.sampling.draws import Draws, SamplerRun
from bilby_nullstream.sky.skymap import SkyMap
from bilby_nullstream.sky.source_draws import INTERVAL, add_distances

UNCONVERGED = "the sampler has not converged: compare its draws with those of another seed"
_TRUSTED_SHARE = 0.3  # of the effective draws that were asked for
_MAP_DRAWS = 12_000
_SIGNALS = 400  # from which a mean and a covariance are taken
_RECHECKED = SamplerSettings(draws=300, live_points=500, refits=1)
_MOST_RECHECKED, _ENOUGH_WITHOUT, _DECISIVE = 4, 30, 2.0
# The draws stop at the prior's minimum, which moves a limit this many times larger by under 2%.
_CLEAR_OF_MINIMUM = 10


class SampledBin(NamedTuple):
    """Its own prior, that prior's share of the whole, and what the sampler found."""

    prior: SourcePrior
    mass: float
    found: SamplerRun


@dataclass(frozen=True, eq=False)
class SampledPosterior(Posterior):
    """``noise`` has the draws with no signal, whose weights sum to what correlations gain.

    ``wanted`` is the number of effective draws that was aimed for. A search's ``blind_bins`` have
    no share of the prior, and show only in its spectrum.
    """

    marginalised: MarginalisedLikelihood
    bins: Sequence[SampledBin]
    noise: SamplerRun
    wanted: int
    blind_bins: Sequence[SampledBin] = field(default=(), kw_only=True)

    @cached_property
    def allowed_share(self) -> float:
        return sum(one.mass * self.model.allowed_share(one.prior) for one in self.bins)

    def against_noise(self, draws: Draws) -> Draws:
        """With weights that sum to the Bayes factor against the same noise."""
        return draws.reweighted(-self.noise.draws.log_total)

    @cached_property
    def samples(self) -> Draws:
        """All the weighted draws, with all that was summed out. Their weights sum to B."""
        return self.against_noise(self._joined([one.found.draws for one in self.bins]))

    def _joined(self, each: Sequence[Draws]) -> Draws:
        masses = [math.log(one.mass / self.allowed_share) for one in self.bins]
        return Draws.concatenate(list(map(Draws.reweighted, each, masses)))

    @cached_property
    def log_bayes_factor(self) -> float:
        return self.samples.log_total

    @cached_property
    def _shares(self) -> Array:
        return special.softmax(
            [math.log(one.mass) + one.found.draws.log_total for one in self.bins]
        )

    @property
    def sampler_error(self) -> float:
        """The part of ``error_with_signal`` that does not come from reweighting."""
        return float(np.linalg.norm(self._shares * [one.found.sampler_error for one in self.bins]))

    @property
    def error_with_signal(self) -> float:
        """That of ln of the evidence with the signal, for the noise states that there are."""
        return float(np.linalg.norm(self._shares * [one.found.error for one in self.bins]))

    @property
    def error(self) -> float:
        of_samples = self._sample_use.error if self._sample_use else 0.0
        if self.marginalised.noise.spectra:
            of_samples = math.hypot(of_samples, error_of_spectra(self.noise.draws, self.samples))
        return math.hypot(self.error_with_signal, self.noise.error, of_samples)

    def in_bin(self, one: SampledBin) -> "SampledPosterior":
        """The posterior, were the frequency known to lie in this bin."""
        return replace(self, prior=one.prior, bins=[one._replace(mass=1.0)], blind_bins=())

    @property
    def loudest_bin(self) -> SampledBin:
        return self.bins[int(self._shares.argmax())]

    @property
    def frequency(self) -> float:
        """The median in the likeliest bin."""
        draws = self.loudest_bin.found.draws
        return float(draws.quantiles("frequency", 0.5)) if "frequency" in draws else math.nan

    @property
    def _map_draws(self) -> Draws:
        return self.samples.resampled(_MAP_DRAWS, np.random.default_rng(0))

    @cached_property
    def free_map(self) -> SkyMap:
        """With every pulsar term's phase free."""
        draws = self._map_draws
        return SkyMap.from_samples(draws["ra"], draws["dec"])

    @cached_property
    def connection(self) -> Connection | None:
        """What precise distances add to the map of a signal that has evidence without them."""
        if self.log_bayes_factor < EVIDENCE_THRESHOLD or not {"ra", "dec"} <= {*self.prior.free}:
            return None
        given = self.model, self.prior, self.marginalised, [one.prior for one in self.bins]
        snr = math.sqrt(2 * self.log_bayes_factor)
        return connected(*given, self.samples, lambda: self.free_map, snr)

    def skymap(self, nside: int | None = None) -> SkyMap:
        if tied := self.connection:
            skymap, draws = SkyMap(tied.uniq, tied.density), tied.draws
            meta: dict[str, Any] = {"phase_connection": tied.details}
        else:
            skymap, draws = SkyMap(self.free_map.uniq, self.free_map.density), self._map_draws
            meta = {"area_90_error": _area_error(skymap, self.samples, 0.9)}
        if nside is not None:
            skymap = SkyMap.from_flat(skymap.to_flat(nside))
        skymap.meta.update(meta)
        skymap.log_bayes_factor = self.log_bayes_factor
        if "pulsar_distance" in draws:  # only pulsar terms measure the source's own distance
            priors = {name: np.array(self.prior.bounds(name)) for name in self.prior.parameters}
            priors |= {name: one.quantile(INTERVAL) for name, one in self.prior.free.items()}
            add_distances(skymap, draws, priors)
        return skymap

    def draws(self, count: int, rng: np.random.Generator, skymap: SkyMap | None = None) -> Draws:
        draws = (self.connection.draws if self.connection else self.samples).resampled(count, rng)
        names = (*self.model.signal.parameters(self.prior), *BACKGROUND_PARAMETERS)
        columns = {name: draws[name] for name in names if name in draws}
        return Draws({**columns, "prior": self.prior.density_in_log_sizes(draws.columns)})

    @property
    def is_sampled(self) -> bool:
        return True

    def whole_draws(
        self, count: int, rng: np.random.Generator, skymap: SkyMap | None = None
    ) -> Draws:
        return self.samples.resampled(count, rng)

    def series(self, draws: Draws) -> Array:
        """The whole signals of some of its draws, as pulsars × draws × terms."""
        return self.model.signal.series(self.marginalised, draws.columns, self.marginalised.terms)

    def drawn_signals(self, rng: np.random.Generator) -> Array:
        """The ``series`` of draws of equal weight."""
        return self.series(self.samples.resampled(_SIGNALS, rng))

    def under_flat_prior(self, name: str) -> Draws:
        """For a limit on this size. It needs ``solve``'s ``limit_on``, or a flat prior."""
        index = self.prior.free[name].index
        assert index == 0 or "log_tilt" in self.samples
        return self.samples.reweighted(-(index or 0) * np.log(self.samples[name]))

    def upper_limit(self, level: float = 0.95) -> UpperLimit:
        flat, (least, top) = self.under_flat_prior("amplitude"), self.prior.bounds("amplitude")
        limit = flat.quantiles("amplitude", level)
        near_the_edge = flat.weights @ (flat["amplitude"] > top / 2) > NEAR_THE_EDGE
        set_by_prior = near_the_edge | (limit < _CLEAR_OF_MINIMUM * least)
        return UpperLimit(limit, set_by_prior, np.asarray(flat.error_of_limit("amplitude", level)))

    def limits_over_sky(
        self, rows: Sequence[SpectrumRow], level: float, stages: Stages, seed: int
    ) -> SkyLimits:
        signal, marginalised = self.model.signal, self.marginalised
        return limits_over_sky(signal, marginalised, rows, level, stages, seed)

    def spectrum(self) -> list[SpectrumRow]:
        if "frequency" not in self.prior.parameters:
            return super().spectrum()
        rows = []
        for one in [*self.bins, *self.blind_bins]:
            own, (low, high) = self.in_bin(one), one.prior.bounds("frequency")
            columns = {
                "frequency_low": low,
                "frequency_high": high,
                "log_bayes_factor_error": own.error,
            }
            if self.marginalised.noise.is_correlated and not self.model.array.shared_errors:
                columns["log_bayes_factor_uncorrelated"] = own.uncorrelated.log_total
            log_prior = (
                math.log(one.mass * own.allowed_share / self.allowed_share)
                if one.mass
                else -math.inf
            )
            rows.append(SpectrumRow(own, log_prior, own.log_bayes_factor, columns))
        return sorted(rows, key=lambda row: row.bounds)

    def peaks(self) -> list[Peak]:
        """They are those of ln B, and their tops are the posterior's modes in ln f."""
        rows, found = self.spectrum(), []
        middles, log_b = np.array([(row.frequency, row.log_bayes_factor) for row in rows]).T
        is_blind = np.array([row.is_blind for row in rows])
        for place, own in find_peaks(middles, log_b, is_blind, self.model.window.span):
            top, is_at_edge = rows[place].frequency, False
            if "frequency" in rows[place].posterior.prior.free:
                near = rows[max(place - 1, 0) : place + 2]
                top = mode_between(self.samples, near[0].bounds[0], near[-1].bounds[1])
                is_at_edge = self.reached_edge(top) is not None
            found.append(Peak(top, float(log_b[place]), own, is_at_edge))
        return found

    def reached_edge(self, peak: float) -> float | None:
        """The end of the search, in Hz, that the posterior around ``peak`` reaches."""
        lows, highs = np.array([one.prior.bounds("frequency") for one in self.bins]).T
        is_near = np.abs(self.samples["frequency"] - peak) * self.model.window.span < 1
        return edge_reached(self.samples.at(is_near), lows, highs)

    def dropout(self) -> Array:
        """Reweighting gives each value, or a lower bound on it. The low ones are sampled anew."""
        without = [self.samples.reweighted(-share) for share in self.samples["pulsar_share"].T]
        values, rng = np.array([draws.log_total for draws in without]), np.random.default_rng(0)
        loudest, noise = self.loudest_bin, self.marginalised.noise
        lengths = [len(one.found.draws) for one in self.bins]
        others = np.repeat([one is not loudest for one in self.bins], lengths)
        for p in np.argsort(values)[:_MOST_RECHECKED]:
            is_rough = without[p].effective_size < _ENOUGH_WITHOUT or noise.is_correlated
            # A pulsar that decides much can have hidden a mode, of which there is then no draw.
            is_rough |= values[p] < self.log_bayes_factor - _DECISIVE
            if not is_rough or values[p] > EVIDENCE_THRESHOLD + 3:
                continue
            fewer = replace(self.marginalised, noise=noise.without(p))
            found = solved_bin(fewer, self.model.signal, loudest.prior, _RECHECKED, None, rng)
            again = replace(
                self,
                marginalised=fewer,
                bins=[loudest._replace(found=found)],
                noise=noise_alone(fewer, self.prior, _RECHECKED.draws, rng),
            )
            rest = without[p].at(others).log_total if others.any() else -math.inf
            own = again.log_bayes_factor + math.log(again.allowed_share / self.allowed_share)
            values[p] = np.logaddexp(own, rest)
            if values[p] < EVIDENCE_THRESHOLD:
                break
        return values

    @cached_property
    def _typical(self) -> Draws:
        """Of the draws in the background's likeliest cell, the one that fits best."""
        draws = self.loudest_bin.found.draws
        at_mode = draws["cell"] == np.bincount(draws["cell"], draws.weights).argmax()
        fits = np.where(
            at_mode, draws["pulsar_share"].sum(axis=1) + draws["log_correction"], -np.inf
        )
        return draws.at(np.array([fits.argmax()]))

    @cached_property
    def likeliest(self) -> InnerProduct:
        noise, draw = self.marginalised.noise, self._typical
        cell = noise.cell_of(draw.columns)
        log_posteriors = self.marginalised.state_log_posteriors(cell, self.series(draw))
        return self.model.weighting_at(
            cell, noise.values(np.array(list(map(np.argmax, log_posteriors))))
        )

    @property
    def explained(self) -> Array:
        data = self.likeliest.apart.reduced(self.marginalised.terms)
        pairs = zip(data.grams, self.series(self._typical), strict=True)
        return 2 * np.ravel([subtracted(gram, data.modes, signal)[0] for gram, signal in pairs])

    @property
    def doubts(self) -> tuple[str, ...]:
        doubts = []
        if self._shares @ [not one.found.converged for one in self.bins] > 0.05:
            doubts.append(UNCONVERGED)
        for draws, case in [(self.samples, "with"), (self.noise.draws, "without")]:
            if len(draws) > 1 and draws.effective_size < _TRUSTED_SHARE * self.wanted:
                is_spread = np.ptp(draws["log_correlation"]) > 3
                doubts.append(
                    f"reweighting to {'the correlations' if is_spread else 'the exact noise'} left "
                    f"{draws.effective_size:.0f} effective draws of {len(draws):,} {case} the "
                    "signal, too few to trust ln B" + (" or the map" if case == "with" else "")
                )
        if self._sample_use:
            doubts += self._sample_use.doubts(self.model.array, self.wanted)
        return tuple(doubts)

    @cached_property
    def _sample_use(self) -> SampleUse | None:
        kept = self.marginalised.noise.samples
        return SampleUse.of(kept.rows, self.noise.draws, self.samples) if kept else None

    @property
    def pinned(self) -> list[str]:
        # A list of frequencies has no edge to move, and shows as bins whose frequency is not free.
        samples, free = self.samples, self.prior.free
        has_evidence = self.log_bayes_factor >= EVIDENCE_THRESHOLD
        bounds = {
            name: Bounds(*free[name].bounds, free[name].index == -1)
            for name in ("frequency", *SIZES)
            if name in self.bins[0].prior.free and has_evidence  # or the faintest are all as likely
        }
        for name in BACKGROUND_PARAMETERS:
            if name in samples:
                ends = getattr(self.model.array.background, name.removeprefix("background_"))
                bounds[name] = Bounds(*ends)
        if (name := BACKGROUND_PARAMETERS[0]) in bounds:  # and so are the faintest backgrounds
            bounds[name] = bounds[name]._replace(low=-np.inf)
        own = self.model.signal.doubts(samples) if has_evidence else ()
        return [*pinned_at_bounds(samples.columns, bounds, weights=samples.weights), *own]

    @property
    def uncorrelated(self) -> Draws:
        """The draws, were the background not correlated."""
        return self._joined([one.found.uncorrelated for one in self.bins])

    @cached_property
    def details(self) -> dict[str, Any]:
        samples, noise = self.samples, self.marginalised.noise
        quoted = "frequency", *SIZES, "eccentricity"
        varying = [n for n in quoted if n in samples and np.ptp(samples[n])]
        details: dict[str, Any] = {
            "quantiles_5_50_95": {
                name: samples.quantiles(name, LEVELS).tolist() for name in varying
            },
            "effective_draws": samples.effective_size,
        }
        if noise.is_correlated:
            details["reweighting_efficiency"] = samples.effective_size / len(samples)
        if self._sample_use:
            details["noise_draws"] = self._sample_use.kept
            details["effective_noise_draws"] = float(self._sample_use.effective.min())
        if marginals := background_marginals(self.noise.draws, samples):
            details["background_posterior"] = marginals
        if noise.spectra:
            details["background_spectrum"] = spectrum_quantiles(self.noise.draws, samples)
        return details

    def red_noise(self) -> dict[str, Array]:
        return red_noise_columns(self.noise.draws, self.samples)


def _area_error(skymap: SkyMap, draws: Draws, level: float) -> float:
    """In deg²: what the area gains or loses by the error in the probability that it holds."""
    is_inside = skymap.crossmatch(draws["ra"], draws["dec"]).searched_probability < level
    shift = min(draws.error_of_share(is_inside), 0.9 * (1 - level))
    return float(skymap.credible_area(level + shift) - skymap.credible_area(level - shift)) / 2
