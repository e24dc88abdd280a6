"""The part of ``localise`` that assumes no waveform."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from threadpoolctl import threadpool_limits

from bilby_nullstream._errors import InputError, option
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.inference import any_waveform_checks as checks
from bilby_nullstream.inference.adaptive_grid import Interval, interval, quantiles
from bilby_nullstream.inference.any_waveform import (
    AnyWaveformPosterior,
    BandData,
    solve_any_waveform,
)
from bilby_nullstream.inference.null_test import NullTest
from bilby_nullstream.inference.posterior import EVIDENCE_THRESHOLD
from bilby_nullstream.jobs.executors import progress_bar
from bilby_nullstream.model.any_waveform import SpectrumPrior, band_harmonics
from bilby_nullstream.noise.outliers import find_outliers
from bilby_nullstream.noise.weighting import NoiseWeighting
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.results import caveats
from bilby_nullstream.results.any_waveform import AnyWaveformLocalisation
from bilby_nullstream.results.objections import outlier_warnings
from bilby_nullstream.results.summary import summarise
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.sky.refinement import check_nside
from bilby_nullstream.sky.skymap import SkyMap

_COLUMNS = {
    "mjd": ("d", "time at the Solar System's barycentre"),
    "plus": (
        "s",
        "mean of the Earth term's plus residual, on the axes at the map's peak",
    ),
    "plus_error": ("s", "its standard deviation"),
    "cross": ("s", "the same for the cross residual"),
    "cross_error": ("s", "its standard deviation"),
}
# What a warning calls each axis of the grid, and the record that holds its bounds.
_PARAMETERS = {
    "log10_rms": ("log10 of the source's rms in seconds", "SpectrumPrior"),
    "slope": ("the source's slope", "SpectrumPrior"),
    "log10_amplitude": ("the background's log10 A", "FreeBackground"),
    "gamma": ("the background's slope", "FreeBackground"),
}
_TIMES_PER_CYCLE, _FEWEST_TIMES = 12, 200
_LINE_EXCESS = 2.5  # which draws from the prior seldom reach, and circular binaries mostly do


def localise_any_waveform(
    array: PulsarArray,
    *,
    frequency_range: tuple[float, float] | None = None,
    burst: bool = False,
    prior: object = None,
    nside: int | None = None,
    progress: bool = False,
) -> AnyWaveformLocalisation:
    """``localise(array, any_waveform=True)``, whose arguments these are."""
    check_array(array).check_can_localise()
    prior = SpectrumPrior() if prior is None else prior
    if not isinstance(prior, SpectrumPrior):
        raise InputError(
            f"{option('any_waveform', True)} takes no prior on a binary's amplitude: "
            "its prior is a SpectrumPrior, in Python"
        )
    if nside is not None:
        check_nside(nside)
    harmonics = band_harmonics(array, frequency_range)
    with threadpool_limits(1), progress_bar("integrals" if progress else None, 0) as bar:
        posterior = solve_any_waveform(BandData(array, harmonics, bar.update), prior, not burst)
        test = checks.band_test(posterior)
        details, doubts = _evidence(posterior, test)
    data, point, skymap = posterior.data, posterior.likeliest, posterior.skymap
    if nside is not None:
        flat = skymap.to_flat(nside)
        skymap = SkyMap.from_flat(flat, log_bayes_factor=skymap.log_bayes_factor, meta=skymap.meta)
        doubts += caveats.coarse_pixels(skymap, posterior.skymap)

    weighting = NoiseWeighting(replace(array, background=data.background(point)))
    explained = data.model(point[1], data.background(point)).explained(3 * 10 ** point[0])
    doubts = [*caveats.noise_misfits(weighting, None, explained), *doubts]
    grid = posterior.spectra.grid
    rms, slope = (
        interval(values, density)
        for values, (density,) in map(grid.densities, ("log10_rms", "slope"))
    )
    details.update(rms=Interval(*(10**value for value in rms)), slope=slope)
    if data.free:
        details["background_posterior"] = posterior.background_marginals()
    band = tuple((harmonics[[0, -1]] / array.span).tolist())
    settings = {"any_waveform": True, "burst": bool(burst), "frequency_range": band}
    summary = summarise(
        weighting,
        skymap,
        math.nan,
        direction=posterior.skymap.peak,
        array=array,
        pulsar_term=not burst,
        warnings=doubts,
        settings={**settings, "modes": len(harmonics), "spectrum_prior": prior, "nside": nside},
        details=details,
    )
    summary = replace(
        summary,
        null_chi2=test.chi2,
        null_dof=test.dof,
        null_p_value=test.p_value,
        assumptions=(*_assumptions(prior, burst), *summary.assumptions[1:]),
    )
    skymap.meta.update(settings, prior=str(prior), detected=details["detected"])
    polarisations = _polarisations(posterior)
    polarisations.meta.update(detected=details["detected"], warnings=list(summary.warnings))
    return AnyWaveformLocalisation(skymap, summary, array, polarisations)


def _assumptions(prior: SpectrumPrior, burst: bool) -> list[str]:
    return [
        "one source, whose two polarisations are independent Gaussian processes in the band, "
        f"with one power-law spectrum ({prior})",
        "no pulsar terms, as for a burst. A source that lasts has them, and they can move it "
        "outside this region"
        if burst
        else "each pulsar's term is noise with the spectrum of that pulsar's Earth term. "
        "If nearly all the power is at one frequency, the region is too small",
    ]


def _evidence(posterior: AnyWaveformPosterior, test: NullTest) -> tuple[dict[str, Any], list[str]]:
    """Whether the evidence is a source's, and the reasons to doubt it or the map."""
    log_b = posterior.skymap.log_bayes_factor
    assert log_b is not None
    if log_b < EVIDENCE_THRESHOLD:
        untested = {"dropout": None, "log_bayes_factor_against_red_noise": None}
        return {"detected": False, **untested}, _pinned(posterior, ["log10_amplitude"])
    dropout, against = checks.leading_dropout(posterior), checks.against_red_noise(posterior)
    doubts = []
    if dropout.log_bayes_factor < EVIDENCE_THRESHOLD:
        doubts.append(
            f"this is no detection: without {dropout.pulsar}, ln B is "
            f"{dropout.log_bayes_factor:.1f}. A step, a glitch or red noise in one pulsar gives "
            "such evidence, with a map that leans towards that pulsar"
        )
    elif against < EVIDENCE_THRESHOLD:
        doubts.append(
            "this is no detection: more red noise, or a background with its correlations, "
            f"explains the data as well (ln B = {against:.1f} for a source against it)"
        )
    details = {
        "detected": not doubts,
        "dropout": {dropout.pulsar: dropout.log_bayes_factor},
        "log_bayes_factor_against_red_noise": against,
    }
    if posterior.pulsar_term:
        frequency, excess = checks.strongest_line(posterior)
        if excess > _LINE_EXCESS:
            doubts.append(
                f"the region is likely too small: the power near {frequency * 1e9:.3g} nHz is "
                f"{excess:.1f} times a power law's, as from a nearly circular binary. "
                f"Map that with {option('pulsar_term', True)} at its frequency"
            )
    elif (gain := checks.with_pulsar_terms(posterior) - log_b) >= EVIDENCE_THRESHOLD:
        doubts.append(
            f"ln B is {gain:.1f} higher with pulsar terms, so this is no burst and the map may be "
            f"confidently wrong: leave out {option('burst', True)}"
        )
    if test.p_value < caveats.NULL_THRESHOLD:
        doubts.append(
            f"the data in the band are not this source and noise (χ² = {test.chi2:.1f} for "
            f"{test.dof} degrees of freedom), so the map may be confidently wrong"
        )
    doubts += _pinned(posterior, list(posterior.spectra.grid.axes))
    fixed = replace(posterior.data.array, background=posterior.data.background(posterior.likeliest))
    return details, [*doubts, *outlier_warnings(find_outliers(fixed))]


