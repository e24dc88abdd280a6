"""A noise model as numbers: variances, epochs and basis functions at a pulsar's own times."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.dm_measurements import DMMeasurements
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.data.noise_model import (
    AnnualDelay,
    BasisNoise,
    Bump,
    Delay,
    FreeBackground,
    NoiseModel,
    PowerLaw,
    SolarWind,
    WhiteNoise,
)
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.red_noise import FAST_RED
from bilby_nullstream.noise.common.process import (
    CommonProcess,
    correlation_of,
    error_processes,
    spectrum_of,
)
from bilby_nullstream.noise.dm_conditioning import Conditioned, DMFit, conditioned
from bilby_nullstream.physics.constants import REFERENCE_RADIO_MHZ, YEAR
from bilby_nullstream.physics.solar_wind import solar_wind_delay

EPOCH_SECONDS = 1.0

LowRankNoise = PowerLaw | BasisNoise


def _white_terms(pulsar: Pulsar) -> list[tuple[Array, WhiteNoise]]:
    """Each term of white noise, after the TOAs that it is for."""
    if pulsar.data_sets:
        raise InputError(f"{pulsar.name}: this needs one data set, but it has several releases'")
    noise = pulsar.noise
    return [
        *((pulsar.backends == backend, white) for backend, white in noise.white.items()),
        *((pulsar.selected(choice), white) for choice, white in noise.selected_white.items()),
    ]


def white_variances(pulsar: Pulsar) -> Array:
    """Each TOA's variance, without ECORR."""
    return _variances(pulsar.errors, _white_terms(pulsar))


def _variances(errors: Array, terms: Sequence[tuple[Array, WhiteNoise]]) -> Array:
    inner = errors**2
    factor, outer = np.ones_like(inner), np.zeros_like(inner)
    for rows, white in terms:
        inner[rows] += white.t2equad**2
        factor[rows] *= white.efac**2
        outer[rows] += white.tnequad**2
    return factor * inner + outer


def epochs_among(toas: Array, chosen: Array, as_tempo2: bool = False) -> tuple[Array, Array]:
    """Of the ``chosen`` TOAs, the rows of those that are in an epoch, and their epochs from 0.

    To enterprise and PINT, a TOA that is alone is in none.
    """
    least = 1 if as_tempo2 else 2
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(toas[rows], kind="stable")]
    ends = np.searchsorted(toas[rows], toas[rows] + EPOCH_SECONDS).tolist()
    edges = [0]
    while edges[-1] < len(rows):
        edges.append(ends[edges[-1]])
    sizes = np.diff(edges)
    shared = sizes[sizes >= least]
    return rows[np.repeat(sizes >= least, sizes)], np.repeat(np.arange(len(shared)), shared)


def ecorr_basis(pulsar: Pulsar) -> tuple[sparse.csr_array, Array]:
    """All ECORR: a sparse TOAs × epochs matrix of ones, and each epoch's variance.

    Where terms overlap, a TOA is in several epochs.
    """
    rows, epochs = [np.empty(0, int)], [np.empty(0, int)]
    variances: list[float] = []
    for chosen, white in _white_terms(pulsar):
        if white.ecorr:
            members, epoch_of = epochs_among(pulsar.toas, chosen, white.tempo2_epochs)
            rows.append(members)
            epochs.append(epoch_of + len(variances))
            variances += [white.ecorr**2] * (epoch_of.max(initial=-1) + 1)
    places = np.concatenate(rows), np.concatenate(epochs)
    shape = len(pulsar.toas), len(variances)
    return sparse.csr_array((np.ones(len(places[0])), places), shape=shape), np.array(variances)


def ecorr_epochs(pulsar: Pulsar) -> tuple[Array, Array]:
    """Of the ECORR that goes by backend: each TOA's epoch, or −1, and each epoch's variance."""
    basis, variances = ecorr_basis(replace(pulsar, noise=NoiseModel(pulsar.noise.white)))
    epoch_of = np.full(len(pulsar.toas), -1)
    rows, epochs = basis.nonzero()
    epoch_of[rows] = epochs
    return epoch_of, variances


