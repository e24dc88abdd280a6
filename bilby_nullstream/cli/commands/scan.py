"""Search over frequency and sky for a binary, and set upper limits.

Writes candidates.ecsv, spectrum.ecsv and spectrum.png; limits.ecsv, sky_limits.ecsv and
limits.png; horizon.ecsv, horizon.fits and horizon.png; and the files of `localise`, with the
frequency marginalised. Finished bands are kept in scan_jobs.jsonl until the end: after a kill,
run the same command again.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options, values
from bilby_nullstream.cli.printing import save_and_print

HELP = "search over frequency, and set upper limits"
EXAMPLE = "scan epta_dr2 --frequency-range 3nHz 30nHz"


def configure(parser: ArgumentParser) -> None:
    options.add_frequency_range(parser, "the band to search (default: 1/span to 100nHz)")
    options.add_steps_per_bin(parser)
    options.add_outdir(parser)
    options.add_nside(parser)
    options.add_amplitude_prior(parser, "log-uniform")
    data_options.add_model_options(parser)
    options.add_chirp_mass_range(parser)
    options.add_sources(parser)
    options.add_eccentric(parser)
    options.add_draws(parser)
    options.add_each_release(parser)
    options.add_trials(parser, "none, but 200 and 100 for the Earth term in fixed noise")
    options.add_seed(parser)
    group = parser.add_argument_group("upper limits")
    group.add_argument("--no-limits", action="store_true", help="do not compute them")
    group.add_argument(
        "--all-sky-limits",
        action="store_true",
        help="also in every Fourier bin and pixel, written to all_sky_limits.ecsv",
    )
    group.add_argument(
        "--chirp-mass",
        type=values.positive,
        default=1e9,
        metavar="M",
        help="solar masses, for the distance within which a binary is excluded (default: 1e9)",
    )
    group.add_argument(
        "--limit-frequency",
        type=values.frequency,
        metavar="F",
        help="of the limits over the sky (default: the most sensitive)",
    )
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser, default=1)


def run(args: Namespace) -> None:
    journal = writable_folder(args.outdir) / "scan_jobs.jsonl"
    prior, array = options.amplitude_prior(args), data_options.read_data(args)

    from bilby_nullstream.analyses.scan.run import scan

    result = scan(
        array,
        args.frequency_range,
        steps_per_bin=args.steps_per_bin,
        nside=args.nside,
        prior=prior,
        model=data_options.model(args),
        chirp_mass_range=args.chirp_mass_range,
        eccentric=args.eccentric,
        sources=args.sources,
        draws=args.draws,
        simulations=args.simulations,
        scrambles=args.scrambles,
        limits=not args.no_limits,
        all_sky_limits=args.all_sky_limits,
        chirp_mass=args.chirp_mass,
        limit_frequency=args.limit_frequency,
        each_release=args.each_release,
        seed=args.seed,
        journal=journal,
        workers=executor_options.workers(args),
        progress=True,
    )
    save_and_print(result, args)
    journal.unlink(missing_ok=True)
    if result.detected and not result.summary.details.get("imitators"):
        frequency = f"--frequency {result.frequency * 1e9:.6g}nHz"
        print(f"\nNext, run `validate` with the same data and noise options and {frequency}")
