"""What a sky map says, what it assumes, and whether to believe it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bilby_nullstream._text import (
    area_text,
    counted,
    listing,
    number_text,
    p_value_text,
    position_text,
)
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.model.posterior import Posterior
from bilby_nullstream.model.signal import Signal
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.report.layout import Row
from bilby_nullstream.results import caveats
from bilby_nullstream.results.connection import (
    connection_assumed,
    connection_doubts,
    connection_row,
)
from bilby_nullstream.results.objections import Rivals, check_detection
from bilby_nullstream.results.result import data_identity, data_mark, emit
from bilby_nullstream.results.truth import injected_rows, true_values, truth_beside
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.earth_term.likelihood import EarthTermLikelihood
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.distance import DISTANCE_FROM_PRIOR
from bilby_nullstream.sky.refinement import UNRESOLVED
from bilby_nullstream.sky.skymap import SkyMap

_FINEST_SEARCH_ORDER = 8
# A flat map whose probability is spread this thinly needs no adaptive one to check it.
_MOST_IN_A_FINE_PIXEL = 0.005
_FROM_THE_MAP = ("distance_from_prior", "area_90_error", "phase_connection")
_OF_THE_DATA = ("data", "data_name", "simulated", "injected", "checksums")
_NO_STRAIN = ("Amplitude", 1, ".3g", "")  # of a signal that is no binary
INTERVALS = {
    "frequency": ("Median f", 1e9, ".5g", " nHz"),
    "amplitude": ("Strain h", 0.5, ".3g", ""),
    "chirp_mass": ("Chirp mass", 1, ".3g", " solar masses"),
    "total_mass": ("Total mass", 1, ".3g", " solar masses"),
    "mass_ratio": ("Mass ratio", 1, ".3g", ""),
    "eccentricity": ("Eccentricity", 1, ".3f", ""),
    "luminosity_distance": ("Distance", 1, ".4g", " Mpc"),
}
_NOISE_MODELS = {
    "pulsar_noise": "pulsar noise alone",
    "uncorrelated_background": "with an uncorrelated background",
    "correlated_background": "with a correlated background",
}


@dataclass(frozen=True)
class Summary:
    """The contents of summary.json. What was not computed is None, or NaN for a test.

    Attributes
    ----------
    frequency : float
        In Hz: the one that was given, or else the most probable.
    log_bayes_factor : float or None
        ln B of a binary against noise, under the result's own prior.
    log_bayes_factor_log_uniform, log_bayes_factor_flat : float or None
        ln B under the two standard amplitude priors, whatever the result's own: log-uniform from
        2e-18 to 2e-11, and flat from 0 to 1e-12.
    area_50, area_90 : float or None
        The smallest regions that hold that much probability, in deg².
    peak_ra, peak_dec : float
        The most probable position, in degrees.
    two_fe : float
        The largest 2Fe on the sky.
    null_chi2, null_dof, null_p_value : float, int, float
        The null test at the peak.
    has_evidence : bool
        Whether ln B is 3 or more, under the standard log-uniform prior where that is known.
    warnings, assumptions, notes, settings
        As in :class:`Result`.
    details : dict
        Whatever else the analysis found.
    log_bayes_factor_error : float or None
        The Monte Carlo standard error of ln B, if it was sampled.
    p_value, p_value_error : float or None
        How often simulated noise gives a search's ln B, or else how often scrambles do. With no
        error, no trial was as loud, and the p-value is an upper bound.
    """

    frequency: float
    log_bayes_factor: float | None
    log_bayes_factor_log_uniform: float | None
    log_bayes_factor_flat: float | None
    area_50: float | None
    area_90: float | None
    peak_ra: float
    peak_dec: float
    two_fe: float
    null_chi2: float
    null_dof: int
    null_p_value: float
    has_evidence: bool
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    details: dict[str, Any]
    log_bayes_factor_error: float | None = None
    p_value: float | None = None
    p_value_error: float | None = None

    @property
    def objections(self) -> tuple[str, ...]:
        """Why the evidence is no detection: an imitator, a binary elsewhere, or one pulsar."""
        return tuple(self.details.get("objections", ()))

    @property
    def detected(self) -> bool:
        """Whether there is evidence, and it has passed every check that was made of it."""
        return bool(self.has_evidence and self.details.get("detected", True))

    @property
    def is_undecided(self) -> bool:
        """Whether all that keeps it from being detected is an imitator that fits about as well."""
        return (self.details.get("imitators") or {}).get("verdict") == "cannot tell"

    def rows(self) -> list[Row]:
        """The findings, as they are printed.

        Returns
        -------
        list of (str, str)
            A label and its text.
        """
        return [*_result_rows(self), *_noise_rows(self.details, self.settings["signal"])]


class Reported(NamedTuple):
    """The evidence to quote: a posterior's own, or another sampler's that it stands in for.

    ``log_uniform`` and ``flat`` are ln B under the standard amplitude priors, where they are known.
    A fixed position has a ``direction`` and no map. Unless the signal ``is_like_ours``, nothing
    is known of what it leaves in each pulsar, or of what each adds to the evidence.
    """

    signal: Signal
    log_bayes_factor: float | None
    error: float | None
    log_uniform: float | None = None
    flat: float | None = None
    direction: tuple[float, float] | None = None
    is_like_ours: bool = True

    @property
    def evidence(self) -> float | None:
        """The ln B that a detection is judged by."""
        return self.log_bayes_factor if self.log_uniform is None else self.log_uniform


class Mapped(NamedTuple):
    """A map, and the adaptive one if its pixels are too coarse."""

    skymap: SkyMap
    resolved: SkyMap | None = None


def mapped(posterior: Posterior, nside: int | None) -> Mapped:
    """Flat at ``nside``, or else adaptive."""
    skymap = posterior.skymap(nside)
    if nside is None or skymap.probability.max() < _MOST_IN_A_FINE_PIXEL:
        return Mapped(skymap)
    resolved = posterior.skymap()
    return Mapped(skymap, resolved if caveats.coarse_pixels(skymap, resolved) else None)


def summarise(
    posterior: Posterior,
    maps: Mapped | None,
    frequency: float,
    *,
    prior: AmplitudePrior | None = None,
    reported: Reported | None = None,
    rivals: Rivals | None = None,
    fixed_frequency: bool = False,
    warnings: Sequence[str] = (),
    assumptions: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    details: Mapping[str, Any] | None = None,
) -> Summary:
    """Check a result against its data, record it in the map's ``meta``, and emit its warnings.

    ``frequency`` is NaN for a signal that is no sinusoid, which gets none of a sinusoid's tests.
    Evidence is a detection only if it survives a dropout and any ``rivals``.
    ``warnings``, ``assumptions`` and ``details`` are added to those that are found here.
    """
    array, (skymap, resolved) = posterior.model.array, maps or (None, None)
    log_uniform = posterior.under(AmplitudePrior.log_uniform())
    if reported is None:
        assert maps is not None
        reported, assumed = _own_report(posterior, log_uniform, maps, prior), posterior.assumptions
        coarse = caveats.coarse_pixels(maps.skymap, resolved) if resolved else []
        warnings = [*posterior.doubts, *posterior.pinned, *coarse, *warnings]
    else:
        assumed = replace(posterior, model=posterior.model.with_signal(reported.signal)).assumptions
    signal, evidence, finest = reported.signal, reported.evidence, resolved or skymap
    ra, dec = reported.direction or (finest.peak if finest else (math.nan, math.nan))
    weighting, null = posterior.likeliest, posterior.null_test(ra, dec, frequency)
    details = {**posterior.details, **(details or {})}

    unconvinced = caveats.lack_of_evidence(evidence, skymap is not None)
    misfits = caveats.noise_misfits(weighting, posterior.explained) if reported.is_like_ours else []
    two_fe, blind, of_fit = math.nan, [], []
    if not math.isnan(frequency):
        peak = _EarthTermPeak.of(weighting, frequency, skymap, (ra, dec))
        two_fe, blind = peak.two_fe, caveats.blindness(weighting, frequency)
        of_fit = caveats.failed_null_test(null) if signal.has_null_streams and null else []
        if not (blind or rivals):  # rivals are a fuller test of the same things
            of_fit += peak.doubts(prior, fixed_frequency and not unconvinced)
        assumed += [caveats.known_frequency(frequency)] if fixed_frequency else []

    objections, outliers = [], []
    if evidence is not None and not unconvinced and reported.is_like_ours:
        checks = check_detection([log_uniform or posterior], evidence, rivals)
        objections, outliers = checks.objections, checks.outlier_warnings
        misfits = [] if checks.has_misfit else misfits  # which an objection then names
        details.update(checks.details, detected=details.get("detected", True) and not objections)

    meta = {} if skymap is None else skymap.meta
    doubts = [*objections, *unconvinced, *blind, *misfits, *of_fit, *outliers]
    doubts += [UNRESOLVED] if meta.get("unresolved") else []
    assumed += [DISTANCE_FROM_PRIOR] if meta.get("distance_from_prior") else []
    if tied := meta.get("phase_connection"):
        doubts += connection_doubts(tied)
        assumed.insert(1, connection_assumed(tied))
    details |= {name: meta[name] for name in _FROM_THE_MAP if name in meta}
    details |= truth_beside(array, frequency, skymap)
    summary = Summary(
        frequency=frequency,
        log_bayes_factor=reported.log_bayes_factor,
        log_bayes_factor_log_uniform=reported.log_uniform,
        log_bayes_factor_flat=reported.flat,
        area_50=None if skymap is None else skymap.credible_area(0.5),
        area_90=None if skymap is None else skymap.credible_area(0.9),
        peak_ra=float(np.degrees(ra)),
        peak_dec=float(np.degrees(dec)),
        two_fe=two_fe,
        null_chi2=null.chi2 if null else math.nan,
        null_dof=null.dof if null else 0,
        null_p_value=null.p_value if null else math.nan,
        has_evidence=not unconvinced,
        warnings=tuple(dict.fromkeys([*doubts, *warnings, *array.warnings])),
        assumptions=(*assumed, *assumptions),
        notes=array.notes,
        settings={
            **data_settings(array),
            "amplitude_prior": prior,
            "signal": signal.name,
            **(settings or {}),
        },
        details=details,
        log_bayes_factor_error=reported.error,
    )
    meta.update(_header(summary, array, prior), **signal.settings)
    emit(summary.warnings)
    return summary


def _own_report(
    posterior: Posterior, log_uniform: Posterior | None, maps: Mapped, prior: AmplitudePrior | None
) -> Reported:
    def under(standard: AmplitudePrior, other: Posterior | None) -> float | None:
        if prior == standard:
            return (maps.resolved or maps.skymap).log_bayes_factor
        return other.log_bayes_factor if other else None

    return Reported(
        posterior.model.signal,
        maps.skymap.log_bayes_factor,
        posterior.error,
        under(AmplitudePrior.log_uniform(), log_uniform),
        under(AmplitudePrior.flat(), posterior.under(AmplitudePrior.flat())),
    )


class _EarthTermPeak(NamedTuple):
    """The largest 2Fe in a map's pixels or in one more direction, and where it is."""

    weighting: InnerProduct
    likelihood: EarthTermLikelihood
    two_fe: float
    direction: tuple[float, float]

    @classmethod
    def of(
        cls,
        weighting: InnerProduct,
        frequency: float,
        skymap: SkyMap | None,
        direction: tuple[float, float],
    ) -> "_EarthTermPeak":
        likelihood = EarthTermLikelihood(weighting.products(frequency), weighting.array.positions)
        uniq = np.empty(0, np.int64) if skymap is None else skymap.uniq
        if len(uniq) > 12 * 4**_FINEST_SEARCH_ORDER:
            uniq = pixels.whole_sky(_FINEST_SEARCH_ORDER)
        centres = np.array(pixels.centres(uniq)) if len(uniq) else np.empty((2, 0))
        ra, dec = np.column_stack([centres, np.array(direction)])
        two_fe = likelihood.two_fe(ra, dec)
        best = two_fe.argmax()
        return cls(weighting, likelihood, float(two_fe[best]), (float(ra[best]), float(dec[best])))

    def doubts(self, prior: AmplitudePrior | None, tries_nearby: bool) -> list[str]:
        """Whether it lies outside the amplitude's prior, or is louder at a frequency close by."""
        weighting, likelihood, _, direction = self
        found = caveats.amplitude_outside(prior, likelihood, *direction) if prior else []
        if tries_nearby:
            found += caveats.better_frequency(weighting, likelihood.products.frequency, *direction)
        return found


