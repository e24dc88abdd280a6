"""Options that several subcommands share, so that each has one name and one meaning."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace, _ActionsContainer, _ArgumentGroup
from typing import TYPE_CHECKING

from bilby_nullstream._errors import InputError
from bilby_nullstream.cli import values

if TYPE_CHECKING:
    from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior


def add_outdir(parser: ArgumentParser, always_reports: bool = False) -> None:
    parser.add_argument(
        "--outdir", default="out", metavar="D", help="the folder for the results (default: out)"
    )
    parser.set_defaults(report=always_reports)
    if not always_reports:
        parser.add_argument(
            "--report", action="store_true", help="also write report.html, a page to pass on"
        )
    add_formats(parser)


def add_formats(parser: ArgumentParser, default: str = "") -> None:
    parser.add_argument(
        "--formats",
        type=values.formats,
        default=default,
        metavar="LIST",
        help="for a paper, write figures as pdf or svg and tables as tex"
        + (f" (default: {default})" if default else ", such as pdf,tex"),
    )


def add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=values.whole, default=0, help="the random seed (default: 0)")


def add_frequency(parser: _ActionsContainer, default: str | None = None) -> None:
    """``--frequency``, which is required unless it has a default or is one of a group."""
    parser.add_argument(
        "--frequency",
        type=values.frequency,
        default=default,
        required=default is None and isinstance(parser, ArgumentParser),
        metavar="F",
        help="the wave's frequency, as 4.5nHz or 4.5e-9"
        + (f" (default: {default})" if default else ""),
    )


def add_frequency_range(parser: ArgumentParser | _ArgumentGroup, help: str) -> None:
    parser.add_argument(
        "--frequency-range", type=values.frequency, nargs=2, metavar=("LOW", "HIGH"), help=help
    )


def add_nside(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--nside",
        type=values.nside,
        metavar="N",
        help="make a flat HEALPix map of this nside (default: an adaptive map)",
    )


def add_temperature(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--temperature",
        type=values.positive,
        default=1.0,
        metavar="T",
        help="divide ln L by T: 1 is the exact posterior, 2 gives the paper's areas (default: 1)",
    )


def add_completeness(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--completeness",
        type=values.number,
        default=0.5,
        metavar="P",
        help="the probability, before the map is seen, that the host is listed (default: 0.5)",
    )


def add_position(parser: ArgumentParser, help: str) -> None:
    parser.add_argument(
        "--position",
        nargs=2,
        metavar=("RA", "DEC"),
        help=f"{help}: ICRS degrees, or sexagesimal as 02:23:11.4 +42:59:31",
    )


def position(args: Namespace) -> tuple[float, float] | None:
    """``--position`` in radians."""
    if args.position is None:
        return None
    from astropy.coordinates import Latitude, Longitude

    ra, dec = args.position
    try:
        longitude = Longitude(ra, unit="hourangle" if ":" in ra or " " in ra.strip() else "deg")
        return float(longitude.rad), float(Latitude(dec, unit="deg").rad)
    except ValueError as error:
        raise InputError(f"--position {ra} {dec}: {error}") from error


def add_catalogue(parser: ArgumentParser, help: str) -> None:
    parser.add_argument(
        "--catalogue",
        "--catalog",
        metavar="FILE",
        help=f"{help}: a table, 2mass-galaxies or 50mpc-galaxies",
    )


def add_chirp_mass_range(parser: ArgumentParser, help: str | None = None) -> None:
    parser.add_argument(
        "--chirp-mass-range",
        type=values.positive,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help=help
        or "with pulsar terms, the bounds of its log-uniform prior in solar masses "
        "(default: 1e7 2e10)",
    )


def add_eccentric(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--eccentric",
        action="store_true",
        help="set the eccentricity free, from 0 to 0.8. A frequency is then twice the orbit's",
    )


def add_draws(parser: ArgumentParser, default: int = 1000) -> None:
    parser.add_argument(
        "--draws",
        type=values.count,
        default=default,
        metavar="N",
        help="effective posterior draws, if the model is sampled (default: %(default)s)",
    )


def add_steps_per_bin(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--steps-per-bin",
        type=values.count,
        default=1,
        metavar="N",
        help="bands in each 1/span, for finer limits and ln B at N times the cost (default: 1)",
    )


def add_trials(
    parser: ArgumentParser,
    default: str = "none",
    scrambled: str = "with the pulsars' positions shuffled",
) -> None:
    """``--simulations`` and ``--scrambles``, which are None unless they are typed."""
    group = parser.add_argument_group("p-values", f"Trials with no binary (default: {default}).")
    for name, how in [("simulations", "in simulated noise"), ("scrambles", scrambled)]:
        help = f"find ln B again N times, {how}"
        group.add_argument(f"--{name}", type=values.whole, metavar="N", help=help)


def add_each_release(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--no-each-release",
        dest="each_release",
        action="store_false",
        help="of several releases, save the time that it takes to analyse each alone as well",
    )


def add_sources(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--sources",
        type=values.count,
        choices=[1, 2],
        default=1,
        help="with 2, also solve for two binaries at once, into source_1/ and source_2/ "
        "(default: 1)",
    )


def add_amplitude_prior(
    parser: ArgumentParser, default: str = "log-uniform, or flat with no pulsar terms"
) -> None:
    parser.add_argument(
        "--amplitude-prior",
        choices=["flat", "log-uniform"],
        help=f"flat from 0 to 1e-12, or log-uniform from 2e-18 to 2e-11 (default: {default})",
    )
    parser.add_argument(
        "--amplitude-min", type=values.number, metavar="A", help="the prior's lower bound on A = 2h"
    )
    parser.add_argument(
        "--amplitude-max", type=values.positive, metavar="A", help="the prior's upper bound"
    )


def amplitude_prior(args: Namespace, bounds_are_flat: bool = False) -> AmplitudePrior | None:
    """None, unless a part of it was typed. Bounds that are typed alone need a shape."""
    from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior

    given = {"minimum": args.amplitude_min, "maximum": args.amplitude_max}
    bounds = {name: value for name, value in given.items() if value is not None}
    if not (args.amplitude_prior or bounds):
        return None
    is_flat = args.amplitude_prior == "flat" if args.amplitude_prior else bounds_are_flat
    return (AmplitudePrior.flat if is_flat else AmplitudePrior.log_uniform)(**bounds)
