"""What precise distances do to one bin's 90% area.

Summing every fringe, as ``localise`` does, would take seconds for each data set. But an area needs
only the spread of the map's heights, so the same factors are tried at a few thousand points: around
the posterior's draws, and closely around the source, whose own fringe may hold nearly everything.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.forecast.one_bin.posterior import BinPosterior
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.model.prior import CHIRP_MASSES
from bilby_nullstream.signals.circular.fringes.anchors import (
    UNTIED_CHANCE,
    Anchors,
    could_matter,
    strongest,
    tied,
)
from bilby_nullstream.signals.circular.fringes.factor_table import (
    HARMONICS,
    MOST_ANCHORS,
    FactorTable,
    lane_kernel,
)
from bilby_nullstream.signals.circular.fringes.fringe_sum import most_cells

_LANES, _POINTS_PER_DRAW, _NEAR_THE_SOURCE = 32, 2, 300
_NEAR_RADII = 1e-3, 4.0  # in the spacing of the other points
# Cells of 𝓜^(5/3), over the most that the data allow. The lags change little within the first.
_RATE_EDGES = np.array([0, 1 / 150, 1 / 30, 1 / 10, 1 / 4, 1 / 2, 1])
_SOURCE = np.array([[1.0, 0.0, 0.0]])  # in the frame of the data


class TiedAreas:
    """Those of one ``posterior``, whose chirp mass may be as great as ``heaviest``.

    For each pulsar, ``lags`` is the true one in radians, ``luck`` its distance's error in σ, and
    ``variances`` its noise's E|n|² in s².
    """

    def __init__(
        self,
        posterior: BinPosterior,
        frequency: float,
        heaviest: float,
        lags: Array,
        luck: Array,
        variances: Array,
    ) -> None:
        self._posterior, self._frequency = posterior, frequency
        self._lags, self._luck, self._variances = lags, luck, variances
        self._rows = np.linspace(0, len(posterior.directions) - 1, _LANES).astype(int)
        lightest = CHIRP_MASSES[0]
        heaviest = float(np.clip(heaviest, 1.01 * lightest, CHIRP_MASSES[1]))
        edges = np.unique(np.maximum(_RATE_EDGES, (lightest / heaviest) ** (5 / 3)))
        widths = np.diff(np.log(edges))
        means, squares = np.diff(edges) / widths, np.diff(edges**2) / widths / 2
        self._shares, self._masses = widths / widths.sum(), heaviest * means**0.6
        self._rate_variances = np.maximum(squares / means**2 - 1, 0)

    def _coefficients(self, anchors: Anchors) -> Array:
        """Anchors × lanes × harmonics."""
        lanes, own = self._posterior.directions[self._rows], anchors.places
        spread = anchors.lags(lanes, self._frequency, CHIRP_MASSES[0]).spread
        # The data were drawn with lags of their own, which moves each pulsar by under a wavelength.
        true = anchors.lags(_SOURCE, self._frequency, CHIRP_MASSES[0])
        offsets = self._lags[own, None] - true.lag + true.spread * self._luck[own, None]
        turns = offsets + np.pi * np.arange(2 * HARMONICS) / HARMONICS
        pulls = self._posterior.pulls(own, self._rows) / self._variances[own, None]
        shares = special.softmax((pulls[..., None] * np.exp(1j * turns)[:, None]).real, axis=-1)
        return np.add(*tied(np.fft.rfft(shares)[..., :HARMONICS], spread))

    def _points(self) -> tuple[Array, Array, Array]:
        """Unit vectors, the solid angle that each stands for, and the free posterior's density."""
        rng, posterior = np.random.default_rng(0), self._posterior
        centres, sizes = posterior.directions, posterior.sizes
        densities = 1 / (len(sizes) * sizes)
        points = centres.repeat(_POINTS_PER_DRAW, axis=0)
        areas = sizes.repeat(_POINTS_PER_DRAW) / _POINTS_PER_DRAW
        points = points + rng.normal(size=points.shape) * np.sqrt(areas)[:, None]
        points /= np.linalg.norm(points, axis=1, keepdims=True)

        nearest = centres[:, 0].argmax()
        least, most = np.minimum(math.sqrt(sizes[nearest] / _POINTS_PER_DRAW), 0.1) * np.array(
            _NEAR_RADII
        )
        steps = np.arange(_NEAR_THE_SOURCE) + 0.5
        radii, angles = least * (most / least) ** (steps / len(steps)), np.pi * (3 - 5**0.5) * steps
        near = np.column_stack([np.cos(radii), *np.sin(radii) * [np.cos(angles), np.sin(angles)]])
        near_areas = 2 * np.pi * radii * np.sin(radii) * math.log(most / least) / len(steps)
        is_far = points[:, 0] < math.cos(most)
        return (
            np.vstack([points[is_far], near]),
            np.append(areas[is_far], near_areas),
            np.append(densities.repeat(_POINTS_PER_DRAW)[is_far], [densities[nearest]] * len(near)),
        )

    def _factors(self, anchors: Anchors, points: Array, pixels: Array) -> Iterator[Array]:
        """Each one's, as cells of the chirp mass × points × lanes, in ``pixels`` of these areas."""
        for start in range(0, len(anchors.places), MOST_ANCHORS):
            some = anchors.at(np.arange(len(anchors.places))[start : start + MOST_ANCHORS])
            coefficients = self._coefficients(some)
            table = FactorTable((coefficients * lane_kernel(coefficients))[:, None])
            each = [some.lags(points, self._frequency, mass) for mass in self._masses]
            variances = [
                one.by_angle**2 * pixels / 12 + one.by_mass**2 * variance
                for one, variance in zip(each, self._rate_variances, strict=True)
            ]
            lags = np.stack([one.lag for one in each], axis=1)
            yield from table.each(0, lags, np.stack(variances, axis=1))

    def areas_90(self, known: Anchors, measured: Anchors) -> Array:
        """In deg²: with the ``known`` distances, and then with each ``measured`` one in turn."""
        posterior = self._posterior
        lanes = posterior.directions[self._rows]
        known = known.at(could_matter(known.lags(lanes, self._frequency, CHIRP_MASSES[0]).spread))
        if len(known.places):
            known = known.at(strongest(self._coefficients(known), MOST_ANCHORS))
        has_evidence = posterior.log_bayes_factor >= EVIDENCE_THRESHOLD
        if not (has_evidence and len(known.places) + len(measured.places)):
            return np.full(1 + len(measured.places), posterior.area_90())

        points, areas, densities = self._points()
        # No finer than `localise` could afford, whose cells hold about equal shares.
        pixels = len(self._shares) / most_cells(len(known.places)) / densities
        own = dict(zip(known.places, self._factors(known, points, pixels), strict=True))
        joint = np.ones((len(self._shares), len(points), _LANES), np.float32)
        for factor in own.values():
            joint *= factor
        sums = [joint.sum(axis=-1)]
        for p, new in zip(measured.places, self._factors(measured, points, pixels), strict=True):
            sums.append(np.einsum("mnl,mnl->mn", joint / own[p] if p in own else joint, new))
        factors = UNTIED_CHANCE + (1 - UNTIED_CHANCE) * self._shares @ np.array(sums) / _LANES
        # As a ratio, since these points give the free posterior's area a little differently.
        free, *others = posterior.areas_90_at(areas, densities * [np.ones(len(areas)), *factors])
        return posterior.area_90() * np.array(others) / free
