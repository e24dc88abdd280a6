"""A proposal on the unit cube: Student-t kernels fitted to a sample."""

import math

import numpy as np

from bilby_nullstream._typing import Array

_DOF = 6.0
_DEFENCE = 0.05  # the share of draws from the prior, which bounds every weight


class KernelMixture:
    """Kernels near ``centres``, each with the covariance of the nearest points, and some prior."""

    def __init__(self, centres: Array, points: Array, neighbours: int, periodic: Array) -> None:
        self._periodic = periodic
        offsets = self._wrapped(points - centres[:, None])
        scale = np.median(np.abs(offsets[:, ::5]), axis=(0, 1)) + 1e-12
        last = min(neighbours, len(points)) - 1
        nearest = np.argpartition(offsets**2 @ scale**-2, last, axis=1)[:, :neighbours]
        offsets = np.take_along_axis(offsets, nearest[:, :, None], axis=1)
        means = offsets.mean(axis=1)
        offsets = offsets - means[:, None]
        covariances = offsets.transpose(0, 2, 1) @ offsets / offsets.shape[1]
        self._centres = centres + 0.5 * means
        self._roots = np.linalg.cholesky(covariances + np.diag((1e-3 * scale) ** 2))

    def _wrapped(self, offsets: Array) -> Array:
        return offsets - self._periodic * np.rint(offsets)

    def draw(self, wanted: int, rng: np.random.Generator) -> tuple[Array, int]:
        """The points that fall in the cube and within half a turn of their kernel; the tries."""
        count, size = 2 * wanted, len(self._periodic)
        kernel = rng.integers(len(self._centres), size=count)
        normals = rng.normal(size=(count, size)) * np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        offsets = np.einsum("nij,nj->ni", self._roots[kernel], normals)
        points = self._centres[kernel] + offsets
        inside = np.where(self._periodic, np.abs(offsets), np.abs(points - 0.5)).max(axis=1) < 0.5
        from_prior = rng.random(count) < _DEFENCE
        points[from_prior] = rng.random((from_prior.sum(), size))
        kept = np.flatnonzero(inside | from_prior)[:wanted]
        return points[kept] % 1, int(kept[-1] + 1) if len(kept) == wanted else count

    def log_density(self, points: Array) -> Array:
        size = points.shape[1]
        # With the points along the last axis, numpy's loops are long and run several times faster.
        offsets = np.ascontiguousarray(points.T) - self._centres[:, :, None]
        for axis in np.flatnonzero(self._periodic):
            offsets[:, axis] -= np.rint(offsets[:, axis])
        whitened = np.linalg.inv(self._roots) @ offsets
        log_norm = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2)
        log_norm -= size / 2 * math.log(_DOF * math.pi)
        log_volumes = np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        squares = np.einsum("kin,kin->kn", whitened, whitened)
        kernels = np.exp(log_norm - log_volumes - (_DOF + size) / 2 * np.log1p(squares / _DOF))
        return np.log(_DEFENCE + (1 - _DEFENCE) * kernels.mean(axis=0))
