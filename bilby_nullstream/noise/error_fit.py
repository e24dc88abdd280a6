"""The spectra of the errors that pulsars share, their evidence, and a fit of them.

The pulsars' own noise and the background at first hold any such error, but cannot hold its pattern
on the sky. So each round weighs the errors under the mean of that noise, takes their best fit from
the data, and lets the noise settle again. The best fit takes some noise with it, so the last rounds
take a draw from the posterior instead, which leaves data like those with no error.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import PowerLaw, SharedError
from bilby_nullstream.noise import woodbury
from bilby_nullstream.noise.common.coupling import Coupling, ErrorModes
from bilby_nullstream.noise.common.process import correlation_of, spectrum_of
from bilby_nullstream.noise.components import term_variances
from bilby_nullstream.noise.noise_grid import NoiseGrid
from bilby_nullstream.noise.reduced import ReducedData
from bilby_nullstream.physics.correlations import PATTERNS

SHOWN = 5.0
"""The ln B at which the data show an error."""
_LOG10_AMPLITUDES, _GAMMAS = np.arange(-17.95, -11, 0.1), np.arange(1.0, 7.5)
_UNIT = 1e-6  # seconds, in which the errors' coefficients are counted
_MOST_ROUNDS, _SETTLED = 6, 10.0  # in the χ² of a round's change
_DRAWN_ROUNDS = 3
_INAUDIBLE, _FEWEST_MODES = 0.05, 3  # a mode's squared SNR in the whole array


class ErrorFit(NamedTuple):
    """The ``errors`` to allow for, the ln B of those that were fitted, and a fit of them all."""

    errors: tuple[SharedError, ...]
    log_bayes_factors: Mapping[str, float]
    best: ErrorModes


def typical_grams(data: ReducedData, noise: NoiseGrid, columns: Array) -> Array:
    """Of some columns, under the mean of each pulsar's noise in the likeliest cell."""
    grams, cell = data.at_samples(0).grams, noise.cells[noise.log_weights.argmax()]
    overlaps = grams[:, : 2 * data.modes, columns]
    lost = overlaps.swapaxes(1, 2) @ noise.mean_absorptions(cell) @ overlaps
    return grams[:, columns[:, None], columns] - lost


