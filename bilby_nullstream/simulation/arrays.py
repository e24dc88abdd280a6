"""Simulated arrays, and sources injected into any array."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream._typing import Array, Numbers, Seed
from bilby_nullstream._unasked import UnaskedNumber
from bilby_nullstream.data.array import PulsarArray, as_background
from bilby_nullstream.data.limits import MAX_PULSARS, MAX_TOAS, check_range, check_size
from bilby_nullstream.data.noise_model import Background, NoiseModel, PowerLaw, SharedError
from bilby_nullstream.data.pulsar import Distance, Pulsar, quadratic_design
from bilby_nullstream.data.source import OF_PULSARS, Injected, Source
from bilby_nullstream.noise.components import deterministic_delays
from bilby_nullstream.noise.distance_prior import distance_quantiles
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.antenna import antenna_patterns, pulsar_delays, random_directions
from bilby_nullstream.physics.binary import pulsar_residuals
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.physics.eccentric_binary import eccentric_residuals
from bilby_nullstream.simulation.noise_draws import draw_noise

MAX_SOURCES = 1000
_START = 53000 * DAY
_ANGLES = ("pulsar_phases", "pulsar_anomalies")


@takes_quantities(pulsars="rad", span="s", rms="s")
def simulate_array(
    pulsars: int | Sequence[tuple[float, float]] | Array = 20,
    *,
    toas: int | Array = 300,
    span: Numbers = 3e8,
    rms: Numbers = 1e-7,
    uneven: bool = False,
    timing_model: bool | str = False,
    red_noise: PowerLaw | None = None,
    background: Background | float | None = None,
    shared_errors: Sequence[SharedError] = (),
    noise: bool = True,
    seed: Seed = 0,
) -> PulsarArray:
    """Make an array that holds noise alone. The defaults are the paper's.

    Add a source with :func:`inject`. The pulsars' distances are 0.5 to 2 kpc, known to 20%.

    Parameters
    ----------
    pulsars : int, or array or Quantity of shape (N, 2)
        A number of pulsars to place at random, or each one's (ra, dec) in radians.
    toas : int or array
        The number of TOAs, for all pulsars or for each.
    span, rms : float, array or Quantity
        The length of the data and each TOA's error, in seconds, for all pulsars or for each.
    uneven : bool
        Give random times and errors, late starts and a gap.
    timing_model : bool or {"spin", "none"}
        Whether to marginalise a quadratic in each pulsar, as a fit of its spin does.
    red_noise : PowerLaw, optional
        Each pulsar's own red noise.
    background : Background or float, optional
        Common red noise, or the log10 of its amplitude. The full model is not told its value.
    shared_errors : list of SharedError
        Errors of the clock or the ephemeris, of which it is not told either.
    noise : bool
        If false, the noise is modelled but not drawn.
    seed : int, numpy.random.Generator or None
        Where the random numbers come from.

    Returns
    -------
    PulsarArray
        The simulated data, with the true noise model.
    """
    rng = np.random.default_rng(seed)
    if isinstance(pulsars, int | np.integer):
        check_range("the number of pulsars", pulsars, 1, MAX_PULSARS)
        pulsars = np.column_stack(random_directions(int(pulsars), rng))
    positions = np.asarray(pulsars, float)
    if positions.ndim != 2 or positions.shape[1] != 2:
        raise InputError("give a number of pulsars, or one row of (ra, dec) for each")
    if any(np.size(value) not in (1, len(positions)) for value in (toas, span, rms)):
        raise InputError("toas, span and rms must each be one number, or one for each pulsar")
    settings = np.broadcast_arrays(*positions.T, toas, span, rms)
    check_range("the total number of TOAs", settings[2].sum(), 1, 10 * MAX_TOAS)
    if not isinstance(red_noise, PowerLaw | None):
        raise InputError(f"red_noise is a PowerLaw(log10_amplitude, gamma), not {red_noise!r}")
    if timing_model not in (True, False, None, "spin", "none"):
        raise InputError(f"timing_model is True (or 'spin') or False (or 'none'): {timing_model!r}")
    timing_model = bool(timing_model) and timing_model != "none"
    model = NoiseModel(power_laws=(red_noise,) if red_noise else ())

    simulated = []
    for index, (ra, dec, count, seconds, sigma) in enumerate(zip(*settings, strict=True)):
        name = f"SIM{index:04d}"
        check_range("a pulsar's number of TOAs", count, 2, MAX_TOAS)
        check_range("a pulsar's span in seconds", seconds, DAY, 1e11)
        check_range("a pulsar's rms in seconds", sigma, 1e-12, 1)
        check_size(name, int(count), 2 * red_noise.modes if red_noise else 0)
        fractions, scatter = _schedule(int(count), uneven, rng)
        times = _START + seconds * fractions
        distance = float(rng.uniform(0.5, 2))
        simulated.append(
            Pulsar(
                name,
                float(ra),
                float(dec),
                times,
                np.zeros(len(times)),
                sigma * scatter,
                design_matrix=quadratic_design(times) if timing_model else np.empty(0),
                noise=model,
                distance=Distance(distance, 0.2 * distance),
            )
        )
    array = PulsarArray(simulated, as_background(background), simulated=True)
    array = replace(array, shared_errors=shared_errors)  # type: ignore[arg-type]
    return with_background_untold(with_new_noise(array, rng)) if noise else array


def with_background_untold(array: PulsarArray) -> PulsarArray:
    """Mark what pulsars share as the simulation's truth, which the full model must find itself."""

    def untold(process: Any) -> Any:
        return replace(process, log10_amplitude=UnaskedNumber(process.log10_amplitude))

    background = untold(array.background) if isinstance(array.background, Background) else None
    errors = tuple(map(untold, array.shared_errors))
    return replace(array, background=background or array.background, shared_errors=errors)


