"""Priors for a binary. Saved results name this module, so ``BinaryPriorDict`` must stay in it."""

import math
import os
from typing import Any

import numpy as np
from bilby.core.prior import (
    Constraint,
    Cosine,
    DeltaFunction,
    LogUniform,
    PowerLaw,
    Prior,
    PriorDict,
    Uniform,
)

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._quantities import in_unit, radians_of
from bilby_nullstream.data.limits import check_frequency, check_range
from bilby_nullstream.io.prior_file import read_priors
from bilby_nullstream.model.prior import CHIRP_MASSES
from bilby_nullstream.physics.binary import SIZES
from bilby_nullstream.plot.labels import LABELS
from bilby_nullstream.plugin.conversion import complete_parameters
from bilby_nullstream.plugin.mass_prior import fold_masses
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import (
    AmplitudePrior,
    as_amplitude_prior,
)

DEFAULT_FREQUENCIES = (1e-9, 1e-7)
DEFAULT_MAX_CHIRP_MASS = 1e10


class BinaryPriorDict(PriorDict):
    """The paper's prior: isotropic in position and orientation, and flat in amplitude.

    The keywords replace entries of the defaults, or of a ``dictionary`` or ``filename``.

    Parameters
    ----------
    dictionary : dict, optional
        Priors that take the place of the defaults.
    filename : str or path, optional
        A bilby prior file that does the same.
    conversion_function : callable, optional
        As for bilby's ``PriorDict``.
    frequency : float, (float, float), Quantity or Prior, optional
        In Hz. A pair is the bounds of a log-uniform prior, by default 1 and 100 nHz.
    amplitude : str, float, AmplitudePrior or Prior, optional
        Of A = 2h: also ``"flat"`` or ``"log-uniform"``.
    position : (float, float) or SkyCoord, optional
        A fixed (ra, dec), in radians.
    distance : float, Quantity or Prior, optional
        The luminosity distance, in Mpc. With the chirp mass, it stands in for the amplitude. Given
        alone, the prior is flat in chirp mass up to 1e10.
    chirp_mass : float, Quantity or Prior, optional
        The redshifted chirp mass, in solar masses.
    total_mass, mass_ratio : float, Quantity or Prior, optional
        In its place: the redshifted total mass in solar masses, and the lighter hole's mass over
        the heavier's, by default log-uniform from 0.01 to 1. They are kept as the prior that they
        give to ``chirp_mass``, and :func:`generate_all_parameters` draws them back.
    """

    def __init__(
        self,
        dictionary: Any = None,
        filename: PathLike | None = None,
        conversion_function: Any = None,
        *,
        frequency: Any = None,
        amplitude: Any = None,
        position: tuple[float, float] | None = None,
        distance: Any = None,
        chirp_mass: Any = None,
        total_mass: Any = None,
        mass_ratio: Any = None,
    ) -> None:
        if isinstance(dictionary, str | os.PathLike):
            dictionary, filename = None, dictionary
        if dictionary is None and filename is None:
            dictionary = _defaults()
        super().__init__(dictionary, filename and os.fspath(filename), conversion_function)
        frequency, position = in_unit(frequency, "Hz", "frequency"), radians_of(position)
        distance = in_unit(distance, "Mpc", "distance")
        chirp_mass = in_unit(chirp_mass, "solMass", "chirp_mass")
        if frequency is not None:
            self._put("frequency", _frequency_prior(frequency))
        if amplitude is not None:
            self._put("amplitude", _amplitude_prior(amplitude))
        if position is not None:
            check_range("the position's dec in radians", position[1], -math.pi / 2, math.pi / 2)
            self._put("ra", position[0] % (2 * math.pi))
            self._put("dec", position[1])
        if chirp_mass is not None:
            self._put("chirp_mass", chirp_mass)
        if total_mass is not None:
            self._put("total_mass", in_unit(total_mass, "solMass", "total_mass"))
            if chirp_mass is None:
                self.pop("chirp_mass", None)
        if mass_ratio is not None:
            self._put("mass_ratio", mass_ratio)
        fold_masses(self)
        if distance is not None:
            self._put("luminosity_distance", distance)
            if amplitude is None:
                if not isinstance(self.get("amplitude"), Constraint):
                    self.pop("amplitude", None)
                if "chirp_mass" not in self:
                    self._put("chirp_mass", Uniform(0.0, DEFAULT_MAX_CHIRP_MASS))

    def from_file(self, filename: PathLike) -> None:
        """Add a ``.prior`` file's priors. bilby's own reader takes a line of spaces for one.

        Parameters
        ----------
        filename : str or path
            The file, in any common encoding.
        """
        self.update(read_priors(filename))

    def _put(self, name: str, prior: Any) -> None:
        if not isinstance(prior, Prior):
            if np.ndim(prior) or isinstance(prior, str):
                raise InputError(f"{name} takes a number or a bilby prior, not {prior!r}")
            if name in SIZES and not 0 < prior < math.inf:
                raise InputError(f"{name} must be positive, not {prior}")
            prior = DeltaFunction(float(prior))
        self[name] = labelled(name, prior)

    def default_conversion_function(self, sample: Any) -> Any:
        """Lets a ``Constraint`` bound whichever of amplitude, mass and distance is not sampled.

        Parameters
        ----------
        sample : dict or pandas.DataFrame
            One sample, or columns of them.

        Returns
        -------
        dict
            The sample, with the third size if there is a constraint.
        """
        if not any(isinstance(prior, Constraint) for prior in self.values()):
            return sample
        fixed = {name: prior.peak for name, prior in self.items() if hasattr(prior, "peak")}
        return complete_parameters(
            {**sample, **{k: v for k, v in fixed.items() if k not in sample}}
        )

    def test_redundancy(self, key: str, disable_logging: bool = False) -> bool:
        """Any two of amplitude, chirp mass and distance fix the third.

        Parameters
        ----------
        key : str
            A parameter's name.
        disable_logging : bool
            Ignored; it is in bilby's signature.

        Returns
        -------
        bool
            Whether the other priors determine it.
        """
        given = {name for name, prior in self.items() if not isinstance(prior, Constraint)}
        return key in SIZES and set(SIZES) - {key} <= given

    def copy(self) -> "BinaryPriorDict":
        own = self.conversion_function == self.default_conversion_function
        return type(self)(dict(self), conversion_function=None if own else self.conversion_function)


