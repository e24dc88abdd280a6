"""Map where a binary of a given frequency would be, and say whether to believe it.

Writes skymap.fits, skymap.png and summary.json. With --any-waveform it maps a source of any shape,
and writes that shape as polarisations.ecsv and polarisations.png.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options
from bilby_nullstream.cli.printing import save_and_print

HELP = "make a sky map at one frequency"
EXAMPLE = "localise epta_dr2 --frequency 4.6nHz"
ALIASES = ["localize"]


def configure(parser: ArgumentParser) -> None:
    signal = parser.add_mutually_exclusive_group(required=True)
    options.add_frequency(signal)
    signal.add_argument(
        "--any-waveform",
        action="store_true",
        help="assume no waveform, as for a burst, and reconstruct it",
    )
    options.add_frequency_range(
        parser, "the band of --any-waveform (default: the first 30 multiples of 1/span)"
    )
    parser.add_argument(
        "--burst", action="store_true", help="with --any-waveform: there are no pulsar terms"
    )
    options.add_outdir(parser)
    options.add_nside(parser)
    options.add_amplitude_prior(parser)
    options.add_temperature(parser)
    data_options.add_model_options(parser)
    options.add_chirp_mass_range(parser)
    options.add_eccentric(parser)
    parser.add_argument(
        "--exact-frequency",
        action="store_true",
        help="it is right to 0.1%% or better, so precise distances can shrink the map far more",
    )
    options.add_draws(parser)
    options.add_each_release(parser)
    options.add_seed(parser)
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser, default=1)


def run(args: Namespace) -> None:
    writable_folder(args.outdir)
    model = data_options.model(args)
    prior = options.amplitude_prior(args, bounds_are_flat=not model.pulsar_term)
    array = data_options.read_data(args)

    from bilby_nullstream.analyses.localise.run import localise

    skymap = localise(
        array,
        args.frequency,
        nside=args.nside,
        prior=prior,
        model=model,
        pulsar_term=args.pulsar_term,
        chirp_mass_range=args.chirp_mass_range,
        eccentric=args.eccentric,
        exact_frequency=args.exact_frequency,
        any_waveform=args.any_waveform,
        frequency_range=args.frequency_range,
        burst=args.burst,
        draws=args.draws,
        each_release=args.each_release,
        seed=args.seed,
        temperature=args.temperature,
        workers=executor_options.workers(args),
        progress=True,
    )
    save_and_print(skymap, args)
