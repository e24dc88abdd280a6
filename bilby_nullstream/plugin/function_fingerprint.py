"""A hash of a user's function, which changes when its values could."""

import inspect
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

from bilby_nullstream.data.fingerprint import fingerprint


def function_fingerprint(function: Any, *more: Any) -> str:
    """Covers its code, its defaults, and the variables and its own module's functions that it uses.

    An object with no stable repr gives a new hash each time, which errs on the safe side.
    """
    plain = function.func if isinstance(function, partial) else function
    return fingerprint(_described(function, getattr(plain, "__module__", None), set()), *more)


def _described(value: Any, module: str | None, seen: set[int]) -> Any:
    def described(parts: Any) -> list[Any]:
        return [_described(part, module, seen) for part in parts]

    if isinstance(value, partial):
        return described([value.func, *value.args, *value.keywords, *value.keywords.values()])
    if inspect.ismethod(value):
        return described([value.__func__, value.__self__])
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, described(value.co_consts)]
    if isinstance(value, frozenset):  # a constant whose order changes from run to run
        return sorted(map(repr, value))
    if not isinstance(value, FunctionType):
        return value
    if value.__module__ != module or id(value) in seen:
        return [value.__module__, value.__qualname__]
    seen.add(id(value))
    names = sorted(_names_in(value.__code__) & value.__globals__.keys())
    cells = [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
    defaults = [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
    return described([value.__code__, *defaults, *cells, *map(value.__globals__.get, names)])


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)