def deterministic_delays(pulsar: Pulsar) -> Array:
    """What the dips and all other known delays add to the residuals, and any measured DMs."""
    if pulsar.data_sets:
        return np.concatenate([deterministic_delays(one) for one in pulsar.data_sets])
    total = _summed((*pulsar.noise.dips, *pulsar.noise.delays), pulsar)
    return total + _given_dms(pulsar).delay if pulsar.dm_measurements else total


def dispersive_delays(pulsar: Pulsar) -> Array:
    """The part of the noise model's known delays that is a change of DM."""
    delays = (*pulsar.noise.dips, *pulsar.noise.delays)
    return _summed([delay for delay in delays if is_dispersive(delay)], pulsar)


def _summed(delays: Sequence[Delay], pulsar: Pulsar) -> Array:
    total = np.zeros(len(pulsar.toas))
    for delay in delays:
        total += _profile(delay, pulsar.toas) * response(delay, pulsar)
    return total


def is_dispersive(term: PowerLaw | Delay) -> bool:
    """Whether a term is a change of DM, and so is in a DM measurement too."""
    is_wind = isinstance(term, SolarWind) or getattr(term, "solar_wind", False)
    return is_wind or getattr(term, "chromatic_index", 0) == 2


def _profile(delay: Delay, toas: Array) -> Array:
    if isinstance(delay, SolarWind):
        return np.full(len(toas), delay.density)
    if isinstance(delay, AnnualDelay):
        return delay.amplitude * np.sin(2 * np.pi * toas / YEAR + delay.phase)
    if isinstance(delay, Bump):
        return delay.amplitude * np.exp(-0.5 * ((toas - delay.centre) / delay.width) ** 2)
    lag = toas - delay.start
    before = np.exp(-np.abs(lag) / delay.rise) if delay.rise else 0.0
    return -delay.amplitude * np.where(lag >= 0, np.exp(-np.abs(lag) / delay.decay), before)


def response(term: PowerLaw | Delay, pulsar: Pulsar) -> Array:
    """Each TOA's delay for one unit of a term: zero outside its selection."""
    factors = pulsar.selected(term.selection).astype(float)
    radio = pulsar.radio_frequencies
    if isinstance(term, SolarWind) or (isinstance(term, PowerLaw) and term.solar_wind):
        return factors * solar_wind_delay(pulsar.ra, pulsar.dec, pulsar.toas, radio)
    if term.chromatic_index:
        factors *= (REFERENCE_RADIO_MHZ / radio) ** term.chromatic_index
    return factors


def low_rank_terms(pulsar: Pulsar) -> list[LowRankNoise]:
    """The pulsar's own correlated noise given any measured DMs, with every span filled in."""
    laws = _spanned_laws(pulsar)
    if not pulsar.dm_measurements:
        return [*laws, *pulsar.noise.extra]
    others = [law for law in laws if not is_dispersive(law)]
    return [*others, *pulsar.noise.extra, _given_dms(pulsar).scatter]


def _spanned_laws(pulsar: Pulsar) -> list[PowerLaw]:
    if pulsar.noise.power_laws and not pulsar.span:
        raise InputError(f"{pulsar.name}: red noise needs TOAs at more than one time")
    return [replace(law, span=law.span or pulsar.span) for law in pulsar.noise.power_laws]


def timing_columns(pulsar: Pulsar) -> Array:
    """The design matrix, less the parameters that measured DMs turn into low-rank noise."""
    return _given_dms(pulsar).timing_columns if pulsar.dm_measurements else pulsar.design_matrix


def dm_fit(pulsar: Pulsar) -> DMFit:
    """The likelihood of the DM measurements by themselves, which no signal changes."""
    return _given_dms(pulsar).fit if pulsar.dm_measurements else DMFit()


_last_conditioned: "WeakKeyDictionary[DMMeasurements, tuple[str, Conditioned]]" = (
    WeakKeyDictionary()
)


