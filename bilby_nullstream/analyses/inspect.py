"""What was read, pulsar by pulsar, and how well each noise model fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import check_frequency
from bilby_nullstream.data.noise_model import FreeBackground, NoiseModel
from bilby_nullstream.noise.conventions import better_conventions
from bilby_nullstream.noise.weighting import NoiseFit, NoiseWeighting
from bilby_nullstream.physics.constants import YEAR

if TYPE_CHECKING:
    from astropy.table import Table

DEFAULT_FREQUENCY = 1e-8

_OUTLIER_SIGMAS = 6  # among a million TOAs, noise passes this once in 500 arrays


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """For each of the array's pulsars: its fit, its share, and its whitened residuals.

    A share is the pulsar's part of the squared SNR at ``frequency``, averaged over sources.
    Whitened residuals are what the timing model and the correlated noise leave, in sigmas.
    """

    array: PulsarArray
    frequency: float
    fits: Sequence[NoiseFit]
    shares: Array
    whitened_residuals: Sequence[Array]
    warnings: tuple[str, ...]

    @property
    def table(self) -> "Table":
        """One row a pulsar, with units."""
        from astropy.table import Table

        pulsars = self.array.pulsars
        columns = {
            "name": self.array.names,
            "ra": np.degrees([pulsar.ra for pulsar in pulsars]) % 360,
            "dec": np.degrees([pulsar.dec for pulsar in pulsars]),
            "span": [pulsar.span / YEAR for pulsar in pulsars],
            "toas": [len(pulsar.toas) for pulsar in pulsars],
            "median_error": [np.median(pulsar.errors) * 1e6 for pulsar in pulsars],
            "noise": [",".join(noise_terms(pulsar.noise)) or "none" for pulsar in pulsars],
            "chi2": [fit.chi2 for fit in self.fits],
            "dof": [fit.dof for fit in self.fits],
            "fits": [fit.fits for fit in self.fits],
            "share": self.shares,
        }
        units = {"ra": "deg", "dec": "deg", "span": "yr", "median_error": "us"}
        meta = {"frequency": self.frequency, "notes": self.array.notes, "warnings": self.warnings}
        return Table(columns, units=units, meta=meta)


def inspect(array: PulsarArray, frequency: float = DEFAULT_FREQUENCY) -> Inspection:
    """Check each pulsar against its noise model, and weigh it at a frequency in Hz.

    Noise draws and a free background are set aside. A correlated background counts as uncorrelated.
    """
    frequency = check_frequency(frequency)
    array = _one_noise_model(array)
    weighting = NoiseWeighting(array)
    powers = np.trace(weighting.products(frequency).y, axis1=1, axis2=2)
    whitened = [
        one.whiten(residuals)[: len(residuals)]
        for one, residuals in zip(weighting.pulsars, weighting.residuals, strict=True)
    ]
    warnings = [*_misfits(weighting.fits), *better_conventions(weighting)]
    if outliers := _outliers(weighting.fits, whitened):
        warnings.append(f"TOAs lie over {_OUTLIER_SIGMAS} sigma from the model in {outliers}")
    if not powers.any():
        warnings.append("the timing models absorb any signal at this frequency")
    shares = powers / (powers.sum() or 1)
    return Inspection(array, frequency, weighting.fits, shares, whitened, tuple(warnings))


def noise_terms(model: NoiseModel) -> list[str]:
    """The names of the terms in a noise model."""
    white = model.white.values()
    present = {
        "efac": any(terms.efac != 1 for terms in white),
        "equad": any(terms.t2equad or terms.tnequad for terms in white),
        "ecorr": any(terms.ecorr for terms in white),
        **dict.fromkeys((law.kind for law in model.power_laws), True),
        "dips": bool(model.dips),
        **dict.fromkeys((term.name for term in model.extra), True),
    }
    return [name for name, is_there in present.items() if is_there]


def _one_noise_model(array: PulsarArray) -> PulsarArray:
    notes, background = list(array.notes), array.background
    if array.noise_draws:
        notes.append("the base noise model was inspected, and not the noise samples")
    if isinstance(background, FreeBackground):
        notes.append("a free background is left out of an inspection; give it an amplitude")
        background = None
    elif background:
        background = replace(background, correlations="none")
    return replace(array, background=background, noise_draws=(), notes=tuple(notes))


def _misfits(fits: Sequence[NoiseFit]) -> list[str]:
    ratios = {fit.name: fit.chi2 / fit.dof for fit in fits if not fit.fits}
    causes = {
        "noise that the model lacks, or a loud signal": (1, 1e5),
        "residuals and errors in different units?": (1e5, np.inf),
        "the model has more noise than the data": (1e-5, 1),
        "no noise in the data, or residuals and errors in different units?": (0, 1e-5),
    }
    warnings = []
    for cause, (low, high) in causes.items():
        if named := [f"{name} ({x:.3g})" for name, x in ratios.items() if low <= x < high]:
            warnings.append(
                f"the noise model does not fit, by χ² per degree of freedom: {', '.join(named)}; "
                + cause
            )
    return warnings


def _outliers(fits: Sequence[NoiseFit], whitened: Sequence[Array]) -> str:
    """Only where the χ² passes: elsewhere the model is at fault, and not a few TOAs."""
    pairs = zip(fits, whitened, strict=True)
    counts = {fit.name: np.sum(np.abs(x) > _OUTLIER_SIGMAS) for fit, x in pairs if fit.fits}
    return ", ".join(f"{name} ({count})" for name, count in counts.items() if count)
