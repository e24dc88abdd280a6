"""Files of posterior samples: tables, bilby's results, and the chains of other samplers."""

import gzip
import json
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._typing import Array
from bilby_nullstream.io.faults import reading, refuse_pickle
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.tables.table_cells import known_names, read_heading
from bilby_nullstream.io.tables.text_table import read_text_table
from bilby_nullstream.io.text_file import read_text
from bilby_nullstream.sampling.weighted_points import evenly_chosen

BURN_IN = 0.25
MAX_RESULT_BYTES = 500_000_000
MAX_SAMPLES = 100_000_000

_COLD_CHAINS = ("chain_1.txt", "chain_1.0.txt")
_PTMCMC_NAME = re.compile(r"(?P<stem>.*[._-]|)chain_[\w.]+\.txt")  # J1909-3744.nb.chain_1.txt
_SAVED_CHAINS = ("[!.]*chain.npy", "[!.]*.core")
_NAME_FILES = ("pars.txt", "params.txt")
_SAMPLER_COLUMNS = 4  # ln posterior, ln likelihood and two acceptance rates
_LONGEST_LINE = 1 << 22
_NOISE_KEY = re.compile(
    r"(?<![^\s,;|\"#])[^\s,;|\"#]{1,200}_(?:efac|equad|\w\wequad|ecorr|log10_A|gamma|t0|n_earth)\b",
    re.IGNORECASE,
)
_WEIGHTS = {"weight": ("weights",), "log_weight": ("logweights", "lnweight", "logwt", "logw")}

Columns = dict[str, Array]


def sample_files(path: Path) -> list[Path]:
    """The file itself, a folder's chains, or those of one folder a pulsar."""
    if not path.is_dir():
        return [path]
    cold = [start + name for start in ("", "[!.]*[._-]") for name in _COLD_CHAINS]
    for names in (cold, *zip(_SAVED_CHAINS, strict=True)):
        for pattern in ("", "*/"):
            if chains := [chain for name in names for chain in path.glob(pattern + name)]:
                return sorted(chains)
    raise InputError(f"{path}: holds no chain ({', '.join(_COLD_CHAINS)}, *chain.npy or *.core)")


def read_samples(path: Path, count: int, notes: Notes) -> Columns:
    """Up to ``count`` samples of equal weight, spread evenly through the file, by name."""
    refuse_pickle(path, "save the result as JSON or HDF5")
    faults = (EOFError, zlib.error, RecursionError, RuntimeError, AttributeError)
    with reading(path, "a file of posterior samples", *faults):
        with path.open("rb") as file:
            start = file.read(64)
        if start.startswith(b"\x89HDF"):
            return _hdf5(path, count, notes)
        if start.startswith((b"ARROW1", b"FEA1")):
            return _feather(path, count, notes)
        if start.startswith(b"\x93NUMPY"):
            return _npy(path, count, notes)
        if start.startswith((b"PK\x03\x04", b"PAR1\x15")):
            raise InputError("is an archive, a workbook or a Parquet file; save the samples as CSV")
        if (
            start.startswith(b"\x1f\x8b")
            or start.removeprefix(b"\xef\xbb\xbf").lstrip()[:1] == b"{"
        ):
            return _bilby_json(path, count, notes, is_zipped=start[0] == 0x1F)
        if (name := _PTMCMC_NAME.fullmatch(path.name)) and not _NOISE_KEY.search(_head(path)):
            return _ptmcmc(path, name["stem"], count, notes)
        return _table(path, count, notes)


def _head(path: Path) -> str:
    with path.open("rb") as file:
        return file.readline(_LONGEST_LINE).decode(errors="replace")


def _spread(total: int, count: int) -> Array:
    if total == 0:
        raise InputError("holds no samples")
    if total > MAX_SAMPLES:
        raise InputError(f"{total:,} samples is past the limit of {MAX_SAMPLES:,}")
    count = min(count, total)
    return ((np.arange(count) + 0.5) * total / count).astype(int)


