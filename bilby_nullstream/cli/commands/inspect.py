"""Show what was read, and how well each pulsar's noise model fits its data.

Writes pulsars.ecsv, array.png and residuals.png.
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, options
from bilby_nullstream.cli.printing import print_columns, print_notes, print_warnings, print_written

if TYPE_CHECKING:
    from bilby_nullstream.analyses.inspect import Inspection

HELP = "show what was read and whether its noise model fits; save it as feather files"
EXAMPLE = "inspect epta_dr2 --frequency 4.5nHz"

_PRINTED = {
    "name": ("pulsar", "s"),
    "ra": ("RA °", ".3f"),
    "dec": ("Dec °", "+.3f"),
    "span": ("years", ".1f"),
    "toas": ("TOAs", ","),
    "median_error": ("error µs", ".3f"),
    "ratio": ("χ²/dof", ".3g"),
    "fits": ("fits", "s"),
    "share": ("share", ".1%"),
    "noise": ("noise", "s"),
}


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
    from bilby_nullstream.io.outputs.ecsv import write_table
    from bilby_nullstream.io.timing.feather import check_destination, write_array
    from bilby_nullstream.plot.inspection import plot_array, plot_whitened_residuals
    from bilby_nullstream.plot.saving import save_figure

    outdir = writable_folder(args.outdir)
    if args.write:
        check_destination(args.write, args.data)
    array = data_options.read_data(args)
    # The files come first, so that nothing that follows can lose a slow reading.
    written = write_array(array, args.write) if args.write else []
    inspection = inspect(array, args.frequency)
    print_notes(inspection.array.notes)
    _print_table(inspection)
    print_warnings(inspection.warnings)
    write_table(inspection.table, outdir / "pulsars.ecsv", "pulsars", args.command_line)
    save_figure(plot_array(inspection), outdir / "array.png")
    save_figure(plot_whitened_residuals(inspection), outdir / "residuals.png")
    print_written(outdir, ["pulsars.ecsv", "array.png", "residuals.png"])
    if written:
        print_written(args.write, [f"{len(written)} feather files"])
        if array.background or array.noise_draws:
            print_warnings(["feather files hold no background or noise samples; give those again"])


def _print_table(inspection: Inspection) -> None:
    table, nanohertz = inspection.table, inspection.frequency * 1e9
    table["ratio"] = [fit.chi2 / fit.dof if fit.dof > 0 else math.nan for fit in inspection.fits]
    table["fits"] = ["yes" if fit.fits else "NO" for fit in inspection.fits]
    print(f"{inspection.array.describe()}; shares of SNR² at {nanohertz:.5g} nHz")
    print_columns(table, _PRINTED)
