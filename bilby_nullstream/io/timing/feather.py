"""Feather files, as enterprise and discovery write them, and as we do.

Ours are enterprise's, with a record under a second metadata key that holds the noise model exactly.
A combined array has a file for each data set, which names its release.
"""

import json
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike, atomic_path, writable_folder
from bilby_nullstream._plain import plain
from bilby_nullstream._typing import Array
from bilby_nullstream._version import __version__
from bilby_nullstream.data.array import Mending, PulsarArray
from bilby_nullstream.data.dm_measurements import DMMeasurements
from bilby_nullstream.data.fingerprint import noise_fingerprint
from bilby_nullstream.data.limits import check_size
from bilby_nullstream.data.noise_model import NoiseModel
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.releases import split_releases
from bilby_nullstream.data.source import Injected, Source
from bilby_nullstream.io.faults import reading
from bilby_nullstream.io.noise.noise_keys import enterprise_keys
from bilby_nullstream.io.noise.noise_record import from_record, to_record
from bilby_nullstream.io.notes import BACKGROUND, NOISE, Notes
from bilby_nullstream.io.timing.enterprise_pulsar import NOISE_FLAGS, read_enterprise_pulsar
from bilby_nullstream.io.timing.timing_data import BACKEND_FLAGS, TimingData
from bilby_nullstream.io.timing.wideband import DM_FLAGS
from bilby_nullstream.physics.antenna import unit_vector

FORMAT_VERSION = 5
# A file has the oldest format that holds it, so that earlier versions go on reading it.
_OF_ONE_RELEASE, _OF_SEVERAL_RELEASES, _OF_WIDEBAND_TOAS = 3, 4, 5
_ROWS_PER_BLOCK = 1024
_OUR_KEY = b"bilby_nullstream"
_REQUIRED = ("toas", "residuals", "toaerrs")
_FIELDS = {
    "toas": "toas",
    "residuals": "residuals",
    "toaerrs": "errors",
    "freqs": "radio_frequencies",
    "backend_flags": "backends",
}
_WANTED = re.compile(
    r"toas|residuals|toaerrs|freqs|backend_flags|dm_residuals|dm_errors"
    r"|(Mmat|pos_t|basis\d+|flag|dm_offset)_\d+"
)
# Before format 3 no topics were saved. These two notes are known by their sentences.
_OLDER_NOTES = {
    "there is NO noise model, so only the TOAs' stated errors were used": NOISE,
    "that noise model leaves out the common red noise, so the published amplitude": BACKGROUND,
}


def read_feather(path: Path, notes: Notes) -> TimingData:
    """One pulsar. Only the columns that are needed are unpacked."""
    faults = (pa.ArrowException, AttributeError, RecursionError)
    with reading(path, "a pulsar's feather file", *faults), pa.OSFile(str(path)) as file:
        if file.read(4) == b"FEA1":
            raise InputError("is in Feather's old format, which has no room for a pulsar's name")
        schema = pa.ipc.open_file(file).schema
        metadata = schema.metadata or {}
        lacking = [name for name in _REQUIRED if name not in schema.names]
        if lacking or b"json" not in metadata:
            what = f"column {lacking[0]}" if lacking else "metadata with a name and a position"
            raise InputError(f"is not a pulsar's feather file: it has no {what}")
        table = _read_columns(file, schema.names, path)
        if _OUR_KEY in metadata:
            return _our_pulsar(table, json.loads(metadata[_OUR_KEY]), path, notes)
        return _enterprise_pulsar(table, json.loads(metadata[b"json"]), path, notes)


def _read_columns(file: pa.NativeFile, names: Sequence[str], path: Path) -> pa.Table:
    def reader(fields: list[int]) -> pa.RecordBatchFileReader:
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        return pa.ipc.open_file(file, options=options)

    flags = {f"flags_{flag}" for flag in _wanted_flags(names)}
    wanted = [at for at, name in enumerate(names) if _WANTED.fullmatch(name) or name in flags]
    matrix_columns = sum(name.startswith(("Mmat_", "basis", "dm_offset_")) for name in names)
    times, rows = reader([names.index("toas")]), 0
    for batch in range(times.num_record_batches):
        rows += times.get_batch(batch).num_rows
        check_size(str(path), rows, matrix_columns)
    table = reader(wanted).read_all()
    table.validate(full=True)
    return table


