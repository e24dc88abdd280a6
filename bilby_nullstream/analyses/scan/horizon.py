"""Limits on the strain, as the distance and the number density of binaries that they allow."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from astropy.table import Table

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.analyses.scan.spectrum import BAND_COLUMNS
from bilby_nullstream.model.tilt import LEVEL
from bilby_nullstream.physics.binary import binary_distance
from bilby_nullstream.physics.galaxies import comoving_volume, redshift
from bilby_nullstream.results.tables import described_table

CHIRP_MASSES = (1e8, 3e8, 1e9, 3e9, 1e10)
_MOST_EXPECTED = -math.log(1 - LEVEL)  # of a Poisson process, when none is seen
_COLUMNS = {
    "frequency": ("Hz", ""),
    **BAND_COLUMNS,
    "pixel": (None, "its index in a nested HEALPix map"),
    "ra": ("deg", ""),
    "dec": ("deg", ""),
    "chirp_mass": ("solMass", "redshifted"),
    "horizon": ("Mpc", "such a binary is excluded within this luminosity distance, at 95%"),
    "horizon_error": ("Mpc", "its Monte Carlo error"),
    "redshift": (None, "of the horizon"),
    "number_density": ("Mpc-3", "95% upper limit on such binaries: 3.0 / the comoving volume"),
    "effective_radius": ("Mpc", "the cube root of the mean cube of each direction's own horizon"),
    "number_density_by_direction": ("Mpc-3", "the limit from the volume within those horizons"),
}

IsUnmodelled = Callable[[Numbers, Numbers], Array]
"""For chirp masses and frequencies: whether such binaries lie outside the signal's model."""


def horizon_table(
    limits: Table,
    everywhere: Table | None,
    masses: Sequence[float],
    is_unmodelled: IsUnmodelled,
    has_signal: Array,
) -> Table:
    """For each mass and each row of ``limits``, and any limits in every pixel at some of those.

    A count of none gives no limit on the density in a row that ``has_signal``.
    """
    frequency = np.array(limits["frequency"])
    horizons = _horizons(limits, frequency, masses, is_unmodelled)
    expected = np.where(has_signal, np.nan, _MOST_EXPECTED)
    columns = {name: np.array(limits[name]) for name in BAND_COLUMNS if name in limits.columns}
    columns.update(frequency=frequency, chirp_mass=np.array(masses)[:, None], horizon=horizons)
    columns.update(redshift=redshift(horizons), number_density=expected / comoving_volume(horizons))
    if "h_limit_error" in limits.columns:
        columns["horizon_error"] = horizons * np.array(limits["h_limit_error"] / limits["h_limit"])
    if everywhere is not None:
        each = np.array(everywhere["frequency"])
        rows = np.flatnonzero(np.isin(frequency, each))
        by_pixel = _horizons(everywhere, each, masses, is_unmodelled)
        by_pixel = by_pixel.reshape(len(masses), len(rows), -1)
        radius, volume = np.full((2, *horizons.shape), np.nan)
        radius[:, rows] = _mean_over_sky(by_pixel**3) ** (1 / 3)
        volume[:, rows] = _mean_over_sky(comoving_volume(by_pixel))
        columns.update(effective_radius=radius, number_density_by_direction=expected / volume)
    return _flat(columns, {"signal": limits.meta["signal"], "level": LEVEL})


def sky_horizon_table(limits: Table, masses: Sequence[float], is_unmodelled: IsUnmodelled) -> Table:
    """For each mass and each pixel of the ``limits`` over the sky."""
    frequency = limits.meta["frequency"]
    horizons = _horizons(limits, frequency, masses, is_unmodelled)
    columns = {name: np.array(limits[name]) for name in ("ra", "dec")}
    columns.update(pixel=np.arange(len(limits)), chirp_mass=np.array(masses)[:, None])
    meta = {name: limits.meta[name] for name in ("signal", "level", "frequency")}
    meta["chirp_masses"] = list(masses)
    meta["effective_radii"] = (_mean_over_sky(horizons**3) ** (1 / 3)).tolist()
    return _flat({**columns, "horizon": horizons}, meta)


def _horizons(
    limits: Table, frequency: Numbers, masses: Sequence[float], is_unmodelled: IsUnmodelled
) -> Array:
    """Masses × rows. It is NaN where the limit is the prior's, or not for so heavy a binary."""
    mass = np.array(masses)[:, None]
    is_void = is_unmodelled(mass, frequency) | np.array(limits["set_by_prior"])
    amplitude = 2 * np.array(limits["h_limit"])
    return np.where(is_void, np.nan, binary_distance(mass, amplitude, frequency))


def _mean_over_sky(volumes: Array) -> Array:
    """On the last axis. A pixel with no horizon adds nothing, and if none has one it is NaN."""
    return np.where(np.isnan(volumes).all(axis=-1), np.nan, np.nan_to_num(volumes).mean(axis=-1))


def _flat(columns: dict[str, Array], meta: dict[str, object]) -> Table:
    whole = map(np.ravel, np.broadcast_arrays(*columns.values()))
    return described_table(dict(zip(columns, whole, strict=True)), _COLUMNS, meta)
