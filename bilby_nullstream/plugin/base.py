"""What all of our likelihoods share."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import bilby
import numpy as np
from bilby.core.prior import Prior

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array, Seed
from bilby_nullstream._version import __version__
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.plugin.conversion import complete_parameters
from bilby_nullstream.plugin.mass_prior import fold_masses

Parameters = Mapping[str, Any]


class ArrayLikelihood(bilby.Likelihood):
    """A Gaussian likelihood of an array's residuals, with its timing models marginalised.

    A subclass gives :meth:`match`, or else :meth:`_log_ratio` if its signal is not one series.
    ``settings`` are whatever else its values depend on. They go into ``meta_data``, with hashes of
    the data and of ``priors``, so that bilby does not take another run's result for this one's.
    """

    def __init__(
        self, array: PulsarArray, priors: Parameters | None = None, **settings: Any
    ) -> None:
        super().__init__()
        fold_masses(priors)
        self.array = check_array(array)
        self._log_noise = self._noise_alone()
        self.meta_data = {
            "name": type(self).__name__,
            "version": __version__,
            "data": array.describe(),
            "data_hash": fingerprint(array),
            "priors_hash": priors_fingerprint(priors or {}),
            "reference_time": float(array.reference_time),
            **settings,
        }

    def _noise_alone(self) -> float:
        return float(self.weighting.log_noise_likelihood)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.array.describe()})"

    @cached_property
    def weighting(self) -> InnerProduct:
        """The array's inner product."""
        return InnerProduct(self.array)

    def __getstate__(self) -> dict[str, Any]:
        """The weighting is large, and a pool's workers rebuild it only if they need it."""
        return {name: value for name, value in vars(self).items() if name != "weighting"}

    def noise_log_likelihood(self) -> float:
        """ln L with no signal."""
        return self._log_noise

    def log_likelihood(self, parameters: Parameters | None = None) -> float:
        """ln L of a signal with these parameters.

        Parameters
        ----------
        parameters : dict
            A value for each of the likelihood's parameters.

        Returns
        -------
        float
            The natural logarithm.
        """
        return self.log_likelihood_ratio(parameters) + self._log_noise

    def log_likelihood_ratio(self, parameters: Parameters | None = None) -> float:
        """ln L − ln L(noise).

        Parameters
        ----------
        parameters : dict
            A value for each of the likelihood's parameters.

        Returns
        -------
        float
            The natural logarithm.
        """
        parameters = self.parameters if parameters is None else parameters
        try:
            return self._log_ratio(parameters)
        except KeyError as error:
            if error.args[0] in parameters or not isinstance(error.args[0], str):
                raise
            raise InputError(f"{type(self).__name__} needs the parameter {error}") from error

    def _log_ratio(self, parameters: Parameters) -> float:
        overlap, power = self.match(parameters)
        return overlap - power / 2

    def match(self, parameters: Parameters) -> tuple[float, float]:
        """(d|s) and (s|s), for the signal s of these parameters.

        Parameters
        ----------
        parameters : dict
            A value for each of the likelihood's parameters.

        Returns
        -------
        (float, float)
            The signal's overlap with the data, and its optimal SNR squared.
        """
        raise NotImplementedError

    def derived_parameters(
        self, sample: Any, priors: Parameters | None = None, seed: Seed = None
    ) -> dict[str, Any]:
        """What :func:`generate_all_parameters` adds to one sample, or to columns of them.

        Parameters
        ----------
        sample : dict or pandas.DataFrame
            One sample, or columns of them.
        priors : BinaryPriorDict, optional
            The priors that are sampled.
        seed : int or numpy.random.Generator, optional
            By default, bilby's generator is used.

        Returns
        -------
        dict
            The new values or columns, by name.
        """
        if type(self).match is ArrayLikelihood.match:
            return {}
        columns = as_columns(complete_parameters(sample))
        shape = np.shape(next(iter(columns.values())))
        rows = zip(*(column.ravel() for column in columns.values()), strict=True)
        try:
            matches = [self.match(dict(zip(columns, row, strict=True))) for row in rows]
        except KeyError:  # injection parameters need not be those of the model
            return {}
        overlap, power = np.reshape(np.transpose(matches), (2, *shape))
        optimal = np.sqrt(np.maximum(power, 0))
        matched = overlap / np.where(optimal > 0, optimal, np.inf)
        return {"optimal_snr": optimal[()], "matched_filter_snr": matched[()]}


def as_columns(sample: Any) -> dict[str, Array]:
    """A sample's or a posterior's numbers, as arrays of one shape."""
    arrays = {name: np.asarray(sample[name]) for name in sample}
    numbers = {name: a.astype(float) for name, a in arrays.items() if a.dtype.kind in "fiu"}
    return dict(zip(numbers, np.broadcast_arrays(*numbers.values()), strict=True))


def generator(seed: Seed) -> np.random.Generator:
    """A generator from ``seed``, or else bilby's own, which ``bilby.core.utils.random`` seeds."""
    return bilby.core.utils.random.rng if seed is None else np.random.default_rng(seed)


def priors_fingerprint(priors: Parameters) -> str:
    """A hash of the priors' classes and arguments."""

    def describe(prior: Any) -> Any:
        if not isinstance(prior, Prior):
            return prior
        return type(prior).__name__, prior.get_instantiation_dict()

    return fingerprint({name: describe(prior) for name, prior in priors.items()})
