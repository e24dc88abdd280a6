"""A candidate's whole signals, and the band that they make over each pulsar's residuals."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Table

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.source import OF_ELLIPSE, OF_PULSARS, PARAMETERS
from bilby_nullstream.model.posterior import Posterior
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.noise.white_stage import Whitener
from bilby_nullstream.physics.antenna import antenna_patterns, pulsar_delays
from bilby_nullstream.physics.binary import pulsar_residuals
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.physics.eccentric_binary import eccentric_residuals
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.simulation.arrays import residuals_at
from bilby_nullstream.sky.skymap import SkyMap

_DRAWS = 500
_TIMES_PER_CYCLE, _TIMES = 12, (60, 1000)
_BINS_PER_CYCLE, _BINS = 5, (25, 150)
_SIGNALS = {
    "ra": ("rad", ""),
    "dec": ("rad", ""),
    "frequency": ("Hz", "at the reference time"),
    "amplitude": (None, "A = 2h"),
    "cos_iota": (None, ""),
    "psi": ("rad", "the polarisation angle"),
    "phase": ("rad", "the wave's, at the reference time"),
    "chirp_mass": ("solMass", "redshifted"),
    "eccentricity": (None, "at the reference time"),
    "mean_anomaly": ("rad", "at the reference time"),
    "mass_ratio": (None, ""),
    "pulsar_distances": ("kpc", "one for each of the header's pulsars"),
    "pulsar_phases": ("rad", "that of each one's term, at the reference time"),
    "pulsar_anomalies": ("rad", "the mean anomaly of each one's term, at the reference time"),
}
_WAVEFORM = {
    "name": (None, ""),
    "mjd": ("d", ""),
    "low": ("s", "the 5% point of the binary's residual, before any timing fit"),
    "median": ("s", "the 50% point"),
    "high": ("s", "the 95% point"),
    "injected": ("s", "the true residual"),
}
_RESIDUALS = {
    "name": (None, ""),
    "mjd": ("d", "the weighted mean of the TOAs in a bin"),
    "residual": (
        "s",
        "their mean, less the timing model and the noise as fitted beside the binary",
    ),
    "residual_error": ("s", "from the white noise"),
}


def candidate_tables(
    posterior: Posterior, skymap: SkyMap, truth: Mapping[str, Any] | None
) -> dict[str, Table]:
    """``signals``, ``waveform`` and ``waveform_residuals``, if the signal is a binary."""
    array, signals = posterior.model.array, signals_table(posterior, skymap)
    if signals is None:
        return {}
    cycles = float(np.median(signals["frequency"])) * array.span
    if "eccentricity" in signals.columns:  # a passage of periastron is brief
        cycles /= (1 - float(np.median(signals["eccentricity"]))) ** 1.5
    mean, waveform = waveform_band(signals, array, int(np.clip(_TIMES_PER_CYCLE * cycles, *_TIMES)))
    if truth:
        source, then, _ = array.injected[truth["number"]]
        times = np.reshape(waveform["mjd"], (len(array), -1)) * DAY - then
        with suppress(InputError):  # the pulsars have been given other names
            waveform["injected"] = np.concatenate(residuals_at(list(times), array, source))
    bins, weighting = int(np.clip(_BINS_PER_CYCLE * cycles, *_BINS)), posterior.likeliest.apart
    each = zip(weighting.pulsars, weighting.residuals, mean, strict=True)
    binned = [_binned(*one, array.span / bins) for one in each]
    residuals = {name: np.concatenate([one[name] for one in binned]) for name in _RESIDUALS}
    return {
        "signals": signals,
        "waveform": described_table(waveform, _WAVEFORM),
        "waveform_residuals": described_table(residuals, _RESIDUALS),
    }


def signals_table(posterior: Posterior, skymap: SkyMap | None) -> Table | None:
    """Draws of equal weight, each with all that :meth:`Source.from_draw` needs, of a binary."""
    model, rng = posterior.model, np.random.default_rng(0)
    if (draws := posterior.whole_draws(_DRAWS, rng, skymap)) is None:
        return None
    draws = draws.at(rng.permutation(len(draws)))  # so that the first few are a fair sample
    if (columns := model.signal.as_binaries(draws.columns, model.array, model.window)) is None:
        return None
    meta = {"pulsar_term": model.signal.settings["pulsar_term"], "pulsars": model.array.names}
    meta["reference_mjd"] = model.array.reference_time / DAY
    return described_table(columns, _SIGNALS, meta)


def waveform_band(
    signals: Table, array: PulsarArray, count: int
) -> tuple[list[Array], dict[str, Array]]:
    """Each pulsar's mean signal at its TOAs, and the band's columns at ``count`` even times."""
    from scipy.interpolate import CubicSpline  # slow to import

    names = [name for name in (*PARAMETERS, *OF_ELLIPSE) if name in signals.columns]
    sources = {name: np.array(signals[name])[:, None] for name in names}
    waveform = eccentric_residuals if "eccentricity" in sources else pulsar_residuals
    place = sources["ra"][:, 0], sources["dec"][:, 0], array.positions
    of_pulsars = [antenna_patterns(*place)]
    if signals.meta["pulsar_term"]:
        distances, *angles = (np.array(signals[x]) for x in OF_PULSARS if x in signals.columns)
        of_pulsars += [pulsar_delays(*place, distances), *angles]
    means, times, bands = [], [], []
    for p, pulsar in enumerate(array):
        times.append(np.linspace(pulsar.toas.min(), pulsar.toas.max() + 1, count))
        own = (column[:, p, None] for column in of_pulsars)
        values = waveform(times[-1] - array.reference_time, sources, *own)
        means.append(CubicSpline(times[-1], values.mean(axis=0))(pulsar.toas))
        bands.append(np.quantile(values, [0.05, 0.5, 0.95], axis=0))
    band = dict(zip(("low", "median", "high"), np.hstack(bands), strict=True))
    return means, {
        "name": np.repeat(array.names, count),
        "mjd": np.concatenate(times) / DAY,
        **band,
    }


def _binned(
    weighting: PulsarWeighting, residuals: Array, signal: Array, width: float
) -> dict[str, Array]:
    """Means of the signal plus what the best fit of the timing model and the noise leaves.

    If that leaves e of a series r, then C⁻¹ r = N⁻¹ e for white noise N. So a bin's weighted sum
    of e is the inner product of r with the bin's indicator.
    """
    pulsar = weighting.pulsar
    weights = np.concatenate(
        [
            Whitener.of(one).solve(np.ones((len(one.toas), 1)))
            for one in pulsar.data_sets or [pulsar]
        ]
    )[:, 0]
    bins = np.unique((pulsar.toas - pulsar.toas.min()) // width, return_inverse=True)[1]
    totals = np.bincount(bins, weights)
    whitened = weighting.whiten(np.column_stack([np.eye(len(totals))[bins], residuals - signal]))
    left = whitened[:, -1] @ whitened[:, :-1]
    return {
        "name": np.full(len(totals), pulsar.name),
        "mjd": np.bincount(bins, weights * pulsar.toas) / totals / DAY,
        "residual": (np.bincount(bins, weights * signal) + left) / totals,
        "residual_error": totals**-0.5,
    }
