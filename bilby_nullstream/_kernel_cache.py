"""Compiled kernels on disk, which are used only by the very source that made them.

numba's own cache watches just a kernel's file, though the kernel holds functions and constants from
others. It also numbers its files in an index, which two processes can make point at the wrong code.
Here a file's name says all that it depends on, and it is written whole, so no lock is needed.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import atomic_path
from bilby_nullstream._progress import before_compiling

_SUFFIX = ".kernel"
_CACHE_SUFFIXES = (_SUFFIX, ".nbi", ".nbc")  # numba's own are never current


def keep_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Give a dispatcher its cache, if there is a source to watch and a place to write."""
    package = sys.modules[function.__module__.partition(".")[0]]
    with suppress(OSError, RuntimeError):
        if hasattr(package, "__path__") and (root := Path(package.__path__[0])).is_dir():
            dispatcher._cache = _PackageCache(function, root)


def marker(name: str) -> Path | None:
    """The path of a file that lasts as long as the kernels do, or None if they cannot be kept."""
    with suppress(OSError, RuntimeError):
        source = _imported_digest(Path(__file__).parent)
        return Path(FunctionCache(marker).cache_path, f"{name}.{source}{_SUFFIX}")
    return None


def _source_digest(root: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(root.rglob("[!.]*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


_imported_digest = cache(_source_digest)


class _PackageCache(FunctionCache):
    """numba chooses the folder, and turns a kernel into bytes and back."""

    def __init__(self, function: Callable[..., Any], root: Path) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), function, root)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba's own would first import the whole compiler, which compiled code does not need.
        rtsys.initialize(target_context)
        if (found := self._loaded(sig, target_context)) is None and before_compiling:
            before_compiling[-1](f"{self._py_func.__module__}.{self._py_func.__name__}")
            found = self._loaded(sig, target_context)
        return found

    def _loaded(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # a file that is missing or damaged in any way is compiled again
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, InputError):
            super().save_overload(sig, data)


class _Files:
    """One file for each ``key``, which holds the argument types and the processor's features."""

    def __init__(self, folder: Path, function: Callable[..., Any], root: Path) -> None:
        self._folder, self._function, self._root = folder, function, root
        self._source = _imported_digest(root)

    def _path(self, key: Any) -> Path:
        versions = sys.implementation.cache_tag, numba.__version__, np.__version__
        identity = self._function.__module__, self._function.__code__.co_firstlineno, key, versions
        variant = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
        return self._folder / f"{self._function.__name__}.{variant}.{self._source}{_SUFFIX}"

    def load(self, key: Any) -> Any:
        saved_key, data = pickle.loads(self._path(key).read_bytes())
        return data if saved_key == key else None

    def save(self, key: Any, data: Any) -> None:
        if _source_digest(self._root) != self._source:
            return  # it was edited or upgraded under this process, which may hold parts of both
        for path in self._folder.iterdir():
            if path.suffix in _CACHE_SUFFIXES and not path.name.endswith(self._source + _SUFFIX):
                with suppress(OSError):
                    path.unlink()
        with atomic_path(self._path(key)) as scratch:
            scratch.write_bytes(dumps((key, data)))

    def flush(self) -> None:
        """Nothing here can be out of date."""
