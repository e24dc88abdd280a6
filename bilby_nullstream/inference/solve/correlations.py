"""Trial draws, which show whether correlations are too loud to reweight to, and where they lead."""

from dataclasses import replace

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.model.bin_likelihood import FrequencyBinLikelihood
from bilby_nullstream.model.steering import Steering
from bilby_nullstream.model.transform import UnitCubeTransform
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sampling.weighted_points import WeightedPoints

PROBES = 48
"""The draws that show whether correlations are loud."""
_LOUD_VARIANCE = 1.8  # of ln of their weight. Above it, leaning costs less than more draws do
_FEW_REPRESENTATIVES, _LEAST_FAVOUR = 4, 0.1
_MOST_ROUNDS, _DRAWS_PER_ROUND, _SETTLED_VARIANCE = 5, 80, 0.4
_TEMPERING = 0.4  # so much of ln L is taken off for half of the trial draws, to find the fringes


def are_loud(log_correlations: Array, kinds: Array) -> bool:
    """Whether the weights scatter too much, among draws of the same kind."""
    _, kinds, counts = np.unique(kinds, return_inverse=True, return_counts=True)
    left = log_correlations - (np.bincount(kinds, log_correlations) / counts)[kinds]
    return bool(left @ left > _LOUD_VARIANCE * max(len(kinds) - len(counts), 1))


def can_favour_backgrounds(likelihood: FrequencyBinLikelihood) -> bool:
    """Whether a free background has enough representatives for correlations to choose among."""
    noise, last = likelihood.marginalised.noise, likelihood.representative_of.max()
    is_free = isinstance(noise.background, FreeBackground)
    return is_free and noise.is_correlated and last >= _FEW_REPRESENTATIVES


def gently_steered(cube: UnitCubeTransform, trial: Draws) -> UnitCubeTransform:
    """Favour each representative by the correlations' RMS weight, which is the best density to add.

    Correlations favour a loud background, and most draws of a quiet one would be wasted. One with
    few trial draws leans on the mean of all, and none is starved, since the evidence without
    correlations comes from the same draws.
    """
    representative_of = cube.likelihood.representative_of
    drawn, count = representative_of[trial["cell"]], representative_of.max() + 1
    squares = np.exp(2 * (trial["log_correlation"] - trial["log_correlation"].max()))
    sums = np.bincount(drawn, squares / squares.mean(), count)
    means = (sums + 1) / (np.bincount(drawn, minlength=count) + 1)
    favours = np.log(_LEAST_FAVOUR + np.sqrt(means))[representative_of]
    return replace(cube, steering=Steering(favours, np.zeros(trial["pulsar_share"].shape[1])))


def steered(
    cube: UnitCubeTransform, sample: WeightedPoints, rng: np.random.Generator
) -> tuple[UnitCubeTransform, Array]:
    """For loud correlations, from a sample of the cube, and what that adds to ln L at its points.

    Each round draws where the last fit leads, and fits all the draws so far.
    """
    noise, seen = cube.likelihood.marginalised.noise, []
    first = values = cube.log_likelihood(sample.points)
    for _ in range(_MOST_ROUNDS):
        log_weights = sample.log_weights + (values - first)
        rows = [
            WeightedPoints(sample.points, own).even_rows(_DRAWS_PER_ROUND // 2, rng)
            for own in (log_weights, log_weights - _TEMPERING * values)
        ]
        trial = cube.completed(sample.points[np.concatenate(rows)], rng)
        seen.append((trial["cell"], cube.log_ratios(trial), trial["log_correlation"]))
        steering = Steering.fitted(noise.cells, *map(np.concatenate, zip(*seen, strict=True)))
        cube, before = replace(cube, steering=steering), values
        values = cube.log_likelihood(sample.points)
        weights, changes = special.softmax(sample.log_weights + (values - first)), values - before
        if weights @ (changes - weights @ changes) ** 2 < _SETTLED_VARIANCE:
            break
    return cube, values - first
