"""What every analysis returns."""

from __future__ import annotations

import inspect
import re
import warnings as python_warnings
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from bilby_nullstream._drawing import recipe_of
from bilby_nullstream._errors import InputError, ResultWarning
from bilby_nullstream._files import PathLike
from bilby_nullstream.data.array import PulsarArray
from bilby_nullstream.data.fingerprint import fingerprint
from bilby_nullstream.report import paper
from bilby_nullstream.report.layout import (
    Picture,
    PrintedTable,
    Row,
    Section,
    labelled,
    rows_text,
    table_text,
)
from bilby_nullstream.report.saved_tables import saved_table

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
        self,
        outdir: PathLike,
        *,
        command_line: str | None = None,
        report: bool = False,
        formats: str | Iterable[str] = (),
    ) -> list[Path]:
        """Write the files that the command writes, all of them or none. :func:`load` reads them.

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
        formats : list of str
            Also write the files of :meth:`export` in these: ``"pdf"``, ``"svg"`` or ``"tex"``.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        from bilby_nullstream.io.outputs.result_files import Origin, save_files

        asked = report or self._always_reports, paper.check_formats(formats)
        origin = Origin(self._kind.lower(), command_line, self._data_mark(), self._follows)
        return save_files(outdir, partial(self._write_files, command_line, *asked), origin)

    def export(
        self,
        outdir: PathLike,
        formats: str | Iterable[str] = ("pdf", "tex"),
        *,
        only: str | Iterable[str] | None = None,
    ) -> list[Path]:
        """Write the figures and tables for a paper, all of them or none.

        A figure's title and warnings go into its caption, in figures.tex. findings.tex holds the
        printed rows. A different file that has one of the names is moved to ``earlier``.

        Parameters
        ----------
        outdir : str or path
            The folder, which is made if need be.
        formats : list of str
            ``"pdf"`` and ``"svg"`` for the figures, and ``"tex"`` for the tables and captions.
        only : list of str, optional
            The names of the figures and tables to write, which may include ``"findings"``.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        from bilby_nullstream.io.outputs.result_files import add_files

        tables, rows, formats = self.tables(), self.rows(), paper.check_formats(formats)
        if only is None:
            figures = self.figures()
        else:
            names = {only} if isinstance(only, str) else set(only)
            figures, rows = self._figures_among(names), rows if paper.FINDINGS in names else []
            if unknown := sorted(names - {*figures, *tables, paper.FINDINGS}):
                known = ", ".join(sorted({*self.figures(), *tables, paper.FINDINGS}))
                raise InputError(f"there is no figure or table {unknown[0]!r}; there are {known}")
            tables = {name: table for name, table in tables.items() if name in names}
        return add_files(outdir, partial(self._write_for_paper, figures, tables, rows, formats))

    def latex(self, name: str, columns: Iterable[str] | None = None) -> str:
        """One of the tables as LaTeX, which needs the package graphicx.

        Parameters
        ----------
        name : str
            Its name in ``tables()``.
        columns : list of str, optional
            The columns to show, in this order. By default, all of them.

        Returns
        -------
        str
            A float with a caption, or several for a long table, of which 200 rows are given.
        """
        from bilby_nullstream.report.latex import latex_table

        if name not in (tables := self.tables()):
            raise InputError(f"there is no table {name!r}; there are {', '.join(tables)}")
        known = tables[name].colnames
        chosen = known if columns is None else list(columns)
        if unknown := [column for column in chosen if column not in known]:
            raise InputError(f"{name} has no column {unknown[0]!r}; it has {', '.join(known)}")
        return latex_table(saved_table(name, tables[name][chosen]))

    def _figures_among(self, names: Collection[str]) -> dict[str, Figure]:
        return {name: figure for name, figure in self.figures().items() if name in names}

    def _write_files(
        self, command_line: str | None, report: bool, formats: Collection[str], folder: Path
    ) -> None:
        from bilby_nullstream.io.outputs.ecsv import write_table
        from bilby_nullstream.io.outputs.summary_json import write_json

        self._write_other_files(folder, command_line)
        records, tables, figures = self.records(), self.tables(), self.figures()
        for name, record in records.items():
            write_json(record, folder / f"{name}.json", command_line)
        for name, table in tables.items():
            write_table(table, folder / f"{name}.ecsv", table.meta.get("kind", name), command_line)
        self._write_state([*records], [*tables], figures, command_line, folder)
        self._write_pictures(figures, tables, command_line, report, folder)
        if formats:
            self._write_for_paper(figures, tables, self.rows(), formats, folder)

    def _write_state(
        self,
        records: list[str],
        tables: list[str],
        figures: Mapping[str, Figure],
        command_line: str | None,
        folder: Path,
    ) -> None:
        """All that :func:`load` needs beside the other files. No subclass has to add to it."""
        from bilby_nullstream.io.state.writing import write_state

        state = {
            "kind": self._kind,
            "title": self._page_title(),
            "answer": self._answer(),
            "rows": self.rows(),
            "printed_tables": [tuple(printed) for printed in self.printed_tables()],
            "caveats": self._caveats(),
            "attributes": self._attributes(),
            "records": records,
            "tables": tables,
            "figures": {name: recipe_of(figure) for name, figure in figures.items()},
        }
        path = folder / f"{self._kind.lower()}.npz"
        write_state(state, path, self._held_in_files(), command_line)

    def _write_pictures(
        self,
        figures: Mapping[str, Figure],
        tables: Mapping[str, Table],
        command_line: str | None,
        report: bool,
        folder: Path,
    ) -> None:
        """Each figure as PNG, and the page that shows them."""
        from bilby_nullstream.io.outputs.earlier_runs import PAGE

        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png")
        if report:
            pictures = {
                name: Picture.of(name, figure, (folder / f"{name}.png").read_bytes())
                for name, figure in figures.items()
            }
            page = self._page(pictures, tables, command_line)
            (folder / PAGE).write_text(page, "utf-8", errors="replace")

    def _write_for_paper(
        self,
        figures: Mapping[str, Figure],
        tables: Mapping[str, Table],
        rows: list[Row],
        formats: Collection[str],
        folder: Path,
    ) -> None:
        paper.write_figures(figures, formats, folder)
        if "tex" in formats:
            doubts = [*labelled("Warnings", self.warnings), *labelled("Assumed", self.assumptions)]
            paper.write_tables(_for_readers(tables), rows and [*rows, *doubts], folder)

    @property
    def _kind(self) -> str:
        return type(self).__name__

    def _attributes(self) -> dict[str, Any]:
        """Those that a loaded result has."""
        from bilby_nullstream.io.state.writing import public_values

        return public_values(self)

    def _held_in_files(self) -> dict[str, Any]:
        """The maps, or the array, that ``_write_other_files`` writes, by their files' names."""
        return {}

    def _page_title(self) -> str:
        return self._title or re.sub("(?<=.)([A-Z])", r" \1", self._kind).capitalize()

    def _answer(self) -> list[str]:
        """The sentences with which its page starts."""
        return []

    def _sections(self) -> list[Section]:
        """What its page shows after the answer and the doubts, and before all that is left."""
        return [Section("Findings", self.rows(), ["*"], self.printed_tables())]

    def _page(
        self, pictures: Mapping[str, Picture], tables: Mapping[str, Table], command_line: str | None
    ) -> str:
        """report.html."""
        from bilby_nullstream.report.page import Page, render_page

        page = Page(self._page_title(), self._answer(), self._sections(), **self._caveats())
        return render_page(page, pictures, _for_readers(tables), command_line)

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


