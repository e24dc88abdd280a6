"""A Hellings-Downs background, as a low-rank correction to the pulsars' own inner products."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import MAX_CORRELATED_COLUMNS
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.noise.components import term_columns, term_shape, term_variances
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.physics.antenna import hellings_downs


class CorrelatedStage:
    """Gives (a|b) = Σ (a|b)_pulsar − absorbed(a) · absorbed(b), by the Woodbury identity.

    Its one matrix has a row for each pulsar and Fourier mode, whatever the number of TOAs.
    """

    def __init__(
        self,
        pulsars: Sequence[PulsarWeighting],
        positions: Array,
        law: PowerLaw,
        previous: "CorrelatedStage | None" = None,
    ) -> None:
        width = 2 * law.modes
        if len(pulsars) * width > MAX_CORRELATED_COLUMNS:
            raise InputError(
                f"a correlated background of {law.modes} modes in {len(pulsars)} pulsars is past "
                f"the limit of {MAX_CORRELATED_COLUMNS // 2:,} for their product"
            )
        self._key: object = (term_shape(law), tuple(pulsars))
        self._bases: list[Array]
        if previous and previous._key == self._key:
            self._bases = previous._bases
        else:
            origin = pulsars[0].pulsar.toas[0]
            self._bases = [one.whiten(term_columns(law, one.pulsar, origin)) for one in pulsars]
        self._sigmas = np.sqrt(term_variances(law))[:, None]

        correlation = hellings_downs(positions)
        precision = np.kron(np.linalg.inv(correlation), np.eye(width))
        for index, basis in enumerate(self._bases):
            block = slice(index * width, (index + 1) * width)
            precision[block, block] += self._sigmas * (basis.T @ basis) * self._sigmas.T
        self._cholesky = linalg.cholesky(precision.T, lower=True, overwrite_a=True)
        self.log_determinant = float(
            2 * np.log(self._cholesky.diagonal()).sum() + width * np.linalg.slogdet(correlation)[1]
        )

    def overlap(self, index: int, whitened: Array) -> Array:
        """The inner products of one pulsar's background modes with its whitened columns."""
        return self._sigmas * (self._bases[index].T @ whitened)

    def absorbed(self, overlaps: Array) -> Array:
        """What the background absorbs, from all the pulsars' overlaps, stacked."""
        return linalg.solve_triangular(self._cholesky, overlaps, lower=True, check_finite=False)
