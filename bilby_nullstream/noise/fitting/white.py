"""EFAC, EQUAD and ECORR by backend, fitted with the spectra at their best for each trial.

The covariance is linear in EFAC², in the added variance EFAC² EQUAD² and in ECORR², so those are
the parameters, in three rows with a column for each backend. For any parameter, with C' the
covariance's derivative and α = P d, the gradient is (αᵀ C' α − tr P C') / 2. The Hessian's stand-in
is the average information (C' α)ᵀ P (C' α) / 2, which needs no trace (Gilmour, Thompson & Cullis
1995, Biometrics 51, 1440).
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import WhiteNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise import components
from bilby_nullstream.noise.columns import Columns
from bilby_nullstream.noise.fitting.ascent import climb
from bilby_nullstream.noise.fitting.spectra import SpectraPoint, Spectrum
from bilby_nullstream.noise.outliers import backend_epochs
from bilby_nullstream.noise.precision import Gram, Precision, TimedResiduals
from bilby_nullstream.noise.white_stage import Whitener

WHITE_KINDS = ("efac", "equad", "ecorr")
EFAC, EQUAD, ECORR = range(3)

EFAC_BOUNDS = (0.02, 1000.0)
_MOST_SECONDS = 0.01  # of EQUAD or ECORR

# The prior of ln EFAC is Student's t. It holds a backend of few TOAs near its stated errors, and
# its tails give way to any real evidence.
_PRIOR_WIDTH, _PRIOR_DOF = 0.25, 2

_LEAST_TOAS_FOR_EQUAD = 10
_LEAST_SPREAD_FOR_EQUAD = 0.05  # of ln σ; with equal errors, EQUAD is only another EFAC
_LEAST_EPOCHS = 3
_SPECTRUM_PRIOR_WIDTH = 2.0  # about that of a uniform prior over either value's bounds


class WhiteTerms:
    """How a pulsar's white noise depends on the parameters of these ``backends``.

    ``kinds`` names those that are fitted. Any other white noise keeps its given value.
    """

    def __init__(self, pulsar: Pulsar, backends: Sequence[str], kinds: Collection[str]) -> None:
        self.data, self.backends, self.kinds = TimedResiduals(pulsar), list(backends), kinds
        self.given = [pulsar.noise.white.get(name, WhiteNoise()) for name in backends]
        self.backend_of = np.searchsorted(backends, pulsar.backends)
        self.epochs, among_present = backend_epochs(pulsar)
        self.epoch_backends = np.unique(self.backend_of)[among_present]

        def variances(efac: float, t2equad: float = 0) -> Array:
            white = {
                name: replace(given, efac=efac)
                if "equad" not in kinds
                else WhiteNoise(efac, t2equad)
                for name, given in zip(backends, self.given, strict=True)
            }
            noise = replace(pulsar.noise, white=white)
            return components.white_variances(replace(pulsar, noise=noise))

        # Differences take in whatever white noise does not go by backend.
        plain = variances(1)
        self.stated = (variances(2) - plain) / 3
        self.added = (variances(1, 1) - plain) if "equad" in kinds else np.zeros(len(plain))
        self._constant = np.maximum(plain - self.stated, 0)
        # An ECORR with tempo2's epochs stays whole if it is fixed, and is otherwise only a start.
        fixed = {
            name: one
            for name, one in zip(backends, self.given, strict=True)
            if one.tempo2_epochs and "ecorr" not in kinds
        }
        self._is_apart = np.array([name in fixed for name in backends])
        rest = replace(pulsar, noise=replace(pulsar.noise, white=fixed))
        other_epochs, self._other_variances = components.ecorr_basis(rest)
        self._basis = sparse.csr_array(sparse.hstack([self.epochs.T, other_epochs]))

    def summed(self, by_toa: Array, by_epoch: Array) -> Array:
        """For each parameter, the sum over its TOAs or epochs, weighted by its part in them."""
        by_kind = [self._by_backend(part * by_toa) for part in (self.stated, self.added)]
        return np.array([*by_kind, self._by_epoch_backend(by_epoch)])

    def _by_backend(self, values: Array | None = None) -> Array:
        """The sum of one value a TOA, or the number of TOAs."""
        return np.bincount(self.backend_of, values, len(self.backends))

    def _by_epoch_backend(self, values: Array | None = None) -> Array:
        """The sum of one value an epoch, or the number of epochs."""
        return np.bincount(self.epoch_backends, values, len(self.backends))

    def start(self) -> tuple[Array, Array]:
        """The given parameters, and which of them are wanted and can be measured."""
        counts, logs = np.maximum(self._by_backend(), 1), np.log(self.stated) / 2
        spreads = self._by_backend(logs**2) / counts - (self._by_backend(logs) / counts) ** 2
        measurable = [
            np.ones(len(counts), bool),
            (counts >= _LEAST_TOAS_FOR_EQUAD) & (spreads > _LEAST_SPREAD_FOR_EQUAD**2),
            self._by_epoch_backend() >= _LEAST_EPOCHS,
        ]
        if "efac" not in self.kinds:
            measurable[EQUAD] = counts >= _LEAST_TOAS_FOR_EQUAD
        wanted = np.array([[kind in self.kinds] for kind in WHITE_KINDS])
        given = np.transpose(
            [
                (one.efac**2, (one.efac * one.t2equad) ** 2 + one.tnequad**2, one.ecorr**2)
                for one in self.given
            ]
        )
        free = wanted & np.array(measurable)
        given[EQUAD, ~free[EQUAD]] = 0  # one that is fixed is in ``stated`` or the constant
        given[ECORR, self._is_apart] = 0
        return np.where(free, np.clip(given, *self.bounds()), given), free

    def bounds(self) -> Array:
        """The lowest and the highest parameters."""
        limits = np.transpose([EFAC_BOUNDS, (0, _MOST_SECONDS), (0, _MOST_SECONDS)]) ** 2
        return limits[:, :, None].repeat(len(self.backends), axis=2)

    def whitener(self, parameters: Array) -> Whitener:
        """The white noise that the parameters give."""
        factors, floors = parameters[:2, self.backend_of]
        variances = factors * self.stated + floors * self.added + self._constant
        shared = np.concatenate([parameters[ECORR, self.epoch_backends], self._other_variances])
        return Whitener(variances, self._basis, shared, self.data.pulsar.name)

    def records(self, parameters: Array) -> dict[str, WhiteNoise]:
        """The parameters as a noise model holds them, with EQUAD in tempo2's convention."""
        records = {}
        for name, given, column in zip(self.backends, self.given, parameters.T, strict=True):
            efac, added, ecorr = np.sqrt(column).tolist()
            if "equad" in self.kinds:
                given = replace(given, t2equad=added / efac, tnequad=0.0)
            if "ecorr" in self.kinds:
                given = replace(given, ecorr=ecorr, tempo2_epochs=False)
            records[name] = replace(given, efac=efac)
        return records