def _rows(total: int, columns: Mapping[str, Any], count: int, path: Path, notes: Notes) -> Array:
    """Rows that are spread evenly, or by their weights if any of the columns holds those."""
    rows = _spread(total, count)
    for name, column in columns.items():
        if key := read_heading(name, known_names(_WEIGHTS)).key:
            weights = np.array(column, float)
            weights = np.exp(weights - weights.max()) if key == "log_weight" else weights
            if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
                raise InputError("its weights are not finite and positive")
            notes.add("weighted noise samples were drawn in proportion to their weights", str(path))
            rows = evenly_chosen(weights, count)
    return rows


def _chosen(posterior: Mapping[str, Any], count: int, path: Path, notes: Notes) -> Columns:
    lengths = {len(column) for column in posterior.values()}
    if len(lengths) != 1:
        raise InputError("its posterior is empty, or has columns of different lengths")
    rows = _rows(lengths.pop(), posterior, count, path, notes)
    # HDF5 reads only rows that increase.
    distinct, repeats = np.unique(rows, return_inverse=True)
    return {name: _at(column, distinct)[repeats] for name, column in posterior.items()}


def _at(column: Any, rows: Array) -> Array:
    return np.array([column[row] for row in rows] if isinstance(column, list) else column[rows])


def _named(names: Sequence[str], columns: Iterable[Any]) -> dict[str, Any]:
    """Columns by name. One that is there twice must agree with itself."""
    named: dict[str, Any] = {}
    for name, column in zip(names, columns, strict=False):
        if name in named and not np.array_equal(named[name], column, equal_nan=True):
            raise InputError(f"has two columns named {name}, which differ")
        named[name] = column
    return named


def _bilby_json(path: Path, count: int, notes: Notes, is_zipped: bool) -> Columns:
    text: str | bytes
    if is_zipped:
        with gzip.open(path) as file:
            text = file.read(MAX_RESULT_BYTES + 1)
        if len(text) > MAX_RESULT_BYTES:
            raise InputError(f"is past the limit of {MAX_RESULT_BYTES / 1e6:g} MB for such a file")
    else:
        text = read_text(path, MAX_RESULT_BYTES)
    posterior = json.loads(text).get("posterior")
    if not isinstance(posterior, dict):
        raise InputError(
            f"is not a bilby result with a posterior; give a dictionary as {option('noise')}"
        )
    return _chosen(posterior.get("content", posterior), count, path, notes)


def _hdf5(path: Path, count: int, notes: Notes) -> Columns:
    """A bilby result, or a core of la_forge."""
    import h5py

    with h5py.File(path, "r") as file:
        if isinstance(file.get("posterior"), h5py.Group):
            columns = {
                name: column
                for name, column in file["posterior"].items()
                if isinstance(column, h5py.Dataset) and column.ndim == 1
            }
            return _chosen(columns, count, path, notes)
        if not all(isinstance(file.get(name), h5py.Dataset) for name in ("chain", "params")):
            raise InputError("is HDF5, but neither a bilby result nor a core of la_forge")
        chain = file["chain"]
        _check_columns(chain.shape, file["params"].size, "params")
        stated = file.get("metadata/burn")
        burnt = int(BURN_IN * len(chain) if stated is None else stated[()])
        if not 0 <= burnt < len(chain):
            raise InputError(f"its burn-in of {burnt} leaves none of its {len(chain)} samples")
        notes.add("the start of a core was dropped as burn-in", f"{path} ({burnt} samples)")
        rows = chain[burnt + _spread(len(chain) - burnt, count)]
        return _named(file["params"].asstr()[()].tolist(), np.asarray(rows, float).T)


def _feather(path: Path, count: int, notes: Notes) -> Columns:
    """A table such as discovery's save_chain writes."""
    import pyarrow as pa
    from pyarrow import feather

    try:
        table = feather.read_table(path, memory_map=True, use_threads=False)
    except pa.ArrowException as error:
        raise ValueError(error) from error
    if "toas" in table.column_names:
        raise InputError("is a pulsar's timing data, and not a chain")
    is_number = [pa.types.is_floating(x) or pa.types.is_integer(x) for x in table.schema.types]
    table = table.select(np.flatnonzero(is_number).tolist())
    columns = (column.to_numpy() for column in table.columns)
    return _chosen(_named(table.column_names, columns), count, path, notes)


