"""Files of posterior samples: tables, bilby's results and PTMCMC's chains."""

import gzip
import json
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.pickles import refuse_pickle
from bilby_nullstream.io.tables.text_table import read_text_table
from bilby_nullstream.io.text_file import read_text
from bilby_nullstream.io.timing.timing_data import reading

BURN_IN = 0.25
MAX_RESULT_BYTES = 500_000_000
MAX_SAMPLES = 100_000_000

_COLD_CHAINS = ("chain_1.txt", "chain_1.0.txt")
_NAME_FILES = ("pars.txt", "params.txt")
_SAMPLER_COLUMNS = 4  # ln posterior, ln likelihood and two acceptance rates
_LONGEST_LINE = 1 << 22
_NOISE_KEY = re.compile(
    r"(?<![^\s,;|\"#])[^\s,;|\"#]{1,200}_(?:efac|equad|\w\wequad|ecorr|log10_A|gamma|t0)\b",
    re.IGNORECASE,
)

Columns = dict[str, Array]


def sample_files(path: Path) -> list[Path]:
    """The file itself, a PTMCMC folder's cold chain, or those of one folder a pulsar."""
    if not path.is_dir():
        return [path]
    for pattern in ("", "*/"):
        chains = [chain for name in _COLD_CHAINS for chain in path.glob(pattern + name)]
        if chains:
            return sorted(chains)
    raise InputError(f"{path}: holds no PTMCMC chain ({' or '.join(_COLD_CHAINS)})")


def read_samples(path: Path, count: int, notes: Notes) -> Columns:
    """Up to ``count`` samples of equal weight, spread evenly through the file, by name."""
    refuse_pickle(path, "save the result as JSON or HDF5")
    faults = (EOFError, zlib.error, RecursionError, RuntimeError, AttributeError)
    with reading(path, "a file of posterior samples", *faults):
        with path.open("rb") as file:
            start = file.read(64)
        if start.startswith(b"\x89HDF"):
            return _bilby_hdf5(path, count)
        if (
            start.startswith(b"\x1f\x8b")
            or start.removeprefix(b"\xef\xbb\xbf").lstrip()[:1] == b"{"
        ):
            return _bilby_json(path, count, is_zipped=start[0] == 0x1F)
        if re.fullmatch(r"chain_[\w.]+\.txt", path.name) and not _NOISE_KEY.search(_head(path)):
            return _ptmcmc(path, count, notes)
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


def _chosen(posterior: Mapping[str, Any], count: int) -> Columns:
    lengths = {len(column) for column in posterior.values()}
    if len(lengths) != 1:
        raise InputError("its posterior is empty, or has columns of different lengths")
    rows = _spread(lengths.pop(), count).tolist()
    return {
        name: np.array([column[row] for row in rows] if isinstance(column, list) else column[rows])
        for name, column in posterior.items()
    }


def _bilby_json(path: Path, count: int, is_zipped: bool) -> Columns:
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
        raise InputError("is not a bilby result with a posterior; give a dictionary as --noise")
    return _chosen(posterior.get("content", posterior), count)


def _bilby_hdf5(path: Path, count: int) -> Columns:
    import h5py

    with h5py.File(path, "r") as file:
        if not isinstance(file.get("posterior"), h5py.Group):
            raise InputError("is not a bilby result with a posterior")
        columns = {
            name: column
            for name, column in file["posterior"].items()
            if isinstance(column, h5py.Dataset) and column.ndim == 1
        }
        return _chosen(columns, count)


def _ptmcmc(path: Path, count: int, notes: Notes) -> Columns:
    if path.name not in _COLD_CHAINS:
        raise InputError(f"is a hot chain, not the posterior; give {' or '.join(_COLD_CHAINS)}")
    listed = [path.with_name(name) for name in _NAME_FILES if path.with_name(name).is_file()]
    if not listed:
        raise InputError("needs its parameter names, one a line, in pars.txt beside it")
    names = read_text(listed[0]).split()
    if len(set(names)) < len(names):
        raise InputError(f"{listed[0].name} names a parameter twice")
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
    return dict(zip(names, np.array(list(rows.values()), float).T, strict=False))


def _table(path: Path, count: int, notes: Notes) -> Columns:
    keys = _NOISE_KEY.findall(read_text(path)[:_LONGEST_LINE])
    if not keys:
        raise InputError("has no header of noise keys, such as J1909-3744_red_noise_log10_A")
    aliases = {
        "noise": tuple({re.sub(r"[\W_]", "", key.casefold()) for key in keys}),
        "weight": ("weights",),
        "log_weight": ("logweights", "lnweight", "logwt", "logw"),
    }
    table = read_text_table(path, aliases)
    rows = _spread(len(table), count)
    if "weight" in table or "log_weight" in table:
        if "weight" in table:
            weights = table.numbers("weight")
            table.require("weight", (weights >= 0) & weights.any(), "is not a positive weight")
        else:
            weights = np.exp(table.numbers("log_weight") - table.numbers("log_weight").max())
        levels = (np.arange(count) + 0.5) / count
        rows = np.searchsorted(np.cumsum(weights), levels * weights.sum())
        notes.add("weighted noise samples were drawn in proportion to their weights", str(path))
    table = table.at_rows(rows)
    for note in table.notes:
        notes.add(note)
    columns: Columns = {}
    for place, heading in enumerate(table.headings):
        if heading.text in columns:
            raise InputError(f"has two columns named {heading.text}")
        if heading.key == "noise" or re.search(r"_|nmodel", heading.text):
            columns[heading.text] = table.numbers(place, allow_missing=heading.key != "noise")
    return columns
