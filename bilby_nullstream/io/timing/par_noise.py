"""The noise model in a par file, in tempo's, tempo2's or PINT's words."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import (
    TEMPONEST_DM_OFFSET,
    NoiseModel,
    PowerLaw,
    Selection,
    WhiteNoise,
)
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.noise.dialect import SWITCHED_OFF, Dialect
from bilby_nullstream.io.noise.white_terms import Epoch, white_by_backend, with_white_noise
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.par_file import ParFile, par_number
from bilby_nullstream.io.timing.tim_file import TimFile
from bilby_nullstream.noise.components import epochs_among
from bilby_nullstream.physics.constants import DAY, YEAR

# tempo2's steps from a TOA's error to its variance, in their order. Each is a factor or a sum.
_STEPS = ("T2EQUAD", "T2EFAC", "TNGLOBALEF", "TNGLOBALEQ", "TNEF", "TNEQ")
_ALIASES = {"EQUAD": "T2EQUAD", "EFAC": "T2EFAC", "TNECORR": "ECORR", "TNSECORR": "ESCORR"}
_WHITE_KEYS = (*_STEPS, "ECORR", "ESCORR")
_PROCESSES = {"RED": 0.0, "DM": 2.0, "CHROM": 4.0}
_NOISE_KEY = re.compile(
    r"(ADD)?TN(?!SHAPELETEVENT|CHROMIDX)\w+|RNAMP|RNIDX|DME(FAC|QUAD)|TDSW\w+|SWGP\w+"
    r"|WHITE_NOISE_MODEL"
)
_POWER_LAW_KEY = re.compile(
    r"RNAMP|RNIDX|TNREDFLOW|TN(RED|DM|CHROM)(AMP|GAM|C|TSPAN|FLOG|FLOG_FACTOR)"
)
# Switches of tempo2's output, and the noise of wideband DM measurements, which is read apart.
_NO_NOISE = re.compile(r"TNSUBTRACT\w*|DME(FAC|QUAD)")
# tempo's RNAMP, in µs √yr, over the strain amplitude. PINT and enterprise use this year.
_RNAMP_PER_STRAIN = DAY * 365.24 * 1e6 / (2 * math.pi * math.sqrt(3))
_LOGARITHMS = (-20.0, -3.0)  # a size of noise that is so far below zero is log10 of it
_NOT_MODELLED = "par files have noise that was NOT modelled, so it may pass for a signal"


def is_noise_line(words: Sequence[str]) -> bool:
    """Whether a par file's line belongs to its noise model, and not its timing model."""
    return _key(words) in _WHITE_KEYS or bool(_NOISE_KEY.fullmatch(_key(words)))


def _key(words: Sequence[str]) -> str:
    return _ALIASES.get(words[0].upper(), words[0].upper())


def with_par_noise(
    pulsar: Pulsar,
    par: ParFile,
    tim: TimFile,
    rows: Array,
    is_for_tempo2: bool,
    stated: Dialect,
    notes: Notes,
) -> Pulsar:
    """The pulsar, whose TOAs are these ``rows`` of its tim file, with its par file's noise.

    Some keys mean one thing to tempo2 and another to PINT. ``is_for_tempo2`` decides those,
    unless the user has ``stated`` a convention.
    """
    choices = Choices(pulsar, tim, rows, is_for_tempo2)
    laws = _power_laws(par, pulsar.span, is_for_tempo2, stated, notes)
    white: list[tuple[str, Selection, float]] = []
    for words in filter(is_noise_line, par.lines):
        key = _key(words)
        if _POWER_LAW_KEY.fullmatch(key) or _NO_NOISE.fullmatch(key):
            continue
        if key in (*_WHITE_KEYS, "TNBANDNOISE", "TNGROUPNOISE"):
            selection, numbers = choices.split(words)
            if not choices.rows(selection).any():
                label = " ".join([pulsar.name, *words[:3]])
                notes.add("noise is given for backends or bands that have no TOAs", label)
            elif key in _WHITE_KEYS:
                white.append((key, selection, _size(words, numbers[0], pulsar.name, notes)))
            elif numbers[0] > SWITCHED_OFF and numbers[2]:
                laws.append(_selected_law(numbers, selection, key))
        elif any(word.strip("+-0.") for word in words[1:]):  # tempo2 writes 0 for what is absent
            notes.warn(_NOT_MODELLED, f"{pulsar.name} {words[0]}")
    if not np.any([choices.rows(selection) for _, selection, _ in white], axis=0).all():
        remark = "the par file has no white noise for some TOAs, so they keep their stated errors"
        notes.add(remark, pulsar.name)
    if not is_for_tempo2:
        white = _as_pint_reads(white, stated, pulsar.name, notes)
    variances = _variances(pulsar.errors, white, choices, stated)
    epochs = []
    for members, variance in _scaled_epochs(white, choices, is_for_tempo2, notes):
        if len(members) > 1:
            epochs.append((members, variance))
        else:
            variances[members] += variance
    pulsar = replace(choices.pulsar, noise=NoiseModel(power_laws=tuple(laws)))
    pulsar = _with_ecorr(with_white_noise(pulsar, variances, epochs, notes), white, is_for_tempo2)
    return _with_dm_errors(pulsar, par, choices, notes)


