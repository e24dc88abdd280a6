"""The values of a saved state. Only our own records are built, and nothing in the file is run."""

import json
import zipfile
from collections import namedtuple
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.units import Quantity

import bilby_nullstream
from bilby_nullstream._errors import InputError
from bilby_nullstream._version import __version__
from bilby_nullstream.io.outputs.folder_record import is_plain_file
from bilby_nullstream.io.outputs.source_draws import read_draws
from bilby_nullstream.io.state.stand_ins import ArrayOutline, PulsarOutline, SavedMap, SavedRecord
from bilby_nullstream.io.state.writing import FORMAT_VERSION, PUBLIC_NAMES, TREE, is_rebuilt
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sky.distance import DistanceLayers
from bilby_nullstream.sky.skymap import SkyMap

_DAMAGE = (zipfile.BadZipFile, EOFError, ValueError, LookupError, TypeError, AttributeError)


def read_state(path: Path) -> dict[str, Any]:
    """What :func:`write_state` was given, and the ``command_line``."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            tree = json.loads(arrays[TREE].tobytes())
            if tree["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: needs a newer bilby_nullstream than {__version__}")
            decoder = _Decoder(arrays, path.parent)
            for node in tree["nodes"]:  # each comes after those that it holds
                decoder.values.append(decoder.build(node))
            return {**decoder.decode(tree["state"]), "command_line": tree["command_line"]}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except (*_DAMAGE, RecursionError) as error:
        raise InputError(f"{path}: is damaged, or is not a saved result: {error}") from error


def read_map(path: Path, **attributes: Any) -> SavedMap:
    """A result's map, with the draws that lie beside it."""
    skymap = SkyMap.read(path)
    draws = read_draws(path.parent, skymap.meta.get("command"))
    return SavedMap.of(skymap, **{**attributes, "draws": draws})


class _Decoder:
    def __init__(self, arrays: Mapping[str, np.ndarray], folder: Path) -> None:
        self.values: list[Any] = []
        self._arrays, self._folder = arrays, folder

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        return self.values[value["node"]] if isinstance(value, dict) else value

    def build(self, node: Mapping[str, Any]) -> Any:
        contents = {name: self.decode(value) for name, value in node.items() if name != "type"}
        builders: dict[str, Any] = {
            "dict": lambda items: dict(items),
            "tuple": lambda items: tuple(items),
            "set": lambda items: frozenset(items),
            "objects": lambda items: np.array(items, object),
            "quantity": lambda value, unit: Quantity(value, unit),
            "record": lambda name, values: SavedRecord(**values),
            "pulsars": lambda pulsars, description: ArrayOutline(tuple(pulsars), description),
            "pulsar": PulsarOutline,
            "draws": Draws,
            "table": _table,
            "frame": _frame,
            "public": _public,
            "named tuple": _named_tuple,
            "array": self._array,
            "map": self._map,
            "timing": self._timing,
        }
        return builders[node["type"]](**contents)

    def _array(self, name: str, mask: np.ndarray | None) -> np.ndarray:
        return self._arrays[name] if mask is None else np.ma.array(self._arrays[name], mask=mask)

    def _map(
        self, attributes: dict[str, Any], file: str = "", parts: Any = (), distance: Any = None
    ) -> SavedMap:
        if file:
            if not is_plain_file(self._folder, file):
                raise InputError(f"{self._folder / file}: is missing, and the result needs it")
            return read_map(self._folder / file, **attributes)
        layers = None if distance is None else DistanceLayers(*distance)
        return SavedMap.of(SkyMap(*parts), **attributes, distance=layers)

    def _timing(self) -> Any:
        from bilby_nullstream.io.read import read_array

        return read_array(self._folder)


def _table(columns: list[list[Any]], meta: dict[str, Any]) -> Table:
    built = [
        (MaskedColumn if np.ma.isMA(values) else Column)(values, name, unit=unit, description=text)
        for name, values, unit, text in columns
    ]
    return Table(built, meta=meta, copy=False)


def _frame(columns: dict[str, np.ndarray]) -> Any:
    from pandas import DataFrame

    return DataFrame(columns)


def _public(name: str, values: dict[str, Any]) -> Any:
    kind = getattr(bilby_nullstream, name) if name in PUBLIC_NAMES else None
    if not (isinstance(kind, type) and is_rebuilt(kind)):
        raise InputError(f"a saved {name} needs a newer bilby_nullstream than {__version__}")
    record: Any = object.__new__(kind)
    added = {f.name: f.default_factory() for f in fields(kind) if f.default_factory is not MISSING}
    vars(record).update(added, **values)
    return record


def _named_tuple(name: str, order: list[str], values: dict[str, Any]) -> Any:
    """One of the same name and fields, whose properties are the values that they had."""
    kind = type(name, (namedtuple(name, order),), {})
    record = kind(*(values[field] for field in order))
    vars(record).update({key: value for key, value in values.items() if key not in order})
    return record