def _schedule(count: int, uneven: bool, rng: np.random.Generator) -> tuple[Array, Array]:
    """Times as fractions of the span, and errors as multiples of the rms."""
    if not uneven:
        return np.arange(count) / count, np.ones(count)
    start, gap = rng.uniform(0, 0.25), rng.uniform(0.02, 0.1)
    fractions = np.sort(rng.uniform(start, 1 - gap, count))
    fractions[fractions > rng.uniform(0.3, 0.8)] += gap
    return fractions, rng.lognormal(0, 0.3, count)


def with_new_noise(array: PulsarArray, seed: Seed = 0) -> PulsarArray:
    """The same times and noise model, with the residuals replaced by a draw from that model."""
    drawn = zip(array, draw_noise(array, np.random.default_rng(seed)), strict=True)
    residuals = [noise + deterministic_delays(pulsar) for pulsar, noise in drawn]
    return replace(array.with_residuals(residuals), simulated=True)


def draw_distances(array: PulsarArray, seed: Seed = 0) -> Array:
    """A true distance for each pulsar, in kpc, from what is known of it."""
    levels = np.random.default_rng(seed).uniform(size=len(array))
    pairs = zip(array, levels, strict=True)
    return np.array([distance_quantiles(pulsar.distance, level) for pulsar, level in pairs])


@takes_quantities(distances="kpc")
def signal_residuals(
    array: PulsarArray, source: Source, distances: Array | None = None
) -> list[Array]:
    """A binary's residuals at each pulsar's TOAs, before any timing fit.

    Parameters
    ----------
    array : PulsarArray
        The pulsars, their times, and the reference time at which the source has its phases.
    source : Source
        The binary.
    distances : array or Quantity, optional
        The pulsars' true distances in kpc, for a source that has no ``pulsar_distances``. By
        default each is the median of what is known.

    Returns
    -------
    list of numpy.ndarray
        One series for each pulsar, in seconds.
    """
    times = [pulsar.toas - array.reference_time for pulsar in array]
    return residuals_at(times, array, source, distances)


def residuals_at(
    times: Sequence[Array], array: PulsarArray, source: Source, distances: Array | None = None
) -> list[Array]:
    """:func:`signal_residuals` at any times for each pulsar, in seconds from the reference time."""
    patterns, parameters = antenna_patterns(source.ra, source.dec, array.positions), vars(source)
    terms: list[Any] = []
    if source.pulsar_term:
        distances = _true_distances(array, source, distances)
        terms.append(pulsar_delays(source.ra, source.dec, array.positions, distances))
        for name in _ANGLES[: 2 if source.eccentricity else 1]:
            angles = source._in_order(name, array.names)
            terms.append([None] * len(array) if angles is None else angles)
    waveform = eccentric_residuals if source.eccentricity else pulsar_residuals
    each = zip(times, patterns, *terms, strict=True)
    return [waveform(own, parameters, *rest) for own, *rest in each]