def _size(words: Sequence[str], value: float, name: str, notes: Notes) -> float:
    """A line's value in the unit that its key has, although some writers give the logarithm."""
    key, line = _key(words), " ".join(words)
    if key in ("TNEQ", "TNGLOBALEQ"):
        if value > 0 or (not value and key == "TNEQ"):
            raise InputError(f"in {line!r}, {key} is log10 of seconds, which {value:g} cannot be")
    elif value < 0:
        if "EF" in key or not (value <= SWITCHED_OFF or _LOGARITHMS[0] <= value <= _LOGARITHMS[1]):
            raise InputError(f"the line {line!r} has a negative size of noise")
        unit, per_unit = ("pc/cm³", 1.0) if key == "DMEQUAD" else ("seconds", 1e6)
        notes.add(
            f"negative noise in the par file was read as log10 of {unit}", f"{name} {words[0]}"
        )
        return 10**value * per_unit if value > SWITCHED_OFF else 0.0
    return value


def _with_dm_errors(pulsar: Pulsar, par: ParFile, choices: "Choices", notes: Notes) -> Pulsar:
    """DMEFAC² (σ² + DMEQUAD²), as in PINT."""
    lines = [words for key in ("DMEQUAD", "DMEFAC") for words in par.lines if _key(words) == key]
    if not (lines and (measured := pulsar.dm_measurements)):
        return pulsar
    variances = measured.errors**2
    for words in lines:
        selection, (value,) = choices.split(words)
        chosen, size = choices.rows(selection), _size(words, value, pulsar.name, notes) ** 2
        variances[chosen] *= size if _key(words) == "DMEFAC" else 1
        variances[chosen] += size if _key(words) == "DMEQUAD" else 0
    if not (variances[rows := measured.rows] > 0).all():
        raise InputError("a DMEFAC is zero")
    if white := white_by_backend(pulsar.backends[rows], measured.errors[rows], variances[rows]):
        return replace(pulsar, noise=replace(pulsar.noise, dm_white=white))
    notes.add("the DMs' noise does not go by backend, so their errors now hold it", pulsar.name)
    return replace(pulsar, dm_measurements=replace(measured, errors=np.sqrt(variances)))


