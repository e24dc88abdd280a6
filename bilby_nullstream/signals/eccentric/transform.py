"""Coordinates in which an eccentric binary's posterior is compact."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.model.prior import Distribution
from bilby_nullstream.model.transform import LEFT_OUT, ClimbingTransform
from bilby_nullstream.physics.binary import binary_amplitude, binary_distance
from bilby_nullstream.sampling.focus import Focus, unfocused
from bilby_nullstream.signals.circular.transform import BinaryTransform
from bilby_nullstream.signals.eccentric import validity
from bilby_nullstream.signals.eccentric.harmonics import size_near
from bilby_nullstream.signals.eccentric.likelihood import EccentricLikelihood

_OWN_AXES = {"mean_anomaly": True, "mass_ratio": False}


@dataclass(frozen=True, eq=False)
class EccentricTransform(ClimbingTransform[EccentricLikelihood]):
    """Its axes are a circular binary's, for the peak's harmonic, and then the ellipse's.

    An ellipse looks different when it is turned by a right angle on the sky and in its own plane.
    So the axis of the weaker polarisation's phase makes two turns.

    A climb that first finds the harmonics at one place on the sky tends to stay there. With a
    ``focus`` on them, it tries the whole sky fairly. That changes the coordinates, and no prior.
    """

    focus: Focus = field(default_factory=dict)

    @cached_property
    def _circular(self) -> BinaryTransform:
        likelihood, prior = self.likelihood.of_peak, self.prior
        if self.likelihood.peak != 2:  # for which the frequency's prior is log-uniform, or fixed
            low, high = likelihood.low, likelihood.high
            prior = prior.with_values(
                frequency=Distribution.power_law(low, high, -1) if high > low else low
            )
        return BinaryTransform(likelihood, prior)

    @property
    def axes(self) -> dict[str, bool]:
        return {**self._circular.axes, **_OWN_AXES}

    def _folded(self, points: Array) -> Array:
        """The circular binary's points, without the late digit that there chooses the turn."""
        folded, names = points.copy(), list(self.axes)
        tilt, weaker = names.index("cos_iota"), names.index("weaker_phase")
        folded[:, tilt] = np.floor(points[:, tilt] * 2**29) / 2**29
        folded[:, weaker] = 2 * points[:, weaker] % 1
        return folded

    def _gains(self, points: Array) -> Array:
        return self._circular._gains(self._folded(unfocused(points, self.focus, self.axes)[0]))

    def _columns(self, points: Array) -> tuple[dict[str, Array], Array]:
        points, log_focus = unfocused(points, self.focus, self.axes)
        levels = dict(zip(self.axes, points.T, strict=False))
        known, log_jacobian = self._circular._columns(self._folded(points))
        # The stronger phase peaks where its axis wraps round, which must not change the turn.
        turn = np.pi * ((levels["weaker_phase"] >= 0.5) ^ (levels["stronger_phase"] >= 0.5))
        known["psi"] = (known["psi"] + turn / 2) % np.pi
        peak, known["mean_anomaly"] = self.likelihood.peak, 2 * np.pi * levels["mean_anomaly"]
        turn += np.pi * (peak == 1) - (peak - 2) * known["mean_anomaly"]
        known["phase"] = (known["phase"] + turn) % (2 * np.pi)
        known["frequency"] = known["frequency"] * 2 / peak
        if (amplitude := self.prior.free.get("amplitude")) and amplitude.index == -1:
            # Turning a log-uniform axis keeps its density, and here makes it follow the SNR.
            fainter = np.log(size_near(peak, known["eccentricity"]) * peak / 2)
            level = amplitude.cdf(known["amplitude"]) - fainter / np.ptp(np.log(amplitude.bounds))
            known["amplitude"] = amplitude.quantile(level % 1)
        heaviest = validity.heaviest(
            self.likelihood.marginalised.window, known["frequency"], known["eccentricity"]
        )
        if mass := self.prior.free.get("chirp_mass"):
            share = np.clip(mass.cdf(heaviest), 1e-300, 1)
            known["chirp_mass"] = mass.quantile(levels["chirp_mass"] * share)
            log_jacobian = log_jacobian + np.log(share)
        # Nested sampling cannot climb a plateau, so what is left out slopes towards the rest.
        excess = known["chirp_mass"] / heaviest
        log_jacobian = np.where(excess > 1 + 1e-9, LEFT_OUT * excess, log_jacobian)
        masses, frequencies = known["chirp_mass"], known["frequency"]
        if "luminosity_distance" in self.prior.parameters:
            strains = binary_amplitude(masses, known["luminosity_distance"], frequencies)
            known["amplitude"] = np.asarray(strains)
        else:
            distances = binary_distance(masses, known["amplitude"], frequencies)
            known["luminosity_distance"] = np.asarray(distances)
        known["mass_ratio"] = validity.mass_ratios(levels["mass_ratio"], known)
        return known, log_jacobian + log_focus
