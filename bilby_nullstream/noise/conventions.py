"""Whether the data prefer another reading of their noise dictionary."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bilby_nullstream._errors import InputError, option
from bilby_nullstream.data.noise_model import TEMPONEST_DM_OFFSET, NoiseModel
from bilby_nullstream.noise.weighting import NoiseWeighting

# With the right convention, the chance that a wrong one gains this much in ln L is under e⁻¹⁰.
_DECISIVE = 10.0


def better_conventions(weighting: NoiseWeighting) -> list[str]:
    """A line for each other convention under which the whole array is far more likely."""
    others: dict[str, Callable[[NoiseModel], NoiseModel]] = {
        option("dm_convention", "temponest"): partial(_offset, "dm", TEMPONEST_DM_OFFSET),
        option("dm_convention", "enterprise"): partial(_offset, "dm", -TEMPONEST_DM_OFFSET),
        option("chromatic_convention", "temponest"): partial(
            _offset, "chromatic", TEMPONEST_DM_OFFSET
        ),
        option("equad_convention", "t2"): partial(_with_equads_as, form="t2equad"),
        option("equad_convention", "tn"): partial(_with_equads_as, form="tnequad"),
    }
    gains = {choice: _gain(weighting, change) for choice, change in others.items()}
    return [
        f"the noise is probably in another convention: {choice} raises ln L by {gain:.0f}"
        for choice, gain in gains.items()
        if gain > _DECISIVE
    ]


def _gain(weighting: NoiseWeighting, change: Callable[[NoiseModel], NoiseModel]) -> float:
    array = weighting.array
    try:
        models = [change(pulsar.noise) for pulsar in array]
        pulsars = [
            pulsar if model == pulsar.noise else replace(pulsar, noise=model)
            for pulsar, model in zip(array, models, strict=True)
        ]
        other = NoiseWeighting(replace(array, pulsars=pulsars), weighting)
    except InputError:  # that reading puts the noise out of range
        return -float("inf")
    return other.log_noise_likelihood - weighting.log_noise_likelihood


def _offset(kind: str, offset: float, model: NoiseModel) -> NoiseModel:
    laws = (
        replace(law, log10_amplitude=law.log10_amplitude + offset) if law.kind == kind else law
        for law in model.power_laws
    )
    return replace(model, power_laws=tuple(laws))


def _with_equads_as(model: NoiseModel, form: str) -> NoiseModel:
    white = {
        backend: replace(
            terms, **{"t2equad": 0.0, "tnequad": 0.0, form: max(terms.t2equad, terms.tnequad)}
        )
        for backend, terms in model.white.items()
    }
    return replace(model, white=white)
