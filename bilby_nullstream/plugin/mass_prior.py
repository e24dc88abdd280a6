"""Priors on the total mass and the mass ratio. Saved results name this module."""

from typing import Any

import numpy as np
from bilby.core.prior import DeltaFunction, LogUniform, Prior

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_range
from bilby_nullstream.physics.binary import chirp_fraction, mass_ratio_of
from bilby_nullstream.physics.galaxies import MASS_RATIOS
from bilby_nullstream.plot.labels import LABELS
from bilby_nullstream.plugin import prior_adapter

PAIR = ("total_mass", "mass_ratio")
_CELLS, _NODES, _TAIL = 500, 400, 1e-6
_ROWS_PER_CHUNK = 2000


class InducedChirpMass(Prior):
    """The prior on the chirp mass that follows from those on the total mass and the mass ratio.

    The signal depends on nothing else of them, so any sampler can draw the chirp mass alone, and
    :meth:`pair` draws the two back. It is tabulated at nodes of whichever is the narrower.
    """

    def __init__(
        self,
        total_mass: Prior,
        mass_ratio: Prior,
        name: str | None = "chirp_mass",
        latex_label: str | None = LABELS["chirp_mass"][0],
        unit: str | None = LABELS["chirp_mass"][1],
    ) -> None:
        self.total_mass, self.mass_ratio = total_mass, mass_ratio
        levels = np.r_[_TAIL, (np.arange(_NODES) + 0.5) / _NODES, 1 - _TAIL]
        masses, ratios = (np.asarray(x.rescale(levels), float) for x in (total_mass, mass_ratio))
        if not (masses[1] >= 100 and masses[-1] <= 1e13):
            raise InputError("total_mass is in solar masses, from 100 to 1e13, and not a logarithm")
        if not (ratios[0] > 0 and ratios[-1] <= 1):
            raise InputError("mass_ratio is the lighter hole's mass over the heavier's: 0 to 1")
        masses[0] = max(masses[0], masses[1] * 1e-3)  # a normal prior has a negative tail
        fractions = np.asarray(chirp_fraction(ratios))
        self._by_mass = bool(np.log(masses[1:-1]).std() < np.log(fractions[1:-1]).std())
        self._nodes = (masses if self._by_mass else fractions)[1:-1]
        # Even steps follow the tails, and quantiles the cusp that equal masses make.
        even = np.geomspace(masses[0] * fractions[0], masses[-1] * fractions[-1], _CELLS + 1)
        crowded = np.quantile(np.outer(masses, fractions), np.linspace(0.001, 0.999, _CELLS))
        self._edges = np.unique(np.concatenate([even, crowded]))
        below = self._below(self._edges).mean(axis=1)
        self._levels = (below - below[0]) / (below[-1] - below[0])
        super().__init__(name, latex_label, unit, float(self._edges[0]), float(self._edges[-1]))

    def _below(self, chirp_masses: Array) -> Array:
        """Chirp masses × nodes: the probability of a lighter one, given that node."""
        rest = chirp_masses[:, None] / self._nodes
        other = self.mass_ratio if self._by_mass else self.total_mass
        values = np.asarray(mass_ratio_of(rest)) if self._by_mass else rest
        return np.clip(np.reshape(other.cdf(values.ravel()), rest.shape), 0, 1)

    def rescale(self, val: Any) -> Any:
        return np.interp(val, self._levels, self._edges)

    def cdf(self, val: Any) -> Any:
        return np.interp(val, self._edges, self._levels)

    def prob(self, val: Any) -> Any:
        densities = np.diff(self._levels) / np.diff(self._edges)
        return densities[self._cells(val)] * self.is_in_prior_range(val)

    def _cells(self, chirp_masses: Any) -> Array:
        return np.searchsorted(self._edges[1:-1], chirp_masses, "right")

    def pair(self, chirp_masses: Array, rng: np.random.Generator) -> dict[str, Array]:
        """A total mass and a mass ratio for each chirp mass, drawn from the prior given that."""
        sums = np.cumsum(np.diff(self._below(self._edges), axis=0).clip(0), axis=1)
        chosen = []
        for cells in np.array_split(
            self._cells(chirp_masses), 1 + len(chirp_masses) // _ROWS_PER_CHUNK
        ):
            own = sums[cells]
            chosen.append(np.sum(own[:, :-1] < rng.random((len(own), 1)) * own[:, -1:], axis=1))
        nodes = self._nodes[np.concatenate(chosen)]
        ratios = np.asarray(mass_ratio_of(chirp_masses / nodes if self._by_mass else nodes))
        if (fixed := prior_adapter.fixed_value(self.mass_ratio)) is not None:
            ratios = np.full(len(ratios), fixed)
        return {
            "total_mass": nodes if self._by_mass else chirp_masses / chirp_fraction(ratios),
            "mass_ratio": ratios,
        }


def fold_masses(priors: Any) -> None:
    """Replace any priors on the total mass and the mass ratio with theirs on the chirp mass."""
    if priors is None or not priors.keys() & set(PAIR):
        return
    if "total_mass" not in priors or "chirp_mass" in priors:
        raise InputError("give a prior on chirp_mass, or else on total_mass and perhaps mass_ratio")
    prior_adapter.check_independent(priors, PAIR, "a prior on the total mass or the mass ratio")
    given = priors["total_mass"], priors.get("mass_ratio", LogUniform(*MASS_RATIOS))
    mass, ratio = (x if isinstance(x, Prior) else DeltaFunction(float(x)) for x in given)
    if mass.is_fixed and ratio.is_fixed:
        check_range("total_mass in solar masses", mass.peak, 100, 1e13)
        check_range("mass_ratio", ratio.peak, 1e-9, 1)
        priors["chirp_mass"] = DeltaFunction(float(mass.peak * chirp_fraction(ratio.peak)))
    else:
        priors["chirp_mass"] = InducedChirpMass(mass, ratio)
    for name in PAIR:
        priors.pop(name, None)
