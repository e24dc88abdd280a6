"""Test whether sky maps hold the source as often as they claim, with a P-P plot and a verdict.

Binaries are drawn from the analysis prior, and put into new noise at the times of DATA or of a
random array. The noise and any background are drawn from the model that the maps then assume.
A killed run resumes when the command is repeated.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options, simulation_options, values
from bilby_nullstream.cli.printing import save_and_print

HELP = "test the maps' coverage with injections"
EXAMPLE = "calibrate epta_dr2 --frequency 8nHz --injections 1000"


def _bound(text: str) -> float:
    return float("inf") if text.lower() == "inf" else values.number(text)


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser)
    options.add_seed(parser)
    options.add_frequency(parser, "20nHz")
    parser.add_argument(
        "--injections", type=values.count, default=1000, metavar="N", help="(default: 1000)"
    )
    loudness = parser.add_mutually_exclusive_group()
    loudness.add_argument(
        "--snr-window",
        type=_bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="keep the data sets whose observed SNR is in this range, which leaves coverage "
        "exact; '0 inf' keeps all (default: 5 15)",
    )
    loudness.add_argument(
        "--snr", type=values.number, help="give every source this optimal SNR, whatever the prior"
    )
    simulation_options.add_pulsar_term_options(parser)
    parser.add_argument(
        "--full-model",
        action="store_true",
        help="analyse with pulsar terms, free red noise and a free, correlated background, all "
        "drawn from the priors; each injection takes seconds",
    )
    options.add_chirp_mass_range(parser)
    options.add_amplitude_prior(parser)
    options.add_temperature(parser)
    options.add_nside(parser)
    simulation_options.add_array_options(parser)
    data_options.add_data_options(parser, required=False)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:

    from bilby_nullstream.analyses.calibrate import calibrate
    from bilby_nullstream.simulation.injections import SNR_WINDOW

    prior, outdir = options.amplitude_prior(args, args.full_model), writable_folder(args.outdir)
    array = simulation_options.given_or_random_array(args)
    result = calibrate(
        array,
        args.frequency,
        injections=args.injections,
        prior=prior,
        snr=args.snr,
        snr_window=args.snr_window or SNR_WINDOW,
        pulsar_term=args.pulsar_term,
        chirp_mass=args.chirp_mass,
        full_model=args.full_model,
        chirp_mass_range=args.chirp_mass_range,
        temperature=args.temperature,
        nside=args.nside,
        seed=args.seed,
        workers=executor_options.workers(args),
        journal=outdir / "jobs.jsonl",
        progress=True,
    )
    save_and_print(result, args)
