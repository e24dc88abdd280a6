"""The paper's experiments, as jobs that each return rows of a table.

Each data set is analysed at both temperatures. Random numbers are keyed by what they are for, so
a smaller or partial run repeats part of the full one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bilby_nullstream.analyses.reproduce import published
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.noise.products import SinusoidInnerProducts
from bilby_nullstream.physics.antenna import random_directions, unit_vector
from bilby_nullstream.simulation.sensitivity import Sensitivity
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.skymap import SkyMap

Row = dict[str, Any]
_POSITIONS, _NOISE, _RELEASE_NOISE, _REAL_NOISE = range(4)


@dataclass(frozen=True)
class Size:
    """How much to simulate. The defaults are the full size."""

    snrs: tuple[int, ...] = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30)
    arrays: int = 10
    many_arrays: int = 100
    many_array_snrs: tuple[int, ...] = (5, 7, 10, 15, 30)
    orientations: int = 10
    sky_order: int = 1
    draws: int = 20


QUICK = Size((7, 10, 15, 30), 2, 3, (30,), orientations=3, sky_order=0, draws=1)


class Setup(NamedTuple):
    """What all jobs share. ``releases`` holds the arrays of Table 1, and ``real`` today's."""

    seed: int
    size: Size
    releases: Mapping[str, Sensitivity]
    real: Mapping[str, Sensitivity]


class Example(NamedTuple):
    """One of the sky maps of the paper's appendix."""

    pulsars: int
    number: int
    temperature: int
    array: Sensitivity
    skymap: SkyMap


def random_array(seed: int, pulsars: int, index: int) -> Sensitivity:
    positions = unit_vector(*random_directions(pulsars, job_rng(seed, _POSITIONS, pulsars, index)))
    return Sensitivity.ideal(positions, published.SOURCE.frequency, published.TOAS, published.RMS)


def _noisy_data(seed: int, array: Sensitivity, index: int, snr: float) -> SinusoidInnerProducts:
    """An array has the same noise at every SNR, so that only the SNR changes along a curve."""
    rng = job_rng(seed, _NOISE, len(array.positions), index)
    return array.observe(array.with_snr(published.SOURCE, snr), rng)


def _areas(array: Sensitivity, observed: SinusoidInnerProducts, row: Row) -> list[Row]:
    return [
        {
            **row,
            "temperature": temperature,
            "area_90": array.skymap(observed, temperature).credible_area(0.9),
        }
        for temperature in published.TEMPERATURES
    ]


def scaling(setup: Setup, pulsars: int, index: int) -> list[Row]:
    """One random array, at each SNR."""
    array, size = random_array(setup.seed, pulsars, index), setup.size
    rows = []
    for snr in size.snrs if index < size.arrays else size.many_array_snrs:
        fisher = array.fisher_area(array.with_snr(published.SOURCE, snr))
        row = {"pulsars": pulsars, "array": index, "snr": snr, "fisher_area_90": fisher}
        rows += _areas(array, _noisy_data(setup.seed, array, index, snr), row)
    return rows


def orientation(setup: Setup, step: int) -> list[Row]:
    """One inclination at each polarisation angle, at a fixed SNR and with no noise."""
    array = random_array(setup.seed, published.ORIENTATION_PULSARS, 0)
    steps = setup.size.orientations
    rows = []
    for psi in np.arange(steps) * np.pi / (2 * steps):
        angles = {"cos_iota": 1 - step / (steps - 1), "psi": psi}
        source = array.with_snr(replace(published.SOURCE, **angles), published.ORIENTATION_SNR)
        rows += _areas(array, array.observe(source), angles)
    return rows


def release(setup: Setup, name: str, pixel: int) -> list[Row]:
    """One source position in one array of Table 1."""
    return _at_position(setup, setup.releases, _RELEASE_NOISE, name, pixel)


def real_release(setup: Setup, name: str, pixel: int) -> list[Row]:
    """The same in a real release, or in them all."""
    return _at_position(setup, setup.real, _REAL_NOISE, name, pixel)


def _at_position(
    setup: Setup, arrays: Mapping[str, Sensitivity], key: int, name: str, pixel: int
) -> list[Row]:
    """Draw 0 has no noise."""
    array = arrays[name]
    ra, dec = (angles[pixel] for angles in pixels.centres(pixels.whole_sky(setup.size.sky_order)))
    source = replace(published.SOURCE, ra=ra, dec=dec)
    row = {"array": name, "pixel": pixel, "ra": np.degrees(ra), "dec": np.degrees(dec)}
    rng = job_rng(setup.seed, key, list(arrays).index(name), pixel)
    rows = []
    for draw in range(setup.size.draws + 1):
        observed = array.observe(source, rng if draw else None)
        rows += _areas(array, observed, {**row, "draw": draw, "snr": array.snr(source)})
    return rows


def examples(setup: Setup) -> list[Example]:
    """The maps behind the rows of :func:`scaling` that the paper's appendix shows."""
    found = []
    for pulsars in published.EXAMPLE_RANGES:
        for index in range(setup.size.arrays):
            array = random_array(setup.seed, pulsars, index)
            observed = _noisy_data(setup.seed, array, index, published.EXAMPLE_SNR)
            found += [
                Example(pulsars, index, temperature, array, array.skymap(observed, temperature))
                for temperature in published.TEMPERATURES
            ]
    return found
