"""Running the tempo2 program."""

import re
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.io.timing.package_records import PackageInput, PackageOutput
from bilby_nullstream.io.timing.par_file import ParFile, par_number
from bilby_nullstream.io.timing.tempo2_runtime import find_tempo2, tempo2_environment
from bilby_nullstream.io.timing.tim_file import ROW_FLAG, TOP_FILE, write_files
from bilby_nullstream.physics.constants import DAY, DISPERSION

TIME_LIMIT = 3600  # seconds, for one pulsar

_MARK = "@toa"
_COLUMNS = ("bat", "pre", "err", "freq", "freqSSB")
# Warnings that only announce, or follow from, another.
_SAYS_NOTHING_NEW = re.compile(r"\[(DUP1|CLK[4689])\]|\*+$")
# The astrometric, spin and orbital parameters, which are the ones that can be nearly degenerate.
_SMOOTH = re.compile(
    r"RAJ|DECJ|PMRA|PMDEC|PX|F[0-2]|DM[12]?|PB|T0|TASC|A1|OM|ECC|EPS[12]"
    r"|PBDOT|OMDOT|XDOT|M2|SINI|KIN|KOM|GAMMA|H[34]|STIG"
)
_HELD_AS = {"ELONG": "RAJ", "ELAT": "DECJ", "PMELONG": "PMRA", "PMELAT": "PMDEC", "E": "ECC"}
# Parameters of the DM, by tempo2's labels; and the other delays that it counts as interstellar.
_DISPERSIVE = re.compile(r"param_(dmx?|dm_(sin|cos)1yr|wave_dm|ne_sw\w*)")
_NOT_DISPERSION = re.compile(r"FD.*|CM\d*|CHROMX.*|SX.*")
_NEARLY_DEGENERATE = 1e-3  # a singular value, of which six digits leave three


def run_tempo2(given: PackageInput) -> PackageOutput:
    """The residuals of the par file as it stands, and its design matrix."""
    par = given.par.without("NITS")  # one pass keeps the par file's own residuals
    if par.value("ECL") == "IERS2010":  # PINT's name for the ecliptic that tempo2 always uses
        par = par.without("ECL")
    # tempo2 fits no DM measurements, and so would find too few data for a DMX on every TOA.
    keys = dict.fromkeys(words[0].upper() for words in par.lines if given.wideband)
    bins = [key for key in keys if re.fullmatch(r"DMX_\d+", key) and par.is_free(key)]
    par = replace(
        par, lines=[words[:2] if words[0].upper() in bins else words for words in par.lines]
    )
    sites = re.findall(r"(?m)^toa\S* \S+ \S+ \S+ (\S+)", "".join(given.tim_files.values()))
    used = None if par.value("CLK_CORR_CHAIN") else {*sites, *par.words("TZRSITE")}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_files({"model.par": par.text, **given.tim_files}, folder)
        environment = tempo2_environment(folder / "runtime", given.clock_folder, used)
        run = partial(_run, folder, environment, len(sites))
        rows, output = run("-writeres", (*_COLUMNS, "flags"))
        if not rows or not (folder / "design.matrix").is_file():
            raise InputError(f"tempo2 could not read it with its tim file: {_complaint(output)}")
        columns = np.array([row[: len(_COLUMNS)] for row in rows], float).T
        bat, residuals, errors, stated, shifted = columns
        design, messages = _design_matrix(folder, residuals), _warnings(output)
        if _is_nearly_degenerate(design) and not _sharpen(design, par, run):
            messages.append("a nearly degenerate design matrix is known to only six digits")
        dispersion = _dispersion(par, bins, design, folder, run) if given.wideband else {}
    arrays = {
        "rows": np.array([row[row.index(f"-{ROW_FLAG}") + 1] for row in rows], int),
        "toas": bat * DAY,
        "residuals": residuals,
        "errors": errors * 1e-6,
        # In Hz, except for TOAs that are barycentric already.
        "radio_frequencies": np.where(shifted > 1e3 * stated, shifted * 1e-6, stated),
        "design_matrix": design,
    }
    return PackageOutput(messages, arrays | dispersion)


def _run(
    folder: Path, environment: Mapping[str, str], count: int, mode: str, columns: Sequence[str]
) -> tuple[list[list[str]], list[str]]:
    """These columns of the general2 plugin for each TOA, and the other lines that were printed."""
    layout = " ".join([_MARK, *(f"{{{name}}}" for name in columns)]) + "\\n"
    command = [find_tempo2()[0], "-npsr", "1", "-nobs", str(count + 100), mode]
    command += ["-output", "general2", "-s", layout, "-f", "model.par", TOP_FILE]
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=TIME_LIMIT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"tempo2 could not be run, or did not finish: {error}") from error
    lines = re.sub(r"\x1b\[[\d;]*m", "", f"{done.stdout}\n{done.stderr}").split("\n")
    output = _messages([line for line in lines if not line.startswith(_MARK)], environment)
    if done.returncode:
        raise InputError(f"tempo2 failed with status {done.returncode}: {_complaint(output)}")
    return [line.split()[1:] for line in lines if line.startswith(_MARK)], output