def _wanted_flags(columns: Sequence[str]) -> list[str]:
    flags = (*NOISE_FLAGS, *(() if "backend_flags" in columns else BACKEND_FLAGS))
    flags += DM_FLAGS if "flags_pp_dm" in columns else ()
    return [flag for flag in flags if f"flags_{flag}" in columns]


def _numbers(column: pa.ChunkedArray, copy: bool = True) -> Array:
    if column.null_count or column.type != pa.float64():
        return np.array(column.to_pylist(), float)
    # Arrow's own conversion imports pandas, which takes longer than reading an array.
    pieces = [
        np.frombuffer(chunk.buffers()[1], float, len(chunk), 8 * chunk.offset)
        for chunk in column.chunks
        if len(chunk)
    ]
    return np.concatenate([np.empty(0), *pieces]) if copy or len(pieces) != 1 else pieces[0]


def _matrix(table: pa.Table, prefix: str) -> Array:
    names = [name for name in table.column_names if name.startswith(f"{prefix}_")]
    names.sort(key=lambda name: int(name.rpartition("_")[2]))
    columns = [_numbers(table[name], copy=False) for name in names]
    # Noise weighting is quicker with rows contiguous, and a few rows transpose within the cache.
    matrix = np.empty((table.num_rows, len(names)))
    for start in range(0, table.num_rows if names else 0, _ROWS_PER_BLOCK):
        rows = slice(start, start + _ROWS_PER_BLOCK)
        matrix[rows] = np.array([column[rows] for column in columns]).T
    return matrix


def _series(table: pa.Table) -> dict[str, Any]:
    return {
        field: _text(table[name]) if field == "backends" else _numbers(table[name])
        for name, field in _FIELDS.items()
        if name in table.column_names
    }


def _text(column: pa.ChunkedArray) -> Array:
    return np.array([item or "" for item in column.to_pylist()], str)


def _enterprise_pulsar(table: pa.Table, meta: Any, path: Path, notes: Notes) -> TimingData:
    name = meta.get("name")
    if not isinstance(name, str) or not name.strip():
        raise InputError("its metadata hold no pulsar name")
    series = _series(table)
    psr = SimpleNamespace(
        **{key: meta.get(key) for key in ("pos", "theta", "phi", "pdist", "_pdist", "noisedict")},
        **{key: meta.get(key) for key in ("dm", "dmx", "fitpars", "setpars")},
        **{column: series.get(field, ()) for column, field in _FIELDS.items()},
        name=name,
        flags={flag: _text(table[f"flags_{flag}"]) for flag in _wanted_flags(table.column_names)},
        pos_t=_matrix(table, "pos_t"),
        Mmat=_matrix(table, "Mmat"),
    )
    return read_enterprise_pulsar(psr, notes, str(path))


def _our_pulsar(table: pa.Table, record: Any, path: Path, notes: Notes) -> TimingData:
    if record["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"is in format {record['format_version']}, but this version of bilby_nullstream "
            f"reads formats up to {FORMAT_VERSION}; upgrade it"
        )
    bases = [_matrix(table, f"basis{place}") for place in range(len(record["extra"]))]
    noise = from_record(record, bases)
    flags = enumerate(record.get("flags", ()))
    # Before format 3, real pulsars were saved with no distances but their files' own.
    keeps_distance = record["format_version"] > 2 or path.with_name("truth.json").is_file()
    pulsar = Pulsar(
        str(record["name"]),
        record["ra"],
        record["dec"],
        **_series(table),
        design_matrix=_matrix(table, "Mmat")[:, : record["timing_parameters"]],
        noise=noise,
        distance=record["distance"],
        flags={flag: _text(table[f"flag_{place}"]) for place, flag in flags},
        ephemeris=str(record.get("ephemeris", "")),
        release=str(record.get("release", "")),
        dm_measurements=_dm_measurements(table, record),
    )
    lines = [list(map(str, record.get(key, ()))) for key in ("notes", "warnings")]
    topics = dict(record["topics"]) if record["format_version"] > 2 else _older_topics(lines[0])
    notes.inherit(lines[0], lines[1], topics)
    simulated = bool(record["simulated"])
    return TimingData(
        pulsar,
        str(path),
        has_noise_model=simulated or noise != NoiseModel(),
        simulated=simulated,
        keeps_distance=simulated or keeps_distance,
        reference_time=float(record["reference_time"]),
        mending=_mending(pulsar, record["mending"]) if "mending" in record else Mending(),
        injected=[
            Injected(Source(**one["source"]), float(one["reference_time"]), one["snr"])
            for one in record.get("injected", ())
        ],
    )


