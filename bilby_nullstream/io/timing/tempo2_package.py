"""Running the tempo2 program."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.par_file import ParFile, par_number
from bilby_nullstream.physics.constants import DAY

TIME_LIMIT = 3600  # seconds, for one pulsar

_MARK = "@toa"
_COLUMNS = ("sat", "bat", "pre", "err", "freq", "freqSSB")
# The astrometric, spin and orbital parameters, which are the ones that can be nearly degenerate.
_SMOOTH = re.compile(
    r"RAJ|DECJ|PMRA|PMDEC|PX|F[0-2]|DM[12]?|PB|T0|TASC|A1|OM|ECC|EPS[12]"
    r"|PBDOT|OMDOT|XDOT|M2|SINI|KIN|KOM|GAMMA|H[34]|STIG"
)
_HELD_AS = {"ELONG": "RAJ", "ELAT": "DECJ", "PMELONG": "PMRA", "PMELAT": "PMDEC", "E": "ECC"}
_NEARLY_DEGENERATE = 1e-3  # a singular value, of which six digits leave three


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


def run_tempo2(
    par: ParFile, tim: Path, count: int, notes: Notes
) -> tuple[dict[str, Array], dict[str, Array]]:
    """A ``Pulsar``'s series and the TOAs' flags, from a tim file of ``count`` TOAs.

    tempo2 writes into the tim file's folder.
    """
    folder = tim.parent
    # One pass keeps the par file's own residuals, and no range keeps a row for every TOA.
    lines = [words for words in par.lines if words[0].upper() not in ("NITS", "START", "FINISH")]
    text = "".join(" ".join(words) + "\n" for words in lines)
    (folder / "model.par").write_text(text, encoding="ascii", errors="replace")
    rows, output = _run(tim, count, "-writeres", (*_COLUMNS, "flags"))
    if not rows or not (folder / "design.matrix").is_file():
        raise InputError(f"tempo2 could not read it with its tim file: {_complaint(output)}")
    sat, bat, residuals, errors, radio, barycentric_radio = np.array(
        [row[: len(_COLUMNS)] for row in rows], float
    ).T
    kept = _in_range(par, sat)
    series = {
        "toas": bat * DAY,
        "residuals": residuals,
        "errors": errors * 1e-6,
        "radio_frequencies": barycentric_radio * 1e-6,
        "design_matrix": _sharpened(_design_matrix(folder, residuals), par, tim, count, notes),
    }
    flags = _flags([row[len(_COLUMNS) :] for row in rows]) | {"MJD": sat, "FREQ": radio}
    for clock in re.findall(r"no clock corrections available for clock (\S+)", output):
        notes.add(f"tempo2 lacks clock corrections for {clock}", par.name)
    for key in re.findall(r"Unknown parameter in par file:\s*(\S+)", output):
        notes.add("tempo2 ignored lines of par files", f"{par.name} {key}")
    return {key: x[kept] for key, x in series.items()}, {key: x[kept] for key, x in flags.items()}


def _run(tim: Path, count: int, mode: str, columns: Sequence[str]) -> tuple[list[list[str]], str]:
    """These columns of the general2 plugin for each TOA, and all that tempo2 printed."""
    program, runtime = find_tempo2()
    layout = " ".join([_MARK, *(f"{{{name}}}" for name in columns)]) + "\\n"
    command = [program, "-npsr", "1", "-nobs", str(count + 100), mode]
    command += ["-output", "general2", "-s", layout, "-f", "model.par", tim.name]
    try:
        done = subprocess.run(
            command,
            cwd=tim.parent,
            env={**os.environ, "TEMPO2": str(runtime)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIME_LIMIT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"tempo2 could not be run, or did not finish: {error}") from error
    output = f"{done.stdout}\n{done.stderr}"
    if done.returncode:
        raise InputError(f"tempo2 failed with status {done.returncode}: {_complaint(output)}")
    return [line.split()[1:] for line in output.split("\n") if line.startswith(_MARK)], output


def _complaint(output: str) -> str:
    lines = [line.strip() for line in re.sub(r"\x1b\[[\d;]*m", "", output).split("\n")]
    errors = [line for line in lines if re.search(r"error|unable|cannot|assert", line, re.I)]
    return (errors[0] if errors else next(filter(None, reversed(lines)), "it said nothing"))[:200]


def _design_matrix(folder: Path, residuals: Array) -> Array:
    fitted = np.loadtxt(folder / "prefit.res", usecols=1, ndmin=1)
    # The fit has its own list of TOAs, which must be the one that was printed.
    if fitted.shape != residuals.shape or np.ptp(fitted - residuals) > 1e-4 * np.abs(fitted).max():
        raise InputError("tempo2's design matrix is for other TOAs than its residuals")
    rows, columns, values = np.loadtxt(folder / "design.matrix", usecols=(0, 1, 2), ndmin=2).T
    design = np.zeros((len(residuals), int(columns.max()) + 1))
    design[rows.astype(int), columns.astype(int)] = values
    return design


def _sharpened(design: Array, par: ParFile, tim: Path, count: int, notes: Notes) -> Array:
    """The design matrix to full precision, if its six digits are too few.

    Rounding swamps the difference of two similar columns, such as T0's and OM's in a round orbit.
    """
    norms = np.linalg.norm(design, axis=0)
    if (
        np.linalg.svd(design[:, norms > 0] / norms[norms > 0], compute_uv=False)[-1]
        > _NEARLY_DEGENERATE
    ):
        return design
    fitted = {words[0].upper() for words in par.lines if words[2:3] == ["1"]}
    names = filter(_SMOOTH.fullmatch, sorted(_HELD_AS.get(name, name) for name in fitted))
    try:
        rows = _run(tim, count, "-nofit", [f"d_{name}" for name in names])[0]
    except InputError:
        rows = []
    if len(rows) != len(design):
        notes.add("tempo2 gave a nearly degenerate design matrix to only six digits", par.name)
        return design
    for exact in np.array(rows, float).T:
        is_same = np.abs(design - exact[:, None]).max(axis=0) < 1e-5 * np.abs(exact).max()
        if is_same.sum() == 1:
            design[:, is_same.argmax()] = exact
    return design


def _flags(rows: list[list[str]]) -> dict[str, Array]:
    pairs = [
        {flag[1:].lower(): value for flag, value in zip(row[::2], row[1::2], strict=False)}
        for row in rows
    ]
    return {flag: np.array([row.get(flag, "") for row in pairs]) for flag in set().union(*pairs)}


def _in_range(par: ParFile, mjds: Array) -> Array:
    """tempo2 keeps to START and FINISH only where they carry a fit flag."""
    kept = np.ones(len(mjds), bool)
    for key, sign in (("START", 1), ("FINISH", -1)):
        if (words := par.words(key))[1:2] == ["1"]:
            kept &= sign * (mjds - par_number(words[0])) >= -1e-9
    return kept
