"""A noise model as numbers: variances, epochs and basis functions at a pulsar's own times."""

from dataclasses import replace

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import BasisNoise, FreeBackground, PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.physics.constants import REFERENCE_RADIO_MHZ, YEAR

EPOCH_SECONDS = 1.0

LowRankNoise = PowerLaw | BasisNoise


def white_variances(pulsar: Pulsar) -> Array:
    """Each TOA's variance, without ECORR."""
    variances = pulsar.errors**2
    for backend, white in pulsar.noise.white.items():
        rows = pulsar.backends == backend
        variances[rows] = white.efac**2 * (variances[rows] + white.t2equad**2) + white.tnequad**2
    return variances


def ecorr_epochs(pulsar: Pulsar) -> tuple[Array, Array]:
    """Each TOA's epoch, or −1 for none, and each epoch's variance."""
    epoch_of = np.full(len(pulsar.toas), -1)
    variances: list[float] = []
    for backend, white in pulsar.noise.white.items():
        if not white.ecorr:
            continue
        rows = np.flatnonzero(pulsar.backends == backend)
        rows = rows[np.argsort(pulsar.toas[rows], kind="stable")]
        ends = np.searchsorted(pulsar.toas[rows], pulsar.toas[rows] + EPOCH_SECONDS).tolist()
        start = 0
        while start < len(rows):
            if ends[start] - start > 1:
                epoch_of[rows[start : ends[start]]] = len(variances)
                variances.append(white.ecorr**2)
            start = ends[start]
    return epoch_of, np.array(variances)


def dip_residuals(pulsar: Pulsar) -> Array:
    """What the dips add to the residuals."""
    total = np.zeros(len(pulsar.toas))
    for dip in pulsar.noise.dips:
        after = pulsar.toas >= dip.start
        colour = (REFERENCE_RADIO_MHZ / pulsar.radio_frequencies[after]) ** dip.chromatic_index
        decay = np.exp(-(pulsar.toas[after] - dip.start) / dip.decay)
        total[after] -= dip.amplitude * decay * colour
    return total


def low_rank_terms(pulsar: Pulsar) -> list[LowRankNoise]:
    """The pulsar's own correlated noise, with every power law's span filled in."""
    if pulsar.noise.power_laws and not pulsar.span:
        raise InputError(f"{pulsar.name}: red noise needs TOAs at more than one time")
    laws = [replace(law, span=law.span or pulsar.span) for law in pulsar.noise.power_laws]
    return [*laws, *pulsar.noise.extra]


def background_terms(array: PulsarArray) -> tuple[list[PowerLaw], PowerLaw | None]:
    """The background, as terms to add to each pulsar or else as one correlated term."""
    background = array.background
    if isinstance(background, FreeBackground) or array.noise_draws:
        raise InputError(
            "this needs one fixed noise model: give the background an amplitude, "
            "and leave out the noise samples"
        )
    if background is None:
        return [], None
    law = PowerLaw(background.log10_amplitude, background.gamma, background.modes, span=array.span)
    return ([], law) if background.correlations == "hd" else ([law], None)


def term_columns(term: LowRankNoise, pulsar: Pulsar, origin: float) -> Array:
    """The term's basis functions, as TOAs × k. Fourier modes have zero phase at ``origin``."""
    if isinstance(term, BasisNoise):
        return term.columns
    assert term.span is not None
    first_mode = np.exp(2j * np.pi * (pulsar.toas - origin) / term.span)
    modes = np.cumprod(np.repeat(first_mode[:, None], term.modes, axis=1), axis=1)
    columns = modes.view(float)
    if term.chromatic_index:
        columns *= (REFERENCE_RADIO_MHZ / pulsar.radio_frequencies[:, None]) ** term.chromatic_index
    return columns


def term_variances(term: LowRankNoise) -> Array:
    """The variance of each basis function's coefficient."""
    if isinstance(term, BasisNoise):
        return term.variances
    assert term.span is not None
    cycles_per_year = np.arange(1, term.modes + 1).repeat(2) * YEAR / term.span
    power = 10 ** (2 * term.log10_amplitude) / (12 * np.pi**2) * YEAR**3
    return power * cycles_per_year**-term.gamma / term.span


def term_shape(term: LowRankNoise) -> object:
    """Equal for two terms that have the same basis functions."""
    if isinstance(term, BasisNoise):
        return term
    return term.modes, term.chromatic_index, term.span
