"""Write a simulated array as feather files, with the truth beside them in truth.json.

With no DATA the array is random. With DATA the source is added to their residuals, or with
--residuals new, to a fresh draw of their noise.

For several sources, give a frequency for each, with commas: --frequency 8nHz,20nHz --snr 20,10.
Their other options then take one value for all, or one for each: --position 60,200 30,-45.
"""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace

from bilby_nullstream._errors import InputError
from bilby_nullstream.cli import data_options, options, simulation_options, values
from bilby_nullstream.cli.printing import save_and_print

HELP = "write a simulated array, or real data with a source added"
EXAMPLE = "simulate --pulsars 20 --uneven --frequency 20nHz --snr 15 --outdir simulated"

_OF_EACH_SOURCE = (
    "frequency",
    "snr",
    "amplitude",
    "cos_iota",
    "psi",
    "phase",
    "chirp_mass",
    "eccentricity",
    "distance",
    "host",
)
_PASSED_ON = (*_OF_EACH_SOURCE, "catalogue", "pulsar_term", "residuals", "seed")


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
    simulation_options.add_loudness_options(parser, "10; 0 for noise alone")
    simulation_options.add_orientation_options(parser)
    parser.add_argument(
        "--pulsar-term",
        action=BooleanOptionalAction,
        default=True,
        help="give it pulsar terms, as a real binary has, at distances drawn from what is known of "
        "each pulsar (default: it has them)",
    )
    simulation_options.add_chirp_mass(parser)
    parser.add_argument(
        "--eccentricity",
        type=values.number,
        default=0.0,
        metavar="E",
        help="up to 0.9. --frequency is then twice the orbit's (default: 0)",
    )
    parser.add_argument(
        "--distance",
        type=values.positive,
        metavar="MPC",
        help="its luminosity distance, which with --chirp-mass takes the place of --snr",
    )
    parser.add_argument(
        "--host",
        type=str,
        metavar="NAME",
        help="a galaxy of --catalogue, which gives the position, the distance and the mass",
    )
    options.add_catalogue(parser, "the galaxies that --host is among")
    simulation_options.add_array_options(parser)
    data_options.add_data_options(parser, required=False)
    for action in parser._actions:
        if action.dest in _OF_EACH_SOURCE and callable(action.type):
            action.type = values.several(action.type)


def _positions(args: Namespace) -> list[tuple[float, float] | None]:
    if args.position is None:
        return [None]
    ras, decs = (text.split(",") for text in args.position)
    if len(ras) != len(decs):
        raise InputError(f"--position {' '.join(args.position)}: give as many RAs as Decs")
    return [options.position(Namespace(position=pair)) for pair in zip(ras, decs, strict=True)]


def run(args: Namespace) -> None:
    from bilby_nullstream.analyses.simulate.run import simulate
    from bilby_nullstream.io.timing.feather import check_destination

    check_destination(args.outdir, args.data)
    given = {name: getattr(args, name) for name in _PASSED_ON}
    given.update(position=_positions(args), reference_time=data_options.reference_time(args))
    if args.data:
        given["array"] = simulation_options.given_or_random_array(args)
    else:
        given.update(simulation_options.random_array_options(args))
    save_and_print(simulate(**given), args)
