"""Coordinates on the unit cube that crowd towards where a posterior is expected, and lose none."""

import math
from collections.abc import Mapping

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.sampling.kernel_mixture import apart

Focus = Mapping[str, tuple[float, float]]
"""For some axes, the centre and the width of a Cauchy law."""
_WIDER = 2.0  # than the points that a focus is on


def focus_on(points: Array, axes: Mapping[str, bool], narrowest: Mapping[str, float]) -> Focus:
    """For points of equal weight, on the axes that have a least width. ``axes`` says which wrap."""
    found = {}
    for (name, wraps), levels in zip(axes.items(), points.T, strict=False):
        if name in narrowest:
            turn = np.angle(np.exp(2j * np.pi * levels).mean()) / (2 * np.pi) % 1
            centre = turn if wraps else levels.mean()
            spread = np.sqrt(np.mean(apart(levels, centre, np.array(wraps)) ** 2))
            found[name] = float(centre), max(_WIDER * float(spread), narrowest[name])
    return found


def unfocused(points: Array, focus: Focus, axes: Mapping[str, bool]) -> tuple[Array, Array]:
    """The plain cube's points for those of the crowded one, and ln of the Jacobian."""
    points, log_jacobian = points.copy(), np.zeros(len(points))
    for axis, (name, wraps) in enumerate(axes.items()):
        if name in focus:
            centre, width = focus[name]
            ends = (-0.5, 0.5) if wraps else (-centre, 1 - centre)
            first, last = (math.atan(end / width) for end in ends)
            offsets = np.tan(first + (last - first) * points[:, axis])
            levels = centre + width * offsets
            points[:, axis] = levels % 1 if wraps else levels.clip(0, 1)
            log_jacobian += np.log(width * (last - first) * (1 + offsets**2))
    return points, log_jacobian