def limit_details(posterior: Posterior) -> dict[str, Any]:
    """The 95% upper limit on the amplitude, for a summary."""
    limit, set_by_prior, error, _ = posterior.upper_limit()
    found = {
        "amplitude": float(limit),
        "error": float(error or 0),
        "set_by_prior": bool(set_by_prior),
    }
    return {"amplitude_limit_95": found}


def data_settings(array: PulsarArray) -> dict[str, Any]:
    """What a result's ``settings`` say of its data."""
    return {
        **data_identity(array),
        "data_mark": data_mark(array),
        "pulsars": array.names,
        "span": array.span,
        "injected": [true_values(one, array.reference_time) for one in array.injected],
        "reference_mjd": array.reference_time / DAY,
        "background": array.background,
        "red_noise": array.red_noise,
        "shared_errors": array.shared_errors,
        "fitted_pulsars": array.mending.fitted,
        "outliers_left_out": dict(array.mending.outliers),
    }


def data_rows(settings: Mapping[str, Any]) -> Iterator[Row]:
    """The data, and what was done to their noise, from a result's ``settings``."""
    yield "Data", settings["data"]
    yield from injected_rows(settings)
    if fitted := settings.get("fitted_pulsars"):
        is_all = len(fitted) == len(settings["pulsars"])
        yield "Noise", f"fitted to the data for {'every pulsar' if is_all else listing(fitted)}"
    if outliers := settings.get("outliers_left_out"):
        most_first = sorted(outliers, key=lambda name: -outliers[name])
        named = listing(f"{outliers[name]} of {name}" for name in most_first)
        yield "Outliers", f"{counted(sum(outliers.values()), 'TOA')} left out: {named}"


