"""From bilby's priors to the ones that we integrate over, or a refusal that names the prior."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NoReturn

import numpy as np
from bilby.core.prior import Constraint, DeltaFunction, LogUniform, PowerLaw, Prior, Uniform

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.model.prior import COORDINATES, Distribution, SourcePrior
from bilby_nullstream.noise.noise_grid import BACKGROUND_PARAMETERS
from bilby_nullstream.physics.binary import SIZES, binary_amplitude
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.earth_term.exact_draws import ScaledAmplitudePrior
from bilby_nullstream.signals.circular.signal import CircularBinary

Priors = Mapping[str, Any]
ANGLES = ("cos_iota", "psi", "phase")
_PIVOT = 1e-8
_TAIL = 1e-12


def describe(prior: Any) -> str:
    """A prior in a few words."""
    if (value := fixed_value(prior)) is not None:
        return f"fixed at {value:.6g}"
    if hasattr(prior, "total_mass"):
        return "from total_mass {} and mass_ratio {}".format(
            *map(describe, (prior.total_mass, prior.mass_ratio))
        )
    if isinstance(prior, Prior):
        given, ends = prior.get_instantiation_dict(), (prior.minimum, prior.maximum)
        shape = {k: v for k, v in given.items() if isinstance(v, Real) and not k.endswith("imum")}
        parts = [f"{name}={value:.4g}" for name, value in shape.items()]
        parts += [f"{end:.4g}" for end in ends if all(map(math.isfinite, ends))]
        return f"{type(prior).__name__}({', '.join(parts)})"
    return "missing" if prior is None else repr(prior)


def refuse(name: str, prior: Any, reason: str) -> NoReturn:
    """Say which prior cannot be used, and why."""
    raise InputError(f"cannot use the prior on {name}, {describe(prior)}: {reason}")


def fixed_value(prior: Any) -> float | None:
    """The value of a number or a delta function, and otherwise None."""
    if type(prior) is DeltaFunction:
        return float(prior.peak)
    return float(prior) if isinstance(prior, Real) else None


def is_free(prior: Any) -> bool:
    """Whether a sampler would draw from it."""
    return isinstance(prior, Prior) and not prior.is_fixed


def support(prior: Any) -> tuple[float, float]:
    """The prior's bounds. An unbounded one is cut where 1e-12 of it is left."""
    if (value := fixed_value(prior)) is not None:
        return value, value
    low, high = prior.minimum, prior.maximum
    if not 0 < low < math.inf:
        low = prior.rescale(_TAIL)
    return float(low), float(high if math.isfinite(high) else prior.rescale(1 - _TAIL))


def check_independent(priors: Priors, names: Any, purpose: str) -> None:
    """Refuse constraints on these parameters, and priors that tie them to others."""
    for name, prior in priors.items():
        tied = {name, *getattr(prior, "required_variables", ())} & set(names)
        joint = hasattr(prior, "required_variables") or hasattr(prior, "dist")
        if tied and (joint or isinstance(prior, Constraint)):
            refuse(
                name, prior, f"{purpose} takes no constraints and no joint or conditional priors"
            )


def coordinate(priors: Priors, name: str) -> float | Distribution:
    """A fixed value, or any prior of one dimension."""
    prior = priors.get(name)
    if (value := fixed_value(prior)) is not None:
        return value
    if not is_free(prior):
        refuse(name, prior, "give it a value or a prior")
    prior = priors[name]
    index = getattr(prior, "alpha", 0.0) if type(prior) in (Uniform, LogUniform, PowerLaw) else None
    bounds = float(prior.minimum), float(prior.maximum)
    is_bounded = np.isfinite(bounds).all() and (name != "frequency" or bounds[0] > 0)
    return Distribution(prior.rescale, prior.cdf, index, bounds if is_bounded else None)


def source_prior(priors: Priors, signal: CircularBinary) -> SourcePrior:
    """Our prior from bilby's, which must be independent and isotropic in the orientation."""
    check_independent(priors, priors, "the nullstream sampler")
    for name in ANGLES:
        check_isotropic(name, priors.get(name))
    return rough_source_prior(priors, signal)


