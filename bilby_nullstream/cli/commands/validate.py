"""Test a candidate: a binary against its imitators, its null streams, and each pulsar's part.

The verdict is one of: binary, not a binary, cannot tell, no signal. Writes validation.png,
validation.json and validation.ecsv.
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from bilby_nullstream._files import writable_folder
from bilby_nullstream._text import p_value_text
from bilby_nullstream.cli import data_options, executor_options, options
from bilby_nullstream.cli.printing import print_columns, print_notes, print_rows, print_written

if TYPE_CHECKING:
    from bilby_nullstream.analyses.validate import Validation

HELP = "test whether a candidate is a binary"
EXAMPLE = "validate epta_dr2 --frequency 4.7nHz --outdir out"

_PRINTED_PULSARS = 5
_PRINTED = {
    "name": ("pulsar", "s"),
    "signal_share": ("of the signal", ".0%"),
    "null_share": ("of the null χ²", ".0%"),
    "log_bayes_factor_without": ("Earth-term ln B without it", ".1f"),
}


def configure(parser: ArgumentParser) -> None:
    options.add_frequency(parser)
    options.add_outdir(parser)
    options.add_amplitude_prior(parser, "log-uniform")
    options.add_seed(parser)
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    outdir = writable_folder(args.outdir)
    prior, array = options.amplitude_prior(args), data_options.read_data(args)

    from bilby_nullstream.analyses.validate import validate
    from bilby_nullstream.io.outputs.ecsv import write_table
    from bilby_nullstream.io.outputs.summary_json import write_json
    from bilby_nullstream.plot.saving import save_figure
    from bilby_nullstream.plot.validate import plot_validation

    workers = executor_options.workers(args) if array.noise_draws else 1
    result = validate(
        array, args.frequency, prior=prior, seed=args.seed, workers=workers, progress=True
    )
    save_figure(plot_validation(result, array.span), outdir / "validation.png")
    write_table(result.pulsars, outdir / "validation.ecsv", "validation", args.command_line)
    settings = {"amplitude_prior": prior, "seed": args.seed, "background": array.background}
    content = {**_content(result), "notes": array.notes, "settings": settings}
    write_json(content, outdir / "validation.json", args.command_line)

    print_notes(array.notes)
    print_rows([("Data", array.describe()), *_rows(result)])
    print()
    print_columns(result.pulsars[:_PRINTED_PULSARS], _PRINTED)
    print()
    print_written(outdir, ["validation.png", "validation.json", "validation.ecsv"])


def _content(result: Validation) -> dict[str, Any]:
    """Angles in JSON files are degrees."""
    test = result.null_test
    null_test = {**vars(test), "ra": math.degrees(test.ra), "dec": math.degrees(test.dec)}
    kept = {name: value for name, value in vars(result).items() if name != "pulsars"}
    return {**kept, "null_test": null_test}


def _rows(result: Validation) -> Iterator[tuple[str, str]]:
    from bilby_nullstream.inference.model_comparison import MODELS
    from bilby_nullstream.results.caveats import NULL_THRESHOLD

    yield "Frequency", f"{result.frequency * 1e9:.5g} nHz"
    yield "Verdict", f"{result.verdict.upper()}: {result.reason}"
    width = max(len(f"{value:.1f}") for value in result.log_bayes_factors.values())
    for place, (name, value) in enumerate(result.log_bayes_factors.items()):
        error = f" (±{result.pulsar_term_error:.2f})" if name == "pulsar_term" else ""
        yield "" if place else "ln B", f"{value:{width}.1f}  {MODELS[name]}{error}"
    test = result.null_test
    expected = f"a fitted Earth term leaves {test.effective_dof:.1f}"
    text = f"χ² = {test.chi2:.1f}, where {expected}: {p_value_text(test.p_value)}"
    if test.p_value < NULL_THRESHOLD:
        text += (
            ". The data are not an Earth term alone, which a real binary's pulsar terms can explain"
        )
    yield "Null test", text
    for place, line in enumerate(result.assumptions):
        yield "" if place else "Assumed", line
