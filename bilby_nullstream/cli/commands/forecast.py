"""Map how loud a source would be, and how well it would be located, over the whole sky.

DATA is timing data with its noise model, or a table with one pulsar a row: position, rms, span,
and number of TOAs or cadence. Each table is an array of its own, and each array is compared with
the first. With no DATA the array is random.
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_nullstream._files import writable_folder
from bilby_nullstream._text import area_text, position_text
from bilby_nullstream.cli import executor_options, forecast_options, options, values
from bilby_nullstream.cli import simulation_options as simulation
from bilby_nullstream.cli.printing import print_notes, print_rows, print_written
from bilby_nullstream.physics.constants import YEAR

if TYPE_CHECKING:
    from bilby_nullstream.analyses.forecast import Forecast
    from bilby_nullstream.analyses.place_pulsar import Placement

HELP = "forecast an array's SNR and localisation, and what a new pulsar adds"
EXAMPLE = "forecast pulsars.csv --frequency 8nHz --background -14.6 --new-rms-ns 200"

_PASSED_ON = ("amplitude", "snr", "cos_iota", "psi", "phase", "nside", "draws", "temperature")
_FILES = ("forecast.png", "comparison.png", "new_pulsar.png", "new_pulsar.ecsv")


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser)
    options.add_frequency(parser)
    simulation.add_loudness_options(parser, "10; it is the mean over the sky in the first array")
    simulation.add_orientation_options(parser)
    where = parser.add_mutually_exclusive_group()
    options.add_position(where, "forecast only for a source here")  # type: ignore[arg-type]
    where.add_argument(
        "--nside",
        type=values.nside,
        default=4,
        metavar="N",
        help="put the source in each pixel of this nside; areas do not depend on it (default: 4)",
    )
    parser.add_argument(
        "--draws",
        type=values.whole,
        default=0,
        metavar="N",
        help="average each area over N noise draws (default: the area with the signal alone)",
    )
    options.add_seed(parser)
    options.add_temperature(parser)
    forecast_options.add_new_pulsar_options(parser)
    forecast_options.add_arrays(parser)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    from bilby_nullstream.analyses.forecast import forecast
    from bilby_nullstream.analyses.place_pulsar import place_pulsar

    position, outdir = options.position(args), writable_folder(args.outdir)
    arrays = forecast_options.arrays(args)
    new = forecast_options.new_pulsar_settings(args, next(iter(arrays.values())))
    for name, array in arrays.items():
        print_notes(f"{name}: {note}" for note in array.notes)
    workers, journal = executor_options.workers(args), outdir / "forecast_jobs.jsonl"
    asked = {name: getattr(args, name) for name in _PASSED_ON}
    result = forecast(
        arrays,
        args.frequency,
        position=position,
        **asked,
        seed=args.seed,
        workers=workers,
        journal=journal,
        progress=True,
    )
    placement = place_pulsar(result, **new, workers=workers, progress=True) if new else None
    written = _write(result, placement, outdir, args.command_line)
    journal.unlink()  # forecasts are quick, and people try one after another in the same folder
    print_rows(_rows(result) + (_placement_rows(placement) if placement else []))
    print_written(outdir, written)


def _write(result: Forecast, placement: Placement | None, outdir: Path, command: str) -> list[str]:
    from bilby_nullstream.io.outputs.ecsv import write_table
    from bilby_nullstream.plot import forecast as plots
    from bilby_nullstream.plot.saving import save_figure

    tables, figures = {"forecast": result.table, "forecast_summary": result.summary}, {}
    if len(result.outlook.ra) > 1:
        figures["forecast"] = plots.plot_forecast(result)
        if len(result.weightings) > 1:
            figures["comparison"] = plots.plot_comparison(result)
    if placement:
        tables["new_pulsar"] = placement.table
        figures["new_pulsar"] = plots.plot_placement(result, placement)
    for name, table in tables.items():
        write_table(table, outdir / f"{name}.ecsv", name, command)
    for name, figure in figures.items():
        save_figure(figure, outdir / f"{name}.png")
    written = [*(f"{name}.png" for name in figures), *(f"{name}.ecsv" for name in tables)]
    for name in set(_FILES) - set(written):  # an earlier run's would pass for part of this one
        (outdir / name).unlink(missing_ok=True)
    return written


def _rows(result: Forecast) -> list[tuple[str, str]]:
    source, outlook = result.source, result.outlook
    where = f"at each of {len(outlook.ra):,} positions"
    if is_one := len(outlook.ra) == 1:
        where = f"at {_position_text(source.ra, source.dec)}"
    what = f"{source.frequency * 1e9:.5g} nHz, A = {source.amplitude:.3g}"
    rows = [("Source", f"{what}, cos ι = {source.cos_iota:g}, {where}")]
    for place, row in enumerate(result.summary):
        name, snr, area = row["array"], f"{row['mean_snr']:.1f}", area_text(row["mean_area_90"])
        if not is_one:
            least, median, most = (
                area_text(row[f"{which}_area_90"]) for which in ("least", "median", "greatest")
            )
            snr, area = f"{snr} (mean)", f"{area} (mean), {median} (median), {least} to {most}"
        rows += [
            ("Array", f"{name}: {result.weightings[name].array.describe()}"),
            ("  Background", result.backgrounds[name]),
            ("  SNR", snr),
            ("  90% area", area),
        ]
        if place:
            times = f"{row['mean_gain']:.3g} times that of {result.summary['array'][0]}"
            rows.append(("  Compared", f"{times}; {row['mean_normalised_gain']:.3g} at equal SNR"))
    noise = f"means of {outlook.draws} noise draws" if outlook.draws else "for the signal alone"
    tempered = f", at temperature {outlook.temperature:g}" * (outlook.temperature != 1)
    assumed = f"the Earth term alone, at a known frequency; areas are {noise}{tempered}"
    return [*rows, ("Assumed", assumed)]


def _placement_rows(placement: Placement) -> list[tuple[str, str]]:
    best, worst = placement.best, placement.table["mean_area_90"].max()
    return [
        (
            "New pulsar",
            f"with {best.toas:,} TOAs of {best.rms * 1e9:,.0f} ns in {best.span / YEAR:.1f} years, "
            f"it helps most near {_position_text(best.ra, best.dec)}: the mean area goes from "
            f"{area_text(placement.area_before)} to {area_text(placement.area_after)}, against "
            f"{area_text(worst)} at its worst place",
        )
    ]


def _position_text(ra: float, dec: float) -> str:
    return position_text(math.degrees(ra), math.degrees(dec), digits=1)
