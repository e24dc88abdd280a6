"""Simulate an array with a source in it, and localise the source. No files are needed.

The array has uneven times, gaps and red noise. Writes skymap.fits, skymap.png and summary.json.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream._text import area_text
from bilby_nullstream.cli import options, simulation_options, values
from bilby_nullstream.cli.printing import print_written

HELP = "simulate a source and localise it; needs no files"
EXAMPLE = "demo --snr 20 --outdir out"


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser)
    options.add_seed(parser)
    parser.add_argument(
        "--pulsars", type=values.count, default=20, metavar="N", help="(default: 20)"
    )
    parser.add_argument(
        "--snr", type=values.number, default=20.0, help="the source's optimal SNR (default: 20)"
    )
    options.add_frequency(parser, "20nHz")
    options.add_position(parser, "the source's position (default: random)")
    options.add_nside(parser)


def run(args: Namespace) -> None:
    outdir = writable_folder(args.outdir)

    import numpy as np

    from bilby_nullstream.analyses.localise import localise
    from bilby_nullstream.cli import report
    from bilby_nullstream.data.noise_model import PowerLaw
    from bilby_nullstream.simulation.arrays import inject, simulate_array, with_snr

    rng = np.random.default_rng(args.seed)
    source = simulation_options.source(args, rng)
    array = simulate_array(
        args.pulsars, uneven=True, timing_model=True, red_noise=PowerLaw(-14.5, 4), seed=rng
    )
    source = with_snr(array, source, args.snr)
    skymap = localise(inject(array, source), args.frequency, nside=args.nside)

    names = report.write_results(outdir, skymap, skymap.summary, array, args.command_line, source)
    found = skymap.crossmatch(source.ra, source.dec)
    searched = f"{area_text(found.searched_area)}, {found.searched_probability:.0%} of the map"
    rows = [("Injected", report.source_text(source, args.snr)), ("Found within", searched)]
    report.print_summary(skymap.summary, rows)
    print_written(outdir, names)
