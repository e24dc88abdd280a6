"""What a candidate's total mass adds: a limit on its mass ratio, and ln B for that mass.

The signal depends on the masses only through the chirp mass, so both come from new weights on the
draws that were made under a prior log-uniform in that.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.targets.prior import heaviest
from bilby_nullstream.data.target import Target
from bilby_nullstream.inference.solve.sampled_posterior import SampledPosterior
from bilby_nullstream.model.posterior import NEAR_THE_EDGE
from bilby_nullstream.model.tilt import LEVEL
from bilby_nullstream.physics.binary import binary_amplitude, chirp_fraction
from bilby_nullstream.physics.galaxies import MEASURED_SCATTER, chirp_mass_density
from bilby_nullstream.sampling.draws import Draws

_EDGES = np.geomspace(1e-5, 1, 501)  # of the cells of the mass ratio
_RATIOS = np.sqrt(_EDGES[1:] * _EDGES[:-1])
_LOG_FRACTIONS = np.log10(chirp_fraction(_RATIOS))
_LEAST_SCATTER, _STEP = 0.01, 0.005  # dex. A narrower error would fall between the cells
_FEWEST_DRAWS = 15
DRAWN = ("chirp_mass", "amplitude", "frequency", "cos_iota")


class GivenTotalMass:
    """A candidate's posterior, were its total mass log-normal about the listed one.

    Binaries lighter than the sampled prior count as unheard, so that prior's lower bound must be.
    """

    def __init__(self, posterior: SampledPosterior, target: Target, rng: np.random.Generator):
        assert target.total_mass is not None
        self._posterior, self._redshift, self._rng = posterior, target.redshift, rng
        self._observed = target.total_mass * (1 + target.redshift)
        given = target.total_mass_error
        self._scatter = max(MEASURED_SCATTER if given is None else given, _LEAST_SCATTER)
        samples, (lightest, top) = posterior.samples, posterior.prior.bounds("chirp_mass")
        model = posterior.model
        self._top = min(top, float(heaviest(model, target.frequency, target.eccentricity)))

        depth = math.log10(lightest / self._observed) - _LOG_FRACTIONS[0] + 5 * self._scatter
        masses = lightest * 10 ** -np.arange(_STEP / 2, depth, _STEP)
        unheard = {
            "chirp_mass": masses,
            "amplitude": np.asarray(binary_amplitude(masses, target.distance, target.frequency)),
            "frequency": np.full(len(masses), target.frequency),
            "cos_iota": rng.uniform(-1, 1, len(masses)),
        }
        # The weights become the likelihood ratio times a step in log10 of the chirp mass.
        sampled = Draws({name: samples[name] for name in DRAWN}, samples.log_weights)
        sampled = sampled.reweighted(math.log(posterior.allowed_share * math.log10(top / lightest)))
        self._draws = Draws.concatenate([sampled, Draws(unheard).reweighted(math.log(_STEP))])
        self._fractions = np.log10(self._draws["chirp_mass"] / self._observed)
        misfits = (self._fractions[:, None] - _LOG_FRACTIONS) / self._scatter
        log_weights = np.asarray(self._draws.log_weights)[:, None]
        self._joint = special.softmax(log_weights - misfits**2 / 2 + np.log(np.diff(_EDGES)))

    def evidence(self) -> dict[str, Any]:
        """ln B for a mass ratio log-uniform from 0.01 to 1, unless too few draws are like that."""
        with np.errstate(divide="ignore"):
            densities = np.log(chirp_mass_density(self._fractions, self._scatter))
        draws = self._draws.reweighted(densities)
        below = math.log10(self._top / self._observed) - np.arange(_STEP / 2, 20, _STEP)
        allowed = _STEP * chirp_mass_density(below, self._scatter).sum()
        if draws.effective_size < _FEWEST_DRAWS or allowed < NEAR_THE_EDGE:
            return {}
        changes = draws.weights - np.append(
            self._posterior.samples.weights, np.zeros(self._unheard)
        )
        return {
            "log_bayes_factor_given_mass": draws.log_total - math.log(allowed),
            "log_bayes_factor_given_mass_error": math.hypot(
                self._posterior.error, self._error(changes)
            ),
        }

    def limit(self) -> dict[str, Any]:
        """For a flat prior on the mass ratio, unless the data allow the holes to be about equal."""
        below = np.append(0, np.cumsum(self._joint.sum(axis=0)))
        shares = self._joint.sum(axis=1)
        if (
            np.interp(0.9, _EDGES, below) < 1 - NEAR_THE_EDGE
            or 1 / (shares @ shares) < _FEWEST_DRAWS
        ):
            return {}
        limit = float(np.interp(LEVEL, below, _EDGES))
        shift = 2 * self._error(self._joint @ (limit < _RATIOS) - (1 - LEVEL) * shares)
        steps = np.diff(np.interp(LEVEL + np.array([-shift, 0, shift]), below, _EDGES))
        return {"mass_ratio_limit": limit, "mass_ratio_limit_error": float(steps.max() / 2)}

    def draws(self, count: int) -> dict[str, Array]:
        """Of equal weight, under that flat prior. The total mass is in the binary's own frame."""
        cells = self._rng.choice(self._joint.size, count, p=self._joint.ravel())
        rows, cells = np.divmod(cells, len(_RATIOS))
        columns = dict(self._draws.at(rows).columns)
        ratios = self._rng.uniform(_EDGES[cells], _EDGES[cells + 1])
        total = columns["chirp_mass"] / chirp_fraction(ratios) / (1 + self._redshift)
        return {**columns, "mass_ratio": ratios, "total_mass": total}

    @property
    def _unheard(self) -> int:
        return len(self._draws) - len(self._posterior.samples)

    def _error(self, terms: Array) -> float:
        """That of a sum with a term for each draw. The unheard ones are no draws, and add none."""
        samples = self._posterior.samples
        weights = np.maximum(samples.weights, 1e-300)
        return math.sqrt(samples.variance_of(terms[: len(samples)] / weights))
