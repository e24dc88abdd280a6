"""Checking tim files, and copying them to where a timing package can work on them."""

import re
from pathlib import Path

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.io.text_file import read_text
from bilby_nullstream.io.timing.par_file import is_comment, par_number

MAX_TIM_FILES = 1000

_COMMAND = re.compile(
    r"FORMAT|MODE|TIME|EFAC|EQUAD|EMAX|EMIN|EFLOOR|ESET|FMAX|FMIN|INFO|JUMP|PHASE|PHA1|PHA2|SIGMA"
    r"|SIM|TRACK|DITHER|ZAWGT|GLOBAL_EFAC|T2EFAC|T2EQUAD|PROFILE_DIR|SEARCH",
    re.IGNORECASE,
)


def included_files(path: Path) -> list[Path]:
    """The files that a tim file includes."""
    lines = re.findall(r"(?im)^[ \t]*INCLUDE[ \t]+(.*\S)", read_text(path))
    return [(path.parent / name).resolve() for name in lines]


def stage_tim(path: Path, folder: Path) -> tuple[Path, int]:
    """Copy a tim file and those that it includes, under plain names. Also count the TOAs.

    The timing packages skip a damaged line without a word, so each line is checked here.
    """
    staged: list[Path] = []

    def stage(path: Path, above: tuple[Path, ...]) -> tuple[Path, int]:
        if path.resolve() in above:
            raise InputError(f"{path}: includes itself")
        if len(staged) >= MAX_TIM_FILES or len(above) > 20:
            raise InputError(
                f"{path}: is past the limit of {MAX_TIM_FILES} included files, 20 deep"
            )
        staged.append(copy := folder / f"toas{len(staged)}.tim")
        lines, count, is_free_format, is_skipping = [], 0, False, False
        for number, line in enumerate(read_text(path).split("\n"), 1):
            if is_comment(line):
                continue
            words = line.split()
            if (command := words[0].upper()) in ("SKIP", "NOSKIP") or is_skipping:
                is_skipping = command != "NOSKIP"
                continue
            if command == "END":
                break
            if command == "INCLUDE":
                name = line.strip()[len(command) :].strip()
                inner, toas = stage(path.parent / name, (*above, path.resolve()))
                line, count = f"INCLUDE {inner.name}", count + toas
            elif _COMMAND.fullmatch(command):
                is_free_format |= command == "FORMAT" and words[1:2] == ["1"]
            elif is_free_format and not _is_toa(words):
                if line.startswith("C"):  # tempo2 needs no space after the mark of a comment
                    continue
                raise InputError(f"{path}: line {number} is truncated, or not a TOA: {line[:60]!r}")
            else:
                count += 1
            lines.append(line)
        check_size(str(path), count, 0)
        copy.write_text("\n".join([*lines, ""]), encoding="ascii", errors="replace")
        return copy, count

    copy, count = stage(path, ())
    if not count:
        raise InputError(f"{path}: holds no TOAs")
    return copy, count


def _is_toa(words: list[str]) -> bool:
    try:
        return len(words) >= 5 and min(map(par_number, words[1:4])) >= 0
    except InputError:
        return False
