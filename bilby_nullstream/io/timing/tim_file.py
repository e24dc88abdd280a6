"""Reading tim files by tempo2's rules, and writing them out again for a timing package.

The packages skip a damaged line without a word, and each has its own idea of a comment, a command
and a flag. So they are given only TOAs in the plainest form, and the commands that act on them.
"""

import re
import sys
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data import cache
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.io.timing.labels import labelled
from bilby_nullstream.io.timing.par_file import ParFile, is_number, par_number, read_lines

MAX_TIM_FILES = 1000
MAX_FLAGS = 500
_LEAST_TOAS_TO_KEEP = 500
TOP_FILE = "toas0.tim"
ROW_FLAG = "tim_row"  # ties a package's output to our TOAs, of which it may drop some
JUMP_FLAG = "tim_jump"  # as PINT marks the TOAs between two JUMP lines

_ERROR_COMMANDS = {"EFAC", "EQUAD", "EMAX", "EMIN"}
_SHARED_COMMANDS = _ERROR_COMMANDS | {"TIME", "FMAX", "FMIN"}
_TEMPO2_COMMANDS = {"EFLOOR", "ESET", "SIGMA", "PHASE", "GLOBAL_EFAC", "T2EFAC", "T2EQUAD"}
_UNKNOWN_COMMANDS = {"PHA1", "PHA2", "SIM", "TRACK", "DITHER", "ZAWGT", "SEARCH"}
_COMMANDS = {
    *("FORMAT", "MODE", "PROFILE_DIR", "INCLUDE", "INFO", "JUMP", "SKIP", "NOSKIP", "END"),
    *_SHARED_COMMANDS | _TEMPO2_COMMANDS | _UNKNOWN_COMMANDS,
}
# Flags that change a TOA's time, phase, dispersion or place: in both packages, or in only one.
_SHARED_FLAGS = ("to", "padd", "pn")
_UNSHARED_FLAGS = ("addsat", "radd", "pnadd", "dm", "dmo", "telx", "tely", "telz", "phase")


class Toa(NamedTuple):
    """A TOA's columns, as text so that no digit is lost."""

    name: str
    frequency: str
    mjd: str
    error: str
    site: str

    @property
    def is_barycentric(self) -> bool:
        """Whether its site is the solar system's barycentre."""
        return self.site.lower() in ("@", "bat", "ssb", "bary", "barycenter")

    @property
    def is_made_up(self) -> bool:
        """Whether its site is the one that tempo2 and libstempo give to simulated TOAs."""
        return self.site.lower() in ("axis", "axi")


