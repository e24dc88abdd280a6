"""Upper limits on the strain against frequency and over the sky."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from astropy.table import Table

from bilby_nullstream._threads import thread_map
from bilby_nullstream._typing import Array
from bilby_nullstream.analyses.scan.horizon import CHIRP_MASSES, horizon_table, sky_horizon_table
from bilby_nullstream.analyses.scan.request import Request
from bilby_nullstream.analyses.scan.spectrum import BAND_COLUMNS, row_columns
from bilby_nullstream.jobs.executors import progress_bar
from bilby_nullstream.jobs.stages import Stages
from bilby_nullstream.model.model import Model
from bilby_nullstream.model.posterior import EVIDENCE_THRESHOLD, Posterior, SpectrumRow, UpperLimit
from bilby_nullstream.model.tilt import LEVEL
from bilby_nullstream.physics.binary import binary_distance
from bilby_nullstream.results.tables import described_table
from bilby_nullstream.signals.circular.earth_term.amplitude_prior import AmplitudePrior
from bilby_nullstream.signals.circular.signal import WITH_PULSAR_TERMS, CircularBinary
from bilby_nullstream.signals.eccentric.signal import ECCENTRIC

_NOTABLE_SHARE = 0.05  # fewer rough limits than this are only flagged

_COLUMNS = {
    "frequency": ("Hz", ""),
    "pixel": (None, "its index in a nested HEALPix map"),
    "ra": ("deg", "the centres of a nested HEALPix map"),
    "dec": ("deg", ""),
    "h_limit": (None, "95% upper limit on h = A/2, under a flat prior"),
    "h_limit_error": (None, "its Monte Carlo error"),
    "distance": (
        "Mpc",
        "a binary of the stated chirp mass is excluded within this luminosity distance; "
        "NaN if its frequency would change by more than the model allows",
    ),
    "set_by_prior": (None, "the limit would move with the prior's maximum"),
    "blind": (None, "the timing fit absorbs a signal of this frequency"),
    **BAND_COLUMNS,
    "rough": (None, "the sampler had too few draws for the limit to be trusted"),
}


@dataclass(frozen=True, eq=False)
class Limits:
    """A search's 95% upper limits on the strain h.

    Attributes
    ----------
    by_frequency : astropy.table.Table
        The limit at each frequency, marginalised over the sky.
    over_sky : astropy.table.Table
        The limit in each pixel of a nested HEALPix map.
    sky_frequency : float
        The frequency of ``over_sky``, in Hz.
    chirp_mass : float
        The chirp mass for which the tables' distances hold, in solar masses.
    pulsar_term : bool
        Whether the pulsar terms were modelled.
    by_frequency_and_pixel : astropy.table.Table or None
        The limit in every Fourier bin and pixel, if that was asked for.
    horizon : astropy.table.Table
        For several chirp masses at each frequency: the luminosity distance in Mpc within which a
        binary is excluded, and the limit on the number of such binaries in a comoving Mpc³.
    sky_horizon : astropy.table.Table
        That distance in each pixel of ``over_sky``. It is also saved as horizon.fits.
    """

    by_frequency: Table
    over_sky: Table
    sky_frequency: float
    chirp_mass: float
    pulsar_term: bool = False
    by_frequency_and_pixel: Table | None = None
    horizon: Table = field(default_factory=Table)
    sky_horizon: Table = field(default_factory=Table)

    @property
    def signal(self) -> str:
        """What the limits take a binary's signal to be, in words."""
        return str(self.by_frequency.meta["signal"])

    @property
    def best(self) -> Table:
        """The row of the lowest limit."""
        return self.by_frequency[int(np.argmin(self.by_frequency["h_limit"]))]


