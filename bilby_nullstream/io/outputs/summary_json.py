"""Results as strict, versioned JSON."""

import json
from typing import Any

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
