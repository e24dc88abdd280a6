"""Search over frequency and sky for a binary's Earth term, and set upper limits.

Writes candidates.ecsv, spectrum.ecsv and spectrum.png; limits.ecsv, sky_limits.ecsv and
limits.png; and the files of `localise`, with the frequency marginalised.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, executor_options, options, values
from bilby_nullstream.cli.printing import print_columns, print_written

if TYPE_CHECKING:
    from bilby_nullstream.analyses.scan import Scan
    from bilby_nullstream.data.array import PulsarArray

HELP = "search over frequency, and set upper limits"
EXAMPLE = "scan epta_dr2 --frequency-range 2nHz 100nHz --outdir out"

_PRINTED_ROWS = 5
_PRINTED = {
    "nanohertz": ("nHz", ".4g"),
    "two_fe": ("2Fe", ".1f"),
    "log_bayes_factor": ("ln B", ".2f"),
    "false_alarm_probability": ("false alarm", ".2g"),
    "ra": ("RA (deg)", ".1f"),
    "dec": ("Dec (deg)", ".1f"),
    "note": ("", "s"),
}
_LIMIT_FILES = ("limits.ecsv", "sky_limits.ecsv", "limits.png")


def configure(parser: ArgumentParser) -> None:
    options.add_frequency_range(parser, "the band to search (default: 1/span to 100nHz)")
    options.add_outdir(parser)
    options.add_nside(parser)
    options.add_amplitude_prior(parser, "log-uniform")
    group = parser.add_argument_group("false-alarm probabilities")
    for name, default, what in [
        ("simulations", 200, "of the noise"),
        ("scrambles", 100, "of the sky"),
    ]:
        help = f"{name} {what}, or 0 for none (default: {default})"
        group.add_argument(f"--{name}", type=values.whole, default=default, metavar="N", help=help)
    options.add_seed(parser)
    group = parser.add_argument_group("upper limits")
    group.add_argument("--no-limits", action="store_true", help="do not compute them")
    group.add_argument(
        "--chirp-mass",
        type=values.positive,
        default=1e9,
        metavar="M",
        help="solar masses, for the distance within which a binary is excluded (default: 1e9)",
    )
    group.add_argument(
        "--limit-frequency",
        type=values.frequency,
        metavar="F",
        help="of the limits over the sky (default: the most sensitive)",
    )
    data_options.add_data_options(parser)
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    outdir = writable_folder(args.outdir)
    prior, array = options.amplitude_prior(args), data_options.read_data(args)

    from bilby_nullstream.analyses.scan import scan
    from bilby_nullstream.cli import report

    result = scan(
        array,
        args.frequency_range,
        nside=args.nside,
        prior=prior,
        simulations=args.simulations,
        scrambles=args.scrambles,
        limits=not args.no_limits,
        chirp_mass=args.chirp_mass,
        limit_frequency=args.limit_frequency,
        seed=args.seed,
        workers=executor_options.workers(args) if array.noise_draws else 1,
        progress=True,
    )
    names = report.write_results(outdir, result.skymap, result.summary, array, args.command_line)
    names += _write(result, array, outdir, args.command_line)
    report.print_summary(result.summary, list(_rows(result)))
    shown = result.candidates[result.candidates["note"] != "sidelobe"][:_PRINTED_ROWS]
    shown["nanohertz"] = 1e9 * shown["frequency"]
    print("\nThe loudest candidates:")
    print_columns(shown, _PRINTED)
    print()
    print_written(outdir, names)
    if result.detected:
        frequency = f"--frequency {result.frequency * 1e9:.6g}nHz"
        print(f"\nNext, run `validate` with the same data and noise options and {frequency}")


def _write(result: Scan, array: PulsarArray, outdir: Path, command_line: str) -> list[str]:
    from bilby_nullstream.io.outputs.ecsv import write_table
    from bilby_nullstream.plot.saving import save_figure
    from bilby_nullstream.plot.scan import plot_limits, plot_spectrum

    tables = {"candidates": result.candidates, "spectrum": result.spectrum}
    figures = {"spectrum.png": plot_spectrum(result)}
    if result.limits is None:
        for name in _LIMIT_FILES:  # an earlier run's would pass for this one's
            (outdir / name).unlink(missing_ok=True)
    else:
        tables.update(limits=result.limits.by_frequency, sky_limits=result.limits.over_sky)
        figures["limits.png"] = plot_limits(result.limits, array)
    for name, table in tables.items():
        write_table(table, outdir / f"{name}.ecsv", name, command_line)
    for name, figure in figures.items():
        save_figure(figure, outdir / name)
    return [*(f"{name}.ecsv" for name in tables), *figures]


def _rows(result: Scan) -> Iterator[tuple[str, str]]:
    frequencies, blind = result.spectrum["frequency"] * 1e9, result.spectrum["blind"].sum()
    band = f"{len(frequencies)} frequencies from {frequencies[0]:.4g} to {frequencies[-1]:.4g} nHz"
    verdict = "a signal stands out" if result.detected else "no detection"
    yield "Search", f"{verdict} in {band}" + (f", of which {blind} are blind" if blind else "")
    yield "", "above, the frequency and 2Fe are the loudest candidate's, and ln B is the search's"
    for name, alarm in [
        ("noise simulations", result.simulations),
        ("sky scrambles", result.scrambles),
    ]:
        if alarm is not None:
            chance = f"p {'=' if alarm.louder else '≤'} {alarm.probability:.2g}"
            yield (
                "False alarm",
                f"{chance}: {alarm.louder} of {len(alarm.trials)} {name} are as loud",
            )
    if result.limits is not None:
        best, mass = result.limits.best, result.limits.chirp_mass
        text = f"h < {best['h_limit']:.2g} at {best['frequency'] * 1e9:.3g} nHz (95%, Earth term)"
        if best["set_by_prior"]:
            text += ", which only reflects the prior's edge"
        elif best["distance"] > 0:
            reach = f"{best['distance']:.3g} Mpc"
            text += f", which excludes a chirp mass of {mass:.3g} solar masses within {reach}"
        yield "Best limit", text
