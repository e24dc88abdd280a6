"""The spectrum of a search: its frequencies, the products there, and its false alarms."""

from dataclasses import replace
from functools import partial

import numpy as np
from astropy.table import Table
from scipy import special

from bilby_nullstream._errors import InputError
from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan import evidence, grid, significance
from bilby_nullstream.analyses.scan.significance import FalseAlarm
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.inference.noise_ensemble import NoiseEnsemble, noise_ensemble
from bilby_nullstream.inference.sky_search import SkySearch
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.noise.blindness import is_blind
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.results.tables import described_table

_SKY_NSIDE, TRIALS_NSIDE = 32, 16
_SPECTRUM = {
    "frequency": ("Hz", ""),
    "log_bayes_factor": (None, "were this frequency known beforehand"),
    "two_fe": (None, "the largest on the sky"),
    "ra": ("deg", "of the largest 2Fe"),
    "dec": ("deg", ""),
    "probability": (None, "this row's share of the posterior over frequency"),
    "blind": (None, "the timing fit absorbs a signal of this frequency, so it is not ranked"),
}


class Search:
    """The frequencies, which of them are blind, and the noise models' products there."""

    def __init__(
        self,
        array: PulsarArray,
        even: Array,
        prior: AmplitudePrior,
        nside: int | None,
        workers: Workers,
        progress: bool,
    ) -> None:
        self._array, self._prior, self._nside = array, prior, nside
        self._workers, self._progress = workers, progress
        self.is_fixed = not (array.noise_draws or isinstance(array.background, FreeBackground))
        plain = array if self.is_fixed else replace(array, background=None, noise_draws=())
        self._sky = SkySearch.flat(array.positions, nside or _SKY_NSIDE)
        self.fixed = grid.FixedSpectrum(NoiseWeighting(plain), self._sky, zoom=nside is None)
        blind = thread_map(partial(is_blind, self.fixed.weighting), grid.shares(even))
        self.frequencies, self.blind = even, np.concatenate(blind)
        if self.blind.all():
            raise InputError(
                f"the data are blind from {even[0] * 1e9:.4g} to {even[-1] * 1e9:.4g} nHz: "
                "fitting the timing models absorbs any signal there"
            )
        # The trials keep the first grid, since a finer one would be fitted to the data alone.
        self._trial_frequencies = even[~self.blind]
        self.noise = self._ensemble()

    def _ensemble(self) -> NoiseEnsemble:
        array, frequencies = self._array, self.frequencies
        if self.is_fixed:
            products = [self.fixed.products(frequencies)]
            return NoiseEnsemble(array, products, np.zeros(1), self.fixed.weighting)
        log_weights = grid.log_prior_weights(frequencies, self.blind)
        whole_search = evidence.SearchEvidence(array.positions, self._prior, log_weights)
        noise = noise_ensemble(
            array, frequencies, whole_search, workers=self._workers, progress=self._progress
        )
        self.fixed = grid.FixedSpectrum(noise.likeliest, self._sky, zoom=self._nside is None)
        return noise

    def refine(self) -> None:
        finer, blind = grid.refined(self.frequencies, self.blind, self.fixed)
        # Uncertain noise must be weighed all over again, which only a real peak is worth.
        if self.is_fixed or len(finer) > len(self.frequencies) + 8:
            self.frequencies, self.blind = finer, blind
            self.noise = self._ensemble()

    def table(self, log_b: Array, log_weights: Array) -> Table:
        found = self.fixed.maxima(self.frequencies)
        columns = {
            "frequency": self.frequencies,
            "log_bayes_factor": log_b,
            "two_fe": found.two_fe,
            "ra": np.degrees(found.ra),
            "dec": np.degrees(found.dec),
            "probability": special.softmax(log_b + log_weights),
            "blind": self.blind,
        }
        return described_table(columns, _SPECTRUM, {"prior": str(self._prior)})

    def false_alarms(
        self,
        simulations: int,
        scrambles: int,
        seed: int,
        peaks: list[tuple[int, slice]],
        found: Table,
    ) -> tuple[FalseAlarm | None, FalseAlarm | None]:
        """From simulations and from scrambles. Each peak's own is filled into ``found``."""
        if not (simulations or scrambles):
            return None, None
        sky = self._sky if self._nside else SkySearch.flat(self._array.positions, TRIALS_NSIDE)
        frequencies, weighting = self._trial_frequencies, self.fixed.weighting
        spectrum = self.fixed.products(frequencies)
        observed = np.zeros(len(self.frequencies))
        observed[np.isin(self.frequencies, frequencies)] = sky.over_frequencies(spectrum).two_fe
        simulated = scrambled = None
        if simulations:
            trials = significance.simulated_maxima(
                weighting, frequencies, sky, simulations, job_rng(seed, 0), self._progress
            )
            simulated = FalseAlarm(float(observed.max()), trials)
            chances = [simulated.probability_of(observed[stretch].max()) for _, stretch in peaks]
            found["false_alarm_probability"][:] = chances
        if scrambles:
            trials = significance.scrambled_maxima(
                spectrum, sky, scrambles, job_rng(seed, 1), self._progress
            )
            scrambled = FalseAlarm(float(observed.max()), trials)
        return simulated, scrambled
