"""Text files, in whichever encoding they were saved."""

import codecs
import re
from pathlib import Path

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike

MAX_TEXT_BYTES = 200_000_000

_OPENING_FENCE = re.compile(r"\s*`{3,}\w* *\n")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """A file's text, with plain newlines: UTF-8, UTF-16, UTF-32, or else Windows' Latin."""
    try:
        with Path(path).open("rb") as file:
            too_large = Path(path).stat().st_size > max_bytes
            # A pipe has no size, so it is read piece by piece.
            raw = bytearray()
            while not too_large and (piece := file.read(1 << 22)):
                raw += piece
                too_large = len(raw) > max_bytes
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if too_large:
        raise InputError(f"{path}: is past the limit of {max_bytes / 1e6:g} MB for such a file")
    if raw.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: is a workbook or a zip archive, not text; save it as CSV")
    text = _decode(raw)
    if text is None or "\0" in text:
        raise InputError(f"{path}: is not a text file, or is damaged")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return _unfenced(text)


def _unfenced(text: str) -> str:
    """The text less a Markdown fence around the whole of it. The lines keep their numbers."""
    if (fence := _OPENING_FENCE.match(text)) and (rest := text[fence.end() :].rstrip()).endswith(
        "```"
    ):
        return "\n" * fence[0].count("\n") + rest.rstrip("`")
    return text


def _decode(raw: bytearray) -> str | None:
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    if not encodings and raw[:200].count(0) > len(raw[:200]) // 3:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None
