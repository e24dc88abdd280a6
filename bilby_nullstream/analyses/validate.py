"""Whether a candidate is a binary."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._text import p_value_text
from bilby_nullstream._threads import thread_map
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import check_frequency, check_seed
from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.inference import fitted_source
from bilby_nullstream.inference.fitted_source import FittedNullTest, FittedStreams
from bilby_nullstream.inference.model_comparison import (
    MODELS,
    Comparison,
    Verdict,
    any_signal,
    compare_models,
)
from bilby_nullstream.inference.noise_ensemble import noise_ensemble
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.executors import Workers, progress_bar
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior, as_amplitude_prior
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.results import caveats
from bilby_nullstream.results.layout import PrintedTable, Row
from bilby_nullstream.results.result import Result, emit
from bilby_nullstream.results.summary import data_settings
from bilby_nullstream.results.tables import described_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LARGE_ERROR = 0.3
_PULSARS = {
    "name": (None, ""),
    "signal_share": (None, "of the best Earth term's 2Fe"),
    "null_share": (None, "of the null χ²"),
    "null_chi2": (None, "2 or less on average, if the data are an Earth term and noise"),
    "log_bayes_factor_without": (None, "of the Earth term, with this pulsar left out"),
    "log_bayes_factor_alone": (None, "of a sinusoid in this pulsar and no other"),
}
_PRINTED_PULSARS = 5
_PRINTED = {
    "name": ("pulsar", "s"),
    "signal_share": ("of the signal", ".0%"),
    "null_share": ("of the null χ²", ".0%"),
    "log_bayes_factor_without": ("Earth-term ln B without it", ".1f"),
}


@dataclass(frozen=True, eq=False)
class Validation(Result):
    """The tests of a candidate: a :class:`Result`, from :func:`validate`.

    Attributes
    ----------
    frequency : float
        In Hz.
    verdict : str
        ``"binary"``, ``"not a binary"``, ``"cannot tell"`` or ``"no signal"``.
    reason : str
        Why, in a sentence.
    margin : float
        ln B of a binary against the best of its imitators and noise.
    log_bayes_factors : dict of str to float
        ln B of each model against noise.
    pulsar_term_error : float
        The numerical error of ln B with pulsar terms.
    null_test : object
        The ``chi2``, ``effective_dof`` and ``p_value`` at the best ``ra`` and ``dec``, in radians.
    pulsars : astropy.table.Table
        A row for each pulsar, with the largest share of the signal first.
    log_bayes_factor_with_all : float
        The Earth term's ln B, to compare with the table's values without each pulsar.
    streams : object
        The fitted signal streams and null streams, which the figure shows.
    """

    frequency: float
    verdict: Verdict
    reason: str
    margin: float
    log_bayes_factors: Mapping[str, float]
    pulsar_term_error: float
    null_test: FittedNullTest
    pulsars: Table
    log_bayes_factor_with_all: float
    streams: FittedStreams
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]

    def rows(self) -> list[Row]:
        return list(_rows(self))

    def printed_tables(self) -> list[PrintedTable]:
        return [PrintedTable("", self.pulsars[:_PRINTED_PULSARS], _PRINTED)]

    def tables(self) -> dict[str, Table]:
        return {"validation": self.pulsars}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.plot.validate import plot_validation

        return {"validation": plot_validation(self, self.settings["span"])}

    def records(self) -> dict[str, Any]:
        test = self.null_test
        in_degrees = {**vars(test), "ra": math.degrees(test.ra), "dec": math.degrees(test.dec)}
        kept = {name: value for name, value in vars(self).items() if name != "pulsars"}
        return {"validation": {**kept, "null_test": in_degrees}}

    def __repr__(self) -> str:
        return f"<Validation at {self.frequency * 1e9:.4g} nHz: {self.verdict}>"


def validate(
    array: PulsarArray,
    frequency: float,
    *,
    prior: AmplitudePrior | str | None = None,
    seed: int | None = 0,
    workers: Workers = 1,
    progress: bool = False,
) -> Validation:
    """Compare a binary of this frequency with its imitators, and test its null streams.

    The verdict rests on the Bayes factors alone, since a real binary's pulsar terms fill the null
    streams. A free background or noise draws are marginalised; the pulsar terms, the streams and
    each pulsar's figures use the most probable noise model.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    prior : AmplitudePrior or str, optional
        The amplitude's prior in every model: a record, ``"flat"`` or ``"log-uniform"`` (default).
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
        They share the noise draws.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Validation
        The verdict, and the Bayes factors and tests behind it.
    """
    frequency, prior = check_frequency(frequency), as_amplitude_prior(prior or "log-uniform")
    check_array(array).check_can_localise()
    seed = check_seed(seed)
    rng, signal = job_rng(seed), partial(any_signal, array.positions, prior)
    noise = noise_ensemble(array, [frequency], signal, workers=workers, progress=progress)
    posterior = SkyPosterior(noise.likeliest.products(frequency), array.positions, prior)
    with progress_bar("tests" if progress else None, 3) as bar:
        comparison = compare_models(noise, prior, rng)
        bar.update()
        null = fitted_source.fitted_null_test(posterior, rng)
        response = antenna_patterns(null.ra, null.dec, array.positions)
        streams = fitted_source.fitted_streams(posterior.products, response)
        bar.update()
        pulsars = _pulsar_table(array, posterior, streams, comparison)
        bar.update()

    blind = caveats.blindness(noise.likeliest, frequency)
    misfits = caveats.noise_misfits(noise.likeliest, posterior.products)
    log_b = comparison.log_bayes_factors
    if max(log_b, key=log_b.__getitem__) == "pulsar_term" and comparison.verdict == "binary":
        misfits = [f"{text}. The cause may be this binary's own pulsar terms" for text in misfits]
    doubts = [
        *blind,
        *misfits,
        *([] if blind else caveats.amplitude_outside(prior, posterior, null.ra, null.dec)),
        *noise.warnings,
        *array.warnings,
    ]
    if comparison.error > _LARGE_ERROR:
        doubts.append("ln B with pulsar terms has not converged, and may be too low")
    emit(doubts)
    return Validation(
        frequency=frequency,
        verdict="cannot tell" if blind else comparison.verdict,
        reason="the data are blind at this frequency" if blind else _reason(comparison, array),
        margin=comparison.margin,
        log_bayes_factors=comparison.log_bayes_factors,
        pulsar_term_error=comparison.error,
        null_test=null,
        pulsars=pulsars,
        log_bayes_factor_with_all=posterior.whole_sky(),
        streams=streams,
        warnings=tuple(doubts),
        assumptions=tuple(_assumptions(array)),
        notes=array.notes,
        settings={**data_settings(array), "amplitude_prior": prior, "seed": seed},
    )


def _pulsar_table(
    array: PulsarArray, posterior: SkyPosterior, streams: FittedStreams, comparison: Comparison
) -> Table:
    def left_out(index: int) -> float:
        return fitted_source.without_pulsar(posterior, index).whole_sky()

    columns = {
        "name": array.names,
        "signal_share": streams.signal_power / (streams.signal_power.sum() or 1.0),
        "null_share": streams.null_power / (streams.null_power.sum() or 1.0),
        "null_chi2": streams.null_power,
        "log_bayes_factor_without": thread_map(left_out, range(len(array))),
        "log_bayes_factor_alone": comparison.single,
    }
    return described_table(columns, _PULSARS)[np.argsort(-streams.signal_power, kind="stable")]


def _reason(comparison: Comparison, array: PulsarArray) -> str:
    rival, lead = MODELS[comparison.rival], abs(comparison.margin)
    if comparison.rival == "single":
        rival = f"a sinusoid in {array.names[int(comparison.single.argmax())]} alone"
    if comparison.log_bayes_factors[comparison.rival] < 0:
        rival = "noise"
    return {
        "no signal": "nothing fits much better than noise alone",
        "binary": f"a binary beats its best rival, {rival}, by ln B = {lead:.1f}",
        "not a binary": f"a binary loses to {rival}, by ln B = {lead:.1f}",
        "cannot tell": f"ln B of a binary against {rival} is only {comparison.margin:.1f}",
    }[comparison.verdict]


def _assumptions(array: PulsarArray) -> Iterator[str]:
    yield "the frequency was known beforehand; `scan` says whether it stands out in a search"
    yield from caveats.assumptions(array, pulsar_term=True)[1:]
    if array.noise_draws or isinstance(array.background, FreeBackground):
        yield (
            "the pulsar terms, the null test and each pulsar's figures use the most probable "
            "noise model"
        )
    if array.background is not None and array.background.correlations == "hd":
        yield "the model with pulsar terms treats the background as uncorrelated"


def _rows(result: Validation) -> Iterator[Row]:
    yield "Data", result.settings["data"]
    yield "Frequency", f"{result.frequency * 1e9:.5g} nHz"
    yield "Verdict", f"{result.verdict.upper()}: {result.reason}"
    width = max(len(f"{value:.1f}") for value in result.log_bayes_factors.values())
    for place, (name, value) in enumerate(result.log_bayes_factors.items()):
        error = f" (±{result.pulsar_term_error:.2f})" if name == "pulsar_term" else ""
        yield "" if place else "ln B", f"{value:{width}.1f}  {MODELS[name]}{error}"
    test = result.null_test
    expected = f"a fitted Earth term leaves {test.effective_dof:.1f}"
    text = f"χ² = {test.chi2:.1f}, where {expected}: {p_value_text(test.p_value)}"
    if test.p_value < caveats.NULL_THRESHOLD:
        text += (
            ". The data are not an Earth term alone, which a real binary's pulsar terms can explain"
        )
    yield "Null test", text
