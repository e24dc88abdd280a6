"""Values as a tree of JSON, whose arrays are stored beside it.

A number, text, None or list is itself. Anything else is an index into a list of nodes, as in
``{"node": 3}``, so that what occurs twice is stored once. A node has a ``type`` and its contents.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
from astropy.table import Row, Table
from astropy.units import Quantity

import bilby_nullstream
from bilby_nullstream._files import PathLike, atomic_path
from bilby_nullstream._plain import plain
from bilby_nullstream._version import __version__
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.sampling.draws import Draws
from bilby_nullstream.sky.density import SkyDensity

FORMAT_VERSION = 1
TREE = "tree"
PUBLIC_NAMES: list[str] = vars(bilby_nullstream)["__all__"]

# The input and the solver's workings are large, and are no findings. Importing them would be slow.
_LEFT_OUT = {"Catalogue", "Posterior", "Model", "InnerProduct", "Forecaster"}
_OF_EVERY_MAP = {
    *("uniq", "density", "max_order", "nside"),
    *("log_bayes_factor", "meta", "distance", "draws"),
}


def write_state(
    state: Mapping[str, Any], path: PathLike, files: Mapping[str, Any], command_line: str | None
) -> None:
    """``files`` gives the values that files beside it already hold, by those files' names."""
    encoder = _Encoder(files)
    tree = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "command_line": command_line,
        "state": encoder.encode(state),
        "nodes": encoder.nodes,
    }
    arrays: dict[str, Any] = {TREE: np.frombuffer(json.dumps(tree).encode(), np.uint8)}
    arrays |= encoder.arrays
    with atomic_path(path) as scratch:
        np.savez(scratch, **arrays)


def public_values(thing: Any) -> dict[str, Any]:
    """Its public fields and properties, less the input, the solver and what every map has."""
    values = thing._asdict() if isinstance(thing, tuple) else dict(vars(thing))  # type: ignore[attr-defined]
    kind: type = type(thing)
    instead = getattr(thing, "_saved_instead", {})  # of properties that would start new work
    for name in _properties(kind):
        with suppress(Exception):  # one that has no value here must not cost the user a result
            values[name] = instead[name] if name in instead else getattr(thing, name)
    is_map = isinstance(thing, SkyDensity)
    return {
        name: value
        for name, value in values.items()
        if not (name.startswith("_") or _is_left_out(value) or (is_map and name in _OF_EVERY_MAP))
    }


@cache
def _properties(kind: type) -> list[str]:
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bilby_nullstream.")]
    return [
        name
        for base in ours
        for name, member in vars(base).items()
        if isinstance(member, property | cached_property)
        and not (name.startswith("_") or base is SkyDensity)
    ]


def _is_left_out(value: Any) -> bool:
    return any(base.__name__ in _LEFT_OUT for base in type(value).__mro__)


def is_rebuilt(kind: type) -> bool:
    """Whether it is a public record, whose name and fields every later release keeps."""
    is_public = kind.__name__ in PUBLIC_NAMES and is_dataclass(kind)
    return is_public and not hasattr(kind, "save") and kind not in (PulsarArray, Pulsar)


class _Encoder:
    def __init__(self, files: Mapping[str, Any]) -> None:
        self.nodes: list[dict[str, Any]] = []
        self.arrays: dict[str, np.ndarray] = {}
        self._files = {id(value): name for name, value in files.items()}
        # Each value is held, so that no later one takes its id. Its index is None until it is done.
        self._seen: dict[int, tuple[Any, int | None]] = {}

    def encode(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float | np.generic | PurePath):
            return plain(value)
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, Exception):
            return str(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, None
            if not _is_left_out(value) and (node := self._node(value)):
                self.nodes.append(node)
                self._seen[id(value)] = value, len(self.nodes) - 1
        index = self._seen[id(value)][1]
        return None if index is None else {"node": index}

    def _node(self, value: Any) -> dict[str, Any] | None:
        def node(kind: str, **contents: Any) -> dict[str, Any]:
            return {"type": kind, **{name: self.encode(one) for name, one in contents.items()}}

        if isinstance(value, Quantity):
            return node("quantity", value=value.value, unit=str(value.unit))
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, Table):
            shown = value[: value.meta.get("max_rows")]
            return node("table", columns=list(_columns(shown)), meta=dict(value.meta))
        if isinstance(value, Mapping | Row):
            return node("dict", items=[[key, value[key]] for key in value.keys()])  # noqa: SIM118
        if type(value).__name__ == "DataFrame":
            return node("frame", columns={name: value[name].to_numpy() for name in value})
        if isinstance(value, SkyDensity):
            return node("map", **self._map(value))
        if isinstance(value, PulsarArray):
            if id(value) in self._files:
                return node("timing")
            return node("pulsars", pulsars=list(value), description=value.describe())
        if isinstance(value, Pulsar):
            return node("pulsar", name=value.name, ra=value.ra, dec=value.dec)
        if isinstance(value, Draws):
            return node("draws", columns=value.columns, log_weights=value.log_weights)
        name = type(value).__name__
        if is_rebuilt(type(value)):
            return node(
                "public", name=name, values={f.name: vars(value)[f.name] for f in fields(value)}
            )
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            order = list(value._fields)
            values = {**public_values(value), **value._asdict()}  # type: ignore[attr-defined]
            return node("named tuple", name=name, order=order, values=values)
        if isinstance(value, tuple):
            return node("tuple", items=list(value))
        if isinstance(value, set | frozenset):
            return node("set", items=sorted(value, key=repr))
        return (
            node("record", name=name, values=public_values(value)) if is_dataclass(value) else None
        )

    def _array(self, values: np.ndarray) -> dict[str, Any]:
        mask = self.encode(np.ma.getmaskarray(values)) if np.ma.is_masked(values) else None
        if values.dtype.hasobject:
            return {"type": "objects", "items": self.encode(np.asarray(values).tolist())}
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = np.asarray(values)
        return {"type": "array", "name": name, "mask": mask}

    def _map(self, skymap: SkyDensity) -> dict[str, Any]:
        own = {
            **public_values(skymap),
            **{name: getattr(skymap, name, None) for name in ("_array", "_source")},
        }
        attributes = {name: one for name, one in own.items() if name != "skymap"}
        if id(skymap) in self._files:
            return {"file": self._files[id(skymap)], "attributes": attributes}
        parts = [skymap.uniq, skymap.density, skymap.log_bayes_factor, skymap.meta]
        return {"parts": parts, "distance": skymap.distance, "attributes": attributes}


def _columns(table: Table) -> Iterator[list[Any]]:
    for name, column in table.columns.items():
        unit = None if column.unit is None else str(column.unit)
        yield [name, column.data, unit, column.description]
