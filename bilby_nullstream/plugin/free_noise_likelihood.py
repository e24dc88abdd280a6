"""The likelihoods that sum over each pulsar's own unknowns: its red noise, and its pulsar term."""

import copy
import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from bilby.core.prior import LogUniform, Uniform
from scipy import special

from bilby_nullstream._errors import InputError, ResultWarning
from bilby_nullstream._typing import Array, Seed
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import MAX_FREQUENCY, MIN_FREQUENCY, check_frequency
from bilby_nullstream.data.noise_model import Background, FreeBackground
from bilby_nullstream.inference.band_draws import Effort, band_draws, completed, noise_draws
from bilby_nullstream.inference.draws import Draws, Weighted
from bilby_nullstream.inference.sampled_posterior import Part, SampledPosterior
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import CHIRP_MASSES, SourcePrior, band_frequency, band_number
from bilby_nullstream.model.pulsar_term.band import Band
from bilby_nullstream.model.pulsar_term.summed import SummedModel
from bilby_nullstream.model.pulsar_term.waveform import PARAMETERS
from bilby_nullstream.noise.free_noise import BACKGROUND_PARAMETERS
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.plugin import prior_adapter
from bilby_nullstream.plugin.base import ArrayLikelihood, Parameters, as_columns, generator
from bilby_nullstream.plugin.conversion import complete_parameters
from bilby_nullstream.plugin.likelihood import frequency_bounds
from bilby_nullstream.plugin.priors import BinaryPriorDict, labelled
from bilby_nullstream.results.sampled import prior_caveats

_TRIAL = Effort(draws=100, live_points=400)
_NOISE_DRAWS, _COMPLETIONS = 1000, 4000
_TRIES_PER_SAMPLE = 8
_PER_PULSAR = ("red_noise_log10_amplitude", "red_noise_gamma", "pulsar_distance", "pulsar_phase")


def pulsar_term_priors(frequency: Any = None) -> BinaryPriorDict:
    """Log-uniform in amplitude, and in chirp mass from 1e7 to 2e10 solar masses."""
    return BinaryPriorDict(
        frequency=frequency, amplitude="log-uniform", chirp_mass=LogUniform(*CHIRP_MASSES)
    )


