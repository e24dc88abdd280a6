"""Saving figures."""

from matplotlib.figure import Figure

from bilby_nullstream._files import PathLike, atomic_path


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure whole or not at all, in the format of the path's suffix."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch)
