"""Short climbs of an eccentric binary's likelihood, which find its peak for a fuller one.

That peak is narrow in eleven dimensions, and one short climb can stop at a lesser place on the sky.
So more are made, with a focus on the harmonics that it found, until two agree on the best.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.inference.solve.reweighting import Proposal
from bilby_nullstream.jobs.stages import Arrays, Stages
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sampling.focus import Focus, focus_on, unfocused
from bilby_nullstream.sampling.nested import climb
from bilby_nullstream.signals.eccentric.signal import EccentricBinary

_POINTS, _FOCUSED_POINTS, _DRAWS, _FITTED_SIGNALS = 130, 180, 50, 30
_HARMONICS = 4  # above the peak's
_FEWEST, _MOST, _AGREED = 3, 6, 2.0  # climbs, and the gap in ln B between the best two
# The least width of a focus on each axis. The first are the same wherever the source is on the sky.
_OF_THE_ORBIT = {"frequency": 0.06, "eccentricity": 0.05, "mean_anomaly": 0.04, "amplitude": 0.03}
_OF_THE_PLACE = {"ra": 0.05, "dec": 0.08, "cos_iota": 0.15, "chirp_mass": 0.15}


class Glance(NamedTuple):
    """Its weighted ``draws`` sum to an evidence, and its ``points`` are on the plain cube."""

    signal: EccentricBinary
    prior: SourcePrior
    draws: Draws
    points: Array


def first_glances(
    marginalised: MarginalisedLikelihood,
    windows: dict[int, SourcePrior],
    stages: Stages,
    rng: np.random.Generator,
) -> dict[int, Glance]:
    """At each window, for the harmonic that is the peak there."""
    asked = [(EccentricBinary(k, k + _HARMONICS), prior) for k, prior in windows.items()]
    return dict(zip(windows, _glances(marginalised, asked, stages, rng), strict=True))


def repeated(
    marginalised: MarginalisedLikelihood, first: Glance, stages: Stages, rng: np.random.Generator
) -> tuple[list[Glance], bool]:
    """With more glances at the same window, and whether the best two agree."""
    found = [first]
    while len(found) < _MOST:
        signal = replace(first.signal, focus=_focus(marginalised, found, _OF_THE_ORBIT, rng))
        asked = [(signal, first.prior)] * max(_FEWEST - len(found), 1)
        found += _glances(marginalised, asked, stages, rng)
        if np.ptp(sorted(one.draws.log_total for one in found)[-2:]) < _AGREED:
            return found, True
    return found, False


def guided_by(
    marginalised: MarginalisedLikelihood, found: Sequence[Glance], rng: np.random.Generator
) -> EccentricBinary:
    """With its noise fitted to these glances, and a focus on them. One cannot focus on the sky."""
    draws = Draws.concatenate([one.draws for one in found])
    # By their weights' square roots, lest one draw stand for all.
    chosen = Draws(draws.columns, np.log(draws.weights + 1e-300) / 2).resampled(
        _FITTED_SIGNALS, rng
    )
    near = found[0].signal.series(marginalised, chosen.columns, marginalised.terms)
    narrowest = _OF_THE_ORBIT | (_OF_THE_PLACE if found[1:] else {})
    focus = _focus(marginalised, found, narrowest, rng)
    return EccentricBinary(found[0].signal.peak, focus=focus, near=near)


def _focus(
    marginalised: MarginalisedLikelihood,
    found: Sequence[Glance],
    narrowest: dict[str, float],
    rng: np.random.Generator,
) -> Focus:
    """Each glance counts by the square root of its evidence, which is rough."""
    each = [Draws({"points": x.points}).reweighted(x.draws.log_total / 2) for x in found]
    points = Draws.concatenate(each).resampled(len(found) * _DRAWS, rng)["points"]
    return focus_on(points, found[0].signal.kernel(marginalised, found[0].prior).axes, narrowest)


def _glances(
    marginalised: MarginalisedLikelihood,
    asked: Sequence[tuple[EccentricBinary, SourcePrior]],
    stages: Stages,
    rng: np.random.Generator,
) -> list[Glance]:
    jobs = [(*one, own) for one, own in zip(asked, rng.spawn(len(asked)), strict=True)]
    found = []
    for one, arrays in zip(
        asked, stages.run(_glance, marginalised, jobs, "harmonics"), strict=True
    ):
        points, log_weights = arrays.pop("points"), arrays.pop("log_weights")
        found.append(Glance(*one, Draws(arrays, log_weights), points))
    return found


def _glance(
    marginalised: MarginalisedLikelihood,
    job: tuple[EccentricBinary, SourcePrior, np.random.Generator],
) -> Arrays:
    signal, prior, rng = job
    cube, live_points = (
        signal.kernel(marginalised, prior),
        _FOCUSED_POINTS if signal.focus else _POINTS,
    )
    sample = climb(cube.log_likelihood, cube.periodic, live_points, rng).weighted
    draws = Proposal(cube, sample).reweighted(_DRAWS, rng).reweighted(-math.log(_DRAWS))
    points = unfocused(sample.resampled(_DRAWS, rng), cube.focus, cube.axes)[0]
    return {**draws.columns, "log_weights": np.asarray(draws.log_weights), "points": points}
