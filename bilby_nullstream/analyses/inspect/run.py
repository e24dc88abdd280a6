"""What was read, pulsar by pulsar, and how well each noise model fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilby_nullstream._errors import option
from bilby_nullstream._text import listing
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.inspect.result import Inspection
from bilby_nullstream.analyses.noise_jobs import NoiseJobs
from bilby_nullstream.data.array import PulsarArray, check_array
from bilby_nullstream.data.limits import check_frequency
from bilby_nullstream.data.noise_model import FreeBackground
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.releases import side_by_side
from bilby_nullstream.noise import components
from bilby_nullstream.noise.agreement import LEFT_AS_IT_IS, compare_data_sets
from bilby_nullstream.noise.conventions import better_conventions
from bilby_nullstream.noise.inner_product import InnerProduct, NoiseFit
from bilby_nullstream.noise.outliers import OUTLIER_SIGMAS, Outliers, fixed_background
from bilby_nullstream.noise.pulsar_weighting import PulsarWeighting
from bilby_nullstream.results.result import emit

DEFAULT_FREQUENCY = 1e-8


def inspect(array: PulsarArray, frequency: float = DEFAULT_FREQUENCY) -> Inspection:
    """Check each pulsar against its noise model, and weigh it at one frequency.

    Noise draws, free red noise and a free background are set aside. A correlated background counts
    as uncorrelated. Of several releases, each data set is checked under its own release's model,
    and then against the same pulsar's others.

    Parameters
    ----------
    array : PulsarArray
        The timing data and their noise model.
    frequency : float or Quantity
        The gravitational wave's frequency, in Hz.

    Returns
    -------
    Inspection
        Each pulsar's fit, its share of the array's sensitivity, and its whitened residuals.
    """
    frequency = check_frequency(frequency)
    agreement = compare_data_sets(check_array(array))
    array = side_by_side(_one_noise_model(array))
    weighting = InnerProduct(array).apart
    powers = np.trace(weighting.products(frequency).y, axis1=1, axis2=2)
    checks = NoiseJobs(array).checks(array.pulsars)
    whitened, outliers, noisy = [], {}, []
    gains: dict[str, dict[str, Sequence[float | None]]] = {name: {} for name in array.releases}
    for pulsar, fit in zip(array, weighting.fits, strict=True):
        test = checks[pulsar.name]
        if fit.fits:
            whitened.append(test.scores)
            noisy += [f"{pulsar.name} {one} ({x:.2g})" for one, x in test.noisy_backends.items()]
        else:  # the test would hide what is wrong, since it sets that aside
            whitened.append(_whitened(pulsar, array))
        gains[pulsar.release][pulsar.name] = test.gains
        if len(test.outliers.rows):
            outliers[pulsar.name] = test.outliers
    warnings = _misfits(weighting.fits)
    if noisy:
        warnings.append(
            f"backends scatter more than their model says, by a factor: {listing(noisy)}"
        )
    warnings += [
        f"the noise{release and ' of '}{release} is probably in another convention: "
        f"{option(*convention[:2])} raises ln L by {gain:.0f}"
        for release, own in gains.items()
        for convention, _, gain in better_conventions(own)
    ]
    warnings += agreement.warnings(LEFT_AS_IT_IS)
    if counts := ", ".join(_outlier_text(name, found) for name, found in outliers.items()):
        warnings.append(f"TOAs lie over {OUTLIER_SIGMAS:g} sigma from the model in {counts}")
    if not powers.any():
        warnings.append("the timing models absorb any signal at this frequency")
    warnings += [warning for warning in array.warnings if warning not in warnings]
    emit(warnings)
    shares = powers / (powers.sum() or 1)
    found = weighting.fits, shares, whitened, tuple(warnings)
    return Inspection(array, frequency, *found, outliers=outliers, agreement=agreement.findings)


def _whitened(pulsar: Pulsar, array: PulsarArray) -> Array:
    terms = [*components.low_rank_terms(pulsar), *fixed_background(array)]
    residuals = pulsar.residuals - components.deterministic_delays(pulsar)
    return PulsarWeighting(pulsar, terms).whiten(residuals)[: len(residuals)]


def _outlier_text(name: str, outliers: Outliers) -> str:
    in_epochs = np.count_nonzero(outliers.whole_epoch)
    return f"{name} ({len(outliers.rows)}{f', {in_epochs} by their epoch' if in_epochs else ''})"


def _one_noise_model(array: PulsarArray) -> PulsarArray:
    notes, background = list(array.notes), array.background
    if array.noise_draws:
        notes.append("the base noise model was inspected, and not the noise samples")
    if array.red_noise:
        notes.append("each model's own red noise was inspected, and not the free red noise")
    if isinstance(background, FreeBackground):
        notes.append("a free background is left out of an inspection; give it an amplitude")
        background = None
    return replace(array, background=background, noise_draws=(), red_noise=None, notes=tuple(notes))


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
