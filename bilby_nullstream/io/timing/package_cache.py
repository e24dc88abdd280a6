"""What a timing package is given and returns, and the cache that saves running it twice."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import atomic_path
from bilby_nullstream._typing import Array
from bilby_nullstream._version import __version__
from bilby_nullstream.io.timing.par_file import ParFile

CACHE_VARIABLE = "BILBY_NULLSTREAM_CACHE"
MAX_CACHE_BYTES = 2_000_000_000

_FORMAT_VERSION = 1
_SUFFIX = ".timing.npz"


class PackageInput(NamedTuple):
    """A timing model, the text of the tim files by name, and any folder of clock files."""

    par: ParFile
    tim_files: Mapping[str, str]
    clock_folder: Path | None


class PackageOutput(NamedTuple):
    """A ``Pulsar``'s series with the TOAs' ``rows`` in the tim file, and the package's warnings."""

    arrays: dict[str, Array]
    messages: list[str]


def files_digest(paths: Iterable[Path]) -> str:
    """A hash of the names and contents of these files, and of all the files in these folders."""
    digest = hashlib.sha256()
    for path in paths:
        for file in sorted(path.rglob("[!.]*")) if path.is_dir() else [path]:
            with suppress(OSError):  # what we cannot read, the package cannot either
                digest.update(os.fsencode(file.name) + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


def cache_key(given: PackageInput, installation: str) -> str:
    """A hash of all that decides the output. ``installation`` stands for the package and clocks."""
    named = map(Path, given.par.words("EPH_FILE", "EPHEM_FILE"))
    outside = files_digest(path for path in named if path.is_file())
    parts = [_FORMAT_VERSION, __version__, installation, given.par.text, given.tim_files, outside]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def cache_folder() -> Path | None:
    """Where entries are kept, or None if the user has turned the cache off."""
    setting = os.environ.get(CACHE_VARIABLE, "").strip()
    if setting.lower() in ("off", "0", "no", "false", "none"):
        return None
    if setting:
        return Path(setting).expanduser()
    import pooch

    return Path(pooch.os_cache("bilby_nullstream")) / "par_and_tim"


def load_entry(key: str) -> PackageOutput | None:
    """The output that was saved under this key, unless it is missing or damaged."""
    if (folder := cache_folder()) is None:
        return None
    path = folder / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip():
                    return None
            file.seek(0)
            with np.load(file, allow_pickle=False) as entry:
                arrays = dict(entry)
        stored_key, names, messages = json.loads(arrays.pop("record").item())
    except Exception:  # zipfile and numpy have many ways to say that a file is damaged
        return None
    if stored_key != key or names != sorted(arrays):
        return None
    with suppress(OSError):
        path.touch()
    return PackageOutput(arrays, messages)


def save_entry(key: str, output: PackageOutput) -> str | None:
    """Save an output, and drop the longest unused past the cache's limit. Returns any obstacle."""
    if (folder := cache_folder()) is None:
        return None
    record = np.array(json.dumps([key, sorted(output.arrays), output.messages]))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(folder / (key + _SUFFIX)) as scratch:
            np.savez(scratch, record=record, **output.arrays)  # type: ignore[arg-type]
    except (OSError, InputError):
        return f"{folder} cannot be written"
    with suppress(OSError):  # another run may be at the same work
        entries = [(path.stat(), path) for path in folder.glob(f"[!.]*{_SUFFIX}")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > MAX_CACHE_BYTES:
                path.unlink()
    return None
