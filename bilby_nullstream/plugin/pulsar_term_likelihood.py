"""The likelihood of a binary with its pulsar terms."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from bilby.core.prior import LogUniform

from bilby_nullstream._errors import ResultWarning
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import Background
from bilby_nullstream.model.pulsar_term.likelihood import (
    CHIRP_MASSES,
    PARAMETERS,
    PulsarTermModel,
)
from bilby_nullstream.noise.distance_prior import UNKNOWN_KPC
from bilby_nullstream.physics.binary import MOST_DRIFT, drifts
from bilby_nullstream.plugin.base import ArrayLikelihood, Parameters, as_columns
from bilby_nullstream.plugin.conversion import complete_parameters
from bilby_nullstream.plugin.likelihood import frequency_bounds
from bilby_nullstream.plugin.priors import BinaryPriorDict

_NOTABLE_SHARE = 0.05


def pulsar_term_priors(frequency: Any = None) -> BinaryPriorDict:
    """Log-uniform in amplitude, and in chirp mass from 1e7 to 2e10 solar masses."""
    return BinaryPriorDict(
        frequency=frequency, amplitude="log-uniform", chirp_mass=LogUniform(*CHIRP_MASSES)
    )


class PulsarTermLikelihood(ArrayLikelihood):
    """A binary of constant frequency at the Earth, which each pulsar sees as it was long ago.

    Its parameters are those of ``NullStreamLikelihood`` and ``chirp_mass``. Each pulsar term's
    phase and each pulsar's distance are summed out. ``priors`` set how high in frequency the data
    are tabulated at first; the table grows when it must. A background's correlations are left
    out. ``warnings`` holds the reasons for doubt that are known before sampling.
    """

    def __init__(self, array: PulsarArray, priors: Any = None) -> None:
        self.warnings: list[str] = []
        background = getattr(array, "background", None)
        if isinstance(background, Background) and background.correlations != "none":
            array = replace(array, background=replace(background, correlations="none"))
            self.warnings.append("with the pulsar term, the background is treated as uncorrelated")
        super().__init__(array, priors, pulsar_term=True)
        for warning in self.warnings:
            warnings.warn(warning, ResultWarning, stacklevel=2)
        self._model: PulsarTermModel | None = None
        self._warned_of_drift = False
        if priors and "frequency" in priors:
            self.model_to(frequency_bounds(priors)[1])

    def model_to(self, frequency: float) -> PulsarTermModel:
        """The likelihood of many sources at once, at frequencies up to this one."""
        if self._model is None or frequency > self._model.highest:
            self._model = PulsarTermModel(self.weighting, frequency)
        return self._model

    def _log_ratio(self, parameters: Parameters) -> float:
        if "amplitude" not in parameters or "chirp_mass" not in parameters:
            parameters = complete_parameters(dict(parameters))
        source = [parameters[name] for name in PARAMETERS]
        value = float(self.model_to(source[2]).by_pulsar(np.array([source])).sum())
        # A sampler tries every mass, so only one that the data favour is worth a warning.
        if value > 10 and not self._warned_of_drift and self._drifts(source[7], source[2]):
            self._warned_of_drift = True
            warnings.warn(self._drift_text(f"at chirp mass {source[7]:.2g}"), ResultWarning, 3)
        return value

    def log_likelihood_ratios(self, columns: Parameters) -> Array:
        """ln L − ln L(noise) for columns of parameters."""
        return self.by_pulsar(columns).sum(axis=1)

    def by_pulsar(self, columns: Parameters) -> Array:
        """The same, as rows × pulsars."""
        columns = as_columns(complete_parameters(columns))
        sources = np.column_stack([columns[name] for name in PARAMETERS])
        return self.model_to(sources[:, 2].max()).by_pulsar(sources)

    def posterior_warnings(self, posterior: Any) -> list[str]:
        """``warnings``, and those that depend on where the posterior lies."""
        posterior = complete_parameters(posterior)
        share = np.mean(self._drifts(posterior["chirp_mass"], posterior["frequency"]))
        drift = self._drift_text(f"in {share:.0%} of the posterior")
        return [*self.warnings, *([drift] if share > _NOTABLE_SHARE else [])]

    @property
    def notes(self) -> list[str]:
        """What was assumed of the distances."""
        unknown = sum(pulsar.distance is None for pulsar in self.array)
        prior = "log-uniform from {:g} to {:g} kpc".format(*UNKNOWN_KPC)
        return [f"{unknown} pulsars have no known distance, so it is {prior}"] if unknown else []

    def _drifts(self, chirp_mass: Any, frequency: Any) -> Any:
        return drifts(chirp_mass, frequency, self.array.span)

    @staticmethod
    def _drift_text(where: str) -> str:
        return (
            f"{where} the binary's frequency would drift within the data's span, by over "
            f"{MOST_DRIFT:g} rad of phase, and this likelihood holds it constant"
        )
