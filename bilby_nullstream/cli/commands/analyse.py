"""Say whether the data hold a binary, where it is, and what the upper limits are.

It fits the noise where that is needed, searches under the full model, validates a candidate and
ranks its hosts. DATA may be any of epta-dr2, ng15 and ppta-dr3, which are then fetched and joined.
Writes report.html, analysis.json and each stage's own files. Run it again to resume after a kill.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options, values
from bilby_nullstream.cli.printing import save_and_print

HELP = "from a data release to an answer and a report (start here)"
EXAMPLE = "analyse epta_dr2 --catalogue galaxies"
ALIASES = ["analyze"]


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser, always_reports=True)
    band = parser.add_mutually_exclusive_group()
    band.add_argument(
        "--frequency", type=values.frequency, metavar="F", help="search only here, such as 4.5nHz"
    )
    options.add_frequency_range(band, "the band to search (default: 1/span to 100nHz)")
    options.add_steps_per_bin(parser)
    options.add_catalogue(parser, "galaxies to rank as hosts")
    options.add_completeness(parser)
    options.add_sources(parser)
    data_options.add_red_noise_modes(parser)
    options.add_draws(parser)
    options.add_each_release(parser)
    parser.add_argument(
        "--no-variants",
        dest="variants",
        action="store_false",
        help="do not try a candidate in wider models of the noise",
    )
    options.add_trials(parser, "20 to 100 simulations and 20 scrambles, for a candidate")
    options.add_seed(parser)
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser, default=1)
    parser.set_defaults(model="full")


def run(args: Namespace) -> None:
    if args.background not in (None, "free"):
        raise InputError("analyse sets the background free; `scan` takes one of fixed amplitude")
    outdir = writable_folder(args.outdir)

    from bilby_nullstream.analyses.analyse.run import analyse, check_options
    from bilby_nullstream.analyses.hosts.run import as_catalogue

    given = {
        name: getattr(args, name)
        for name in ("frequency", "frequency_range", "draws", "sources", "steps_per_bin")
    }
    given.update(completeness=args.completeness, workers=executor_options.workers(args))
    check_options(**given)  # before the data, which can take minutes to read
    catalogue = None if args.catalogue is None else as_catalogue(args.catalogue)
    result = analyse(
        data_options.read_data(args),
        catalogue=catalogue,
        simulations=args.simulations,
        scrambles=args.scrambles,
        each_release=args.each_release,
        variants=args.variants,
        seed=args.seed,
        journal=outdir / "journal",
        progress=True,
        **given,
    )
    save_and_print(result, args)
    if result.failure:
        raise InputError(f"{result.failure}; the finished stages are in {outdir}")
