"""Simulated data with a source in them, and the truth beside them."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError, option, refuse_options
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import radians_of, takes_quantities
from bilby_nullstream._text import suggestion
from bilby_nullstream.analyses.simulate.host import host_galaxies
from bilby_nullstream.analyses.simulate.result import Simulation
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.catalogue import RANGES, Catalogue
from bilby_nullstream.data.limits import check_range, check_seed
from bilby_nullstream.data.source import Source
from bilby_nullstream.noise.components import deterministic_delays
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.antenna import random_directions
from bilby_nullstream.physics.binary import binary_amplitude, binary_chirp_mass
from bilby_nullstream.results.result import data_identity, emit
from bilby_nullstream.results.truth import true_values
from bilby_nullstream.simulation import arrays

DEFAULT_SNR = 10.0
Each = float | Sequence[float]
"""One value for all the sources, or one for each."""
_ARRAY_OPTIONS = inspect.signature(arrays.simulate_array).parameters.keys() - {"noise", "seed"}


@takes_quantities(
    frequency="Hz", psi="rad", phase="rad", chirp_mass="solMass", distance="Mpc", reference_time="s"
)
def simulate(
    array: PulsarArray | None = None,
    frequency: Each = 2e-8,
    *,
    position: Any = None,
    snr: Each | None = None,
    amplitude: Each | None = None,
    cos_iota: Each = 1.0,
    psi: Each = 0.0,
    phase: Each = 0.0,
    chirp_mass: Each | None = None,
    eccentricity: Each = 0.0,
    distance: Each | None = None,
    host: str | Sequence[str] | None = None,
    catalogue: Catalogue | PathLike | None = None,
    pulsar_term: bool = True,
    residuals: str | None = None,
    reference_time: float | None = None,
    seed: int | None = 0,
    **array_options: Any,
) -> Simulation:
    """Add a source to real or simulated noise, and keep the truth with the data.

    A list of frequencies gives a source at each. Every argument from ``position`` to ``host``
    is then one value for them all, or a list with one for each.

    Parameters
    ----------
    array : PulsarArray, optional
        The pulsars, their times and their noise model. By default the array is random.
    frequency : float, list or Quantity
        The gravitational wave's frequency, in Hz.
    position : (float, float) or SkyCoord, optional
        The source's ICRS (ra, dec), in radians. By default it is random.
    snr, amplitude : float, optional
        The source's optimal signal-to-noise ratio, or else its amplitude A = 2h. By default the
        SNR is 10, and 0 gives noise alone.
    cos_iota : float
        The cosine of its inclination.
    psi, phase : float or Quantity
        Its polarisation angle, and its phase at the reference time, in radians.
    chirp_mass : float or Quantity, optional
        Redshifted, in solar masses. The frequency then evolves.
    eccentricity : float
        At the reference time, when the binary is at periastron. Its masses are equal.
    distance : float or Quantity, optional
        Its luminosity distance in Mpc, in place of an SNR. With the chirp mass it gives the
        amplitude, and with the amplitude, the chirp mass.
    host : str, optional
        The name of a galaxy in ``catalogue``, which gives the position and the distance. Unless
        the chirp mass or the amplitude is given, its black hole is split into two equal ones.
    catalogue : Catalogue, str or path, optional
        The galaxies, a file for :func:`read_catalogue`, or a name that :func:`fetch` knows.
    pulsar_term : bool
        Give it pulsar terms, at distances drawn from what is known of each pulsar. False leaves
        the Earth term alone, which is the paper's signal.
    residuals : {"keep", "new", "zero"}, optional
        Add the source to the array's own residuals, to a new draw of its noise, or to no noise.
        By default a given array's are kept.
    reference_time : float or Quantity, optional
        When the source has its phase, in seconds (MJD × 86400). By default, the array's own.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    **array_options
        For a random array: the arguments of :func:`simulate_array`, but for its noise and seed.

    Returns
    -------
    Simulation
        The data and the source.
    """
    residuals, seed = residuals or ("new" if array is None else "keep"), check_seed(seed)
    if residuals not in ("keep", "new", "zero"):
        raise InputError(f"{option('residuals')} is keep, new or zero, not {residuals!r}")
    if residuals == "keep" and array is None:
        needed = option("array", flag="DATA")
        raise InputError(f"{option('residuals', 'keep')} needs {needed}")
    known = {*inspect.signature(simulate).parameters, *_ARRAY_OPTIONS}
    for name in sorted(array_options.keys() - _ARRAY_OPTIONS):
        raise InputError(f"simulate has no argument {name}{suggestion(name, sorted(known))}")
    if array is not None and array_options:
        raise InputError(f"{option(min(array_options))} is for a random array, not a given one")
    if amplitude is not None and snr is not None:
        raise InputError("give the source's amplitude or its SNR, not both")
    array_rng, noise_rng, source_rng = np.random.default_rng(seed).spawn(3)
    count = int(np.size(frequency))
    check_range("the number of sources", count, 1, arrays.MAX_SOURCES)
    frequencies = arrays.for_each_source("frequency", frequency, count)
    places = arrays.for_each_source("position", _positions(position), count)
    assumed: list[str] = []
    if host is not None or catalogue is not None:
        refuse_options(
            f"does not go with {option('host')}", position=any(x is not None for x in places)
        )
        galaxies = host_galaxies(arrays.for_each_source("host", host, count), catalogue)
        places = [(galaxy.ra, galaxy.dec) for galaxy in galaxies]
        distance = (
            [galaxy.known("distance") for galaxy in galaxies] if distance is None else distance
        )
        if chirp_mass is None and amplitude is None:
            chirp_mass = [galaxy.known("chirp_mass") for galaxy in galaxies]
            assumed.append("the host's black-hole mass is shared equally between the two holes")
    sources = [placed_source(*pair, source_rng) for pair in zip(places, frequencies, strict=True)]
    fields = {"cos_iota": cos_iota, "psi": psi, "phase": phase, "chirp_mass": chirp_mass}
    fields |= {
        "eccentricity": eccentricity,
        "pulsar_term": pulsar_term,
        **({} if amplitude is None else {"amplitude": amplitude}),
    }
    for name, given in fields.items():
        pairs = zip(sources, arrays.for_each_source(name, given, count), strict=True)
        sources = [replace(source, **{name: value}) for source, value in pairs]
    if distance is not None:
        _check_sizes(snr, amplitude, chirp_mass)
        sources = list(
            map(_at_distance, sources, arrays.for_each_source("distance", distance, count))
        )
    snrs = arrays.for_each_source("snr", DEFAULT_SNR if snr is None else snr, count)
    own = array
    if array is None:
        array = arrays.simulate_array(**array_options, noise=False, seed=array_rng)
    if reference_time is not None:
        array = replace(check_array(array), reference_time=reference_time)

    weighting = InnerProduct(check_array(array))
    distances = arrays.draw_distances(array, source_rng)
    if amplitude is None and distance is None:
        pairs = zip(sources, snrs, strict=True)
        sources = [arrays.with_snr(weighting, *pair, distances) for pair in pairs]
    snrs = [arrays.optimal_snr(weighting, source, distances) for source in sources]

    notes = [f"a simulated source of SNR {snrs[0]:.3g} was added"] if snrs[0] else []
    if snrs[1:]:
        notes = [f"{count} simulated sources were added, of SNR up to {max(snrs):.3g}"]
    if residuals == "new":
        array = arrays.with_background_untold(arrays.with_new_noise(array, noise_rng))
        if array.background:
            notes.append(
                f"a background of log10 A = {array.background.log10_amplitude:g} was simulated"
            )
    elif residuals == "zero":
        array = replace(
            array.with_residuals([deterministic_delays(p) for p in array]), simulated=True
        )
        notes.append("no noise was simulated")
    array = arrays.inject(array, sources, distances=distances)
    added = [one._replace(snr=own) for one, own in zip(array.injected[-count:], snrs, strict=True)]
    truth = (*array.injected[:-count], *added)
    array = replace(array, notes=(*array.notes, *notes), injected=truth)
    emit(array.warnings)
    settings: dict[str, Any] = {"residuals": residuals, "seed": seed, **data_identity(array)}
    settings["injected"] = [true_values(one, array.reference_time) for one in truth]
    if host is not None:
        settings["hosts"] = [galaxy.name for galaxy in galaxies]
    return Simulation(
        array, sources[0], snrs[0], distances, settings, (*assumed,), (*sources,), (*snrs,), own
    )


def _check_sizes(snr: Each | None, amplitude: Each | None, chirp_mass: Each | None) -> None:
    """For a source whose distance is known."""
    if snr is not None or (amplitude is None) == (chirp_mass is None):
        raise InputError(
            f"a distance or a host sets the source's loudness with one of {option('chirp_mass')} "
            f"and {option('amplitude')}, and with no {option('snr')}"
        )


def _at_distance(source: Source, distance: float) -> Source:
    check_range("the distance in Mpc", distance, *RANGES["distance"])
    if source.chirp_mass is None:
        mass = binary_chirp_mass(source.amplitude, distance, source.frequency)
        return replace(source, chirp_mass=float(mass))
    amplitude = binary_amplitude(source.chirp_mass, distance, source.frequency)
    return replace(source, amplitude=float(amplitude))


def _positions(given: Any) -> list[Any]:
    """Each position, whether one was given or several."""
    if hasattr(given, "icrs"):
        return [given] if given.isscalar else list(given)
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 2
    return list(given) if is_list and not any(map(_is_angle, given)) else [given]


def _is_angle(given: Any) -> bool:
    is_position = given is None or isinstance(given, list | tuple) or hasattr(given, "icrs")
    return not (is_position or np.ndim(given))


def placed_source(position: Any, frequency: float, rng: np.random.Generator) -> Source:
    """A face-on source, at a random position unless one is given."""
    ra, dec = random_directions(1, rng)
    return Source(*(radians_of(position) or (float(ra[0]), float(dec[0]))), frequency)
