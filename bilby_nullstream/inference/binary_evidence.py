"""The Bayes factor of a binary with pulsar terms, and draws from its posterior.

Both are found in coordinates in which the posterior is compact.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bilby_nullstream._threads import thread_count, thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.inference.posterior import SkyPosterior
from bilby_nullstream.model.earth_term import circular
from bilby_nullstream.model.pulsar_term.likelihood import CHIRP_MASSES, PARAMETERS
from bilby_nullstream.physics.binary import binary_amplitude, binary_chirp_mass
from bilby_nullstream.sampling.importance import CubePosterior, cube_posterior

LogRatios = Callable[[Array], Array]
Quantile = Callable[[Array], Array]

_ANGLES_PERIODIC = [False, True, True]  # cos ι, and the phases of the two circular parts
_PERIODIC = ("ra", "amplitude")
_FREQUENCY_CELLS = 4096
_LIVE = 2000
# Only the modes that hold much of the evidence matter to it, so fewer points serve.
_EVIDENCE_LIVE, _EVIDENCE_DRAWS = 1000, 400


@dataclass(frozen=True)
class BinaryCube:
    """A prior with isotropic angles, as a map from the unit cube.

    ``priors`` gives a value or a quantile function to ra, dec, frequency, and two of amplitude,
    chirp_mass and luminosity_distance. ``earth_term(ra, dec, frequency)`` gives v and G.
    ``log_amplitude_range`` is ln(maximum / minimum), if the amplitude is log-uniform.
    """

    priors: Mapping[str, float | Quantile]
    earth_term: Callable[[Array, Array, Array], tuple[Array, Array]]
    log_amplitude_range: float = math.inf

    @property
    def free(self) -> list[str]:
        """The parameters on the axes after the three of the angles."""
        return [name for name, prior in self.priors.items() if callable(prior)]

    def columns(self, points: Array) -> dict[str, Array]:
        """The parameters at each point.

        The phases count from those that the Earth term favours, and the amplitude's coordinate
        tracks the SNR. Each is a rotation of a periodic axis, so the prior stays as it is.
        """
        levels = dict(zip(self.free, points[:, 3:].T, strict=True))

        def values(name: str) -> Array:
            prior = self.priors[name]
            return prior(levels[name]) if callable(prior) else np.full(len(points), prior)

        known: dict[str, Any] = {name: values(name) for name in self.priors if name != "amplitude"}
        v, gram = self.earth_term(known["ra"], known["dec"], known["frequency"])
        right, left = (np.angle((v @ circular.C).view(complex)) + 2 * np.pi * points[:, 1:3]).T
        cos_iota = 2 * points[:, 0] - 1
        known.update(cos_iota=cos_iota, psi=(right - left) / 4, phase=(right + left) / 2)
        if "amplitude" in levels:
            unit = circular.unit_amplitude(cos_iota, right, left) @ circular.C.T
            gain = np.maximum(np.einsum("ni,nij,nj->n", unit, gram, unit), 1e-300)
            shift = 0.5 * np.log(gain) / self.log_amplitude_range
            levels["amplitude"] = (levels["amplitude"] - shift) % 1
        rest = known.get("luminosity_distance", math.nan), known["frequency"]
        if "amplitude" in self.priors:
            known["amplitude"] = values("amplitude")
        else:
            known["amplitude"] = binary_amplitude(known["chirp_mass"], *rest)
        if "chirp_mass" not in known:
            known["chirp_mass"] = binary_chirp_mass(known["amplitude"], *rest)
        return known

    def sources(self, points: Array) -> Array:
        """The same, as rows of the pulsar-term model's ``PARAMETERS``."""
        columns = self.columns(points)
        return np.column_stack([columns[name] for name in PARAMETERS])

    @property
    def periodic(self) -> Array:
        """Which axes wrap round."""
        return np.array([*_ANGLES_PERIODIC, *(name in _PERIODIC for name in self.free)])

    def evaluate(self, log_ratios: LogRatios, points: Array) -> Array:
        """A likelihood ratio that takes rows of ``PARAMETERS``, at points of the cube."""
        parts = np.array_split(self.sources(points), 2 * thread_count())
        return np.concatenate(thread_map(log_ratios, parts))


def binary_evidence(
    log_ratios: LogRatios, earth_term: SkyPosterior, rng: np.random.Generator
) -> CubePosterior:
    """ln B for a likelihood ratio that takes rows of the pulsar-term model's ``PARAMETERS``.

    The frequency and the amplitude's prior are those of ``earth_term``, and the chirp mass is
    log-uniform.
    """
    prior, (lightest, heaviest) = earth_term.prior, CHIRP_MASSES
    cube = BinaryCube(
        {
            "ra": lambda levels: 2 * np.pi * levels,
            "dec": lambda levels: np.arcsin(2 * levels - 1),
            "frequency": earth_term.products.frequency,
            "amplitude": lambda levels: np.asarray(prior.quantile(levels)),
            "chirp_mass": lambda levels: lightest * (heaviest / lightest) ** levels,
        },
        lambda ra, dec, _: earth_term.statistics(ra, dec),
        math.log(prior.maximum / prior.minimum) if prior.index == -1 else math.inf,
    )
    log_likelihood = partial(cube.evaluate, log_ratios)
    return cube_posterior(log_likelihood, cube.periodic, _EVIDENCE_DRAWS, _EVIDENCE_LIVE, rng)


def binary_draws(
    log_ratios: LogRatios,
    cube: BinaryCube,
    count: int,
    rng: np.random.Generator,
    likely_frequencies: tuple[Array, Array] | None = None,
) -> tuple[dict[str, Array], CubePosterior]:
    """``count`` draws of equal weight, and the evidence that comes with them.

    ``likely_frequencies`` holds intervals, as their lower and upper levels of the frequency's
    prior. Half of the search starts in them, so that a narrow peak in a wide range is not missed.
    """
    log_jacobian = None
    if likely_frequencies is not None:
        cube, log_jacobian = _favouring(cube, *likely_frequencies)

    def log_likelihood(points: Array) -> Array:
        return cube.evaluate(log_ratios, points) + (log_jacobian(points) if log_jacobian else 0)

    found = cube_posterior(log_likelihood, cube.periodic, max(count, _EVIDENCE_DRAWS), _LIVE, rng)
    return cube.columns(found.sample.resampled(count, rng)), found


def _favouring(
    cube: BinaryCube, lower: Array, upper: Array
) -> tuple[BinaryCube, Callable[[Array], Array]]:
    """The cube with its frequency axis stretched over these intervals, and ln of the Jacobian."""
    edges = np.linspace(0, 1, _FREQUENCY_CELLS + 1)
    inside = (edges[1:, None] > lower) & (edges[:-1, None] <= upper)
    shares = 0.5 / _FREQUENCY_CELLS + 0.5 * np.mean(
        inside / np.maximum(inside.sum(axis=0), 1), axis=1
    )
    stretched = np.concatenate([[0], np.cumsum(shares / shares.sum())])
    quantile, axis = cube.priors["frequency"], 3 + cube.free.index("frequency")
    assert callable(quantile)

    def log_jacobian(points: Array) -> Array:
        cell = np.searchsorted(stretched[1:-1], points[:, axis])
        return -np.log(_FREQUENCY_CELLS * np.diff(stretched)[cell])

    frequency = {
        "frequency": lambda levels: quantile(np.asarray(np.interp(levels, stretched, edges)))
    }
    return replace(cube, priors={**cube.priors, **frequency}), log_jacobian
