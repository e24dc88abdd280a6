"""Test known candidates: the evidence for each, and limits on its chirp mass and strain.

With a total mass, it also limits the mass ratio. Writes targets.ecsv, targets.png and
target_draws.ecsv. Finished candidates are kept in targets_jobs.jsonl until the end:
after a kill, run the same command again.
"""

import sys
from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options
from bilby_nullstream.cli.printing import save_and_print

HELP = "evidence and limits for a list of known candidates"
EXAMPLE = "targets epta_dr2 --list candidates.csv --outdir out"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--list",
        required=True,
        metavar="FILE",
        help="a table of positions, redshifts or distances, and frequencies or periods",
    )
    parser.add_argument(
        "--frequency-of",
        choices=["wave", "orbit"],
        help="whose frequency or period is listed, if its heading does not say",
    )
    options.add_outdir(parser)
    data_options.add_model_options(parser)
    parser.add_argument(
        "--earth-term", dest="model", action="store_const", const="paper", help="as --paper-model"
    )
    options.add_chirp_mass_range(parser, "the priors' bounds in solar masses (default: 1e7 1e11)")
    options.add_eccentric(parser)
    options.add_draws(parser, 300)
    options.add_trials(parser, scrambled="with the targets at random positions")
    options.add_seed(parser)
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser, default=1)


def run(args: Namespace) -> None:
    journal = writable_folder(args.outdir) / "targets_jobs.jsonl"

    from astropy.table import Table

    from bilby_nullstream.analyses.targets.listing import as_read, listed_columns
    from bilby_nullstream.analyses.targets.run import targets
    from bilby_nullstream.io.tables.targets import read_targets
    from bilby_nullstream.report.layout import table_text

    candidates = read_targets(args.list, frequency_of=args.frequency_of)
    # Before the long part, so that a misread list can be stopped.
    print(table_text(as_read(Table(listed_columns(candidates)))), end="\n\n", file=sys.stderr)
    result = targets(
        data_options.read_data(args),
        candidates,
        model=data_options.model(args),
        chirp_mass_range=args.chirp_mass_range,
        eccentric=args.eccentric,
        draws=args.draws,
        simulations=args.simulations or 0,
        scrambles=args.scrambles or 0,
        seed=args.seed,
        journal=journal,
        workers=executor_options.workers(args),
        progress=True,
    )
    save_and_print(result, args)
    journal.unlink()
