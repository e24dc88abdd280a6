"""Draw a binary's parameters with any of bilby's samplers.

Writes bilby's result, corner.png, summary.json and, unless the position is fixed, skymap.fits
and skymap.png. The same command again resumes an interrupted run.
"""

from __future__ import annotations

import ast
import logging
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, options, values
from bilby_nullstream.cli.printing import print_written

if TYPE_CHECKING:
    from bilby_nullstream.results.summary import Summary

HELP = "draw posterior samples with a bilby sampler"
EXAMPLE = "sample epta_dr2 --frequency-range 3nHz 10nHz --outdir out"

_INTERVALS = {
    "frequency": ("f", 1e9, ".5g", " nHz"),
    "amplitude": ("Amplitude", 1, ".3g", ""),
    "chirp_mass": ("Chirp mass", 1, ".3g", " solar masses"),
    "luminosity_distance": ("Distance", 1, ".4g", " Mpc"),
}


class _Default(str):
    """Tells an option's default from the same word, typed."""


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
    options.add_amplitude_prior(parser, _Default("flat"))
    parser.add_argument(
        "--prior-file",
        metavar="FILE",
        help="bilby priors that replace the defaults; the options above replace its entries",
    )
    parser.add_argument(
        "--pulsar-term", action="store_true", help="model the pulsar terms, and so the chirp mass"
    )
    parser.add_argument(
        "--sampler",
        type=str.lower,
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
        "--npool", type=values.count, default=1, metavar="N", help="processes for the sampler"
    )
    options.add_seed(parser)
    options.add_outdir(parser)
    data_options.add_data_options(parser)


def run(args: Namespace) -> None:
    if not (args.frequency or args.frequency_range or args.prior_file):
        raise InputError("give --frequency, --frequency-range or a --prior-file that has one")
    sampler = args.sampler or "nullstream"
    outdir, sampler_options = writable_folder(args.outdir), dict(args.sampler_option or ())

    from bilby_nullstream.plugin.run import check_sampler, sample

    for handler in logging.getLogger("bilby").handlers:
        handler.setLevel(logging.WARNING)
    check_sampler(sampler, sampler_options)
    priors, array = _priors(args), data_options.read_data(args)
    array.check_can_localise()
    sampled = priors.copy()
    likelihood = _likelihood(array, sampled, sampler, args.pulsar_term)
    result = sample(
        likelihood,
        sampled,
        sampler,
        outdir=outdir,
        seed=args.seed,
        npool=args.npool,
        **sampler_options,
    )

    from bilby_nullstream.cli import report
    from bilby_nullstream.plot.corner import plot_corner
    from bilby_nullstream.plot.saving import save_figure
    from bilby_nullstream.plugin.result_summary import summarise_result, varying_parameters

    skymap, summary = summarise_result(result, likelihood, priors, args.pulsar_term)
    names = report.write_results(outdir, skymap, summary, array, args.command_line)
    figure = plot_corner({sampler: result.posterior}, varying_parameters(result))
    save_figure(figure, outdir / "corner.png")
    report.print_summary(summary, list(_rows(summary, priors)))
    print_written(outdir, [*names, "corner.png", summary.details["result_file"]])


def _priors(args: Namespace) -> Any:
    """The defaults, overlaid by the file and then by the options."""
    from bilby.core.prior import Constraint

    from bilby_nullstream.io.prior_file import read_priors
    from bilby_nullstream.plugin.priors import LABELS, BinaryPriorDict, labelled

    given = read_priors(args.prior_file, LABELS) if args.prior_file else {}
    frequency = args.frequency or args.frequency_range or given.get("frequency")
    if frequency is None:
        raise InputError(f"{args.prior_file}: has no frequency; add one, or give --frequency")
    if args.frequency_range and not frequency[0] < frequency[1]:
        raise InputError("--frequency-range takes the lower frequency first")
    if args.pulsar_term:
        from bilby_nullstream.plugin.pulsar_term_likelihood import pulsar_term_priors

        priors = dict(pulsar_term_priors(frequency))
    else:
        priors = dict(BinaryPriorDict())

    bounded = args.amplitude_min is not None or args.amplitude_max is not None
    amplitude = None
    if bounded or not isinstance(args.amplitude_prior, _Default):
        amplitude = options.amplitude_prior(args)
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


def _likelihood(array: Any, priors: Any, sampler: str, pulsar_term: bool) -> Any:
    from bilby_nullstream.plugin.likelihood import NullStreamLikelihood
    from bilby_nullstream.plugin.run import quickest_likelihood

    if pulsar_term:
        from bilby_nullstream.plugin.pulsar_term_likelihood import PulsarTermLikelihood

        return PulsarTermLikelihood(array, priors)
    return (NullStreamLikelihood if sampler == "nullstream" else quickest_likelihood)(array, priors)


def _rows(summary: Summary, priors: Any) -> Iterator[tuple[str, str]]:
    from bilby_nullstream.plugin.prior_adapter import describe

    details = summary.details
    for name, quantiles in details["quantiles_5_50_95"].items():
        label, factor, form, unit = _INTERVALS[name]
        low, median, high = (format(factor * value, form) for value in quantiles)
        yield label, f"{median}{unit} ({low} to {high}, 90%)"
    yield "Priors", "; ".join(f"{name} {describe(prior)}" for name, prior in priors.items())
    text = f"{summary.settings['sampler']}, {details['samples']:,} samples"
    if (error := details["log_bayes_factor_error"]) is not None:
        text += f", ln B = {summary.log_bayes_factor:.2f} ± {error:.2g} under these priors"
    yield "Sampler", text
