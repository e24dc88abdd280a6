"""Arguments that may be astropy quantities, as plain numbers in the package's units."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from bilby_nullstream._errors import InputError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def in_unit(value: Any, unit: str, name: str) -> Any:
    """A quantity, or each of a tuple or list of them, as numbers in ``unit``.

    Plain numbers are in that unit already, and like None they are returned as they are. ``name`` is
    the argument's, for the error.
    """
    if isinstance(value, tuple | list):
        if not any(_is_quantity(item) for item in value):
            return value
        items = [in_unit(item, unit, name) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if not _is_quantity(value):
        return value
    try:
        numbers = getattr(value, "quantity", value).to_value(unit)
    except (TypeError, ValueError) as error:
        given = str(value.unit) or "no unit"
        raise InputError(f"{name} is in {given}, which does not convert to {unit}") from error
    tidy = _tidy if unit != "rad" else float
    if getattr(numbers, "ndim", 0) == 0:
        return tidy(numbers)
    if numbers.shape == (2,):  # a range
        numbers = numbers.astype(float)
        numbers[:] = [tidy(end) for end in numbers]
    return numbers


def takes_quantities(
    **units: str,
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """Decorate a function, so that each argument named here reaches it as numbers in its unit."""

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        names = list(inspect.signature(function).parameters)
        assert units.keys() <= set(names), f"{function.__name__} lacks one of {list(units)}"

        def plain(name: str, value: Any) -> Any:
            return in_unit(value, units[name], name) if name in units else value

        @functools.wraps(function)
        def converting(*args: Any, **kwargs: Any) -> _Returned:
            leading = [plain(name, value) for name, value in zip(names, args, strict=False)]
            named = {name: plain(name, value) for name, value in kwargs.items()}
            return function(*leading, *args[len(names) :], **named)

        return converting

    return decorate


def convert_fields(record: Any, **units: str) -> None:
    """In a frozen dataclass's ``__post_init__``: make these fields plain numbers in their units."""
    for name, unit in units.items():
        object.__setattr__(record, name, in_unit(getattr(record, name), unit, name))


def radians_of(position: Any) -> tuple[float, float] | None:
    """ICRS (ra, dec) in radians, from a ``SkyCoord`` or any pair of angles or of radians."""
    if position is None:
        return None
    if hasattr(position, "icrs"):
        position = (position.icrs.ra, position.icrs.dec)
    try:
        ra, dec = (float(angle) for angle in in_unit(position, "rad", "position"))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"position is (ra, dec) or one SkyCoord, not {position!r}") from error
    return ra, dec


def _tidy(number: float) -> float:
    """So that 8 nHz is 8e-9, and not a number one bit away from it."""
    return float(f"{number:.15g}")


def _is_quantity(value: Any) -> bool:
    """Also a table's column that has a unit. Astropy is slow to import, so it is not asked."""
    converts = hasattr(value, "to_value") or hasattr(type(value), "quantity")
    return converts and getattr(value, "unit", None) is not None
