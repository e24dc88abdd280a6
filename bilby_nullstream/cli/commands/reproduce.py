"""Make every result of Goldstein et al. (2018) again, as figures and ECSV tables.

Each is made at temperature 1, the exact posterior, and at temperature 2, which gives the paper's
areas. A killed run resumes when the command is repeated.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_nullstream._files import writable_folder
from bilby_nullstream._text import number_text
from bilby_nullstream.cli import executor_options, options
from bilby_nullstream.cli.printing import print_written

if TYPE_CHECKING:
    from astropy.table import Table

HELP = "reproduce the paper's figures and table"
EXAMPLE = "reproduce --outdir paper"

_PARTS = ("examples", "scaling", "orientation", "table1")
_PRINTED = {
    "table1": "Table 1: means over the sky",
    "snr_power_laws": "Slope of the median area in SNR, from 15 to 30",
    "pulsar_power_laws": "Slope of the median area in the number of pulsars, from 10 to 100",
    "orientation": "Inclination and polarisation",
}


def configure(parser: ArgumentParser) -> None:
    options.add_outdir(parser)
    options.add_seed(parser)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=_PARTS,
        default=_PARTS,
        metavar="PART",
        help=f"any of {', '.join(_PARTS)} (default: all)",
    )
    parser.add_argument("--quick", action="store_true", help="a small trial, with rough numbers")
    parser.add_argument(
        "--arrays",
        metavar="D",
        help="the folder of Table 1's four array tables (default: as `fetch dr1-arrays` finds it)",
    )
    executor_options.add_executor_options(parser)


def run(args: Namespace) -> None:
    from tqdm import tqdm

    from bilby_nullstream.analyses.reproduce import experiments, published, reproduce
    from bilby_nullstream.io.outputs.ecsv import write_table
    from bilby_nullstream.io.public.fetch import fetch
    from bilby_nullstream.io.tables.array_table import read_pulsar_table
    from bilby_nullstream.plot.paper import paper_figures
    from bilby_nullstream.plot.saving import save_figure

    outdir, releases = writable_folder(args.outdir), None
    if "table1" in args.only:
        folder = Path(args.arrays or fetch("dr1-arrays", progress=True))
        releases = {
            name: read_pulsar_table(folder / f"{name}_pulsars.txt").pulsars
            for name in published.TABLE_1
        }
    result = reproduce(
        releases,
        parts=args.only,
        size=experiments.QUICK if args.quick else None,
        seed=args.seed,
        workers=executor_options.workers(args),
        journal=outdir / "jobs.jsonl",
        progress=True,
    )
    for name, table in result.tables.items():
        write_table(table, outdir / f"{name}.ecsv", name, args.command_line)
    figures = 0
    for name, figure in tqdm(paper_figures(result), "figures", disable=None):
        save_figure(figure, outdir / f"{name}.png")
        figures += 1
    for name, title in _PRINTED.items():
        if name in result.tables:
            print(title, *_lines(result.tables[name]), "", sep="\n")
    print("Areas are in deg². Temperature 1 is exact, and 2 is the one to set beside the paper.")
    if args.quick:
        print("This was a small trial. Leave out --quick for the paper's full size.")
    print_written(outdir, [f"{figures} figures", f"{len(result.tables)} tables"])


def _lines(table: Table) -> Iterator[str]:
    """The table, with the paper's values in brackets, and only the fits to the most arrays."""
    if "arrays" in table.colnames:
        table = table[table["arrays"] == table["arrays"].max()]

    def text(value: object) -> str:
        return number_text(value) if isinstance(value, float) else str(value)

    columns = []
    for name in (name for name in table.colnames if not name.startswith("paper_")):
        heading, cells = name.replace("_", " "), [text(value) for value in table[name]]
        if f"paper_{name}" in table.colnames:
            heading += " (paper)"
            pairs = zip(cells, table[f"paper_{name}"], strict=True)
            cells = [f"{cell} ({text(printed)})" for cell, printed in pairs]
        width = max(map(len, [heading, *cells]))
        columns.append([cell.rjust(width) for cell in [heading, *cells]])
    return map("  ".join, zip(*columns, strict=True))
