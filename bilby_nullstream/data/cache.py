"""Slow results that are kept on disk between commands, from parsed files to reduced data.

An entry is plain arrays and JSON with a checksum. ``joblib.Memory`` would unpickle whatever it
found in a folder that may be shared or copied, and would not notice damage.
"""

import functools
import hashlib
import json
import os
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import atomic_path
from bilby_nullstream._typing import Array
from bilby_nullstream._version import __version__
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint

CACHE_VARIABLE = "BILBY_NULLSTREAM_CACHE"
MAX_BYTES, MAX_ENTRIES = 2_000_000_000, 4000
LEAST_TOAS = 20_000

_SUFFIX = ".timing.npz"
_PACKAGE = Path(__file__).parents[1]
_NOISE_LAYERS = ("physics", "data", "sampling", "jobs", "noise")

# Each folder's bytes and entries, as last counted and with what this process has added since.
_contents: dict[Path, tuple[int, int]] = {}
_counting = threading.Lock()


def is_large(array: PulsarArray) -> bool:
    """Whether work on an array's TOAs is slow enough to be worth any files."""
    return sum(len(pulsar.toas) for pulsar in array) >= LEAST_TOAS


def files_digest(paths: Iterable[Path]) -> str:
    """A hash of the names and contents of these files, and of all the files in these folders."""
    digest = hashlib.sha256()
    for path in paths:
        for file in sorted(path.rglob("[!.]*")) if path.is_dir() else [path]:
            with suppress(OSError):  # what we cannot read, a timing package cannot either
                digest.update(os.fsencode(file.name) + hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


@functools.cache
def code_digest(*folders: str) -> str:
    """For a key: a hash of the source of ``noise``, of all below it, and of any more folders."""
    files = [
        path for name in (*_NOISE_LAYERS, *folders) for path in (_PACKAGE / name).rglob("*.py")
    ]
    source = files_digest(sorted([*_PACKAGE.glob("*.py"), *files]))
    return fingerprint(source, np.__version__, scipy.__version__)


def load(key: Any) -> tuple[Any, dict[str, Array]] | None:
    """The record and the arrays that were saved under a key, unless they are missing or damaged."""
    if (path := _path(key)) is None:
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as entry:
            arrays = dict(entry)
        text, checksum = (arrays.pop(name).item() for name in ("record", "checksum"))
    except Exception:  # zipfile and numpy have many ways to say that a file is damaged
        return None
    if checksum != fingerprint(path.name, text, arrays):
        return None
    with suppress(OSError):
        path.touch()
    return json.loads(text), arrays


def save(key: Any, record: Any, **arrays: Any) -> str | None:
    """Save an entry, and drop the longest unused past the cache's limits. Returns any obstacle.

    The key is anything that has a ``fingerprint``, and the record anything that fits JSON.
    """
    if (path := _path(key)) is None:
        return None
    text = json.dumps(record).encode()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as scratch:
            np.savez(scratch, record=text, checksum=fingerprint(path.name, text, arrays), **arrays)
    except (OSError, InputError):
        return f"{path.parent} cannot be written"
    with _counting, suppress(OSError):  # another run may be at the same work
        size, count = _contents.get(path.parent, (MAX_BYTES, MAX_ENTRIES))
        size, count = size + path.stat().st_size, count + 1
        is_full = size > MAX_BYTES or count > MAX_ENTRIES
        _contents[path.parent] = _trimmed(path.parent) if is_full else (size, count)
    return None


def _trimmed(folder: Path) -> tuple[int, int]:
    """The bytes and entries left. A full cache gives up a tenth, to be counted seldom."""
    entries = [(one.stat(), one) for one in folder.glob(f"[!.]*{_SUFFIX}")]
    size, count = sum(status.st_size for status, _ in entries), len(entries)
    if size > MAX_BYTES or count > MAX_ENTRIES:
        for status, one in sorted(entries, key=lambda entry: entry[0].st_mtime):
            if size <= 0.9 * MAX_BYTES and count <= MAX_ENTRIES - MAX_ENTRIES // 10:
                break
            one.unlink()
            size, count = size - status.st_size, count - 1
    return size, count


def _path(key: Any) -> Path | None:
    """An entry's file, or None if the user has turned the cache off."""
    folder = os.environ.get(CACHE_VARIABLE, "").strip()
    if folder.lower() in ("off", "0", "no", "false", "none"):
        return None
    if not folder:
        import pooch

        folder = pooch.os_cache("bilby_nullstream") / "par_and_tim"
    return Path(folder).expanduser() / (fingerprint(__version__, key) + _SUFFIX)
