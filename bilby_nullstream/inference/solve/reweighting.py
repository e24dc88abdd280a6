"""From draws of the grouped likelihood to weighted draws of the exact one.

Each draw is completed with all that the sampler summed out, and weighted by the exact likelihood,
correlations included, over the one that it was drawn from.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.model.bin_likelihood import FrequencyBinLikelihood
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.transform import UnitCubeTransform
from bilby_nullstream.sampling.draws import Draws, SamplerRun
from bilby_nullstream.sampling.weighted_points import WeightedPoints

MOST_TRIES = 15
"""The most draws that are usually reweighted, for each effective one that is wanted."""
_FITTED_SIGNALS, _FEWEST_SPECTRA = 30, 5
_GOOD_EFFICIENCY, _FAIR_EFFICIENCY, _LARGEST_CORRECTION = 0.5, 0.4, 1.0


class Proposal(NamedTuple):
    """A weighted ``sample`` of the density on a ``cube``, from which draws are taken."""

    cube: UnitCubeTransform
    sample: WeightedPoints

    def reweighted(self, count: int, rng: np.random.Generator, correlate: bool = True) -> Draws:
        """Draws at even steps through the sample, as :func:`enough_draws` takes them."""
        cube, sample = self
        rows = sample.even_rows(count, rng)
        draws = cube.completed(sample.points[rows], rng, correlate)
        if cube.tilt:
            tilt = np.asarray(cube.log_tilt(draws.columns))
            draws = draws.with_columns(log_tilt=tilt).reweighted(-tilt)
        chances = np.exp(sample.log_weights[rows] - sample.log_evidence)
        draws = draws.with_columns(row=rows, chance=chances)
        return draws.reweighted(sample.log_evidence)


def enough_draws(
    more: Callable[[int], Draws],
    lacking: Callable[[Draws], float],
    wanted: int,
    most_tries: int = MOST_TRIES,
    efficiency: float = 0.92,
) -> Draws:
    """Call ``more(count)`` until the factor by which the draws are ``lacking`` is down to one.

    Each weight from ``more`` estimates the evidence. A draw comes with the ``row`` of the sample
    that it is from, and that row's ``chance``. The weights that are returned sum to the evidence.
    The first call is for the ``efficiency`` that is hoped for.
    """
    most, batches = most_tries * wanted, [more(int(wanted / efficiency))]
    while True:
        joined = Draws.concatenate(batches)
        count, joined = len(joined), joined.at(np.argsort(joined["row"], kind="stable"))
        columns = {**joined.columns, "expected_copies": count * joined["chance"]}
        del columns["row"], columns["chance"]
        draws = Draws(columns, joined.log_weights).reweighted(-math.log(count))
        if count >= most or (factor := lacking(draws)) <= 1:
            return draws
        batches.append(more(int(min(count * min(1.1 * factor - 1, 2), most - count)) + 1))


def is_faithful(likelihood: FrequencyBinLikelihood, draws: Draws) -> bool:
    """Whether the groups and the background's cells describe the posterior that was found."""
    corrections = Draws({"cell": draws["cell"]}, draws["log_correction"])
    efficiency = corrections.effective_size / len(draws)
    if likelihood.fitted is not None:  # what is left is mostly what no choice of groups can mend
        return efficiency > _FAIR_EFFICIENCY
    if efficiency < _GOOD_EFFICIENCY:
        return False
    if abs(corrections.log_total - math.log(len(draws))) > _LARGEST_CORRECTION:
        return False
    # A first cell is coarse, and was left so because noise alone had no use for it.
    noise = likelihood.marginalised.noise
    masses = np.bincount(draws["cell"], corrections.weights, len(noise.cells))
    if noise.spectra:
        return bool(masses @ masses < 1 / _FEWEST_SPECTRA)
    may_split = [cell.is_centred for cell in noise.cells]
    unexpected = (masses > 0.2) & (likelihood.cell_log_weights < -6) & may_split
    return not (isinstance(noise.background, FreeBackground) and unexpected.any())


def refitted(
    likelihood: FrequencyBinLikelihood, draws: Draws, rng: np.random.Generator, lean: bool
) -> FrequencyBinLikelihood:
    """For some of these draws, chosen by their weights' square roots, lest one stand for all."""
    chosen = Draws(draws.columns, np.log(draws.weights + 1e-300) / 2).resampled(
        _FITTED_SIGNALS, rng
    )
    return likelihood.refitted_to(chosen.columns, lean)


def noise_alone(
    marginalised: MarginalisedLikelihood, prior: SourcePrior, wanted: int, rng: np.random.Generator
) -> SamplerRun:
    """The noise's posterior with no signal. The weights sum to what correlations gain."""
    marginalised, noise = marginalised.leaning, marginalised.noise
    log_weights = noise.log_weights + marginalised.log_gains(noise.cells, noise.log_weights)
    cells = WeightedPoints(np.arange(len(noise.cells)), log_weights)

    def more(count: int) -> Draws:
        chosen = cells.even_rows(count, rng)
        exact = marginalised.exact(chosen, None, rng)
        columns = marginalised.noise_columns(chosen, exact, prior.background, rng)
        # The cells' weights are exact, so their copies share no error.
        draws = Draws({**columns, "row": chosen, "chance": np.zeros(count)}, exact.log_correlations)
        return draws.reweighted(cells.log_evidence + exact.log_cell_weights - log_weights[chosen])

    wanted = 1 if noise.is_fixed else wanted
    draws = enough_draws(more, lambda draws: wanted / draws.effective_size, wanted)
    return SamplerRun(draws, math.sqrt(draws.variance_of(1.0)))
