"""The main job: a sky map at one frequency."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from bilby_nullstream._errors import InputError, option, refuse_options
from bilby_nullstream._quantities import takes_quantities
from bilby_nullstream.analyses.each_release import compare_releases
from bilby_nullstream.analyses.localise.result import AnyWaveformLocalisation
from bilby_nullstream.analyses.model_for import chosen_binary, model_for
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import check_draws, check_frequency, check_seed, check_temperature
from bilby_nullstream.inference.search.other_binary import solved_apart
from bilby_nullstream.inference.solve.bin_draws import SamplerSettings
from bilby_nullstream.inference.solve.evidences import noise_evidences
from bilby_nullstream.inference.solve.solve import solve
from bilby_nullstream.jobs.campaign import job_rng
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.choice import PAPER, ModelChoice
from bilby_nullstream.model.prior import WHOLE_SKY, SourcePrior
from bilby_nullstream.model.signal import Signal
from bilby_nullstream.results.objections import rivals_of
from bilby_nullstream.results.sky_result import Localisation
from bilby_nullstream.results.summary import limit_details, mapped, summarise
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import (
    AmplitudePrior,
)
from bilby_nullstream.signals.eccentric.signal import eccentric_if
from bilby_nullstream.signals.unmodelled.likelihood import SpectrumPrior, check_band
from bilby_nullstream.signals.unmodelled.signal import UnmodelledSource
from bilby_nullstream.signals.waveform import WaveformSignal
from bilby_nullstream.sky.refinement import check_nside


@takes_quantities(chirp_mass_range="solMass")
def localise(
    array: PulsarArray,
    frequency: float | None = None,
    *,
    nside: int | None = None,
    prior: AmplitudePrior | SpectrumPrior | str | None = None,
    model: ModelChoice | str | None = None,
    pulsar_term: bool | None = None,
    chirp_mass_range: tuple[float, float] | None = None,
    eccentric: bool = False,
    exact_frequency: bool = False,
    any_waveform: bool = False,
    frequency_range: tuple[float, float] | None = None,
    burst: bool = False,
    signal: WaveformSignal | None = None,
    temperature: float = 1.0,
    draws: int = 1000,
    each_release: bool = True,
    seed: int | None = 0,
    workers: Workers = 1,
    progress: bool = False,
) -> Localisation:
    """Map where on the sky a binary of this frequency would be, or a source of any waveform.

    Whatever is free in the array's noise is marginalised. The Earth term alone in fixed noise is a
    closed form. In any other model, a binary's evidence is a detection only if it beats the
    imitators of :func:`validate`, and a binary at any other frequency.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz. Give this, ``any_waveform`` or ``signal``.
    nside : int, optional
        Make a flat HEALPix map of this resolution, a power of two. By default the map is adaptive.
    prior : AmplitudePrior, SpectrumPrior or str, optional
        The prior on the amplitude: a record, ``"flat"`` or ``"log-uniform"``. By default it is
        flat for the Earth term alone, and log-uniform with pulsar terms. With ``any_waveform``
        it is a :class:`SpectrumPrior`.
    model : {"full", "paper"} or ModelChoice, optional
        The full model has pulsar terms, free red noise and a free correlated background, and first
        mends the noise model. The paper's is the Earth term alone, in the noise as given.
    pulsar_term : bool, optional
        Overrule whether the model has pulsar terms, and a frequency that evolves.
    chirp_mass_range : (float, float) or Quantity, optional
        With pulsar terms: the bounds of the chirp mass's log-uniform prior, in solar masses.
        The default is 1e7 to 2e10.
    eccentric : bool
        Set the binary's eccentricity free, from 0 to 0.8. ``frequency`` is twice the orbit's.
    exact_frequency : bool
        The frequency is right to about 0.1% or better, as a simulation's is. Precise distances
        then shrink the map far more.
    any_waveform : bool
        Assume no waveform: the two polarisations are unknown Gaussian processes in a band, and
        pulsar terms are noise of the same spectrum. That is a power law, or in the full model also
        a few lines. It takes no noise samples.
    frequency_range : (float, float) or Quantity, optional
        That band, in Hz: the multiples of 1/span in this range. By default, the first 30.
    burst : bool
        With ``any_waveform``: the source has no pulsar terms.
    signal : object, optional
        Look for this in place of a binary: a subclass of ``WaveformSignal``, which has its own
        prior. The summary then has an upper limit on its amplitude.
    temperature : float
        ln L is divided by this. 1 is the exact posterior, and 2 gives the paper's areas.
        Any but 1 implies the paper's model.
    draws : int
        The effective number of posterior draws, if the model is sampled.
    each_release : bool
        In an array of several releases, also map a binary with each alone, as ``releases``.
    seed : int or None
        The random seed. None takes a fresh one, which the result's ``settings`` record.
    workers : int, str or distributed.Client
        A number of local processes, a Dask scheduler's address, or a Dask client.
        They share any fitting of the noise.
    progress : bool
        Show progress bars on standard error.

    Returns
    -------
    Localisation
        The map, with its ``summary``. Its doubts are also emitted as :class:`ResultWarning`.
        With ``any_waveform`` it is an :class:`AnyWaveformLocalisation`.
    """
    choice, binary = chosen_binary(model, pulsar_term, temperature)
    check_array(array).check_can_localise()
    check_temperature(temperature)
    check_draws(draws)
    if nside is not None:
        check_nside(nside)
    of_binary = {
        "frequency": frequency is not None,
        "chirp_mass_range": chirp_mass_range is not None,
        "eccentric": bool(eccentric),
        "exact_frequency": bool(exact_frequency),
        "temperature": temperature != 1,
    }
    unmodelled = option("any_waveform", True)
    if any_waveform:
        refuse_options(f"does not go with {unmodelled}", **of_binary, signal=signal is not None)
        refuse_options(
            f"does not go with {option('burst', True)}", pulsar_term=bool(pulsar_term and burst)
        )
        asked = _any_waveform(array, choice, frequency_range, burst or pulsar_term is False, prior)
    else:
        refuse_options(
            f"needs {unmodelled}", frequency_range=frequency_range is not None, burst=burst
        )
        if isinstance(prior, SpectrumPrior):
            raise InputError(f"a SpectrumPrior needs {unmodelled}")
        if signal is not None:
            refuse_options(
                f"does not go with {option('signal')}", **of_binary, prior=prior is not None
            )
            asked = _Asked(signal, signal.prior(array), {}, limit_on="amplitude")
        elif frequency is None:
            raise InputError(f"give {option('frequency')}, or else {unmodelled}")
        else:
            amplitude, masses = binary.amplitude_prior(prior), binary.chirp_masses(chirp_mass_range)
            source = SourcePrior.isotropic(check_frequency(frequency), amplitude, masses)
            binary = replace(binary, is_frequency_exact=bool(exact_frequency))
            asked = _Asked(
                eccentric_if(eccentric, binary), source, {"chirp_mass_range": masses}, amplitude
            )
    rng = job_rng(seed := check_seed(seed))
    chosen = model_for(
        array,
        choice,
        asked.signal,
        prior=asked.prior,
        temperature=temperature,
        workers=workers,
        progress=progress,
    )
    solved = partial(
        solve,
        prior=asked.prior,
        rng=rng,
        settings=SamplerSettings(draws),
        limit_on=asked.limit_on,
        progress=progress,
    )
    known, rivals = asked.prior.bounds("frequency")[0] if asked.amplitude else math.nan, None
    if chosen.follows_up and asked.amplitude:
        posterior, other = solved_apart(solved, chosen, asked.amplitude)
        rivals = rivals_of(posterior, known, asked.amplitude, other)
    else:
        posterior = solved(chosen)
    maps, details = mapped(posterior, nside), {"evidences": noise_evidences(posterior, rng)}
    summary = summarise(
        posterior,
        maps,
        known,
        prior=asked.amplitude,
        rivals=rivals,
        fixed_frequency=True,
        settings={"nside": nside, "temperature": temperature, "seed": seed, **asked.settings},
        details={**details, **(limit_details(posterior) if asked.limit_on else {})},
    )
    result = asked.result(maps.skymap, summary, posterior.model.array, posterior)
    if each_release and asked.amplitude:
        compare_releases(result, posterior, draws, Stages(None, 1, progress))
    return result


class _Asked(NamedTuple):
    """What is looked for, and the type of its ``result``. Only a binary has an ``amplitude``."""

    signal: Signal
    prior: SourcePrior
    settings: dict[str, Any]
    amplitude: AmplitudePrior | None = None
    limit_on: str | None = None
    result: type[Localisation] = Localisation


def _any_waveform(
    array: PulsarArray,
    choice: ModelChoice,
    frequency_range: tuple[float, float] | None,
    burst: bool,
    prior: object,
) -> _Asked:
    spectrum, named = SpectrumPrior() if prior is None else prior, option("any_waveform", True)
    if not isinstance(spectrum, SpectrumPrior):
        raise InputError(
            f"{named} takes no prior on a binary's amplitude: "
            "its prior is a SpectrumPrior, in Python"
        )
    if array.noise_draws:
        raise InputError(f"{named} needs one noise model for each pulsar, not noise samples")
    check_band(array, frequency_range)
    is_papers = replace(choice, pulsar_term=False) == PAPER
    source = UnmodelledSource(frequency_range, spectrum, bool(burst), may_have_lines=not is_papers)
    settings = {"any_waveform": True, "burst": bool(burst), "spectrum_prior": spectrum}
    return _Asked(source, SourcePrior(WHOLE_SKY), settings, result=AnyWaveformLocalisation)
