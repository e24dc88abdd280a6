"""The keys of known delays: dips, cusps, bumps, annual terms and the steady solar wind.

Their names are free in enterprise_extensions and discovery, so a delay is known by its parameters.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.data.noise_model import (
    AnnualDelay,
    Bump,
    Delay,
    Dip,
    NoiseModel,
    Selection,
    SolarWind,
)
from bilby_nullstream.io.noise.dialect import INCOMPLETE, Values, seconds
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.physics.constants import DAY

PARAMETERS = (
    r"log10_(?:Amp|tau|tau_pre|tau_post)(?:_[12])?|log10_sigma|t0|epoch|phase|sign_param"
    r"|idx[12]?|n_earth"
)

_NUMBER = r"\d+(?:\.\d+)?"
_EPTA_DIP = re.compile(rf"expd-({_NUMBER})_({_NUMBER})_({_NUMBER})", re.IGNORECASE)
_SHAPES = {
    Dip: r"log10_(amp|tau|tau_pre|tau_post)(_[12])?|t0|sign_param|idx[12]?",
    Bump: r"log10_amp|log10_sigma|t0|epoch|sign_param|idx",
    AnnualDelay: r"log10_amp|phase|sign_param|idx",
    SolarWind: r"n_earth",
}
_NEEDED = {
    Dip: {"amplitude", "start", "decay"},
    Bump: {"amplitude", "centre", "width"},
    AnnualDelay: {"amplitude", "phase"},
    SolarWind: {"density"},
}
# Releases search for an event within a window of this width, so its samples lie no further apart.
_SAME_EVENT = 200 * DAY


def shape_of(stem: str, values: Values) -> type | None:
    """The record that these parameters describe, if they are understood."""
    shapes = [
        shape
        for shape, pattern in _SHAPES.items()
        if all(re.fullmatch(pattern, term) for term in values)
    ]
    numbered = {term for term in values if term[-1] in "12"}
    is_dual = "log10_amp_1" in values and values.keys() - numbered <= {"t0", "sign_param"}
    if numbered and not is_dual:
        return None
    if _EPTA_DIP.fullmatch(stem):
        return Dip if Dip in shapes else None
    has_index = "idx" in values or "dm" in stem.lower() or stem == "gauss_20cm"
    return shapes[0] if len(shapes) == 1 and (has_index or SolarWind in shapes) else None


def with_delay_keys(
    base: NoiseModel, given: Mapping[str, Values], pulsar: str, notes: Notes
) -> NoiseModel:
    """``base``, with each delay laid over the same event, or else added."""
    delays: list[Delay] = [*base.dips, *base.delays]
    unclaimed = list(range(len(delays)))
    for stem, whole in given.items():
        shape: Any = shape_of(stem, whole)
        for values, usual_index in _parts(whole):
            fields = _fields(shape, stem, values)
            like = [at for at in unclaimed if _is_same_event(delays[at], shape, stem, fields)]
            like.sort(key=lambda at: _time_apart(delays[at], fields))
            if like:
                unclaimed.remove(like[0])
                delays[like[0]] = replace(delays[like[0]], **fields)
                continue
            if not _NEEDED[shape] <= fields.keys():
                if _EPTA_DIP.fullmatch(stem):
                    raise InputError("a dip needs its log10_Amp, log10_tau and t0")
                notes.warn(INCOMPLETE, f"{pulsar} {stem}")
                continue
            if shape is not SolarWind and "chromatic_index" not in fields:
                fields["chromatic_index"] = usual_index
                remark = f"events with no chromatic index were given {usual_index:g}"
                notes.add(f"{remark}, as enterprise_extensions does", f"{pulsar} {stem}")
            delays.append(shape(**fields))
    dips = tuple(delay for delay in delays if isinstance(delay, Dip))
    return replace(base, dips=dips, delays=tuple(x for x in delays if not isinstance(x, Dip)))


def _parts(values: Values) -> Iterator[tuple[Values, float]]:
    """One delay's values and its usual chromatic index; or two, for a dual cusp."""
    if "log10_amp_1" not in values:
        yield values, 2.0
        return
    shared = {term: value for term, value in values.items() if term in ("t0", "sign_param")}
    for digit, index in (("1", 2.0), ("2", 4.0)):
        own = {term[:-1].rstrip("_"): x for term, x in values.items() if term.endswith(digit)}
        yield shared | own, index


def _fields(shape: type, stem: str, values: Values) -> dict[str, Any]:
    fields: dict[str, Any] = {}

    def duration(log10_days: float) -> float:
        return 10.0 ** min(log10_days, 100) * DAY

    for term, value in values.items():
        if term == "log10_amp":
            # A dip's amplitude is its depth, and the others' is their height.
            usual = -1 if shape is Dip else 1
            sign = 1 if values.get("sign_param", usual) * usual > 0 else -1
            fields["amplitude"] = sign * seconds(f"{stem}_log10_Amp", value)
        elif term in ("t0", "epoch"):
            fields["start" if shape is Dip else "centre"] = value * DAY
        elif term in ("log10_tau", "log10_tau_post"):
            fields["decay"] = duration(value)
        elif term == "log10_tau_pre":
            fields["rise"] = duration(value)
            fields.setdefault("decay", duration(value))  # a symmetric cusp has only this
        elif term == "log10_sigma":
            fields["width"] = duration(value)
        elif term == "phase":
            fields["phase"] = value
        elif term == "n_earth":
            fields["density"] = value
        elif term == "idx":
            fields["chromatic_index"] = value
    if match := _EPTA_DIP.fullmatch(stem):
        fields["chromatic_index"] = float(match[1])
    if stem == "gauss_20cm" and shape is Bump:  # PPTA DR3's profile event
        fields |= {"chromatic_index": 0.0, "selection": Selection(band=(1000, 2000))}
    return fields


def _is_same_event(delay: Delay, shape: type, stem: str, fields: Mapping[str, Any]) -> bool:
    if type(delay) is not shape:
        return False
    if isinstance(delay, Dip) and (match := _EPTA_DIP.fullmatch(stem)):
        if float(match[2]) <= delay.start / DAY <= float(match[3]):
            return True
        if "start" not in fields:
            return False
    return _time_apart(delay, fields) <= _SAME_EVENT


def _time_apart(delay: Delay, fields: Mapping[str, Any]) -> float:
    times = fields.keys() & {"start", "centre"}
    return sum(abs(getattr(delay, name) - fields[name]) for name in times)