class Choices:
    """The choices of TOAs that noise lines make. ``pulsar`` gains the flags that they need."""

    def __init__(self, pulsar: Pulsar, tim: TimFile, rows: Array, is_for_tempo2: bool) -> None:
        self.pulsar, self._tim, self._rows, self._minds_case = pulsar, tim, rows, is_for_tempo2

    def split(self, words: Sequence[str]) -> tuple[Selection, list[float]]:
        """The TOAs that a line is for, and the numbers that follow."""
        key = _key(words)
        rest = ["FREQ", *words[1:]] if key == "TNBANDNOISE" else list(words[1:])
        kind = "".join(rest[:1]).upper()
        start = 0 if key.startswith("TNGLOBAL") else 3 if kind in ("MJD", "FREQ") else 2
        count = 3 if key in ("TNBANDNOISE", "TNGROUPNOISE") else 1
        if len(rest) < start + count:
            raise InputError(f"the line {' '.join(words)!r} is cut short")
        numbers = [par_number(word) for word in rest[start : start + count]]
        if not start:
            return Selection(), numbers
        if kind.startswith("-"):
            return Selection([rest[1]], self._spelling(rest[0][1:])), numbers  # type: ignore[arg-type]
        # Ranges are of the tim file's own values, of which a Pulsar has only barycentric ones.
        label = " ".join(rest[:start])
        marks = np.where(self._chosen_by_column(kind, rest[1:start]), "yes", "")
        self.pulsar = replace(self.pulsar, flags={**self.pulsar.flags, label: marks})
        return Selection(("yes",), label), numbers

    def _spelling(self, flag: str) -> str:
        if flag in self.pulsar.flags or self._minds_case:
            return flag
        return next((name for name in self.pulsar.flags if name.lower() == flag.lower()), flag)

    def _chosen_by_column(self, kind: str, words: Sequence[str]) -> Array:
        column = {"MJD": "mjd", "FREQ": "frequency", "TEL": "site", "NAME": "name"}.get(kind)
        if column is None:
            raise InputError(f"noise is chosen by a flag, MJD, FREQ, TEL or NAME, not by {kind}")
        values = np.array([getattr(toa, column) for toa in self._tim.toas])[self._rows]
        if len(words) == 1:
            return np.char.lower(values) == words[0].lower()
        low, high = map(par_number, words)
        return (values.astype(float) >= low) & (values.astype(float) <= high)

    def rows(self, selection: Selection) -> Array:
        """Which TOAs are chosen."""
        if selection.flag is not None and selection.flag not in self.pulsar.flags:
            return np.zeros(len(self._rows), bool)
        return self.pulsar.selected(selection)

    def hours(self) -> Array:
        """Each observation's length, from its flag -tobs, or NaN."""
        texts = np.array(self._tim.flags.get("tobs", [""] * len(self._tim.toas)))[self._rows]
        seconds = [float(x) if re.fullmatch(r"\d+\.?\d*(e\+?\d+)?", x) else 0 for x in texts]
        return np.where(seconds, seconds, np.nan) / 3600


White = Sequence[tuple[str, Selection, float]]  # each line's key, TOAs and value


def _as_pint_reads(
    white: White, stated: Dialect, name: str, notes: Notes
) -> list[tuple[str, Selection, float]]:
    """PINT takes TNEQ for an EQUAD, inside the EFAC, unless those TOAs have an EQUAD already."""
    has_equad = {selection for key, selection, _ in white if key == "T2EQUAD"}
    if not stated.equad and any(key == "TNEQ" for key, _, _ in white):
        other = option("equad_convention", "tn")
        notes.add(f"TNEQ was added before the EFAC, as in PINT ({other} is tempo2's way)", name)
    return [
        ("T2EQUAD", selection, 10**value * 1e6) if key == "TNEQ" else (key, selection, value)
        for key, selection, value in white
        if key != "TNEQ" or selection not in has_equad
    ]


def _variances(errors: Array, white: White, choices: Choices, stated: Dialect) -> Array:
    def place(key: str) -> int:
        if "EQ" in key and stated.equad:
            return -1 if stated.equad == "t2" else len(_STEPS)
        return _STEPS.index(key)

    variances = errors**2
    steps = (line for line in white if line[0] in _STEPS)
    for key, selection, value in sorted(steps, key=lambda line: place(line[0])):
        if not value and key.startswith("TNGLOBAL"):  # tempo2's mark of an absent one
            continue
        if "EF" in key:
            variances[choices.rows(selection)] *= value**2
        else:
            seconds = value * 1e-6 if key == "T2EQUAD" else 10**value
            variances[choices.rows(selection)] += seconds**2
    if not (variances > 0).all():
        raise InputError("an EFAC is zero")
    return variances


def _scaled_epochs(
    white: White, choices: Choices, is_for_tempo2: bool, notes: Notes
) -> list[Epoch]:
    """ESCORR is the jitter of one hour, whose variance falls with the observation's length."""
    epochs: list[Epoch] = []
    pulsar = choices.pulsar
    for selection, value in (line[1:] for line in white if line[0] == "ESCORR"):
        chosen, hours = choices.rows(selection), choices.hours()
        if np.isnan(hours[chosen]).any():
            notes.warn(_NOT_MODELLED, f"{pulsar.name} ESCORR, for TOAs that lack -tobs")
        rows, epoch_of = epochs_among(pulsar.toas, chosen & ~np.isnan(hours), is_for_tempo2)
        groups = np.split(rows, np.flatnonzero(np.diff(epoch_of)) + 1) if len(rows) else []
        epochs += [(group, (value * 1e-6) ** 2 / hours[group[0]]) for group in groups]
    return epochs