class WhitePoint:
    """The log posterior at some white ``parameters``, of which those marked ``free`` may move.

    ``columns`` are the timing model's, the spectra's and the residuals. The spectra are moved to
    the nearest peak; those at the places ``scan`` are first searched for afresh.
    """

    def __init__(
        self,
        terms: WhiteTerms,
        parameters: Array,
        free: Array,
        columns: Columns,
        spectra: Sequence[Spectrum],
        scan: Sequence[int] = (),
    ) -> None:
        self.terms, self.parameters, self.free = terms, parameters, free
        self.gram = Gram(terms.whitener(parameters), columns, terms.data.timing)
        self.spectra = SpectraPoint(self.gram.reduced, spectra).scanned(scan)
        self._log_efacs = np.log(parameters[EFAC]) / 2
        self._prior_spread = _PRIOR_DOF * _PRIOR_WIDTH**2 + self._log_efacs**2
        log_prior = -(_PRIOR_DOF + 1) / 2 * np.log(self._prior_spread).sum()
        self.height = self.spectra.height - self.gram.log_determinant / 2 + float(log_prior)

    @property
    def values(self) -> Array:
        """The free parameters."""
        return self.parameters[self.free]

    @cached_property
    def precision(self) -> Precision:
        """The inverse covariance."""
        return Precision(self.gram, self.spectra.variances)

    @cached_property
    def _squares_and_traces(self) -> Array:
        """αᵀ C' α and tr P C', for every parameter."""
        terms, precision = self.terms, self.precision
        squares = precision.weighted**2, (terms.epochs @ precision.weighted) ** 2
        traces = precision.diagonal, precision.group_weights(terms.epochs)
        return np.array([terms.summed(*squares), terms.summed(*traces)])

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """The gradient by the free parameters; the information on them and then the spectra's."""
        terms, precision, free = self.terms, self.precision, self.free
        alpha, epoch_alpha = precision.weighted, terms.epochs @ precision.weighted
        squares, traces = self._squares_and_traces[:, free]
        shapes = np.array([terms.stated * alpha, terms.added * alpha, epoch_alpha @ terms.epochs])
        kinds, backends = np.nonzero(free)
        white = shapes[kinds].T * (terms.backend_of[:, None] == backends)
        # Far from the peak, this turns the average information into nearly Fisher's, whose step
        # for a scale is exact. At the peak it is 1.
        white *= np.sqrt(np.divide(traces, squares, out=np.zeros(len(kinds)), where=squares > 0))
        columns, timing = self.gram.columns, self.gram.timing
        coefficients = self.spectra.variances * columns.overlaps(alpha)[timing:-1]
        changes = coefficients[:, None] * self.spectra.jacobian
        information = precision.products(np.hstack([white, columns.times(changes, timing)])) / 2

        pull, gradient = np.zeros((2, *free.shape))
        per_log = 1 / (2 * self.parameters[EFAC])
        pull[EFAC] = (_PRIOR_DOF + 1) / self._prior_spread * per_log**2
        gradient[EFAC] = -pull[EFAC] * self._log_efacs / per_log
        vague = np.full(changes.shape[1], _SPECTRUM_PRIOR_WIDTH**-2)
        information += np.diag(np.concatenate([pull[free], vague]))
        return gradient[free] + (squares - traces) / 2, information

    def slope(self) -> tuple[Array, Array]:
        """The gradient, and the information that is left once the spectra follow."""
        gradient, information = self._derivatives
        count, (low, high) = len(gradient), self.spectra.bounds
        moving = count + np.flatnonzero((low < self.spectra.values) & (self.spectra.values < high))
        cross = information[moving, :count]
        followed = cross.T @ np.linalg.solve(information[np.ix_(moving, moving)], cross)
        return gradient, information[:count, :count] - followed

    def reach(self) -> tuple[Array, Array]:
        """The bounds of one step."""
        low, high = self.terms.bounds()
        low[EFAC] = np.maximum(low[EFAC], self.parameters[EFAC] / 10)
        return low[self.free], high[self.free]

    def moved(self, values: Array) -> "WhitePoint":
        """With other values of the free parameters."""
        parameters = self.parameters.copy()
        parameters[self.free] = values
        return self.with_terms(parameters, self.free)

    def climbed(self, tolerance: float) -> "WhitePoint":
        """The nearest peak, to within ``tolerance`` of its height."""
        return climb(self, WhitePoint.moved, tolerance)

    def covariance(self) -> Array:
        """That of the free parameters and then the spectra's values."""
        return _inverse(self._derivatives[1])

    def least_support(self) -> Array:
        """(value / error)² / 2 for each parameter. Without it, ln L would fall by this or more."""
        information, support = self.slope()[1], np.zeros(self.free.shape)
        # Those at zero cannot go lower, and so cannot make good the loss of another.
        inside = (self.values > 0) & (information.diagonal() > 0)
        variances = np.full(len(inside), np.inf)
        variances[inside] = _inverse(information[np.ix_(inside, inside)]).diagonal()
        support[self.free] = self.values**2 / variances / 2
        return support

    def support(self, without: "WhitePoint") -> Array:
        """How far ln L falls for each term that is zero in ``without``, which is also a peak.

        If a term adds x times the variance that m measurements had, the fall is
        m (x − ln(1 + x)) / 2. The curvature here and the slope there give m and x, so that one
        refit judges a term of every backend.
        """
        squares, traces = without._squares_and_traces
        most = np.maximum(self.parameters * (squares - traces) / 4, 0)  # m x² / 4
        ratio = most / np.maximum(self.least_support(), 1e-12)  # (1 + x)²
        x = np.maximum(np.sqrt(ratio) - 1, 1e-4)
        return most * 2 * (x - np.log1p(x)) / x**2

    def with_terms(self, parameters: Array, free: Array) -> "WhitePoint":
        """With other parameters, and another choice of those that are free."""
        return WhitePoint(self.terms, parameters, free, self.gram.columns, self.spectra.spectra)


def _inverse(information: Array) -> Array:
    scales = np.maximum(information.diagonal(), 1e-300) ** -0.5
    scaled = scales[:, None] * information * scales + 1e-9 * np.eye(len(scales))
    return scales[:, None] * np.linalg.inv(scaled) * scales
