"""How loud a source would be, and how well it would be located, wherever it lay on the sky."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError, option, refuse_options
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import radians_of, takes_quantities
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.forecast.closed_form import ClosedFormForecaster
from bilby_nullstream.analyses.forecast.distances import distance_table
from bilby_nullstream.analyses.forecast.forecaster import (
    OBSERVED_BACKGROUND,
    Forecaster,
)
from bilby_nullstream.analyses.forecast.one_bin.forecaster import OneBinForecaster
from bilby_nullstream.analyses.forecast.result import Forecast
from bilby_nullstream.analyses.mend_noise import mend_noise
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.limits import check_range, check_seed, check_temperature
from bilby_nullstream.data.source import Source
from bilby_nullstream.jobs.campaign import run_campaign
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.choice import ModelChoice, as_model_choice
from bilby_nullstream.model.model import noise_assumptions
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.binary import binary_distance
from bilby_nullstream.physics.galaxies import massive_galaxies
from bilby_nullstream.results import caveats
from bilby_nullstream.results.result import emit
from bilby_nullstream.simulation.sensitivity import Sensitivity, fixed_weighting, gains
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.refinement import check_nside

DEFAULT_SNR = 10.0
MAX_NSIDE = 64
MAX_SNR = 1e4
_FAINT_SNR = 7
_HEAVY_BINARY = 5e9  # solar masses: a chirp mass that few binaries can exceed


@takes_quantities(frequency="Hz", psi="rad", phase="rad", host_distance="Mpc")
def forecast(
    arrays: PulsarArray | Mapping[str, PulsarArray],
    frequency: float,
    *,
    model: ModelChoice | str | None = None,
    amplitude: float | None = None,
    snr: float | None = None,
    cos_iota: float | None = None,
    psi: float | None = None,
    phase: float | None = None,
    host_distance: float | None = None,
    position: Any = None,
    nside: int | None = None,
    draws: int = 0,
    temperature: float = 1.0,
    seed: int | None = 0,
    workers: Workers = 1,
    journal: PathLike | None = None,
    progress: bool = False,
) -> Forecast:
    """Forecast a binary's SNR, and the 90% area that ``localise`` would find, all over the sky.

    Parameters
    ----------
    arrays : PulsarArray, or dict of str to PulsarArray
        One array, or several to compare with the first. Their residuals are not used.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.
    model : {"full", "paper"} or ModelChoice, optional
        Under the full model, which is the default, the binary has pulsar terms and barely evolves,
        there is a background (the array's own, or else log10 A = −14.6), and the search is told
        neither that nor the red noise. The paper's is the Earth term alone, in the noise as given.
    amplitude, snr : float, optional
        The source's amplitude A = 2h, or else its SNR in the first array, by default 10. That is
        the median over directions and orientations, or the mean under the paper's model.
    cos_iota, psi, phase : float or Quantity, optional
        Fix the cosine of its inclination, its polarisation angle, or its phase at the reference
        time, in radians. By default they are drawn, or are 1, 0 and 0 under the paper's model.
    host_distance : float or Quantity, optional
        Count the galaxies in a region out to this luminosity distance, in Mpc. By default it is
        where a chirp mass of 5e9 solar masses would give the source's amplitude.
    position : (float, float) or SkyCoord, optional
        Forecast only for a source at this ICRS (ra, dec), in radians.
    nside : int, optional
        Without ``position``, the source is put at each pixel's centre of this HEALPix resolution:
        by default 2, or 4 under the paper's model.
    draws : int
        The number of data sets in each direction. With 0 it is 32, or 256 for one ``position``;
        under the paper's model the data then hold the signal alone.
    temperature : float
        ln L is divided by this. 1 is the exact posterior, and 2 gives the paper's areas.
        Any but 1 implies the paper's model.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
    journal : str or path, optional
        A file that keeps the finished jobs, so that the same call resumes a killed run.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Forecast
        The SNR, the area in deg² and the galaxies in it, for each array and direction, and what
        measuring each pulsar's distance would gain.
    """
    named = dict(arrays) if isinstance(arrays, Mapping) else {"array": arrays}
    position, seed = radians_of(position), check_seed(seed)
    if model is None:
        model = "full" if temperature == 1 else "paper"
    choice = as_model_choice(model)
    kind = _forecaster(choice, temperature)
    draws = draws or (kind.default_draws_for_one_position if position else kind.default_draws)
    nside = kind.default_nside if nside is None else nside
    if not named:
        raise InputError("a forecast needs at least one array")
    if amplitude is not None and snr is not None:
        raise InputError("give the source's amplitude or its SNR, not both")
    check_range("a forecast's nside", nside, 1, MAX_NSIDE)
    check_range("the number of noise draws", draws, 0, 1000)
    check_temperature(temperature)
    if host_distance is not None:
        check_range("the hosts' distance in Mpc", host_distance, 1, 1e5)
    given = {"cos_iota": cos_iota, "psi": psi, "phase": phase}
    fixed: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    fixed = kind.default_angles | fixed
    source_ra, source_dec = position or (0.0, 0.0)
    source = Source(source_ra, source_dec, frequency, **fixed, pulsar_term=choice.pulsar_term)
    ra, dec = pixels.centres(pixels.whole_sky(check_nside(nside)))
    if position is not None:
        ra, dec = np.array([[source.ra % (2 * np.pi)], [source.dec]])

    outlook = kind(source, ra, dec, temperature, draws, choice, fixed, seed)

    named = {name: check_array(array) for name, array in named.items()}
    for name, array in named.items():
        if choice.mend_noise:
            array = mend_noise(array, workers=workers, progress=progress).array
        named[name] = outlook.true_noise(array)
    weightings = {name: fixed_weighting(array) for name, array in named.items()}
    seen = {name: Sensitivity.of(weighting, frequency) for name, weighting in weightings.items()}
    outlook, snrs = _with_loudness(outlook, seen, amplitude, snr)
    settings = {
        **{name: fixed.get(name) for name in given},
        "frequency": frequency,
        "position": position,
        "nside": None if position else nside,
        "draws": draws,
        "temperature": temperature,
        "data_fingerprint": fingerprint(list(named.items()), amplitude, snr),
        # Released journals, which are of the closed form, name no model.
        **({} if kind is ClosedFormForecaster else {"model": asdict(choice), "tied": True}),
    }
    found = run_campaign(
        _search,
        [(name, index) for name in named for index in range(len(ra))],
        (outlook, {name: outlook.prepare(array, seen[name]) for name, array in named.items()}),
        seed=seed,
        journal=journal,
        settings=settings,
        workers=workers,
        progress="source positions" if progress else None,
    )
    by_array = [found[start : start + len(ra)] for start in range(0, len(found), len(ra))]
    areas, more = outlook.areas(by_array)
    if host_distance is None:
        host_distance = float(binary_distance(_HEAVY_BINARY, outlook.source.amplitude, frequency))
    more["galaxies"] = np.median(areas, axis=-1) * massive_galaxies(host_distance)
    table = _table(outlook, list(named), snrs, areas, more)
    table.meta["host_distance"] = host_distance
    distances = distance_table(named, list(map(outlook.distance_gains, by_array)), frequency)
    backgrounds = {name: _background_line(one, outlook) for name, one in weightings.items()}
    doubts = tuple(_doubts(table, weightings, outlook))
    table.meta.update(settings, amplitude=outlook.source.amplitude, seed=seed)
    table.meta.update(backgrounds=backgrounds, warnings=doubts)
    emit(doubts)
    summary = _summary(outlook, table, named, snrs, areas)
    assumptions = outlook.assumptions(table, max(array.span for array in named.values()))
    notes = tuple(f"{name}: {note}" for name, array in named.items() for note in array.notes)
    said = assumptions, notes, {**table.meta}
    return Forecast(table, summary, backgrounds, doubts, outlook, weightings, *said, distances)


def _forecaster(model: ModelChoice, temperature: float) -> type[Forecaster]:
    """The closed form, if the model has one."""
    if not (model.pulsar_term or model.free_red_noise or model.background):
        return ClosedFormForecaster
    paper = option("model", "paper", flag="--paper-model")
    refuse_options(f"needs {paper}", temperature=temperature != 1)
    return OneBinForecaster


def _with_loudness(
    outlook: Forecaster,
    seen: dict[str, Sensitivity],
    amplitude: float | None,
    snr: float | None,
) -> tuple[Forecaster, Array]:
    """The source with its amplitude, and its SNRs: arrays × directions × orientations."""
    source = outlook.source
    per_amplitude = np.array([outlook.snrs(array) for array in seen.values()]) / source.amplitude
    if amplitude is None:
        snr = DEFAULT_SNR if snr is None else snr
        check_range("the SNR", snr, 0.01, MAX_SNR)
        typical = outlook.typical(per_amplitude[0])
        if not typical * 1e-8 > snr:
            raise InputError(
                f"no amplitude reaches SNR {snr:g}: the array is blind at {source.frequency:g} Hz"
            )
        amplitude = float(snr / typical)
    check_range("the source's amplitude", amplitude, 1e-20, 1e-8)
    check_range("the source's highest SNR", amplitude * np.max(per_amplitude), 0, 10 * MAX_SNR)
    return replace(outlook, source=replace(source, amplitude=amplitude)), amplitude * per_amplitude


def _search(
    shared: tuple[Forecaster, dict[str, Any]], job: tuple[str, int], rng: np.random.Generator
) -> Any:
    (outlook, prepared), (name, index) = shared, job
    return outlook.search(prepared[name], index, rng)


def _table(
    outlook: Forecaster, names: list[str], snrs: Array, areas: Array, more: dict[str, Array]
) -> Table:
    """Each array's and direction's medians, and ``more`` columns."""
    snrs, areas = np.median(snrs, axis=-1), np.median(areas, axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"snr": snrs, "area_90": areas, **gains(areas, snrs, areas[0], snrs[0]), **more}
    return Table(
        {
            "array": np.repeat(names, len(outlook.ra)),
            "ra": np.tile(np.degrees(outlook.ra), len(names)),
            "dec": np.tile(np.degrees(outlook.dec), len(names)),
            **{name: np.ravel(values) for name, values in columns.items()},
        },
        units={"ra": "deg", "dec": "deg", **{name: "deg2" for name in columns if "area" in name}},
    )


def _summary(
    outlook: Forecaster, table: Table, arrays: dict[str, PulsarArray], snrs: Array, areas: Array
) -> Table:
    rows, per_area = [], massive_galaxies(table.meta["host_distance"])
    for (name, array), own_snrs, own_areas in zip(arrays.items(), snrs, areas, strict=True):
        sky = table[table["array"] == name].as_array()
        rows.append(
            {
                "array": name,
                "pulsars": len(array),
                "has_background": array.background is not None,
                "mean_snr": sky["snr"].mean(),
                "mean_area_90": sky["area_90"].mean(),
                "median_area_90": np.median(own_areas),
                "least_area_90": sky["area_90"].min(),
                "greatest_area_90": sky["area_90"].max(),
                "median_galaxies": np.median(own_areas) * per_area,
                "mean_gain": sky["gain"].mean(),
                "mean_normalised_gain": sky["normalised_gain"].mean(),
                **outlook.statistics(sky, own_snrs, own_areas),
            }
        )
    units = {column: "deg2" for column in rows[0] if "area" in column}
    return Table(rows=rows, units=units, meta=table.meta)


def _background_line(weighting: InnerProduct, outlook: Forecaster) -> str:
    array, frequency = weighting.array, outlook.source.frequency
    other = replace(array, background=None if array.background else OBSERVED_BACKGROUND)
    powers = [
        np.mean(outlook.snrs(Sensitivity.of(one, frequency)) ** 2)
        for one in (weighting, InnerProduct(other, weighting))
    ]
    factor = f"{max(powers) / min(powers):,.1f}" if min(powers) > 0 else "an unknown factor"
    if array.background:
        return f"INCLUDED: {noise_assumptions(array)[0]}. It divides SNR² by {factor}"
    line = (
        f"NOT INCLUDED. One of log10 A = {OBSERVED_BACKGROUND.log10_amplitude:g} "
        f"would divide SNR² by {factor}"
    )
    if any(law.kind == "red" for pulsar in array for law in pulsar.noise.power_laws):
        line += ", though red noise that was fitted pulsar by pulsar may hold part of it"
    return line


def _doubts(table: Table, weightings: dict[str, InnerProduct], outlook: Forecaster) -> list[str]:
    doubts = []
    for name, weighting in weightings.items():
        own = [*caveats.blindness(weighting, outlook.source.frequency), *weighting.array.warnings]
        faint = np.mean(table["snr"][table["array"] == name] < _FAINT_SNR)
        if faint >= 0.25 and not outlook.draws:
            own.append(
                f"the SNR is below {_FAINT_SNR} in {faint:.0%} of the directions, where the area "
                "depends strongly on the noise: ask for draws of it to average over"
            )
        doubts += [f"{name}: {doubt}" if len(weightings) > 1 else doubt for doubt in own]
    return doubts