def _pinned(posterior: AnyWaveformPosterior, names: list[str]) -> list[str]:
    """A background that is too faint to see lies against its lower bound, and that is no fault."""
    grid, levels = posterior.spectra.grid, (np.arange(500) + 0.5) / 500
    warnings = []
    for name in names:
        if name in grid.axes:
            (label, record), (values, (density,)) = _PARAMETERS[name], grid.densities(name)
            low = -math.inf if name == "log10_amplitude" else values[0]
            draws, bounds = quantiles(values, density, levels), caveats.Bounds(low, values[-1])
            found = caveats.pinned_at_bounds({label: draws}, {label: bounds})
            warnings += [f"{text} ({record}, in Python)" for text in found]
    return warnings


def _polarisations(posterior: AnyWaveformPosterior) -> Table:
    """Fitting a pulsar's spin hides a quadratic. If every pulsar does, it is taken from these."""
    array, harmonics = posterior.data.array, posterior.data.harmonics
    fractions = np.linspace(0, 1, max(_FEWEST_TIMES, _TIMES_PER_CYCLE * int(harmonics[-1])) + 1)
    modes = np.exp(2j * np.pi * np.outer(fractions, harmonics)).view(float)
    weighting = NoiseWeighting(replace(array, background=None))
    seen = np.trace(weighting.reduced(3).white_grams, axis1=1, axis2=2) / weighting.total_weights
    if less_quadratic := bool(seen.max() < 1e-6):
        quadratics = np.linalg.qr(np.vander(fractions, 3))[0]
        modes -= quadratics @ (quadratics.T @ modes)
    mean, covariance = posterior.coefficients()
    columns, width = {"mjd": (array.start + fractions * array.span) / DAY}, modes.shape[1]
    for name, part in [("plus", slice(width)), ("cross", slice(width, None))]:
        variances = np.sum(modes @ covariance[part, part] * modes, axis=1)
        columns.update({name: modes @ mean[part], f"{name}_error": np.sqrt(variances)})
    return described_table(columns, _COLUMNS, {"less_quadratic": less_quadratic})
