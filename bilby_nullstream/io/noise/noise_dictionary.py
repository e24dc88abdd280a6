"""Noise dictionaries: loading them, and finding each pulsar's keys."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream.data.names import canonical_name, is_catalogue_name
from bilby_nullstream.io.pickles import refuse_pickle
from bilby_nullstream.io.text_file import read_text

MAX_DICTIONARY_BYTES = 20_000_000


class SortedKeys(NamedTuple):
    """A dictionary's entries by pulsar (keys less its name), and what belongs to none."""

    by_pulsar: dict[str, dict[str, Any]]
    other_pulsars: list[str]
    common: dict[str, Any]


def load_dictionary(path: PathLike) -> dict[str, Any]:
    """The flat dictionary in a JSON file, a file of ``key value`` lines, or a folder of JSON."""
    path = Path(path)
    if path.is_dir():
        files = sorted(path.glob("[!.]*.json"))
        if not files:
            raise InputError(f"{path}: holds no noise dictionary (*.json)")
        return _merged((item for file in files for item in load_dictionary(file).items()), path)
    refuse_pickle(path)
    text = read_text(path, MAX_DICTIONARY_BYTES).strip()
    if text.startswith(("{", "[")) or path.suffix.lower() == ".json":
        content = parse_json(text, path)
    else:
        content = _key_value_lines(text, path)
    if not isinstance(content, dict) or not content:
        raise InputError(f"{path}: is not a noise dictionary, which maps keys to numbers")
    return flatten(content, path)


def parse_json(text: str, source: object, hook: Any = None) -> Any:
    """JSON in which no key has two values, unless a ``hook`` takes each object's pairs.

    Comments and trailing commas are let pass.
    """
    hook = hook or (lambda pairs: _merged(pairs, source))
    # Blanking, unlike deleting, keeps the line numbers of an error.
    relaxed = re.compile(r'("(?:[^"\\\n]|\\.)*+")|(?://|#)[^\n]*|,(?=\s*+[}\]])')
    try:
        try:
            return json.loads(text, object_pairs_hook=hook)
        except json.JSONDecodeError:
            text = relaxed.sub(lambda match: match[1] or " " * len(match[0]), text)
            return json.loads(text, object_pairs_hook=hook)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: is truncated or not valid JSON: {error}") from error


def _key_value_lines(text: str, source: Path) -> dict[str, Any]:
    pairs = []
    for number, line in enumerate(text.split("\n"), 1):
        fields = re.split(r"[\s,;:=]+", line.partition("#")[0].strip())
        if len(fields) == 2:
            pairs.append((fields[0], fields[1]))
        elif fields != [""]:
            raise InputError(
                f"{source}: is not a noise dictionary: it is not JSON, and line {number} is not "
                "a key and a value"
            )
    return _merged(pairs, source)


def _merged(pairs: Iterable[tuple[str, Any]], source: object) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for key, value in pairs:
        if key in merged and merged[key] != value:
            raise InputError(f"{source}: {key} is given twice, with different values")
        merged[key] = value
    return merged


def flatten(dictionary: Mapping[str, Any], source: object, depth: int = 0) -> dict[str, Any]:
    """Join the keys of a nested dictionary with underscores."""
    if depth > 4:
        raise InputError(f"{source}: is nested too deeply to be a noise dictionary")
    pairs = []
    for outer, value in dictionary.items():
        key = str(outer).strip()
        if not isinstance(value, Mapping):
            pairs.append((key, value))
            continue
        for inner, number in flatten(value, source, depth + 1).items():
            is_whole = inner.startswith(f"{key}_") or is_catalogue_name(inner.partition("_")[0])
            pairs.append((inner if is_whole else f"{key}_{inner}", number))
    return _merged(pairs, source)


def sort_keys(dictionary: Mapping[str, Any], names: Sequence[str], source: object) -> SortedKeys:
    """Share out a flat dictionary among pulsars, under whichever of their names it uses."""
    name_of = {canonical_name(name): name for name in names}
    most_parts = 2 + max(name.count("_") for name in names)
    pairs: dict[str, list[tuple[str, Any]]] = {}
    others, common = {}, {}
    for key, value in dictionary.items():
        parts = key.split("_")
        for count in range(min(len(parts), most_parts), 0, -1):
            if name := name_of.get(canonical_name("_".join(parts[:count]))):
                pairs.setdefault(name, []).append(("_".join(parts[count:]), value))
                break
        else:
            if is_catalogue_name(parts[0]):
                others[parts[0]] = True
            else:
                common[key] = value
    by_pulsar = {name: _merged(found, f"{source}: {name}") for name, found in pairs.items()}
    return SortedKeys(by_pulsar, sorted(others), common)
