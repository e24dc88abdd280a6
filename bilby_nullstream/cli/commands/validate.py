"""Test a candidate: a binary against its imitators, its null streams, and each pulsar's part.

The verdict is one of: binary, not a binary, cannot tell, no signal. Writes validation.png,
validation.json and validation.ecsv. Finished trials are kept in validate_jobs.jsonl until the end:
after a kill, run the same command again.
"""

from argparse import ArgumentParser, Namespace

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options
from bilby_nullstream.cli.printing import save_and_print

HELP = "test whether a candidate is a binary"
EXAMPLE = "validate epta_dr2 --frequency 4.6nHz"


def configure(parser: ArgumentParser) -> None:
    options.add_frequency(parser)
    options.add_outdir(parser)
    options.add_amplitude_prior(parser, "log-uniform")
    data_options.add_model_options(parser)
    options.add_chirp_mass_range(parser)
    options.add_trials(parser)
    options.add_seed(parser)
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser, default=1)


def run(args: Namespace) -> None:
    journal = writable_folder(args.outdir) / "validate_jobs.jsonl"
    prior, array = options.amplitude_prior(args), data_options.read_data(args)

    from bilby_nullstream.analyses.validate.run import validate

    result = validate(
        array,
        args.frequency,
        prior=prior,
        model=data_options.model(args),
        chirp_mass_range=args.chirp_mass_range,
        simulations=args.simulations or 0,
        scrambles=args.scrambles or 0,
        seed=args.seed,
        journal=journal,
        workers=executor_options.workers(args),
        progress=True,
    )
    save_and_print(result, args)
    journal.unlink(missing_ok=True)
