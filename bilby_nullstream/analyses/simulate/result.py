"""What a simulation returns, prints and saves."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bilby_nullstream._errors import InputError
from bilby_nullstream._files import PathLike
from bilby_nullstream._typing import Array
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.pulsar import Pulsar
from bilby_nullstream.data.source import Source
from bilby_nullstream.physics.constants import DAY
from bilby_nullstream.report.layout import Row, labelled
from bilby_nullstream.results.result import Result
from bilby_nullstream.results.truth import injected_text, true_values


@dataclass(frozen=True, eq=False)
class Simulation(Result):
    """Data with a known source in them: a :class:`Result`, from :func:`simulate`.

    Attributes
    ----------
    array : PulsarArray
        The data, which ``save`` writes as feather files.
    source : Source
        The source, or the first of several, with the amplitude that was used.
    snr : float
        Its optimal signal-to-noise ratio.
    distances : numpy.ndarray
        The pulsars' true distances, in kpc, which set any pulsar terms.
    sources, snrs : tuple of Source, tuple of float
        Every source, and each one's own optimal signal-to-noise ratio.
    """

    array: PulsarArray
    source: Source
    snr: float
    distances: Array
    settings: dict[str, Any]
    assumptions: tuple[str, ...] = ()
    sources: tuple[Source, ...] = ()
    snrs: tuple[float, ...] = ()
    _given: PulsarArray | None = field(default=None, repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.array.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        return self.array.notes

    def rows(self) -> list[Row]:
        added = self.array.injected[-len(self.sources) :]
        each = (injected_text(true_values(one, one.reference_time)) for one in added)
        label = "Sources" if self.sources[1:] else "Source"
        return [("Data", self.array.describe()), *labelled(label, each)]

    def records(self) -> dict[str, Any]:
        truth = {
            "source": self.source,
            "snr": self.snr,
            "sources": self.sources,
            "snrs": self.snrs,
            "reference_mjd": self.array.reference_time / DAY,
            "distances_kpc": dict(zip(self.array.names, self.distances, strict=True)),
            "background": self.array.background,
            **self.settings,
        }
        return {"truth": {**truth, **self._caveats()}}

    def save(
        self,
        outdir: PathLike,
        *,
        command_line: str | None = None,
        report: bool = False,
        formats: str | Iterable[str] = (),
    ) -> list[Path]:
        from bilby_nullstream.io.timing.feather import array_paths

        paths = array_paths(self.array, outdir)  # refuses a folder that holds other data
        if self._given is not None and any(map(_holds, paths, self._given)):
            raise InputError(f"{outdir}: holds the data that were read; choose another folder")
        return super().save(outdir, command_line=command_line, report=report, formats=formats)

    def _held_in_files(self) -> dict[str, Any]:
        return {"*.feather": self.array}

    def _write_other_files(self, folder: Path, command_line: str | None) -> None:
        from bilby_nullstream.io.timing.feather import write_array

        write_array(self.array, folder)


def _holds(path: Path, pulsar: Pulsar) -> bool:
    """Whether this pulsar's residuals came from this file, though some may have been cut."""
    from bilby_nullstream.io.notes import Notes
    from bilby_nullstream.io.timing.feather import read_feather

    try:
        saved = read_feather(path, Notes()).pulsar.residuals if path.exists() else np.empty(0)
    except InputError:
        return False
    return bool(np.isin(pulsar.residuals, saved).all())
