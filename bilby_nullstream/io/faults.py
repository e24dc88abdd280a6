"""Refusing a file that is damaged, or that is a pickle, in one line that names it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bilby_nullstream._errors import InputError

PICKLE_SUFFIXES = (".pkl", ".pickle", ".pck", ".dill")


@contextmanager
def reading(source: object, kind: str, *faults: type[Exception]) -> Iterator[None]:
    """Turn whatever a damaged file raises into one line that names it."""
    damage = (OSError, ValueError, TypeError, LookupError, ArithmeticError)
    expected: tuple[type[Exception], ...] = damage + faults
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(source)):
            raise
        raise InputError(f"{source}: {error}") from error
    except MemoryError as error:
        raise InputError(f"{source}: there is not enough memory to read it") from error
    except expected as error:
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):
            raise InputError(f"{source}: cannot be read: {error.strerror or error}") from error
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{source}: is truncated, damaged or not {kind} ({cause})") from error


def refuse_pickle(path: Path, advice: str = "save its contents as JSON") -> None:
    """Raise if the file's name or first bytes are those of a pickle."""
    start = b""
    if path.is_file():
        try:
            with path.open("rb") as file:
                start = file.read(2)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    named_so = any(suffix.lower() in PICKLE_SUFFIXES for suffix in path.suffixes[-2:])
    if named_so or start in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError(f"{path}: pickles are not read, since loading one can run code; {advice}")
