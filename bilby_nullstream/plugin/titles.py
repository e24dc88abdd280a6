"""A bilby result whose plots can show an amplitude of 1e-14."""

from typing import Any

import bilby
import numpy as np


class TitledResult(bilby.core.result.Result):
    """bilby's titles have two decimals. These take out a power of ten where that would not do."""

    def get_one_dimensional_median_and_error_bar(
        self, key: str, fmt: str | None = None, quantiles: Any = (0.16, 0.84)
    ) -> Any:
        """A parameter's median and interval, as the titles of bilby's plots show them.

        Parameters
        ----------
        key : str
            The parameter.
        fmt : str, optional
            The numbers' format. By default it suits their size.
        quantiles : (float, float)
            The interval's ends.

        Returns
        -------
        object
            Its ``median``, ``minus``, ``plus`` and LaTeX ``string``.
        """
        found = super().get_one_dimensional_median_and_error_bar(key, fmt or ".2f", quantiles)
        values = np.array([found.median, found.minus, found.plus])
        if fmt is None and np.isfinite(values).all() and (size := np.abs(values).max()):
            power = 0 if 0.1 <= size < 1e4 else int(np.floor(np.log10(size)))
            values /= 10.0**power
            digits = int(np.clip(1 - np.floor(np.log10(values[1:].max() or 1)), 2, 6))
            median, minus, plus = (f"{value:.{digits}f}" for value in values)
            factor = rf" \times 10^{{{power}}}" if power else ""
            found.string = f"${{{median}}}_{{-{minus}}}^{{+{plus}}}{factor}$"
        return found
