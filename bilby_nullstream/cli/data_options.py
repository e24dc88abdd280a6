"""The data and noise options, which every subcommand that reads timing data shares."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.cli import values
from bilby_nullstream.physics.constants import DAY

if TYPE_CHECKING:
    from bilby_nullstream.data.array import PulsarArray
    from bilby_nullstream.data.noise_model import Background, FreeBackground

_FREE_GAMMA = (2.0, 7.0)


def _number_or_free(text: str) -> float | str:
    try:
        return "free" if text.lower() == "free" else values.number(text)
    except ArgumentTypeError as error:
        raise ArgumentTypeError(f"{text!r} is neither a number nor 'free'") from error


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def add_data_options(parser: ArgumentParser, *, required: bool = True) -> None:
    """DATA, and the options that say how to read it. ``args.data`` may be empty if not required."""
    parser.add_argument(
        "data",
        nargs="+" if required else "*",
        metavar="DATA",
        help="files or folders of timing data: feather, HDF5, par and tim, or residual tables",
    )
    parser.add_argument(
        "--reference-mjd",
        type=values.number,
        metavar="MJD",
        help="when the source has its phase (default: the middle of the data)",
    )
    _add_noise_options(parser)
    _add_background_options(parser)


def _add_noise_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("pulsar noise")
    group.add_argument(
        "--noise",
        action="append",
        metavar="FILE",
        help="a noise dictionary, or a folder of them, in place of the noise in the data files; "
        "if repeated, each is laid over the last",
    )
    group.add_argument(
        "--dm-convention",
        choices=["enterprise", "temponest"],
        help="of the dictionary's DM amplitudes (default: judged from its keys)",
    )
    group.add_argument(
        "--equad-convention",
        choices=["t2", "tn"],
        help="t2 is EFAC²(σ²+EQUAD²), and tn is EFAC²σ²+EQUAD² (default: as each key says)",
    )
    group.add_argument(
        "--without",
        type=_words,
        action="extend",
        metavar="KIND,...",
        help="leave out kinds of noise: efac, equad, ecorr, red, dm, chromatic, dips, extra",
    )


def _add_background_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("common red noise")
    group.add_argument(
        "--background",
        type=_number_or_free,
        metavar="LOG10_A",
        help="add a background of this amplitude, such as -14.6, or 'free' to marginalise over it",
    )
    group.add_argument(
        "--background-gamma",
        type=_number_or_free,
        metavar="GAMMA",
        help="its slope, or 'free' for 2 to 7 with a free background (default: 13/3)",
    )
    group.add_argument(
        "--background-modes", type=values.count, metavar="N", help="its modes (default: 30)"
    )
    group.add_argument(
        "--correlations",
        choices=["none", "hd"],
        help="its correlations between pulsars: hd is Hellings-Downs (default: none)",
    )


def background(args: Namespace) -> Background | FreeBackground | None:
    """The background that the options describe."""
    from bilby_nullstream.data.noise_model import Background, FreeBackground

    given = {
        "gamma": _FREE_GAMMA if args.background_gamma == "free" else args.background_gamma,
        "modes": args.background_modes,
        "correlations": args.correlations,
    }
    shape: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if args.background == "free":
        return FreeBackground(**shape)
    if args.background_gamma == "free":
        raise InputError("--background-gamma free needs --background free")
    if args.background is None:
        for name in shape.keys() - ({"correlations"} if args.correlations == "none" else set()):
            option = name if name == "correlations" else f"background-{name}"
            raise InputError(f"--{option} needs --background")
        return None
    if not -100 <= args.background <= -6:
        raise InputError(
            f"--background takes log10 of the amplitude, such as -14.6, not {args.background:g}"
        )
    return Background(args.background, **shape)


def reference_time(args: Namespace) -> float | None:
    """``--reference-mjd`` in seconds."""
    return None if args.reference_mjd is None else args.reference_mjd * DAY


def read_data(args: Namespace) -> PulsarArray:
    """The array that the options describe."""
    from bilby_nullstream.io.read import read_array

    return read_array(
        args.data,
        args.noise,
        background=background(args),
        reference_time=reference_time(args),
        dm_convention=args.dm_convention,
        equad_convention=args.equad_convention,
        without=args.without or (),
    )
