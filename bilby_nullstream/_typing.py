"""Shorthands for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Numbers = float | Array
Seed = int | np.random.SeedSequence | np.random.Generator | None
