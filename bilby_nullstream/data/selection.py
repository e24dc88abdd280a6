"""Choosing part of the data, or part of a noise model."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError, option
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.design import compact, is_compact
from bilby_nullstream.data.names import canonical_name
from bilby_nullstream.data.noise_model import Delay, Dip, NoiseModel, SolarWind
from bilby_nullstream.data.pulsar import Pulsar

NOISE_KINDS = (
    *("efac", "equad", "ecorr", "red", "dm", "chromatic", "band", "system", "hf", "solar-wind"),
    *("dips", "events", "extra"),
)


class NoPulsarLeft(InputError):
    """The chosen pulsars or dates leave nothing of a release."""


@dataclass(frozen=True)
class PulsarChoice:
    """Which pulsars to keep, under any of their names. An empty ``include`` stands for all."""

    include: Collection[str] = ()
    exclude: Collection[str] = ()

    def keeps(self, name: str) -> bool:
        """Whether this pulsar is chosen."""
        name = canonical_name(name)
        is_included = not self.include or name in map(canonical_name, self.include)
        return is_included and name not in map(canonical_name, self.exclude)

    def check(self, found: Sequence[str]) -> None:
        """Refuse a name that is not among those found, since it is probably mistyped."""
        known = set(map(canonical_name, found))
        for role, names in (("include", self.include), ("exclude", self.exclude)):
            for name in names:
                if canonical_name(name) not in known:
                    close = get_close_matches(name, found, 1)
                    hint = f"; did you mean {close[0]}?" if close else ""
                    raise InputError(f"{option(role, name)}: the data hold no such pulsar{hint}")
        if not any(map(self.keeps, found)):
            raise InputError(f"{option('include')} and {option('exclude')} leave no pulsar")


def without_noise(model: NoiseModel, kinds: Collection[str]) -> NoiseModel:
    """A noise model less some of ``NOISE_KINDS``."""
    if unknown := set(kinds) - set(NOISE_KINDS):
        raise InputError(f"{min(unknown)!r} is not a kind of noise: {', '.join(NOISE_KINDS)}")
    if not kinds:
        return model
    neutral = {
        "efac": {"efac": 1.0},
        "equad": {"t2equad": 0.0, "tnequad": 0.0},
        "ecorr": {"ecorr": 0.0},
    }
    changes: dict[str, Any] = {
        field: value for kind in kinds for field, value in neutral.get(kind, {}).items()
    }
    return NoiseModel(
        {backend: replace(white, **changes) for backend, white in model.white.items()},
        tuple(law for law in model.power_laws if law.kind not in kinds),
        () if "dips" in kinds else model.dips,
        tuple(term for term in model.extra if {"extra", term.name}.isdisjoint(kinds)),
        {choice: replace(white, **changes) for choice, white in model.selected_white.items()},
        tuple(delay for delay in model.delays if delay_kind(delay) not in kinds),
        {backend: replace(white, **changes) for backend, white in model.dm_white.items()},
    )


def delay_kind(delay: Delay) -> str:
    """Which of ``NOISE_KINDS`` a known delay is."""
    return {Dip: "dips", SolarWind: "solar-wind"}.get(type(delay), "events")


def noise_at_rows(model: NoiseModel, rows: Array | slice, span: float) -> NoiseModel:
    """The same noise at some of the TOAs: power laws keep the modes of the full ``span``."""
    return replace(
        model,
        power_laws=tuple(replace(law, span=law.span or span) for law in model.power_laws),
        extra=tuple(replace(term, columns=term.columns[rows]) for term in model.extra),
    )


def has_data_to_spare(pulsar: Pulsar, rows: Array) -> bool:
    """Whether the TOAs where ``rows`` is true, with any DMs, outnumber their timing parameters."""
    measured = pulsar.dm_measurements
    count = rows.sum() + (rows[measured.rows].sum() if measured else 0)
    return bool(count > np.count_nonzero(pulsar.design_matrix[rows].any(axis=0)))


def pulsar_at_rows(pulsar: Pulsar, rows: Array) -> Pulsar:
    """A pulsar with only the TOAs where ``rows`` is true."""
    # The transposes keep a compact matrix's columns contiguous.
    design, measured = pulsar.design_matrix.T[:, rows], pulsar.dm_measurements
    columns = np.any(design, axis=1)
    design = design.T if columns.all() else design[columns].T
    series = ("toas", "residuals", "errors", "radio_frequencies", "backends")
    return replace(
        pulsar,
        **{name: getattr(pulsar, name)[rows] for name in series},
        design_matrix=compact(design) if is_compact(pulsar.design_matrix) else design,
        dm_measurements=measured.at(rows, columns) if measured else None,
        noise=noise_at_rows(pulsar.noise, rows, pulsar.span),
        flags={flag: values[rows] for flag, values in pulsar.flags.items()},
    )


def with_draws_at_rows(
    pulsar: Pulsar, draws: Sequence[NoiseModel], rows: Array
) -> tuple[Pulsar, Sequence[NoiseModel]]:
    """A pulsar, and its model in each noise draw, at the TOAs where ``rows`` is true."""
    if rows.all():
        return pulsar, draws
    part = pulsar_at_rows(pulsar, rows)
    # Every draw has the pulsar's own extra columns, which are cut only once.
    cut = (noise_at_rows(replace(model, extra=()), rows, pulsar.span) for model in draws)
    return part, [replace(model, extra=part.noise.extra) for model in cut]


def array_at_rows(array: PulsarArray, rows: Sequence[Array]) -> PulsarArray:
    """An array with only the TOAs where each pulsar's ``rows`` is true."""
    members = [
        with_draws_at_rows(pulsar, [draw[place] for draw in array.noise_draws], kept)
        for place, (pulsar, kept) in enumerate(zip(array, rows, strict=True))
    ]
    draws = tuple(zip(*(models for _, models in members), strict=True))
    return replace(array, pulsars=[pulsar for pulsar, _ in members], noise_draws=draws)
