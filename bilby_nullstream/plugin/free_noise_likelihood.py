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
from bilby.core.prior import Uniform
from bilby.core.result import Result

from bilby_nullstream._errors import InputError, ResultWarning
from bilby_nullstream._typing import Array, Seed
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.noise_model import Background, FreeBackground
from bilby_nullstream.inference.solve.reweighting import noise_alone
from bilby_nullstream.inference.solve.sampled_posterior import SampledBin, SampledPosterior
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS, RED_NOISE_PARAMETERS
from bilby_nullstream.plugin import prior_adapter
from bilby_nullstream.plugin.base import ArrayLikelihood, Parameters, as_columns, generator
from bilby_nullstream.plugin.binned_likelihood import BinnedLikelihood
from bilby_nullstream.plugin.conversion import complete_parameters
from bilby_nullstream.plugin.likelihood import frequency_bounds
from bilby_nullstream.plugin.mass_prior import fold_masses
from bilby_nullstream.plugin.priors import labelled
from bilby_nullstream.plugin.sampler_hook import after_any_sampler
from bilby_nullstream.plugin.titles import TitledResult
from bilby_nullstream.sampling.draws import Draws, SamplerRun
from bilby_nullstream.signals.circular.signal import EARTH_TERM, WITH_PULSAR_TERMS, CircularBinary

_NOISE_DRAWS, _COMPLETIONS = 1000, (4000, 20_000)
_TRIES_PER_SAMPLE = 8
_PER_PULSAR = (*RED_NOISE_PARAMETERS, "pulsar_distance", "pulsar_phase")


