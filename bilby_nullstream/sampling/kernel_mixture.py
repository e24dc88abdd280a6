"""A proposal on the unit cube: Student-t kernels fitted to a sample."""

import math
from dataclasses import dataclass

import numpy as np

from bilby_nullstream._typing import Array

_DOF = 6.0
_DEFENCE = 0.05  # the share of draws from the prior, which bounds every weight
_INERTIA = 12.0  # a kernel's old shape counts as so many points, so a few cannot collapse it
_SPREAD = 0.2  # this much is shared equally among the kernels, so a minor mode is still tried


def apart(first: Array, second: Array, periodic: Array) -> Array:
    """``first − second``, the short way round on the axes that are ``periodic``."""
    offsets = first - second
    return offsets - periodic * np.rint(offsets)


@dataclass(frozen=True, eq=False)
class KernelMixture:
    """Kernels with these ``shares`` and Cholesky ``roots`` of their scales, and some prior."""

    centres: Array
    roots: Array
    shares: Array
    periodic: Array

    @classmethod
    def around(
        cls, points: Array, kernels: int, neighbours: int, periodic: Array, rng: np.random.Generator
    ) -> "KernelMixture":
        """Kernels at some of the points, each with the covariance of its nearest neighbours."""
        centres = _scattered(points, kernels, periodic, rng)
        offsets = apart(points, centres[:, None], periodic)
        scale = np.median(np.abs(offsets[:, ::5]), axis=(0, 1)) + 1e-12
        last = min(neighbours, len(points)) - 1
        nearest = np.argpartition(offsets**2 @ scale**-2, last, axis=1)[:, :neighbours]
        offsets = np.take_along_axis(offsets, nearest[:, :, None], axis=1)
        means = offsets.mean(axis=1)
        offsets = offsets - means[:, None]
        covariances = offsets.transpose(0, 2, 1) @ offsets / offsets.shape[1]
        roots = np.linalg.cholesky(covariances + np.diag((1e-3 * scale) ** 2))
        return cls(centres + 0.5 * means, roots, np.full(kernels, 1 / kernels), periodic)

    def refitted(self, points: Array) -> "KernelMixture":
        """One step of expectation-maximisation, for points of equal weight."""
        offsets, densities = self._offsets_and_densities(points)
        members = densities / (densities.sum(axis=0) + _DEFENCE)
        totals = members.sum(axis=1)
        damped = (totals + _INERTIA)[:, None, None]
        means = offsets @ members[:, :, None] / damped
        offsets = offsets - means
        # A Student-t whose scale is the points' covariance has wider tails than they do.
        scatter = (offsets * members[:, None]) @ offsets.transpose(0, 2, 1)
        before = self.roots @ self.roots.transpose(0, 2, 1)
        roots = np.linalg.cholesky((0.8 * scatter + _INERTIA * before) / damped)
        shares = (1 - _SPREAD) * totals / totals.sum() + _SPREAD / len(totals)
        return KernelMixture(self.centres + means[:, :, 0], roots, shares, self.periodic)

    def draw(self, tries: int, rng: np.random.Generator) -> Array:
        """Those of so many draws that fall in the cube, and within half a turn of their kernel."""
        size = len(self.periodic)
        kernel = rng.choice(len(self.shares), tries, p=self.shares)
        normals = rng.normal(size=(tries, size)) * np.sqrt(_DOF / rng.chisquare(_DOF, (tries, 1)))
        offsets = np.einsum("nij,nj->ni", self.roots[kernel], normals)
        points = self.centres[kernel] + offsets
        inside = np.where(self.periodic, np.abs(offsets), np.abs(points - 0.5)).max(axis=1) < 0.5
        from_prior = rng.random(tries) < _DEFENCE
        points[from_prior] = rng.random((from_prior.sum(), size))
        return points[inside | from_prior] % 1

    def log_density(self, points: Array) -> Array:
        """ln of the density of one try."""
        densities = self._offsets_and_densities(points)[1]
        return np.log(_DEFENCE + (1 - _DEFENCE) * densities.sum(axis=0))

    def _offsets_and_densities(self, points: Array) -> tuple[Array, Array]:
        """Kernels × axes × points, and kernels × points."""
        size = points.shape[1]
        # With the points along the last axis, numpy's loops are long and run several times faster.
        offsets = np.ascontiguousarray(points.T) - self.centres[:, :, None]
        for axis in np.flatnonzero(self.periodic):
            offsets[:, axis] -= np.rint(offsets[:, axis])
        whitened = np.linalg.inv(self.roots) @ offsets
        log_norm = math.lgamma((_DOF + size) / 2) - math.lgamma(_DOF / 2)
        log_norm -= size / 2 * math.log(_DOF * math.pi)
        log_volumes = np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        squares = np.einsum("kin,kin->kn", whitened, whitened)
        kernels = np.exp(log_norm - log_volumes - (_DOF + size) / 2 * np.log1p(squares / _DOF))
        return offsets, self.shares[:, None] * kernels


def _scattered(points: Array, count: int, periodic: Array, rng: np.random.Generator) -> Array:
    """Half at random, and half each as far as can be from the rest, so no mode goes without."""
    chosen, nearest = [], np.full(len(points), math.inf)
    for index in range(count):
        chosen.append(nearest.argmax() if 2 * index >= count else rng.integers(len(points)))
        offsets = apart(points, points[chosen[-1]], periodic)
        nearest = np.minimum(nearest, np.einsum("ij,ij->i", offsets, offsets))
    return points[chosen]