@dataclass
class TimFile:
    """A tim file's TOAs, with those of the files that it includes.

    ``flags`` has each flag's value for each TOA: ``""`` where it is absent, and joined by spaces
    where it is repeated. ``remarks`` say what was done with doubtful lines.
    """

    path: Path
    toas: list[Toa] = field(default_factory=list)
    flags: dict[str, list[str]] = field(default_factory=dict)
    remarks: dict[str, None] = field(default_factory=dict)
    _files: list[list[str | int]] = field(default_factory=list)  # commands, and rows of toas
    _commands: set[str] = field(default_factory=set)
    _running_flags: dict[str, str] = field(default_factory=dict)
    _jumps: int = 0
    _digests: dict[str, str] = field(default_factory=dict)  # of each file that was read

    @classmethod
    def read(cls, path: Path) -> "TimFile":
        """Read a tim file, and refuse any line that is no TOA, command or comment."""
        key = cache.code_digest("io"), "tim file", str(path.absolute())
        entry = cache.load(key)
        if entry and all(_is_unchanged(Path(x), y) for x, y in entry[0]["digests"].items()):
            return cls._from_entry(path, *entry)
        tim = cls(path)
        tim._read_file(path, ())
        if not tim.toas:
            raise InputError("; ".join([f"{path}: holds no TOAs", *tim.remarks]))
        for values in tim.flags.values():
            values += [""] * (len(tim.toas) - len(values))
        if len(tim.toas) >= _LEAST_TOAS_TO_KEEP:
            tim._save(key)
        return tim

    def _save(self, key: object) -> None:
        flags = {flag: labelled(values) for flag, values in self.flags.items()}
        record = {
            "columns": list(zip(*self.toas, strict=True)),
            "labels": {flag: labels for flag, (labels, _) in flags.items()},
            "remarks": self.remarks,
            "files": self._files,
            "commands": sorted(self._commands),
            "digests": self._digests,
        }
        cache.save(key, record, places=np.array([places for _, places in flags.values()]))

    @classmethod
    def _from_entry(cls, path: Path, record: Any, arrays: Mapping[str, Array]) -> "TimFile":
        pairs = zip(record["labels"].items(), arrays["places"], strict=True)
        flags = {flag: np.array(own, object)[places].tolist() for (flag, own), places in pairs}
        toas = list(map(Toa, *record["columns"]))
        return cls(path, toas, flags, record["remarks"], record["files"], set(record["commands"]))

    def _read_file(self, path: Path, above: tuple[Path, ...]) -> None:
        if path.resolve() in above:
            raise InputError(f"{path}: includes itself")
        if len(self._files) >= MAX_TIM_FILES or len(above) > 20:
            raise InputError(
                f"{path}: is past the limit of {MAX_TIM_FILES} included files, 20 deep"
            )
        entries: list[str | int] = []
        self._files.append(entries)
        self._digests[str(path.absolute())] = cache.files_digest([path])
        lines = read_lines(path)
        is_free_format = any(re.match(r"(?i)\s*FORMAT\s+1\b", line) for line in lines)
        for number, line, words in _active_lines(lines):
            command = words[0].upper()
            if command == "INCLUDE":
                entries.append(f"INCLUDE toas{len(self._files)}.tim")
                self._read_file(_included(path, line), (*above, path.resolve()))
                continue
            try:
                if command in _COMMANDS and not _free_toa(words):
                    entries += self._obey(command, words[1:])
                else:
                    entries += self._take_toa(line, words, is_free_format)
            except InputError as error:
                raise InputError(f"{path}: line {number} {error}: {line.strip()[:60]!r}") from None
        check_size(str(path), len(self.toas), 0)

    def _obey(self, command: str, words: list[str]) -> list[str]:
        """What to pass on of a command."""
        if command == "JUMP":
            if not self._running_flags.pop(JUMP_FLAG, None):
                self._jumps += 1
                self._running_flags[JUMP_FLAG] = str(self._jumps)
        elif command == "INFO" and words:
            self._running_flags |= {"i": words[0], "info": words[0]}  # tempo2's name, and PINT's
        elif command in _UNKNOWN_COMMANDS:
            self.remarks[f"the tim command {command} was skipped, as both packages do"] = None
        elif command in _SHARED_COMMANDS | _TEMPO2_COMMANDS:
            *choice, value = words[: 3 if command.startswith("T2") else 1] or [""]
            if not is_number(value) or (command.startswith("T2") and len(choice) < 2):
                raise InputError("is a command that lacks its number")
            self._commands.add(command)
            return [" ".join([command, *choice, f"{par_number(value):.17g}"])]
        return []

    def _take_toa(self, line: str, words: list[str], is_free_format: bool) -> list[int]:
        """The line's row among the TOAs, unless it is a comment."""
        toa, flags = _free_toa(words), words[5:]
        if not (is_free_format or (toa and "." not in toa.site)):
            toa, flags = _fixed_toa(line)
        elif line[0] in "CI":  # to tempo2 a comment and a deleted TOA, even with no space after
            if toa and len(words[0]) > 1:
                remark = "TOAs whose lines start with C or I were left out, as tempo2 does"
                self.remarks[remark] = None
            return []
        if toa is None:
            if words[0].upper() in ("C", "CC", "I") or line[0] == "C":
                return []
            raise InputError("is truncated, or not a TOA")
        row = len(self.toas)
        self.toas.append(toa)
        for flag, value in (*self._flag_pairs(flags), *self._running_flags.items()):
            values = self.flags.setdefault(flag, [])
            if len(values) > row:
                values[row] += f" {value}"
            else:
                values += [""] * (row - len(values))
                values.append(sys.intern(value))
        if len(self.flags) > MAX_FLAGS:
            raise InputError(f"is past the limit of {MAX_FLAGS} different flags")
        return [row]

    def _flag_pairs(self, words: list[str]) -> Iterator[tuple[str, str]]:
        """tempo2 takes whatever follows a flag for its value, even another flag."""
        rest, value = iter(words), ""
        for word in rest:
            if _is_flag(word):
                value = next(rest, "")
                if word[1:] in _SHARED_FLAGS + _UNSHARED_FLAGS and not is_number(value):
                    raise InputError(f"has no number after {word}")
                if value:
                    yield word[1:], value
            elif _is_flag(value):
                remark = f"a flag with no value hides the flag {value} after it, as in tempo2"
                self.remarks[remark] = None

    def why_tempo2(self, par: ParFile) -> str | None:
        """What in this file PINT would read otherwise than tempo2, if anything."""
        for flag in _UNSHARED_FLAGS:
            if any(map(par_number, " ".join(self.flags.get(flag, ())).split())):
                return f"the flag -{flag}"
        for command in sorted(self._commands & _TEMPO2_COMMANDS):
            return f"the command {command}"
        if len(on_errors := sorted(self._commands & _ERROR_COMMANDS)) > 1:  # their order differs
            return f"both {on_errors[0]} and {on_errors[1]}"
        if self._commands and len(self._files) > 1:  # to tempo2, a command is for one file
            return f"both {min(self._commands)} and INCLUDE"
        if "TIME" in self._commands and "to" in self.flags:
            return "both TIME and the flag -to"
        at_barycentre = {toa.frequency for toa in self.toas if toa.is_barycentric}
        if len(at_barycentre) > 1 and par.nonzero_keys(r"DM\d*|DMX_\d+") and not par.is_by_pint:
            return "barycentric TOAs at several frequencies"  # to tempo2, already dedispersed
        used = self._flags_for(par)
        for flag in used:
            if any(" " in values for values in self.flags[flag]):
                return f"the flag -{flag} twice on one line"
            if flag != flag.lower() and flag.lower() in used:
                return f"both the flags -{flag} and -{flag.lower()}"
        return None

    def _flags_for(self, par: ParFile) -> list[str]:
        """The flags that can bear on the residuals or the errors."""
        commands = (entry for file in self._files for entry in file if isinstance(entry, str))
        named = par.flags_named() | {x.split()[1][1:].lower() for x in commands if x[:2] == "T2"}
        acting = _SHARED_FLAGS + _UNSHARED_FLAGS
        return [flag for flag in self.flags if flag in acting or flag.lower() in named]

    def plain_files(self, par: ParFile) -> dict[str, str]:
        """The text of the files to give a package with this timing model, by their names."""
        flags = {flag: self.flags[flag] for flag in self._flags_for(par)}
        keeps_names = any("".join(words[1:2]).upper() == "NAME" for words in par.lines)

        starts = [f"toa_{toa.name}" if keeps_names else "toa" for toa in self.toas]
        rows = (f"-{ROW_FLAG} {row}" for row in range(len(self.toas)))
        columns = [starts, *list(zip(*self.toas, strict=True))[1:], rows]
        lines = map(" ".join, zip(*columns, strict=True))
        pairs = []
        for flag, values in flags.items():
            texts = {one: "".join(f" -{flag} {x}" for x in one.split()) for one in set(values)}
            pairs.append(map(texts.__getitem__, values))
        toas = list(map("".join, zip(lines, *pairs, strict=True)))

        def written(entry: str | int) -> str:
            return entry if isinstance(entry, str) else toas[entry]

        return {
            f"toas{place}.tim": "\n".join(["FORMAT 1", *map(written, entries), ""])
            for place, entries in enumerate(self._files)
        }

    def flags_at(self, rows: Array, names: Collection[str]) -> dict[str, Array]:
        """These flags, for the TOAs in these rows. A value that is repeated counts once."""
        flags = {}
        for flag in names:
            labels, label_of = labelled(self.flags[flag])
            once = [" ".join(dict.fromkeys(label.split())) for label in labels]
            flags[flag] = np.array(once)[label_of[rows]]
        return flags


