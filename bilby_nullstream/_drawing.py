"""Figures that remember the call that drew them, so that a saved result can draw them again."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec
from weakref import WeakKeyDictionary

from bilby_nullstream._text import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Arguments = ParamSpec("Arguments")


class Recipe(NamedTuple):
    """A :func:`drawing`, as ``module.name`` within this package, and its arguments by name."""

    function: str
    arguments: Mapping[str, Any]

    def draw(self) -> Figure:
        """The name may come from a user's file, so nothing but a drawing is ever called."""
        if re.fullmatch(r"([a-z]\w*\.)+\w+", self.function):
            import_module(f"{__package__}.{self.function.rpartition('.')[0]}")
        return _DRAWINGS[self.function](**self.arguments)


_DRAWINGS: dict[str, Callable[..., Figure]] = {}
_RECIPES: WeakKeyDictionary[Figure, Recipe] = WeakKeyDictionary()
_HEADLINES: WeakKeyDictionary[Figure, tuple[str, tuple[str, ...]]] = WeakKeyDictionary()


def drawing(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Mark a function that makes one finished figure from data alone.

    Saved results hold its name and its parameters' names, so a new parameter needs a default.
    """
    name = f"{draw.__module__.partition('.')[2]}.{draw.__name__}"

    @wraps(draw)
    def remembered(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        figure = draw(*args, **kwargs)
        _RECIPES[figure] = Recipe(name, inspect.signature(draw).bind(*args, **kwargs).arguments)
        return figure

    _DRAWINGS[name] = remembered
    return remembered


def recipe_of(figure: Figure) -> Recipe | None:
    return _RECIPES.get(figure)


def set_headline(
    figure: Figure, title: str, warnings: Iterable[str], listed_in: str, **style: Any
) -> None:
    """A title, over the number of warnings. Only a caption has room for those whole."""
    doubts = tuple(map(str, warnings))
    _HEADLINES[figure] = title, doubts
    flag = f"\nIt has {counted(len(doubts), 'warning')}, in {listed_in}" if doubts else ""
    figure.suptitle(title + flag, parse_math=False, **style)


def headline_of(figure: Figure) -> tuple[str, tuple[str, ...]]:
    """Its title and its warnings."""
    return _HEADLINES.get(figure, (figure.get_suptitle(), ()))
