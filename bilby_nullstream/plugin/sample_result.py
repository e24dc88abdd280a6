"""A sampler's result with its sky map, its summary and the checks that `localise` makes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from bilby.core.prior import LogUniform, Uniform
from scipy import stats

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, staged_folder
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.inference.search.other_binary import OtherBinary
from bilby_nullstream.inference.solve.evidences import noise_evidences
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.model.prior import COORDINATES, SourcePrior
from bilby_nullstream.model.prior_edges import Bounds, pinned_at_bounds
from bilby_nullstream.model.search import Search
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS
from bilby_nullstream.physics.binary import SIZES, circular_binary, evolving_binary
from bilby_nullstream.plot.labels import LABELS
from bilby_nullstream.plugin import prior_adapter
from bilby_nullstream.plugin.base import ArrayLikelihood
from bilby_nullstream.plugin.free_noise_likelihood import FreeNoiseLikelihood
from bilby_nullstream.plugin.likelihood import NullStreamLikelihood
from bilby_nullstream.plugin.mass_prior import PAIR, InducedChirpMass
from bilby_nullstream.plugin.prior_adapter import ANGLES
from bilby_nullstream.plugin.rivals import binary_elsewhere, rival_amplitudes
from bilby_nullstream.plugin.titles import TitledResult
from bilby_nullstream.report.layout import Row
from bilby_nullstream.results import caveats
from bilby_nullstream.results.objections import Rivals, rivals_of
from bilby_nullstream.results.sky_result import Localisation, SkyResult
from bilby_nullstream.results.summary import INTERVALS, Mapped, Reported, Summary, summarise
from bilby_nullstream.sampling.draws import SamplerRun
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.earth_term.exact_draws import ScaledAmplitudePrior
from bilby_nullstream.signals.circular.signal import EARTH_TERM, CircularBinary
from bilby_nullstream.sky.from_samples import MIN_SAMPLES
from bilby_nullstream.sky.skymap import SkyMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL = {
    "log_uniform": ScaledAmplitudePrior(AmplitudePrior.log_uniform()),
    "flat": ScaledAmplitudePrior(AmplitudePrior.flat()),
}
_FEWEST_SAMPLES, _RECHECKED_FREQUENCIES = 500, 7
_WHOLE_RANGES = {"ra": 2 * math.pi, "psi": math.pi / 2, "phase": 2 * math.pi}
_BINARIES = (circular_binary, evolving_binary)


class SampleResult(SkyResult, TitledResult):
    """A sampler's result, from :func:`sample`: bilby's own, and also a :class:`Result`.

    ``save_to_file`` writes bilby's file, which ``from_json`` and ``bilby.read_in_result`` open as a
    plain bilby result. ``save`` writes that and all the other files of the command.

    Attributes
    ----------
    posterior : pandas.DataFrame
        The samples. This and every other attribute of bilby's result are as bilby documents them.
    summary : Summary
        The evidence, the areas, the null test and the caveats: the contents of summary.json.
    skymap : Localisation or None
        The map, estimated from the samples. There is none at a fixed position.
    """

    summary: Summary
    skymap: Localisation | None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """bilby's readers call the class with a file's contents, which hold no summary or map."""
        return TitledResult(**kwargs) if "posterior" in kwargs else super().__new__(cls)

    def __init__(
        self, result: Any, likelihood: ArrayLikelihood, _rivals: Rivals | None = None
    ) -> None:
        self.__dict__ = dict(vars(result))
        other = _rivals.other if _rivals else binary_elsewhere(result, likelihood)
        exact = None
        if isinstance(likelihood, FreeNoiseLikelihood):
            exact = likelihood._posterior_of(result)
        skymap, self.summary = _summarise(result, likelihood, exact, other)
        self.skymap = None
        if skymap is not None:
            self.skymap = Localisation(skymap, self.summary, likelihood.array, exact)

    def __copy__(self) -> TitledResult:
        """bilby reweights a copy, of which the summary and the map would no longer be true."""
        plain = TitledResult.__new__(TitledResult)
        plain.__dict__ = {k: v for k, v in vars(self).items() if k not in ("summary", "skymap")}
        return plain

    def rows(self) -> list[Row]:
        return [*super().rows(), *_rows(self.summary, self.priors)]

    def _corner(self) -> Figure:
        from bilby_nullstream.plot.corner import plot_corner

        varying = {name: self.posterior[name].to_numpy() for name in varying_parameters(self)}
        truth = self.summary.details.get("truth")
        return plot_corner({self.sampler: varying}, list(varying), truth)

    def _attributes(self) -> dict[str, Any]:
        """bilby's own file has the rest."""
        names = ("summary", "skymap", "posterior", "sampler", "log_bayes_factor", "log_evidence")
        return {name: getattr(self, name) for name in names}

    def _write_other_files(self, folder: Path, command_line: str | None) -> None:
        super()._write_other_files(folder, command_line)
        save_bilby_file(self, folder)


