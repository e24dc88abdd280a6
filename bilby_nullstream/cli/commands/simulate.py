"""Write a simulated array as feather files, with the truth beside them in truth.json.

With no DATA the array is random. With DATA the source is added to their residuals, or with
--residuals new, to a fresh draw of their noise.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import writable_folder
from bilby_nullstream.cli import data_options, options, simulation_options
from bilby_nullstream.cli.printing import print_rows, print_written
from bilby_nullstream.physics.constants import DAY

HELP = "write a simulated array, or real data with a source added"
EXAMPLE = "simulate --pulsars 20 --uneven --frequency 20nHz --snr 15 --outdir simulated"

_DEFAULT_SNR = 10.0


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser)
    options.add_seed(parser)
    parser.add_argument(
        "--residuals",
        choices=["keep", "new", "zero"],
        help="add the source to DATA's own, to new noise, or to no noise "
        "(default: keep with DATA, and otherwise new)",
    )
    options.add_frequency(parser, "20nHz")
    options.add_position(parser, "the source's position (default: random)")
    simulation_options.add_loudness_options(parser, f"{_DEFAULT_SNR:g}; 0 for noise alone")
    simulation_options.add_orientation_options(parser)
    simulation_options.add_pulsar_term_options(parser)
    simulation_options.add_array_options(parser)
    data_options.add_data_options(parser, required=False)


def run(args: Namespace) -> None:
    import numpy as np

    from bilby_nullstream.cli import report
    from bilby_nullstream.io.outputs.summary_json import write_json
    from bilby_nullstream.io.timing.feather import write_array
    from bilby_nullstream.noise.components import dip_residuals
    from bilby_nullstream.noise.weighting import NoiseWeighting
    from bilby_nullstream.simulation import arrays

    residuals = args.residuals or ("keep" if args.data else "new")
    if residuals == "keep" and not args.data:
        raise InputError("--residuals keep needs DATA")
    outdir = writable_folder(args.outdir)
    array_rng, noise_rng, source_rng = np.random.default_rng(args.seed).spawn(3)
    source = simulation_options.source(args, source_rng)
    array = simulation_options.given_or_random_array(args, array_rng)
    weighting = NoiseWeighting(array)
    distances = arrays.draw_distances(array, source_rng)
    if args.amplitude is None:
        snr = _DEFAULT_SNR if args.snr is None else args.snr
        source = arrays.with_snr(weighting, source, snr, distances)
    snr = arrays.optimal_snr(weighting, source, distances)

    notes = [f"a simulated source of SNR {snr:.3g} was added"] if snr else []
    if residuals == "new":
        array = arrays.with_new_noise(array, noise_rng)
        if array.background:
            notes.append("a background was simulated, which only --background will model")
    elif residuals == "zero":
        array = replace(array.with_residuals([dip_residuals(p) for p in array]), simulated=True)
        notes.append("no noise was simulated")
    array = arrays.inject(array, source, distances=distances)
    files = write_array(replace(array, notes=(*array.notes, *notes)), outdir)
    truth = {
        "source": source,
        "snr": snr,
        "reference_mjd": array.reference_time / DAY,
        "distances_kpc": dict(zip(array.names, distances, strict=True)),
        "background": array.background,
        "residuals": residuals,
        "seed": args.seed,
    }
    write_json(truth, outdir / "truth.json", args.command_line)
    print_rows([("Data", array.describe()), ("Source", report.source_text(source, snr))])
    print_written(outdir, [f"{len(files)} feather files", "truth.json"])