class FreeNoiseLikelihood(ArrayLikelihood):
    """A binary's Earth term, at a constant frequency, in noise that is not fixed.

    Free red noise and noise draws are summed out. The parameters are those of
    :class:`NullStreamLikelihood`, and for a free background ``background_log10_amplitude`` and
    perhaps ``background_gamma``; if they are not given, the background is summed out too.

    For speed, the values that a sampler sees are for an uncorrelated background, and with free
    noise they are a close approximation. ``bilby.run_sampler`` then applies :meth:`reweight` by
    itself, so that the result of any sampler is that of the model which the array states.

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

    _SIGNAL: ClassVar[CircularBinary] = EARTH_TERM

    def __init__(self, array: PulsarArray, priors: Any = None) -> None:
        fold_masses(priors)
        array = _with_background_of(check_array(array), priors)
        prior, given = None, priors or {}
        with suppress(InputError):  # priors that only a Markov chain can use
            prior = prior_adapter.source_prior(given, self._SIGNAL)
        self._binned = BinnedLikelihood(
            Model(array, self._SIGNAL),
            prior,
            frequency_bounds(given) if "frequency" in given else None,
            prior_adapter.background_priors(given),
        )
        self._latest: tuple[object, SampledPosterior] | None = None
        noise = self._binned.marginalised.noise
        self.warnings = list(array.warnings)
        super().__init__(
            array,
            priors,
            **self._SIGNAL.settings,
            needs_reweighting=noise.is_correlated or not noise.is_fixed,
            reweights_itself=True,  # so that bilby reuses no saved result that lacks this
        )

    def _noise_alone(self) -> float:
        data, noise = self._binned.marginalised.data.at_samples(0), self._binned.marginalised.noise
        fixed = data.grams[:, -1, -1] + data.log_determinants + data.dof * math.log(2 * math.pi)
        return float(noise.log_evidence - fixed.sum() / 2)

    @cached_property
    def weighting(self) -> InnerProduct:
        """The array's inner product, under the noise that is likeliest with no binary."""
        return self._binned.model.likeliest_weighting(self._binned.marginalised.noise)

    @property
    def notes(self) -> list[str]:
        """What was assumed of the distances."""
        return self._SIGNAL.assumptions(self.array)[1:]

    def _log_ratio(self, parameters: Parameters) -> float:
        if "amplitude" not in parameters or "chirp_mass" not in parameters:
            parameters = complete_parameters(dict(parameters))
        return self._binned.log_ratio(parameters)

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
        return self._binned.log_ratios(_table(columns))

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
        return self._binned.by_pulsar(_table(columns))

    def reweight(self, result: Any, seed: Seed = None) -> Any:
        """Apply the background's correlations and the exact noise to another sampler's result.

        It also renormalises the prior for the binaries that it leaves out, whose frequency would
        double before the last TOA. ``bilby.run_sampler`` does all this by itself, and a result that
        is exact already is returned as it is. So this is needed only for samples made otherwise.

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
        return self._reweighted(result, generator(seed))[0]

    def _reweighted(self, result: Any, rng: np.random.Generator) -> tuple[Any, SampledPosterior]:
        count, columns = len(result.posterior), _table(result.posterior)
        for completions in _COMPLETIONS:
            draws = self._binned.completed(columns, math.ceil(completions / count), rng)
            if draws.effective_size > min(count, _NOISE_DRAWS) / 2 or count >= completions:
                break
        # The completions of one sample are not independent.
        shares = np.bincount(draws["sample"].astype(int), draws.weights)
        error = math.sqrt(max(float(shares @ shares) - 1 / count, 0.0))
        log_b, own_error = _evidence(result)
        draws = draws.reweighted(log_b - math.log(len(draws)))
        exact = self._posterior(
            result, SamplerRun(draws, math.hypot(own_error, error), own_error), rng
        )

        new = copy.copy(result)
        if type(new) is Result:  # whose corner plots would title the amplitude 0.00
            new.__class__ = TitledResult
        if self.meta_data["needs_reweighting"]:
            _keep_rows(new, exact.samples.resampled(count, rng)["sample"].astype(int))
        new.meta_data = {**result.meta_data, **self._record(exact)}
        if not np.isfinite(new.log_noise_evidence):
            new.log_noise_evidence = self.noise_log_likelihood()
        new.log_noise_evidence += exact.noise.draws.log_total
        if np.isfinite(result.log_bayes_factor):
            new.log_bayes_factor, new.log_evidence_err = exact.log_bayes_factor, exact.error
            new.log_evidence = new.log_noise_evidence + new.log_bayes_factor
        return new, exact

    def _posterior(
        self, result: Any, found: SamplerRun, rng: np.random.Generator
    ) -> SampledPosterior:
        binned, wanted = self._binned, min(len(result.posterior), _NOISE_DRAWS)
        prior = prior_adapter.rough_source_prior(result.priors, self._SIGNAL)
        noise = noise_alone(binned.marginalised, prior, _NOISE_DRAWS, rng)
        bins = [SampledBin(prior, 1.0, found)]
        return SampledPosterior(binned.model, prior, binned.marginalised, bins, noise, wanted)

    def _record(self, posterior: SampledPosterior) -> dict[str, Any]:
        """For an exact result's ``meta_data``. It keeps the posterior, and emits its doubts."""
        for doubt in posterior.doubts:
            warnings.warn(doubt, ResultWarning, stacklevel=4)
        record = {
            "effective_draws": posterior.samples.effective_size,
            "log_correlation_gain": posterior.noise.draws.log_total,
        }
        self._latest = record, posterior
        return {"reweighting": record, "sampler_warnings": list(posterior.doubts)}

    def _posterior_of(self, result: Any) -> SampledPosterior:
        """What lies behind an exact result. For one from an earlier run, it is drawn again."""
        record, rng = result.meta_data["reweighting"], np.random.default_rng(0)
        if self._latest is None or self._latest[0] != record:
            (log_b, error), draws = _evidence(result), self._drawn_back(result.posterior, rng)
            rough = self._posterior(result, SamplerRun(draws, error, error), rng)
            found = SamplerRun(draws.reweighted(log_b - rough.log_bayes_factor), error, error)
            self._latest = record, replace(rough, bins=[rough.bins[0]._replace(found=found)])
        return self._latest[1]

    def _drawn_back(self, samples: Any, rng: np.random.Generator) -> Draws:
        """One completion of each exact sample, chosen from several by their weights."""
        tries = self._binned.completed(_table(samples), _TRIES_PER_SAMPLE, rng)
        rows = np.argsort(tries["sample"], kind="stable").reshape(-1, _TRIES_PER_SAMPLE)
        keys = np.asarray(tries.log_weights)[rows] + rng.gumbel(size=rows.shape)
        return Draws(tries.at(rows[np.arange(len(rows)), keys.argmax(axis=1)]).columns)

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
            prior = SourcePrior({}, self._binned.background)
            found = noise_alone(self._binned.marginalised, prior, _NOISE_DRAWS, rng)
            draws = found.draws.resampled(_NOISE_DRAWS, rng)
        else:
            draws = self._drawn_back(samples, rng)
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

    _SIGNAL = WITH_PULSAR_TERMS

    def connected_log_likelihood_ratios(self, columns: Parameters) -> Array:
        """ln L − ln L(noise), with each pulsar term's phase tied to a distance that is precise.

        It has thousands of narrow fringes, of which a general sampler would find a few and be
        sure of them. So samplers see free phases, and :func:`localise` sums the fringes.

        Parameters
        ----------
        columns : dict or pandas.DataFrame
            An array for each parameter.

        Returns
        -------
        numpy.ndarray
            It is −∞ where the frequency would double before the last TOA.
        """
        return self._binned.connected_log_ratios(_table(columns))


