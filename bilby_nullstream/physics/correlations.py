"""How a process that pulsars share is correlated between them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bilby_nullstream._typing import Array

LEAST_EIGENVALUE = 0.01


def hellings_downs(pulsars: Array) -> Array:
    """An isotropic background's correlation between each pair of pulsars, 1 on the diagonal."""
    x = np.clip((1 - pulsars @ pulsars.T) / 2, 1e-300, 1)
    correlation = 1.5 * x * np.log(x) - x / 4 + 0.5
    np.fill_diagonal(correlation, 1.0)
    return correlation


class Correlation(NamedTuple):
    """Its ``name`` in a sentence, and the function from unit vectors to a matrix, if it has one.

    An entry may depend only on its own two pulsars. The matrix must be symmetric, with ones on its
    diagonal and no eigenvalue below ``LEAST_EIGENVALUE``: give a monopole or a dipole at least that
    much of an uncorrelated part.
    """

    name: str
    matrix: Callable[[Array], Array] | None


CORRELATIONS = {
    "none": Correlation("an uncorrelated", None),
    "hd": Correlation("a Hellings-Downs", hellings_downs),
}
"""The values that a background's ``correlations`` can take."""


class Pattern(NamedTuple):
    """An error's ``name`` in a sentence, and the function from unit vectors to its ``columns``.

    The error is one independent series for each column, of which a pulsar has its row's multiples.
    The squares in a row sum to one.
    """

    name: str
    columns: Callable[[Array], Array]


def _monopole(pulsars: Array) -> Array:
    return np.ones((len(pulsars), 1))


PATTERNS = {
    "clock": Pattern("a clock error", _monopole),
    "ephemeris": Pattern("an ephemeris error", np.asarray),
}
"""The kinds of error that pulsars can share."""
