"""The Earth-term likelihood of a circular binary, for any timing data."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from bilby.core.utils import logger

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array, Seed
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import check_frequency
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import COORDINATES
from bilby_nullstream.noise.frequency_table import FrequencyTable
from bilby_nullstream.noise.null_test import NullTest, fourier_streams, null_test
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.physics.binary import binary_amplitude, strain_amplitudes
from bilby_nullstream.physics.null_streams import Streams
from bilby_nullstream.plugin import prior_adapter
from bilby_nullstream.plugin.base import ArrayLikelihood, Parameters, as_columns, generator
from bilby_nullstream.plugin.conversion import complete_parameters
from bilby_nullstream.plugin.marginalisation import Marginalisation
from bilby_nullstream.plugin.mass_prior import fold_masses
from bilby_nullstream.sampling.draws import SamplerRun
from bilby_nullstream.signals.circular.earth_term import point_kernel
from bilby_nullstream.signals.circular.earth_term.exact_draws import (
    ScaledAmplitudePrior,
    exact_draws,
)
from bilby_nullstream.signals.circular.earth_term.phase import log_mean_over_phase
from bilby_nullstream.signals.circular.earth_term.tabulated import TabulatedStatistics
from bilby_nullstream.signals.circular.signal import EARTH_TERM


class NullStreamLikelihood(ArrayLikelihood):
    """A binary of constant frequency, seen in the Earth term alone.

    Its parameters are ``ra``, ``dec``, ``frequency``, ``amplitude``, ``cos_iota``, ``psi`` and
    ``phase``. ``chirp_mass`` and ``luminosity_distance`` can stand in for the amplitude.

    Given ``priors``, their range of frequency is tabulated, which makes a free frequency as fast
    as a fixed one. Any other frequency is computed exactly, never extrapolated.

    Its noise is fixed. For free noise, use :class:`FreeNoiseLikelihood`.

    Parameters
    ----------
    array : PulsarArray
        The timing data, with one fixed noise model.
    priors : BinaryPriorDict, optional
        The priors that are sampled.
    marginalise : str or list of str
        ``"phase"``, or ``"amplitudes"`` for amplitude, cos_iota, psi and phase. Those are
        integrated over ``priors`` (by default the paper's) and **removed from them**, and
        :func:`generate_all_parameters` draws them back into a posterior.
    """

    def __init__(
        self, array: PulsarArray, priors: Any = None, marginalise: str | Iterable[str] = ()
    ) -> None:
        if not Model(check_array(array), EARTH_TERM).has_fixed_noise:
            raise InputError("this needs one fixed noise model: use FreeNoiseLikelihood")
        fold_masses(priors)
        self.marginalisation = Marginalisation(marginalise, priors)
        bounds = frequency_bounds(priors) if priors and "frequency" in priors else None
        super().__init__(
            array,
            priors,
            marginalised=", ".join(self.marginalisation.names),
            marginalised_priors="\n".join(
                f"{name} = {prior!r}" for name, prior in self.marginalisation.priors.items()
            ),
        )
        self._marginalized_parameters = self.marginalisation.names
        self._table = self._tabulate(*bounds) if bounds else None
        self._latest = self._table
        self._warned = False
        if priors is not None:
            self.marginalisation.remove_from(priors)

    def _tabulate(self, low: float, high: float) -> TabulatedStatistics:
        if low < high:
            logger.info(f"Tabulating the data's products from {low:g} to {high:g} Hz")
        table = FrequencyTable.build(self.weighting, low, high)
        return TabulatedStatistics(table, self.array.positions)

    def statistics(self, low: float, high: float) -> TabulatedStatistics:
        """v and G for a range of frequency, from a table in hand or else from a new one.

        Parameters
        ----------
        low : float
            The lowest frequency, in Hz.
        high : float
            The highest, in Hz.

        Returns
        -------
        callable
            It gives v and G for arrays of ra, dec and frequency.
        """
        for known in (self._table, self._latest):
            if known and known.low <= low and high <= known.high:
                return known
        table = self._table
        if table and table.low < table.high and not self._warned:
            self._warned = True
            warnings.warn(
                f"{low if low < table.low else high:g} Hz is outside the priors' range, "
                f"{table.low:g} to {table.high:g} Hz, so it is computed exactly, which is slow",
                stacklevel=2,
            )
        self._latest = self._tabulate(low, high)
        return self._latest

    def _exact_draws(
        self, priors: Parameters, amplitudes: ScaledAmplitudePrior
    ) -> Callable[[int, np.random.Generator], SamplerRun]:
        """A source of draws, for these priors on position and frequency. Its table is made now."""
        coordinates = {name: prior_adapter.coordinate(priors, name) for name in COORDINATES}
        statistics = self.statistics(*frequency_bounds(priors))
        return partial(exact_draws, statistics, self.array.span or 1.0, coordinates, amplitudes)

    def _at(self, parameters: Parameters) -> tuple[Array, Array]:
        frequency = parameters["frequency"]
        statistics = self.statistics(frequency, frequency)
        return statistics.at(parameters["ra"], parameters["dec"], frequency)

    def match(self, parameters: Parameters) -> tuple[float, float]:
        """(d|s) and (s|s). All seven parameters are needed, marginalised or not.

        Parameters
        ----------
        parameters : dict
            A value for each of the likelihood's parameters.

        Returns
        -------
        (float, float)
            The signal's overlap with the data, and its optimal SNR squared.
        """
        return point_kernel.match(
            *self._at(parameters), *_shape(parameters), float(parameters["phase"])
        )

    def _log_ratio(self, parameters: Parameters) -> float:
        if amplitudes := self.marginalisation.amplitudes:
            return float(amplitudes.log_evidence(*self._at(parameters), parameters["frequency"]))
        if self.marginalisation.names:
            return log_mean_over_phase(*self._at(parameters), *_shape(parameters))
        return super()._log_ratio(parameters)

    def log_likelihood_ratios(self, columns: Parameters) -> Array:
        """ln L − ln L(noise) for columns of parameters, much faster than one row at a time.

        Parameters
        ----------
        columns : dict or pandas.DataFrame
            An array for each parameter.

        Returns
        -------
        numpy.ndarray
            One value for each row.
        """
        columns = complete_parameters(columns)
        v, gram = self._at_many(columns)
        if amplitudes := self.marginalisation.amplitudes:
            return amplitudes.log_evidence(v, gram, np.asarray(columns["frequency"]))
        shape = [np.asarray(columns[name]) for name in ("amplitude", "cos_iota", "psi")]
        if self.marginalisation.names:
            return np.array(list(map(log_mean_over_phase, v, gram, *shape)))
        a = strain_amplitudes(shape[0], shape[1], shape[2], np.asarray(columns["phase"]))
        return np.einsum("ki,ki->k", a, v - np.einsum("kij,kj->ki", gram, a) / 2)

    def _at_many(self, columns: Parameters) -> tuple[Array, Array]:
        ra, dec, frequency = (np.asarray(columns[name]) for name in ("ra", "dec", "frequency"))
        return self.statistics(frequency.min(), frequency.max())(ra, dec, frequency)

    def products(self, frequency: float | None = None) -> SinusoidInnerProducts:
        """The data's products x and y, by default at the priors' fixed frequency.

        Parameters
        ----------
        frequency : float, optional
            In Hz. By default, the priors' fixed frequency.

        Returns
        -------
        object
            Its ``x`` has each pulsar's (d|sin) and (d|cos), and its ``y`` their Gram matrix.
        """
        if frequency is None:
            if not self._table or self._table.low < self._table.high:
                raise InputError("give a frequency, since this likelihood's priors do not fix one")
            frequency = self._table.low
        return self.statistics(frequency, frequency).table.products(frequency)

    def streams(self, ra: float, dec: float, frequency: float | None = None) -> Streams:
        """The two signal streams and the N − 2 null streams for a direction.

        Each is a row of (sine, cosine) coefficients in seconds.

        Parameters
        ----------
        ra : float
            The source's right ascension, in radians.
        dec : float
            Its declination, in radians.
        frequency : float, optional
            In Hz. By default, the priors' fixed frequency.

        Returns
        -------
        (numpy.ndarray, numpy.ndarray)
            The ``signal`` and the ``null`` streams, in seconds.
        """
        response = antenna_patterns(ra, dec, self.array.positions)
        return fourier_streams(self.products(frequency), response)

    def null_test(self, ra: float, dec: float, frequency: float | None = None) -> NullTest:
        """The null streams' χ², degrees of freedom and p-value for a direction.

        Parameters
        ----------
        ra : float
            The source's right ascension, in radians.
        dec : float
            Its declination, in radians.
        frequency : float, optional
            In Hz. By default, the priors' fixed frequency.

        Returns
        -------
        object
            Its ``chi2``, ``dof`` and ``p_value``.
        """
        return null_test(self.products(frequency), antenna_patterns(ra, dec, self.array.positions))

    def derived_parameters(
        self, sample: Any, priors: Parameters | None = None, seed: Seed = None
    ) -> dict[str, Any]:
        """The SNRs, and draws of the marginalised parameters unless the sample has real ones.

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
        names, drawn = self.marginalisation.names, {}
        placeholders = [name for name in names if name in (priors or {})]
        columns = as_columns(complete_parameters(sample))
        needed = {"ra", "dec", "frequency"}
        if names == ["phase"]:
            needed |= {"amplitude", "cos_iota", "psi"}
        if (placeholders or set(names) - columns.keys()) and needed <= columns.keys():
            shape = columns["ra"].shape
            flat = {name: column.ravel() for name, column in columns.items()}
            drawn = self.marginalisation.draw(*self._at_many(flat), flat, generator(seed))
            if "chirp_mass" in names:
                flat.pop("chirp_mass", None)
                drawn["chirp_mass"] = complete_parameters(flat | drawn).get("chirp_mass")
            drawn = {k: np.reshape(new, shape)[()] for k, new in drawn.items() if new is not None}
        return drawn | super().derived_parameters(columns | drawn)


def frequency_bounds(priors: Parameters) -> tuple[float, float]:
    """The range of frequency that the priors allow."""
    try:
        low, high = prior_adapter.support(priors["frequency"])
        return check_frequency(low), check_frequency(high)
    except InputError as error:
        prior_adapter.refuse("frequency", priors["frequency"], str(error))


def _shape(parameters: Parameters) -> tuple[float, float, float]:
    """Amplitude, cos_iota and psi."""
    if "amplitude" not in parameters and "luminosity_distance" in parameters:
        mass, distance = parameters["chirp_mass"], parameters["luminosity_distance"]
        amplitude = binary_amplitude(mass, distance, parameters["frequency"])
    else:
        amplitude = parameters["amplitude"]
    return float(amplitude), float(parameters["cos_iota"]), float(parameters["psi"])
