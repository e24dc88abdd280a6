"""A candidate under each wider model of the noise that the search did not use."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from astropy.table import Table

from bilby_nullstream.data.noise_model import FREE_SLOPES, FreeBackground
from bilby_nullstream.inference.checks.shared_errors import with_shared_errors
from bilby_nullstream.inference.solve.solve import QUICK, solve
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.physics.correlations import PATTERNS
from bilby_nullstream.report.layout import PrintedTable
from bilby_nullstream.results.tables import described_table

_SEED_KEY = 26  # apart from those of a search's own steps
_COLUMNS = {
    "model": (None, ""),
    "log_bayes_factor": (None, "of a binary at the candidate's frequency, in that noise"),
    "log_bayes_factor_error": (None, "its Monte Carlo error"),
    "area_90": ("deg2", "from few draws, which widen a map somewhat"),
    "peak_credible_level": (None, "the credible level of the search's peak in this map"),
    "rough": (None, "the sampler had doubts"),
}
_PRINTED = {
    "model": ("noise model", "s"),
    "log_bayes_factor": ("ln B", ".1f"),
    "log_bayes_factor_error": ("±", ".1f"),
    "area_90": ("90% area (deg²)", ",.1f"),
    "peak_credible_level": ("level of the peak", ".0%"),
    "rough": ("rough", "s"),
}


def under_variants(
    posterior: Posterior, peak: tuple[float, float], seed: int, stages: Stages
) -> Table:
    """A row for the ``posterior``'s own model, and one for each variant. ``peak`` is in radians."""
    rows = [_row("as searched", posterior, peak)]
    for number, (name, model) in enumerate(_variants(posterior.model, posterior.prior)):
        rng, own = job_rng(seed, _SEED_KEY, number), stages.apart("variant", name)
        rows.append(_row(name, solve(model, posterior.prior, rng, QUICK, stages=own), peak))
    return described_table(dict(zip(_COLUMNS, zip(*rows, strict=True), strict=True)), _COLUMNS)


def _variants(model: Model, prior: SourcePrior) -> Iterator[tuple[str, Model]]:
    array, free = model.array, model.array.background
    for kind, pattern in PATTERNS.items():
        if kind not in [one.kind for one in array.shared_errors]:
            yield f"with {pattern.name}", with_shared_errors(model, {kind: True}, prior)
    if isinstance(free, FreeBackground) and not (free.free_spectrum or np.ndim(free.gamma)):
        for name, wider in [
            ("slope", replace(free, gamma=FREE_SLOPES)),
            ("spectrum", replace(free, free_spectrum=True)),
        ]:
            changed = replace(model, array=replace(array, background=wider))
            yield f"with a background of free {name}", changed


def _row(name: str, posterior: Posterior, peak: tuple[float, float]) -> tuple[object, ...]:
    skymap = posterior.skymap()
    level = float(skymap.crossmatch(*peak).searched_probability)
    evidence = posterior.log_bayes_factor, posterior.error or 0.0
    return name, *evidence, skymap.credible_area(0.9), level, bool(posterior.doubts)


def printed_variants(table: Table) -> PrintedTable:
    return PrintedTable("The candidate in other models of the noise", table, _PRINTED, "variants")


def variants_in_words(table: Table) -> str:
    """Whether the evidence holds in them all."""
    least = table[1 + int(np.argmin(table["log_bayes_factor"][1:]))]
    found = f"ln B = {least['log_bayes_factor']:.1f} {least['model']}"
    if least["log_bayes_factor"] < EVIDENCE_THRESHOLD:
        return f"The evidence depends on the noise model: at its own frequency, {found}."
    return f"The evidence holds in {len(table) - 1} wider noise models. The least is {found}."
