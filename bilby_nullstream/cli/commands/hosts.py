"""Rank the galaxies of a catalogue as hosts of the source in a sky map.

With distances it gives the chirp mass that each galaxy would need. With black-hole masses, stellar
masses or K magnitudes too, it folds in whether each could hold such a binary. It also gives the
probability that the host is not listed, and writes hosts.ecsv and hosts.png.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream.cli import options, values

HELP = "rank a catalogue's galaxies as hosts"
EXAMPLE = "hosts out galaxies/2mass_galaxies.lst"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "map",
        metavar="MAP",
        help="the folder that localise, scan or sample wrote, or any HEALPix FITS map",
    )
    parser.add_argument(
        "catalogue",
        metavar="CATALOGUE",
        help="a table with columns RA and Dec: text, FITS, VOTable, MRT or IPAC",
    )
    parser.add_argument(
        "--position-only", action="store_true", help="leave masses and distances out of the ranking"
    )
    options.add_completeness(parser)
    parser.add_argument(
        "--date",
        metavar="DATE",
        help="give each host's orbit then: 2027-03-01, or an MJD (default: the data's middle)",
    )
    parser.add_argument(
        "--max-rows",
        type=values.count,
        default=20_000,
        metavar="N",
        help="rows to save (default: 20,000)",
    )
    parser.add_argument(
        "--top", type=values.count, default=10, metavar="N", help="rows to print (default: 10)"
    )
    options.add_outdir(parser)


def run(args: Namespace) -> None:
    from bilby_nullstream._files import writable_folder
    from bilby_nullstream.analyses.hosts.run import hosts
    from bilby_nullstream.cli.printing import save_and_print

    writable_folder(args.outdir)
    result = hosts(
        args.map,
        args.catalogue,
        use_masses=not args.position_only,
        completeness=args.completeness,
        date=args.date,
        top=args.top,
        max_rows=args.max_rows,
    )
    save_and_print(result, args)
