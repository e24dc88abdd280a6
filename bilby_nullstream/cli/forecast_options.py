"""The options that name a forecast's arrays, and describe a new pulsar."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.cli import data_options, simulation_options, values
from bilby_nullstream.physics.constants import YEAR

if TYPE_CHECKING:
    from bilby_nullstream.data.array import PulsarArray

MAX_ARRAYS = 12


def add_arrays(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("tables and comparisons")
    group.add_argument(
        "--compare",
        action="append",
        default=[],
        metavar="PATH",
        help="one more array: a table, or a folder of timing data with its own noise; repeatable",
    )
    group.add_argument(
        "--average",
        action="store_true",
        help="give each pulsar of a table the mean span and number of TOAs, as the paper does",
    )
    group.add_argument(
        "--timing-model",
        choices=["full", "spin", "none"],
        default="full",
        help="what is fitted to a table's pulsars and a new one: spin and astrometry, spin alone, "
        "or nothing, as in the paper (default: full)",
    )
    simulation_options.add_array_options(parser)
    data_options.add_data_options(parser, required=False)


def add_new_pulsar_options(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("where one more pulsar would help the first array most")
    group.add_argument(
        "--new-rms-ns", type=values.positive, metavar="NS", help="try one with this TOA error"
    )
    group.add_argument(
        "--new-span-years", type=values.positive, metavar="T", help="(default: the array's span)"
    )
    group.add_argument(
        "--new-toas", type=values.count, metavar="N", help="(default: one a fortnight)"
    )


def new_pulsar_settings(args: Namespace, array: PulsarArray) -> dict[str, Any]:
    """The arguments of ``place_pulsar``, checked, or none if no pulsar is asked for."""
    from bilby_nullstream.analyses.place_pulsar.run import new_pulsar

    if args.new_rms_ns is None:
        if args.new_span_years or args.new_toas:
            raise InputError("--new-span-years and --new-toas need --new-rms-ns")
        return {}
    span = args.new_span_years and args.new_span_years * YEAR
    new = new_pulsar(array.span, args.new_rms_ns / 1e9, span, args.new_toas)
    return {"rms": new.rms, "span": new.span, "toas": new.toas, "timing_model": args.timing_model}


def arrays(args: Namespace) -> dict[str, PulsarArray]:
    """The arrays by name, in the order given. All timing data in DATA make one array."""

    from bilby_nullstream.io.read import read_array
    from bilby_nullstream.io.tables.array_table import is_array_table

    tables = [path for path in [*args.data, *args.compare] if is_array_table(path)]
    timing = [path for path in args.data if path not in tables]
    paths = [path for path in args.data if path in tables or path == timing[0]] + args.compare
    if len(paths) > MAX_ARRAYS:
        raise InputError(f"{len(paths)} arrays is past the limit of {MAX_ARRAYS} in one forecast")
    if args.average and not tables:
        raise InputError("--average is for a table of pulsars, and none was given")
    found = {}
    if not args.data:
        found["random"] = simulation_options.given_or_random_array(args)
    elif not timing and (args.noise or args.without):
        raise InputError("--noise and --without are for timing data, not for a table of pulsars")
    else:
        simulation_options.refuse_array_options(args)
    for place, (name, path) in enumerate(zip(_names(paths), paths, strict=True)):
        if path in tables:
            found[name] = _table(path, args)
        elif place < len(paths) - len(args.compare):
            array = data_options.read_data(Namespace(**{**vars(args), "data": timing}))
            found[name if len(timing) == 1 else "timing data"] = array
        else:
            found[name] = read_array(path, background=data_options.background(args))
    return found


def _table(path: str, args: Namespace) -> PulsarArray:
    from dataclasses import replace

    from bilby_nullstream.io.choose_distances import FILES_ONLY
    from bilby_nullstream.io.tables.array_table import read_array_table

    distances = None if args.distances == FILES_ONLY else args.distances
    array = read_array_table(
        path, timing_model=args.timing_model, average=args.average, distances=distances
    )
    asked = data_options.reference_time(args)
    return replace(
        array,
        background=data_options.background(args),
        reference_time=array.reference_time if asked is None else asked,
    )


def _names(paths: list[str]) -> list[str]:
    """The files' own names if they tell the arrays apart, and otherwise their paths."""
    stems = [Path(path).resolve().stem.removesuffix("_pulsars") for path in paths]
    for names in (stems, paths):
        if len({*names, "random", "timing data"}) == len(paths) + 2:
            return names
    return [f"{place}: {path}" for place, path in enumerate(paths, 1)]
