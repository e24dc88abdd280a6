"""What it takes for a loaded result to be the one that was saved."""

import warnings
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.collections import Collection
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text

import bilby_nullstream as bn
from bilby_nullstream._plain import plain

NOT_SAVED = ("catalogue", "outlook")


def keep(figure, path, drawn):
    """In place of ``savefig``, which is slow."""
    drawn[Path(path).stem] = figure
    Path(path).touch()


def marks(figure):
    """The data of all that a figure shows. Its axes' ticks would be slow to make."""
    artists = [*figure.texts, *(text for legend in figure.legends for text in legend.texts)]
    for axes in figure.axes:
        artists += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes._children]
    readers = {
        Text: Text.get_text,
        Line2D: Line2D.get_xydata,
        Rectangle: lambda bar: bar.get_bbox().extents,
        AxesImage: AxesImage.get_array,
        Collection: lambda many: np.vstack(
            [many.get_offsets(), *(p.vertices for p in many.get_paths())]
        ),
    }
    return [read(one) for one in artists for kind, read in readers.items() if isinstance(one, kind)]


def assert_same(found, expected, where):
    if isinstance(expected, Table):
        assert found.colnames == expected.colnames, where
        for name in expected.colnames:
            assert (found[name].unit or "") == (expected[name].unit or ""), (where, name)
            np.testing.assert_array_equal(found[name].data, expected[name].data, f"{where} {name}")
    elif isinstance(expected, bn.PulsarArray):
        assert (found.names, found.describe()) == (expected.names, expected.describe()), where
    elif isinstance(expected, bn.SkyMap):
        np.testing.assert_allclose(found.density, expected.density, rtol=1e-12, err_msg=where)
    elif is_dataclass(expected):
        for name in (one.name for one in fields(expected)):
            if name[0] != "_" and name not in (*NOT_SAVED, "weightings"):
                assert_same(getattr(found, name), getattr(expected, name), f"{where}.{name}")
    elif isinstance(expected, dict):
        assert list(found) == list(expected), where
        for key in expected:
            assert_same(found[key], expected[key], f"{where}[{key}]")
    elif isinstance(expected, list | tuple):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, where)
    else:
        np.testing.assert_equal(found, plain(expected), where)


def assert_loads_whole(result, folder, figures):
    with warnings.catch_warnings():
        warnings.simplefilter("error", bn.ResultWarning)  # as when a figure is only its picture
        loaded = bn.load(folder)
        again = loaded.figures()
    assert (loaded.kind, str(loaded)) == (type(result).__name__, str(result))
    assert_same(loaded.tables(), result.tables(), "tables")
    assert loaded.records().keys() == result.records().keys()
    for name in ("summary", "skymap", "settings"):
        if not callable(expected := getattr(result, name, None)) and expected is not None:
            assert_same(getattr(loaded, name), expected, name)
    if is_dataclass(result):
        assert_same(loaded, result, loaded.kind)
    assert list(again) == list(figures)
    for name, figure in figures.items():
        for found, expected in zip(marks(again[name]), marks(figure), strict=True):
            if isinstance(expected, str):
                assert found == expected, name
            else:  # a flat map's file holds probabilities, which round the densities' last bits
                np.testing.assert_allclose(found, expected, 1e-9, err_msg=name)
    return loaded