def _is_unchanged(path: Path, digest: str) -> bool:
    return path.is_file() and cache.files_digest([path]) == digest


def write_files(files: Mapping[str, str], folder: Path) -> None:
    """Put files where a timing package can work on them."""
    for name, text in files.items():
        (folder / name).write_text(text, encoding="ascii", errors="backslashreplace")


def included_files(path: Path) -> list[Path]:
    """The files that a tim file includes."""
    lines = (line for line in read_lines(path) if re.match(r"(?i)\s*INCLUDE\s", line))
    return [_included(path, line).resolve() for line in lines]


def _included(path: Path, line: str) -> Path:
    name = re.sub(r"\s+#.*", "", line.strip()[len("INCLUDE") :]).strip().strip("\"'")
    return path.parent / name.replace("\\", "/")


def _active_lines(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line's number, text and words, less blanks, # comments, and what SKIP or END cut."""
    is_skipping = False
    for number, line in enumerate(lines, 1):
        words = line.split()
        if not words or words[0].startswith("#"):
            continue
        command = words[0].upper()
        if command in ("SKIP", "NOSKIP") or is_skipping:
            is_skipping = command != "NOSKIP"
        elif command == "END":
            return
        else:
            yield number, line, words


def _free_toa(words: list[str]) -> Toa | None:
    """The TOA on a line of tempo2's format: name, MHz, MJD, µs and site."""
    if len(words) < 5 or _is_flag(words[4]):
        return None
    try:
        frequency, mjd, error = map(par_number, [words[1].replace("inf", "0"), *words[2:4]])
    except InputError:
        return None
    if min(frequency, error) < 0 or not 1e4 <= mjd < 1e5:
        return None
    exact = f"{Decimal(words[2].lower().replace('d', 'e')):f}"
    return Toa(words[0], repr(frequency), exact, repr(error), sys.intern(words[4]))


def _fixed_toa(line: str) -> tuple[Toa | None, list[str]]:
    """The TOA on a line of one of tempo's formats, and its correction as a flag."""
    if line[0] == " ":  # Parkes
        columns = [line[1:25], line[25:34], line[34:55], line[63:71], line[79:80]]
        flag, correction = "-padd", line[55:63]
    elif line[1:2] == " ":  # Princeton
        columns = [line[2:15], line[15:24], line[24:44], line[44:53], line[0].strip("C")]
        flag, correction = "-dmo", line[68:78]
    else:  # ITOA
        columns = [line[:9], line[34:45], line[9:28], line[28:34], line[57:59]]
        flag, correction = "-dmo", line[45:55]
    name, *rest = (column.strip() for column in columns)
    toa = _free_toa(["_".join(name.split()) or "toa", *rest]) if all(rest) else None
    return toa, [flag, correction.strip()] if correction.strip(" 0.") else []


def _is_flag(word: str) -> bool:
    return len(word) > 1 and word[0] == "-" and word[1] not in "0123456789."
