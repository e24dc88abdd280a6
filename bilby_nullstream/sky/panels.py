"""Equal-area views of the sky on plain axes, for drawing any quantity or set of objects.

East is to the left, and all angles are ICRS radians::

    sky = AllSky(figure.add_subplot())
    figure.colorbar(sky.paint(values))      # a flat HEALPix map, or a function of (ra, dec)
    sky.pulsars(array)
    sky.scatter(ra, dec, s=4)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import healpy as hp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.contour import QuadContourSet
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from bilby_nullstream._colours import BLUE
from bilby_nullstream._typing import Array, Numbers
from bilby_nullstream.physics.antenna import sky_angles, unit_vector

Field = Callable[[Array, Array], Array] | Array
"""A function of (ra, dec), a flat HEALPix map in nested order, or what ``sample`` returned."""

_NEAR_A_POLE = 2.0  # half-widths of a close-up
_GRID: dict[str, Any] = {"color": "0.45", "alpha": 0.45, "linewidth": 0.5, "zorder": 3}


class SkyPanel(ABC):
    """Axes that show the sky. ``step`` is the size of an image pixel, in about radians."""

    def __init__(self, axes: Axes, width: float, height: float, columns: int) -> None:
        self.axes = axes
        self.step = width / columns
        self._extent = (-width / 2, width / 2, -height / 2, height / 2)
        self._x = (np.arange(columns) + 0.5) * self.step - width / 2
        self._y = (np.arange(round(height / self.step)) + 0.5) * self.step - height / 2
        self._outline: Any = axes.patch
        axes.set(xlim=self._extent[:2], ylim=self._extent[2:], aspect="equal", autoscale_on=False)

    @abstractmethod
    def project(self, ra: Numbers, dec: Numbers) -> tuple[Array, Array]:
        """The axes' x and y for these directions."""

    @abstractmethod
    def directions(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The inverse of :meth:`project`."""

    def sample(self, field: Field) -> Array:
        """The field as an image that fills the axes."""
        if not callable(field) and np.ndim(field) == 2:
            return field
        ra, dec = self.directions(*np.meshgrid(self._x, self._y))
        if callable(field):
            return np.reshape(field(ra.ravel(), dec.ravel()), ra.shape)
        nside = hp.npix2nside(len(field))
        return np.asarray(field)[hp.ang2pix(nside, np.pi / 2 - dec, ra, nest=True)]

    def paint(self, field: Field, **style: Any) -> AxesImage:
        """Colour the sky. ``style`` goes to ``imshow``, and the result suits ``colorbar``."""
        style = {"interpolation": "nearest", **style}
        image = self.axes.imshow(self.sample(field), origin="lower", extent=self._extent, **style)
        image.set_clip_path(self._outline)
        return image

    def contour(
        self, field: Field, levels: Sequence[float], *, filled: bool = False, **style: Any
    ) -> QuadContourSet:
        """Draw lines of equal value, or fill between them."""
        draw = self.axes.contourf if filled else self.axes.contour
        contours = draw(self._x, self._y, self.sample(field), levels, **style)
        contours.set_clip_path(self._outline)
        return contours

    def scatter(self, ra: Numbers, dec: Numbers, **style: Any) -> PathCollection:
        """Mark directions. ``style`` goes to matplotlib's ``scatter``."""
        return self.axes.scatter(*self.project(ra, dec), **{"zorder": 4, **style})

    def pulsars(self, pulsars: Any, **style: Any) -> PathCollection:
        """Stars at an array's pulsars, a list of pulsars, or unit vectors of shape (N, 3)."""
        if isinstance(pulsars, np.ndarray):
            ra, dec = sky_angles(pulsars)
        else:
            ra, dec = np.array([(pulsar.ra, pulsar.dec) for pulsar in pulsars]).reshape(-1, 2).T
        star = {"marker": "*", "s": 95, "color": "white", "edgecolors": "black", "linewidths": 0.6}
        return self.scatter(ra, dec, **{**star, "label": "pulsars", **style})

    def source(self, source: Any, **style: Any) -> PathCollection:
        """A circle around a source, which has ``ra`` and ``dec`` or is that pair."""
        ra, dec = (source.ra, source.dec) if hasattr(source, "ra") else source
        circle = {"s": 130, "facecolors": "none", "edgecolors": BLUE, "linewidths": 1.6}
        halo = [withStroke(linewidth=3, foreground="white")]
        circle = {**circle, "path_effects": halo, "label": "source", "zorder": 6}
        return self.scatter(ra, dec, **{**circle, **style})


class AllSky(SkyPanel):
    """The Mollweide projection, centred on ra = 180°. ``labels=False`` suits small panels."""

    def __init__(self, axes: Axes, *, labels: bool = True, columns: int = 720) -> None:
        width, height = 4 * np.sqrt(2), 2 * np.sqrt(2)
        super().__init__(axes, width, height, columns)
        self._outline = Ellipse((0, 0), width, height, fill=False, linewidth=0.9, zorder=3)
        axes.add_patch(self._outline).set_clip_on(False)
        axes.set(frame_on=False, xticks=[], yticks=[])
        along = np.linspace(-np.pi / 2, np.pi / 2, 91)
        for ra in range(60, 360, 60):
            axes.plot(*self.project(np.radians(ra), along), **_GRID)
        for dec in range(-60, 61, 30):
            axes.plot(*self.project(np.array([0, 2 * np.pi - 1e-9]), np.radians(dec)), **_GRID)
        if labels:
            self._label()

    def _label(self) -> None:
        halo = [withStroke(linewidth=2, foreground="white", alpha=0.8)]
        style: dict[str, Any] = {"textcoords": "offset points", "annotation_clip": False}
        for ra in range(60, 360, 60):
            place: Any = self.project(np.radians(ra), 0.0)
            self.axes.annotate(
                f"{ra}°", place, (2, 2), fontsize="small", path_effects=halo, zorder=5, **style
            )
        for dec in range(-60, 61, 30):
            place = self.project(2 * np.pi - 1e-9, np.radians(dec))
            text = f"{dec:+d}°".replace("-", "−") if dec else "0°"
            offset = (-4 - abs(dec) / 20, dec / 12)
            self.axes.annotate(
                text, place, offset, ha="right", va="center", fontsize="small", **style
            )
        self.axes.set_xlabel("Right ascension")
        self.axes.set_ylabel("Declination", labelpad=18)

    def project(self, ra: Numbers, dec: Numbers) -> tuple[Array, Array]:
        ra, dec = np.broadcast_arrays(ra, dec)
        table = np.linspace(-np.pi / 2, np.pi / 2, 2001)
        latitudes = np.arcsin(np.clip((2 * table + np.sin(2 * table)) / np.pi, -1, 1))
        angle = np.interp(dec, latitudes, table)
        x = np.sqrt(8) * (1 - ra % (2 * np.pi) / np.pi) * np.cos(angle)
        return x, np.sqrt(2) * np.sin(angle)

    def directions(self, x: Array, y: Array) -> tuple[Array, Array]:
        angle = np.arcsin(y / np.sqrt(2))
        ra = np.pi * (1 - x / (np.sqrt(8) * np.cos(angle)))
        return ra % (2 * np.pi), np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi)