def _npy(path: Path, count: int, notes: Notes) -> Columns:
    """A chain as PPTA DR3 releases it: X_chain.npy, with its names in X_pars.npy or X_pars.txt."""
    chain = _mapped(path)
    if chain.dtype.names:
        return _chosen({name: chain[name] for name in chain.dtype.names}, count, path, notes)
    stem = re.sub(r"chain(_1)?$", "", path.stem) if "chain" in path.stem else f"{path.stem}_"
    wanted = [f"{stem}pars.npy", *(start + name for start in (stem, "") for name in _NAME_FILES)]
    listed = next((path.with_name(x) for x in wanted if path.with_name(x).is_file()), None)
    if listed is None:
        raise InputError(f"needs its parameter names beside it, in {stem}pars.txt or {wanted[0]}")
    is_text = listed.suffix == ".txt"
    names = read_text(listed).split() if is_text else _mapped(listed).astype(str).ravel().tolist()
    _check_columns(chain.shape, len(names), listed.name)
    notes.add("a .npy chain was taken to have lost its burn-in already", str(path))
    return _named(names, np.asarray(chain[_spread(len(chain), count)], float).T)


def _mapped(path: Path) -> Array:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "objects" not in str(error):
            raise
        raise InputError(
            f"{path.name} holds pickled objects, which are not read; save it as numbers or text"
        ) from error


def _check_columns(shape: tuple[int, ...], names: int, where: str) -> None:
    if len(shape) != 2 or shape[1] not in (names, names + _SAMPLER_COLUMNS):
        raise InputError(
            f"its chain has shape {shape}, but {where} names {names} parameters, "
            f"to which PTMCMC adds {_SAMPLER_COLUMNS}"
        )


def _ptmcmc(path: Path, stem: str, count: int, notes: Notes) -> Columns:
    if path.name not in (cold := [stem + name for name in _COLD_CHAINS]):
        raise InputError(f"is a hot chain, not the posterior; give {' or '.join(cold)}")
    # Another chain's names would fit this one without a fault, so only its own will do.
    listed = [one for name in _NAME_FILES if (one := path.with_name(stem + name)).is_file()]
    if not listed:
        raise InputError(f"needs its parameter names, one a line, in {stem}pars.txt beside it")
    names = read_text(listed[0]).split()
    # Chains run to gigabytes, so only the chosen lines are kept. A last line with no newline is
    # one that the sampler had not finished.
    with path.open("rb") as file:
        total = sum(piece.count(b"\n") for piece in iter(lambda: file.read(1 << 22), b""))
        burnt = int(BURN_IN * total)
        wanted = set((burnt + _spread(total - burnt, count)).tolist())
        file.seek(0)
        lines = iter(lambda: file.readline(_LONGEST_LINE), b"")
        rows = {place + 1: line.split() for place, line in enumerate(lines) if place in wanted}
    for number, cells in rows.items():
        if len(cells) != len(names) + _SAMPLER_COLUMNS:
            raise InputError(
                f"line {number} has {len(cells)} columns, but {listed[0].name} names "
                f"{len(names)} parameters, and PTMCMC adds {_SAMPLER_COLUMNS}"
            )
    notes.add(f"the first {BURN_IN:.0%} of a PTMCMC chain was dropped as burn-in", str(path))
    return _named(names, np.array(list(rows.values()), float).T)


def _table(path: Path, count: int, notes: Notes) -> Columns:
    keys = _NOISE_KEY.findall(read_text(path)[:_LONGEST_LINE])
    if not keys:
        raise InputError("has no header of noise keys, such as J1909-3744_red_noise_log10_A")
    aliases = {
        "noise": tuple({re.sub(r"[\W_]", "", key.casefold()) for key in keys}),
        **_WEIGHTS,
    }
    table = read_text_table(path, aliases)
    weights = {key: table.numbers(key) for key in ("log_weight", "weight") if key in table}
    if "weight" in table:
        table.require("weight", weights["weight"] >= 0, "is not a positive weight")
    table = table.at_rows(_rows(len(table), weights, count, path, notes))
    for note in table.notes:
        notes.add(note)
    wanted = {
        place: heading
        for place, heading in enumerate(table.headings)
        if heading.key == "noise" or re.search(r"_|nmodel", heading.text)
    }
    return _named(
        [heading.text for heading in wanted.values()],
        (table.numbers(at, allow_missing=one.key != "noise") for at, one in wanted.items()),
    )