def _header(summary: Summary, array: PulsarArray, prior: AmplitudePrior | None) -> dict[str, Any]:
    """A FITS file travels alone, so it carries its own caveats."""
    return {
        **({} if math.isnan(summary.frequency) else {"frequency": summary.frequency}),
        "reference_time": array.reference_time,
        **({"prior": str(prior)} if prior else {}),
        "has_evidence": summary.has_evidence,
        "detected": summary.detected,
        "warnings": list(summary.warnings),
        "data": {name: summary.settings[name] for name in _OF_THE_DATA},
    }


def _result_rows(summary: Summary) -> Iterator[Row]:
    yield from data_rows(summary.settings)
    if is_sinusoid := not math.isnan(summary.frequency):
        yield "Frequency", f"{summary.frequency * 1e9:.5g} nHz"
    yield "Evidence", _evidence(summary)
    if "objections" in summary.details:
        name, left = min(summary.details["dropout"].items(), key=lambda item: item[1])
        yield "Dropout", f"ln B = {left:.1f} without {name}, which adds the most"
    if summary.detected and (imitators := summary.details.get("imitators")):
        yield "Imitators", imitators["reason"]
    if is_sinusoid:
        yield "Largest 2Fe", f"{summary.two_fe:.1f}"
    position = position_text(summary.peak_ra, summary.peak_dec)
    if summary.area_50 is None or summary.area_90 is None:
        yield "Position", f"{position} (fixed)"
    else:
        yield "Peak", position
        error = summary.details.get("area_90_error")
        level = f"90%, Monte Carlo error {number_text(float(f'{error:.2g}'))}" if error else "90%"
        yield "Area", f"{area_text(summary.area_90)} ({level}), {area_text(summary.area_50)} (50%)"
    if tied := summary.details.get("phase_connection"):
        yield connection_row(tied)
    if "searched_area" in (truth := summary.details.get("truth", {})):
        searched = f"{area_text(truth['searched_area'])}, {truth['searched_probability']:.0%}"
        yield "Found within", f"{searched} of the map"
    # With no evidence these are only the prior's, less what would have been seen.
    measured = summary.details.get("quantiles_5_50_95", {}) if summary.has_evidence else {}
    for name, quantiles in measured.items():
        is_strain = is_sinusoid or name != "amplitude"
        label, factor, form, unit = INTERVALS[name] if is_strain else _NO_STRAIN
        low, median, high = (format(factor * value, form) for value in quantiles)
        true = f"; injected {factor * truth[name]:{form}}" if name in truth else ""
        yield label, f"{median}{unit} ({low} to {high}, 90%){true}"
    if limit := summary.details.get("amplitude_limit_95"):
        text = f"amplitude < {limit['amplitude']:.3g} ± {limit['error']:.2g} (95%, flat prior)"
        yield "Upper limit", text + (", which the prior's bounds set" * limit["set_by_prior"])
    if not math.isnan(summary.null_chi2) and (is_sinusoid or summary.has_evidence):
        null = f"χ² = {summary.null_chi2:.1f} for {summary.null_dof} degrees of freedom"
        yield "Null test", f"{null}, {p_value_text(summary.null_p_value)}"


