"""The dispersion measures that come with wideband TOAs."""

from dataclasses import dataclass, field, replace

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array


@dataclass(frozen=True, eq=False)
class DMMeasurements:
    """A measurement of the dispersion measure (DM) with each TOA.

    They are data on the timing model's DM parameters, and on all noise that scales as ν⁻².

    Parameters
    ----------
    residuals, errors : array
        Each TOA's measured DM less the timing model's, and its stated error, in pc cm⁻³. Both are
        NaN for a TOA that has no measurement.
    is_dispersive : array of bool
        For each column of the pulsar's design matrix, whether its parameter changes the DM.
    offsets : array, TOAs × k, optional
        Further parameters that are marginalised, and change only these measurements: ``DMJUMP``.
    """

    residuals: Array
    errors: Array
    is_dispersive: Array
    offsets: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        residuals, errors, offsets = (
            np.asarray(values, float) for values in (self.residuals, self.errors, self.offsets)
        )
        offsets = offsets if offsets.size else np.empty((residuals.size, 0))
        if offsets.ndim != 2 or not residuals.shape == errors.shape == offsets.shape[:1]:
            raise InputError("DM measurements need a residual, an error and any offsets by TOA")
        is_good = np.isfinite(residuals) & np.isfinite(errors) & (errors > 0)
        is_good |= np.isnan(residuals) & np.isnan(errors)
        if not (is_good := is_good & np.isfinite(offsets).all(axis=1)).all():
            raise InputError(
                f"TOA {is_good.argmin() + 1} has a DM that is not finite, or whose error is not "
                "positive"
            )
        vars(self).update(residuals=residuals, errors=errors, offsets=offsets)
        vars(self).update(is_dispersive=np.asarray(self.is_dispersive, bool))

    @property
    def rows(self) -> Array:
        """The places of the TOAs that have a measurement."""
        return np.flatnonzero(np.isfinite(self.errors))

    def at(self, rows: Array, columns: Array) -> "DMMeasurements | None":
        """For some of the TOAs and some of the design matrix's columns, if any is left."""
        series = {name: getattr(self, name)[rows] for name in ("residuals", "errors", "offsets")}
        part = replace(self, **series, is_dispersive=self.is_dispersive[columns])
        return part if len(part.rows) else None
