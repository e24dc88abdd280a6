"""A saved picture as a figure, for when its data were not kept."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.image import imread

from bilby_nullstream._errors import InputError

_DPI = 120


def plot_picture(path: Path) -> Figure:
    """The PNG file, pixel for pixel."""
    try:
        pixels = imread(path)
    except (OSError, SyntaxError) as error:
        raise InputError(f"{path}: is not a whole PNG file") from error
    figure = Figure((pixels.shape[1] / _DPI, pixels.shape[0] / _DPI), dpi=_DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(pixels, interpolation="none")
    axes.set_axis_off()
    return figure