def _evidence(summary: Summary) -> str:
    known = {
        "log-uniform prior": summary.log_bayes_factor_log_uniform,
        "flat prior": summary.log_bayes_factor_flat,
    }
    if summary.log_bayes_factor not in known.values():
        known = {"this prior": summary.log_bayes_factor, **known}
    error = f" ± {summary.log_bayes_factor_error:.2f}" if summary.log_bayes_factor_error else ""
    values = [
        f"{value:.2f}{error if value == summary.log_bayes_factor else ''} ({name})"
        for name, value in known.items()
        if value is not None
    ]
    if not values:
        return "not computed"
    if len(values) == 1 and summary.settings.get("amplitude_prior") is None:
        values = [values[0].removesuffix(" (this prior)")]  # there is none to tell it from
    if summary.objections:
        reasons = ". Also, ".join(summary.objections)
        verdict = "a candidate, but no detection" if summary.is_undecided else "no detection"
        return f"{verdict}, since {reasons}. As modelled, ln B = {', '.join(values)}"
    verdict = "a signal is favoured" if summary.has_evidence else "no evidence for a signal"
    return f"{verdict}: ln B = {', '.join(values)}"


def evidence_rows(details: Mapping[str, Any]) -> Iterator[Row]:
    """Each noise model's evidence, if a summary's ``details`` compare any."""
    if len(evidences := details.get("evidences", {})) > 1:
        yield "Evidences", "the logarithm of each model's evidence over that of pulsar noise alone:"
        for name, cases in evidences.items():
            without, with_it = (
                f"{value:.2f}" + (f" ± {error:.2f}" if error else "")
                for value, error in cases.values()
            )
            yield "", f"{_NOISE_MODELS[name]}: {without} without the signal, {with_it} with it"


def _noise_rows(details: dict[str, Any], signal: str) -> Iterator[Row]:
    for name, marginal in details.get("background_posterior", {}).items():
        symbol = "slope" if name == "gamma" else "log10 A"
        for case, (lower, median, upper) in [
            (f"without {signal}", marginal.without_binary),
            (f"with {signal}", marginal.with_binary),
        ]:
            yield "Background", f"{symbol} = {median:.2f} ({lower:.2f} to {upper:.2f}, 90%) {case}"
    for case, modes in details.get("background_spectrum", {}).items():
        medians = ", ".join(f"{median:.1f}" for _, median, _ in modes)
        yield "Background", f"each mode's median log10 A, {case.split('_')[0]} {signal}: {medians}"
    yield from evidence_rows(details)
    if "reweighting_efficiency" in details:
        effective = details["effective_draws"]
        made = effective / details["reweighting_efficiency"]
        yield "Draws", f"{made:,.0f} weighted ones, worth {effective:,.0f} of equal weight"
    if "noise_draws" in details:
        worth = f"worth {details['effective_noise_draws']:.1f} or more of equal weight"
        yield "Noise draws", f"{details['noise_draws']} for each pulsar, {worth}"
