"""The posterior draws that a list of candidates keeps."""

from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Table

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.targets.total_mass import DRAWN, GivenTotalMass
from bilby_nullstream.data.target import Target
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.results.tables import described_table

_MOST_ROWS, _FEWEST_EACH = 40_000, 100  # under one prior
_COLUMNS = {
    "name": (None, ""),
    "prior": (None, "log-uniform or flat in the chirp mass, or flat in the mass ratio"),
    "chirp_mass": ("solMass", "as observed"),
    "h": (None, "A/2"),
    "frequency": ("Hz", "the wave's, at the candidate's epoch"),
    "cos_iota": (None, ""),
    "eccentricity": (None, "only if it is modelled"),
    "mass_ratio": (None, "only under the prior on it"),
    "total_mass": ("solMass", "likewise, in the binary's own frame"),
}


class TargetDraws:
    """Of equal weight, under each prior. A long list keeps those of the largest ln B."""

    def __init__(self, listed: Sequence[Target], draws: int) -> None:
        self._listed = listed
        self._count = min(draws, max(_MOST_ROWS // len(listed), _FEWEST_EACH))
        self._kept: dict[int, tuple[float, dict[str, Mapping[str, Array]]]] = {}

    def add(
        self,
        row: int,
        posterior: SampledPosterior,
        given_mass: GivenTotalMass | None,
        rng: np.random.Generator,
    ) -> None:
        weighted = {
            "log-uniform": posterior.samples,
            "flat": posterior.under_flat_prior("chirp_mass"),
        }
        each: dict[str, Mapping[str, Array]] = {}
        for prior, draws in weighted.items():
            drawn = draws.resampled(self._count, rng)
            each[prior] = {name: drawn[name] for name in (*DRAWN, "eccentricity") if name in drawn}
        if given_mass:
            each["mass ratio"] = given_mass.draws(self._count)
        self._kept[row] = posterior.log_bayes_factor, each
        if len(self._kept) * self._count > _MOST_ROWS and len(self._kept) > 1:
            del self._kept[min(self._kept, key=lambda one: self._kept[one][0])]

    def table(self) -> Table:
        parts = [
            {
                "name": np.full(self._count, self._listed[row].name),
                "prior": np.full(self._count, prior),
                "h": columns["amplitude"] / 2,
                **columns,
            }
            for row in sorted(self._kept)
            for prior, columns in self._kept[row][1].items()
        ]
        unknown = np.full(self._count, np.nan)
        names = {name for part in parts for name in part}
        columns = {x: np.concatenate([part.get(x, unknown) for part in parts]) for x in names}
        return described_table(columns, _COLUMNS, {"candidates": len(self._kept)})
