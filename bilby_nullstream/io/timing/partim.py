"""par and tim files, through whichever timing package reads them faithfully."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.noise.noise_keys import Dialect
from bilby_nullstream.io.noise.par_noise import is_noise_line, with_par_noise
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.par_file import ParFile, par_number
from bilby_nullstream.io.timing.pint_package import check_pint, run_pint
from bilby_nullstream.io.timing.tempo2_package import find_tempo2, run_tempo2
from bilby_nullstream.io.timing.tim_file import stage_tim
from bilby_nullstream.io.timing.timing_data import (
    TimingData,
    backends_from_flags,
    check_units,
    reading,
)


def choose_package(par: ParFile, wanted: str | None) -> str:
    """``pint`` or ``tempo2``, once it is known to be there and to suit this file."""
    reason = par.why_tempo2()
    with reading(par.path, "a par file"):
        if reason and wanted == "pint":
            raise InputError(f"has {reason}, which PINT does not read faithfully; use tempo2")
        if reason or wanted == "tempo2":
            find_tempo2(f"has {reason}, so it needs" if reason else "is to be read by")
            return "tempo2"
        check_pint()
    return "pint"


def read_partim(
    par: ParFile,
    tim: Path,
    package: str,
    clock_files: PathLike | None,
    stated: Dialect,
    notes: Notes,
) -> TimingData:
    """One pulsar's residuals under its par file, which is not refitted, and that file's noise."""
    # The package gets only the timing model, or it would scale the errors and fit the red noise.
    timing = replace(par, lines=[words for words in par.lines if not is_noise_line(words)])
    with tempfile.TemporaryDirectory() as scratch:
        staged, count = stage_tim(tim, Path(scratch))
        with reading(par.path, "a par file"):
            position = par.position()
            if package == "tempo2":
                series, flags = run_tempo2(timing, staged, count, notes)
            else:
                series, flags = run_pint(timing, staged, clock_files, notes)
    with reading(par.path, "a par file"):
        backends = backends_from_flags(flags, len(series["toas"]))
        bare = Pulsar(par.name, *position, **series, backends=backends)  # type: ignore[arg-type]
        check_units(bare)
        notes.add(f"par and tim files were read by {package}", par.name)
        _note_doubts(bare, par, count, "pp_dm" in flags, notes)
        if len(timing.lines) == len(par.lines):
            return TimingData(bare, str(par.path))
        # PINT and tempo2 give the same key, TNDMAmp, different meanings.
        is_temponest = package == "tempo2" and not stated.dm_is_stated
        dialect = replace(stated, dm="temponest") if is_temponest else stated
        noise_notes = Notes()
        pulsar = with_par_noise(bare, par, flags, dialect, noise_notes)
    return TimingData(
        pulsar, str(par.path), has_noise_model=True, bare=bare, noise_notes=noise_notes
    )


def _note_doubts(pulsar: Pulsar, par: ParFile, count: int, is_wideband: bool, notes: Notes) -> None:
    read, expected = len(pulsar.toas), par.value("NTOA") or ""
    if read != count:
        notes.add("only some of the tim file's TOAs are used", f"{par.name} ({read} of {count})")
    if expected.isdecimal() and int(expected) not in (0, read):
        label = f"{par.name} ({expected}, not {read})"
        notes.add("the par file was fitted to another number of TOAs", label)
    if is_wideband:
        notes.add("the DM measurements of wideband TOAs were NOT used", par.name)
    spin = par.value("F0")
    if spin and np.std(pulsar.residuals) * par_number(spin) > 0.15:  # random phases give 0.29
        remark = "residuals fill much of a turn: the par file may NOT fit the tim file"
        notes.add(remark, par.name)
