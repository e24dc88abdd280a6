"""What an inspection returns, prints and saves."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.noise_model import NoiseModel
from bilby_nullstream.data.selection import delay_kind
from bilby_nullstream.noise.agreement import Finding
from bilby_nullstream.noise.inner_product import NoiseFit
from bilby_nullstream.noise.outliers import Outliers
from bilby_nullstream.physics.constants import DAY, YEAR
from bilby_nullstream.report.layout import PrintedTable
from bilby_nullstream.results.result import Result, data_identity
from bilby_nullstream.results.tables import described_table

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_PRINTED = {
    "name": ("pulsar", "s"),
    "ra": ("RA °", ".3f"),
    "dec": ("Dec °", "+.3f"),
    "span": ("years", ".1f"),
    "toas": ("TOAs", ","),
    "median_error": ("error µs", ".3f"),
    "ratio": ("χ²/dof", ".3g"),
    "fits": ("fits", "s"),
    "share": ("share", ".1%"),
    "noise": ("noise", "s"),
}
_AGREEMENT = {
    "name": (None, ""),
    "release": (None, ""),
    "log_bayes_factor": (None, "of noise in these data that other releases lack"),
    "agrees": (None, "whether they are clear of any disagreement"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Inspection(Result):
    """How each pulsar's noise model fits its data: a :class:`Result`, from :func:`inspect`.

    Attributes
    ----------
    array : PulsarArray
        The data, with the one noise model that was inspected. Of several releases, each data set is
        a pulsar here, named as in ``B1855+09 (ng15)``.
    frequency : float
        The frequency of ``shares``, in Hz.
    fits : list
        Each pulsar's ``chi2`` and ``dof``, and whether its model ``fits``.
    shares : numpy.ndarray
        Each pulsar's part of the squared SNR, averaged over sources.
    whitened_residuals : list of numpy.ndarray
        The number of sigmas by which each TOA was judged an outlier or not. Where a model does not
        fit, it is instead what the timing model and the correlated noise leave, in sigmas.
    outliers : dict
        For each pulsar that has any: their ``rows``, ``sigmas`` and ``whole_epoch``.
    agreement : list
        For each data set of a pulsar that is in several releases: its ``name`` and ``release``, the
        ``log_bayes_factor`` of noise that the others lack, and whether it ``agrees`` with them.
        Each release as a whole comes first, under the name ``"all pulsars"``.
    """

    array: PulsarArray
    frequency: float
    fits: Sequence[NoiseFit]
    shares: Array
    whitened_residuals: Sequence[Array]
    warnings: tuple[str, ...]
    assumptions: tuple[str, ...] = ()
    outliers: Mapping[str, Outliers] = field(default_factory=dict)
    agreement: Sequence[Finding] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        return self.array.notes

    @property
    def settings(self) -> dict[str, Any]:
        return {**data_identity(self.array), "frequency": self.frequency}

    def printed_tables(self) -> list[PrintedTable]:
        table = self.table
        table["ratio"] = [fit.chi2 / fit.dof if fit.dof > 0 else math.nan for fit in self.fits]
        table["fits"] = ["yes" if fit.fits else "NO" for fit in self.fits]
        title = f"{self.array.describe()}; shares of SNR² at {self.frequency * 1e9:.5g} nHz"
        return [PrintedTable(title, table, _PRINTED)]

    def tables(self) -> dict[str, Table]:
        if not self.agreement:
            return {"pulsars": self.table}
        columns = dict(zip(_AGREEMENT, map(list, zip(*self.agreement, strict=True)), strict=True))
        return {"pulsars": self.table, "agreement": described_table(columns, _AGREEMENT)}

    def figures(self) -> dict[str, Figure]:
        from bilby_nullstream.analyses.inspect.plot import plot_array, plot_whitened_residuals

        pulsars = [pulsar.toas / DAY for pulsar in self.array], self.fits, self.shares
        return {
            "array": plot_array(self.array, *pulsars, self.frequency),
            "residuals": plot_whitened_residuals(*pulsars, self.whitened_residuals, self.outliers),
        }

    @property
    def table(self) -> Table:
        """One row a pulsar, with units."""
        from astropy.table import Table

        pulsars = self.array.pulsars
        columns = {
            "name": self.array.names,
            "ra": np.degrees([pulsar.ra for pulsar in pulsars]) % 360,
            "dec": np.degrees([pulsar.dec for pulsar in pulsars]),
            "span": [pulsar.span / YEAR for pulsar in pulsars],
            "toas": [len(pulsar.toas) for pulsar in pulsars],
            "median_error": [np.median(pulsar.errors) * 1e6 for pulsar in pulsars],
            "noise": [",".join(noise_terms(pulsar.noise)) or "none" for pulsar in pulsars],
            "chi2": [fit.chi2 for fit in self.fits],
            "dof": [fit.dof for fit in self.fits],
            "fits": [fit.fits for fit in self.fits],
            "share": self.shares,
        }
        units = {"ra": "deg", "dec": "deg", "span": "yr", "median_error": "us"}
        meta = {"frequency": self.frequency, "notes": self.array.notes, "warnings": self.warnings}
        return Table(columns, units=units, meta=meta)


def noise_terms(model: NoiseModel) -> list[str]:
    """The names of the terms in a noise model."""
    white = [*model.white.values(), *model.selected_white.values()]
    present = {
        "efac": any(terms.efac != 1 for terms in white),
        "equad": any(terms.t2equad or terms.tnequad for terms in white),
        "ecorr": any(terms.ecorr for terms in white),
        **dict.fromkeys((law.kind for law in model.power_laws), True),
        **dict.fromkeys(map(delay_kind, (*model.dips, *model.delays)), True),
        **dict.fromkeys((term.name for term in model.extra), True),
    }
    return [name for name, is_there in present.items() if is_there]
