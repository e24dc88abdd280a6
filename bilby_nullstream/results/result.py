"""What every analysis returns."""

from __future__ import annotations

import inspect
import re
import warnings as python_warnings
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bilby_nullstream._errors import ResultWarning
from bilby_nullstream._files import PathLike
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.report.layout import (
    PrintedTable,
    Row,
    Section,
    labelled,
    rows_text,
    table_text,
    whole_table,
)

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure


class Result:
    """The outcome of an analysis. It prints, and saves itself, as its command does.

    Attributes
    ----------
    warnings : tuple of str
        Reasons to doubt the result. Each was also emitted as a :class:`ResultWarning`.
    assumptions : tuple of str
        What the result takes for granted.
    notes : tuple of str
        What was assumed, missing or not understood when the input was read.
    settings : dict
        The arguments that shaped the result, and a description of the data.
    """

    # Each subclass has the four attributes as fields or as properties, so none is set here.
    if TYPE_CHECKING:

        @property
        def warnings(self) -> tuple[str, ...]: ...
        @property
        def assumptions(self) -> tuple[str, ...]: ...
        @property
        def notes(self) -> tuple[str, ...]: ...
        @property
        def settings(self) -> Mapping[str, Any]: ...

    _title: ClassVar[str] = ""  # of its page; by default, its type's name
    _always_reports: ClassVar[bool] = False

    def rows(self) -> list[Row]:
        """The findings, as they are printed.

        Returns
        -------
        list of (str, str)
            A label and its text. An empty label continues the row above.
        """
        return []

    def printed_tables(self) -> list[PrintedTable]:
        """The parts of the tables that are printed under the rows.

        Returns
        -------
        list of (str, astropy.table.Table, dict)
            A title, a table, and a heading and a format for each printed column.
        """
        return []

    def tables(self) -> dict[str, Table]:
        """The tables, with their units.

        Returns
        -------
        dict of str to astropy.table.Table
            Each is saved as ``NAME.ecsv``.
        """
        return {}

    def figures(self) -> dict[str, Figure]:
        """Draw the figures.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            Each is saved as ``NAME.png``.
        """
        return {}

    def records(self) -> dict[str, Any]:
        """The numbers that are not in a table.

        Returns
        -------
        dict of str to dict or dataclass
            Each is saved as ``NAME.json``.
        """
        return {}

    def save(
        self, outdir: PathLike, *, command_line: str | None = None, report: bool = False
    ) -> list[Path]:
        """Write the files that the command writes, all of them or none.

        Earlier results that would pass for part of this one are moved to a subfolder of
        ``earlier``, and a note on standard error says so. Nothing is removed but the unchanged
        files of the same command.

        Parameters
        ----------
        outdir : str or path
            The folder, which is made if need be.
        command_line : str, optional
            The command that made the result, to be recorded in each file.
        report : bool
            Also write report.html, one file that shows the result in a browser. The results of
            :func:`analyse` and :func:`demo` always do.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        from bilby_nullstream.io.outputs.result_files import Origin, save_files

        write = partial(self._write_files, command_line, report or self._always_reports)
        kind = type(self).__name__.lower()
        return save_files(
            outdir, write, Origin(kind, command_line, self._data_mark(), self._follows)
        )

    def _write_files(self, command_line: str | None, report: bool, folder: Path) -> None:
        from bilby_nullstream.io.outputs.earlier_runs import PAGE
        from bilby_nullstream.io.outputs.ecsv import write_table
        from bilby_nullstream.io.outputs.summary_json import write_json

        self._write_other_files(folder, command_line)
        for name, record in self.records().items():
            write_json(record, folder / f"{name}.json", command_line)
        for name, table in self.tables().items():
            write_table(table, folder / f"{name}.ecsv", table.meta.get("kind", name), command_line)
        figures = self.figures()
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png")
        if report:
            pictures = {name: (folder / f"{name}.png").read_bytes() for name in figures}
            (folder / PAGE).write_text(
                self._page(pictures, command_line), "utf-8", errors="replace"
            )

    def _answer(self) -> list[str]:
        """The sentences with which its page starts."""
        return []

    def _sections(self) -> list[Section]:
        """What its page shows after the answer and the doubts."""
        tables = [
            whole_table(f"{name}.ecsv", table)
            for name, table in self.tables().items()
            if not name.endswith("draws") and not name.startswith(("signals", "waveform"))
        ]
        found = Section("Findings", self.rows(), ["*"], self.printed_tables())
        return [found, Section("The saved tables", tables=tables)]

    def _page(self, pictures: Mapping[str, bytes], command_line: str | None) -> str:
        """report.html, given the figures as PNG files."""
        from bilby_nullstream.report.page import Page, render_page

        title = self._title or re.sub("(?<=.)([A-Z])", r" \1", type(self).__name__).capitalize()
        page = Page(title, self._answer(), self._sections(), **self._caveats())
        return render_page(page, pictures, command_line)

    def _write_other_files(self, folder: Path, command_line: str | None) -> None:
        """Write what is no table, figure or record into ``folder``, which is a scratch folder."""

    def _data_mark(self) -> str | None:
        """The :func:`data_mark` of its data, if it has any."""
        arrays = (getattr(self, name, None) for name in ("given", "array", "_array"))
        marks = (data_mark(array) for array in arrays if isinstance(array, PulsarArray))
        return self.settings.get("data_mark") or next(marks, None)

    def _follows(self, path: Path) -> bool:
        """Whether it was made from this saved file, and so belongs beside it."""
        return False

    def _caveats(self) -> dict[str, Any]:
        """The four attributes, for a record or a table's ``meta``."""
        names = ("warnings", "assumptions", "notes", "settings")
        return {name: getattr(self, name) for name in names}

    def _side_notes(self) -> list[str]:
        """The notes that are not among the rows. The command prints them on standard error."""
        shown = {text for _, text in self.rows()}
        return [note for note in self.notes if note not in shown]

    def _findings(self) -> str:
        """What the command prints on standard output."""
        rows = rows_text([*self.rows(), *labelled("Assumed", self.assumptions)])
        return "\n\n".join(filter(None, [rows, *map(table_text, self.printed_tables())]))

    def __str__(self) -> str:
        notes = [f"note: {note}" for note in self._side_notes()]
        warnings = [f"warning: {warning}" for warning in self.warnings]
        return "\n".join([*notes, self._findings(), *warnings])


def data_mark(array: PulsarArray) -> str:
    """A hash that results on the same data share, whatever their noise model and outliers.

    Other pulsars, dates, simulated noise or injections all change the names, the first TOA and its
    residual, or the last.
    """
    toas = np.concatenate([pulsar.toas for pulsar in array])
    residuals = np.concatenate([pulsar.residuals for pulsar in array])
    ends = [toas.argmin(), toas.argmax()]
    return fingerprint(array.names, toas[ends], residuals[ends])


def emit(warnings: Iterable[str]) -> None:
    """Emit a result's warnings, as from the user's line that called into this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("bilby_nullstream."):
        level, frame = level + 1, frame.f_back
    for warning in warnings:
        python_warnings.warn(warning, ResultWarning, stacklevel=level)
