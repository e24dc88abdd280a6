"""Draw a binary's parameters with any of bilby's samplers.

Writes bilby's result, corner.png, summary.json and, unless the position is fixed, skymap.fits
and skymap.png. The same command again resumes an interrupted run.
"""

import ast
import logging
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, options, values
from bilby_nullstream.cli.printing import save_and_print

HELP = "draw posterior samples with a bilby sampler"
EXAMPLE = "sample epta_dr2 --frequency-range 3nHz 10nHz --outdir out"


def _option(text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not (name and value):
        raise ArgumentTypeError(f"write it as NAME=VALUE, such as nlive=500, not {text!r}")
    try:
        return name, ast.literal_eval(value.title() if value in ("true", "false") else value)
    except (ValueError, SyntaxError):
        return name, value


def configure(parser: ArgumentParser) -> None:
    frequency = parser.add_mutually_exclusive_group()
    frequency.add_argument(
        "--frequency", type=values.frequency, metavar="F", help="fix the frequency, as 4.5nHz"
    )
    options.add_frequency_range(frequency, "leave the frequency free, log-uniform between these")
    options.add_position(parser, "fix the source's position")
    parser.add_argument(
        "--distance",
        type=values.positive,
        metavar="MPC",
        help="fix the source's luminosity distance; the prior is then on its chirp mass, "
        "unless you give one on the amplitude",
    )
    options.add_amplitude_prior(parser)
    parser.add_argument(
        "--prior-file",
        metavar="FILE",
        help="bilby priors that replace the defaults; the options above replace its entries",
    )
    data_options.add_model_options(parser)
    parser.add_argument(
        "--sampler",
        type=str.lower,
        default="nullstream",
        metavar="NAME",
        help="nullstream (the default, and the fastest), dynesty, "
        "emcee, bilby_mcmc, or any other that bilby has",
    )
    parser.add_argument(
        "--sampler-option",
        type=_option,
        action="append",
        metavar="NAME=VALUE",
        help="passed to the sampler, such as nlive=500 or nsamples=20000; can be repeated",
    )
    parser.add_argument(
        "--npool",
        "--workers",
        type=values.count,
        default=1,
        metavar="N",
        help="processes for the sampler",
    )
    options.add_seed(parser)
    options.add_outdir(parser)
    data_options.add_data_options(parser)


def run(args: Namespace) -> None:
    if not (args.frequency or args.frequency_range or args.prior_file):
        raise InputError("give --frequency, --frequency-range or a --prior-file that has one")
    outdir, sampler_options = writable_folder(args.outdir), dict(args.sampler_option or ())

    from bilby_nullstream.plugin.run import check_sampler, sample

    for handler in logging.getLogger("bilby").handlers:
        handler.setLevel(logging.WARNING)
    check_sampler(args.sampler, sampler_options)
    priors, array = _priors(args), data_options.read_data(args)
    if args.sampler == "nullstream":
        sampler_options.setdefault("progress", True)
    result = sample(
        array,
        priors,
        args.sampler,
        outdir=outdir,
        seed=args.seed,
        workers=args.npool,
        model=data_options.model(args),
        **sampler_options,
    )
    save_and_print(result, args)


def _priors(args: Namespace) -> Any:
    """The defaults, overlaid by the file and then by the options."""
    from bilby.core.prior import Constraint

    from bilby_nullstream.io.prior_file import read_priors
    from bilby_nullstream.plot.labels import LABELS
    from bilby_nullstream.plugin.mass_prior import fold_masses
    from bilby_nullstream.plugin.priors import BinaryPriorDict, labelled, pulsar_term_priors

    given = read_priors(args.prior_file, LABELS) if args.prior_file else {}
    fold_masses(given)
    frequency = args.frequency or args.frequency_range or given.get("frequency")
    if frequency is None:
        raise InputError(f"{args.prior_file}: has no frequency; add one, or give --frequency")
    if args.frequency_range and not frequency[0] < frequency[1]:
        raise InputError("--frequency-range takes the lower frequency first")
    has_pulsar_term = data_options.model(args).pulsar_term
    priors = dict(pulsar_term_priors(frequency) if has_pulsar_term else BinaryPriorDict())
    # In the paper's model, bounds alone mean its flat prior, even with pulsar terms.
    amplitude = options.amplitude_prior(args, not has_pulsar_term or args.model == "paper")
    sizes = {name for name, prior in given.items() if not isinstance(prior, Constraint)}
    distance = args.distance or (
        given["luminosity_distance"] if "luminosity_distance" in sizes else None
    )
    if distance is not None and (amplitude or "amplitude" in sizes):
        if "chirp_mass" in sizes:
            raise InputError("give at most two of the amplitude, the chirp mass and the distance")
        priors.pop("chirp_mass", None)
        amplitude = amplitude or given["amplitude"]
    priors.update({name: labelled(name, prior) for name, prior in given.items()})
    position = options.position(args)
    return BinaryPriorDict(
        priors, frequency=frequency, amplitude=amplitude, position=position, distance=distance
    )
