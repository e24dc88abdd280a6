"""One pulsar's noise-weighted inner product."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.data_sets import under_own_noise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise.components import (
    LowRankNoise,
    dm_fit,
    low_rank_terms,
    term_columns,
    term_shape,
    term_variances,
)
from bilby_nullstream.noise.white_stage import JoinedStage, WhiteStage

_NUMBERS_PER_TOA = 20  # in a white stage


class PulsarWeighting:
    """Whitens one pulsar's series, so that the inner product (a|b) is a dot product.

    ``terms`` is its low-rank noise. Whatever ``previous`` has in common with it is reused.
    A joined pulsar's ``data_sets`` are whitened one by one, and the terms are laid over them all.
    """

    def __init__(
        self,
        pulsar: Pulsar,
        terms: Sequence[LowRankNoise],
        previous: "PulsarWeighting | None" = None,
    ) -> None:
        lenders = {one.pulsar.release: one for one in previous.data_sets} if previous else {}
        self.data_sets: list[PulsarWeighting] = [
            PulsarWeighting(one, low_rank_terms(one), lenders.get(one.release))
            for one in under_own_noise(pulsar)
        ]
        if previous is not None and (self.data_sets or not previous.white.serves(pulsar)):
            previous = None
        self.pulsar: Pulsar = pulsar
        self.white: WhiteStage | JoinedStage
        if self.data_sets:
            self.white = JoinedStage([one.white for one in self.data_sets], pulsar.data_set_rows)
        else:
            self.white = previous.white if previous else WhiteStage(pulsar)
        self._shapes: list[object] = [term_shape(term) for term in terms]
        self._basis: Array
        self._gram: Array
        if previous and previous._shapes == self._shapes:
            self._basis, self._gram = previous._basis, previous._gram
        else:
            columns = [term_columns(term, pulsar, pulsar.toas.min()) for term in terms]
            basis = self.white.whiten(np.hstack([np.empty((len(pulsar.toas), 0)), *columns]))
            self._basis = self._beyond_data_sets(basis)
            self._gram = self._basis.T @ self._basis

        self._sigmas = np.sqrt(np.concatenate([[], *map(term_variances, terms)]))[:, None]
        precision = self._sigmas * self._gram * self._sigmas.T + np.eye(len(self._gram))
        try:
            self._cholesky = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError as error:
            raise InputError(
                f"{pulsar.name}: its red noise is too far above its white noise to be weighted"
            ) from error
        red_determinant = 2 * np.log(self._cholesky.diagonal()).sum()
        beneath = sum(
            [one.log_determinant for one in self.data_sets] or [self.white.log_determinant]
        )
        dms = dm_fit(pulsar)
        self.log_determinant: float = beneath + float(red_determinant) + dms.log_determinant
        #: That of the DM measurements by themselves, which is in no whitened series.
        self.dm_chi2: float = dms.chi2 + sum(one.dm_chi2 for one in self.data_sets)

    @property
    def size(self) -> int:
        """Roughly how many numbers it holds."""
        own = self._basis.size + len(self.pulsar.toas) * _NUMBERS_PER_TOA
        return own + sum(one.size for one in self.data_sets)

    def whiten(self, series: Array) -> Array:
        """Whiten one series, or TOAs × k of them.

        The first rows are what the best fit of the timing model and the red noise leaves, and
        the rest are that fit's coefficients in standard deviations. Sums of squares of these
        cannot go negative, as the usual Woodbury difference can.
        """
        whitened = self.white.whiten(series.reshape(len(series), -1))
        whitened = self._beyond_red_noise(self._beyond_data_sets(whitened))
        return whitened.reshape(-1, *series.shape[1:])

    def grams(self, columns: Array) -> tuple[Array, Array]:
        """The columns' inner products, and the same under white noise and the timing model alone.

        The last column is the data. They can dwarf the white noise, so they are whitened in full.
        """
        whitened = self.white.whiten(columns)
        white = gram = whitened.T @ whitened
        if self.data_sets:
            whitened = self._beyond_data_sets(whitened)
            gram = whitened.T @ whitened
        if not self._gram.size:
            return gram, white
        overlap = self._sigmas * (self._basis.T @ whitened)
        absorbed = linalg.solve_triangular(self._cholesky, overlap, lower=True, check_finite=False)
        gram = gram - absorbed.T @ absorbed
        data = self._beyond_red_noise(whitened[:, -1:])[:, 0]
        gram[-1] = gram[:, -1] = data[: len(whitened)] @ whitened
        gram[-1, -1] = data @ data
        return gram, white

    def _beyond_data_sets(self, whitened: Array) -> Array:
        if not self.data_sets:
            return whitened
        pairs = zip(self.data_sets, self.pulsar.data_set_rows, strict=True)
        return np.vstack([one._beyond_red_noise(whitened[rows]) for one, rows in pairs])

    def _beyond_red_noise(self, whitened: Array) -> Array:
        if not self._gram.size:
            return whitened
        overlap = self._sigmas * (self._basis.T @ whitened)
        # The transpose is in LAPACK's order, which saves a copy.
        fit = linalg.cho_solve((self._cholesky.T, False), overlap, check_finite=False)
        return np.vstack([whitened - self._basis @ (self._sigmas * fit), fit])