def _make_exact(likelihoods: list[FreeNoiseLikelihood], result: Any) -> None:
    """Reweight a sampler's result in place, for each of our parts of its likelihood."""
    if "reweighting" in result.meta_data:
        return
    new, log_shares = result, []
    doubts: list[str] = []
    try:
        for likelihood in likelihoods:
            new, exact = likelihood._reweighted(new, generator(None))
            log_shares.append(math.log(exact.allowed_share))
            doubts += exact.doubts
    except (InputError, KeyError) as error:  # as for a subclass with parameters of its own
        doubt = f"the samples could not be reweighted to the exact model: {error!r}"
        result.meta_data = {**result.meta_data, "sampler_warnings": [doubt]}
        warnings.warn(doubt, ResultWarning, stacklevel=4)
        return
    # The binaries that would double leave the prior once, however many arrays see them.
    surplus = min(log_shares) - sum(log_shares)
    new.log_bayes_factor -= surplus
    new.log_evidence -= surplus
    new.meta_data["sampler_warnings"] = doubts
    result.__class__, result.__dict__ = type(new), vars(new)


after_any_sampler(FreeNoiseLikelihood, _make_exact)


def _keep_rows(result: Any, rows: Array) -> None:
    """Resample the posterior, and with it the arrays from which bilby makes one."""
    posterior = result.posterior = result.posterior.iloc[rows].reset_index(drop=True)
    result.samples = posterior[result.search_parameter_keys].to_numpy()
    for name in ("log_likelihood", "log_prior"):
        if name in posterior:
            setattr(result, f"{name}_evaluations", posterior[name].to_numpy())


def _table(samples: Any) -> dict[str, Array]:
    """Columns of one length, with all three sizes where two are given."""
    columns = complete_parameters(as_columns(samples))
    return {name: np.atleast_1d(values) for name, values in columns.items()}


def _evidence(result: Any) -> tuple[float, float]:
    """ln B and its error. A sampler that gives none leaves the weights' scale free."""
    if np.isfinite(result.log_bayes_factor):
        return result.log_bayes_factor, result.log_evidence_err
    return 0.0, math.nan


def _with_background_of(array: PulsarArray, priors: Any) -> PulsarArray:
    """The array, with its free background's bounds from the priors. Missing priors are added."""
    free = array.background
    given = [name for name in BACKGROUND_PARAMETERS if name in (priors or {})]
    if not isinstance(free, FreeBackground) or free.free_spectrum:
        if given:
            raise InputError(
                f"there is a prior on {given[0]}, but the array's background is not free"
                + " in just its amplitude and slope" * isinstance(free, FreeBackground)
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
