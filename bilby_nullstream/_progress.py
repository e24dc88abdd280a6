"""Progress bars on standard error, with the time left."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from bilby_nullstream._errors import is_on_command_line

if TYPE_CHECKING:
    from tqdm import tqdm

_Item = TypeVar("_Item")
_LONG_SECONDS = 2.0

#: The last of these gets the full name of each kernel that is not on disk, and may put it there.
before_compiling: list[Callable[[str], None]] = []


def progress_bar(label: str | None, total: int, done: int = 0, **options: Any) -> "tqdm":
    """A bar that is gentle on log files, where every update takes up room. None shows nothing."""
    from tqdm import tqdm  # only here, since the readers must work without it

    options["mininterval"] = 0.2 if os.isatty(2) else 10
    return tqdm(desc=label, total=total, initial=done, disable=label is None, **options)


def tracked(items: Iterable[_Item], label: str | None, total: int | None = None) -> Iterable[_Item]:
    """The items of work that is usually quick. A command shows a bar once it proves to be long."""
    if label is None or not is_on_command_line():
        return items
    total = len(items) if isinstance(items, Sequence) else total
    return progress_bar(label, total or 0, iterable=items, delay=_LONG_SECONDS, leave=False)
