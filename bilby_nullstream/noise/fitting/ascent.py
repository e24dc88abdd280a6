"""Newton's method within bounds, for a function that knows its gradient and its information."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
from scipy import linalg

from bilby_nullstream._typing import Array

_MOST_STEPS = 60
_SHORTER_STEPS = (1.0, 0.4, 0.1, 0.02)


class Point(Protocol):
    """A log probability at some values of its parameters."""

    @property
    def values(self) -> Array: ...

    @property
    def height(self) -> float: ...

    def slope(self) -> tuple[Array, Array]:
        """The gradient, and a positive semi-definite stand-in for minus the Hessian."""

    def reach(self) -> tuple[Array, Array]:
        """The least and the most that each value may be after one step."""


AnyPoint = TypeVar("AnyPoint", bound=Point)


def climb(
    point: AnyPoint, move: Callable[[AnyPoint, Array], AnyPoint], tolerance: float
) -> AnyPoint:
    """Step uphill until under ``tolerance`` is to be gained. ``move`` gives the next point."""
    for _ in range(_MOST_STEPS if len(point.values) else 0):
        gradient, information = point.slope()
        low, high = point.reach()
        step = _bounded_step(gradient, information, low - point.values, high - point.values)
        if not step @ (gradient - information @ step / 2) > tolerance:
            break
        for length in _SHORTER_STEPS:
            try:
                trial = move(point, np.clip(point.values + length * step, low, high))
            except np.linalg.LinAlgError:  # noise too loud to be weighted
                continue
            if trial.height > point.height:
                point = trial
                break
        else:
            break
    return point


def _bounded_step(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    """The top of the quadratic, within a box. A value at a bound lands on it exactly."""
    from scipy import optimize  # slow to import

    scales = 1 / np.sqrt(np.maximum(information.diagonal(), 0) + 1e-6 / (high - low) ** 2)
    root = np.linalg.cholesky(scales[:, None] * information * scales + 1e-6 * np.eye(len(low)))
    target = linalg.solve_triangular(root, scales * gradient, lower=True)
    step = scales * linalg.solve_triangular(root.T, target)
    if (low <= step).all() and (step <= high).all():
        return step
    best = optimize.lsq_linear(root.T, target, (low / scales, high / scales), "bvls")
    return np.select([best.active_mask < 0, best.active_mask > 0], [low, high], scales * best.x)
