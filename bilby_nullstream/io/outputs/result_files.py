"""Saving a result's files, all of them or none."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from bilby_nullstream._files import PathLike, staged_folder
from bilby_nullstream.io.outputs.ecsv import write_table
from bilby_nullstream.io.outputs.summary_json import write_json

if TYPE_CHECKING:
    from bilby_nullstream.results.result import Result


def save_result(
    result: Result, outdir: PathLike, command_line: str | None, report: bool = False
) -> list[Path]:
    """Write every file in a scratch folder, move them in together, and remove stale ones."""
    folder = Path(outdir)
    with staged_folder(folder) as scratch:
        result._write_other_files(scratch, command_line)
        for name, record in result.records().items():
            write_json(record, scratch / f"{name}.json", command_line)
        for name, table in result.tables().items():
            write_table(table, scratch / f"{name}.ecsv", table.meta.get("kind", name), command_line)
        figures = result.figures()
        for name, figure in figures.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            figure.savefig(scratch / f"{name}.png")
        if report:
            pictures = {name: (scratch / f"{name}.png").read_bytes() for name in figures}
            page = result._page(pictures, command_line)
            (scratch / "report.html").write_text(page, "utf-8", errors="replace")
        files = sorted(path for path in scratch.rglob("*") if path.is_file())
        written = [folder / path.relative_to(scratch) for path in files]
    for pattern in result._stale_files:
        for path in set(folder.glob(pattern)) - set(written):
            if _is_ours(path):
                path.unlink()
    return written


def _is_ours(path: Path) -> bool:
    """A user's own table or page, such as a catalogue named hosts.ecsv, lacks our stamp."""
    if path.suffix not in (".ecsv", ".html") or not path.is_file():
        return path.is_file()
    with path.open("rb") as file:
        return b"package_version" in file.read(100_000)
