"""Translating one pulsar's noise keys, in any dialect, to and from a ``NoiseModel``."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.noise_model import (
    TEMPONEST_DM_OFFSET,
    Dip,
    NoiseModel,
    PowerLaw,
    WhiteNoise,
)
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.physics.constants import DAY

_NUMBER = r"\d+(?:\.\d+)?"
_WHITE = re.compile(
    r"(?:basis_ecorr_)?(?:(?P<backend>.*?)_)??"
    r"(?P<term>efac|log10_(?:t2equad|tnequad|equad|ecorr)|equad|ecorr)",
    re.IGNORECASE,
)
_POWER_LAW = re.compile(
    rf"(?P<process>red_noise|rn|red|dm_gp|dm|chrom_gp|chrom|cn_(?P<index>{_NUMBER})_gp)_"
    r"(?P<term>log10_A|gamma|spec_ind|components|idx)",
    re.IGNORECASE,
)
_DIP = re.compile(
    rf"expd-(?P<index>{_NUMBER})_(?P<first>{_NUMBER})_(?P<last>{_NUMBER})_"
    r"(?P<term>log10_Amp|log10_tau|t0)",
    re.IGNORECASE,
)
_KINDS = {"re": "red", "rn": "red", "dm": "dm", "ch": "chromatic", "cn": "chromatic"}
_INDEX_OF = {"red": 0.0, "dm": 2.0, "chromatic": 4.0}

Terms = dict[str, float]


@dataclass(frozen=True)
class Dialect:
    """How to read the keys that mean different things in different dictionaries.

    ``equad`` (``t2`` or ``tn``) is the user's word on every EQUAD; None lets each key speak.
    """

    dm: str = "enterprise"
    equad: str | None = None
    dm_is_stated: bool = False
    negative_slopes_are_tempos: bool = True


def dm_convention_of(keys: Collection[str]) -> str:
    """``temponest`` for the keys (less their pulsar) of EPTA DR2's dialect, or ``enterprise``."""
    counts_modes = any(key.endswith("_components") for key in keys)
    spelled_as_epta = "" in keys or "rn_log10_A" in keys
    is_epta = counts_modes and spelled_as_epta and "red_noise_log10_A" not in keys
    return "temponest" if is_epta else "enterprise"