class FreeNoiseLikelihood(ArrayLikelihood):
    """A binary's Earth term, at a constant frequency, in noise that is not fixed.

    Free red noise and noise draws are summed out. The parameters are those of
    :class:`NullStreamLikelihood`, and for a free background ``background_log10_amplitude`` and
    perhaps ``background_gamma``; if they are not given, the background is summed out too.

    The values are for an uncorrelated background, and with free noise they are a close
    approximation. After any sampler but ``nullstream``, :meth:`reweight` makes the result exact.
    :func:`sample` does that by itself.

    Parameters
    ----------
    array : PulsarArray
        The timing data. Its ``background``, ``red_noise`` and ``noise_draws`` say what is free.
    priors : BinaryPriorDict, optional
        The priors that will be sampled, for which the approximation is then fitted. Uniform priors
        on a free background's parameters are **added to them**, unless they have their own.

    Attributes
    ----------
    warnings : list of str
        Reasons for doubt that are known before sampling.
    """

    _PULSAR_TERM: ClassVar[bool] = False

    def __init__(self, array: PulsarArray, priors: Any = None) -> None:
        array = _with_background_of(check_array(array), priors)
        self.warnings: list[str] = []
        self._model = Model(array, self._PULSAR_TERM)
        self._prior: SourcePrior | None = None
        self._background = prior_adapter.background_priors(priors or {})
        self._range = frequency_bounds(priors) if priors and "frequency" in priors else None
        with suppress(InputError):  # priors that only a Markov chain can use
            self._prior = prior_adapter.source_prior(priors or {}, self._PULSAR_TERM)
        self._heaviest = (
            self._prior.heaviest if self._prior else CHIRP_MASSES[1]
        ) * self._PULSAR_TERM
        self._latest_posterior: SampledPosterior | None = None
        self._bands: dict[int | None, Band] = {}
        self._cover(self._range[1] if self._range else 2 / self._model.window.span)
        noise = self._summed.noise
        approximate = noise.is_correlated or not noise.is_fixed
        super().__init__(
            array, priors, pulsar_term=self._PULSAR_TERM, needs_reweighting=approximate
        )

    def _noise_alone(self) -> float:
        data, noise = self._summed.data[0], self._summed.noise
        fixed = data.grams[:, -1, -1] + data.log_determinants + data.dof * math.log(2 * math.pi)
        return float(
            (noise.log_evidences(noise.nodes[:1])[0] if noise.has_draws else noise.log_evidence)
            - fixed.sum() / 2
        )

    @cached_property
    def weighting(self) -> NoiseWeighting:
        """The array's inner product, under the noise that is likeliest with no binary."""
        noise = self._summed.noise
        node = noise.nodes[noise.log_weights.argmax()]
        cells = np.array([grid.log_posterior.argmax() for grid in noise.grids(node)])
        return self._model.weighting_at(node, noise.cells.values(cells))

    @property
    def notes(self) -> list[str]:
        """What was assumed of the distances."""
        return prior_caveats(self.array, self._PULSAR_TERM)

    def _cover(self, frequency: float) -> None:
        reach = SourcePrior(
            {"frequency": frequency, "chirp_mass": self._heaviest}, self._background
        )
        self._summed: SummedModel = self._model.summed(reach)
        self._highest = frequency

    def _number(self, frequency: float) -> int | None:
        """Which band a frequency is in. The priors' own fixed frequency has a band to itself."""
        if self._range == (frequency, frequency):
            return None
        return math.floor(band_number(frequency, self._model.window.span))

    def _band(self, number: int | None, heaviest: float) -> Band:
        if heaviest > self._heaviest * (1 + 1e-9):
            self._heaviest, self._highest = 2 * heaviest, 0.0
            self._bands.clear()
        if number not in self._bands:
            low = high = self._range[0] if self._range else math.nan
            if number is not None:
                low, high = (band_frequency(number + k, self._model.window.span) for k in (0, 1))
            if high > self._highest:
                self._cover(high)
            self._bands[number] = self._fitted(Band(self._summed, low, high, self._heaviest))
        return self._bands[number]

    def _fitted(self, band: Band) -> Band:
        """With its groups fitted to the posterior, which a quick run finds."""
        prior, frequency = self._prior, self._prior and self._prior.free.get("frequency")
        if prior is None or band.model.noise.is_fixed:
            return band
        if frequency:
            part, mass = frequency.between(band.low, band.high)
            prior = prior.with_values(frequency=part) if mass > 0 else None
        elif band.low < band.high:
            prior = None
        if prior is None or not self._model.allowed_share(prior) > 0:
            return band
        found = band_draws(band.model, prior, np.random.default_rng(0), _TRIAL)[1]
        if found.fitted is None:
            return band
        fitted = np.pad(found.fitted, [(0, 0), (0, 0), (0, band.extent.terms)])[
            ..., : band.extent.terms
        ]
        return replace(band, model=found.model, fitted=fitted)

    def _source(self, parameters: Parameters) -> list[Any]:
        if "amplitude" not in parameters or "chirp_mass" not in parameters:
            parameters = complete_parameters(dict(parameters))
        mass = parameters["chirp_mass"] if self._PULSAR_TERM else 0.0
        return [*(parameters[name] for name in PARAMETERS[:-1]), mass]

    def _nodes(self, band: Band, columns: Parameters) -> Array | None:
        """Each row's cell of a free background, if its parameters are given."""
        free = self.array.background
        if not isinstance(free, FreeBackground) or BACKGROUND_PARAMETERS[0] not in columns:
            return None
        amplitude, gamma = columns[BACKGROUND_PARAMETERS[0]], free.gamma
        _check_background(amplitude, free.log10_amplitude)
        if isinstance(free.gamma, tuple):
            _check_background(gamma := columns[BACKGROUND_PARAMETERS[1]], free.gamma)
        return band.model.noise.node_at(amplitude, gamma)

    def _in_band(self, band: Band, sources: Array, columns: Parameters) -> tuple[Array, Array]:
        """ln L − ln L(noise), and each row's noise node: the given one, or else the likeliest."""
        if (nodes := self._nodes(band, columns)) is not None:
            totals = band.by_pulsar(sources, band.leader_of[nodes]).sum(axis=1)
            return totals + band.log_ratio_offsets[nodes], nodes
        leaders = range(len(band.leader_log_offsets))
        totals = np.array(
            [band.by_pulsar(sources, np.full(len(sources), k)).sum(axis=1) for k in leaders]
        )
        each = totals[band.leader_of] + band.log_offsets[:, None]
        return np.logaddexp.reduce(each, axis=0), each.argmax(axis=0)

    def _log_ratio(self, parameters: Parameters) -> float:
        source = self._source(parameters)
        _check_source(source)
        number = self._number(source[2])
        self._model.check_frequency(source[2])
        if source[7] > self._model.window.heaviest(source[2]):
            return -math.inf
        band = self._band(number, source[7])
        return float(self._in_band(band, np.array([source], float), parameters)[0][0])

    def _by_band(
        self, given: Parameters
    ) -> tuple[int, list[tuple[Array, Band, Array, dict[str, Array]]]]:
        """The number of rows; and for each band its rows, their sources and their columns.

        Rows whose frequency would double before the last TOA are in no band.
        """
        columns = {k: np.atleast_1d(v) for k, v in complete_parameters(as_columns(given)).items()}
        sources = np.column_stack(np.broadcast_arrays(*self._source(columns)))
        for extreme in (sources.min(axis=0), sources.max(axis=0)):
            _check_source(list(extreme))
        span, frequencies = self._model.window.span, sources[:, 2]
        numbers = np.floor(band_number(frequencies, span))
        if self._range and self._range[0] == self._range[1]:
            numbers[frequencies == self._range[0]] = math.inf
        allowed = sources[:, 7] <= self._model.window.heaviest(frequencies)
        parts = []
        for number in np.unique(numbers)[::-1]:  # the highest first, to reduce the data once
            if len(rows := np.flatnonzero((numbers == number) & allowed)):
                band = self._band(
                    None if number == math.inf else int(number), sources[rows, 7].max()
                )
                parts.append((rows, band, sources[rows], {k: v[rows] for k, v in columns.items()}))
        return len(sources), parts

    def log_likelihood_ratios(self, columns: Parameters) -> Array:
        """ln L − ln L(noise) for many sources, much faster than one at a time.

        Parameters
        ----------
        columns : dict or pandas.DataFrame
            An array for each parameter.

        Returns
        -------
        numpy.ndarray
            It is −∞ where the frequency would double before the last TOA.
        """
        count, parts = self._by_band(columns)
        values = np.full(count, -math.inf)
        for rows, band, sources, own in parts:
            values[rows] = self._in_band(band, sources, own)[0]
        return values

    def by_pulsar(self, columns: Parameters) -> Array:
        """Each pulsar's ln L − ln L(noise), under the given background or else the likeliest.

        Parameters
        ----------
        columns : dict or pandas.DataFrame
            An array for each parameter.

        Returns
        -------
        numpy.ndarray
            Rows × pulsars.
        """
        count, parts = self._by_band(columns)
        values = np.full((count, len(self.array)), -math.inf)
        for rows, band, sources, own in parts:
            nodes = (
                np.zeros(len(rows), int)
                if len(band.leader_of) == 1
                else self._in_band(band, sources, own)[1]
            )
            values[rows] = band.by_pulsar(sources, band.leader_of[nodes])
        return values

    def _completed(self, samples: Any, repeats: int, rng: np.random.Generator) -> Draws:
        """Each sample so many times, with what is summed out and a weight for the exact model."""
        table = {
            k: np.repeat(v, repeats) for k, v in as_columns(complete_parameters(samples)).items()
        }
        table["sample"] = np.arange(len(table["ra"])) // repeats
        found, prior = [], SourcePrior({}, self._background)
        for _, band, sources, columns in self._by_band(table)[1]:
            nodes = self._nodes(band, columns)
            if nodes is None:
                each = [
                    band.by_pulsar(sources, np.full(len(sources), k)).sum(axis=1)
                    for k in range(len(band.leader_log_offsets))
                ]
                keys = np.array(each)[band.leader_of] + band.log_offsets[:, None]
                nodes = np.argmax(keys + rng.gumbel(size=keys.shape), axis=0)
            draws = completed(band, columns, nodes, prior, rng)
            found.append(draws.with_columns(**columns))
        if not found:
            raise InputError("every one of these binaries would double its frequency")
        return Draws.concatenate(found)

    def reweight(self, result: Any, seed: Seed = None) -> Any:
        """Apply the background's correlations and the exact noise to another sampler's result.

        It also renormalises the prior for the binaries that it leaves out, whose frequency would
        double before the last TOA. A result that is exact already is returned as it is.

        Parameters
        ----------
        result : bilby.core.result.Result
            From sampling this likelihood.
        seed : int or numpy.random.Generator, optional
            By default, bilby's generator is used.

        Returns
        -------
        bilby.core.result.Result
            A copy, with the posterior resampled and the evidences corrected.
            ``meta_data["reweighting"]`` gives the number of effective draws.
        """
        if "reweighting" in result.meta_data:
            return result
        rng = generator(seed)
        posterior, count = result.posterior, len(result.posterior)
        draws = self._completed(posterior, math.ceil(_COMPLETIONS / count), rng)
        error = math.sqrt(max(np.sum(draws.weights**2) - 1 / len(draws), 0.0))
        has_evidence = np.isfinite(result.log_bayes_factor)
        draws = draws.reweighted(
            (result.log_bayes_factor if has_evidence else 0) - math.log(len(draws))
        )
        own_error = result.log_evidence_err if has_evidence else math.nan
        prior = self._prior or prior_adapter.rough_source_prior(result.priors, self._PULSAR_TERM)
        found = Weighted(draws, math.hypot(own_error, error), own_error)
        noise = noise_draws(self._summed, prior, _NOISE_DRAWS, rng)
        exact = SampledPosterior(
            self._model,
            self._summed,
            prior,
            [Part(prior, 1.0, found)],
            noise,
            min(count, _NOISE_DRAWS),
        )

        new = copy.copy(result)
        if self.meta_data["needs_reweighting"]:
            rows = exact.samples.resampled(count, rng)["sample"].astype(int)
            new.posterior = posterior.iloc[rows].reset_index(drop=True)
        new.meta_data = {**result.meta_data, **self._record(exact)}
        if has_evidence:
            self._set_evidence(new, exact)
        self._latest_posterior = exact
        return new

    def _record(self, posterior: SampledPosterior) -> dict[str, Any]:
        """For a result's ``meta_data``. The doubts are emitted too."""
        for doubt in posterior.doubts:
            warnings.warn(doubt, ResultWarning, stacklevel=4)
        effective = {"effective_draws": posterior.samples.effective_size}
        return {"reweighting": effective, "sampler_warnings": list(posterior.doubts)}

    def _set_evidence(self, result: Any, posterior: SampledPosterior) -> None:
        result.log_noise_evidence = self.noise_log_likelihood() + posterior.noise.draws.log_total
        result.log_bayes_factor, result.log_evidence_err = posterior.whole_sky(), posterior.error
        result.log_evidence = result.log_noise_evidence + result.log_bayes_factor

    def summed_parameters(self, samples: Any = None, seed: Seed = None) -> pd.DataFrame:
        """Draw back what is summed out: each pulsar's red noise, distance and pulsar-term phase.

        Parameters
        ----------
        samples : pandas.DataFrame or dict, optional
            Posterior samples. Without them, the draws are of the noise with no binary.
        seed : int or numpy.random.Generator, optional
            By default, bilby's generator is used.

        Returns
        -------
        pandas.DataFrame
            A row for each sample, or 1,000 rows. The columns are the pulsar's name followed by
            ``_red_noise_log10_amplitude``, ``_red_noise_gamma``, ``_pulsar_distance`` (kpc) and
            ``_pulsar_phase`` (radians, of a cosine, in the middle of the data); and a free
            background's parameters.
        """
        rng = generator(seed)
        if samples is None:
            found = noise_draws(self._summed, SourcePrior({}, self._background), _NOISE_DRAWS, rng)
            draws = found.draws.resampled(_NOISE_DRAWS, rng)
        else:
            tries = self._completed(samples, _TRIES_PER_SAMPLE, rng)
            rows = np.argsort(tries["sample"], kind="stable").reshape(-1, _TRIES_PER_SAMPLE)
            keys = special.log_softmax(tries.log_weights)[rows] + rng.gumbel(size=rows.shape)
            draws = tries.at(rows[np.arange(len(rows)), keys.argmax(axis=1)])
        table = {name: draws[name] for name in BACKGROUND_PARAMETERS if name in draws}
        for index, pulsar in enumerate(self.array.names):
            table |= {
                f"{pulsar}_{name}": draws[name][:, index] for name in _PER_PULSAR if name in draws
            }
        return pd.DataFrame(table)


