"""The prior on a known candidate, and the model in which its frequency is as listed."""

from dataclasses import replace
from functools import partial

from scipy import special

from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.data.limits import MIN_FREQUENCY
from bilby_nullstream.data.target import Target
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.prior import Distribution, SourcePrior
from bilby_nullstream.signals.circular.signal import EARTH_TERM
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC

_SIGMAS = 4.0
_LOWEST = 0.1  # of the listed frequency, however large its error


def target_prior(target: Target, chirp_masses: tuple[float, float], model: Model) -> SourcePrior:
    """Log-uniform in the chirp mass, and normal in a frequency that has an error."""
    frequency: float | Distribution = target.frequency
    if error := target.frequency_error:
        mean = target.frequency
        normal = Distribution(partial(_quantile, mean, error), partial(_cdf, mean, error))
        low = max(mean - _SIGMAS * error, _LOWEST * mean, MIN_FREQUENCY)
        frequency = normal.between(low, mean + _SIGMAS * error)[0]
    listed = target.eccentricity if model.signal == ECCENTRIC else None
    return SourcePrior(
        {
            "ra": target.ra,
            "dec": target.dec,
            "frequency": frequency,
            "luminosity_distance": target.distance,
            "chirp_mass": Distribution.power_law(*chirp_masses, -1),
            **({} if listed is None else {"eccentricity": listed}),
        }
    )


def with_signal_of(model: Model, target: Target, eccentric: bool) -> Model:
    """A listed eccentricity is used whether or not others are free, if there are pulsar terms."""
    is_eccentric = eccentric if target.eccentricity is None else target.eccentricity > 0
    return model.with_signal(ECCENTRIC) if is_eccentric and model.signal != EARTH_TERM else model


def heaviest(model: Model, frequency: Numbers, eccentricity: Numbers | None) -> Numbers:
    """The chirp mass above which such a binary is left out of the prior."""
    shape = [eccentricity] if model.signal == ECCENTRIC and eccentricity is not None else []
    return model.signal.heaviest(model.window, frequency, *shape)


def _quantile(mean: float, error: float, levels: Array) -> Array:
    return mean + error * special.ndtri(levels)


def _cdf(mean: float, error: float, values: Array) -> Array:
    return special.ndtr((values - mean) / error)


def at_epoch(model: Model, epoch: float | None) -> Model:
    """With the epoch as its reference time."""
    if epoch in (None, model.array.reference_time):
        return model
    return replace(model, array=replace(model.array, reference_time=epoch))
