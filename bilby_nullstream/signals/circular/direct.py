"""A binary's posterior in the levels of its own prior, for a bin that holds no signal."""

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.model.transform import DirectTransform, Placement
from bilby_nullstream.noise.distance_prior import distance_quantiles
from bilby_nullstream.signals.circular import lane_kernel
from bilby_nullstream.signals.circular.lane_kernel import UNIT, NodeTables
from bilby_nullstream.signals.circular.lane_placement import COS_IOTA, LANES, LOG_JACOBIAN
from bilby_nullstream.signals.circular.likelihood import BinaryLikelihood, source_rows
from bilby_nullstream.signals.circular.transform import allowed_binaries, orientations

_AMPLITUDE, _COS_IOTA, _PHASES = 0, 1, slice(2, 4)  # the lanes' axes
_DISTANCE_LEVELS = (np.arange(240) + 0.5) / 240
_MOST_NODES, _HASTY_NODES = 24, 2
_ROUNDING = 2.0**-23
# A heavy binary's pulsar terms are slow enough to pass for red noise, which makes narrow peaks.
# So the steps between the heaviest sites are this much of the prior's.
_HEAVY_STEP = 0.3


class DirectBinaryTransform(DirectTransform[BinaryLikelihood]):
    """The lanes are the amplitude, cos ι, and the phases of the two circular polarisations."""

    lanes, lane_axes = LANES, _PHASES.stop

    @property
    def axes(self) -> dict[str, bool]:
        names = ["amplitude", "cos_iota", "right_phase", "left_phase", *self.prior.free]
        return {name: name in ("ra", "right_phase", "left_phase") for name in names}

    def _columns(self, points: Array) -> tuple[dict[str, Array], Array]:
        levels = dict(zip(self.axes, points.T, strict=False))
        stretch = np.ones(len(points))
        if "chirp_mass" in levels:
            rest = 1 - levels["chirp_mass"]
            levels["chirp_mass"] = 1 - rest * (_HEAVY_STEP + (1 - _HEAVY_STEP) * rest**2)
            stretch = _HEAVY_STEP + 3 * (1 - _HEAVY_STEP) * rest**2
        known, log_jacobian = allowed_binaries(self.likelihood, self.prior, levels, len(points))
        log_jacobian += np.log(stretch)
        right, left = 2 * np.pi * points[:, _PHASES].T
        return known | orientations(points[:, _COS_IOTA], right, left), log_jacobian

    def table(self, sites: Array, lanes: Array, loudness: float | None) -> tuple[Array, Placement]:
        (columns, log_jacobian), chosen = self._columns(sites), self._representatives(sites)
        likelihood, halves = self.likelihood, np.exp(1j * np.pi * lanes[..., _PHASES]).view(float)
        levels = lanes[..., _AMPLITUDE]
        sizes = self.prior.free["amplitude"].quantile(levels.ravel()).reshape(levels.shape)
        even = np.dstack([sizes / UNIT, 2 * lanes[..., _COS_IOTA] - 1, halves])
        by_lane = np.ascontiguousarray(even.swapaxes(1, 2), np.float32)
        sources = source_rows(columns, likelihood.pulsar_term)
        tables = likelihood.tables, *likelihood.memo("lanes", self._make_tables)
        effort = (loudness, _MOST_NODES) if loudness else (sizes.max(), _HASTY_NODES)
        values, placed = lane_kernel.log_ratios(*tables, sources, chosen, by_lane, *effort)

        def placement(site: Array, lane: Array) -> tuple[Array, Array]:
            own = np.ascontiguousarray(placed[site, :, lane], float)
            phases = np.angle(own.view(complex)[:, :2]) / (2 * np.pi) % 1
            # Single precision lacks the late digits of cos ι, by which sources are told apart.
            late = (site * LANES + lane) * np.sqrt(2) % 1
            cos_iota = (own[:, COS_IOTA].clip(-1, 1) + 1) / 2 * (1 - _ROUNDING) + _ROUNDING * late
            found = np.column_stack([levels[site % len(levels), lane], cos_iota, phases])
            return found, own[:, LOG_JACOBIAN]

        values += placed[:, LOG_JACOBIAN]
        values[~np.isfinite(values)] = -np.inf
        return values + (log_jacobian + self.log_offsets(sites))[:, None], placement

    def _make_tables(self) -> tuple[NodeTables, Array]:
        likelihood, marginalised = self.likelihood, self.likelihood.marginalised
        known = [marginalised.distances[p] for p in marginalised.noise.pulsars]
        levels = _DISTANCE_LEVELS[: None if likelihood.pulsar_term else 0]
        quantiles = np.array([distance_quantiles(one, levels) for one in known])
        return NodeTables.of(
            likelihood.tables, likelihood.low * marginalised.window.span
        ), quantiles