def _given_dms(pulsar: Pulsar) -> Conditioned:
    """The last answer is kept, since each weighting and each simulation asks several times."""
    measured = pulsar.dm_measurements
    assert measured is not None
    white = [(pulsar.backends == backend, one) for backend, one in pulsar.noise.dm_white.items()]
    variances, delay = _variances(measured.errors, white), dispersive_delays(pulsar)
    noise = np.hstack(
        [np.empty((len(delay), 0))]
        + [
            term_columns(law, pulsar, pulsar.toas.min()) * np.sqrt(term_variances(law))
            for law in filter(is_dispersive, _spanned_laws(pulsar))
        ]
    )
    parts = variances, noise, delay
    key = fingerprint(measured, pulsar.design_matrix, pulsar.radio_frequencies, parts)
    last = _last_conditioned.get(measured)
    if last is None or last[0] != key:
        last = _last_conditioned[measured] = key, conditioned(pulsar, *parts)
    return last[1]


def keeping_fast_red_noise(
    pulsar: Pulsar, models: Sequence[NoiseModel], lowest: float
) -> list[NoiseModel] | None:
    """Each model with only its red noise's modes above ``lowest`` Hz, or None if none has any.

    They become an extra term, which free red noise does not replace.
    """
    columns: dict[object, Array] = {}
    changed = []
    for model in models:
        extra = list(model.extra)
        for law in (law for law in model.power_laws if law.kind == "red"):
            span = law.span or pulsar.span
            law = replace(law, span=span)
            frequencies = law.frequencies or np.arange(1, law.modes + 1) / span
            if (is_fast := np.repeat(frequencies, 2) > lowest).any():
                if (shape := term_shape(law)) not in columns:
                    columns[shape] = term_columns(law, pulsar, pulsar.toas.min())[:, is_fast]
                variances = term_variances(law)[is_fast]
                extra.append(BasisNoise(FAST_RED, columns[shape], variances))
        others = tuple(law for law in model.power_laws if law.kind != "red")
        changed.append(replace(model, power_laws=others, extra=tuple(extra)))
    return changed if columns else None


def common_terms(array: PulsarArray) -> tuple[list[PowerLaw], list[CommonProcess]]:
    """A fixed background and any shared errors: terms to add to each pulsar, and the correlated."""
    background = array.background
    if isinstance(background, FreeBackground) or array.noise_draws or array.red_noise:
        raise InputError(
            "this needs one fixed noise model: give the background an amplitude, "
            "and leave out the noise samples and the free red noise"
        )
    laws = [spectrum_of(background, array.span)] if background else []
    correlation = correlation_of(background, array.positions)
    errors = error_processes(array.shared_errors, array.positions, array.span)
    if correlation is None:
        return laws, errors
    return [], [CommonProcess(laws[0], np.linalg.cholesky(correlation)), *errors]


def term_columns(term: LowRankNoise, pulsar: Pulsar, origin: float) -> Array:
    """The term's basis functions, as TOAs × k. Fourier modes have zero phase at ``origin``."""
    if isinstance(term, BasisNoise):
        return term.columns
    columns = fourier_modes(term, pulsar.toas - origin)
    if term.chromatic_index or term.solar_wind or term.selection:
        columns *= response(term, pulsar)[:, None]
    return columns


def fourier_modes(law: PowerLaw, times: Array) -> Array:
    """Times × 2 modes: the cosine and the sine at each of a power law's frequencies."""
    assert law.span is not None
    if law.frequencies:
        return np.exp(2j * np.pi * np.outer(times, law.frequencies)).view(float)
    first_mode = np.exp(2j * np.pi * times / law.span)
    modes = np.repeat(first_mode[:, None], law.modes, axis=1)
    return np.cumprod(modes, axis=1, out=modes).view(float)


def term_variances(term: LowRankNoise) -> Array:
    """The variance of each basis function's coefficient."""
    if isinstance(term, BasisNoise):
        return term.variances
    assert term.span is not None
    power = 10 ** (2 * term.log10_amplitude) / (12 * np.pi**2) * YEAR**3
    if term.frequencies:
        frequencies = np.array(term.frequencies)
        steps = np.diff(frequencies, prepend=0)
        return (power * (frequencies * YEAR) ** -term.gamma * steps).repeat(2)
    cycles_per_year = np.arange(1, term.modes + 1).repeat(2) * YEAR / term.span
    return power * cycles_per_year**-term.gamma / term.span


def term_shape(term: LowRankNoise) -> object:
    """Equal for two terms that have the same basis functions."""
    if isinstance(term, BasisNoise):
        return term
    scaling = term.chromatic_index, term.solar_wind, term.selection
    return term.modes, term.span, term.frequencies, scaling