def _dm_measurements(table: pa.Table, record: Any) -> DMMeasurements | None:
    if "is_dispersive" not in record:
        return None
    residuals, errors = (_numbers(table[f"dm_{name}"]) for name in ("residuals", "errors"))
    return DMMeasurements(residuals, errors, record["is_dispersive"], _matrix(table, "dm_offset"))


def _older_topics(notes: Sequence[str]) -> dict[str, str]:
    return {x: topic for start, topic in _OLDER_NOTES.items() for x in notes if x.startswith(start)}


def _mending(pulsar: Pulsar, record: Any) -> Mending:
    name = pulsar.name
    return Mending(
        fitted=(name,) if record["fitted"] else (),
        outliers={name: int(record["outliers"])} if record["outliers"] else {},
        conventions={str(key): str(value) for key, value in record["conventions"].items()},
        stated=frozenset(map(str, record["stated"])),
        checked=frozenset([noise_fingerprint(pulsar)] if record.get("checked") else []),
    )


def check_destination(folder: PathLike, sources: Sequence[PathLike] = ()) -> Path:
    """Refuse a folder where writing would replace, or mix with, data that are not a copy."""
    folder = writable_folder(folder)
    for source in map(Path, sources):
        if folder.resolve() == (source if source.is_dir() else source.parent).resolve():
            raise InputError(f"{folder}: holds the data that are being read; choose another folder")
    for path in sorted(folder.glob("[!.]*.feather")):
        if not _is_ours(path):
            raise InputError(f"{folder}: holds other data ({path.name}); choose another folder")
    return folder


def write_array(array: PulsarArray, outdir: PathLike) -> list[Path]:
    """Write one feather file a pulsar, which :func:`read_array` and enterprise both open.

    They hold each pulsar with its noise model and distance, and the array's reference time, notes
    and warnings. A background and noise draws are choices of an analysis, and are not stored. A
    combined array gets a file for each data set, and is combined again when it is read.

    Parameters
    ----------
    array : PulsarArray
        The data.
    outdir : str or path
        The folder, which is made if need be and must hold no other array.

    Returns
    -------
    list of pathlib.Path
        The files.
    """
    paths = array_paths(array, outdir)
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with ExitStack() as all_or_none:
        for (pulsar, release), path in zip(_data_sets(array), paths, strict=True):
            table = _table(pulsar, release)
            scratch = all_or_none.enter_context(atomic_path(path))
            with pa.ipc.new_file(str(scratch), table.schema, options=options) as writer:
                writer.write_table(table, max_chunksize=1 << 16)
    return paths


def array_paths(array: PulsarArray, folder: PathLike) -> list[Path]:
    """Where the array's files would go, if the folder holds no other array."""
    folder = check_destination(folder)
    names = ["_".join(filter(None, [one.name, one.release])) for one, _ in _data_sets(array)]
    paths = [folder / f"{stem}.feather" for stem in _file_stems(names)]
    for path in sorted(folder.glob("[!.]*.feather")):
        if path not in paths:
            raise InputError(
                f"{folder}: holds another array, whose {path.name} would be read with this one; "
                "empty the folder or choose another"
            )
    return paths


def _data_sets(array: PulsarArray) -> list[tuple[Pulsar, PulsarArray]]:
    return [(one, release) for release in split_releases(array).values() for one in release]


def _file_stems(names: Sequence[str]) -> list[str]:
    stems = [re.sub(r"[^A-Za-z0-9+-]", "_", name)[:100] or "_" for name in names]
    if len({stem.lower() for stem in stems}) < len(stems):
        return [f"{place:04}_{stem}" for place, stem in enumerate(stems)]
    return stems


def _is_ours(path: Path) -> bool:
    try:
        with pa.OSFile(str(path)) as file:
            return _OUR_KEY in (pa.ipc.open_file(file).schema.metadata or {})
    except (OSError, pa.ArrowException):
        return False


