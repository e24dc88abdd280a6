"""One function that opens timing data of any format."""

import math
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream.data import selection
from bilby_nullstream.data.array import COMMON_LEFT_OUT, Mending, PulsarArray, as_background
from bilby_nullstream.data.noise_model import Background, FreeBackground, NoiseModel
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.red_noise import FreeRedNoise, as_red_noise
from bilby_nullstream.data.releases import one_setting
from bilby_nullstream.data.source import injected_into_all
from bilby_nullstream.io import DEFAULT_NOISE_DRAWS
from bilby_nullstream.io.choose_distances import FILES_ONLY, with_best_distances
from bilby_nullstream.io.noise.dialect import stated_dialect
from bilby_nullstream.io.noise.enterprise_pta import is_pta
from bilby_nullstream.io.noise.extra_noise import with_extra_noise
from bilby_nullstream.io.noise.noise_samples import drawn_models, read_noise_samples
from bilby_nullstream.io.noise_sources import assign_noise, noise_parts, on_array_span
from bilby_nullstream.io.notes import BACKGROUND, DISTANCES, NOISE, SAMPLES, Notes
from bilby_nullstream.io.public.releases import Reading, with_release
from bilby_nullstream.io.several_releases import read_releases
from bilby_nullstream.io.tables.distances import read_distances
from bilby_nullstream.io.timing.load import Loader, listed
from bilby_nullstream.io.timing.timing_data import TimingData
from bilby_nullstream.noise.outliers import find_outliers, without_outliers
from bilby_nullstream.physics.constants import DAY, YEAR

_CHOOSING = ("paths", "include", "exclude")

# Each pulsar, with its noise model in each draw.
Members = list[tuple[Pulsar, Sequence[NoiseModel]]]


@takes_quantities(reference_time="s", from_mjd="d", to_mjd="d")
def read_array(
    paths: Any,
    noise: Any = None,
    *,
    background: float | str | Background | FreeBackground | None = None,
    red_noise: FreeRedNoise | str | None = None,
    reference_time: float | None = None,
    dm_convention: str | None = None,
    equad_convention: str | None = None,
    chromatic_convention: str | None = None,
    red_noise_span: str = "pulsar",
    without: Collection[str] = (),
    extra_noise: Any = None,
    noise_samples: Any = None,
    noise_draws: int = DEFAULT_NOISE_DRAWS,
    distances: Any = None,
    include: Collection[str] = (),
    exclude: Collection[str] = (),
    from_mjd: float | None = None,
    to_mjd: float | None = None,
    pulsar_positions: PathLike | None = None,
    residual_unit: str | None = None,
    timing_package: str | None = None,
    clock_files: PathLike | None = None,
    ephemeris: str | None = None,
    drop_outliers: bool = False,
) -> PulsarArray:
    """Read timing data of any format, with its noise model.

    Parameters
    ----------
    paths : str, path, PulsarArray, enterprise Pulsar, or a list of them
        Files or folders of timing data, or data in memory. An array keeps its background and its
        noise draws, unless others are given. Folders or arrays that are different releases are
        each read with their own noise, and joined as by :func:`combine`.
    noise : dict, str, path, enterprise PTA, or a list of them, optional
        In place of the files' own noise: a dictionary or its file, several that are each laid over
        the last, or a PTA, which dictionaries of its parameters may follow.
    background : float, str, Background or FreeBackground, optional
        Common red noise: a log10 amplitude, ``"free"``, or a record.
    red_noise : FreeRedNoise or "free", optional
        Marginalise each pulsar's achromatic red noise, in place of its model's own.
    reference_time : float or Quantity, optional
        When a source has its phase, in seconds (MJD × 86400). By default, the data's middle.
    dm_convention : {"enterprise", "temponest"}, optional
        That of the DM amplitudes. For each of these three conventions, by default the keys decide,
        and the full model takes the other if the data show it.
    equad_convention : {"t2", "tn"}, optional
        EFAC² (σ² + EQUAD²), or EFAC² σ² + EQUAD².
    chromatic_convention : str, optional
        ``"temponest"`` for chromatic noise fitted with ``tndm=True``.
    red_noise_span : str, optional
        Whose span sets the red noise's modes: ``"pulsar"`` or ``"array"``.
    without : list of str
        Noise to leave out: efac, equad, ecorr, red, dm, chromatic, band, system, hf, solar-wind,
        dips, events, extra.
    extra_noise : dict, str or path, optional
        A ``BasisNoise``, or several, by pulsar name; or a .npz file of them.
    noise_samples : str, path or list, optional
        A noise posterior's table, bilby result or PTMCMC chain, or a list.
    noise_draws : int
        How many of those samples to use.
    distances : str, path or dict, optional
        A table's file, or by pulsar name (distance, error) in kpc, then perhaps "PX" or "DM".
        Other pulsars get published distances. ``"files"`` uses none but the data files' own.
    include : list of str
        The only pulsars to keep.
    exclude : list of str
        Pulsars to leave out.
    from_mjd : float, optional
        The date of the earliest TOAs to keep, in MJD.
    to_mjd : float, optional
        The date of the latest.
    pulsar_positions : str or path, optional
        For residual tables, a table of names, RA and Dec.
    residual_unit : str, optional
        For residual tables that state none: ``"us"``, or ``"s,us"``.
    timing_package : str, optional
        ``"pint"`` or ``"tempo2"``, if the par file is not to decide.
    clock_files : str or path, optional
        A copy of the IPTA's pulsar-clock-corrections, or for tempo2 a folder of .clk files.
    ephemeris : str, optional
        For par files, the solar system's, such as ``"DE440"``. By default it is the one that a
        known release was analysed with, or else each file's own. With several releases, it also
        states that of any whose files do not.
    drop_outliers : bool
        Leave out the TOAs and epochs that lie over 5σ from the noise model.

    Returns
    -------
    PulsarArray
        The data. Its ``notes`` and ``warnings`` say what was assumed, missing or not understood.
    """
    options = {name: value for name, value in locals().items() if name not in _CHOOSING}
    chosen = ([x] if isinstance(x, str) else list(x) for x in (include, exclude))
    things = listed(paths)
    array = read_releases(things, selection.PulsarChoice(*chosen), _read_release, options)
    return replace(array, origin=" + ".join(filter(None, dict.fromkeys(map(_origin, things)))))