def _true_distances(array: PulsarArray, source: Source, given: Array | None) -> Array:
    if (own := source._in_order("pulsar_distances", array.names)) is not None:
        return own
    if given is None:
        return np.array([distance_quantiles(pulsar.distance, 0.5) for pulsar in array])
    if np.shape(given) not in [(), (len(array),)]:
        raise InputError(f"there are {np.size(given)} distances for {len(array)} pulsars")
    return np.full(len(array), given, float)


def optimal_snr(weighting: InnerProduct, source: Source, distances: Array | None = None) -> float:
    """√(s|s), for all of the source's signal."""
    signal = signal_residuals(weighting.array, source, distances)
    return max(weighting.inner(signal, signal), 0.0) ** 0.5


def with_snr(
    data: PulsarArray | InnerProduct, source: Source, snr: float, distances: Array | None = None
) -> Source:
    """The source, with the amplitude at which all of its signal has this optimal SNR."""
    check_range("the SNR", snr, 0, 1e6)
    weighting = data if isinstance(data, InnerProduct) else InnerProduct(data)
    trial = replace(source, amplitude=1e-14)
    if snr == 0:
        return replace(source, amplitude=0.0)
    reached = optimal_snr(weighting, trial, distances)
    if not reached > 1e-11 * snr:
        raise InputError(
            f"no amplitude reaches SNR {snr:g}: the array is blind to this source "
            f"at {source.frequency:g} Hz"
        )
    return replace(source, amplitude=trial.amplitude * snr / reached)


@takes_quantities(distances="kpc")
def inject(
    array: PulsarArray,
    source: Source | Sequence[Source],
    *,
    snr: float | Sequence[float] | None = None,
    distances: Array | None = None,
) -> PulsarArray:
    """Add a source, or several, to the residuals of a real or simulated array.

    Parameters
    ----------
    array : PulsarArray
        The data.
    source : Source or list of Source
        The binary, or the binaries.
    snr : float or list of float, optional
        Set the amplitude so that the optimal signal-to-noise ratio is this: for every source
        alike, or for each in turn.
    distances : array or Quantity, optional
        The pulsars' true distances in kpc, for a source that has no ``pulsar_distances``. By
        default each is the median of what is known.

    Returns
    -------
    PulsarArray
        A copy, which remembers its sources as ``injected``, so that results show the truth.
    """
    sources: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    for one in sources:
        if not isinstance(one, Source):
            raise InputError(f"give a Source or a list of them, not a {type(one).__name__}")
    check_range("the number of sources", len(sources), 0, MAX_SOURCES)
    residuals, truth = [pulsar.residuals for pulsar in array], list(array.injected)
    for one, wanted in zip(sources, for_each_source("snr", snr, len(sources)), strict=True):
        scaled = one if wanted is None else with_snr(array, one, wanted, distances)
        pairs = zip(residuals, signal_residuals(array, scaled, distances), strict=True)
        residuals = [before + signal for before, signal in pairs]
        truth.append(Injected(_by_name(array, scaled, distances), array.reference_time, wanted))
    return replace(array.with_residuals(residuals), injected=tuple(truth))


def _by_name(array: PulsarArray, source: Source, distances: Array | None) -> Source:
    """With the distances that were used, and any phases, in a form that survives a cut."""
    named: dict[str, Any] = dict.fromkeys(OF_PULSARS)
    if source.pulsar_term:
        each = {name: source._in_order(name, array.names) for name in _ANGLES}
        each["pulsar_distances"] = _true_distances(array, source, distances)
        for name, values in each.items():
            named[name] = None if values is None else dict(zip(array.names, values, strict=True))
    return replace(source, **named)


def for_each_source(name: str, given: Any, count: int) -> list[Any]:
    """An argument that is one value for all the sources, or else one for each."""
    values = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(values) not in (1, count):
        raise InputError(
            f"{option(name)} has {len(values)} values for {count} source{'s' * (count != 1)}: "
            "give one for all, or one for each"
        )
    return values * (count if len(values) == 1 else 1)
