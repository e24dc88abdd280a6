"""Saving a result's files, all of them or none, in a folder that may hold earlier ones."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import (
    PathLike,
    files_in,
    move_together,
    scratch_folder,
    writable_folder,
)
from bilby_nullstream._text import listing
from bilby_nullstream.io.outputs.earlier_runs import OF_ANY_RUN, PAGE, divide, is_repeat
from bilby_nullstream.io.outputs.folder_record import (
    RECORD,
    Run,
    digest,
    is_plain_file,
    listed_runs,
    saved_runs,
    write_record,
)

EARLIER = "earlier"
# bilby's results are named by a hash of their run, and `sample` looks for them to reuse them.
_OF_BILBY = ("_result.json", "_result.pkl")


class Origin(NamedTuple):
    """What made the new files, which says what earlier ones they outdate.

    ``kind`` is a word for the result, and ``data`` a mark of its data, if it has any. ``follows``
    says whether the result was made from a saved file.
    """

    kind: str
    command_line: str | None
    data: str | None
    follows: Callable[[Path], bool]


def save_files(outdir: PathLike, write: Callable[[Path], None], origin: Origin) -> list[Path]:
    """``write`` the files in a scratch folder, and then move them in, and what they outdate out."""
    folder = writable_folder(outdir)
    with scratch_folder(folder) as scratch, scratch_folder(folder) as spare:
        write(scratch)
        with _alone_in(folder):
            names = _move_in(origin, scratch, spare, folder)
    return [folder / name for name in names if not name.endswith(RECORD)]


def add_files(outdir: PathLike, write: Callable[[Path], None]) -> list[Path]:
    """Likewise for files that are no run's, and so displace only others of the same names."""
    if listed_runs(folder := writable_folder(outdir)):  # they would outlast the run that they show
        raise InputError(f"{folder}: holds saved results; choose another folder")
    with scratch_folder(folder) as scratch:
        write(scratch)
        with _alone_in(folder):
            names, earlier = files_in(scratch), _unused_folder(folder)
            aside = [name for name in names if _differs(folder, name, digest(scratch / name))]
            moves = [(folder / name, earlier / name) for name in aside]
            move_together([*moves, *((scratch / name, folder / name) for name in names)])
    if aside:
        _note(f"moved to {earlier}, to make way for new files: {listing(aside)}")
    return [folder / name for name in names]


def _move_in(origin: Origin, scratch: Path, spare: Path, folder: Path) -> list[str]:
    """The names of the new files. ``spare`` holds what is removed, until all has gone well."""
    runs = saved_runs(folder)
    followed = (run.data for run in runs if any(origin.follows(folder / n) for n in run.files))
    files = {n: digest(scratch / n) for n in files_in(scratch) if not n.endswith(_OF_BILBY)}
    new = Run(origin.command_line, next(followed, origin.data), files)
    for name in {name for run in divide(runs, new)[0] for name in run.files} & {*OF_ANY_RUN}:
        if name in files:
            own = name.replace(".", f"_{origin.kind}.")
            (scratch / name).replace(scratch / own)
            files[own] = files.pop(name)
    staying, leaving = divide(runs, new)

    kept = [run for run in leaving if not is_repeat(run, new)]
    ours = {name for run in runs for name in run.files}
    in_the_way = [
        name for name in files if name not in ours and _differs(folder, name, files[name])
    ]
    aside = sorted({*in_the_way, *(name for run in kept for name in run.files)})
    names = files_in(scratch)
    removed = {RECORD, *names, *(name for run in leaving for name in run.files)} - set(aside)
    changed = {name for run in listed_runs(folder) or () for name in run.files} - ours - set(names)

    # In this order, even a kill leaves no two runs mixed, and nothing of ours unlisted.
    earlier, moves = _unused_folder(folder), []
    if aside:
        write_record(kept, spare / "record of the earlier")
        moves.append((spare / "record of the earlier", earlier / RECORD))
    moves += [(folder / name, earlier / name) for name in aside]
    last_the_record = sorted(removed, key=lambda name: name == RECORD)
    moves += [(folder / n, spare / n) for n in last_the_record if _is_file_or_link(folder / n)]
    write_record([*staying, new], scratch / RECORD)
    move_together([*moves, *((scratch / name, folder / name) for name in [RECORD, *names])])

    for emptied in {(folder / name).parent for name in [*aside, *removed]} - {folder}:
        with suppress(OSError):
            emptied.rmdir()
    if shown := [name for name in aside if not name.endswith(RECORD)]:
        shown.sort(key=lambda name: (name not in in_the_way, name != PAGE))
        _note(f"moved to {earlier}, so as not to mix with this run's files: {listing(shown)}")
    if left := sorted(name for name in changed if is_plain_file(folder, name) and name != RECORD):
        _note(f"left in {folder}, as they were changed after an earlier run: {listing(left)}")
    return names


def _is_file_or_link(path: Path) -> bool:
    return path.is_symlink() or path.is_file()


def _differs(folder: Path, name: str, new_digest: str) -> bool:
    """Whether something would be lost if the new file took this name."""
    with suppress(OSError):
        if is_plain_file(folder, name):
            return digest(folder / name) != new_digest
    return _is_file_or_link(folder / name)


def _unused_folder(folder: Path) -> Path:
    """earlier/1, then earlier/2, and so on, so that the highest number is always the latest."""
    parents = (folder / (EARLIER + "_" * extra) for extra in count())
    parent = next(path for path in parents if not _is_file_or_link(path))
    used = [int(path.name) for path in parent.glob("*") if path.name.isdecimal()]
    return parent / str(max(used, default=0) + 1)


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Two runs that end at once take turns."""
    lock = FileLock(folder / f"{RECORD}.lock")
    with suppress(OSError, NotImplementedError):  # some cluster file systems have no locks
        lock.acquire()
    try:
        yield
    finally:
        with suppress(OSError):  # on Windows, the release removes it
            Path(lock.lock_file).unlink()
        lock.release()


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)