class PulsarTermLikelihood(FreeNoiseLikelihood):
    """An evolving binary, which each pulsar also sees as it was long ago.

    The parameters are those of :class:`FreeNoiseLikelihood` and ``chirp_mass``. Each pulsar term's
    phase and each pulsar's distance are summed out, and so is whatever noise is free. The
    likelihood is zero for a binary whose frequency would double before the last TOA.

    Parameters
    ----------
    array : PulsarArray
        The timing data. Its ``background``, ``red_noise`` and ``noise_draws`` say what is free.
    priors : BinaryPriorDict, optional
        As for :class:`FreeNoiseLikelihood`. The tables grow when a call goes beyond them.
    """

    _PULSAR_TERM = True

    def model_to(self, frequency: float) -> "_ForRows":
        """The same likelihood for tables of sources.

        Parameters
        ----------
        frequency : float
            The highest frequency that is expected, in Hz.

        Returns
        -------
        object
            Its ``log_ratios`` and ``by_pulsar`` take rows of ra, dec, frequency, amplitude,
            cos_iota, psi, phase and chirp_mass.
        """
        return _ForRows(self, check_frequency(frequency))

    def posterior_warnings(self, posterior: Any) -> list[str]:
        """The reasons for doubt. None depends on the posterior, since the frequency evolves.

        Parameters
        ----------
        posterior : pandas.DataFrame or dict
            Samples.

        Returns
        -------
        list of str
            The same as ``warnings``.
        """
        return list(self.warnings)


