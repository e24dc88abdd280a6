"""A result's figures and tables as files for a paper."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bilby_nullstream._drawing import headline_of
from bilby_nullstream._errors import InputError
from bilby_nullstream._version import __version__
from bilby_nullstream.report.captions import caption
from bilby_nullstream.report.layout import Row
from bilby_nullstream.report.saved_tables import saved_table

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

FORMATS = ("pdf", "svg", "tex")
FINDINGS = "findings"
_IMAGE_DPI = 300  # of the painted maps; lines and text stay vectors
# Journals refuse matplotlib's usual Type 3 fonts. The salt makes the same figure the same file.
_FOR_JOURNALS: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "bilby_nullstream"}


def check_formats(formats: str | Iterable[str]) -> tuple[str, ...]:
    """The formats, from a list or from text such as ``"pdf,tex"``."""
    given = formats.replace(",", " ").split() if isinstance(formats, str) else formats
    names = tuple(str(name).lower().lstrip(".").replace("latex", "tex") for name in given)
    if unknown := [name for name in names if name not in FORMATS]:
        raise InputError(f"the formats are {', '.join(FORMATS)}, and not {unknown[0]!r}")
    return names


def write_figures(figures: Mapping[str, Figure], formats: Collection[str], folder: Path) -> None:
    """Each loses its title, which goes into its caption: in figures.tex, and in its own file."""
    if not (vectors := [suffix for suffix in formats if suffix != "tex"]):
        return
    from matplotlib import rc_context

    captions = {}
    for name, figure in figures.items():
        title, warnings = headline_of(figure)
        text = captions[name] = caption(name, title, warnings)
        figure.suptitle("", in_layout=False)
        made_by = {"Title": name, "Creator": f"bilby_nullstream {__version__}"}
        metadata = {
            "pdf": {**made_by, "Subject": text, "CreationDate": None},
            "svg": {**made_by, "Description": text, "Date": None},
        }
        with rc_context(_FOR_JOURNALS):
            for suffix in vectors:
                path = folder / f"{name}.{suffix}"
                figure.savefig(path, dpi=_IMAGE_DPI, bbox_inches="tight", metadata=metadata[suffix])
    if captions and {"pdf", "tex"} <= set(formats):
        from bilby_nullstream.report.latex import latex_figures

        inches = {name: figure.get_figwidth() for name, figure in figures.items()}
        _write(latex_figures(captions, inches), folder / "figures.tex")


def write_tables(tables: Mapping[str, Table], findings: Sequence[Row], folder: Path) -> None:
    """NAME.tex for each table that has rows, and findings.tex."""
    from bilby_nullstream.report.latex import latex_rows, latex_table

    for name, table in tables.items():
        if len(table):
            _write(latex_table(saved_table(name, table)), folder / f"{name}.tex")
    if findings:
        _write(latex_rows(findings, "The findings."), folder / f"{FINDINGS}.tex")


def _write(latex: str, path: Path) -> None:
    stamp = f"% Made by bilby_nullstream {__version__}. It needs \\usepackage{{graphicx}}.\n"
    path.write_text(stamp + latex, "utf-8")