def _origin(thing: Any) -> str:
    if not isinstance(thing, str | os.PathLike):
        return str(getattr(thing, "origin", ""))
    path = Path(thing).resolve()
    return (path if path.is_dir() else path.parent).name


def _read_release(
    paths: Any,
    choice: selection.PulsarChoice,
    *,
    noise: Any,
    background: float | str | Background | FreeBackground | None,
    red_noise: FreeRedNoise | str | None,
    reference_time: float | None,
    dm_convention: str | None,
    equad_convention: str | None,
    chromatic_convention: str | None,
    red_noise_span: str,
    without: Collection[str],
    extra_noise: Any,
    noise_samples: Any,
    noise_draws: int,
    distances: Any,
    from_mjd: float | None,
    to_mjd: float | None,
    pulsar_positions: PathLike | None,
    residual_unit: str | None,
    timing_package: str | None,
    clock_files: PathLike | None,
    ephemeris: str | None,
    drop_outliers: bool,
    is_one_of_several: bool = False,
    stated_ephemeris: str | None = None,
) -> PulsarArray:
    red_noise = as_red_noise(red_noise)
    notes = Notes()
    given = Reading(paths, noise, clock_files, as_background(background))
    paths, noise, clock_files, common, known_ephemeris = with_release(given, notes)
    stated = stated_dialect(dm_convention, equad_convention, chromatic_convention)
    if red_noise_span not in ("pulsar", "array"):
        raise InputError(f"red noise is on the span of the pulsar or array, not {red_noise_span!r}")
    without = [without] if isinstance(without, str) else list(without)
    selection.without_noise(NoiseModel(), without)
    dates = _dates(from_mjd, to_mjd)
    # Mistakes in the small files are found before the timing data, which can take minutes.
    parts = noise_parts(noise)
    samples = None
    if noise_samples is not None:
        if parts and is_pta(parts[0]):
            raise InputError("noise samples cannot be laid over a PTA; give a noise dictionary")
        with notes.about(SAMPLES):
            samples = read_noise_samples(noise_samples, noise_draws, notes)

    reading = (pulsar_positions, residual_unit, timing_package, clock_files, ephemeris)
    data = Loader(choice, stated, *reading, notes, is_one_of_several).load(paths)
    names = [item.pulsar.name for item in data]
    earlier = [item.array for item in data if item.array]
    common = common or one_setting(earlier, "background")
    with notes.about(NOISE):
        pulsars = assign_noise(data, parts, stated, notes)
        pairs = zip(pulsars, data, strict=True)
        own_noise = [x.name for x, item in pairs if x is item.pulsar and item.has_noise_model]
        if extra_noise is not None:
            pulsars = with_extra_noise(pulsars, extra_noise, notes)
    if usual := known_ephemeris or (stated_ephemeris or "").upper():
        pulsars = [one if one.ephemeris else replace(one, ephemeris=usual) for one in pulsars]
    if len(used := sorted({one.ephemeris for one in pulsars} - {""})) > 1:
        notes.warn(
            f"the pulsars have different solar-system ephemerides ({', '.join(used)}), whose "
            f"difference can pass for a signal; read par and tim files with {option('ephemeris')}"
        )
    given_distances = {}
    if not (isinstance(distances, str) and distances == FILES_ONLY):
        with notes.about(DISTANCES):
            given_distances = {} if distances is None else read_distances(distances, names, notes)
            pulsars = with_best_distances(pulsars, data, given_distances, notes)
    draws: Sequence[Sequence[NoiseModel]] = [()] * len(pulsars)
    with notes.about(SAMPLES):
        if samples is not None:
            _check_can_be_overlaid(data, pulsars)
            draws = drawn_models(pulsars, *samples, stated, isinstance(common, Background), notes)
        elif noise is None:
            draws = _earlier_draws(data, pulsars)
        elif any(array.noise_draws for array in earlier):
            notes.add("the given noise model replaced the array's noise draws")
    members: Members = list(zip(pulsars, draws, strict=True))
    with notes.about(NOISE):
        if red_noise_span == "array":
            members = _on_array_span(members, notes)
        if without:
            members = _without(members, without, notes)
    if from_mjd is not None or to_mjd is not None:
        members = _between(members, *dates, notes)

    # What an earlier reading said of a thing goes when no pulsar has that thing any longer.
    is_gone = {
        NOISE: noise is not None and not own_noise,
        SAMPLES: samples is not None or not any(draws),
        DISTANCES: len(given_distances) == len(names),
        BACKGROUND: background is not None or not earlier,
    }
    for topic in filter(is_gone.get, is_gone):
        notes.forget_inherited(topic)
    is_cut = choice.include or choice.exclude or from_mjd or to_mjd
    if noise is not None or given_distances or without or is_cut:
        notes.date_inherited()
    warnings = notes.warning_lines(names)
    if common is not None:
        warnings = tuple(line for line in warnings if COMMON_LEFT_OUT not in line)

    stored = {item.reference_time for item in data}
    if reference_time is None and len(stored) == 1:
        reference_time = stored.pop()
    array = PulsarArray(
        [pulsar for pulsar, _ in members],
        common,
        math.nan if reference_time is None else reference_time,
        noise_draws=tuple(zip(*(models for _, models in members), strict=True)),
        simulated=all(item.simulated for item in data),
        notes=notes.lines(names),
        warnings=warnings,
        red_noise=red_noise or next((one.red_noise for one in earlier if one.red_noise), None),
        mending=_earlier_mending(data, own_noise, stated.names),
        topics=notes.topics(names),
        injected=injected_into_all([(item.array or item).injected for item in data]),
        shared_errors=one_setting(earlier, "shared_errors") or (),
    )
    return without_outliers(array, find_outliers(array)) if drop_outliers else array