def save_bilby_file(result: Any, folder: PathLike) -> None:
    """Write bilby's JSON whole or not at all."""
    name = f"{result.label}_result"
    with staged_folder(folder) as scratch:
        result.save_to_file(str(scratch / f"{name}.json"), extension="json")
        # After any failure, bilby leaves the broken file and tries a pickle.
        if any(scratch.glob("*.pkl")):
            (scratch / f"{name}.json").unlink(missing_ok=True)
            warnings.warn(f"bilby could not write {name}.json, so it wrote a pickle", stacklevel=2)


def varying_parameters(result: Any) -> list[str]:
    """The parameters, ours first, that the posterior holds and does not fix."""
    posterior, names = result.posterior, dict.fromkeys([*LABELS, *result.search_parameter_keys])
    return [name for name in names if name in posterior and posterior[name].nunique() > 1]


def _summarise(
    result: Any,
    likelihood: ArrayLikelihood,
    exact: SampledPosterior | None,
    other: OtherBinary | None,
) -> tuple[SkyMap | None, Summary]:
    """``exact`` lies behind a ``FreeNoiseLikelihood``'s result. A fixed position has no map."""
    posterior, priors, varying = result.posterior, result.priors, varying_parameters(result)
    is_free = {"ra", "dec"} <= set(varying)
    has_enough = is_free and posterior["ra"].nunique() >= MIN_SAMPLES
    skymap = SkyMap.from_result(result) if has_enough else None
    log_b = float(result.log_bayes_factor) if np.isfinite(result.log_bayes_factor) else None
    error = None if log_b is None else float(result.log_evidence_err)
    doubts, array = _too_few(posterior[varying]), likelihood.array
    if is_free and not has_enough:
        doubts.append("that is too few for a map, so the position is only that of the commonest")
    doubts += result.meta_data.get("sampler_warnings", [])
    assumed, details = [], {}
    prior = None
    usual: dict[str, Any] = {}
    if exact:
        if log_b is not None:
            details["evidences"] = noise_evidences(exact, np.random.default_rng(0))
        with suppress(InputError):
            own = prior_adapter.amplitude_prior(priors)
            usual = {name: log_b for name, standard in _USUAL.items() if standard == own}
    is_binary = getattr(likelihood, "source_function", evolving_binary) in _BINARIES
    if isinstance(likelihood, NullStreamLikelihood):
        if "chirp_mass" in posterior:
            doubts += caveats.frequency_drifts(
                posterior["chirp_mass"], posterior["frequency"], array.span
            )
        with suppress(InputError):  # priors that only a Markov chain can use
            prior = prior_adapter.amplitude_prior(priors).prior if "amplitude" in priors else None
        with suppress(InputError):
            for name, usual_prior in _USUAL.items():
                known = usual_prior.prior == prior and result.sampler == "nullstream"
                usual[name] = (
                    log_b if known else _exact(likelihood, priors, usual_prior).draws.log_total
                )
            if result.sampler != "nullstream":
                doubts += _unconverged(result, likelihood, priors)
    evidence = usual.get("log_uniform", log_b)
    is_absent = evidence is not None and evidence < EVIDENCE_THRESHOLD
    doubts += _pinned(posterior, priors, is_absent)
    if is_absent:  # what is not seen has no distance
        varying = [name for name in varying if name != "luminosity_distance"]
    if skymap is not None and "frequency" in varying:
        skymap.meta["frequency_range"] = posterior["frequency"].quantile([0.05, 0.95]).tolist()
    direction = None if skymap is not None else (_mode(posterior["ra"]), _mode(posterior["dec"]))
    frequency = _mode(posterior["frequency"]) if is_binary else math.nan
    if other and other.left is not None:
        doubts.append(
            f"there is evidence for another binary, at {other.frequency * 1e9:.4g} nHz (ln B = "
            f"{other.log_bayes_factor:.1f}), which this likelihood lacks and may be misled by. "
            "Given the array in place of a likelihood, `sample` takes it out"
        )
        other = None
    rivals = None
    if exact:
        rivals = rivals_of(exact, frequency, rival_amplitudes(priors), other)
    elif log_b is not None and not is_binary:
        assumed.append("no one pulsar holds up the evidence: that is not checked for this waveform")
    elif log_b is not None and not isinstance(likelihood, NullStreamLikelihood):
        assumed.append("any dropout takes from ln B what each pulsar adds to an Earth term's")
    frequencies = posterior["frequency"].to_numpy() if is_binary else np.array([1 / array.span])
    signal = CircularBinary(bool(likelihood.meta_data.get("pulsar_term")))
    summary = summarise(
        exact or _stand_in(array, frequencies, direction),
        None if skymap is None else Mapped(skymap),
        frequency,
        prior=prior,
        reported=Reported(
            signal, log_b, error, **usual, direction=direction, is_like_ours=is_binary
        ),
        rivals=rivals,
        fixed_frequency="frequency" not in varying,
        warnings=doubts,
        assumptions=assumed,
        settings={"sampler": result.sampler, "priors": {k: repr(p) for k, p in priors.items()}},
        details={
            **details,
            "result_file": f"{result.label}_result.json",
            "samples": len(posterior),
            "log_bayes_factor_error": error,
            "quantiles_5_50_95": {
                name: np.quantile(posterior[name], [0.05, 0.5, 0.95]).tolist()
                for name in ("frequency", *SIZES, *PAIR)
                if name in varying
            },
            "upper_limit_95": _upper_limit(posterior, priors),
        },
    )
    return skymap, summary


