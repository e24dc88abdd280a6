"""Text files, in whichever encoding they were saved, and perhaps compressed."""

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike

MAX_TEXT_BYTES = 200_000_000

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_OPENING_FENCE = re.compile(r"\s*`{3,}\w* *\n")


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text, with plain newlines: UTF-8, UTF-16, UTF-32, or else Windows' Latin."""
    try:
        size, is_file = Path(path).stat().st_size, Path(path).is_file()
        with Path(path).open("rb") as file:
            # A pipe has no size, so it is read up to the limit.
            raw = b"" if size > max_bytes else file.read(-1 if is_file else max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    raw = _unpacked(raw, max_bytes + 1, path)
    if max(size, len(raw)) > max_bytes:
        raise InputError(f"{path}: is past the limit of {max_bytes / 1e6:g} MB for such a file")
    if raw.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: is a workbook or a zip archive, not text; save it as CSV")
    # The first bytes tell Unicode's forms apart. charset_normalizer judges by how much the text
    # is like prose, and takes some UTF-8 tables of numbers for cp1252.
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file, or is damaged")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return _unfenced(text)


def _unpacked(raw: bytes, count: int, path: PathLike) -> bytes:
    """The first ``count`` bytes of what is compressed in these, or else they themselves."""
    for start, module in _UNPACKERS.items():
        if raw.startswith(start):
            try:
                with module.open(io.BytesIO(raw)) as file:
                    return file.read(count)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path}: is compressed, but truncated or damaged") from error
    return raw


def _unfenced(text: str) -> str:
    """The text less a Markdown fence around the whole of it. The lines keep their numbers."""
    fence = _OPENING_FENCE.match(text)
    if fence and text.rstrip().endswith("```"):
        return "\n" * fence[0].count("\n") + text[fence.end() :].rstrip().rstrip("`")
    return text