def saved_release(path: Path) -> str:
    """The release that a file of a combined array names. Any other file names none."""
    try:
        if not path.is_file():  # a pipe can be read only once
            return ""
        with pa.OSFile(str(path)) as file:
            return str(json.loads(pa.ipc.open_file(file).schema.metadata[_OUR_KEY])["release"])
    except (OSError, pa.ArrowException, TypeError, KeyError, ValueError, RecursionError):
        return ""  # if it is damaged, its reader says how


def _table(pulsar: Pulsar, array: PulsarArray) -> pa.Table:
    count = len(pulsar.toas)
    position = unit_vector(pulsar.ra, pulsar.dec)
    # enterprise's reader needs a design matrix and the solar system's columns, which we lack.
    design = pulsar.design_matrix if pulsar.design_matrix.size else np.zeros((count, 1))
    unknown = pa.array(np.full(count, np.nan))
    columns = {
        "toas": pulsar.toas,
        "toaerrs": pulsar.errors,
        "residuals": pulsar.residuals,
        "freqs": pulsar.radio_frequencies,
        "backend_flags": pulsar.backends,
        "flags_f": pulsar.backends,
        **{f"flag_{place}": values for place, values in enumerate(pulsar.flags.values())},
        **{f"Mmat_{place}": column for place, column in enumerate(design.T)},
        **{f"pos_t_{axis}": np.full(count, position[axis]) for axis in range(3)},
        **{f"sunssb_{axis}": unknown for axis in range(6)},
        **{f"planetssb_{body}_{axis}": unknown for body in range(9) for axis in range(6)},
    }
    for number, term in enumerate(pulsar.noise.extra):
        columns |= {f"basis{number}_{place}": x for place, x in enumerate(term.columns.T)}
    if measured := pulsar.dm_measurements:
        columns |= {"dm_residuals": measured.residuals, "dm_errors": measured.errors}
        columns |= {f"dm_offset_{place}": x for place, x in enumerate(measured.offsets.T)}
    distance = pulsar.distance or (1.0, 0.2)
    for_enterprise = {
        "name": pulsar.name,
        "pos": position,
        "theta": np.pi / 2 - pulsar.dec,
        "phi": pulsar.ra,
        "pdist": distance,
        "_pdist": distance,
        "noisedict": enterprise_keys(pulsar.name, pulsar.noise),
        **dict.fromkeys(["dm", "dmx", "fitpars", "setpars"]),
    }
    records = {b"json": for_enterprise, _OUR_KEY: _record(pulsar, array)}
    metadata = {
        key: json.dumps(record, allow_nan=False, default=lambda numbers: numbers.tolist())
        for key, record in records.items()
    }
    return pa.table(columns, metadata=metadata)


def _record(pulsar: Pulsar, array: PulsarArray) -> dict[str, Any]:
    record: dict[str, Any] = {
        "format_version": _OF_ONE_RELEASE,
        "written_by": __version__,
        "name": pulsar.name,
        "ra": pulsar.ra,
        "dec": pulsar.dec,
        "distance": pulsar.distance and (*pulsar.distance, pulsar.distance.kind),
        "ephemeris": pulsar.ephemeris,
        "timing_parameters": pulsar.design_matrix.shape[1],
        **to_record(pulsar.noise),
        "flags": list(pulsar.flags),
        "simulated": array.simulated,
        "reference_time": array.reference_time,
        "notes": array.notes,
        "warnings": array.warnings,
        "topics": dict(array.topics),
        "mending": {
            "fitted": pulsar.name in array.mending.fitted,
            "outliers": array.mending.outliers.get(pulsar.name, 0),
            "conventions": dict(array.mending.conventions),
            "stated": sorted(array.mending.stated),
        },
    }
    if array.injected:
        record["injected"] = plain([one.of_pulsar(pulsar.name) for one in array.injected])
    if pulsar.release:
        record.update(format_version=_OF_SEVERAL_RELEASES, release=pulsar.release)
        record["mending"]["checked"] = noise_fingerprint(pulsar) in array.mending.checked
    if measured := pulsar.dm_measurements:
        record.update(format_version=_OF_WIDEBAND_TOAS, is_dispersive=measured.is_dispersive)
    return record
