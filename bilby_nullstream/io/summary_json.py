"""Results as strict, versioned JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream._version import __version__

FORMAT_VERSION = 1


def write_json(record: Any, path: PathLike, command_line: str | None = None) -> None:
    """Write a record or a mapping, with the versions and the command that made it."""
    stamp = {"package_version": __version__, "command_line": command_line}
    content = {"format_version": FORMAT_VERSION, **plain(record), **stamp}
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", "utf-8")


def read_json(path: PathLike) -> dict[str, Any]:
    """Read what :func:`write_json` wrote."""
    try:
        content = json.loads(Path(path).read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not whole JSON: {error}") from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: its format has version {version}, and this release reads {FORMAT_VERSION}"
        )
    return dict(content)


def plain(value: Any) -> Any:
    """Built-in types only, which any parser reads. A number that is not finite becomes None."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value
