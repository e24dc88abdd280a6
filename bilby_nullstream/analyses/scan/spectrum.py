"""A search's spectrum: its table, with each row's largest 2Fe."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table
from scipy import special

from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan.request import Request
from bilby_nullstream.model.posterior import SpectrumRow
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.signals.circular.earth_term.spectrum import TwoFeSpectrum

BAND_COLUMNS = {
    "frequency_low": ("Hz", "the row is for a frequency that is log-uniform from here"),
    "frequency_high": ("Hz", "to here"),
}
_SPECTRUM = {
    "frequency": ("Hz", ""),
    "log_bayes_factor": (None, "were this row's frequency known beforehand"),
    "two_fe": (None, "the largest on the sky"),
    "ra": ("deg", "of the largest 2Fe"),
    "dec": ("deg", ""),
    "probability": (None, "this row's share of the posterior over frequency"),
    "blind": (None, "the timing fit absorbs a signal of this frequency, so it is not ranked"),
    **BAND_COLUMNS,
    "log_bayes_factor_error": (None, "its Monte Carlo standard error"),
    "log_bayes_factor_uncorrelated": (None, "ln B, were the background not correlated"),
}


def spectrum_table(rows: Sequence[SpectrumRow], fixed: TwoFeSpectrum, request: Request) -> Table:
    """Each row has the largest 2Fe of its own middle, and of the even grid's frequencies in it."""
    low, high = np.transpose([row.bounds for row in rows])
    tried = np.union1d(request.frequencies, [row.frequency for row in rows])
    maxima = np.array(fixed.maxima(tried))
    ends = np.transpose([np.searchsorted(tried, low), np.searchsorted(tried, high, "right")])
    two_fe, ra, dec = maxima[:, [first + maxima[0, first:end].argmax() for first, end in ends]]
    columns = {
        **row_columns(rows),
        "log_bayes_factor": [row.log_bayes_factor for row in rows],
        "two_fe": two_fe,
        "ra": np.degrees(ra),
        "dec": np.degrees(dec),
        "probability": special.softmax([row.log_prior + row.log_bayes_factor for row in rows]),
    }
    return described_table(columns, _SPECTRUM, {"prior": str(request.prior)})


def row_columns(rows: Sequence[SpectrumRow]) -> dict[str, Array]:
    """The rows' frequencies, whether they are blind, and any columns of their own."""
    each = [{"frequency": row.frequency, "blind": row.is_blind, **row.columns} for row in rows]
    return {name: np.array([row[name] for row in each]) for name in each[0]}
