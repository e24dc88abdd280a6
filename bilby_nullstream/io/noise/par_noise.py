"""The noise model in a par file, in tempo's, tempo2's or PINT's words."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._typing import Array
from bilby_nullstream.data.noise_model import TEMPONEST_DM_OFFSET, NoiseModel, PowerLaw, WhiteNoise
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.io.noise.noise_keys import Dialect
from bilby_nullstream.io.noise.white_terms import Epoch, epochs_of, with_white_noise
from bilby_nullstream.io.notes import Notes
from bilby_nullstream.io.timing.par_file import ParFile, par_number
from bilby_nullstream.physics.constants import DAY, YEAR

_WHITE_TERMS = {
    **dict.fromkeys(["EFAC", "T2EFAC", "TNEF", "TNGLOBALEF"], "efac"),
    **dict.fromkeys(["EQUAD", "T2EQUAD"], "t2"),
    **dict.fromkeys(["TNEQ", "TNGLOBALEQ"], "tn"),
    **dict.fromkeys(["ECORR", "TNECORR"], "ecorr"),
}
_PROCESSES = {"RED": 0.0, "DM": 2.0, "CHROM": 4.0}
_POWER_LAW_KEY = re.compile(r"RNAMP|RNIDX|TNCHROMIDX|TN(RED|DM|CHROM)(AMP|GAM|C|TSPAN)")
_NO_NOISE = re.compile(r"TNSUBTRACT\w*")
# tempo's RNAMP, in µs √yr, over the strain amplitude. PINT and enterprise use this year.
_RNAMP_PER_STRAIN = DAY * 365.24 * 1e6 / (2 * math.pi * math.sqrt(3))


def is_noise_line(words: Sequence[str]) -> bool:
    """Whether a par file's line belongs to its noise model, and not its timing model."""
    key = words[0].upper()
    return key in _WHITE_TERMS or bool(re.fullmatch(r"TN\w+|RNAMP|RNIDX|DME(FAC|QUAD)", key))


def with_par_noise(
    pulsar: Pulsar, par: ParFile, flags: Mapping[str, Array], dialect: Dialect, notes: Notes
) -> Pulsar:
    """The pulsar with its par file's noise. ``flags`` also holds each TOA's MJD and FREQ."""
    count = len(pulsar.toas)
    terms = {"efac": np.ones(count), "t2": np.zeros(count), "tn": np.zeros(count)}
    epochs: list[Epoch] = []
    is_covered = np.zeros(count, bool)
    for words in filter(is_noise_line, par.lines):
        key = words[0].upper()
        if _POWER_LAW_KEY.fullmatch(key) or _NO_NOISE.fullmatch(key):
            continue
        if key not in _WHITE_TERMS or not (selected := _selection(words, flags, count)):
            notes.add("par files have noise that was NOT modelled", f"{pulsar.name} {words[0]}")
            continue
        rows, value = selected
        is_covered |= rows
        if not rows.any():
            label = " ".join([pulsar.name, *words[1:3]])
            notes.add("white noise is given for backends that have no TOAs", label)
        elif (term := _WHITE_TERMS[key]) == "efac":
            terms[term][rows] *= value
        elif term == "ecorr":
            model = NoiseModel({"True": WhiteNoise(ecorr=value * 1e-6)})
            epochs += epochs_of(replace(pulsar, backends=rows.astype(str), noise=model))
        else:
            seconds = value * 1e-6 if term == "t2" else 10.0**value
            terms[dialect.equad or term][rows] += seconds**2
    pulsar = replace(pulsar, noise=NoiseModel(power_laws=_power_laws(par, dialect, notes)))
    if not is_covered.all():
        remark = "the par file has no white noise for some TOAs, so they keep their stated errors"
        notes.add(remark, pulsar.name)
    variances = terms["efac"] ** 2 * (pulsar.errors**2 + terms["t2"]) + terms["tn"]
    if not (variances > 0).all():
        raise InputError("an EFAC is zero")
    return with_white_noise(pulsar, variances, epochs, notes)


def _selection(
    words: Sequence[str], flags: Mapping[str, Array], count: int
) -> tuple[Array, float] | None:
    """The TOAs that a line of white noise is for, and its value."""
    if words[0].upper().startswith("TNGLOBAL") and len(words) > 1:
        return np.ones(count, bool), par_number(words[1])
    if len(words) < 4:
        raise InputError(f"the line {' '.join(words)!r} is cut short")
    if words[1].startswith("-"):
        return flags.get(words[1][1:].lower(), np.full(count, "")) == words[2], par_number(words[3])
    if words[1].upper() in ("MJD", "FREQ") and len(words) > 4:
        low, high, value = map(par_number, words[2:5])
        return (flags[words[1].upper()] >= low) & (flags[words[1].upper()] <= high), value
    return None


def _power_laws(par: ParFile, dialect: Dialect, notes: Notes) -> tuple[PowerLaw, ...]:
    def number(key: str) -> float | None:
        text = par.value(key)
        return None if text is None else par_number(text)

    laws = []
    for process, index in _PROCESSES.items():
        size, gamma = number(f"TN{process}AMP"), number(f"TN{process}GAM")
        if process == "RED" and size is None and (tempos := number("RNAMP")):
            size, slope = math.log10(tempos / _RNAMP_PER_STRAIN), number("RNIDX")
            gamma = None if slope is None else -slope
        if not size:  # tempo2 writes an amplitude of 0 for an absent process
            continue
        if gamma is None:
            raise InputError(f"its {process.lower()} noise has an amplitude but no slope")
        if process == "DM":
            size += TEMPONEST_DM_OFFSET if dialect.dm == "temponest" else 0
            if not dialect.dm_is_stated:
                remark = f"TNDMAmp was taken to be in the {dialect.dm} convention"
                notes.add(f"{remark} (--dm-convention changes this)", par.name)
        if process == "CHROM":
            index = number("TNCHROMIDX") or index
        years, modes = number(f"TN{process}TSPAN"), number(f"TN{process}C")
        law = PowerLaw(size, gamma, int(modes or PowerLaw.modes), index, years and years * YEAR)
        if not modes:
            notes.add(f"{law.kind} noise has no number of modes, so 30 were used", par.name)
        laws.append(law)
    return tuple(laws)
