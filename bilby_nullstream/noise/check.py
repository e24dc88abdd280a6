"""All that one pulsar's data say of its noise model, short of a fit."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import PowerLaw
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.noise.conventions import convention_gains
from bilby_nullstream.noise.inner_product import NoiseFit
from bilby_nullstream.noise.outliers import Outliers, OutlierTest


class NoiseCheck(NamedTuple):
    """What an :class:`OutlierTest` found, and the ``convention_gains``."""

    outliers: Outliers
    fit: NoiseFit
    noisy_backends: Mapping[str, float]
    gains: Sequence[float | None]
    scores: Array


def check_noise(common: Sequence[PowerLaw], pulsar: Pulsar, settled: Collection[str]) -> NoiseCheck:
    """Check a pulsar beside the ``common`` terms. The ``settled`` conventions are not tried."""
    test = OutlierTest(pulsar, common)
    gains = convention_gains(test, settled)
    return NoiseCheck(test.outliers, test.fit, test.noisy_backends, gains, test.scores)
