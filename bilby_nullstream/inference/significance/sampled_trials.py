"""ln B in trials of a sampled model, as jobs that workers share and a journal keeps.

A trial samples the same model and prior as the data's own analysis did, with the noise set free
again. It has fewer draws, except where a band may bring it near the data's ln B.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.significance.false_alarm import Kind, shuffled
from bilby_nullstream.inference.significance.noise_population import noise_to_simulate
from bilby_nullstream.inference.significance.noise_simulation import simulated
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.bin_jobs import solved_bin
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import QUICK, is_hopeless
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Arrays, Stages
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import WHOLE_SKY, SourcePrior
from bilby_nullstream.model.signal import SampledSignal
from bilby_nullstream.model.window import Window
from bilby_nullstream.sampling.draws import Draws

_GLANCE = SamplerSettings(draws=60, live_points=150, refits=0, refit_below=2.0, most_tries=4)
_NOISE_DRAWS = 100
_STREAMS = {"simulations": 11, "scrambles": 12, "random positions": 13}


class Part(NamedTuple):
    """One band, target or kind of binary, its share of the whole prior, and the data's ln B."""

    model: Model
    prior: SourcePrior
    log_weight: float
    log_bayes_factor: float


class _Band(NamedTuple):
    """One bin of a ``part``, with its share of that part's prior."""

    part: int
    signal: SampledSignal
    window: Window
    prior: SourcePrior
    log_mass: float


@dataclass(frozen=True, eq=False)
class SampledTrials:
    """All that a trial needs, with no TOA.

    Simulations are drawn in the ``noise``. ``log_noise`` is ln of the evidence for no signal.
    """

    marginalised: MarginalisedLikelihood
    noise: Draws
    log_noise: float
    bands: Sequence[_Band]
    log_weights: Array
    observed: Array

    @classmethod
    def of(cls, posterior: SampledPosterior, parts: Sequence[Part]) -> "SampledTrials":
        """For parts in the data and the noise of this posterior."""
        bands = []
        for number, (model, prior, *_) in enumerate(parts):
            bins = [(*one, model.allowed_share(one[0])) for one in prior.bins(model.window.span)]
            allowed = sum(mass * share for _, mass, share in bins)
            bands += [
                _Band(number, model.signal, model.window, own, math.log(mass / allowed))
                for own, mass, share in bins
                if share
            ]
        numbers = np.transpose([(part.log_weight, part.log_bayes_factor) for part in parts])
        marginalised, alone = posterior.marginalised, posterior.noise.draws
        noise = noise_to_simulate(marginalised, alone)
        return cls(marginalised, noise, alone.log_total, bands, *numbers)

    def run(self, kind: Kind, numbers: range, seed: int, stages: Stages) -> Array:
        """ln B as trials × parts. Each trial depends only on its number and the seed."""
        found = stages.run(_trial, self, [(kind, seed, number) for number in numbers], kind)
        return np.array([one["log_bayes_factors"] for one in found])

    def log_bayes_factors(self, kind: Kind, rng: np.random.Generator) -> Array:
        """Those of the parts, in one trial."""
        marginalised, bands, log_noise = self.marginalised, self.bands, self.log_noise
        if kind == "simulations":
            marginalised = simulated(marginalised, self.noise, rng).refined_for_noise()
            log_noise = noise_alone(marginalised, bands[0].prior, _NOISE_DRAWS, rng).draws.log_total
        elif kind == "scrambles":
            if (order := shuffled(len(marginalised.positions), rng)) is None:
                return self.observed
            marginalised = marginalised.scrambled(order)
        else:
            levels = rng.random((len(self.observed), len(WHOLE_SKY)))
            bands = [_moved(band, levels[band.part]) for band in bands]
        values = self._sampled(marginalised, bands, log_noise, rng)
        by_part = np.full(len(self.observed), -np.inf)
        np.logaddexp.at(by_part, [band.part for band in bands], values)
        return by_part

    def _sampled(
        self,
        marginalised: MarginalisedLikelihood,
        bands: Sequence[_Band],
        log_noise: float,
        rng: np.random.Generator,
    ) -> list[float]:
        """ln of what each band adds to its part's B."""
        whole, values = float(special.logsumexp(self.observed + self.log_weights)), []
        for band in bands:
            own, offset = replace(marginalised, window=band.window), band.log_mass - log_noise
            found = solved_bin(own, band.signal, band.prior, _GLANCE, None, rng)
            log_total = found.draws.log_total
            is_rough = log_total - log_noise > _GLANCE.refit_below or not found.converged
            lead = log_total + offset + self.log_weights[band.part] - whole
            if is_rough and not is_hopeless(lead, whole):
                found = solved_bin(own, band.signal, band.prior, QUICK, None, rng)
                log_total = found.draws.log_total
            values.append(log_total + offset)
        return values


def _trial(trials: SampledTrials, job: tuple[Kind, int, int]) -> Arrays:
    kind, seed, number = job
    rng = job_rng(seed, _STREAMS[kind], number)
    return {"log_bayes_factors": trials.log_bayes_factors(kind, rng)}


def _moved(band: _Band, levels: Array) -> _Band:
    pairs = zip(WHOLE_SKY.items(), levels, strict=True)
    position = {name: float(prior.quantile(level)) for (name, prior), level in pairs}
    return band._replace(prior=band.prior.with_values(**position))
