"""Printing a summary, and writing the three files that go with it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bilby_nullstream._files import atomic_path
from bilby_nullstream._text import area_text, p_value_text, position_text
from bilby_nullstream.cli.printing import Row, print_notes, print_rows
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.source import Source
from bilby_nullstream.inference.source_draws import draws_of
from bilby_nullstream.io.outputs.source_draws import FILE_NAME, write_draws
from bilby_nullstream.io.outputs.summary_json import write_json
from bilby_nullstream.plot.background import plot_background
from bilby_nullstream.results.summary import Summary
from bilby_nullstream.sky.skymap import SkyMap


def write_results(
    outdir: Path,
    skymap: SkyMap | None,
    summary: Summary,
    array: PulsarArray,
    command_line: str,
    source: Any = None,
) -> list[str]:
    """Write skymap.fits, skymap.png and summary.json, all or none, and return their names."""
    names = []
    with ExitStack() as all_or_none:

        def scratch(name: str) -> Path:
            names.append(name)
            return all_or_none.enter_context(atomic_path(outdir / name))

        if skymap is not None:
            skymap.meta["command"] = command_line
            skymap.write(scratch("skymap.fits"))
            skymap.plot(array, source).savefig(scratch("skymap.png"))
        write_json(summary, scratch("summary.json"), command_line)
        if marginals := summary.details.get("background_posterior"):
            plot_background(marginals).savefig(scratch("background.png"))
        draws = None if skymap is None else draws_of(skymap)
        write_draws(draws, outdir, command_line)
    # An earlier run's file would pass for part of this one.
    for name in {"skymap.fits", "skymap.png", "background.png"} - set(names):
        (outdir / name).unlink(missing_ok=True)
    return names if draws is None else [*names, FILE_NAME]


def print_summary(summary: Summary, more: Sequence[Row] = ()) -> None:
    """The result and any ``more`` rows on standard output, and notes on standard error."""
    print_notes(summary.notes)
    print_rows([*_result_rows(summary), *_noise_rows(summary.details), *more])
    print_rows(
        [("" if index else "Assumed", line) for index, line in enumerate(summary.assumptions)]
    )


def source_text(source: Source, snr: float) -> str:
    """An injected source in one line."""
    return (
        f"{position_text(math.degrees(source.ra), math.degrees(source.dec))}, "
        f"{source.frequency * 1e9:.5g} nHz, A = {source.amplitude:.3g}, SNR {snr:.4g}"
    )


def _result_rows(summary: Summary) -> Iterator[Row]:
    yield "Data", summary.settings["data"]
    yield "Frequency", f"{summary.frequency * 1e9:.5g} nHz"
    yield "Evidence", _evidence(summary)
    yield "Largest 2Fe", f"{summary.two_fe:.1f}"
    position = position_text(summary.peak_ra, summary.peak_dec)
    if summary.area_50 is None or summary.area_90 is None:
        yield "Position", f"{position} (fixed)"
    else:
        yield "Peak", position
        yield "Area", f"{area_text(summary.area_90)} (90%), {area_text(summary.area_50)} (50%)"
    null = f"χ² = {summary.null_chi2:.1f} for {summary.null_dof} degrees of freedom"
    yield "Null test", f"{null}, {p_value_text(summary.null_p_value)}"


def _evidence(summary: Summary) -> str:
    known = {
        "log-uniform prior": summary.log_bayes_factor_log_uniform,
        "flat prior": summary.log_bayes_factor_flat,
    }
    if summary.log_bayes_factor not in known.values():
        known = {"this map": summary.log_bayes_factor, **known}
    values = [f"{value:.2f} ({name})" for name, value in known.items() if value is not None]
    if not values:
        return "not computed"
    verdict = "a signal is favoured" if summary.has_evidence else "no evidence for a signal"
    return f"{verdict}: ln B = {', '.join(values)}"


def _noise_rows(details: dict[str, Any]) -> Iterator[Row]:
    for name, marginal in details.get("background_posterior", {}).items():
        symbol = "slope" if name == "gamma" else "log10 A"
        for case, (lower, median, upper) in [
            ("without a binary", marginal.without_binary),
            ("with a binary", marginal.with_binary),
        ]:
            yield "Background", f"{symbol} = {median:.2f} ({lower:.2f} to {upper:.2f}, 90%) {case}"
    if "noise_draws" in details:
        effective = details["effective_noise_draws"]
        yield "Noise draws", f"{details['noise_draws']}, worth {effective:.1f} of equal weight"
