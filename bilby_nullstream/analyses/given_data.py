"""The data of an analysis that takes an array, folders, or the names of public releases."""

import os
from typing import Any

from bilby_nullstream.data.array import PulsarArray, check_array


def as_array(given: Any, progress: bool) -> PulsarArray:
    if not isinstance(given, str | os.PathLike | list | tuple):
        return check_array(given)
    from bilby_nullstream.io.public.fetch import TIMING_RELEASES, on_disk
    from bilby_nullstream.io.read import read_array

    things = given if isinstance(given, list | tuple) else [given]
    return read_array(
        on_disk(x, TIMING_RELEASES, progress) if isinstance(x, str | os.PathLike) else x
        for x in things
    )
