"""A hash of a user's function, which changes when its values could."""

import dataclasses
import inspect
import pickle
import secrets
from collections.abc import Mapping
from functools import partial
from numbers import Number
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from bilby_nullstream.data.fingerprint import fingerprint


def function_fingerprint(function: Any, *more: Any) -> str:
    """Covers its code, its defaults, and the variables and its own module's functions that it uses.

    Other objects count by their pickles, since a repr may leave values out. One that cannot be
    pickled gives a new hash each time, which errs on the safe side.
    """
    plain = function.func if isinstance(function, partial) else function
    return fingerprint(_described([function, *more], getattr(plain, "__module__", None), {}))


def _described(value: Any, module: str | None, seen: dict[int, Any]) -> Any:
    def described(parts: Any) -> list[Any]:
        return [_described(part, module, seen) for part in parts]

    if isinstance(value, partial):
        return described([value.func, *value.args, *value.keywords, *value.keywords.values()])
    if inspect.ismethod(value):
        return described([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, described(value.co_consts)]
    if isinstance(value, set | frozenset):  # whose order changes from run to run
        return sorted(map(fingerprint, described(value)))
    if value is None or isinstance(value, Number | str | bytes):
        return value
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, FunctionType | type) and value.__module__ != module:
        return [value.__module__, value.__qualname__]
    if id(value) in seen:
        return list(seen).index(id(value))
    seen[id(value)] = value  # kept alive, so that no other object takes its id
    if isinstance(value, list | tuple):
        return described(value)
    if isinstance(value, Mapping):
        return described([*value, *value.values()])
    if isinstance(value, type):
        own = [
            member
            for name, member in vars(value).items()
            if isinstance(member, FunctionType | property | staticmethod | classmethod)
            or not (name.startswith("_") or hasattr(member, "__get__"))
        ]
        return [value.__qualname__, *described([*value.__bases__, *own])]
    if isinstance(value, property | staticmethod | classmethod):
        return described([getattr(value, "fget", None) or getattr(value, "__func__", None)])
    if dataclasses.is_dataclass(value):
        return described(
            [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
        )
    if not isinstance(value, FunctionType):
        # A compiled or cached function counts by the one that it wraps.
        if wrapped := getattr(value, "__wrapped__", None):
            return described([wrapped])
        return [*described([type(value)]), _pickled(value)]
    names = sorted(_names_in(value.__code__) & value.__globals__.keys())
    cells = [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    return described([value.__code__, *defaults, *cells, *map(value.__globals__.get, names)])


def _pickled(value: Any) -> bytes:
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return secrets.token_bytes(16)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)