def _for_readers(tables: Mapping[str, Table]) -> dict[str, Table]:
    """Draws and time series are for programs."""
    is_long = re.compile(".*draws|signals|waveform.*").fullmatch
    return {name: table for name, table in tables.items() if not is_long(name)}


def data_mark(array: PulsarArray) -> str:
    """A hash that results on the same data share, whatever their noise model and outliers.

    Other pulsars, dates, simulated noise or injections all change the names, the first TOA and its
    residual, or the last.
    """
    toas = np.concatenate([pulsar.toas for pulsar in array])
    residuals = np.concatenate([pulsar.residuals for pulsar in array])
    ends = [toas.argmin(), toas.argmax()]
    return fingerprint(array.names, toas[ends], residuals[ends])


def data_identity(array: PulsarArray) -> dict[str, Any]:
    """The ``settings`` that name the data, and by which two people can tell they have the same.

    Fitted noise has no checksum, since its last digits differ between machines.
    """
    timing = [(one.name, one.toas, one.residuals, one.errors) for one in array]
    given = [one.noise for one in array if one.name not in array.mending.fitted]
    checksums = {"timing data": fingerprint(timing), "noise models": given and fingerprint(given)}
    return {
        "data": array.describe(),
        "data_name": array.origin,
        "simulated": array.simulated,
        "checksums": {name: checksum for name, checksum in checksums.items() if checksum},
    }


def emit(warnings: Iterable[str]) -> None:
    """Emit a result's warnings, as from the user's line that called into this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("bilby_nullstream."):
        level, frame = level + 1, frame.f_back
    for warning in warnings:
        python_warnings.warn(warning, ResultWarning, stacklevel=level)