def rough_source_prior(priors: Priors, signal: CircularBinary) -> SourcePrior:
    """The same, with no regard to constraints or to the orientation."""
    given = [name for name in SIZES if name in priors and not isinstance(priors[name], Constraint)]
    sizes = signal.sizes(given)
    parameters = {name: coordinate(priors, name) for name in (*COORDINATES, *sizes)}
    for name in sizes:
        prior = parameters[name]
        if isinstance(prior, Distribution) and prior.bounds[0] < 0:
            # As for a Gaussian distance: only the positive part can be meant.
            parameters[name] = prior.between(1e-9 * prior.bounds[1], prior.bounds[1])[0]
    return SourcePrior(parameters, background_priors(priors))


def background_priors(priors: Priors) -> dict[str, Distribution]:
    """Those of a free background's parameters that are not fixed."""
    given = {name: coordinate(priors, name) for name in BACKGROUND_PARAMETERS if name in priors}
    return {name: prior for name, prior in given.items() if isinstance(prior, Distribution)}


def amplitude_prior(priors: Priors) -> ScaledAmplitudePrior:
    """The power law in amplitude that the priors on amplitude, or on mass and distance, make."""
    if "amplitude" in priors or "chirp_mass" not in priors:
        name, pivot, slope = "amplitude", _PIVOT, 0.0
        low, high, index = _power_law(name, priors.get(name))
    else:
        name, slope = "chirp_mass", 2 / 3
        pivot = fixed_value(priors.get("frequency")) or _PIVOT
        distance = fixed_value(priors.get("luminosity_distance"))
        if distance is None:
            reason = "integrating over the amplitude needs a fixed distance"
            refuse("luminosity_distance", priors.get("luminosity_distance"), reason)
        *masses, index = _power_law(name, priors[name])
        low, high = (float(binary_amplitude(mass, distance, pivot)) for mass in masses)
        index = 3 * (index + 1) / 5 - 1
    try:
        return ScaledAmplitudePrior(AmplitudePrior(low, high, index), pivot, slope)
    except InputError as error:
        refuse(name, priors[name], str(error))


def _power_law(name: str, prior: Any) -> tuple[float, float, float]:
    if type(prior) not in (Uniform, LogUniform, PowerLaw) or prior.minimum < 0:
        refuse(name, prior, "integrating over it needs a positive Uniform, LogUniform or PowerLaw")
    return float(prior.minimum), float(prior.maximum), float(getattr(prior, "alpha", 0))


def check_isotropic(name: str, prior: Any) -> None:
    """Refuse a prior on cos_iota, psi or phase that favours some signals over others."""
    widths = {"cos_iota": [2.0], "psi": [np.pi / 2, np.pi, 2 * np.pi], "phase": [2 * np.pi]}[name]
    if type(prior) is Uniform:
        centred = name != "cos_iota" or abs(prior.minimum + prior.maximum) < 1e-4
        if centred and np.isclose(prior.maximum - prior.minimum, widths, 1e-4).any():
            return
    whole = {"cos_iota": "from -1 to 1", "psi": "over π/2, π or 2π", "phase": "over 2π"}[name]
    refuse(name, prior, f"integrating over it needs a Uniform {whole}")


def into_ranges(
    psi: Array, phase: Array, priors: Priors, rng: np.random.Generator
) -> dict[str, Array]:
    """Angles for the same signals inside the priors: (ψ + π/2, phase + π) changes nothing."""
    if is_free(priors.get("psi")):
        prior = priors["psi"]
        quarters = round((prior.maximum - prior.minimum) / (np.pi / 2))
        turns = rng.integers(quarters, size=np.shape(psi)) - (psi - prior.minimum) // (np.pi / 2)
        psi, phase = np.minimum(psi + turns * np.pi / 2, prior.maximum), phase + turns * np.pi
    return {"psi": psi, "phase": phase_into_range(phase, priors)}


def phase_into_range(phase: Array, priors: Priors) -> Array:
    """The same phase inside its prior, or else from 0 to 2π."""
    if not is_free(priors.get("phase")):
        return phase % (2 * np.pi)
    prior = priors["phase"]
    return np.minimum(prior.minimum + (phase - prior.minimum) % (2 * np.pi), prior.maximum)
