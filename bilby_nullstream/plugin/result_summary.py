"""The sky map and the summary of a sampler's result, with the checks that grid mode makes."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from bilby.core.prior import LogUniform
from scipy import stats

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.earth_term_draws import (
    COORDINATES,
    ExactDraws,
    ScaledAmplitudePrior,
    exact_draws,
)
from bilby_nullstream.inference.source_draws import SourceDraws
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.physics.binary import SIZES, phase_drift
from bilby_nullstream.plugin import prior_adapter
from bilby_nullstream.plugin.base import ArrayLikelihood
from bilby_nullstream.plugin.likelihood import NullStreamLikelihood, frequency_bounds
from bilby_nullstream.plugin.marginalisation import ANGLES
from bilby_nullstream.plugin.priors import LABELS
from bilby_nullstream.plugin.pulsar_term_likelihood import PulsarTermLikelihood
from bilby_nullstream.results.summary import Summary, summarise
from bilby_nullstream.sky.skymap import SkyMap

_USUAL = {
    "log_uniform": ScaledAmplitudePrior(AmplitudePrior.log_uniform()),
    "flat": ScaledAmplitudePrior(AmplitudePrior.flat()),
}
_FEWEST_SAMPLES = 500
_LARGEST_DRIFT = 0.5  # radians


def varying_parameters(result: Any) -> list[str]:
    """Those of our parameters that the posterior holds and does not fix."""
    posterior = result.posterior
    return [name for name in LABELS if name in posterior and posterior[name].nunique() > 1]


def summarise_result(
    result: Any, likelihood: ArrayLikelihood, priors: Any, pulsar_term: bool = False
) -> tuple[SkyMap | None, Summary]:
    """``priors`` include any that were marginalised. At a fixed position there is no map."""
    posterior, varying = result.posterior, varying_parameters(result)
    skymap = SkyMap.from_result(result) if {"ra", "dec"} <= set(varying) else None
    if skymap is not None:
        vars(skymap)["draws"] = SourceDraws.from_result(result)
    log_b = float(result.log_bayes_factor) if np.isfinite(result.log_bayes_factor) else None
    doubts, array = _too_few(posterior[varying]), likelihood.array
    doubts += result.meta_data.get("sampler_warnings", [])
    explained = None
    if isinstance(likelihood, PulsarTermLikelihood):
        explained = 2 * likelihood.by_pulsar(posterior.nlargest(1, "log_likelihood"))[0]
        doubts += likelihood.posterior_warnings(posterior)
        array = replace(array, notes=(*array.notes, *likelihood.notes))
    prior = None
    usual: dict[str, Any] = {}
    if pulsar_term and type(priors.get("amplitude")) is LogUniform:
        usual["log_uniform"] = log_b
    if isinstance(likelihood, NullStreamLikelihood):
        doubts += _frequency_drifts(posterior, likelihood.array.span)
        with suppress(InputError):  # priors that only a Markov chain can use
            prior = prior_adapter.amplitude_prior(priors).prior if "amplitude" in priors else None
        with suppress(InputError):
            for name, usual_prior in _USUAL.items():
                known = usual_prior.prior == prior and result.sampler == "nullstream"
                usual[name] = (
                    log_b if known else _exact(likelihood, priors, usual_prior).log_bayes_factor
                )
            if result.sampler != "nullstream":
                doubts += _unconverged(result, likelihood, priors)
    if skymap is not None and "frequency" in varying:
        skymap.meta["frequency_range"] = posterior["frequency"].quantile([0.05, 0.95]).tolist()
    summary = summarise(
        likelihood.weighting,
        skymap,
        _mode(posterior["frequency"].to_numpy()),
        prior=prior,
        log_bayes_factor=log_b,
        direction=None if skymap is not None else (_mode(posterior["ra"]), _mode(posterior["dec"])),
        array=array,
        explained=explained,
        pulsar_term=pulsar_term,
        warnings=doubts,
        settings={"sampler": result.sampler, "priors": {k: repr(p) for k, p in priors.items()}},
        details={
            "result_file": f"{result.label}_result.json",
            "samples": len(posterior),
            "log_bayes_factor_error": None if log_b is None else float(result.log_evidence_err),
            "quantiles_5_50_95": {
                name: np.quantile(posterior[name], [0.05, 0.5, 0.95]).tolist()
                for name in ("frequency", *SIZES)
                if name in varying
            },
        },
        **usual,
    )
    return skymap, summary


def _exact(
    likelihood: NullStreamLikelihood, priors: Any, amplitudes: ScaledAmplitudePrior
) -> ExactDraws:
    """Draws under this run's priors on position and frequency, if the exact sampler takes them."""
    prior_adapter.check_independent(priors, COORDINATES, "the exact sampler")
    coordinates = {name: prior_adapter.coordinate(priors, name) for name in COORDINATES}
    problem = likelihood.statistics(*frequency_bounds(priors)), likelihood.array.span, coordinates
    return exact_draws(*problem, amplitudes, 1000, np.random.default_rng(0))


def _unconverged(result: Any, likelihood: NullStreamLikelihood, priors: Any) -> list[str]:
    """A warning, if a sampler's positions or frequencies are plainly not the exact posterior's."""
    prior_adapter.check_independent(priors, priors, "the exact sampler")
    for name in ANGLES:
        prior_adapter.check_isotropic(name, priors.get(name))
    exact = _exact(likelihood, priors, prior_adapter.amplitude_prior(priors)).samples
    for name in set(COORDINATES) & set(varying_parameters(result)):
        found = result.posterior[name].to_numpy()
        strays = np.mean((found < exact[name].min()) | (found > exact[name].max()))
        largest_gap = stats.ks_2samp(found, exact[name], method="asymp").statistic
        if max(5 * strays, largest_gap) > 0.1 + 2 / np.sqrt(len(np.unique(found))):
            return [
                f"{result.sampler} has not converged: its {name} differs from exact draws. "
                "Run it for longer, or use the nullstream sampler"
            ]
    return []


def _mode(values: Array) -> float:
    """The middle of the narrowest tenth of the samples. A median can fall between two peaks."""
    ordered, tenth = np.sort(values), len(values) // 10
    start = np.argmin(ordered[tenth:] - ordered[: len(ordered) - tenth])
    return float(ordered[start + tenth // 2])


def _too_few(samples: Any) -> list[str]:
    if (count := len(samples.drop_duplicates())) >= _FEWEST_SAMPLES:
        return []
    return [f"there are only {count} distinct samples, so areas and intervals are rough"]


def _frequency_drifts(posterior: Any, span: float) -> list[str]:
    if "chirp_mass" not in posterior:
        return []
    drift = np.quantile(
        phase_drift(posterior["chirp_mass"], posterior["frequency"], span / 2), 0.95
    )
    if drift < _LARGEST_DRIFT:
        return []
    return [
        f"the frequency was held constant, but the heaviest of these binaries would drift by "
        f"{drift:.2g} rad: use WaveformLikelihood, whose binary evolves"
    ]
