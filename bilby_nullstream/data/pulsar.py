"""One pulsar's timing data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.design import known_of
from bilby_nullstream.data.dm_measurements import DMMeasurements
from bilby_nullstream.data.limits import check_range, check_size
from bilby_nullstream.data.noise_model import NoiseModel, Selection, is_chromatic, selections_of
from bilby_nullstream.physics.constants import REFERENCE_RADIO_MHZ


class Distance(NamedTuple):
    """A pulsar's distance and its standard deviation, in kpc."""

    mean: float
    sigma: float

    @property
    def kind(self) -> str:
        """``"PX"`` for a parallax, ``"DM"`` for a dispersion measure, or else ``""``."""
        return ""


class ParallaxDistance(Distance):
    """1 / ϖ and σ / ϖ², for a parallax of ϖ ± σ mas. It is the parallax whose error is Gaussian."""

    __slots__ = ()
    kind = "PX"


class DispersionDistance(Distance):
    """A model's distance for the dispersion measure. All within ``sigma`` of it are as likely."""

    __slots__ = ()
    kind = "DM"


_DISTANCE_KINDS = {"": Distance, "PX": ParallaxDistance, "DM": DispersionDistance}


def distance_of_kind(mean: float, sigma: float, kind: str = "") -> Distance:
    """A distance and its error in kpc, which are of the kind ``"PX"``, ``"DM"`` or ``""``."""
    if kind not in _DISTANCE_KINDS:
        raise InputError(f"a distance is of the kind PX or DM, not {kind!r}")
    return _DISTANCE_KINDS[kind](mean, sigma)


def not_given() -> Array:
    """The default of an optional column."""
    return np.empty(0)


def quadratic_design(toas: Array) -> Array:
    """The least timing model: phase, spin and spin-down."""
    return np.vander((toas - toas.mean()) / (np.ptp(toas) or 1.0), 3)


