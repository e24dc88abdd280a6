"""A binary's posterior in the data that another binary leaves.

The other's whole signal, pulsar terms included, is a Chebyshev series in each pulsar. Its posterior
mean is taken from the reduced data, and its scatter about that mean becomes one more noise term. So
what is unknown of the one binary cannot pass for the other, and the rest of the noise stays free.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.bin_jobs import run_bins
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import SURVEY
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.noise.reduced import ReducedData

LOG_LABELS = math.log(2)
"""Either of two binaries with one prior could be the one that was found first."""


@dataclass(frozen=True, eq=False)
class InBins(SampledPosterior):
    """A posterior that is negligible outside some of a search's bins, and has only those.

    ``numbers`` are their places in the search, whose ``whole_share`` keeps ln B for all its prior.
    """

    numbers: Sequence[int]
    whole_share: float

    @classmethod
    def of(cls, search: SampledPosterior, numbers: Sequence[int]) -> "InBins":
        shared = search.model, search.prior, search.marginalised
        bins = [search.bins[number] for number in numbers]
        return cls(*shared, bins, search.noise, search.wanted, numbers, search.allowed_share)

    @property
    def allowed_share(self) -> float:
        return self.whole_share


def loudest_peak(search: SampledPosterior) -> InBins:
    """The bins within a Fourier bin of the peak, or all of them if nothing stands out.

    With two binaries in the data, the posterior of one can be split between them.
    """
    low, high = np.array([one.prior.bounds("frequency") for one in search.bins]).T
    peak, reach = search.frequency, 1 / search.model.window.span
    near = (low < peak + reach) & (high > peak - reach)
    is_kept = near | (search.log_bayes_factor < EVIDENCE_THRESHOLD)
    return InBins.of(search, np.flatnonzero(is_kept).tolist())


def array_without(array: PulsarArray, signals: Array) -> PulsarArray:
    """With the signals' mean taken from the residuals."""
    pairs = zip(array, signals.mean(axis=1), strict=True)
    left = array.with_residuals(
        [
            one.residuals - chebyshev.chebval(2 * (one.toas - array.start) / array.span - 1, mean)
            for one, mean in pairs
        ]
    )
    return replace(left, injected=array.injected)


def data_without(data: ReducedData, signals: Array, widening: float) -> ReducedData:
    """With the signals' mean taken out, and ``widening`` times their covariance as more noise."""
    signals = signals[:, None] if data.samples else signals
    mean, terms = signals.mean(axis=-2, keepdims=True), slice(2 * data.modes, -1)
    grams = data.grams.copy()
    grams[..., -1:, :] -= mean @ grams[..., terms, :]
    grams[..., -1:] -= grams[..., terms] @ mean.swapaxes(-1, -2)
    scatter = (signals - mean) * math.sqrt(widening / signals.shape[-2])
    roots = np.asarray(np.linalg.qr(scatter, mode="r"))
    overlaps = roots @ grams[..., terms, :]
    inner = overlaps[..., terms] @ roots.swapaxes(-1, -2)
    return replace(data, grams=grams).with_noise(overlaps, inner)


def posterior_beside(
    search: SampledPosterior,
    other: SampledPosterior,
    settings: dict[int, SamplerSettings],
    stages: Stages,
    rng: np.random.Generator,
    label: str,
    widening: float = 1.0,
) -> InBins:
    """The search again, in the bins that have ``settings``, in what the ``other`` binary leaves."""
    data = data_without(search.marginalised.data, other.drawn_signals(rng), widening)
    noise = search.model.noise_grid(data, search.prior.background, search.marginalised.noise.errors)
    marginalised = replace(search.marginalised, data=data, noise=noise)
    chosen, (*streams, last) = InBins.of(search, [*settings]), rng.spawn(len(settings) + 1)
    asked = zip(chosen.bins, settings.values(), streams, strict=True)
    jobs = [(search.model.signal, one.prior, own, None, stream) for one, own, stream in asked]
    runs = run_bins(stages, marginalised, jobs, label)
    bins = [one._replace(found=run) for one, run in zip(chosen.bins, runs, strict=True)]
    alone = noise_alone(marginalised, search.prior, SURVEY.draws, last)
    return replace(chosen, marginalised=marginalised, bins=bins, noise=alone)


def look_again(
    search: SampledPosterior, stages: Stages, rng: np.random.Generator, first: InBins | None = None
) -> InBins:
    """A survey of every bin, in what a ``first`` binary leaves: or else the search's loudest."""
    first = first or loudest_peak(search)
    settings = dict.fromkeys(range(len(search.bins)), SURVEY)
    return posterior_beside(search, first, settings, stages, rng, "a second look")