def _stand_in(
    array: PulsarArray, frequencies: Array, direction: tuple[float, float] | None
) -> Posterior:
    """An Earth term's posterior, at frequencies that stand for equal parts of the samples."""
    levels = (np.arange(_RECHECKED_FREQUENCIES) + 0.5) / _RECHECKED_FREQUENCIES
    chosen = np.unique(np.quantile(frequencies, levels, method="nearest"))
    prior = SourcePrior.isotropic(chosen[0], AmplitudePrior.log_uniform())
    if direction is not None:
        prior = prior.with_values(ra=direction[0], dec=direction[1])
    search = Search(chosen, np.zeros(len(chosen), bool), False) if len(chosen) > 1 else None
    return solve(Model(array, EARTH_TERM), prior, np.random.default_rng(0), search=search)


def _exact(
    likelihood: NullStreamLikelihood, priors: Any, amplitudes: ScaledAmplitudePrior
) -> SamplerRun:
    """Draws under this run's priors on position and frequency, if the exact sampler takes them."""
    prior_adapter.check_independent(priors, COORDINATES, "the exact sampler")
    return likelihood._exact_draws(priors, amplitudes)(1000, np.random.default_rng(0))


def _unconverged(result: Any, likelihood: NullStreamLikelihood, priors: Any) -> list[str]:
    """A warning, if a sampler's positions or frequencies are plainly not the exact posterior's."""
    prior_adapter.check_independent(priors, priors, "the exact sampler")
    for name in ANGLES:
        prior_adapter.check_isotropic(name, priors.get(name))
    exact = _exact(likelihood, priors, prior_adapter.amplitude_prior(priors)).draws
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
    return [f"there are only {count} distinct samples, so the posterior is rough"]


def _loudness(priors: Any) -> str | None:
    """The sampled parameter that sets the signal's strength, and so could have an upper limit."""
    free = [name for name in SIZES[:2] if prior_adapter.is_free(priors.get(name))]
    return free[0] if free else None


def _upper_limit(posterior: Any, priors: Any) -> dict[str, float]:
    """Only a flat prior gives one. Under a log-uniform prior, it moves with the lower bound."""
    name = _loudness(priors)
    is_flat = name is not None and type(priors[name]) is Uniform and name in posterior
    return {str(name): float(posterior[name].quantile(0.95))} if is_flat else {}


def _pinned(posterior: Any, priors: Any, is_absent: bool) -> list[str]:
    """Angles are left out where their priors hold every value that they can have.

    So is the faint end of a size with an upper limit, of a binary that ``is_absent``, and of a
    background: whatever is not seen lies against that bound.
    """
    bounds = {
        name: Bounds(prior.minimum, prior.maximum, isinstance(prior, LogUniform | InducedChirpMass))
        for name, prior in priors.items()
        if prior_adapter.is_free(prior)
        and prior.boundary != "periodic"
        and prior.maximum - prior.minimum < 0.999 * _WHOLE_RANGES.get(name, math.inf)
    }
    for name, end in [("cos_iota", 1.0), ("dec", math.pi / 2)]:
        if name in bounds:
            low, high = (x if abs(x) < 0.999 * end else x * math.inf for x in bounds[name][:2])
            bounds[name] = Bounds(low, high)
    limits = _upper_limit(posterior, priors)
    for name in bounds.keys() & {*limits, *(SIZES if is_absent else ()), BACKGROUND_PARAMETERS[0]}:
        own, is_distance = bounds[name], name == "luminosity_distance"
        bounds[name] = own._replace(high=math.inf) if is_distance else own._replace(low=0.0)
    return pinned_at_bounds(posterior, bounds, limits=limits)


def _rows(summary: Summary, priors: Any) -> Iterator[Row]:
    details = summary.details
    if loudness := _loudness(priors):
        (_, _, form, unit), label = INTERVALS[loudness], loudness.replace("_", " ")
        if limit := details["upper_limit_95"].get(loudness):
            is_strain = loudness == "amplitude" and not math.isnan(summary.frequency)
            strain = f", so h < {limit / 2:{form}}" * is_strain
            yield "Upper limit", f"{label} < {limit:{form}}{unit} (95%, flat prior){strain}"
        else:
            text = f"none: the {label}'s prior is not flat, so its 95% bound is no upper "
            yield "Upper limit", text + "limit. For one, give it a Uniform prior"
    yield "Priors", "; ".join(f"{k} {prior_adapter.describe(prior)}" for k, prior in priors.items())
    text = f"{summary.settings['sampler']}, {details['samples']:,} samples"
    if (error := details["log_bayes_factor_error"]) is not None:
        text += f", ln B = {summary.log_bayes_factor:.2f} ± {error:.2g} under these priors"
    yield "Sampler", text
