"""Noise that has no keys of ours, given as basis columns and their variances."""

import math
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.noise_model import BasisNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.faults import reading, refuse_pickle
from bilby_nullstream.io.noise.noise_dictionary import sort_keys
from bilby_nullstream.io.notes import Notes

_UNUSED = "the extra noise also holds pulsars that are not used"


def with_extra_noise(pulsars: Sequence[Pulsar], given: Any, notes: Notes) -> list[Pulsar]:
    """Add the terms of a .npz file, or of a mapping from names to one or more ``BasisNoise``."""
    is_mapping = isinstance(given, Mapping)
    source = "extra_noise" if is_mapping else given
    faults = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)
    with reading(source, "a .npz file of basis columns", *faults):
        names = [pulsar.name for pulsar in pulsars]
        terms = _from_mapping(given, names, notes) if is_mapping else _load(given, names, notes)
        if not terms:
            raise InputError(f"has no term for any loaded pulsar, such as {names[0]}")
        return [
            replace(p, noise=replace(p.noise, extra=(*p.noise.extra, *terms[p.name])))
            if p.name in terms
            else p
            for p in pulsars
        ]


def _from_mapping(
    given: Mapping[str, Any], names: Sequence[str], notes: Notes
) -> dict[str, list[BasisNoise]]:
    name_of = {canonical_name(name): name for name in names}
    terms: dict[str, list[BasisNoise]] = {}
    for key, value in given.items():
        listed = list(value) if isinstance(value, list | tuple) else [value]
        if not all(isinstance(term, BasisNoise) for term in listed):
            raise InputError(f"{key} must have a BasisNoise(name, columns, variances), or a list")
        if name := name_of.get(canonical_name(key)):
            terms.setdefault(name, []).extend(listed)
        else:
            notes.add(_UNUSED, key)
    return terms


def _load(path: Any, names: Sequence[str], notes: Notes) -> dict[str, list[BasisNoise]]:
    refuse_pickle(Path(path), "save the arrays with numpy.savez")
    with zipfile.ZipFile(path) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        keys = sort_keys(members, names, path)
        notes.add_each(_UNUSED, keys.other_pulsars)
        notes.add_each("extra noise of no pulsar was NOT modelled", keys.common)
        terms: dict[str, list[BasisNoise]] = {}
        for name, entries in keys.by_pulsar.items():
            for term in sorted({key.rpartition("_")[0] for key in entries}):
                pair = [entries.get(f"{term}_{part}") for part in ("columns", "variances")]
                if None in pair:
                    stem = f"{name}_{term or 'TERM'}"
                    raise InputError(f"needs both {stem}_columns and {stem}_variances")
                columns, variances = (_array(archive, str(member)) for member in pair)
                terms.setdefault(name, []).append(BasisNoise(term, columns, variances))
    return terms


def _array(archive: zipfile.ZipFile, member: str) -> Array:
    npy = np.lib.format
    with archive.open(member) as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.kind not in "fiub":
            raise InputError(f"{member} does not hold real numbers")
        check_size(member, shape[0], math.prod(shape[1:]))
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
