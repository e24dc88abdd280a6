"""Forecasts under the paper's model: the Earth term alone, in the noise as given."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from astropy.table import Table

from bilby_nullstream._text import area_text
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.forecast.forecaster import Forecaster, JobMap, Places, TimedAt
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.antenna import antenna_patterns, unit_vector
from bilby_nullstream.report.layout import Row
from bilby_nullstream.sampling.weighted_points import evenly_chosen
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.simulation.sensitivity import Sensitivity
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.skymap import SkyMap

_PRIOR_REACH = 30  # the paper's prior ends this far above its source
_POINTS, _POINTS_FOR_ONE_SOURCE = 400, 2000
_PLACES_PER_CALL = 12


class ClosedFormForecaster(Forecaster):
    """With no ``draws``, the data hold the signal alone."""

    default_nside = 4
    default_draws = default_draws_for_one_position = 0
    default_angles: ClassVar = {"cos_iota": 1.0, "psi": 0.0, "phase": 0.0}
    average_name = "mean"

    @property
    def prior(self) -> AmplitudePrior:
        """The paper's, made wider if it would cut into the source."""
        widest = min(_PRIOR_REACH * self.source.amplitude, 1e-6)
        return AmplitudePrior.flat(0.0, max(AmplitudePrior().maximum, widest))

    def true_noise(self, array: PulsarArray) -> PulsarArray:
        return array

    def snrs(self, array: Sensitivity) -> Array:
        return array.snr_at(self.source, self.ra, self.dec)[:, None]

    def typical(self, snrs: Array) -> float:
        return float(snrs.mean())

    def prepare(self, array: PulsarArray, sensitivity: Sensitivity) -> Sensitivity:
        return sensitivity

    def search(self, array: Sensitivity, index: int, rng: np.random.Generator | None) -> float:
        """Ω90 in one direction: of data with no noise in them, or else the mean over draws."""
        source = self.source_at(index)
        observed = [array.observe(source, noise) for noise in [rng] * self.draws or [None]]
        maps = (array.skymap(data, self.temperature, self.prior) for data in observed)
        return float(np.mean([skymap.credible_area(0.9) for skymap in maps]))

    def areas(self, found: Sequence[Sequence[Any]]) -> tuple[Array, dict[str, Array]]:
        return np.array(found)[..., None], {}

    def statistics(self, sky: Table, snrs: Array, areas: Array) -> dict[str, Any]:
        return {}

    def rows(self, summary: Any) -> list[Row]:
        snr, kinds = f"{summary['mean_snr']:.1f}", ("mean", "least", "median", "greatest")
        area, least, median, most = (area_text(summary[f"{kind}_area_90"]) for kind in kinds)
        if len(self.ra) > 1:
            snr, area = f"{snr} (mean)", f"{area} (mean), {median} (median), {least} to {most}"
        return [("  SNR", snr), ("  90% area", area)]

    def assumptions(self, table: Table, span: float) -> tuple[str, ...]:
        noise = f"means of {self.draws} noise draws" if self.draws else "for the signal alone"
        tempered = f", at temperature {self.temperature:g}" * (self.temperature != 1)
        return (f"the Earth term alone, at a known frequency; areas are {noise}{tempered}",)

    def try_pulsar(
        self, weighting: InnerProduct, timed_at: TimedAt, places: Places, run: JobMap
    ) -> tuple[float, Array, float]:
        """The averages are means, for the signal alone."""
        array, frequency, sources = weighting.array, self.source.frequency, range(len(self.ra))
        # In the scan, the new pulsar's share of a background is uncorrelated with the others'.
        apart = array.background and replace(array.background, correlations="none")
        grown = replace(array, pulsars=[*array, timed_at(0.0, 0.0)], background=apart)
        alone = InnerProduct(grown, weighting).products(frequency).y[-1]
        shared = Sensitivity.of(weighting, frequency), unit_vector(*places), alone
        areas = np.mean(run(self._areas_with_one_more, sources, shared), axis=0)
        best = timed_at(*(float(angles[areas[1:].argmin()]) for angles in places))
        grown = replace(array, pulsars=[*array, best])
        seen = Sensitivity.of(InnerProduct(grown, weighting), frequency)
        checked = np.mean([replace(self, draws=0).search(seen, index, None) for index in sources])
        return float(areas[0]), areas[1:], float(checked)

    def _areas_with_one_more(self, shared: tuple[Sensitivity, Array, Array], index: int) -> Array:
        """One source's Ω90 as it is, and then with a new pulsar of weight y at each place.

        A new pulsar adds one term to v and G, so points of the old map need only new weights.
        """
        (array, places, y), source, prior = shared, self.source_at(index), self.prior
        skymap = array.skymap(array.observe(source), self.temperature, prior)
        count = _POINTS if len(self.ra) > 1 else _POINTS_FOR_ONE_SOURCE
        ra, dec, sizes = _representative_points(skymap, count)
        silent = replace(array.products, x=np.zeros((1, 2)), y=y[None])

        def terms(pulsars: Sensitivity) -> tuple[Array, Array]:
            observed = pulsars.observe(source).per_strain(self.temperature)
            return observed.project(antenna_patterns(ra, dec, pulsars.positions))

        v, gram = terms(array)
        rough = [_area_90(prior.log_evidence(v, gram), sizes)]
        for some in places.reshape(-1, _PLACES_PER_CALL, 1, 3):
            added = [terms(Sensitivity(place, silent)) for place in some]
            more_v, more_gram = map(np.array, zip(*added, strict=True))
            log_densities = prior.log_evidence(v + more_v, gram + more_gram)
            rough += [_area_90(log_density, sizes) for log_density in log_densities]
        return np.array(rough) * skymap.credible_area(0.9) / rough[0]


def _representative_points(skymap: SkyMap, count: int) -> tuple[Array, Array, Array]:
    """Pixel centres at even steps of the ranked probability, and the area that each stands for."""
    ranked = np.argsort(-skymap.density, kind="stable")
    steps = evenly_chosen(skymap.probability[ranked], count)
    chosen, repeats = np.unique(ranked[steps], return_counts=True)
    return *pixels.centres(skymap.uniq[chosen]), repeats / count / skymap.density[chosen]


def _area_90(log_density: Array, sizes: Array) -> float:
    ranked = np.argsort(-log_density)
    mass = np.cumsum(np.exp(log_density[ranked] - log_density.max()) * sizes[ranked])
    return float(
        np.interp(0.9 * mass[-1], np.append(0, mass), np.append(0, sizes[ranked].cumsum()))
    )
