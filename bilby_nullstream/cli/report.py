"""Printing a summary, and writing the three files that go with it."""

import math
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bilby_nullstream._files import atomic_path
from bilby_nullstream.analyses.summary import Summary
from bilby_nullstream.cli.main import warn
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.source import Source
from bilby_nullstream.inference.source_draws import draws_of
from bilby_nullstream.io.source_draws import FILE_NAME, write_draws
from bilby_nullstream.io.summary_json import write_json
from bilby_nullstream.plot.background import plot_background
from bilby_nullstream.sky.skymap import SkyMap

Row = tuple[str, str]

_LABEL_WIDTH = 13
_LINE_WIDTH = 100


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
    """The result and any ``more`` rows on standard output; notes and warnings on standard error."""
    for note in summary.notes:
        print(f"note: {note}", file=sys.stderr)
    print_rows([*_result_rows(summary), *_noise_rows(summary.details), *more])
    print_rows(
        [("" if index else "Assumed", line) for index, line in enumerate(summary.assumptions)]
    )
    sys.stdout.flush()
    for warning in summary.warnings:
        warn(warning)


def print_rows(rows: Sequence[Row]) -> None:
    """Labels in one column, and wrapped text in another."""
    for label, text in rows:
        lines = textwrap.wrap(
            text, _LINE_WIDTH - _LABEL_WIDTH, break_long_words=False, break_on_hyphens=False
        )
        print(label.ljust(_LABEL_WIDTH - 1), f"\n{' ' * _LABEL_WIDTH}".join(lines))


def print_written(outdir: Path, names: Sequence[str]) -> None:
    """The last line of a command's output."""
    print("Wrote".ljust(_LABEL_WIDTH - 1), f"{', '.join(names)} in {outdir}")


def area_text(area: float) -> str:
    """An area to three figures or more, with no exponent at the sizes that occur."""
    return f"{area:{',.0f' if area >= 100 else '.3g'}} deg²"


def source_text(source: Source, snr: float) -> str:
    """An injected source in one line."""
    return (
        f"{_position_text(math.degrees(source.ra), math.degrees(source.dec))}, "
        f"{source.frequency * 1e9:.5g} nHz, A = {source.amplitude:.3g}, SNR {snr:.4g}"
    )


def _position_text(ra: float, dec: float) -> str:
    return f"RA {ra:.3f}°, Dec {dec:+.3f}°"


def _result_rows(summary: Summary) -> Iterator[Row]:
    yield "Data", summary.settings["data"]
    yield "Frequency", f"{summary.frequency * 1e9:.5g} nHz"
    yield "Evidence", _evidence(summary)
    position = _position_text(summary.peak_ra, summary.peak_dec)
    if summary.area_50 is None or summary.area_90 is None:
        yield "Position", f"{position} (fixed)"
    else:
        yield "Peak", position
        yield "Area", f"{area_text(summary.area_90)} (90%), {area_text(summary.area_50)} (50%)"
    null = f"χ² = {summary.null_chi2:.1f} for {summary.null_dof} degrees of freedom"
    p_value = f"p = {summary.null_p_value:.2g}" if summary.null_p_value > 1e-99 else "p < 1e-99"
    yield "Null test", f"{null}, {p_value}"


def _evidence(summary: Summary) -> str:
    known = {
        "log-uniform prior": summary.log_bayes_factor_log_uniform,
        "flat prior": summary.log_bayes_factor_flat,
    }
    if summary.log_bayes_factor not in known.values():
        known = {"this map": summary.log_bayes_factor, **known}
    values = [f"{value:.2f} ({name})" for name, value in known.items() if value is not None]
    if not values:
        return f"not computed; 2Fe = {summary.two_fe:.1f}"
    verdict = "a signal is favoured" if summary.has_evidence else "no evidence for a signal"
    return f"{verdict}: ln B = {', '.join(values)}; 2Fe = {summary.two_fe:.1f}"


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
