"""What :func:`load` returns."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bilby_nullstream._errors import InputError
from bilby_nullstream.io.outputs.earlier_runs import PAGE
from bilby_nullstream.io.outputs.folder_record import digest
from bilby_nullstream.report.layout import PrintedTable, Row, Section
from bilby_nullstream.results.result import Result, emit
from bilby_nullstream.sky.skymap import SkyMap

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

Drawings = dict[str, Callable[[], "Figure"] | None]
"""How to draw each figure, or None where its folder holds only its picture."""


@dataclass(frozen=True, eq=False, repr=False)
class SavedResult(Result):
    """A result that was read from its folder: a :class:`Result`, from :func:`load`.

    It has the attributes of the result that was saved, such as ``verdict``, ``summary``, ``skymap``
    or ``search.limits``, and the methods that every result has. A posterior and a catalogue are not
    saved. Nor are timing data, except a simulation's: an array has only its pulsars' names and
    positions.

    Attributes
    ----------
    kind : str
        The type that was saved, such as ``"Analysis"``.
    folder : pathlib.Path
        Where it was read from.
    command_line : str or None
        The command that made it.
    """

    kind: str
    folder: Path
    command_line: str | None
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    _heading: str = ""
    _said: list[str] = field(default_factory=list)
    _rows: list[Row] = field(default_factory=list)
    _printed: list[PrintedTable] = field(default_factory=list)
    _values: dict[str, Any] = field(default_factory=dict)
    _tables: dict[str, Table] = field(default_factory=dict)
    _records: dict[str, Any] = field(default_factory=dict)
    _drawings: Drawings = field(default_factory=dict)
    _digests: dict[str, str] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        values = vars(self).get("_values", {})
        if name in values:
            return values[name]
        if not name.startswith("_") and hasattr(values.get("skymap"), name):
            return getattr(values["skymap"], name)
        raise AttributeError(f"a saved result has no {name!r}; this has {', '.join(values)}")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._values})

    def __repr__(self) -> str:
        return f"<SavedResult: {self.kind} in {self.folder}>"

    def rows(self) -> list[Row]:
        return list(self._rows)

    def printed_tables(self) -> list[PrintedTable]:
        return list(self._printed)

    def tables(self) -> dict[str, Table]:
        return {name: table.copy() for name, table in self._tables.items()}

    def records(self) -> dict[str, Any]:
        return dict(self._records)

    def figures(self) -> dict[str, Figure]:
        return self._figures_among(self._drawings)

    def _figures_among(self, names: Collection[str]) -> dict[str, Figure]:
        return {name: self._figure(name) for name in self._drawings if name in names}

    def _figure(self, name: str) -> Figure:
        from bilby_nullstream.plot.picture import plot_picture

        cause = "the folder lacks its data"
        if draw := self._drawings[name]:
            try:
                return draw()
            except (ImportError, LookupError, TypeError, AttributeError, ValueError) as error:
                cause = f"this release cannot draw it from its data ({error!r})"
        emit([f"the figure {name} is only its saved picture, since {cause}"])
        return plot_picture(self._unchanged(f"{name}.png"))

    def _unchanged(self, name: str) -> Path:
        path = self.folder / name
        if not (path.is_file() and digest(path) == self._digests.get(name)):
            raise InputError(f"{path}: is missing, or has changed since the result was loaded")
        return path

    def _write_files(
        self, command_line: str | None, report: bool, formats: Collection[str], folder: Path
    ) -> None:
        """Copies, which go on naming the command that made them."""
        for name in self._digests:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(self._unchanged(name), folder / name)
        needs_page = report and PAGE not in self._digests
        figures = self.figures() if formats or needs_page else {}
        if needs_page:
            self._write_pictures(figures, self.tables(), self.command_line, True, folder)
        self._write_for_paper(figures, self.tables(), self.rows(), formats, folder)

    @property
    def _kind(self) -> str:
        return self.kind

    def _page_title(self) -> str:
        return self._heading or super()._page_title()

    def _answer(self) -> list[str]:
        return list(self._said)

    def _sections(self) -> list[Section]:
        skymap = self._values.get("skymap")
        where = [Section("The map", skymap=skymap)] if isinstance(skymap, SkyMap) else []
        return [*where, *super()._sections()]
