"""A saved result, read back with no analysis run again."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

from bilby_nullstream._drawing import Recipe
from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._text import listing
from bilby_nullstream.analyses.load.from_files import from_files
from bilby_nullstream.analyses.load.result import SavedResult
from bilby_nullstream.io.outputs.ecsv import read_table
from bilby_nullstream.io.outputs.folder_record import digest, files_by_run, is_plain_file
from bilby_nullstream.io.outputs.summary_json import read_json
from bilby_nullstream.io.state.reading import read_state
from bilby_nullstream.report.layout import PrintedTable
from bilby_nullstream.results.result import emit


def load(path: PathLike) -> SavedResult:
    """Read a result that a command, or ``save``, wrote. No analysis is run, and no pickle read.

    Parameters
    ----------
    path : str or path
        Its folder. Follow-ups that were saved there add their tables, figures and warnings, and
        are attributes such as ``hosts``. For one of them alone, give its file, such as hosts.npz.
        A folder from an earlier release gives all that its files hold.

    Returns
    -------
    SavedResult
        It prints as the result did, and has its attributes, ``tables()`` and ``figures()``.
    """
    path = Path(path)
    if not (path.is_dir() or (path.suffix == ".npz" and path.is_file())):
        cause = "is not a result's folder" if path.exists() else "there is no such folder"
        raise InputError(f"{path}: {cause}")
    folder = path if path.is_dir() else path.parent
    runs = files_by_run(folder)
    if path != folder:
        runs = [run for run in runs if path.name in run] or [[path.name]]
    listed = [name for run in runs for name in run]
    names = [name for name in listed if is_plain_file(folder, name)]
    if lost := [name for name in listed if name not in names]:
        emit([f"{folder} has lost some of the files that were saved there: {listing(lost)}"])

    tables = {name: read_table(folder / f"{name}.ecsv") for name in _stems(names, ".ecsv")}
    found = {name: read_json(folder / f"{name}.json") for name in _stems(names, ".json")}
    records = {name: record for name, record in found.items() if record is not None}
    states = [path] if path != folder else [folder / f"{n}.npz" for n in _stems(names, ".npz")]
    parts = [_from_state(state, tables, records) for state in states]
    for part in parts:
        tables = {name: one for name, one in tables.items() if name not in part._tables}
        records = {name: one for name, one in records.items() if name not in part._records}
    has_map = "skymap.fits" in names and not any("summary" in part._records for part in parts)
    if path == folder and (tables or records or has_map):
        pictures = set(_stems(names, ".png")).difference(*(part._drawings for part in parts))
        parts.insert(0, from_files(folder, tables, records, sorted(pictures), has_map))
    if not parts:
        raise InputError(f"{path}: holds no saved result")

    first = next((part for part in parts if "summary" in part._records), parts[-1])
    whole = reduce(_followed_by, [part for part in parts if part is not first], first)
    return replace(whole, _digests={name: digest(folder / name) for name in names})


def _stems(names: Collection[str], suffix: str) -> list[str]:
    """Of the folder's own files. bilby's result is bilby's to read."""
    own = (name for name in names if "/" not in name and not name.endswith("_result.json"))
    return [name.removesuffix(suffix) for name in own if name.endswith(suffix)]


def _from_state(path: Path, tables: Mapping[str, Any], records: Mapping[str, Any]) -> SavedResult:
    state = read_state(path)
    try:
        return SavedResult(
            state["kind"],
            path.parent,
            state["command_line"],
            **state["caveats"],
            _heading=state["title"],
            _said=state["answer"],
            _rows=state["rows"],
            _printed=[PrintedTable(*printed) for printed in state["printed_tables"]],
            _values=state["attributes"],
            _tables={name: tables[name] for name in state["tables"] if name in tables},
            _records={name: records[name] for name in state["records"] if name in records},
            _drawings={name: how and Recipe(*how).draw for name, how in state["figures"].items()},
        )
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is damaged: {error!r}") from error


def _followed_by(result: SavedResult, other: SavedResult) -> SavedResult:
    """The other is an attribute, named for its kind, as a stage of an analysis is."""
    name = re.sub("(?<=.)([A-Z])", r"_\1", other.kind).lower()
    return replace(
        result,
        warnings=tuple(dict.fromkeys([*result.warnings, *other.warnings])),
        _values={**result._values, name: other},
        _tables={**result._tables, **other._tables},
        _records={**result._records, **other._records},
        _drawings={**result._drawings, **other._drawings},
    )
