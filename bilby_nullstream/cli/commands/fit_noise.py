"""Fit each pulsar's noise: EFAC, EQUAD and ECORR by backend, red noise and DM noise.

A model in the files or in --noise is the starting point, and its other terms stay fixed. Outliers
are flagged and left out. To use the result, give any command --noise OUTDIR/noise.json
--drop-outliers. Writes noise.json, noise.png, noise.ecsv, noise_parameters.ecsv, outliers.ecsv and
sinusoids.ecsv.
"""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options
from bilby_nullstream.cli.printing import save_and_print
from bilby_nullstream.report.layout import rows_text

HELP = "fit a noise model to the data, and flag outliers"
EXAMPLE = "fit-noise epta_dr2 --outdir out"


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser)
    listed = {"type": data_options.words, "action": "extend"}
    parser.add_argument(
        "--only",
        metavar="PSR,...",
        help="fit only these pulsars; the others keep their models",
        **listed,  # type: ignore[arg-type]
    )
    parser.add_argument(
        "--terms",
        metavar="KIND,...",
        help="what to fit, of efac, equad, ecorr, red, dm and chromatic "
        "(default: all but those in --without)",
        **listed,  # type: ignore[arg-type]
    )
    parser.add_argument("--keep-outliers", action="store_true", help="fit every TOA, and flag none")
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    from bilby_nullstream.analyses.fit_noise.run import check_terms, fit_noise
    from bilby_nullstream.noise.fitting.pulsar_fit import FITTED_KINDS

    writable_folder(args.outdir)
    terms = check_terms(args.terms or set(FITTED_KINDS) - set(args.without or ()))
    result = fit_noise(
        data_options.read_data(args),
        only=args.only,
        terms=terms,
        keep_outliers=args.keep_outliers,
        workers=executor_options.workers(args),
        progress=True,
    )
    save_and_print(result, args)
    again = ["--noise", str(Path(args.outdir, "noise.json"))]
    if any(len(fit.outliers.rows) for fit in result.fits.values()):
        again.append("--drop-outliers")
    print(rows_text([("Next", f"give any command these data, with {shlex.join(again)}")]))