def upper_limits(
    posterior: Posterior, rows: Sequence[SpectrumRow], request: Request, stages: Stages
) -> Limits:
    """At each of the ``rows``, and over the sky at the chosen or most sensitive frequency."""
    model, table = posterior.model, partial(_table, posterior.model, request)

    def of_row(row: SpectrumRow) -> UpperLimit:
        limit = row.posterior.upper_limit(LEVEL)
        bar.update()
        return limit

    with progress_bar("upper limits" if stages.progress else None, len(rows)) as bar:
        by_frequency = table(thread_map(of_row, rows), row_columns(rows))
    # A row that holds a signal says little of the array's sensitivity.
    has_signal = [row.log_bayes_factor >= EVIDENCE_THRESHOLD for row in rows]
    best = np.lexsort([by_frequency["h_limit"], has_signal, by_frequency["blind"]])[0]
    frequency = request.limit_frequency or rows[best].frequency
    nearest = min(rows, key=lambda row: abs(row.frequency - frequency))
    there = replace(
        nearest.posterior, prior=nearest.posterior.prior.with_values(frequency=frequency)
    )
    each = _one_a_bin(rows, request.is_range, model.array.span) if request.all_sky_limits else []
    asked = [nearest._replace(posterior=there), *each]
    of_sky = model.with_signal(WITH_PULSAR_TERMS) if model.signal == ECCENTRIC else model
    table, mapped = partial(_table, of_sky, request), replace(posterior, model=of_sky)
    ra, dec, found = (posterior if of_sky is model else mapped).limits_over_sky(
        asked, LEVEL, stages, request.seed
    )
    sky = {"ra": np.degrees(ra), "dec": np.degrees(dec)}
    over_sky, everywhere = table(found[:1], sky, frequency), None
    over_sky.meta["frequency"] = frequency
    if each:
        columns = {name: one.repeat(len(ra)) for name, one in row_columns(each).items()}
        columns |= {
            name: np.tile(one, len(each))
            for name, one in {"pixel": np.arange(len(ra)), **sky}.items()
        }
        everywhere = table(found[1:], columns)
    pulsar_term = model.signal.settings["pulsar_term"]
    masses = sorted({*CHIRP_MASSES, request.chirp_mass})
    is_unmodelled = partial(model.signal.is_unmodelled, model.window)
    is_seen = np.array(has_signal) & (posterior.log_bayes_factor >= EVIDENCE_THRESHOLD)
    return Limits(
        by_frequency,
        over_sky,
        frequency,
        request.chirp_mass,
        pulsar_term,
        everywhere,
        horizon_table(by_frequency, everywhere, masses, is_unmodelled, is_seen),
        sky_horizon_table(over_sky, masses, partial(of_sky.signal.is_unmodelled, model.window)),
    )


def _table(
    model: Model[CircularBinary],
    request: Request,
    parts: Sequence[UpperLimit],
    columns: Mapping[str, Array],
    frequency: float | None = None,
) -> Table:
    """The ``parts`` end to end, beside some ``columns``, which have any ``frequency`` not given."""
    amplitude, set_by_prior, error, is_rough = (
        None if each[0] is None else np.hstack(each) for each in zip(*parts, strict=True)
    )
    assert amplitude is not None
    at, mass = frequency or columns["frequency"], request.chirp_mass
    is_unmodelled = model.signal.is_unmodelled(model.window, mass, at)
    found = {
        "h_limit": amplitude / 2,
        "h_limit_error": None if error is None else error / 2,
        "set_by_prior": set_by_prior,
        "rough": is_rough,
        "distance": np.where(is_unmodelled, np.nan, binary_distance(mass, amplitude, at)),
    }
    meta = {
        "signal": model.signal.terms_in_words,
        "level": LEVEL,
        "prior": str(AmplitudePrior.flat(0.0, request.prior.maximum)),
        "chirp_mass": mass,
    }
    known = {name: one for name, one in found.items() if one is not None}
    return described_table({**columns, **known}, _COLUMNS, meta)


def _one_a_bin(rows: Sequence[SpectrumRow], is_range: bool, span: float) -> list[SpectrumRow]:
    """Of a grid across a range, only the rows nearest to whole numbers of cycles in the span."""
    if not is_range or rows[0].bounds[1] > rows[0].bounds[0]:
        return list(rows)
    cycles = span * np.array([row.frequency for row in rows])
    return [
        rows[k] for k in np.unique(np.abs(cycles - np.unique(cycles.round())[:, None]).argmin(1))
    ]


def rough_limits(limits: Limits | None) -> list[str]:
    """A warning, if many of the limits over the sky rest on few draws."""
    tables = [] if limits is None else [limits.over_sky, limits.by_frequency_and_pixel]
    flags = [
        flag for table in tables if table and "rough" in table.colnames for flag in table["rough"]
    ]
    if sum(flags) <= _NOTABLE_SHARE * len(flags):
        return []
    return [
        f"the limits over the sky rest on few draws in {sum(flags):,} of {len(flags):,} cases, "
        "which are flagged as rough"
    ]
