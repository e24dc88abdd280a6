"""Map where a binary of a given frequency would be, and say whether to believe it.

Writes skymap.fits, skymap.png and summary.json.
"""

from __future__ import annotations

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options
from bilby_nullstream.cli.printing import save_and_print

if TYPE_CHECKING:
    from bilby_nullstream.results.summary import Summary

HELP = "make a sky map at one frequency (the main job)"
EXAMPLE = "localise epta_dr2 --frequency 4.5nHz --outdir out"
ALIASES = ["localize"]

# Each takes one value, and `sample --pulsar-term` has no use for it.
_NOT_FOR_SAMPLE = {"--nside", "--temperature", "--workers", "--scheduler", "--outdir"}


def configure(parser: ArgumentParser) -> None:
    options.add_frequency(parser)
    options.add_outdir(parser)
    options.add_nside(parser)
    options.add_amplitude_prior(parser)
    options.add_temperature(parser)
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    outdir = writable_folder(args.outdir)
    prior, array = options.amplitude_prior(args), data_options.read_data(args)

    from bilby_nullstream.analyses.localise import localise

    skymap = localise(
        array,
        args.frequency,
        nside=args.nside,
        prior=prior,
        temperature=args.temperature,
        workers=executor_options.workers(args) if array.noise_draws else 1,
        progress=True,
    )
    save_and_print(skymap, args)
    if skymap.summary.has_evidence:
        command = pulsar_term_command(args, skymap.summary, outdir)
        print(f"\nBefore you point a telescope, fit the pulsar term:\n  {command}")


def pulsar_term_command(args: Namespace, summary: Summary, outdir: Path) -> str:
    """The same data, noise and prior for `sample`. A free background is held at its median."""
    medians = {
        "--background-gamma" if name == "gamma" else "--background": marginal.with_binary.median
        for name, marginal in summary.details.get("background_posterior", {}).items()
    }
    program, _, *given = shlex.split(args.command_line)
    words = [program, "sample", "--pulsar-term", f"--outdir={outdir / 'pulsar_term'}"]
    if args.amplitude_min or (args.amplitude_max and args.amplitude_min is None):
        # A bound alone would make the prior flat. One that was typed comes later, and wins.
        words += ["--amplitude-prior", "log-uniform"]
    for option, median in medians.items():
        words += [option, f"{median:.2f}"]
    remaining = iter(given)
    for word in remaining:
        if word.partition("=")[0] not in _NOT_FOR_SAMPLE | medians.keys():
            words.append(word)
        elif "=" not in word:
            next(remaining)
    return shlex.join(words)
