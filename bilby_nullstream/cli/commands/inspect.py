"""Show what was read, and how well each pulsar's noise model fits its data.

Writes pulsars.ecsv, array.png and residuals.png.
"""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, options

if TYPE_CHECKING:
    from bilby_nullstream.analyses.inspect import Inspection

HELP = "show what was read and whether its noise model fits; save it as feather files"
EXAMPLE = "inspect epta_dr2 --frequency 4.5nHz"


def configure(parser: ArgumentParser) -> None:
    options.add_frequency(parser, default="10nHz")
    options.add_outdir(parser)
    parser.add_argument(
        "--write",
        metavar="FOLDER",
        help="save the chosen data and their noise as feather files, which are quick to read",
    )
    data_options.add_data_options(parser)


def run(args: Namespace) -> None:
    from bilby_nullstream.analyses.inspect import inspect
    from bilby_nullstream.cli.main import warn
    from bilby_nullstream.io.ecsv import write_table
    from bilby_nullstream.io.feather import check_destination, write_array
    from bilby_nullstream.plot.inspection import plot_array, plot_whitened_residuals
    from bilby_nullstream.plot.saving import save_figure

    outdir = writable_folder(args.outdir)
    if args.write:
        check_destination(args.write, args.data)
    array = data_options.read_data(args)
    # The files come first, so that nothing that follows can lose a slow reading.
    written = write_array(array, args.write) if args.write else []
    inspection = inspect(array, args.frequency)
    for note in inspection.array.notes:
        print(f"note: {note}", file=sys.stderr)
    print(table_text(inspection), flush=True)
    for warning in inspection.warnings:
        warn(warning)
    write_table(inspection.table, outdir / "pulsars.ecsv", "pulsars", args.command_line)
    save_figure(plot_array(inspection), outdir / "array.png")
    save_figure(plot_whitened_residuals(inspection), outdir / "residuals.png")
    print(f"Wrote pulsars.ecsv, array.png, residuals.png in {outdir}")
    if written:
        print(f"Wrote {len(written)} feather files in {args.write}")
        if array.background or array.noise_draws:
            warn("feather files hold no background and no noise samples; give those again")


def table_text(inspection: Inspection) -> str:
    """The table as it is printed."""
    width = max(map(len, ["pulsar", *inspection.array.names]))
    lines = [
        f"{inspection.array.describe()}; shares of SNR² at {inspection.frequency * 1e9:.5g} nHz",
        f"{'pulsar':{width}}    RA °   Dec °  years     TOAs  error µs   χ²/dof fits  share  noise",
    ]
    for row in inspection.table:
        ratio = f"{row['chi2'] / row['dof']:#.3g}".rstrip(".") if row["dof"] > 0 else "-"
        lines.append(
            f"{row['name']:{width}} {row['ra']:7.3f} {row['dec']:+7.3f} {row['span']:6.1f} "
            f"{row['toas']:8,} {row['median_error']:9.3f} {ratio:>8} "
            f"{'yes' if row['fits'] else 'NO':4} {row['share']:6.1%}  {row['noise']}"
        )
    return "\n".join(lines)
