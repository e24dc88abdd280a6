"""Write a saved result's figures as PDF or SVG, and its tables as LaTeX, for a paper.

A figure's title and warnings go into its caption, in figures.tex. findings.tex holds what the
result's command printed.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from bilby_nullstream.cli import options
from bilby_nullstream.cli.printing import print_files

HELP = "a saved result's figures and tables, for a paper"
EXAMPLE = "export out --only limits spectrum"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="the folder that a command wrote")
    options.add_formats(parser, "pdf,tex")
    parser.add_argument(
        "--only", nargs="+", metavar="NAME", help="these figures and tables (default: all)"
    )
    parser.add_argument(
        "--outdir", default="paper", metavar="D", help="the folder for them (default: paper)"
    )


def run(args: Namespace) -> None:
    from bilby_nullstream.analyses.load.run import load

    result = load(args.folder)
    written = result.export(args.outdir, args.formats, only=args.only)
    print_files(Path(args.outdir), written)