class SharedErrorFitter:
    """For errors of these ``kinds``, on up to so many ``modes``, in noise that has none."""

    def __init__(self, positions: Array, span: float, kinds: Sequence[str], modes: int) -> None:
        self._positions, self._span, self._modes = positions, span, modes
        each = [PATTERNS[kind].columns(positions) for kind in kinds]
        self._patterns = np.hstack(each)
        self._kinds = np.repeat(kinds, [one.shape[1] for one in each])

    def _products(self, data: ReducedData, noise: NoiseGrid) -> tuple[Array, Array]:
        """The Gram matrix of all the errors' modes, and their products with the data."""
        background = np.sqrt(noise.variances(noise.cells[noise.log_weights.argmax()]))
        width = max(2 * self._modes, len(background))
        scales = np.append(background, np.full(width - len(background), _UNIT))
        grams = scales[:, None] * typical_grams(data, noise, np.r_[:width, -1])[:, :-1]
        sigmas = np.tile(_UNIT / scales, (len(self._kinds), 1))
        errors = ErrorModes(self._patterns, sigmas, np.zeros_like(sigmas))
        coupling = Coupling(
            correlation_of(noise.background, self._positions), len(background), errors
        )
        w, kept = grams[..., :-1] * scales, np.arange(sigmas.size) % width < 2 * self._modes
        gram = coupling.precision(w) - np.eye(sigmas.size)
        return gram[kept][:, kept], coupling.pull(w[:, None], grams[:, None, :, -1])[0, kept]

    def _variances(self, errors: Collection[SharedError]) -> Array:
        found = np.zeros((len(self._kinds), 2 * self._modes))
        for one in errors:
            own = term_variances(spectrum_of(one, self._span))
            found[self._kinds == one.kind, : len(own)] = own / _UNIT**2
        return found.ravel()

    def _spectrum(
        self, kind: str, others: Collection[SharedError], gram: Array, overlaps: Array
    ) -> tuple[SharedError, float]:
        """The power law that is nearest to the posterior's mean power, and the error's ln B."""
        whole, variances = np.column_stack([gram, overlaps]), self._variances(others)
        own, used = np.repeat(self._kinds == kind, 2 * self._modes), variances > 0
        taken = woodbury.absorbed_by_first(gram[used][:, used], variances[used], whole[used])[0]
        left = (whole[own] - taken[:, :-1][:, own].T @ taken)[:, np.append(own, True)]
        laws = [PowerLaw(-14, gamma, self._modes, span=self._span) for gamma in _GAMMAS]
        shapes = np.array(list(map(term_variances, laws))) / _UNIT**2
        sigmas, levels = np.sqrt(np.tile(shapes, len(left) // shapes.shape[1])), _LOG10_AMPLITUDES
        scaled = sigmas[..., None] * left[:, :-1] * sigmas[:, None]
        log_b = woodbury.log_ratios(scaled, sigmas * left[:, -1], 100 ** (levels + 14))
        powers = (special.softmax(log_b) @ 100 ** (levels + 14) @ shapes)[::2]
        loudness = powers * left.diagonal().reshape(-1, self._modes, 2).mean(axis=(0, 2)).clip(0)
        gains = np.log(shapes[1, ::2] / shapes[0, ::2])  # of a unit of slope
        weights = loudness / (1 + loudness) + 1e-6
        slope, level = np.polyfit(gains, np.log(powers / shapes[0, ::2]), 1, w=weights)
        modes = max(np.flatnonzero(loudness > _INAUDIBLE).max(initial=0) + 1, _FEWEST_MODES)
        level, gamma = np.round([level / math.log(100) - 14, _GAMMAS[0] + slope], 2).tolist()
        error = SharedError(kind, level, gamma, int(min(modes, self._modes)))
        return error, float(special.logsumexp(log_b) - math.log(log_b.size))

    def log_bayes_factors(
        self, data: ReducedData, noise: NoiseGrid, stated: Collection[SharedError]
    ) -> dict[str, float]:
        """Of each kind that is not ``stated``, in the noise as it is."""
        products, kinds = self._products(data, noise), {*self._kinds} - {x.kind for x in stated}
        return {str(kind): self._spectrum(kind, stated, *products)[1] for kind in kinds}

    def fit(
        self,
        data: ReducedData,
        noise: NoiseGrid,
        stated: Collection[SharedError],
        wanted: Collection[str] = (),
    ) -> ErrorFit:
        """The ``stated`` errors keep their spectra. Others join if they are ``wanted``, or show."""
        errors, log_b = {one.kind: one for one in stated}, dict[str, float]()
        free = [str(kind) for kind in dict.fromkeys(self._kinds) if kind not in errors]
        best, left, settled = np.zeros(self._variances(()).shape), data, noise
        rng, drawn = np.random.default_rng(0), 0
        for turn in range(_MOST_ROUNDS + _DRAWN_ROUNDS):
            gram, overlaps = self._products(left, settled)
            overlaps += gram @ best
            for kind in sorted(free, key=lambda kind: kind not in wanted):
                others = [one for one in errors.values() if one.kind != kind]
                error, value = self._spectrum(kind, others, gram, overlaps)
                if kind in wanted or kind in errors or (turn and value >= SHOWN):
                    errors[kind] = error
                    log_b.setdefault(kind, value)  # later rounds' noise is fitted to the error
            sigmas = np.sqrt(self._variances(errors.values()))
            inner = sigmas[:, None] * gram * sigmas + np.eye(len(gram))
            centre = linalg.cho_solve((root := linalg.cholesky(inner), False), sigmas * overlaps)
            change = sigmas * centre - best
            if drawn or turn == _MOST_ROUNDS or (turn and change @ gram @ change < _SETTLED):
                centre += linalg.solve_triangular(root, rng.standard_normal(len(root)))
                drawn += 1
            best, found = sigmas * centre, self._modes_of(errors.values(), _UNIT * sigmas, centre)
            if noise.is_fixed or drawn == _DRAWN_ROUNDS:
                break
            left = data.less(found.in_pulsars(found.centre))
            settled = noise.with_data(left)
        return ErrorFit(tuple(errors.values()), log_b, found)

    def _modes_of(self, errors: Collection[SharedError], *columns: Array) -> ErrorModes:
        used = np.isin(self._kinds, [one.kind for one in errors])
        width = 2 * max(one.modes for one in errors)
        kept = (one.reshape(len(used), -1)[used, :width] for one in columns)
        return ErrorModes(self._patterns[:, used], *kept)