def _messages(lines: list[str], environment: Mapping[str, str]) -> list[str]:
    """Each message on one line, less its place in tempo2's source and our scratch files' names."""
    text = re.sub(r"\*+ERROR\*+\s*", "ERROR: ", "\n".join(lines))
    text = re.sub(r"\[\w+\.[Cc]:\d+\]| model\.par", "", text)
    text = text.replace(environment["TEMPO2"], "$TEMPO2")
    return [" ".join(line.split())[:200] for line in text.split("\n") if line.strip()]


def _complaint(output: list[str]) -> str:
    for pattern in (r"error|unable|cannot|assert|not found", r"\w"):
        lines = [x for x in output if re.search(pattern, x, re.I) and "warning" not in x.lower()]
        if lines:
            return lines[-1 if pattern == r"\w" else 0].removeprefix("ERROR: ")
    return "it said nothing"


def _warnings(output: list[str]) -> list[str]:
    matches = (re.match(r"(?i)\W*(?:warning|error)\b[: ]*(.+)", line) for line in output)
    return list(dict.fromkeys(x[1] for x in matches if x and not _SAYS_NOTHING_NEW.match(x[1])))


def _design_matrix(folder: Path, residuals: Array) -> Array:
    fitted = np.loadtxt(folder / "prefit.res", usecols=1, ndmin=1)
    # The fit has its own list of TOAs, which must be the one that was printed.
    if fitted.shape != residuals.shape or np.ptp(fitted - residuals) > 1e-4 * np.abs(fitted).max():
        raise InputError("tempo2's design matrix is for other TOAs than its residuals")
    rows, columns, values = np.loadtxt(folder / "design.matrix", usecols=(0, 1, 2), ndmin=2).T
    design = np.zeros((len(residuals), int(columns.max()) + 1))
    design[rows.astype(int), columns.astype(int)] = values
    return design


def _dispersion(
    par: ParFile,
    bins: Sequence[str],
    design: Array,
    folder: Path,
    run: Callable[..., tuple[list[list[str]], list[str]]],
) -> dict[str, Array]:
    """The model's DM at each TOA, NaN at the barycentre; and the design with the DMX ``bins``."""
    labels = [line.split() for line in (folder / "param.labels").read_text().splitlines()]
    # DMMODEL's parameters are its DMs, and then its achromatic delays.
    offsets = sum(words[0].upper() in ("DMOFF", "_DM") for words in par.lines)
    is_dispersive = [
        bool(_DISPERSIVE.fullmatch(label)) or (label == "param_dmmodel" and int(index) < offsets)
        for _, label, index in labels
    ]
    lines = [words for words in par.lines if not _NOT_DISPERSION.fullmatch(words[0].upper())]
    write_files({"model.par": replace(par, lines=lines).text}, folder)
    rows = run("-nofit", ("ism", "ipm", "freqSSB", "sat"))[0]
    interstellar, solar, hertz, days = np.array(rows, float).T
    delay = np.divide(DISPERSION * 1e12, hertz**2, out=0 * hertz, where=interstellar != 0)
    ranges = (
        [par_number(par.value(key.replace("_", f"R{end}_")) or "0") for end in "12"] for key in bins
    )
    steps = [delay * ((first < days) & (days < last)) for first, last in ranges]
    return {
        "model_dm": (interstellar + solar) / np.where(delay, delay, np.nan),
        "design_matrix": np.column_stack([design, *steps]),
        "is_dispersive": np.array(is_dispersive + [True] * len(bins)),
    }


def _is_nearly_degenerate(design: Array) -> bool:
    """Rounding swamps the difference of like columns, such as T0's and OM's in a round orbit."""
    norms = np.linalg.norm(design, axis=0)
    unit = design[:, norms > 0] / norms[norms > 0]
    return bool(np.linalg.svd(unit, compute_uv=False)[-1] <= _NEARLY_DEGENERATE)


def _sharpen(
    design: Array, par: ParFile, run: Callable[..., tuple[list[list[str]], list[str]]]
) -> bool:
    """Put the smooth parameters' columns to full precision, and say whether that could be done."""
    fitted = {words[0].upper() for words in par.lines if words[2:3] == ["1"]}
    names = filter(_SMOOTH.fullmatch, sorted(_HELD_AS.get(name, name) for name in fitted))
    try:
        rows = run("-nofit", [f"d_{name}" for name in names])[0]
    except InputError:
        return False
    if len(rows) != len(design):
        return False
    for exact in np.array(rows, float).T:
        is_same = np.abs(design - exact[:, None]).max(axis=0) < 1e-5 * np.abs(exact).max()
        if is_same.sum() == 1:
            design[:, is_same.argmax()] = exact
    return True
