"""Translating one pulsar's noise keys, in any dialect, to and from a ``NoiseModel``."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.noise_model import NoiseModel, PowerLaw, Selection, WhiteNoise
from bilby_nullstream.io.noise import delay_keys, dm_white_keys, power_law_keys, white_keys
from bilby_nullstream.io.noise.dialect import Dialect, Values, finite_number
from bilby_nullstream.io.noise.named_selections import NamedSelections
from bilby_nullstream.io.noise.noise_record import from_record, to_record
from bilby_nullstream.io.noise.power_law_keys import Process
from bilby_nullstream.io.notes import Notes

NOT_UNDERSTOOD = (
    "noise keys that are not understood were NOT modelled. Noise that is left out can pass for a "
    "signal, and makes regions and limits too tight"
)

_OTHER_TERMS = "other_terms"
_OTHER_TERMS_VERSION = 2
_SYNONYMS = {"spec_ind": "gamma", "alpha": "idx"}
_WHITE = re.compile(white_keys.PARAMETERS, re.IGNORECASE)
_POWER_LAW = re.compile(power_law_keys.PARAMETERS, re.IGNORECASE)
_DELAY = re.compile(delay_keys.PARAMETERS, re.IGNORECASE)
_KEY = re.compile(
    rf"(?:(?P<stem>.*?)_)??(?P<term>{_WHITE.pattern}|{_POWER_LAW.pattern}|{_DELAY.pattern}"
    rf"|{'|'.join(_SYNONYMS)})",
    re.IGNORECASE,
)


def apply_keys(
    base: NoiseModel,
    entries: Mapping[str, Any],
    names: NamedSelections,
    dialect: Dialect,
    notes: Notes,
) -> NoiseModel:
    """``base``, with the values of ``entries`` (keys less the pulsar's name) laid over it."""
    pulsar = names.pulsar
    white: dict[str, Values] = defaultdict(dict)
    laws: dict[Process, Values] = defaultdict(dict)
    delays: dict[str, Values] = defaultdict(dict)
    keys_of: dict[str, list[str]] = defaultdict(list)
    unknown = []
    base, entries = dm_white_keys.with_dm_white_keys(base, entries, pulsar, notes)
    for key, value in entries.items():
        # EPTA repeats red_components under the bare name, and gives null for an absent process.
        if key in ("", _OTHER_TERMS) or (value is None and key.endswith("_components")):
            continue
        if not (match := _KEY.fullmatch(key)):
            unknown.append(key)
            continue
        stem, term = match["stem"] or "", match["term"].lower()
        term = _SYNONYMS.get(term, term)
        if _WHITE.fullmatch(term):
            values = white[stem]
        elif _POWER_LAW.fullmatch(term) and (process := power_law_keys.process_of(stem, names)):
            values = laws[process]
        elif _DELAY.fullmatch(term):
            values = delays[stem]
            keys_of[stem].append(key)
        else:
            unknown.append(key)
            continue
        number = finite_number(f"{pulsar.name}_{key}", value)
        if values.setdefault(term, number) != number:
            raise InputError(
                f"{pulsar.name}_{key} is also given under another key, with another value"
            )
    for stem in list(delays):
        # A further parameter makes it another shape, which must not be subtracted as this one.
        has_more = bool(stem) and any(key.startswith(f"{stem}_") for key in unknown)
        if has_more or not delay_keys.shape_of(stem, delays[stem]):
            del delays[stem]
            unknown += keys_of[stem]
    for key in unknown:
        notes.warn(NOT_UNDERSTOOD, f"{pulsar.name}_{key}")
    try:
        if _OTHER_TERMS in entries:
            base = _with_other_terms(base, entries[_OTHER_TERMS])
        model = white_keys.with_white_keys(base, white, names, dialect, notes)
        model = delay_keys.with_delay_keys(model, delays, pulsar.name, notes)
        power_laws = power_law_keys.with_power_law_keys(
            model.power_laws, laws, pulsar, dialect, notes
        )
    except InputError as error:
        raise InputError(f"{pulsar.name}: {error}") from error
    return replace(model, power_laws=power_laws)


def enterprise_keys(name: str, model: NoiseModel) -> dict[str, float]:
    """A model's white noise by backend, and its red, DM and chromatic noise, as enterprise's."""
    keys = {}
    for backend, white in model.white.items():
        prefix = f"{name}_{backend}" if backend else name
        keys[f"{prefix}_efac"] = float(white.efac)
        for term in ("t2equad", "tnequad", "ecorr"):
            if seconds := getattr(white, term):
                keys[f"{prefix}_log10_{term}"] = math.log10(seconds)
    keys |= dm_white_keys.keys_of(name, model)
    for stem, law in _plain_laws(model).items():
        keys[f"{name}_{stem}_log10_A"] = float(law.log10_amplitude)
        keys[f"{name}_{stem}_gamma"] = float(law.gamma)
        keys[f"{name}_{stem}_components"] = int(law.modes)
        if law.span:
            keys[f"{name}_{stem}_span"] = float(law.span)
    return keys


def noise_dictionary(name: str, model: NoiseModel) -> dict[str, float | str]:
    """Keys that are read back as the whole model, but for its extra basis columns.

    They are ``enterprise_keys``, and one more that holds, as text, the terms that those leave out.
    """
    white, selected = dict(model.white), dict(model.selected_white)
    for backend, terms in model.white.items():
        if terms.tempo2_epochs:  # a key would give it enterprise's epochs
            white[backend] = replace(terms, ecorr=0.0, tempo2_epochs=False)
            selected[Selection((backend,))] = WhiteNoise(ecorr=terms.ecorr, tempo2_epochs=True)
    model = replace(model, white=white, selected_white=selected)
    plain = _plain_laws(model).values()
    laws = tuple(law for law in model.power_laws if not any(law is one for one in plain))
    rest = replace(model, white={}, power_laws=laws, extra=(), dm_white={})
    keys: dict[str, float | str] = {**enterprise_keys(name, model)}
    if rest != NoiseModel():
        record = {"format_version": _OTHER_TERMS_VERSION, **to_record(rest)}
        keys[f"{name}_{_OTHER_TERMS}"] = json.dumps(record)
    return keys


def _plain_laws(model: NoiseModel) -> dict[str, PowerLaw]:
    """The power laws that keys describe whole, by the start of those keys."""
    laws: dict[str, PowerLaw] = {}
    for law in model.power_laws:
        index = float(law.chromatic_index)
        stems = {"red": "red_noise", "dm": "dm_gp", "chromatic": f"cn_{index!r}_gp"}
        is_plain = law.kind in stems and not (law.frequencies or law.label) and index >= 0
        # A negative slope of red noise would be read back as tempo's sign.
        if is_plain and not (law.kind == "red" and law.gamma < 0):
            laws.setdefault(stems[law.kind], law)
    # Beside a second law of its kind, a key could not say which of the two it means.
    kinds = [(law.kind, law.chromatic_index) for law in model.power_laws]
    return {
        stem: law for stem, law in laws.items() if kinds.count((law.kind, law.chromatic_index)) == 1
    }


def _with_other_terms(base: NoiseModel, text: Any) -> NoiseModel:
    try:
        record = json.loads(text)
        version = record["format_version"]
        rest = from_record(record) if version in range(1, _OTHER_TERMS_VERSION + 1) else None
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{_OTHER_TERMS} is not as it was written ({error})") from error
    if rest is None:
        raise InputError(f"{_OTHER_TERMS} is in format {version}; upgrade bilby_nullstream")
    laws = (*_plain_laws(base).values(), *rest.power_laws)
    return replace(
        rest, white=base.white, power_laws=laws, extra=base.extra, dm_white=base.dm_white
    )
