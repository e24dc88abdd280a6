"""Make every result of Goldstein et al. (2018) again, as figures and ECSV tables.

Each is made at temperature 1, the exact posterior, and at temperature 2, which gives the paper's
areas. Given several real releases, it repeats the paper's comparison of arrays on them instead.
A killed run resumes when the command is repeated.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import executor_options, options
from bilby_nullstream.cli.printing import save_and_print

HELP = "reproduce the paper's figures and table"
EXAMPLE = "reproduce --outdir paper"

_PARTS = ("examples", "scaling", "orientation", "table1")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "releases",
        nargs="*",
        metavar="RELEASE",
        help="folders of timing data, or epta-dr2, ng15 and ppta-dr3, which are then fetched",
    )
    options.add_outdir(parser)
    options.add_seed(parser)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=_PARTS,
        metavar="PART",
        help=f"any of {', '.join(_PARTS)} (default: all, or none beside releases)",
    )
    parser.add_argument("--quick", action="store_true", help="a small trial, with rough numbers")
    parser.add_argument(
        "--arrays",
        metavar="D",
        help="the folder of Table 1's four array tables (default: as `fetch dr1-arrays` finds it)",
    )
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    from bilby_nullstream.analyses.reproduce.run import reproduce

    result = reproduce(
        args.releases or None,
        only=args.only,
        quick=args.quick,
        arrays=args.arrays,
        seed=args.seed,
        workers=executor_options.workers(args),
        journal=writable_folder(args.outdir) / "jobs.jsonl",
        progress=True,
    )
    save_and_print(result, args)