class CloseUp(SkyPanel):
    """Lambert's azimuthal projection of a square that reaches ``radius`` from its centre."""

    def __init__(
        self, axes: Axes, ra: float, dec: float, radius: float, *, columns: int = 360
    ) -> None:
        self._half = 2 * np.sin(min(radius, 1.4) / 2)
        super().__init__(axes, 2 * self._half, 2 * self._half, columns)
        west, north = unit_vector(ra - np.pi / 2, 0.0), unit_vector(ra, dec + np.pi / 2)
        self._basis = np.array([west, north, unit_vector(ra, dec)])
        self._draw_grid(ra)
        axes.tick_params(labelsize="small")
        axes.set(xlabel="Right ascension", ylabel="Declination")

    def project(self, ra: Numbers, dec: Numbers) -> tuple[Array, Array]:
        x, y, z = np.moveaxis(unit_vector(ra, dec) @ self._basis.T, -1, 0)
        scale = np.sqrt(2 / np.maximum(1 + z, 1e-300))
        return np.where(z > -0.999, x * scale, np.nan), y * scale

    def directions(self, x: Array, y: Array) -> tuple[Array, Array]:
        squared = x**2 + y**2
        scale = np.sqrt(1 - squared / 4)
        return sky_angles(np.stack([x * scale, y * scale, 1 - squared / 2], -1) @ self._basis)

    def border(self) -> tuple[Array, Array]:
        """Directions around the edge: the bottom, right, top and left sides, one a row."""
        side, edge = np.linspace(-self._half, self._half, 101), np.full(101, self._half)
        x, y = np.array([side, edge, -side, -edge]), np.array([-edge, side, edge, -side])
        return self.directions(x, y)

    def _draw_grid(self, centre_ra: float) -> None:
        ra, dec = self.border()
        ra = np.degrees((ra - centre_ra + np.pi) % (2 * np.pi) + centre_ra - np.pi)
        dec = np.degrees(dec)
        ra_range, dec_range = [ra.min(), ra.max()], [dec.min(), dec.max()]
        meridians = _round_values(*ra_range)
        for end, pole in enumerate([-np.pi / 2, np.pi / 2]):
            if np.abs(self.project(0.0, pole)).max() < self._half:
                ra_range, dec_range[end] = [0, 360], np.degrees(pole)
                meridians = np.arange(-180, 540, 30)
        parallels = _round_values(*dec_range)
        along_ra = np.radians(np.linspace(ra_range[0], ra_range[1], 121))
        along_dec = np.radians(np.linspace(dec_range[0], dec_range[1], 61))
        for value in np.unique(meridians % 360):
            self.axes.plot(*self.project(np.radians(value), along_dec), **_GRID)
        for value in parallels:
            self.axes.plot(*self.project(along_ra, np.radians(value)), **_GRID)
        side = np.linspace(-self._half, self._half, ra.shape[1])
        # Along an edge that is near a pole, the meridians crowd together, or lie beyond it.
        on_top = abs(self.project(0.0, -np.pi / 2)[1]) < _NEAR_A_POLE * self._half
        edge = ra[2, ::-1] if on_top else ra[0]
        places, values = _crossings(side, np.unwrap(edge, period=360), meridians)
        if on_top:
            sides = {"top": True, "labeltop": True, "bottom": False, "labelbottom": False}
            self.axes.tick_params("x", direction="in", pad=-13, **sides)
            self.axes.set_axisbelow(False)
        self.axes.set_xticks(places, [_degrees(value % 360) for value in values])
        places, values = _crossings(-side, dec[3], parallels)
        self.axes.set_yticks(places, [_degrees(value) for value in values])


def _round_values(low: float, high: float) -> Array:
    values = np.round(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high), 9)
    return values[(values >= low) & (values <= high)]


def _crossings(places: Array, coordinate: Array, values: Array) -> tuple[Array, Array]:
    """Where along an edge a coordinate passes through each value, and those values."""
    excess = coordinate - values[:, None]
    which, step = np.nonzero(np.diff(excess > 0))
    fraction = excess[which, step] / (coordinate[step] - coordinate[step + 1])
    return places[step] + fraction * (places[1] - places[0]), values[which]


def _degrees(value: float) -> str:
    return f"{value + 0.0:.9g}°".replace("-", "−")
