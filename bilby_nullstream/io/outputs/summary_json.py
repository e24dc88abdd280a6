"""Results as strict, versioned JSON."""

import json
from pathlib import Path
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream._plain import plain
from bilby_nullstream._version import __version__

FORMAT_VERSION = 1


def write_json(record: Any, path: PathLike, command_line: str | None = None) -> None:
    """Write a record or a mapping, with the versions and the command. NaN and ∞ become null."""
    stamp = {"package_version": __version__, "command_line": command_line}
    content = {"format_version": FORMAT_VERSION, **plain(record), **stamp}
    strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(strict, indent=2) + "\n", "utf-8")


def read_json(path: Path) -> dict[str, Any] | None:
    """What :func:`write_json` wrote, or None for JSON of another kind, such as noise.json."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not a whole JSON file: {error}") from error
    if not (isinstance(content, dict) and "package_version" in content):
        return None
    if content.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path}: needs a newer bilby_nullstream than {__version__}")
    return content
