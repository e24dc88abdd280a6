"""Finding tempo2, and giving it the right clock files and no others."""

import os
import re
import shutil
import subprocess
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.cache import files_digest

_OWN_SETTINGS = ("TEMPO2_CLOCK_DIR", "TEMPO2_ALIAS", "TEMPO2_PLUG_PATH")


def find_tempo2(need: str = "needs") -> tuple[str, Path]:
    """The program, and the folder of its ephemerides and clocks."""
    program = shutil.which("tempo2")
    if program is None:
        raise InputError(
            f"{need} tempo2, which is not on PATH; get it with: conda install -c conda-forge tempo2"
        )
    beside = Path(program).resolve().parents[1] / "share" / "tempo2"
    runtime = Path(os.environ.get("TEMPO2") or beside)
    if not (runtime / "ephemeris").is_dir():
        raise InputError(f"{need} tempo2, whose ephemerides are not in {runtime}; set TEMPO2")
    return str(Path(program).absolute()), runtime.absolute()


def clock_files_in(folder: Path | None) -> list[Path]:
    """tempo2's clock files in a folder, or in a copy of the IPTA's repository."""
    if folder is None:
        return []
    return sorted([*folder.glob("[!.]*.clk"), *folder.glob("T2runtime/clock/[!.]*.clk")])


def tempo2_installation(clock_folder: Path | None) -> str:
    """Text that changes with tempo2's version, its clocks and the other files that it reads."""
    program, runtime = find_tempo2()
    version = b""
    with suppress(OSError, subprocess.SubprocessError):  # the run itself will say what is wrong
        version = subprocess.run(
            [program, "-v"],
            env={**os.environ, "TEMPO2": str(runtime)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=60,
        ).stdout
    folders = [runtime / name for name in ("clock", "observatory", "earth", "atmosphere")]
    folders += [Path(extra)] if (extra := os.environ.get("TEMPO2_CLOCK_DIR")) else []
    contents = files_digest([Path(program), *folders, *clock_files_in(clock_folder)])
    # The ephemerides are large, and a new one comes under a new name.
    ephemerides = [(x.name, x.stat().st_size) for x in runtime.glob("ephemeris/*") if x.is_file()]
    settings = [os.environ.get(name) for name in _OWN_SETTINGS]
    return repr(["tempo2", version, contents, sorted(ephemerides), settings])


def tempo2_environment(
    folder: Path, clock_folder: Path | None, sites: Iterable[str] | None
) -> dict[str, str]:
    """The environment in which to run tempo2, with a view of its runtime files made in ``folder``.

    The files in ``clock_folder`` replace tempo2's own for the same pair of clocks. tempo2 parses
    every clock file at each start, over a million lines, so those of observatories other than the
    ``sites`` are left out.
    """
    runtime = find_tempo2()[1]
    (folder / "clock").mkdir(parents=True)
    for path in runtime.iterdir():
        if path.name != "clock":
            (folder / path.name).symlink_to(path)
    given = {path: _clocks_joined(path) for path in clock_files_in(clock_folder)}
    own = {path: _clocks_joined(path) for path in runtime.glob("clock/*")}
    files = {path: pair for path, pair in own.items() if not pair or pair not in given.values()}
    files |= given
    if sites is not None and "TEMPO2_CLOCK_DIR" not in os.environ:
        unused = _unused_clocks(files.values(), runtime, sites)
        files = {path: pair for path, pair in files.items() if unused.isdisjoint(pair)}
    for name, path in {path.name: path for path in files}.items():
        (folder / "clock" / name).symlink_to(path.absolute())
    # tempo2 resizes a clock's table at every line. Unless glibc is told to keep such blocks in
    # its heap, that is a million system calls, and three quarters of a small pulsar's time.
    heap = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
    return {**os.environ, **heap, "TEMPO2": str(folder)}


def _clocks_joined(path: Path) -> frozenset[str]:
    """The two clocks that a clock file's first line names."""
    if path.suffix != ".clk" or not path.is_file():
        return frozenset()
    with path.open(errors="replace") as file:
        return frozenset(file.readline(200)[1:].lower().split()[:2])


def _unused_clocks(
    pairs: Iterable[frozenset[str]], runtime: Path, sites: Iterable[str]
) -> set[str]:
    """The clocks of other observatories that are dead ends, so that no correction goes by them."""
    synonyms = [
        {word for word in line.split("#")[0].lower().split() if not re.match(r"-?\d+\.", word)}
        for path in runtime.glob("observatory/*")
        if path.is_file()
        for line in path.read_text(errors="replace").split("\n")
    ]
    used = {site.lower() for site in sites}
    for _ in ("alias to name", "name to code"):
        used = used.union(*(names for names in synonyms if names & used))
    others = {f"utc({name})" for name in set().union(*synonyms) - used} - used
    neighbours: dict[str, set[str]] = defaultdict(set)
    for pair in pairs:
        for clock in pair:
            neighbours[clock] |= pair - {clock}
    return {clock for clock in others if len(neighbours[clock]) == 1}