class _ForRows:
    def __init__(self, likelihood: FreeNoiseLikelihood, highest: float) -> None:
        self._likelihood, self.highest = likelihood, highest

    def by_pulsar(self, sources: Array) -> Array:
        return self._likelihood.by_pulsar(dict(zip(PARAMETERS, np.transpose(sources), strict=True)))

    def log_ratios(self, sources: Array) -> Array:
        columns = dict(zip(PARAMETERS, np.transpose(sources), strict=True))
        return self._likelihood.log_likelihood_ratios(columns)


def _check_source(source: list[float]) -> None:
    """The kernel indexes its tables with these, unchecked."""
    if not abs(sum(source)) < 1e100:
        raise InputError("a source's parameters must be finite")
    if not MIN_FREQUENCY <= source[2] <= MAX_FREQUENCY:
        check_frequency(source[2])
    if not (source[7] >= 0 and 0 <= source[3] <= 1):
        raise InputError(
            f"a source needs an amplitude and a chirp mass in solar masses that are not negative, "
            f"not {source[3]:g} and {source[7]:g}"
        )


def _check_background(values: Any, bounds: tuple[float, float]) -> None:
    least, most = (
        (values, values) if isinstance(values, float) else (np.min(values), np.max(values))
    )
    if not bounds[0] - 1e-9 <= least <= most <= bounds[1] + 1e-9:
        raise InputError(f"a background parameter is outside its bounds, {bounds}")


