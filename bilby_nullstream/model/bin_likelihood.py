"""The fast likelihood that a sampler sees, and the weights that make its draws exact.

Each pulsar's noise states are merged into a few groups, and cells of the background that affect the
signal alike share the groups of one *representative* cell.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy import special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.model.marginalised import MarginalisedLikelihood
from bilby_nullstream.model.prior import Distribution
from bilby_nullstream.noise.noise_grid import BackgroundCell
from bilby_nullstream.noise.states import groups
from bilby_nullstream.noise.states.states import data_less
from bilby_nullstream.sampling.draws import Draws

Columns = Mapping[str, Array]
_Kept = TypeVar("_Kept")

_SAME_POWER = 0.08  # cells whose power in the bin is this close, in its logarithm, share groups
# In ln weight below the best: a cell that is deeper borrows its groups.
_TOO_LOUD, _LEANING_TOO_LOUD, _LEANING_DEPTH = 12.0, 5.0, 20.0
# A coarse group's least width, times its pulsar's share of the power; and the cells that have them.
_COARSENESS, _COARSE_DEPTH = 0.004, 6.0
_MOST_FITTED, _FITTED_DEPTH = 24, 7.0
_MOST_ENTRIES = 12_000_000  # for one group a pulsar. With the usual four, they take 300 MB


class Groups(NamedTuple):
    """Every group's Gram matrix of the terms and the data, and its ln weight.

    ``ranges`` is representatives × pulsars × (first group, end).
    """

    ranges: Array
    grams: Array
    log_weights: Array


class CompletedDraws(NamedTuple):
    """Draws of a signal's own parameters in each pulsar, which its kernel sums out.

    The two others are sources × pulsars of ln L − ln L(noise) under the groups: for the sum that
    the draws came from, and for the one signal that was drawn.
    """

    columns: dict[str, Array]
    summed_log_ratios: Array
    drawn_log_ratios: Array


@dataclass(frozen=True, eq=False)
class FrequencyBinLikelihood(ABC):
    """For the signals of about one Fourier bin, or for all of a signal that has no frequency.

    ``fitted`` holds signals (pulsars × n × terms) from the posterior, near which the groups are
    then exact.
    """

    marginalised: MarginalisedLikelihood
    fitted: Array | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def probes(self) -> Array:
        """Terms × n: some typical series, by whose power the noise is grouped."""

    @abstractmethod
    def series(self, columns: Columns) -> Array:
        """The whole signals of completed draws, as pulsars × draws × terms."""

    @abstractmethod
    def by_pulsar(self, columns: Columns, representatives: Array, rough: bool = False) -> Array:
        """Sources × pulsars: ln L − ln L(noise) under the groups of each source's representative.

        ``rough`` values will do for a sampler whose draws are reweighted.
        """

    def _completed(
        self, columns: Columns, representatives: Array, rng: np.random.Generator, rough: bool
    ) -> CompletedDraws | None:
        """None for a signal that has no parameters of its own in each pulsar."""
        return None

    @property
    def terms(self) -> int:
        return len(self.probes)

    @property
    def _table_width(self) -> int:
        """The size of the square matrix that the kernel keeps for each group."""
        return self.terms

    def memo(self, name: str, make: Callable[[], _Kept]) -> _Kept:
        """What a transform works out from this likelihood, kept for those that replace it."""
        kept = vars(self).setdefault("_memo", {})
        return kept[name] if name in kept else kept.setdefault(name, make())

    @cached_property
    def _typical_grams(self) -> Array:
        cell = self.marginalised.noise.cells[self.cell_log_weights.argmax()]
        return self.marginalised.typical_grams(cell, self.probes)

    def _powers(self) -> Array:
        """The probes' power in each cell, under the mean of the pulsars' noise in the likeliest."""
        noise = self.marginalised.noise
        likeliest = noise.cells[self.cell_log_weights.argmax()]
        changes = [noise.variances(cell) - noise.variances(likeliest) for cell in noise.cells]
        gram, size = self._typical_grams, len(changes[0])
        whole = max(np.einsum("pkk->", gram[:, size:, size:]), groups.NO_POWER)

        def lost(change: Array) -> float:
            inner, overlaps = np.split(gram[:, :size], [size], axis=-1)
            taken = np.linalg.solve(np.eye(size) + inner * change, overlaps)
            return float(np.vdot(overlaps * change[:, None], taken))

        return np.maximum(whole - np.array([lost(one) for one in changes]), 1e-13 * whole)

    @cached_property
    def cell_log_weights(self) -> Array:
        """ln of each cell's posterior, for noise alone or else for the fitted signals."""
        marginalised, noise = self.marginalised, self.marginalised.noise
        weights = noise.log_weights
        if self.fitted is not None:
            weights = marginalised.cell_log_posterior(noise.cells, self.fitted)
        return special.log_softmax(weights + marginalised.log_gains(noise.cells, weights))

    @cached_property
    def _representatives(self) -> tuple[Array, Array]:
        """They run from the loudest noise to the quietest. Beside them is each cell's own."""
        noise, weights = self.marginalised.noise, self.cell_log_weights
        if len(noise.cells) == 1:
            return np.zeros(1, int), np.zeros(1, int)
        powers, order = np.log(self._powers()), np.argsort(-weights, kind="stable")
        if self.fitted is None:
            # A signal can explain what a louder background does, but seldom call for one.
            limits = _TOO_LOUD, np.inf
            if self.marginalised.lean_to is not None:
                limits = _LEANING_TOO_LOUD, _LEANING_DEPTH
            depths, chosen = weights.max() - weights, list[int]()
            for index in order[(depths < np.where(powers < powers[order[0]], *limits))[order]]:
                if np.all(np.abs(powers[chosen] - powers[index]) > _SAME_POWER):
                    chosen.append(index)
        else:
            chosen = list(order[weights[order] > weights.max() - _FITTED_DEPTH][:_MOST_FITTED])
        # At high frequencies the tables are large, and the background matters little.
        chosen = chosen[: max(1, _MOST_ENTRIES // (len(noise.pulsars) * self._table_width**2))]
        representatives = np.array(chosen)[np.argsort(powers[chosen], kind="stable")]
        places = np.abs(powers[:, None] - powers[representatives]).argmin(axis=1)
        places[representatives] = np.arange(len(representatives))
        return representatives, places

    @property
    def representative_of(self) -> Array:
        """For each cell, the number of the representative whose groups it uses."""
        return self._representatives[1]

    @cached_property
    def log_offsets(self) -> Array:
        """What each cell adds to the pulsars' total, for ln(prior × L / noise's evidence)."""
        (cells, own), weights = self._representatives, self.cell_log_weights
        offsets = [self.marginalised.log_cell_weight(cell) - weights[cell] for cell in cells]
        return weights + np.array(offsets)[own]

    @property
    def log_noise_evidence(self) -> float:
        """What a signal of zero gives, if it is not fitted: about the gain of any leaning."""
        return float(special.logsumexp(self.log_offsets))

    @cached_property
    def log_ratio_offsets(self) -> Array:
        """The same, less each cell's prior."""
        noise = self.marginalised.noise
        return self.log_offsets - noise.log_prior(noise.cells)

    @property
    def representative_cells(self) -> list[BackgroundCell]:
        return [self.marginalised.noise.cells[index] for index in self._representatives[0]]

    def make_groups(self, coarse: bool = False) -> Groups:
        """``coarse`` ones serve only a signal that the whole array barely hears."""
        marginalised, count = self.marginalised, len(self.marginalised.noise.pulsars)
        kept = np.r_[: 2 * marginalised.data.modes + self.terms, -1]

        finest, weights = np.zeros(count), self.cell_log_weights
        if coarse:
            size = self._typical_grams.shape[1] - self.probes.shape[1]
            powers = np.einsum("pkk->p", self._typical_grams[:, size:, size:]).clip(groups.NO_POWER)
            finest = np.minimum(_COARSENESS * powers.sum() / powers, 1.0)

        def of_cell(cell: BackgroundCell) -> list[tuple[Array, Array]]:
            fitted: Sequence[Array | None] = [None] * count
            if self.fitted is not None:
                fitted = marginalised.state_log_posteriors(cell, self.fitted)
            pulsars = list(marginalised.pulsars_in(cell))
            # A signal that makes an unlikely cell count is no faint one there.
            is_likely = (
                weights[marginalised.noise.cells.index(cell)] > weights.max() - _COARSE_DEPTH
            )

            def of_pulsar(p: int) -> tuple[Array, Array]:
                states, gram, mean = pulsars[p]
                gram = gram.take(kept, -2).take(kept, -1)
                gram[..., -1, :] = gram[..., -1] = data_less(gram, mean)[..., 0, :].copy()
                return groups.grouped(states, gram, self.probes, fitted[p], is_likely * finest[p])

            return thread_map(of_pulsar, range(count))

        found = [one for cell in self.representative_cells for one in of_cell(cell)]
        counts = np.reshape([len(weights) for _, weights in found], (-1, count))
        ends = np.cumsum(counts).reshape(counts.shape)
        ranges = np.stack([ends - counts, ends], axis=-1)
        return Groups(ranges, *map(np.concatenate, zip(*found, strict=True)))

    def completed(
        self,
        columns: Columns,
        cells: Array,
        background: Mapping[str, Distribution],
        rng: np.random.Generator,
        correlate: bool = True,
        rough: bool = False,
        kin: Array | None = None,
    ) -> Draws:
        """Draws of this likelihood, with all that it sums out, and weights for the exact one.

        The weights are right on average however ``rough`` the sums that the draws come from.
        ``background`` has a free background's priors, and ``kin`` is as for ``exact``.
        """
        marginalised, representatives = self.marginalised, self.representative_of[cells]
        grouped = self.by_pulsar(columns, representatives, rough)
        own = self._completed(columns, representatives, rng, rough)
        own = own or CompletedDraws({}, grouped, grouped)
        whole = Draws({**columns, **own.columns})
        exact = marginalised.exact(
            cells, lambda rows: self.series(whole.at(rows).columns), rng, correlate, kin
        )
        # The sum that the draws came from takes the place of the sampler's.
        changes = exact.log_ratios - grouped + own.summed_log_ratios - own.drawn_log_ratios
        corrections = changes.sum(axis=1) + exact.log_cell_weights - self.log_offsets[cells]
        return whole.with_columns(
            **marginalised.noise_columns(cells, exact, background, rng),
            log_correction=corrections,
            pulsar_share=grouped + marginalised.noise.log_shares[cells],
        ).reweighted(corrections + exact.log_correlations)

    def refitted(self, signals: Array, lean: bool = False) -> Self:
        """With its cells and groups chosen for these signals. The pulsars may ``lean`` to them."""
        marginalised = self.marginalised.leaning_to(signals) if lean else self.marginalised
        return replace(self, marginalised=marginalised.refined_for(signals), fitted=signals)

    def refitted_to(self, columns: Columns, lean: bool) -> Self:
        """:meth:`refitted`, for some completed draws."""
        return self.refitted(self.series(columns), lean)