def _with_ecorr(pulsar: Pulsar, white: White, is_for_tempo2: bool) -> Pulsar:
    """ECORR goes with its backend's white noise where it can, so that keys can be laid over it."""
    by_backend, selected = dict(pulsar.noise.white), dict(pulsar.noise.selected_white)
    for selection, value in (line[1:] for line in white if line[0] == "ECORR"):
        chosen = pulsar.selected(selection)
        term: dict[str, Any] = {"ecorr": value * 1e-6, "tempo2_epochs": is_for_tempo2}
        backend = str(pulsar.backends[chosen.argmax()])
        if np.array_equal(chosen, pulsar.backends == backend) and not by_backend[backend].ecorr:
            by_backend[backend] = replace(by_backend[backend], **term)
        else:
            selected[replace(selection, name=f"ecorr{len(selected) + 1}")] = WhiteNoise(**term)
    return replace(pulsar, noise=replace(pulsar.noise, white=by_backend, selected_white=selected))


def _selected_law(numbers: Sequence[float], selection: Selection, key: str) -> PowerLaw:
    """TempoNest's band or group noise."""
    size, gamma, modes = numbers
    label = "band" if key == "TNBANDNOISE" else "system"
    return PowerLaw(size, gamma, int(modes), selection=selection, label=label)


def _power_laws(
    par: ParFile, span: float, is_for_tempo2: bool, stated: Dialect, notes: Notes
) -> list[PowerLaw]:
    def number(key: str) -> float | None:
        text = par.value(key)
        return None if text is None else par_number(text)

    laws = []
    for process, index in _PROCESSES.items():
        size, gamma, modes = (number(f"TN{process}{part}") for part in ("AMP", "GAM", "C"))
        if process == "RED" and size is None and (tempos := number("RNAMP")):
            if tempos < 0:
                raise InputError(
                    f"RNAMP {tempos:g} is negative; give a logarithm as TNRedAmp, with TNRedGam"
                )
            size, slope = math.log10(tempos / _RNAMP_PER_STRAIN), number("RNIDX")
            gamma = None if slope is None else -slope
            modes = modes or (100 if is_for_tempo2 else None)
        if not size:  # tempo2 writes an amplitude of 0 for an absent process
            continue
        if size <= SWITCHED_OFF or modes == 0:
            notes.add(f"the par file switches {process.lower()} noise off", par.name)
            continue
        if gamma is None:
            raise InputError(f"its {process.lower()} noise has an amplitude but no slope")
        if process == "DM":
            convention = "temponest" if is_for_tempo2 else "enterprise"
            if stated.dm_is_stated:
                convention = stated.dm
            else:
                remark = f"TNDMAmp was taken to be in the {convention} convention"
                notes.add(f"{remark} ({option('dm_convention')} changes this)", par.name)
            size += TEMPONEST_DM_OFFSET if convention == "temponest" else 0
        if process == "CHROM":
            index = number("TNCHROMIDX") or number("CHROM_INDEX") or index
            size += TEMPONEST_DM_OFFSET if stated.chromatic == "temponest" else 0
        period = (number(f"TN{process}TSPAN") or 0) * YEAR or None
        if process == "RED" and (lowest := number("TNREDFLOW")):  # log10 of it, times the span
            period = (period or span) / 10**lowest
        law = PowerLaw(size, gamma, int(modes or PowerLaw.modes), index, period)
        if not modes:
            notes.add(f"{law.kind} noise has no number of modes, so 30 were used", par.name)
        if lower := int(number(f"TN{process}FLOG") or 0):
            steps = (number(f"TN{process}FLOG_FACTOR") or 2.0) ** np.arange(-lower, 0)
            multiples = np.concatenate([steps, np.arange(1, law.modes + 1)])
            law = replace(law, frequencies=tuple(multiples / (period or span)))
        laws.append(law)
    return laws
