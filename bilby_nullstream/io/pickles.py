"""Pickle files, which are never opened: loading one runs whatever code it holds."""

from pathlib import Path

from bilby_nullstream._errors import InputError

PICKLE_SUFFIXES = (".pkl", ".pickle", ".pck", ".dill")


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
