"""Coordinates in which a binary's posterior is compact."""

import math
from functools import cached_property

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.model.prior import SourcePrior
from bilby_nullstream.model.transform import LEFT_OUT, ClimbingTransform
from bilby_nullstream.physics.binary import binary_distance
from bilby_nullstream.signals.circular.earth_term import circular
from bilby_nullstream.signals.circular.likelihood import BinaryLikelihood

_DEPTH = 1e-9  # the least amplitude of a prior that starts at zero, as a fraction of its largest
_NARROWEST = 0.2  # of the phases' crowding, since pulsar terms move a loud source's best phases
_COS_IOTA, _STRONGER_PHASE, _WEAKER_PHASE, _FIRST_FREE = range(4)  # the cube's axes


class BinaryTransform(ClimbingTransform[BinaryLikelihood]):
    """Its axes are cos ι, two phases, and the prior's free parameters.

    The phases are those of the stronger circular polarisation and of the weaker, so that the two
    signs of cos ι look alike. They count from, and crowd towards, those that the Earth term
    favours. An amplitude's axis is its logarithm, turned so that it tracks the SNR.
    """

    @property
    def axes(self) -> dict[str, bool]:
        wrapped = {"ra", *(["amplitude"] if self._log_amplitudes else [])}
        free = {name: name in wrapped for name in self.prior.free}
        return {"cos_iota": False, "stronger_phase": True, "weaker_phase": True, **free}

    @cached_property
    def _log_amplitudes(self) -> tuple[float, float] | None:
        """The start and the length of the axis in ln A, if the amplitude's prior is a power law."""
        amplitude = self.prior.free.get("amplitude")
        if amplitude is None or amplitude.index is None:
            return None
        low, high = amplitude.bounds
        if low == 0 and amplitude.index < 0:  # too much of it lies below any start
            return None
        low = low or _DEPTH * high
        return math.log(low), math.log(high / low)

    def _amplitudes(self, levels: Array, gain: Array) -> tuple[Array, Array]:
        """For a place on the axis and an SNR² per unit amplitude: A, and ln of the Jacobian."""
        assert self._log_amplitudes is not None
        (start, length), prior = self._log_amplitudes, self.prior.free["amplitude"]
        above = (levels * length - np.log(gain) / 2) % length
        power = (prior.index or 0.0) + 1
        return np.exp(start + above), power * above - math.log(special.exprel(power * length))

    def _floored(self, gain: Array) -> Array:
        """Where a timing fit took the signal, only rounding is left of the gain, of either sign."""
        return np.maximum(gain, self._least_gain)

    @cached_property
    def _least_gain(self) -> float:
        """That at which the prior's loudest source has an SNR of one."""
        return self.prior.bounds("amplitude")[1] ** -2 if self._log_amplitudes else 1e-300

    def _columns(self, points: Array) -> tuple[dict[str, Array], Array]:
        return self._in_full(points)[:2]

    def _gains(self, points: Array) -> Array:
        return self._in_full(points)[2]

    def _in_full(self, points: Array) -> tuple[dict[str, Array], Array, Array]:
        """The parameters, ln of the Jacobian, and the Earth term's SNR² for a unit amplitude."""
        likelihood = self.likelihood
        levels = dict(zip(self.prior.free, points[:, _FIRST_FREE:].T, strict=False))
        known = self.prior.values(levels, len(points))
        frequency = np.clip(known["frequency"], likelihood.low, likelihood.high)
        v, gram = likelihood.earth_term(known["ra"], known["dec"], frequency)

        # From here on, each pair is for the right and the left circular polarisation.
        cos_iota = 2 * points[:, _COS_IOTA] - 1
        matches, gram = (v @ circular.C).view(complex), circular.C.T @ gram @ circular.C
        sizes = _polarisations(cos_iota)
        amplitude = known["amplitude"]
        if self._log_amplitudes:
            mean_gain = np.einsum("ni,nii->n", sizes.repeat(2, axis=1) ** 2, gram) / 2
            amplitude = self._amplitudes(levels["amplitude"], self._floored(mean_gain))[0]
        turns = points[:, _STRONGER_PHASE : _WEAKER_PHASE + 1]
        turns = np.where(cos_iota[:, None] > 0, turns, turns[:, ::-1])
        offsets, log_jacobian = _crowded(turns, amplitude[:, None] * sizes * np.abs(matches))
        right, left = (np.angle(matches) + offsets).T

        unit = circular.unit_amplitude(cos_iota, right, left)
        gain = self._floored(np.einsum("ni,nij,nj->n", unit, gram, unit))
        if self._log_amplitudes:
            amplitude, log_density = self._amplitudes(levels["amplitude"], gain)
            levels["amplitude"] = self.prior.free["amplitude"].cdf(amplitude)
            log_jacobian += log_density
        known, log_share = allowed_binaries(likelihood, self.prior, levels, len(points))

        known |= orientations(points[:, _COS_IOTA], right, left)
        return known, log_jacobian + log_share, gain


def _polarisations(cos_iota: Array) -> Array:
    """The sizes of the right and the left circular one, along a last axis, for a unit amplitude."""
    return ((1 + cos_iota[..., None] * [1, -1]) / 2) ** 2


def orientations(levels: Array, right: Array, left: Array) -> dict[str, Array]:
    """From the levels of cos ι, and the phases of the two circular polarisations."""
    # (ψ + π/2, phase + π) is the same signal, and a late digit of cos ι chooses between them.
    turn = np.pi * (np.floor(levels * 2**30) % 2)
    psi, phase = (right - left) / 4 + turn / 2, (right + left) / 2 + turn
    return {"cos_iota": 2 * levels - 1, "psi": psi % np.pi, "phase": phase % (2 * np.pi)}


def allowed_binaries(
    likelihood: BinaryLikelihood, prior: SourcePrior, levels: dict[str, Array], count: int
) -> tuple[dict[str, Array], Array]:
    """The prior's parameters and ln of the Jacobian, less the binaries that evolve too fast."""
    known, log_jacobian = prior.values(levels, count), np.zeros(count)
    frequency = np.clip(known["frequency"], likelihood.low, likelihood.high)
    if likelihood.pulsar_term:
        heaviest = likelihood.marginalised.window.heaviest(frequency)
        if mass := prior.free.get("chirp_mass"):
            share = np.clip(mass.cdf(np.asarray(heaviest)), 1e-300, 1)
            known = prior.values({**levels, "chirp_mass": levels["chirp_mass"] * share}, count)
            log_jacobian = np.log(share)
        # Nested sampling cannot climb a plateau, so what is left out slopes towards the rest.
        too_heavy = known["chirp_mass"] > heaviest * (1 + 1e-9)
        log_jacobian[too_heavy] = LEFT_OUT * np.log(known["chirp_mass"][too_heavy])
        if "luminosity_distance" not in known:
            distance = binary_distance(known["chirp_mass"], known["amplitude"], frequency)
            known["luminosity_distance"] = np.asarray(distance)
    return {**known, "frequency": frequency}, log_jacobian


def _crowded(turns: Array, concentrations: Array) -> tuple[Array, Array]:
    """Angles that crowd towards zero, by the wrapped Cauchy law, and ln of their Jacobian."""
    widths = np.sqrt(_NARROWEST**2 + (1 - _NARROWEST**2) / (1 + concentrations))
    sin, cos = np.sin(np.pi * turns), np.cos(np.pi * turns)
    slopes = widths / (cos**2 + (widths * sin) ** 2)
    return 2 * np.arctan2(widths * sin, cos), np.log(slopes.prod(axis=-1))
