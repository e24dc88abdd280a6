"""A map's pictures on the page, and what its script needs to say where the pointer is.

The whole sky and the close-up are separate pictures, so that a phone can set one above the other.
"""

from base64 import b64encode
from collections.abc import Sequence
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bilby_nullstream._text import area_text
from bilby_nullstream.sky.figure import CLOSE_UP_AREA, draw_skymap, region_around_peak
from bilby_nullstream.sky.panels import AllSky, CloseUp, SkyPanel
from bilby_nullstream.sky.skymap import SkyMap

MOST_GALAXIES = 20_000
_LEVEL_STEPS = 200


class SkyView(NamedTuple):
    """A PNG picture, what it shows, and its geometry and credible levels for the script."""

    picture: bytes
    caption: str
    is_whole_sky: bool
    data: dict[str, Any]


def sky_views(skymap: SkyMap) -> list[SkyView]:
    """The whole sky, and a close-up if the region is small."""
    areas = [area_text(skymap.credible_area(level)) for level in (0.9, 0.5)]
    caption = (
        f"The solid line holds 90% ({areas[0]}), and the dashed line 50% ({areas[1]}). "
        "Red is most probable."
    )
    sky = AllSky(Figure((6.4, 3.4), dpi=130).add_axes((0.1, 0.08, 0.89, 0.91)), columns=540)
    views = [_view(sky, skymap, caption, None)]
    if skymap.credible_area(0.9) < CLOSE_UP_AREA:
        ra, dec, radius = region_around_peak(skymap)
        axes = Figure((3.6, 3.4), dpi=130).add_axes((0.21, 0.15, 0.77, 0.82))
        close_up = CloseUp(axes, ra, dec, radius, columns=300)
        views.append(_view(close_up, skymap, "A close-up of the peak.", (ra, dec)))
    return views


def _view(
    panel: SkyPanel, skymap: SkyMap, caption: str, centre: tuple[float, float] | None
) -> SkyView:
    draw_skymap(panel, skymap)
    if (array := getattr(skymap, "_array", None)) is not None:
        panel.pulsars(array, clip_on=centre is not None)
        caption += " Stars are pulsars." * (centre is None)
    if (source := getattr(skymap, "_source", None)) is not None:
        panel.source(source)
        caption += " The circle is the injected source." * (centre is None)
    picture, axes = BytesIO(), panel.axes
    axes.figure.canvas.print_figure(picture, format="png")
    levels = panel.sample(lambda ra, dec: skymap.crossmatch(ra, dec).searched_probability)
    data = {
        "box": list(axes.get_position().extents),
        "half": [float(axes.get_xlim()[1]), float(axes.get_ylim()[1])],
        "centre": centre,
        "shape": levels.shape,
        "steps": _LEVEL_STEPS,
        "levels": b64encode(np.rint(levels * _LEVEL_STEPS).astype(np.uint8).tobytes()).decode(),
    }
    return SkyView(picture.getvalue(), caption, centre is None, data)


def pointing_data(views: Sequence[SkyView], galaxies: Any) -> dict[str, Any]:
    """``galaxies`` is None, or a table with name, ra and dec in degrees, the likeliest first."""
    listed = [] if galaxies is None else galaxies[:MOST_GALAXIES]["name", "ra", "dec"].iterrows()
    is_cut = galaxies is not None and len(galaxies) > MOST_GALAXIES
    return {
        "views": [view.data for view in views],
        "galaxies": [(str(name), round(ra, 4), round(dec, 4)) for name, ra, dec in listed],
        "among": f"of the {MOST_GALAXIES:,} likeliest galaxies" if is_cut else "listed galaxy",
    }
