"""NANOGrav's HDF5 derivative files."""

from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import h5py
import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables import units
from bilby_nullstream.io.timing.enterprise_pulsar import NOISE_FLAGS, read_enterprise_pulsar
from bilby_nullstream.io.timing.timing_data import BACKEND_FLAGS, TimingData
from bilby_nullstream.physics.antenna import unit_vector

_REQUIRED = ("Name", "RAJ", "DECJ", "TOAs in seconds", "TOA uncertainties", "Residuals")
_MOVING_POSITION = "Pulsar sky position as a function of time"
_LONGEST_TEXT = 1000


def read_hdf5(path: Path, notes: Notes) -> TimingData:
    """One pulsar, in the units that the file states."""
    faults = (RuntimeError, AttributeError)
    with reading(path, "a pulsar's HDF5 file", *faults), h5py.File(path, "r") as file:
        for key in _REQUIRED:
            if key not in file:
                raise InputError(f"is not a pulsar's HDF5 file: it has no dataset {key!r}")
        count = file["TOAs in seconds"].size
        parameters = file["Design matrix"].shape[-1] if "Design matrix" in file else 0
        check_size(str(path), count, parameters)
        ra, dec = (_numbers(file, key, 1, units.RADIANS).item() for key in ("RAJ", "DECJ"))
        wanted = (*BACKEND_FLAGS, *NOISE_FLAGS, "pp_dm")
        present = [flag for flag in wanted if flag in file.get("Flags", ())]
        psr = SimpleNamespace(
            name=_text(file["Name"], 1)[0],
            pos=unit_vector(ra, dec),
            pos_t=_numbers(file, _MOVING_POSITION, 3 * count),
            toas=_numbers(file, "TOAs in seconds", count, units.SECONDS),
            residuals=_numbers(file, "Residuals", count, units.SECONDS),
            toaerrs=_numbers(file, "TOA uncertainties", count, units.SECONDS),
            freqs=_numbers(file, "Radio frequencies", count, units.MEGAHERTZ),
            flags={flag: _text(file["Flags"][flag], count) for flag in present},
            Mmat=_numbers(file, "Design matrix", count * parameters),
            pdist=_numbers(file, "Estimated distance", 2, units.KILOPARSECS),
        )
        return read_enterprise_pulsar(psr, notes, str(path))


def _values(dataset: Any, size: int) -> Array:
    """A dataset's values, once it is known not to be huge."""
    if dataset.size != size or dataset.dtype.itemsize > _LONGEST_TEXT:
        raise InputError(f"{dataset.name[1:]!r} has shape {dataset.shape}, not {size} values")
    return np.asarray(dataset[()])


def _numbers(file: Any, key: str, size: int, sizes: Mapping[str, float] | None = None) -> Array:
    if key not in file:
        return np.empty(0)
    values = _values(file[key], size).astype(float, copy=False)
    stated = file[key].attrs.get("units") if sizes else None
    if sizes is None or stated is None:
        return values
    stated = stated.decode() if isinstance(stated, bytes) else str(stated)
    if (unit := units.unit_name(stated) or stated) not in sizes:
        raise InputError(f"{key!r} is in {stated!r}, which is not one of {', '.join(sizes)}")
    return values * sizes[unit]


def _text(dataset: Any, size: int) -> Array:
    items = _values(dataset, size).ravel().tolist()
    return np.array([item.decode() if isinstance(item, bytes) else item for item in items], str)