def apply_keys(
    base: NoiseModel,
    entries: Mapping[str, Any],
    name: str,
    backends: Collection[str],
    dialect: Dialect,
    notes: Notes,
) -> NoiseModel:
    """``base``, with the values of ``entries`` (keys less the pulsar's name) laid over it."""
    white: dict[str | None, Terms] = defaultdict(dict)
    laws: dict[tuple[str, float | None], Terms] = defaultdict(dict)
    dips: dict[tuple[float, ...], Terms] = defaultdict(dict)
    for key, value in entries.items():
        # EPTA repeats red_components under the bare name, and gives null for an absent process.
        if key == "" or (value is None and key.endswith("_components")):
            continue
        if match := _WHITE.fullmatch(key):
            terms = white[match["backend"] or None]
        elif match := _POWER_LAW.fullmatch(key):
            index = float(match["index"]) if match["index"] else None
            terms = laws[_KINDS[match["process"][:2].lower()], index]
        elif match := _DIP.fullmatch(key):
            terms = dips[tuple(float(match[part]) for part in ("index", "first", "last"))]
        else:
            notes.add("noise keys that are not understood were NOT modelled", f"{name}_{key}")
            continue
        term = match["term"].lower().replace("spec_ind", "gamma")
        number = finite_number(f"{name}_{key}", value)
        if terms.setdefault(term, number) != number:
            raise InputError(f"{name}_{key} is also given under another key, with another value")
    try:
        return replace(
            base,
            white=_white_noise(base.white, white, name, backends, dialect, notes),
            power_laws=_power_laws(base.power_laws, laws, name, dialect, notes),
            dips=_dips(base.dips, dips),
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def finite_number(key: str, value: Any) -> float:
    """A dictionary's value as a number, which some writers put in quotes."""
    try:
        number = float(value) if isinstance(value, Real | str) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not math.isfinite(number):
        raise InputError(f"{key} must be a finite number, not {value!r:.40}")
    return number


def _seconds(term: str, log10_value: float) -> float:
    if log10_value >= 0:
        raise InputError(f"{term} must be log10 of seconds, such as -6.5, not {log10_value:g}")
    return 10.0**log10_value


def _white_noise(
    base: Mapping[str, WhiteNoise],
    given: Mapping[str | None, Terms],
    name: str,
    backends: Collection[str],
    dialect: Dialect,
    notes: Notes,
) -> Mapping[str, WhiteNoise]:
    if not given:
        return base
    white = dict(base)
    absent = (f"{name} {backend}" for backend in given if backend and backend not in backends)
    notes.add_each("white noise is given for backends that have no TOAs", absent)
    for backend in backends:
        terms = {**given.get(None, {}), **given.get(backend, {})}
        if terms:
            fields = _white_fields(terms, name, dialect, notes)
            white[backend] = replace(white.get(backend, WhiteNoise()), **fields)
    return white


def _white_fields(terms: Terms, name: str, dialect: Dialect, notes: Notes) -> Terms:
    fields: Terms = {}
    equads: Terms = {}
    for term, value in terms.items():
        if term == "efac":
            fields["efac"] = value
        elif term.endswith("ecorr"):
            fields["ecorr"] = _seconds(term, value)
        else:
            form = dialect.equad or _equad_form(term, name, notes)
            if f"{form}equad" in equads:
                raise InputError("a backend has two EQUADs of one convention")
            equads[f"{form}equad"] = _seconds(term, value)
    return {**fields, "t2equad": 0.0, "tnequad": 0.0, **equads} if equads else fields


def _equad_form(term: str, name: str, notes: Notes) -> str:
    if term == "log10_equad":
        notes.add(
            "log10_equad was read as in old enterprise, EFAC² σ² + EQUAD² "
            "(--equad-convention changes this)",
            name,
        )
        return "tn"
    if term == "equad":
        notes.add(
            "equad was read as log10 of tempo2's EQUAD, EFAC² (σ² + EQUAD²) "
            "(--equad-convention changes this)",
            name,
        )
        return "t2"
    return term.removeprefix("log10_")[:2]


def _power_laws(
    base: tuple[PowerLaw, ...],
    given: Mapping[tuple[str, float | None], Terms],
    name: str,
    dialect: Dialect,
    notes: Notes,
) -> tuple[PowerLaw, ...]:
    laws = list(base)
    for (kind, named_index), terms in given.items():
        # chrom_components also counts the modes of a process named cn_4.0_gp.
        modes = terms.get("components", given.get((kind, None), {}).get("components"))
        if terms.keys() == {"components"}:
            continue
        fields = _power_law_fields(kind, terms, name, dialect, notes)
        if named_index is not None:
            fields["chromatic_index"] = named_index
        if modes is not None:
            if modes != int(modes):
                raise InputError(f"the number of {kind} noise modes must be whole, not {modes:g}")
            fields["modes"] = int(modes)
        for place, law in enumerate(base):
            if law.chromatic_index == named_index or (named_index is None and law.kind == kind):
                laws[place] = replace(law, **fields)
                break
        else:
            if not {"log10_amplitude", "gamma"} <= fields.keys():
                raise InputError(f"{kind} noise needs both its log10_A and its gamma")
            if modes is None:
                notes.add(f"{kind} noise has no number of modes, so 30 were used", name)
            laws.append(PowerLaw(**{"chromatic_index": _INDEX_OF[kind], **fields}))
    return tuple(laws)


def _power_law_fields(
    kind: str, terms: Terms, name: str, dialect: Dialect, notes: Notes
) -> dict[str, Any]:
    names = {"log10_a": "log10_amplitude", "gamma": "gamma", "idx": "chromatic_index"}
    fields = {names[term]: value for term, value in terms.items() if term in names}
    if kind == "red" and fields.get("gamma", 0) < 0 and dialect.negative_slopes_are_tempos:
        notes.add("a negative red-noise gamma was taken for tempo's sign, and made positive", name)
        fields["gamma"] = -fields["gamma"]
    if kind == "dm" and "log10_amplitude" in fields:
        if dialect.dm == "temponest":
            fields["log10_amplitude"] += TEMPONEST_DM_OFFSET
        if not dialect.dm_is_stated:
            whose = "TempoNest's convention, as in EPTA DR2"
            notes.add(
                "DM noise amplitudes were taken to be in "
                + (whose if dialect.dm == "temponest" else "enterprise's convention")
                + " (--dm-convention changes this)",
                name,
            )
    return fields


def _dips(base: tuple[Dip, ...], given: Mapping[tuple[float, ...], Terms]) -> tuple[Dip, ...]:
    dips = list(base)
    for (index, first, last), terms in given.items():
        fields: dict[str, Any] = {}
        if "log10_amp" in terms:
            fields["amplitude"] = _seconds("a dip's log10_Amp", terms["log10_amp"])
        if "log10_tau" in terms:
            fields["decay"] = 10.0 ** min(terms["log10_tau"], 100) * DAY
        if "t0" in terms:
            fields["start"] = terms["t0"] * DAY
        for place, dip in enumerate(base):
            if dip.chromatic_index == index and first <= dip.start / DAY <= last:
                dips[place] = replace(dip, **fields)
                break
        else:
            if len(fields) < 3:
                raise InputError("a dip needs its log10_Amp, log10_tau and t0")
            dips.append(Dip(chromatic_index=index, **fields))
    return tuple(dips)


def enterprise_keys(name: str, model: NoiseModel) -> dict[str, float]:
    """The white noise and power laws of a model, in enterprise's names and conventions."""
    keys = {}
    for backend, white in model.white.items():
        prefix = f"{name}_{backend}" if backend else name
        keys[f"{prefix}_efac"] = float(white.efac)
        for term in ("t2equad", "tnequad", "ecorr"):
            if seconds := getattr(white, term):
                keys[f"{prefix}_log10_{term}"] = math.log10(seconds)
    for law in model.power_laws:
        usual = {"red": "red_noise", "dm": "dm_gp"}
        prefix = f"{name}_{usual.get(law.kind, f'cn_{law.chromatic_index:.1f}_gp')}"
        keys.setdefault(f"{prefix}_log10_A", float(law.log10_amplitude))
        keys.setdefault(f"{prefix}_gamma", float(law.gamma))
        keys.setdefault(f"{prefix}_components", int(law.modes))
    return keys
