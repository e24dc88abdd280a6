"""The data and noise options, which every subcommand that reads timing data shares."""

from __future__ import annotations

from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    _ActionsContainer,
)
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.cli import values
from bilby_nullstream.io import DEFAULT_NOISE_DRAWS
from bilby_nullstream.physics.constants import DAY

if TYPE_CHECKING:
    from bilby_nullstream.data.array import PulsarArray
    from bilby_nullstream.data.noise_model import Background, FreeBackground
    from bilby_nullstream.data.red_noise import FreeRedNoise
    from bilby_nullstream.model.choice import ModelChoice


def _number_or_free(text: str) -> float | str:
    try:
        return "free" if text.lower() == "free" else values.number(text)
    except ArgumentTypeError as error:
        raise ArgumentTypeError(f"{text!r} is neither a number nor 'free'") from error


def _background(text: str) -> float | str:
    return "none" if text.lower() == "none" else _number_or_free(text)


def words(text: str) -> list[str]:
    """A list with commas."""
    return [word.strip() for word in text.split(",") if word.strip()]


def add_data_options(parser: ArgumentParser, *, required: bool = True) -> None:
    """DATA, and the options that say how to read it. ``args.data`` may be empty if not required."""
    parser.add_argument(
        "data",
        nargs="+" if required else "*",
        metavar="DATA",
        help="files or folders of timing data (feather, HDF5, par and tim, or residual tables), or "
        "epta-dr2, ng15 or ppta-dr3, which are then fetched. Several releases are joined",
    )
    parser.add_argument(
        "--reference-mjd",
        type=values.number,
        metavar="MJD",
        help="when the source has its phase (default: the middle of the data)",
    )
    _add_reading_options(parser)
    _add_noise_options(parser)
    _add_background_options(parser)


def _add_reading_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading and choosing data")
    for name, help in (("include", "use only these pulsars"), ("exclude", "leave these out")):
        group.add_argument(f"--{name}", type=words, action="extend", metavar="PSR,...", help=help)
    group.add_argument("--from-mjd", type=values.number, metavar="MJD", help="drop earlier TOAs")
    group.add_argument("--to-mjd", type=values.number, metavar="MJD", help="drop later TOAs")
    group.add_argument(
        "--drop-outliers",
        action="store_true",
        help="leave out the TOAs and epochs that lie over 5σ from the noise model, as the full "
        "model always does",
    )
    group.add_argument(
        "--distances",
        metavar="FILE",
        help="a table of pulsar names, distances and errors, in place of the published ones; or "
        "'files', for the data files' own alone",
    )
    group.add_argument(
        "--pulsar-positions",
        metavar="FILE",
        help="for residual tables: pulsar names, RA and Dec (default: positions.* beside them)",
    )
    group.add_argument(
        "--residual-unit",
        metavar="UNIT",
        help="for residual tables that do not say: s, ms, us or ns, or one for the residuals and "
        "one for the errors, as s,us",
    )
    group.add_argument(
        "--timing-package",
        choices=["pint", "tempo2"],
        help="for par and tim files (default: tempo2 for its own files, and else PINT)",
    )
    group.add_argument(
        "--ephemeris", metavar="DE440", help="for par files, in place of theirs or their release's"
    )
    group.add_argument(
        "--clock-files",
        metavar="FOLDER",
        help="a copy of the IPTA's pulsar-clock-corrections, or for tempo2 a folder of .clk files",
    )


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
        "--chromatic-convention",
        choices=["enterprise", "temponest"],
        help="of its chromatic amplitudes: temponest if fitted with tndm (default: enterprise)",
    )
    group.add_argument(
        "--red-noise-span",
        choices=["pulsar", "array"],
        default="pulsar",
        help="whose span sets the red noise's modes: array if the pulsars were fitted together "
        "(default: pulsar)",
    )
    group.add_argument(
        "--equad-convention",
        choices=["t2", "tn"],
        help="t2 is EFAC²(σ²+EQUAD²), and tn is EFAC²σ²+EQUAD² (default: as each key says, "
        "unless the data show otherwise)",
    )
    group.add_argument(
        "--without",
        type=words,
        action="extend",
        metavar="KIND,...",
        help="leave out kinds of noise: efac, equad, ecorr, red, dm, chromatic, band, system, "
        "hf, solar-wind, dips, events, extra",
    )
    group.add_argument(
        "--extra-noise",
        metavar="FILE",
        help="add other noise: a .npz file of PSR_TERM_columns and PSR_TERM_variances",
    )
    group.add_argument(
        "--noise-samples",
        action="append",
        metavar="FILE",
        help="average over a noise posterior: a table with noise keys as columns, a bilby result "
        "or a sampler's chain; repeat it for pulsars that were fitted apart",
    )
    group.add_argument(
        "--noise-draws",
        type=values.count,
        metavar="N",
        help=f"how many of those samples to use (default: {DEFAULT_NOISE_DRAWS})",
    )