def _rows_not_finite(design: Array) -> Array:
    return ~np.all(np.isfinite(design), axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class Pulsar:
    """Timing residuals at any times, in any order, with the noise model that weights them.

    Parameters
    ----------
    name : str
        The pulsar's name.
    ra, dec : float
        Its ICRS position, in radians.
    toas : array
        Barycentric times of arrival, in seconds (MJD × 86400).
    residuals, errors : array
        Each TOA's residual and its stated error, in seconds.
    radio_frequencies : array, optional
        In MHz. By default, 1400.
    backends : array of str, optional
        Each TOA's observing system, by which white noise goes.
    design_matrix : array, TOAs × parameters, optional
        The timing model, whose columns are marginalised. If it is not given, nothing is.
    noise : NoiseModel, optional
        By default, the stated errors alone.
    distance : (float, float) or (float, float, str), optional
        The distance and its error, in kpc. A third entry, ``"PX"`` for a parallax or ``"DM"`` for a
        dispersion measure, shapes its prior, and is kept as ``distance.kind``.
    flags : mapping of str to array of str, optional
        Other labels of each TOA, for a ``Selection`` to choose by. A TOA that lacks a flag has
        ``""``, and one that has it several times has the values joined by spaces.
    ephemeris : str, optional
        The solar system's, with which the residuals were made, such as ``"DE440"``.
    release : str, optional
        The release that these data are from, in an array of several.
    data_sets : list of Pulsar, optional
        From :func:`combine`, for a pulsar that is in several releases. Its series are then theirs,
        end to end. Each has its own ``design_matrix`` and ``noise``, but for the red noise, which
        they share: that is all that the pulsar's ``noise`` holds.
    dm_measurements : DMMeasurements, optional
        Those of wideband TOAs.
    """

    name: str
    ra: float
    dec: float
    toas: Array
    residuals: Array
    errors: Array
    radio_frequencies: Array = field(default_factory=not_given)
    backends: Array = field(default_factory=not_given)
    design_matrix: Array = field(default_factory=not_given)
    noise: NoiseModel = field(default_factory=NoiseModel)
    distance: Distance | None = None
    flags: Mapping[str, Array] = field(default_factory=dict)
    ephemeris: str = ""
    release: str = ""
    data_sets: Sequence["Pulsar"] = ()
    dm_measurements: DMMeasurements | None = None

    def __post_init__(self) -> None:
        count = np.size(self.toas)
        if count == 0:
            raise InputError(f"{self.name}: there are no TOAs")
        check_size(self.name, count, np.size(self.design_matrix) // count)
        self._store("toas", float, (count,))
        self._store("residuals", float, (count,))
        self._store("errors", float, (count,))
        self._store("radio_frequencies", float, (count,), np.full(count, REFERENCE_RADIO_MHZ))
        self._store("backends", str, (count,), np.full(count, ""))
        columns = np.size(self.design_matrix) // count
        self._store("design_matrix", float, (count, columns), np.empty((count, 0)))
        self._store_flags()
        self._check_values()
        self._store_data_sets()
        if self.distance is not None:
            if not isinstance(self.distance, Distance):
                object.__setattr__(self, "distance", distance_of_kind(*self.distance))
            check_range(f"{self.name}: the distance in kpc", self.distance.mean, 1e-3, 1e3)
            check_range(f"{self.name}: the distance's error in kpc", self.distance.sigma, 0, 1e3)

    def _store(
        self, name: str, dtype: type, shape: tuple[int, ...], default: Array | None = None
    ) -> None:
        values: Array = np.asarray(getattr(self, name), dtype)
        if values.size == 0 and default is not None:
            values = default
        if values.shape != shape:
            raise InputError(f"{self.name}: {name} has shape {values.shape}, for {shape[0]} TOAs")
        object.__setattr__(self, name, values)

    def _store_flags(self) -> None:
        flags = {str(flag): np.asarray(values, str) for flag, values in self.flags.items()}
        for flag, values in flags.items():
            if values.shape != self.toas.shape:
                raise InputError(
                    f"{self.name}: flag {flag} has shape {values.shape}, for {len(self.toas)} TOAs"
                )
        for selection in selections_of(self.noise):
            if selection.flag is not None and selection.flag not in flags:
                raise InputError(
                    f"{self.name}: its noise goes by the flag {selection.flag}, which it lacks"
                )
        object.__setattr__(self, "flags", flags)

    def _store_data_sets(self) -> None:
        """Their series become views of the pulsar's, so that new residuals are theirs too."""
        if self.data_sets:
            if self.data_set_rows[-1].stop != len(self.toas):
                raise InputError(f"{self.name}: its TOAs must be those of its data sets")
            red = tuple(law for law in self.noise.power_laws if law.kind == "red")
            own = self.noise.white, self.noise.selected_white, self.noise.dips, self.noise.delays
            if self.design_matrix.size or any(own) or len(red) < len(self.noise.power_laws):
                raise InputError(
                    f"{self.name}: its data sets share only red noise; give a timing model or "
                    "other noise to a release before it is combined"
                )
        series = ("toas", "residuals", "errors", "radio_frequencies")
        views = (
            replace(one, **{name: getattr(self, name)[rows] for name in series})
            for one, rows in zip(self.data_sets, self.data_set_rows, strict=True)
        )
        object.__setattr__(self, "data_sets", tuple(views))

    def _check_values(self) -> None:
        check_range(f"{self.name}: ra in radians", self.ra, -2 * np.pi, 2 * np.pi)
        check_range(f"{self.name}: dec in radians", self.dec, -np.pi / 2, np.pi / 2)
        faults = {
            "a time that is not finite": ~np.isfinite(self.toas),
            "a residual that is not finite": ~np.isfinite(self.residuals),
            "an error that is NaN, infinite or not positive": ~(
                np.isfinite(self.errors) & (self.errors > 0)
            ),
            "a design matrix row that is not finite": known_of(
                self.design_matrix, _rows_not_finite
            ),
        }
        measured, design = self.dm_measurements, self.design_matrix.shape
        if measured and (shape := measured.errors.shape + measured.is_dispersive.shape) != design:
            raise InputError(
                f"{self.name}: its DM measurements are for a design matrix of shape {shape}, "
                f"not {design}"
            )
        if is_chromatic(self.noise) or self.noise.dips or measured:
            faults["a radio frequency that is not positive"] = ~(self.radio_frequencies > 0)
        for fault, rows in faults.items():
            if rows.any():
                raise InputError(f"{self.name}: TOA {rows.argmax() + 1} has {fault}")
        for term in self.noise.extra:
            if len(term.columns) != len(self.toas):
                raise InputError(
                    f"{self.name}: {term.name} has {len(term.columns)} rows, "
                    f"for {len(self.toas)} TOAs"
                )
        noise_columns = sum(2 * law.modes for law in self.noise.power_laws)
        check_size(self.name, len(self.toas), noise_columns)

    @property
    def span(self) -> float:
        """Seconds from the first TOA to the last."""
        return float(np.ptp(self.toas))

    @property
    def data_set_rows(self) -> list[slice]:
        """Where each of the ``data_sets`` is among the pulsar's TOAs."""
        ends = accumulate((len(one.toas) for one in self.data_sets), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    def selected(self, selection: Selection | None) -> Array:
        """Which TOAs a selection chooses.

        Parameters
        ----------
        selection : Selection or None
            None chooses them all.

        Returns
        -------
        array of bool
            One for each TOA.
        """
        rows = np.ones(len(self.toas), bool)
        if selection is None:
            return rows
        if selection.values is not None and selection.flag is None:
            rows = np.isin(self.backends, selection.values)
        elif selection.values is not None and selection.flag is not None:
            labels, label_of = np.unique(self.flags[selection.flag], return_inverse=True)
            wanted = set(selection.values)
            is_wanted = [not wanted.isdisjoint([label, *label.split()]) for label in labels]
            rows = np.array(is_wanted)[label_of]
        ranges = ((self.radio_frequencies, selection.band), (self.toas, selection.times))
        for values, bounds in ranges:
            if bounds is not None:
                rows &= (values >= bounds[0]) & (values <= bounds[1])
        return rows

    def __repr__(self) -> str:
        return f"<Pulsar {self.name}: {len(self.toas)} TOAs>"
