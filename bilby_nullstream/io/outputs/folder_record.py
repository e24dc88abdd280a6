"""A folder's record of the runs that were saved in it, with a digest of each of their files.

A file is ours only while it is listed and has its digest. The record is never trusted further than
that: anyone may have edited it.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

RECORD = ".bilby_nullstream.json"
FORMAT_VERSION = 1

# In a folder with no record, these are known by the stamp within them, and a table by its kind.
_STAMPED = (
    *("summary.json", "analysis.json", "validation.json", "report.html"),
    *("skymap.fits", "horizon.fits", "moc_50.fits", "moc_90.fits", "draws.ecsv"),
)
_STAMP = rb"package_version|CREATOR = 'bilby_nullstream"
_MAY_BE_STAMPED = (".ecsv", ".json", ".npz", ".fits", ".html")
# A figure has no stamp. It has a stamped namesake, or else the summary has the key given here.
_FIGURES_OF_THE_SUMMARY = {"background.png": b"background_posterior", "corner.png": b"result_file"}


class Run(NamedTuple):
    """One saved result. ``files`` maps each path within the folder to the digest of its bytes.

    Runs on the same data have the same ``data``, if it is known.
    """

    command_line: str | None
    data: str | None
    files: dict[str, str]

    def only(self, names: Iterable[str]) -> "Run":
        return self._replace(files={name: self.files[name] for name in sorted(names)})


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_record(runs: Iterable[Run], path: Path) -> None:
    content = {"format_version": FORMAT_VERSION, "runs": [run._asdict() for run in runs]}
    path.write_text(json.dumps(content, indent=2) + "\n", "utf-8")


def listed_runs(folder: Path) -> list[Run] | None:
    """What the record says, or None if the folder has none that can be read."""
    try:
        content = json.loads((folder / RECORD).read_bytes())
        runs = [Run(**one) for one in content["runs"]]
        is_sound = all(
            isinstance(run.command_line, str | None)
            and isinstance(run.data, str | None)
            and isinstance(run.files, dict)
            for run in runs
        )
        return runs if is_sound and content["format_version"] == FORMAT_VERSION else None
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None


def saved_runs(folder: Path) -> list[Run]:
    """The runs in a folder, each with those of its files that are still as we wrote them."""
    runs = listed_runs(folder)
    if runs is None:
        runs = [Run(None, "unrecorded", {name: digest(folder / name) for name in _stamped(folder)})]
    runs = [_unchanged(run, folder) for run in runs]
    return [run for run in runs if run.files]


def files_by_run(folder: Path) -> list[list[str]]:
    """The names of each run's files, changed or not. With no record, all pass for one run's."""
    if (runs := listed_runs(folder)) is not None:
        return [list(run.files) for run in runs]
    names = sorted(path.name for path in folder.glob("[!.]*"))
    stamped = [name for name in names if name.endswith(_MAY_BE_STAMPED)]
    found = [name for name in stamped if _holds(folder, name, _STAMP)]
    pictures = [name for name in names if found and name.endswith(".png")]
    return [[*found, *(name for name in pictures if _holds(folder, name, b"Matplotlib"))]]


def is_plain_file(folder: Path, name: str) -> bool:
    """Whether it is a file within the folder, reached through no link and no parent folder."""
    path = folder.resolve() / name
    with suppress(OSError, ValueError, RuntimeError):
        is_within = path.is_relative_to(folder.resolve()) and path.resolve() == path
        return (
            is_within and path.relative_to(folder.resolve()).as_posix() == name and path.is_file()
        )
    return False


def _unchanged(run: Run, folder: Path) -> Run:
    files = {}
    for name, listed in run.files.items():
        if name == RECORD or not is_plain_file(folder, name):
            continue
        with suppress(OSError):
            if (found := digest(folder / name)) == listed:
                files[name] = found
            elif (path := PurePosixPath(name)).name == RECORD:
                # A follow-up was saved in this run's subfolder, and goes wherever the run goes.
                files[name], run = found, run._replace(command_line=None)
                for inner in saved_runs(folder / path.parent):
                    files |= {f"{path.parent}/{file}": one for file, one in inner.files.items()}
    return run._replace(files=files)


def _stamped(folder: Path) -> Iterator[str]:
    """The files of ours that have the names we gave them, where there is no record to list them."""
    for prefix in ("", "source_1/", "source_2/"):
        stamps = {path.name: _kind_stamp(path.stem) for path in folder.glob(f"{prefix}*.ecsv")}
        states = [path.name for path in folder.glob(f"{prefix}*.npz")]
        stamps |= dict.fromkeys([*_STAMPED, *states], _STAMP)
        names = [name for name, stamp in stamps.items() if _holds(folder, prefix + name, stamp)]
        drawn = [name for name in names if name.endswith(".ecsv") or name == "skymap.fits"]
        names += [f"{PurePosixPath(name).stem}.png" for name in drawn]
        names += [
            name
            for name, key in _FIGURES_OF_THE_SUMMARY.items()
            if "summary.json" in names and _holds(folder, f"{prefix}summary.json", key)
        ]
        if any(_holds(folder, prefix + name, rb"\bplot_corner\b") for name in states):
            names.append("corner.png")
        yield from (prefix + name for name in names if _holds(folder, prefix + name, b""))


def _kind_stamp(kind: str) -> bytes:
    name = re.escape(kind.encode(errors="replace"))
    return rb"\{kind: " + name + rb"\}\s+# - \{format_version: \d+\}\s+# - \{package_version"


def _holds(folder: Path, name: str, pattern: bytes) -> bool:
    with suppress(OSError):
        if is_plain_file(folder, name):
            with (folder / name).open("rb") as file:
                return re.search(pattern, file.read(10_000_000)) is not None
    return False
