"""NANOGrav's HDF5 derivative files."""

from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data import cache
from bilby_nullstream.data.design import PackedDesign
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables import units
from bilby_nullstream.io.timing.enterprise_pulsar import NOISE_FLAGS, read_enterprise_pulsar
from bilby_nullstream.io.timing.labels import labelled
from bilby_nullstream.io.timing.timing_data import BACKEND_FLAGS, TimingData
from bilby_nullstream.physics.antenna import unit_vector

_REQUIRED = ("Name", "RAJ", "DECJ", "TOAs in seconds", "TOA uncertainties", "Residuals")
_MOVING_POSITION = "Pulsar sky position as a function of time"
_LONGEST_TEXT = 1000
_LEAST_TOAS_TO_KEEP = 1000


def read_hdf5(path: Path, notes: Notes) -> TimingData:
    """One pulsar, in the units that the file states."""
    # Nearly all of a large file's time goes to inflating the zeros of its design matrix.
    key = cache.code_digest("io"), "HDF5 file", cache.files_digest([path])
    with reading(path, "a pulsar's HDF5 file", RuntimeError, AttributeError):
        if not (entry := cache.load(key)):
            record, arrays, is_whole = _contents(path)
            if is_whole and arrays["toas"].size >= _LEAST_TOAS_TO_KEEP:
                cache.save(key, record, **arrays)
            entry = record, arrays
        (name, labels), arrays = entry
        flags = {flag: np.array(own, str)[arrays.pop(f"-{flag}")] for flag, own in labels.items()}
        if "dense" in arrays:
            arrays["Mmat"] = PackedDesign(*map(arrays.pop, PackedDesign._fields)).unpacked()
        psr = SimpleNamespace(name=name, flags=flags, **arrays)
        return read_enterprise_pulsar(psr, notes, str(path))


def _contents(path: Path) -> tuple[Any, dict[str, Array], bool]:
    """The name and the flags' labels, the arrays, and whether none of them is in another file."""
    import h5py

    with h5py.File(path, "r") as file:
        for key in _REQUIRED:
            if key not in file:
                raise InputError(f"is not a pulsar's HDF5 file: it has no dataset {key!r}")
        count = file["TOAs in seconds"].size
        parameters = file["Design matrix"].shape[-1] if "Design matrix" in file else 0
        check_size(str(path), count, parameters)
        ra, dec = (_numbers(file, key, 1, units.RADIANS).item() for key in ("RAJ", "DECJ"))
        arrays = {
            "pos": unit_vector(ra, dec),
            "pos_t": _numbers(file, _MOVING_POSITION, 3 * count),
            "toas": _numbers(file, "TOAs in seconds", count, units.SECONDS),
            "residuals": _numbers(file, "Residuals", count, units.SECONDS),
            "toaerrs": _numbers(file, "TOA uncertainties", count, units.SECONDS),
            "freqs": _numbers(file, "Radio frequencies", count, units.MEGAHERTZ),
            "Mmat": _numbers(file, "Design matrix", count * parameters),
            "pdist": _numbers(file, "Estimated distance", 2, units.KILOPARSECS),
        }
        if arrays["Mmat"].ndim == 2 and count >= _LEAST_TOAS_TO_KEEP:
            arrays |= PackedDesign.of(arrays.pop("Mmat"))._asdict()
        labels = {}
        for flag in (*BACKEND_FLAGS, *NOISE_FLAGS, "pp_dm"):
            if flag in file.get("Flags", ()):
                labels[flag], arrays[f"-{flag}"] = _text(file["Flags"][flag], count)
        is_whole = not (
            file.visititems_links(lambda _, link: isinstance(link, h5py.ExternalLink) or None)
            or file.visititems(lambda _, x: _is_elsewhere(x) or None)
        )
        return (_text(file["Name"], 1)[0][0], labels), arrays, is_whole


def _is_elsewhere(item: Any) -> bool:
    return bool(getattr(item, "external", None) or getattr(item, "is_virtual", False))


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


def _text(dataset: Any, size: int) -> tuple[list[str], Array]:
    labels, places = labelled(_values(dataset, size).ravel().tolist())
    return [one.decode() if isinstance(one, bytes) else str(one) for one in labels], places
