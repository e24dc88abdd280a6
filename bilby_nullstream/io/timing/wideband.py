"""The DM measurements of wideband TOAs, from their flags -pp_dm and -pp_dme."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.dm_measurements import DMMeasurements
from bilby_nullstream.data.pulsar import Pulsar, quadratic_design
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.par_file import is_number, par_number
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.physics.solar_wind import solar_wind_delay

#: The measurement, its error, and the receiver, each of which measures from a zero of its own.
DM_FLAGS = ("pp_dm", "pp_dme", "fe")

_NOT_USED = "the DM measurements of wideband TOAs were NOT used"
_DMX = re.compile(r"DM\d*|DMX_\d+")
_OTHER_DISPERSION = re.compile(r"NE_SW\d*|SW[PX].*|DMWX.*|DMMODEL|FDJUMPDM.*")


def with_dm_measurements(
    pulsar: Pulsar,
    flags: Mapping[str, Any],
    model_dm: Array,
    is_dispersive: Array,
    offsets: Sequence[Array],
    notes: Notes,
) -> Pulsar:
    """The pulsar with the measurements in its TOAs' ``flags``, less the timing model's DM."""
    values, errors = (_numbers(flags, flag, len(model_dm)) for flag in DM_FLAGS[:2])
    is_usable = np.isfinite(values + model_dm + pulsar.radio_frequencies) & (errors > 0)
    if lost := np.count_nonzero(np.isfinite(values) & ~is_usable):
        why = "where they have no positive -pp_dme, or the TOA is not dispersed"
        notes.add(f"{_NOT_USED} {why}", f"{pulsar.name} ({lost})")
    if not is_usable.any():
        return pulsar
    notes.add("the DM measurements of wideband TOAs were used", pulsar.name)
    residuals, errors = np.where(is_usable, [values - model_dm, errors], np.nan)
    measured = DMMeasurements(residuals, errors, is_dispersive, np.transpose(offsets))
    return replace(pulsar, dm_measurements=measured)


def _numbers(flags: Mapping[str, Any], flag: str, count: int) -> Array:
    texts = [str(text).strip() for text in flags.get(flag, [""] * count)]
    for row, text in enumerate(texts):
        if text and not is_number(text):
            raise InputError(f"TOA {row + 1} has -{flag} {text[:40]}, which is not one number")
    return np.array([par_number(text) if text else np.nan for text in texts])


def with_enterprise_dms(pulsar: Pulsar, psr: Any, flags: Mapping[str, Any], notes: Notes) -> Pulsar:
    """Likewise for enterprise's pulsar, which keeps the values of only DM and DMX.

    Its timing model may hold DM jumps, a polynomial and a solar wind too. Their values are lost,
    so their shapes are marginalised from the measurements.
    """
    if not any(flags.get("pp_dm", ())):
        return pulsar
    dm, bins, fitted, fixed = (getattr(psr, x, None) for x in ("dm", "dmx", "fitpars", "setpars"))
    names = [] if fitted is None else list(map(str, fitted))
    is_named = len(names) == pulsar.design_matrix.shape[1]
    if dm is None or not (bins and is_named) or any(map(_OTHER_DISPERSION.fullmatch, names)):
        notes.warn(
            f"{_NOT_USED}, since only the par and tim files give the model's DM", pulsar.name
        )
        return pulsar
    # A bin's bounds are times at the observatory, which are up to 500 s from the barycentre's.
    columns = ([one[key] for one in bins.values()] for key in ("DMXR1", "DMXR2", "DMX"))
    starts, ends, steps = (np.array(column, float) for column in columns)
    lags = np.maximum(starts * DAY - pulsar.toas[:, None], pulsar.toas[:, None] - ends * DAY)
    model_dm = float(dm) + np.where(lags.min(axis=1) < 600, steps[lags.argmin(axis=1)], 0)
    receivers = np.asarray(flags.get("fe", pulsar.backends), str)
    offsets = [receivers == name for name in np.unique(receivers)]
    offsets.append(solar_wind_delay(pulsar.ra, pulsar.dec, pulsar.toas, np.ones(1)))
    if "DM1" in [*names, *(() if fixed is None else fixed)]:
        offsets += list(quadratic_design(pulsar.toas).T[:2])
    is_dispersive = np.array([bool(_DMX.fullmatch(name)) for name in names])
    return with_dm_measurements(pulsar, flags, model_dm, is_dispersive, offsets, notes)
