"""Printing a summary, and writing the three files that go with it."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bilby_nullstream._files import atomic_path
from bilby_nullstream._text import position_text
from bilby_nullstream.cli.printing import Row, print_notes, print_rows
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.source import Source
from bilby_nullstream.inference.source_draws import draws_of
from bilby_nullstream.io.outputs.ecsv import write_table
from bilby_nullstream.io.outputs.source_draws import FILE_NAME, draws_table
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
        if draws is not None:
            write_table(draws_table(draws), scratch(FILE_NAME), "source draws", command_line)
    # An earlier run's file would pass for part of this one.
    for name in {"skymap.fits", "skymap.png", "background.png", FILE_NAME} - set(names):
        (outdir / name).unlink(missing_ok=True)
    return names


def print_summary(summary: Summary, more: Sequence[Row] = ()) -> None:
    """The result and any ``more`` rows on standard output, and notes on standard error."""
    print_notes(summary.notes)
    print_rows([*summary.rows(), *more])
    print_rows(
        [("" if index else "Assumed", line) for index, line in enumerate(summary.assumptions)]
    )


def source_text(source: Source, snr: float) -> str:
    """An injected source in one line."""
    return (
        f"{position_text(math.degrees(source.ra), math.degrees(source.dec))}, "
        f"{source.frequency * 1e9:.5g} nHz, A = {source.amplitude:.3g}, SNR {snr:.4g}"
    )