def _dates(from_mjd: float | None, to_mjd: float | None) -> tuple[float, float]:
    first = -math.inf if from_mjd is None else from_mjd
    last = math.inf if to_mjd is None else to_mjd
    if not first < last:
        raise InputError(f"{option('from_mjd', first)} is not before {option('to_mjd', last)}")
    return first, last


def _earlier_draws(data: Sequence[TimingData], pulsars: Sequence[Pulsar]) -> list[list[NoiseModel]]:
    """Each pulsar's noise draws, with any extra noise that it has gained, or else its one model."""
    counts = {len(item.noise_draws) for item in data} - {0}
    if len(counts) > 1:
        raise InputError("the arrays have different numbers of noise draws; read the samples again")
    draws = []
    for item, pulsar in zip(data, pulsars, strict=True):
        added = pulsar.noise.extra[len(item.pulsar.noise.extra) :]
        own = [replace(x, extra=(*x.extra, *added)) if added else x for x in item.noise_draws]
        draws.append(own or [pulsar.noise] * max(counts, default=0))
    return draws


def _earlier_mending(
    data: Sequence[TimingData], with_own_noise: Collection[str], stated: frozenset[str]
) -> Mending:
    """What was done to these data before. What was done to a noise model goes with that model."""
    every = {item.pulsar.name: item.mending for item in data}
    kept = {name: every[name] for name in with_own_noise}
    return Mending(
        fitted=tuple(name for name, one in kept.items() if name in one.fitted),
        outliers={name: one.outliers[name] for name, one in every.items() if name in one.outliers},
        conventions={key: x for one in kept.values() for key, x in one.conventions.items()},
        stated=stated.union(*(one.stated for one in kept.values())),
        checked=frozenset().union(*(one.checked for one in kept.values())),
    )


