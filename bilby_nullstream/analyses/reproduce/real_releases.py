"""Real releases as the arrays of the paper's Table 1: each alone, and all together."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bilby_nullstream._errors import InputError
from bilby_nullstream.analyses.model_for import model_for
from bilby_nullstream.analyses.reproduce import published
from bilby_nullstream.analyses.reproduce.experiments import Row
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.limits import MIN_PULSARS
from bilby_nullstream.data.noise_model import Background
from bilby_nullstream.data.releases import split_releases
from bilby_nullstream.jobs.executors import Workers
from bilby_nullstream.model.choice import FULL
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.noise.inner_product import InnerProduct
from bilby_nullstream.physics.constants import YEAR
from bilby_nullstream.results.releases import TOGETHER
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.signal import CircularBinary
from bilby_nullstream.simulation.sensitivity import Sensitivity


class RealReleases(NamedTuple):
    """The ``arrays`` and their ``sizes`` by name, the joined one first, and what to say of them."""

    arrays: dict[str, Sensitivity]
    sizes: dict[str, Row]
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def check_several(array: PulsarArray) -> None:
    array.check_can_localise()
    if len(array.releases) == 1:
        raise InputError(
            f"comparing arrays takes several releases, and these data are one ({array.describe()})"
        )


def real_releases(given: PulsarArray, workers: Workers, progress: bool) -> RealReleases:
    """All have the red noise and the background that are likeliest in the joined data.

    Releases differ in whether their own red noise holds the background. So with that noise, it
    would be counted twice in some of them, or else not at all in others.
    """
    frequency = published.SOURCE.frequency
    earth_term = CircularBinary(pulsar_term=False)
    model = model_for(given, FULL, earth_term, workers=workers, progress=progress)
    model = model.reaching(frequency)
    prior = SourcePrior.isotropic(frequency, AmplitudePrior(), None)
    with threadpool_limits(1):
        weighting = model.likeliest_weighting(model.marginalised_for(prior).noise)
    joined, notes = weighting.array, list(weighting.array.notes)
    arrays, sizes = {TOGETHER: Sensitivity.of(weighting, frequency)}, {TOGETHER: _size(joined)}
    for name, release in split_releases(joined).items():
        if len(release) < MIN_PULSARS:
            notes.append(f"{name} cannot localise alone: it needs {MIN_PULSARS} pulsars")
            continue
        arrays[name], sizes[name] = Sensitivity.of(InnerProduct(release), frequency), _size(release)
    assert isinstance(joined.background, Background)
    assumed = (
        "the paper's source in the real releases: face-on, at 20 nHz, and with the Earth term "
        "alone. A real binary's pulsar terms and unknown noise give other areas, which `forecast` "
        "finds",
        "each release has its own times, timing models, and white and chromatic noise. The red "
        f"noise and the background (log10 A = {joined.background.log10_amplitude:.2f}) are fixed "
        "where the joined data make them likeliest",
    )
    return RealReleases(arrays, sizes, assumed, tuple(notes), joined.warnings)


def _size(array: PulsarArray) -> Row:
    """As in the paper, the TOAs and the span are means over the pulsars."""
    toas, span = np.mean([(len(one.toas), one.span) for one in array], axis=0)
    return {"pulsars": len(array), "toas": round(toas), "span": span / YEAR}
