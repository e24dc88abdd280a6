"""What a sky map says, what it assumes, and whether to believe it."""

import warnings as python_warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilby_nullstream._errors import ResultWarning
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.inference.null_test import null_test
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.model.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.physics.antenna import antenna_patterns
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.results import caveats
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.refinement import UNRESOLVED
from bilby_nullstream.sky.skymap import SkyMap

_FINEST_SEARCH_ORDER = 8


@dataclass(frozen=True)
class Summary:
    """The contents of summary.json. What was not computed is None.

    The frequency is in Hz, areas in deg² and the peak in degrees. ``log_bayes_factor`` is ln B
    under the map's own prior. ``two_fe`` is the largest on the sky, and the null test is taken at
    the peak. ``notes`` come from the readers, and ``details`` from the command.
    """

    frequency: float
    log_bayes_factor: float | None
    log_bayes_factor_log_uniform: float | None
    log_bayes_factor_flat: float | None
    area_50: float | None
    area_90: float | None
    peak_ra: float
    peak_dec: float
    two_fe: float
    null_chi2: float
    null_dof: int
    null_p_value: float
    has_evidence: bool
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    details: dict[str, Any]


def summarise(
    weighting: NoiseWeighting,
    skymap: SkyMap | None,
    frequency: float,
    *,
    prior: AmplitudePrior | None = None,
    log_bayes_factor: float | None = None,
    log_uniform: float | None = None,
    flat: float | None = None,
    direction: tuple[float, float] | None = None,
    array: PulsarArray | None = None,
    pulsar_term: bool = False,
    explained: Array | None = None,
    warnings: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
    details: Mapping[str, Any] | None = None,
) -> Summary:
    """Check a result against its data, record it in the map's ``meta``, and emit its warnings.

    ``log_uniform`` and ``flat`` are ln B under those amplitude priors, where they are known.
    ``direction`` and ``log_bayes_factor`` stand in for the map's: at a fixed position there is
    no map. ``array`` is the data as given, if ``weighting`` is only the likeliest noise model.
    ``explained`` is the χ² that the signal takes from each pulsar, if it is more than a sinusoid.
    """
    array = array or weighting.array
    if skymap is not None:
        direction = direction or skymap.peak
        log_bayes_factor = skymap.log_bayes_factor if log_bayes_factor is None else log_bayes_factor
    assert direction is not None
    posterior = SkyPosterior(weighting.products(frequency), array.positions)
    null = null_test(posterior.products, antenna_patterns(*direction, array.positions))
    two_fe, loudest = _largest_two_fe(posterior, skymap, direction)

    unconvinced = caveats.lack_of_evidence(log_bayes_factor if log_uniform is None else log_uniform)
    blind = caveats.blindness(weighting, frequency)
    doubts = [
        *unconvinced,
        *blind,
        *caveats.noise_misfits(weighting, posterior.products, explained),
    ]
    if not pulsar_term:
        doubts += caveats.failed_null_test(null)
    if prior and not blind:
        doubts += caveats.amplitude_outside(prior, posterior, *loudest)
    if skymap is not None and skymap.meta.get("unresolved"):
        doubts.append(UNRESOLVED)
    summary = Summary(
        frequency=frequency,
        log_bayes_factor=log_bayes_factor,
        log_bayes_factor_log_uniform=log_uniform,
        log_bayes_factor_flat=flat,
        area_50=None if skymap is None else skymap.credible_area(0.5),
        area_90=None if skymap is None else skymap.credible_area(0.9),
        peak_ra=float(np.degrees(direction[0])),
        peak_dec=float(np.degrees(direction[1])),
        two_fe=two_fe,
        null_chi2=null.chi2,
        null_dof=null.dof,
        null_p_value=null.p_value,
        has_evidence=not unconvinced,
        warnings=(*doubts, *warnings),
        assumptions=tuple(caveats.assumptions(array, pulsar_term)),
        notes=array.notes,
        settings={**_data_settings(array), "amplitude_prior": prior, **(settings or {})},
        details=dict(details or {}),
    )
    if skymap is not None:
        skymap.meta.update(_header(summary, array, prior, pulsar_term))
    for warning in summary.warnings:
        python_warnings.warn(warning, ResultWarning, stacklevel=3)
    return summary


def _largest_two_fe(
    posterior: SkyPosterior, skymap: SkyMap | None, direction: tuple[float, float]
) -> tuple[float, tuple[float, float]]:
    uniq = np.empty(0, np.int64) if skymap is None else skymap.uniq
    if len(uniq) > 12 * 4**_FINEST_SEARCH_ORDER:
        uniq = pixels.whole_sky(_FINEST_SEARCH_ORDER)
    centres = np.array(pixels.centres(uniq)) if len(uniq) else np.empty((2, 0))
    ra, dec = np.column_stack([centres, np.array(direction)])
    two_fe = posterior.two_fe(ra, dec)
    best = two_fe.argmax()
    return float(two_fe[best]), (float(ra[best]), float(dec[best]))


def _data_settings(array: PulsarArray) -> dict[str, Any]:
    return {
        "data": array.describe(),
        "pulsars": array.names,
        "simulated": array.simulated,
        "reference_mjd": array.reference_time / DAY,
        "background": array.background,
    }


def _header(
    summary: Summary, array: PulsarArray, prior: AmplitudePrior | None, pulsar_term: bool
) -> dict[str, Any]:
    """A FITS file travels alone, so it carries its own caveats."""
    return {
        "frequency": summary.frequency,
        "reference_time": array.reference_time,
        **({"prior": str(prior)} if prior else {}),
        "pulsar_term": pulsar_term,
        "has_evidence": summary.has_evidence,
        "warnings": list(summary.warnings),
    }