def _check_can_be_overlaid(data: Sequence[TimingData], pulsars: Sequence[Pulsar]) -> None:
    """White noise that went into the errors or into extra columns would be counted twice."""
    for item, pulsar in zip(data, pulsars, strict=True):
        is_in_errors = item.bare and not np.array_equal(item.bare.errors, pulsar.errors)
        is_pars = item.bare and pulsar.noise.selected_white is item.pulsar.noise.selected_white
        is_by_flag = is_pars and bool(pulsar.noise.selected_white)
        if is_in_errors or is_by_flag or any(term.name == "ecorr" for term in pulsar.noise.extra):
            raise InputError(
                f"{item.source}: its white noise does not go by backend, so noise samples cannot "
                f"be laid over it; give a base model with {option('noise')}"
            )


def _on_array_span(members: Members, notes: Notes) -> Members:
    span = PulsarArray([pulsar for pulsar, _ in members]).span
    notes.add(f"red noise has the modes of the array's span, {span / YEAR:.2f} years")
    return [
        (
            replace(pulsar, noise=on_array_span(pulsar.noise, span)),
            [on_array_span(model, span) for model in draws],
        )
        for pulsar, draws in members
    ]


def _without(members: Members, kinds: Sequence[str], notes: Notes) -> Members:
    models = [model for pulsar, draws in members for model in (pulsar.noise, *draws[:1])]
    for kind in kinds:
        is_there = any(selection.without_noise(model, [kind]) != model for model in models)
        remark = "were left out" if is_there else "are in no pulsar's model, so none was left out"
        notes.add(f"kinds of noise {remark}", kind)
    return [
        (
            replace(pulsar, noise=selection.without_noise(pulsar.noise, kinds)),
            [selection.without_noise(model, kinds) for model in draws],
        )
        for pulsar, draws in members
    ]


def _between(members: Members, first: float, last: float, notes: Notes) -> Members:
    kept: Members = []
    for pulsar, draws in members:
        rows = (pulsar.toas >= first * DAY) & (pulsar.toas <= last * DAY)
        if rows.all():
            kept.append((pulsar, draws))
        elif selection.has_data_to_spare(pulsar, rows):
            kept.append(selection.with_draws_at_rows(pulsar, draws, rows))
        else:
            remark = "pulsars with no more TOAs in these dates than timing parameters were left out"
            notes.add(remark, pulsar.name)
    if not kept:
        mjds = np.concatenate([pulsar.toas for pulsar, _ in members]) / DAY
        raise selection.NoPulsarLeft(
            f"{option('from_mjd')} and {option('to_mjd')} leave no pulsar with enough TOAs; "
            f"the data run from MJD {mjds.min():.0f} to {mjds.max():.0f}"
        )
    limits = (("from", first), ("to", last))
    words = " ".join(f"{word} MJD {mjd:.10g}" for word, mjd in limits if math.isfinite(mjd))
    notes.add(f"only the TOAs {words} were used")
    return kept
