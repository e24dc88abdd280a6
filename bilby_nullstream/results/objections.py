"""Why evidence for a signal may be no detection: a rival, a misfit, or one pulsar."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import option
from bilby_nullstream._text import counted, listing
from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import FREE_SLOPES
from bilby_nullstream.inference.checks.background import explained_by_background, explained_by_slope
from bilby_nullstream.inference.checks.model_comparison import BayesFactors, against_imitators
from bilby_nullstream.inference.search.harmonics import at_loudest_harmonic
from bilby_nullstream.inference.search.other_binary import OtherBinary
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.noise.outliers import OUTLIER_SIGMAS, Outliers, find_outliers
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior

WORST_FIT = 2.0  # χ² per degree of freedom
_CARRIED = 0.9  # of the evidence that the pulsars add, one by one
_COLUMNS = {
    "name": (None, ""),
    "log_bayes_factor_without": (None, "of the candidate, with this pulsar left out"),
    "chi2_per_dof": (None, "of this pulsar, with the signal removed"),
}


class Rivals(NamedTuple):
    """Any ``other`` binary that could explain a candidate, and how to try its ``imitators``."""

    other: OtherBinary | None = None
    imitators: Callable[[], BayesFactors] | None = None


def rivals_of(
    posterior: Posterior, frequency: float, prior: AmplitudePrior | None, other: OtherBinary | None
) -> Rivals:
    """The imitators have the amplitude's ``prior``, or else the standard one."""
    amplitude = prior or AmplitudePrior.log_uniform()
    return Rivals(
        other, lambda: against_imitators(*at_loudest_harmonic(posterior, frequency), amplitude)
    )


class DetectionChecks(NamedTuple):
    """Each pulsar's ln B ``without`` it and its fit, and what is to be said of them.

    Any one of the ``objections`` rules out a detection. The gravest is first. The imitators'
    ``comparison`` is given only if there is no other.
    """

    log_bayes_factor: float
    without: dict[str, float]
    chi2_per_dof: dict[str, float]
    objections: list[str]
    has_misfit: bool
    outlier_warnings: list[str]
    other: OtherBinary | None
    comparison: BayesFactors | None

    @property
    def details(self) -> dict[str, Any]:
        """For a summary."""
        other, comparison = self.other, self.comparison
        return {
            "other_binary": other
            and {"frequency": other.frequency, "log_bayes_factor": other.log_bayes_factor},
            "imitators": comparison
            and {
                "verdict": comparison.verdict,
                "reason": comparison.reason,
                "margin": comparison.margin,
                "log_bayes_factors": comparison.log_bayes_factors,
            },
            "dropout": self.without,
            "log_bayes_factor_with_all": self.log_bayes_factor,
            "chi2_per_dof": self.chi2_per_dof,
            "objections": self.objections,
        }


def check_detection(
    posteriors: Sequence[Posterior],
    log_bayes_factor: float,
    rivals: Rivals | None = None,
    outliers: Mapping[str, Outliers] | None = None,
) -> DetectionChecks:
    """For a signal that is any of the ``posteriors`` at even odds, of which the first fits best.

    The ``outliers`` are looked for, unless they are given. They raise no objection themselves.
    """
    best, weighting = posteriors[0], posteriors[0].likeliest
    names = weighting.array.names
    without = np.logaddexp.reduce([one.dropout() for one in posteriors])
    without += log_bayes_factor - np.logaddexp.reduce([one.log_bayes_factor for one in posteriors])
    pairs = zip(weighting.fits, best.explained, strict=True)
    fits = [replace(fit, chi2=float(fit.chi2 - share)) for fit, share in pairs]
    ratios = {fit.name: fit.chi2 / max(fit.dof, 1) for fit in fits}
    outliers = find_outliers(weighting.array) if outliers is None else outliers
    other, imitators = rivals or Rivals()
    objections = []
    needed = [p for p in np.argsort(without) if without[p] < EVIDENCE_THRESHOLD]
    if (left := explained_by_background(best, log_bayes_factor, needed)) is not None:
        other = None  # which the same background would have made
        objections.append(
            f"a background explains the evidence: beside one of free amplitude, ln B is "
            f"{left:.1f}. Model it with {option('background', 'free')}"
        )
    carriers = [fits[p] for p in _carriers(log_bayes_factor, without)]
    if misfits := [f.name for f in carriers if ratios[f.name] > WORST_FIT and not f.fits]:
        named = listing([f"{ratios[name]:.3g} in {name}" for name in misfits])
        objections.append(
            "the model does not fit: with the signal removed, χ² per degree of freedom is "
            f"{named}, which {'carry' if misfits[1:] else 'carries'} it (see `inspect`)"
        )
    if needed:
        objections.append(_rests_on({names[p]: without[p] for p in needed}, outliers))
    objections += best.objections
    if not objections and (left := explained_by_slope(best, log_bayes_factor)) is not None:
        other, advice = None, option("gamma", FREE_SLOPES, flag="--background-gamma free")
        objections.append(
            f"a background of another slope explains the evidence: with that free, ln B is "
            f"{left:.1f}. Model it with {advice}"
        )
    comparison = imitators() if imitators and (other or not objections) else None
    if other := unless_imitated(other, comparison):
        objections.insert(0, _explained_by(other, log_bayes_factor))
    if objections:
        comparison = None
    elif comparison and comparison.verdict != "binary":
        objections.append(comparison.reason)
    by_name = dict(zip(names, without.tolist(), strict=True))
    checks = objections, bool(misfits), outlier_warnings(outliers), other, comparison
    return DetectionChecks(log_bayes_factor, by_name, ratios, *checks)


