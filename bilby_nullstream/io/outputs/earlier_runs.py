"""Which of a folder's files may stay beside a new run's."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

from bilby_nullstream.io.outputs.folder_record import Run

PAGE = "report.html"
# A follow-up's file of one of these names is renamed, if the folder already has one.
OF_ANY_RUN = (PAGE, "figures.tex", "findings.tex")
# A run that writes one of these has a new answer or new data, which outdate the earlier results.
_FRESH_STARTS = {"summary.json", "analysis.json", "truth.json"}
# These tell of all of a run's stages, so they are wrong once any stage is replaced.
_OVERVIEWS = {*OF_ANY_RUN, "analysis.json", "analysis.npz"}
# Later commands are given these by name.
_SIMULATION, _NOISE = "truth.json", "noise.json"


def divide(runs: Iterable[Run], new: Run) -> tuple[list[Run], list[Run]]:
    """The parts of the earlier runs that stay in the folder, and the parts that must leave it."""
    staying, leaving = [], []
    for run in runs:
        outdated = _outdated(run, new)
        staying.append(run.only(run.files.keys() - outdated))
        leaving.append(run.only(outdated))
    return [run for run in staying if run.files], [run for run in leaving if run.files]


def is_repeat(run: Run, new: Run) -> bool:
    """Whether the new run is this one again, so that nothing is lost by replacing it."""
    is_same_command = new.command_line is not None and run.command_line == new.command_line
    return (is_same_command and run.data == new.data) or run.files.items() <= new.files.items()


def _outdated(run: Run, new: Run) -> set[str]:
    names = set(run.files)
    replaced = (names & new.files.keys()) - set(OF_ANY_RUN)
    starts_afresh = bool(_FRESH_STARTS & new.files.keys())
    has_answer = bool(names & (_FRESH_STARTS - {_SIMULATION}))
    if not has_answer and not replaced and _is_input(names):
        return names & {PAGE} if starts_afresh else set()
    if starts_afresh or new.data is None or run.data != new.data:
        return names - ({_NOISE} - replaced)
    if not replaced:
        return set()
    if not has_answer:
        return names
    # One stage of an analysis is done again. Its map stays, since the follow-up may be of that map.
    stages = set(map(_stage, replaced))
    return {name for name in names if name in _OVERVIEWS or _stage(name) in stages}


def _is_input(names: set[str]) -> bool:
    return bool(names & {_SIMULATION, _NOISE}) or any(name.endswith(".feather") for name in names)


def _stage(name: str) -> str:
    """The first word, which validation.png and validation_dropout.ecsv share."""
    return re.split("[._]", PurePosixPath(name).parts[0])[0]
