"""Map where a binary of a given frequency would be, and say whether to believe it.

On real data, use --full-model: without it, this is a quick look at the Earth term alone. Writes
skymap.fits, skymap.png and summary.json. With --any-waveform it maps a source of any shape, and
writes that shape as polarisations.ecsv and polarisations.png.
"""

from __future__ import annotations

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options
from bilby_nullstream.cli.printing import save_and_print

HELP = "make a sky map at one frequency"
EXAMPLE = "localise epta_dr2 --frequency 4.6nHz --full-model"
ALIASES = ["localize"]


def configure(parser: ArgumentParser) -> None:
    signal = parser.add_mutually_exclusive_group(required=True)
    options.add_frequency(signal)
    signal.add_argument(
        "--any-waveform",
        action="store_true",
        help="assume no waveform, as for an eccentric binary or a burst, and reconstruct it",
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
    options.add_draws(parser)
    options.add_seed(parser)
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    outdir = writable_folder(args.outdir)
    pulsar_term = data_options.has_pulsar_term(args)
    has_prior = options.has_amplitude_prior(args) or not args.any_waveform
    prior = options.amplitude_prior(args, pulsar_term) if has_prior else None
    array = data_options.read_data(args)

    from bilby_nullstream.analyses.localise import localise

    skymap = localise(
        array,
        args.frequency,
        nside=args.nside,
        prior=prior,
        pulsar_term=pulsar_term,
        chirp_mass_range=args.chirp_mass_range,
        any_waveform=args.any_waveform,
        frequency_range=args.frequency_range,
        burst=args.burst,
        draws=args.draws,
        seed=args.seed,
        temperature=args.temperature,
        workers=executor_options.workers(args) if array.noise_draws else 1,
        progress=True,
    )
    save_and_print(skymap, args)
    if (
        skymap.summary.has_evidence
        and not (pulsar_term or args.any_waveform)
        and args.temperature == 1
    ):
        print(f"\nBefore you point a telescope, fit the pulsar term:\n  {_follow_up(args, outdir)}")


def _follow_up(args: Namespace, outdir: Path) -> str:
    """The same command with pulsar terms. A later option wins over an earlier one."""
    words = [*shlex.split(args.command_line), "--pulsar-term", f"--outdir={outdir / 'pulsar_term'}"]
    if args.amplitude_min == 0:  # which only a flat prior can have
        words += ["--amplitude-prior", "flat"]
    return shlex.join(words)
