"""A short hash that changes whenever anything that a result depends on changes."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def fingerprint(*values: Any) -> str:
    """16 hexadecimal digits, from records, arrays, containers and whatever has a stable repr."""
    digest = hashlib.sha256()
    for piece in _pieces(values):
        digest.update(piece)
    return digest.hexdigest()[:16]


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Notes quote file names, which say nothing about the data.
        fields = dataclasses.fields(value)
        names = [field.name for field in fields if field.name not in ("notes", "warnings")]
        yield from _pieces([type(value).__name__, {name: getattr(value, name) for name in names}])
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple | np.ndarray):
        yield f"[{len(value)}]".encode()
        for part in value:
            yield from _pieces(part)
    else:
        yield f"{value.item() if isinstance(value, np.generic) else value!r};".encode()
