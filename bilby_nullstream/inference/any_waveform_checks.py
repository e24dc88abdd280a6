"""What else could have given an unknown waveform its evidence.

Its ln B is against the noise model, so any power that this lacks can raise it: a step in one
pulsar, say, or a background. Only the pattern of its correlations makes that power a source.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.any_waveform import (
    AnyWaveformPosterior,
    BandData,
    SpectrumGrid,
    log_noise_likelihood,
    rough_log_bayes_factor,
)
from bilby_nullstream.inference.null_test import NullTest
from bilby_nullstream.model.any_waveform import mode_variances
from bilby_nullstream.noise.correlated import CorrelatedStage
from bilby_nullstream.physics.antenna import antenna_patterns

_STRENGTHS, _SLOPES = 200, 42  # cells of the grid over a pulsar's extra noise
_MOST_CORRELATED = 2500  # pulsars × modes


class Dropout(NamedTuple):
    """The pulsar that gives the best fit most of its likelihood, and ln B without that pulsar."""

    pulsar: str
    log_bayes_factor: float


def leading_dropout(posterior: AnyWaveformPosterior) -> Dropout:
    """ln B is summed afresh over the sky, the spectrum and a free background."""
    data, point, pulsar_term = posterior.data, posterior.likeliest, posterior.pulsar_term
    response = antenna_patterns(*posterior.skymap.peak, data.positions)
    each_left_out = response * (1 - np.eye(len(response)))[..., None]
    model = data.model(point[1], data.background(point))
    left = model.log_ratio(each_left_out, np.full(len(response), 10 ** point[0]), pulsar_term)
    index = int(left.argmin())
    rest, pilots = data.without(index), posterior.spectra.pilots
    log_b = rough_log_bayes_factor(rest, posterior.prior, pulsar_term, pilots)
    return Dropout(data.array.names[index], log_b)


def against_red_noise(posterior: AnyWaveformPosterior) -> float:
    """ln B of the source against more red noise in the band, whose spectrum has the same prior.

    At even odds, each of the N pulsars has its own with probability 1/N; or it is alike in all; or
    it is alike and, with the array's background, has Hellings-Downs correlations. On both sides, a
    free background is held at its most probable with the source.
    """
    data, prior, count = posterior.data, posterior.prior, len(posterior.data.positions)
    background, spectra = data.background(posterior.likeliest), posterior.spectra
    edges = np.geomspace(*prior.rms, _STRENGTHS + 1)
    variances = np.outer(edges[1:] * edges[:-1], np.ones(count))

    slopes = np.linspace(*prior.gamma, 2 * _SLOPES + 1)[1::2].tolist()
    table = np.vstack(
        thread_map(lambda gamma: data.model(gamma, background).noise_log_ratios(variances), slopes)
    )
    alike = special.logsumexp(table.sum(axis=1)) - math.log(len(table))
    own = special.logsumexp(table, axis=0) - math.log(len(table))
    apart = np.logaddexp(own - math.log(count), math.log1p(-1 / count)).sum()

    # The correlations are weighed at the common noise's best spectrum, and not summed over it.
    slope, strength = divmod(int(table.sum(axis=1).argmax()), _STRENGTHS)
    common, band = data.variances(background), slice(2 * data.harmonics[0] - 2, None)
    more = variances[strength, 0] * mode_variances(data.harmonics, slopes[slope])
    common[band][: len(more)] += more
    correlated = alike + _gain_from_correlations(data, common)

    source = posterior.skymap.log_bayes_factor
    assert source is not None
    if data.free:
        held = np.array([point[2:] == posterior.likeliest[2:] for point in spectra.points])
        log_prior = spectra.grid.log_priors[held][0, 2:].sum()
        source += math.log(spectra.posterior[held].sum()) - log_prior
        source -= data.log_noise_ratio(background)
    return source - float(special.logsumexp([apart, alike, correlated]) - math.log(3))


def _gain_from_correlations(data: BandData, variances: Array) -> float:
    """What ln L gains if common noise is correlated. In a huge array, only its lowest modes are."""
    width = min(len(variances), 2 * max(1, _MOST_CORRELATED // len(data.positions)))
    rest = data.reduced.with_red_noise(np.where(np.arange(len(variances)) < width, 0, variances))
    stage = CorrelatedStage(rest.grams[:, :width, :width], data.positions, variances[:width])
    absorbed = stage.absorbed(rest.grams[:, :width, -1].reshape(-1, 1))
    correlated = log_noise_likelihood(rest) + (np.sum(absorbed**2) - stage.log_determinant) / 2
    return float(correlated) - log_noise_likelihood(data.reduced.with_red_noise(variances))


def with_pulsar_terms(posterior: AnyWaveformPosterior) -> float:
    """For a burst: ln B of the model with pulsar terms, summed in the pilots' directions."""
    pilots = posterior.spectra.pilots
    return SpectrumGrid(posterior.data, posterior.prior, True, pilots).log_bayes_factor


def band_test(posterior: AnyWaveformPosterior) -> NullTest:
    """χ² of the data in the band, given a source at the map's peak with the likeliest spectrum."""
    data, point = posterior.data, posterior.likeliest
    response = antenna_patterns(*posterior.skymap.peak, data.positions)
    model = data.model(point[1], data.background(point))
    return NullTest(*model.chi2(response, 10 ** point[0], posterior.pulsar_term))


def strongest_line(posterior: AnyWaveformPosterior) -> tuple[float, float]:
    """With pulsar terms: the frequency that most exceeds the power law, and by what factor."""
    data, point = posterior.data, posterior.likeliest
    response = antenna_patterns(*posterior.skymap.peak, data.positions)
    variances = 2 * 100 ** point[0] * np.sum(response**2, axis=1)
    ratios = data.model(point[1], data.background(point)).power_ratios(variances)
    return float(data.harmonics[ratios.argmax()] / data.array.span), float(ratios.max())
