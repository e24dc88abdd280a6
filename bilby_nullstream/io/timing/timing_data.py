"""What every reader of timing data returns, and the rules that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import Mending, PulsarArray
from bilby_nullstream.data.names import degrees_from_name
from bilby_nullstream.data.noise_model import NoiseModel
from bilby_nullstream.data.pulsar import Distance, Pulsar, quadratic_design
from bilby_nullstream.data.source import Injected
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.physics.antenna import sky_angles
from bilby_nullstream.physics.astrometry import astrometric_design
from bilby_nullstream.physics.constants import DAY

BACKEND_FLAGS = ("group", "g", "sys", "i", "f", "fe", "be")
TIMING_MODELS = ("full", "spin")

_ARCMINUTE = np.radians(1 / 60)
_PLACEHOLDER_DISTANCE = (1.0, 0.2)  # what enterprise writes when it knows none
_LARGEST_TYPICAL_ERROR = 0.01  # seconds


@dataclass(frozen=True)
class TimingData:
    """One pulsar as its file has it.

    Its noise is either in ``noise_dictionary``, not yet translated, or, if ``has_noise_model``,
    in the pulsar. ``bare`` is the pulsar as it was before its par file's noise model went in,
    and ``noise_notes`` holds the remarks that matter only if that model is used. ``parallax`` is
    its par file's. One that ``keeps_distance`` gets no other unless the user gives it.
    ``mending`` is that of the array which it was in. If that is in memory, it is the ``array``,
    and ``noise_draws`` has the pulsar's model in each of its draws.
    """

    pulsar: Pulsar
    source: str
    noise_dictionary: Mapping[str, Any] = field(default_factory=dict)
    has_noise_model: bool = False
    simulated: bool = False
    reference_time: float | None = None
    bare: Pulsar | None = None
    noise_notes: Notes = field(default_factory=Notes)
    parallax: Distance | None = None
    keeps_distance: bool = False
    mending: Mending = field(default_factory=Mending)
    array: PulsarArray | None = None
    noise_draws: Sequence[NoiseModel] = ()
    injected: Sequence[Injected] = ()


def sky_position(name: str, fixed: Any, moving: Array | None, notes: Notes) -> tuple[float, float]:
    """RA and Dec from enterprise's ``pos``, or from its ``pos_t`` where the two disagree.

    An old fault in converting B1950 coordinates left some ``pos`` half a degree off.
    """
    vector = np.asarray(fixed, float)
    if vector.shape != (3,) or not abs(np.linalg.norm(vector) - 1) < 1e-3:
        raise InputError(f"{name}: the position is not a unit vector")
    ra, dec = map(float, sky_angles(vector))
    if moving is None or not np.size(moving):
        return ra, dec
    middle = moving[len(moving) // 2]
    if not abs(np.linalg.norm(middle) - 1) < 1e-3 or np.linalg.norm(middle - vector) < _ARCMINUTE:
        return ra, dec
    other_ra, other_dec = map(float, sky_angles(middle))
    if (degrees_from_name(name, other_ra, other_dec) or 0) > 1 + (
        degrees_from_name(name, ra, dec) or 0
    ):
        notes.add("pos_t disagrees with both pos and the name, so pos was used", name)
        return ra, dec
    notes.add("pos is over an arcminute from pos_t, so pos_t was used", name)
    return other_ra, other_dec


def known_distance(pdist: Any) -> Distance | None:
    """A distance in enterprise's form, unless it is missing or its placeholder."""
    if pdist is None:
        return None
    mean, sigma = map(float, pdist)
    return None if (mean, sigma) == _PLACEHOLDER_DISTANCE or not mean > 0 else Distance(mean, sigma)


def backends_from_flags(flags: Mapping[str, Array], count: int) -> Array:
    """Each TOA's backend as enterprise names it: the first of group, g, sys, i, f and fe_be."""
    backends = np.full(count, "")
    if "fe" in flags and "be" in flags:
        joined = np.char.add(np.char.add(flags["fe"], "_"), flags["be"])
        backends = np.where((flags["fe"] != "") & (flags["be"] != ""), joined, backends)
    for flag in ("f", "i", "sys", "g", "group"):
        if flag in flags:
            backends = np.where(flags[flag] != "", flags[flag], backends)
    return backends


def with_timing_model(pulsar: Pulsar, notes: Notes, stated: str | None = None) -> Pulsar:
    """The pulsar with the terms of one of ``TIMING_MODELS`` added to its design matrix.

    If its file states no model and has no matrix, it gets the terms that every timing fit removes.
    """
    if stated is None and pulsar.design_matrix.size:
        return pulsar
    columns = quadratic_design(pulsar.toas)
    if stated != "spin":
        full = np.hstack([columns, astrometric_design(pulsar.toas, pulsar.ra, pulsar.dec)])
        if stated or len(np.unique(pulsar.toas // DAY)) > full.shape[1]:
            columns, remark = full, "so spin, position, proper motion and parallax were"
        else:
            remark = "and too few days of data to have fitted astrometry, so only a quadratic was"
        if not stated:
            notes.add(f"there is no design matrix, {remark} marginalised", pulsar.name)
    return replace(pulsar, design_matrix=np.hstack([columns, pulsar.design_matrix]))


def removes_spin(pulsar: Pulsar) -> bool:
    """Whether the design matrix takes out a quadratic, as the fit of a phase, F0 and F1 does."""
    design, quadratic = pulsar.design_matrix, np.linalg.qr(quadratic_design(pulsar.toas))[0]
    sizes = np.sqrt(np.einsum("ij,ij->j", design, design))
    sizes[sizes == 0] = 1
    # Three columns usually are the quadratic, which saves a fit of them all.
    inside = quadratic.T @ design / sizes
    for columns in (np.linalg.norm(inside, axis=0) > 1 - 1e-6, slice(None)):
        unit = design[:, columns] / sizes[columns]
        left = quadratic - unit @ np.linalg.lstsq(unit, quadratic, rcond=None)[0]
        if np.linalg.norm(left) < 0.01:
            return True
    return False


def check_units(pulsar: Pulsar) -> None:
    """Refuse numbers that cannot be the seconds that their format promises."""
    if np.median(pulsar.errors) > _LARGEST_TYPICAL_ERROR:
        raise InputError(
            f"{pulsar.name}: a typical error of {np.median(pulsar.errors):.3g} s is past the limit "
            f"of {_LARGEST_TYPICAL_ERROR} s. Are the errors in microseconds? If not, it is too "
            "coarsely timed to add anything"
        )
    if 1 < pulsar.span < DAY and 3e4 < pulsar.toas.min() < 1e5:
        raise InputError(f"{pulsar.name}: the TOAs look like days, but must be MJD × 86400")
    if np.abs(pulsar.toas).max() > 1e11 or np.abs(pulsar.residuals).max() > 1e3:
        raise InputError(f"{pulsar.name}: a TOA or a residual is far too large to be in seconds")
