"""Map how loud a source would be, and how well it would be located, over the whole sky.

The areas are those that `localise` would find. The binary has pulsar terms and any orientation,
and there is a background of log10 A = -14.6 unless --background gives another, or none.

DATA is timing data with its noise model, or a table with one pulsar a row: position, rms, span,
number of TOAs or cadence, and perhaps a distance and its error. Each table is an array of its own,
and each array is compared with the first. With no DATA the array is random.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, forecast_options, options, values
from bilby_nullstream.cli import simulation_options as simulation
from bilby_nullstream.cli.printing import save_and_print

HELP = "forecast an array's SNR and localisation, and what a new pulsar adds"
EXAMPLE = "forecast pulsars.csv --frequency 8nHz --new-rms-ns 200"

_PASSED_ON = ("amplitude", "snr", "cos_iota", "psi", "phase", "nside", "draws", "temperature")


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser)
    options.add_frequency(parser)
    simulation.add_loudness_options(parser, "10; the median in the first array")
    simulation.add_orientation_options(parser, drawn=True)
    where = parser.add_mutually_exclusive_group()
    options.add_position(where, "forecast only for a source here")  # type: ignore[arg-type]
    where.add_argument(
        "--nside",
        type=values.nside,
        metavar="N",
        help="put the source in each pixel of this nside (default: 2, or 4 with --paper-model)",
    )
    parser.add_argument(
        "--draws",
        type=values.whole,
        default=0,
        metavar="N",
        help="data sets in each direction (default: 32, or 256 with --position; with "
        "--paper-model, the signal alone)",
    )
    parser.add_argument(
        "--host-distance",
        type=values.positive,
        metavar="MPC",
        help="count a region's galaxies out to here (default: where a chirp mass of 5e9 solar "
        "masses would give the amplitude)",
    )
    options.add_seed(parser)
    options.add_temperature(parser)
    data_options.add_model_options(parser)
    forecast_options.add_new_pulsar_options(parser)
    forecast_options.add_arrays(parser)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    from bilby_nullstream.analyses.forecast.run import forecast
    from bilby_nullstream.analyses.place_pulsar.run import place_pulsar

    position, outdir = options.position(args), writable_folder(args.outdir)
    arrays = forecast_options.arrays(args)
    new = forecast_options.new_pulsar_settings(args, next(iter(arrays.values())))
    workers, journal = executor_options.workers(args), outdir / "forecast_jobs.jsonl"
    asked = {name: getattr(args, name) for name in _PASSED_ON}
    result = forecast(
        arrays,
        args.frequency,
        model=data_options.model(args),
        host_distance=args.host_distance,
        position=position,
        **asked,
        seed=args.seed,
        workers=workers,
        journal=journal,
        progress=True,
    )
    placement = place_pulsar(result, **new, workers=workers, progress=True) if new else None
    save_and_print(placement or result, args)
    journal.unlink()  # forecasts are quick, and people try one after another in the same folder