def unless_imitated(
    other: OtherBinary | None, comparison: BayesFactors | None
) -> OtherBinary | None:
    """The other binary, unless an imitator at the candidate's frequency fits better still."""
    best = comparison.log_bayes_factors[comparison.rival] if comparison else -np.inf
    return other if other and other.log_bayes_factor > best else None


def _explained_by(other: OtherBinary, log_bayes_factor: float) -> str:
    if other.is_eccentric:
        return (
            f"the signal is one harmonic of an eccentric binary, whose orbit's frequency is half "
            f"of {other.frequency * 1e9:.4g} nHz (ln B = {other.log_bayes_factor:.1f}). Map that "
            f"frequency with {option('eccentric', True)}"
        )
    is_clear = other.log_bayes_factor > log_bayes_factor + EVIDENCE_THRESHOLD
    where = (
        f"{'elsewhere on the sky, ' if other.is_moved else ''}at {other.frequency * 1e9:.4g} nHz"
    )
    return (
        f"the signal {'is' if is_clear else 'may be'} {where}: a binary there has "
        f"ln B = {other.log_bayes_factor:.1f}, and explains this one"
    )


def _carriers(log_bayes_factor: float, without: Array) -> Array:
    """The fewest pulsars that account for nearly all the evidence, and any that it needs."""
    order = np.argsort(without)
    added = np.maximum(log_bayes_factor - without[order], 0)
    is_among_first = np.cumsum(added) - added < _CARRIED * added.sum()
    return order[is_among_first | (without[order] < EVIDENCE_THRESHOLD)]


def _rests_on(needed: Mapping[str, float], outliers: Mapping[str, Outliers]) -> str:
    each = [
        f"{value:.1f} without {name}"
        + (f" (which has {_outlier_text(outliers[name])})" if name in outliers else "")
        for name, value in needed.items()
    ]
    return f"the evidence rests on one pulsar: ln B is {listing(each)}"


def _outlier_text(outliers: Outliers) -> str:
    """One pulsar's outliers in a few words: ``30 outlying TOAs, up to 11σ``."""
    count, worst = len(outliers.rows), abs(outliers.sigmas).max()
    return f"{counted(count, 'outlying TOA')}, {'at' if count == 1 else 'up to'} {worst:.0f}σ"


def outlier_warnings(outliers: Mapping[str, Outliers]) -> list[str]:
    """What to say beside evidence for a signal, given what ``find_outliers`` found: 0 or 1 line."""
    if not outliers:
        return []
    names = sorted(outliers, key=lambda name: -abs(outliers[name].sigmas).max())
    named = listing((f"{name} has {_outlier_text(outliers[name])}" for name in names), 8, "; ")
    return [
        f"TOAs over {OUTLIER_SIGMAS:g}σ from the noise model can imitate a signal ({named}); "
        f"see whether the evidence remains with {option('drop_outliers', True)}"
    ]


def dropout_tables(details: Mapping[str, Any]) -> dict[str, Table]:
    """A summary's dropout, if it has one, with the pulsar that adds the most first."""
    if "objections" not in details:
        return {}
    names = sorted(details["dropout"], key=details["dropout"].get)
    columns = {
        "name": names,
        "log_bayes_factor_without": [details["dropout"][name] for name in names],
        "chi2_per_dof": [details["chi2_per_dof"][name] for name in names],
    }
    meta = {"log_bayes_factor_with_all": details["log_bayes_factor_with_all"]}
    return {"dropout": described_table(columns, _COLUMNS, meta)}
