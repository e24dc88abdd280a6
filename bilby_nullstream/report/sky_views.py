"""A map's pictures on the page, and what its script needs to say where the pointer is.

The whole sky and the close-up are separate pictures, so that a phone can set one above the other.
"""

import math
from base64 import b64encode
from collections.abc import Sequence
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bilby_nullstream._text import area_text
from bilby_nullstream.report.captions import caption as caption_of
from bilby_nullstream.sky import pixels
from bilby_nullstream.sky.figure import CLOSE_UP_AREA, draw_skymap, region_around_peak
from bilby_nullstream.sky.panels import AllSky, CloseUp, SkyPanel
from bilby_nullstream.sky.skymap import SkyMap

MOST_GALAXIES = 20_000
_FINEST_ORDER = 24  # of the pixels that a script's numbers can count exactly


class SkyView(NamedTuple):
    """A PNG picture, what it shows, and its geometry for the script."""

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
    sky = AllSky(Figure((5.4, 2.8), dpi=160).add_axes((0.115, 0.09, 0.875, 0.9)), columns=540)
    views = [_view(sky, skymap, caption, None)]
    if skymap.credible_area(0.9) < CLOSE_UP_AREA:
        ra, dec, radius = region_around_peak(skymap)
        axes = Figure((3.2, 2.8), dpi=160).add_axes((0.26, 0.165, 0.7, 0.8))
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
    if centre is None:
        caption += f" {caption_of('', warnings=skymap.meta.get('warnings') or ())}".rstrip()
    picture, axes = BytesIO(), panel.axes
    axes.figure.canvas.print_figure(picture, format="png")
    half = np.array([axes.get_xlim()[1], axes.get_ylim()[1]])
    data = {
        "box": list(axes.get_position().extents),
        "half": half.tolist(),
        "centre": centre,
        "peak": (0.5 + 0.5 * np.ravel(panel.project(*skymap.peak)) / half).tolist(),
        "digits": max(1, math.ceil(-math.log10(math.degrees(panel.step)))),
    }
    return SkyView(picture.getvalue(), caption, centre is None, data)


def _levels(skymap: SkyMap) -> dict[str, Any]:
    """Each run of nested pixels that share a whole percentage: where it starts, and that level."""
    starts = pixels.finest_ranges(skymap.uniq)[0] >> 2 * (pixels.FINEST_ORDER - _FINEST_ORDER)
    order = np.argsort(starts, kind="stable")
    percents = np.rint(100 * skymap.credible_levels[order]).astype(np.uint8)
    firsts = np.flatnonzero(np.diff(percents, prepend=-1))
    packed = {"starts": starts[order][firsts].astype("<f8"), "percents": percents[firsts]}
    texts = {name: b64encode(values.tobytes()).decode() for name, values in packed.items()}
    return {"order": _FINEST_ORDER, **texts}


def pointing_data(skymap: SkyMap, views: Sequence[SkyView], galaxies: Any) -> dict[str, Any]:
    """``galaxies`` is None, or a table with name, ra and dec in degrees, the likeliest first."""
    listed = [] if galaxies is None else galaxies[:MOST_GALAXIES]["name", "ra", "dec"].iterrows()
    is_cut = galaxies is not None and len(galaxies) > MOST_GALAXIES
    return {
        "views": [view.data for view in views],
        "peak": skymap.peak,
        "levels": _levels(skymap),
        "galaxies": [(str(name), round(ra, 4), round(dec, 4)) for name, ra, dec in listed],
        "among": f"of the {MOST_GALAXIES:,} likeliest galaxies" if is_cut else "listed galaxy",
    }
