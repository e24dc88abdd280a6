"""Writing files whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bilby_nullstream._errors import InputError

PathLike = str | os.PathLike[str]


def writable_folder(path: PathLike) -> Path:
    """Make the folder and prove that it takes files, so that long work is not lost."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"{folder}: cannot write to this folder: {cause}") from error
    return folder


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes ``path`` if all goes well."""
    target = Path(path)
    scratch = target.with_name(f".partial-{secrets.token_hex(4)}-{target.name}")
    try:
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror or error}") from error
    finally:
        if scratch.exists():
            scratch.unlink()


@contextmanager
def staged_folder(path: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, whose files all move into the folder ``path`` if all goes well."""
    folder = writable_folder(path)
    scratch = folder / f".partial-{secrets.token_hex(4)}"
    try:
        scratch.mkdir()
        yield scratch
        files = sorted(file for file in scratch.rglob("*") if file.is_file())
        targets = [folder / file.relative_to(scratch) for file in files]
        for target in targets:
            if target.is_dir():
                raise InputError(f"{target}: cannot be written: it is a folder")
            target.parent.mkdir(parents=True, exist_ok=True)
        for file, target in zip(files, targets, strict=True):
            file.replace(target)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from error
    except InputError as error:
        raise InputError(str(error).replace(str(scratch), str(folder))) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