def pulsar_term_priors(frequency: Any = None) -> BinaryPriorDict:
    """Log-uniform in amplitude, and in chirp mass from 1e7 to 2e10 solar masses."""
    return BinaryPriorDict(
        frequency=frequency, amplitude="log-uniform", chirp_mass=LogUniform(*CHIRP_MASSES)
    )


def labelled(name: str, prior: Prior) -> Prior:
    """The prior, with our name, label and unit unless it has its own."""
    if prior.latex_label in (None, name):
        prior.latex_label = LABELS[name][0]
    prior.name, prior.unit = prior.name or name, prior.unit or LABELS[name][1]
    return prior


def _defaults() -> dict[str, Prior]:
    priors = {
        "ra": Uniform(0.0, 2 * math.pi, boundary="periodic"),
        "dec": Cosine(),
        "frequency": LogUniform(*DEFAULT_FREQUENCIES),
        "amplitude": _amplitude_prior("flat"),
        "cos_iota": Uniform(-1.0, 1.0),
        "psi": Uniform(0.0, math.pi, boundary="periodic"),
        "phase": Uniform(0.0, 2 * math.pi, boundary="periodic"),
    }
    return {name: labelled(name, prior) for name, prior in priors.items()}


def _frequency_prior(frequency: Any) -> Any:
    if isinstance(frequency, Prior):
        return frequency
    if not hasattr(frequency, "__len__"):
        return check_frequency(frequency)
    if isinstance(frequency, str) or len(frequency) != 2 or not frequency[0] < frequency[1]:
        raise InputError(f"frequency is in Hz: a number, a prior or (low, high), not {frequency!r}")
    return LogUniform(*map(check_frequency, frequency))


def _amplitude_prior(amplitude: Any) -> Any:
    if isinstance(amplitude, str):
        amplitude = as_amplitude_prior(amplitude)
    if not isinstance(amplitude, AmplitudePrior):
        return amplitude
    bounds = float(amplitude.minimum), float(amplitude.maximum)
    if amplitude.index in (0, -1):
        return LogUniform(*bounds) if amplitude.index else Uniform(*bounds)
    return PowerLaw(float(amplitude.index), *bounds)
