"""A Bayes factor's rank among trials that hold no binary."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_range

MAX_TRIALS = 1_000_000
Kind = Literal["simulations", "scrambles", "random positions"]


class TrialCounts(NamedTuple):
    """How many trials of each kind to make."""

    simulations: int = 0
    scrambles: int = 0

    @classmethod
    def checked(
        cls, simulations: int | None, scrambles: int | None, usual: tuple[int, int] = (0, 0)
    ) -> "TrialCounts":
        """None stands for the ``usual`` number."""
        pairs = zip((simulations, scrambles), usual, strict=True)
        counts = [default if given is None else given for given, default in pairs]
        for name, count in zip(cls._fields, counts, strict=True):
            check_range(f"the number of {name}", count, 0, MAX_TRIALS)
            if count % 1:
                raise InputError(f"the number of {name} must be whole, not {count:g}")
        return cls(*map(int, counts))

    @property
    def settings(self) -> dict[str, int]:
        """Those that are not 0, for a journal."""
        return {name: count for name, count in self._asdict().items() if count}


@dataclass(frozen=True, eq=False)
class FalseAlarm:
    """How the data's ln B compares with that of trials that hold no binary.

    Attributes
    ----------
    log_bayes_factor : float
        The data's: of the whole search, the whole list, or the candidate.
    trials : numpy.ndarray
        The same in each trial. One that is far below the data's is only a rough value.
    peaks : numpy.ndarray
        Each trial's largest ln B in any one band, frequency or target.
    kind : str
        ``"simulations"``, ``"scrambles"``, or the ``"random positions"`` of targets.
    log_bayes_factor_error : float
        The Monte Carlo standard error of the data's ln B.
    two_fe : float
        The loudest candidate's, in a search. It has no part in the probabilities.
    """

    log_bayes_factor: float
    trials: Array
    peaks: Array = field(repr=False)
    kind: Kind = "simulations"
    log_bayes_factor_error: float = 0.0
    two_fe: float = math.nan

    @property
    def louder(self) -> int:
        """The number of trials that are at least as loud as the data."""
        return _louder(self.trials, self.log_bayes_factor)

    @property
    def probability(self) -> float:
        """The p-value, (louder + 1) / (trials + 1). If none is louder, it is an upper bound."""
        return p_value(self.trials, self.log_bayes_factor)

    @property
    def error(self) -> float | None:
        """Its standard error, from the number of trials and the error of ln B. A bound has None."""
        if not self.louder:
            return None
        chance, step = self.probability, self.log_bayes_factor_error
        above, below = (p_value(self.trials, self.log_bayes_factor + x) for x in (-step, step))
        count = len(self.trials)
        spread = max(chance * (1 - chance), 1 / (count + 1)) / count
        return math.sqrt(spread + (above - below) ** 2 / 4)

    def probability_of(self, log_bayes_factor: float) -> float:
        """The chance that a whole search of noise, or a whole list, holds a peak this loud.

        Parameters
        ----------
        log_bayes_factor : float
            The peak's ln B, were its frequency or its target known beforehand.

        Returns
        -------
        float
            (trials with as loud a peak + 1) / (trials + 1).
        """
        return p_value(self.peaks, log_bayes_factor)


def from_parts(
    kind: Kind, observed: Array, trials: Array, log_weights: Array, error: float
) -> FalseAlarm:
    """For a B that is a weighted sum of parts, from each one's ln B in the data and the trials."""
    totals = special.logsumexp(trials + log_weights, axis=1)
    whole = float(special.logsumexp(observed + log_weights))
    return FalseAlarm(whole, totals, trials.max(axis=1), kind, error)


def p_value(trials: Array, observed: float) -> float:
    return (_louder(trials, observed) + 1) / (len(trials) + 1)


def _louder(trials: Array, observed: float) -> int:
    # A scramble that moves nothing must tie with the data, whatever the rounding.
    return int(np.sum(trials >= observed - 1e-9))


def shuffled(count: int, rng: np.random.Generator) -> Array | None:
    """The place that each pulsar moves to, or None if chance leaves them all where they are.

    Each keeps its own noise, modelled or not, and the array keeps its clumps on the sky.
    """
    order = rng.permutation(count)
    return order if np.any(np.diff(order) < 0) else None
