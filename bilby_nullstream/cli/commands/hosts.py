"""Rank the galaxies of a catalogue as hosts of the source in a sky map.

With distances it gives the chirp mass that each galaxy would need. With black-hole masses or K
magnitudes too, it folds in whether each could hold such a binary. It writes hosts.ecsv and
hosts.png.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from bilby_nullstream.cli import options, values
from bilby_nullstream.cli.printing import print_columns, print_notes, print_written

if TYPE_CHECKING:
    from bilby_nullstream.analyses.hosts import Hosts

HELP = "rank a catalogue's galaxies as hosts"
EXAMPLE = "hosts out galaxies/2mass_galaxies.lst"

_PRINTED = {
    "name": ("galaxy", "s"),
    "ra": ("RA (deg)", ".3f"),
    "dec": ("Dec (deg)", ".3f"),
    "probability": ("probability", ".3g"),
    "credible_level": ("credible level", ".1%"),
    "distance": ("Mpc", ".4g"),
    "chirp_mass": ("chirp mass needed", ".2g"),
    "heavy_enough": ("heavy enough", ".0%"),
}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "map",
        metavar="MAP",
        help="the folder that localise, scan or sample wrote, or any HEALPix FITS map",
    )
    parser.add_argument(
        "catalogue", metavar="CATALOGUE", help="a text or FITS table with columns RA and Dec"
    )
    parser.add_argument(
        "--position-only", action="store_true", help="leave masses and distances out of the ranking"
    )
    parser.add_argument(
        "--top", type=values.count, default=10, metavar="N", help="rows to print (default: 10)"
    )
    options.add_outdir(parser)


def run(args: Namespace) -> None:
    from bilby_nullstream._files import writable_folder
    from bilby_nullstream.analyses.hosts import hosts
    from bilby_nullstream.io.outputs.ecsv import write_table
    from bilby_nullstream.io.outputs.source_draws import read_draws
    from bilby_nullstream.io.tables.catalogue import read_catalogue
    from bilby_nullstream.plot.hosts import plot_hosts
    from bilby_nullstream.plot.saving import save_figure
    from bilby_nullstream.sky.skymap import SkyMap

    path = Path(args.map)
    path = path / "skymap.fits" if path.is_dir() else path
    skymap, catalogue = SkyMap.read(path), read_catalogue(args.catalogue)
    draws = read_draws(path.parent, skymap.meta.get("command"))
    print_notes(catalogue.notes)
    folder = writable_folder(args.outdir)
    result = hosts(skymap, catalogue, draws, use_masses=not args.position_only)
    write_table(result.table, folder / "hosts.ecsv", "hosts", args.command_line)
    save_figure(plot_hosts(result), folder / "hosts.png")
    _print(result, args.top)
    print()
    print_written(folder, ["hosts.ecsv", "hosts.png"])


def _print(result: Hosts, top: int) -> None:
    table = result.table
    inside = int((table["credible_level"] <= 0.9).sum())
    print(f"{len(table):,} galaxies, {inside:,} of them inside the map's 90% region")
    print(f"Ranked by {', '.join(result.ranked_by)}")
    print(f"If one is the host: 50% in the first {result.count(0.5):,}, ", end="")
    print(f"90% in the first {result.count(0.9):,}\n")
    print_columns(table[:top], _PRINTED)