def _with_background_of(array: PulsarArray, priors: Any) -> PulsarArray:
    """The array, with its free background's bounds from the priors. Missing priors are added."""
    free, given = (
        array.background,
        [name for name in BACKGROUND_PARAMETERS if name in (priors or {})],
    )
    if not isinstance(free, FreeBackground):
        if given:
            raise InputError(
                f"there is a prior on {given[0]}, but the array's background is not free"
            )
        return array
    shape: dict[str, Any] = {}
    for name in BACKGROUND_PARAMETERS:
        field = name.removeprefix("background_")
        shape[field] = getattr(free, field)
        if name in given:
            value = prior_adapter.fixed_value(priors[name])
            shape[field] = (
                prior_adapter.background_priors(priors)[name].bounds if value is None else value
            )
        elif priors is not None and np.ndim(shape[field]):
            priors[name] = labelled(name, Uniform(*shape[field]))
    if np.ndim(shape["log10_amplitude"]):
        shape = {name: tuple(one) if np.ndim(one) else one for name, one in shape.items()}
        return replace(array, background=replace(free, **shape))
    if np.ndim(shape["gamma"]):
        raise InputError("a background of fixed amplitude needs a fixed slope")
    return replace(
        array, background=Background(**shape, modes=free.modes, correlations=free.correlations)
    )