def _add_background_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("common red noise")
    group.add_argument(
        "--background",
        type=_background,
        metavar="LOG10_A",
        help="a background of this amplitude, such as -14.6; 'free' to marginalise over it, as the "
        "full model does; or 'none'",
    )
    group.add_argument(
        "--background-gamma",
        type=_number_or_free,
        metavar="GAMMA",
        help="its slope, or 'free' for 2 to 7 with a free background (default: 13/3)",
    )
    group.add_argument(
        "--free-spectrum",
        action="store_true",
        help="give each mode of a free background an amplitude of its own",
    )
    group.add_argument(
        "--background-modes",
        type=values.count,
        metavar="N",
        help="its number of frequencies (default: 14 in the full model, and else 30)",
    )
    group.add_argument(
        "--correlations",
        metavar="KIND",
        help="its correlations between pulsars: hd (Hellings-Downs) or none (default: hd in the "
        "full model, and else none)",
    )


def add_model_options(parser: ArgumentParser) -> None:
    """The two models, and the options that overrule one part of either."""
    group = parser.add_argument_group("the model")
    named = group.add_mutually_exclusive_group()
    for name, help in [
        ("full", "pulsar terms, free red noise and a free correlated background (the default)"),
        ("paper", "the null-stream paper's: the Earth term alone, in the noise as given"),
    ]:
        named.add_argument(
            f"--{name}-model", dest="model", action="store_const", const=name, help=help
        )
    for name, help in [
        ("pulsar-term", "model the pulsar terms, and so the chirp mass"),
        ("free-red-noise", "marginalise each pulsar's red noise, in place of its model's own"),
        ("mend-noise", "first fit any noise that is missing or misfits, and leave out outliers"),
        ("free-chromatic-noise", "with red noise, marginalise any DM noise that could pass for it"),
        ("clock-error", "allow for an error of the clock (default: if the data show one)"),
        ("ephemeris-error", "likewise for one of the solar-system ephemeris"),
    ]:
        group.add_argument(f"--{name}", action=BooleanOptionalAction, help=help)
    add_red_noise_modes(group)


def add_red_noise_modes(parser: _ActionsContainer) -> None:
    parser.add_argument(
        "--red-noise-modes",
        type=values.count,
        metavar="N",
        help="the free red noise's number of frequencies, at multiples of 1/span (default: 30, "
        "or enough to reach past the highest frequency searched)",
    )


def model(args: Namespace) -> ModelChoice:
    """The ``model`` argument of the analyses. A command that has no model takes noise as given."""
    from bilby_nullstream.model.choice import ModelChoice, as_model_choice

    given = vars(args)
    name = given.get("model", "paper") or ("full" if given.get("temperature", 1) == 1 else "paper")
    parts = {part.name: given.get(part.name) for part in fields(ModelChoice)}
    parts["background"] = False if args.background == "none" else None
    overruled: dict[str, Any] = {part: value for part, value in parts.items() if value is not None}
    return replace(as_model_choice(name), **overruled)


def red_noise(args: Namespace) -> FreeRedNoise | None:
    """``read_array``'s argument."""
    from bilby_nullstream.data.red_noise import FreeRedNoise

    modes = vars(args).get("red_noise_modes")
    if modes and not model(args).free_red_noise:
        raise InputError("--red-noise-modes needs --free-red-noise")
    is_asked = modes or vars(args).get("free_red_noise")
    return FreeRedNoise(**({"modes": modes} if modes else {})) if is_asked else None


def background(args: Namespace) -> Background | FreeBackground | None:
    """The background that the options describe."""
    from bilby_nullstream.data.noise_model import FREE_SLOPES, Background, FreeBackground

    given = {
        "gamma": FREE_SLOPES if args.background_gamma == "free" else args.background_gamma,
        "modes": args.background_modes,
        "correlations": args.correlations,
        "free_spectrum": args.free_spectrum or None,
    }
    shape: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    is_implied = args.background is None and shape and model(args).background
    if args.background == "free" or is_implied:
        return FreeBackground(**shape)
    if args.background_gamma == "free" or args.free_spectrum:
        option = "--free-spectrum" if args.free_spectrum else "--background-gamma free"
        raise InputError(f"{option} needs --background free")
    if args.background in (None, "none"):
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
    from bilby_nullstream.io.public.fetch import TIMING_RELEASES, on_disk
    from bilby_nullstream.io.read import read_array

    if args.noise_draws is not None and not args.noise_samples:
        raise InputError("--noise-draws needs --noise-samples")
    array = read_array(
        [on_disk(name, TIMING_RELEASES, progress=True) for name in args.data],
        args.noise,
        background=background(args),
        red_noise=red_noise(args),
        reference_time=reference_time(args),
        dm_convention=args.dm_convention,
        equad_convention=args.equad_convention,
        chromatic_convention=args.chromatic_convention,
        red_noise_span=args.red_noise_span,
        without=args.without or (),
        extra_noise=args.extra_noise,
        noise_samples=args.noise_samples,
        noise_draws=args.noise_draws or DEFAULT_NOISE_DRAWS,
        distances=args.distances,
        include=args.include or (),
        exclude=args.exclude or (),
        from_mjd=args.from_mjd,
        to_mjd=args.to_mjd,
        pulsar_positions=args.pulsar_positions,
        residual_unit=args.residual_unit,
        timing_package=args.timing_package,
        ephemeris=args.ephemeris,
        clock_files=args.clock_files,
        drop_outliers=args.drop_outliers,
    )
    return replace(array, background=None) if args.background == "none" else array
