"""A column of text with few different values, such as a flag of every TOA."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

import numpy as np

from bilby_nullstream._typing import Array

_Label = TypeVar("_Label", bound=Hashable)


def labelled(values: Sequence[_Label]) -> tuple[list[_Label], Array]:
    """The different values, and each one's place among them. Sorting text would be far slower."""
    places = {label: place for place, label in enumerate(dict.fromkeys(values))}
    return list(places), np.fromiter(map(places.__getitem__, values), np.int32, len(values))
