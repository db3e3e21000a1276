"""The panorama's pixels: which direction each shows, and the canvas that suits a set of views."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, degrees, floor, pi, prod, radians, tan

import numpy as np

from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.sensor.radiance import Sphere
from tilehdr.stitch.view import View, bearings, wrapped

_FLAT = radians(45)  # from the middle, up to which a rectilinear canvas is chosen
_LOW = radians(35)  # of latitude, up to which a cylindrical one is
_STEEPEST = radians(87)  # that either can show
_MOST_STRETCH = 25  # times the pixels of all the positions, that a large canvas may have
_SMALL = 30e6  # pixels


@dataclass(frozen=True)
class Canvas:
    """As Hugin has it: a whole that is centred on the direction ahead, and the part of it that is kept."""

    projection: str
    whole: tuple[int, int]
    span: float  # degrees across the whole
    crop: Box

    @property
    def shape(self) -> tuple[int, int]:
        return self.crop.shape

    @property
    def focal(self) -> float:
        """Pixels to the radian, at the centre."""
        half = radians(self.span) / 2
        return self.whole[1] / 2 / (tan(half) if self.projection == "rectilinear" else half)

    @property
    def wraps(self) -> bool:
        return self.span == 360 and self.shape[1] == self.whole[1]

    @property
    def sphere(self) -> Sphere | None:
        if self.projection == "rectilinear":
            return None
        width = round(2 * pi * self.focal)
        height = max(width // 2, self.whole[0])
        left, top = (width - self.whole[1]) // 2 + self.crop.left, (height - self.whole[0]) // 2 + self.crop.top
        return Sphere(width, height, left, top, self.projection)

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        """Of pixels that are counted from the corner of the crop."""
        centre = (np.array(self.whole[::-1]) - 1) / 2 - (self.crop.left, self.crop.top)
        x, y = np.moveaxis((pixels - centre) / self.focal, -1, 0)
        if self.projection == "equirectangular":
            return np.stack([np.sin(x) * np.cos(y), np.sin(y), np.cos(x) * np.cos(y)], axis=-1)
        rays = np.stack([np.sin(x), y, np.cos(x)] if self.projection == "cylindrical" else [x, y, np.ones_like(x)], -1)
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    def scaled(self, factor: float) -> "Canvas":
        if factor == 1:
            return self
        width = max(round(self.whole[1] * factor / 2), 1) * 2
        factor = width / self.whole[1]
        whole = (max(round(self.whole[0] * factor), 1), width)
        top, left, bottom, right = (side * factor for side in self.crop)
        crop = Box(min(floor(top), whole[0] - 1), floor(left), ceil(bottom), ceil(right)).intersect(Box.of(whole))
        return replace(self, whole=whole, crop=crop)


def longitudes(views: Sequence[View]) -> tuple[float, float]:
    """The middle of the longitudes that the views cover, and their span, which is 2π if they close the circle."""
    arcs = []
    for view in views:
        if _poles(view):
            return 0.0, 2 * pi
        yaw = bearings(view.axis)[0]
        around = wrapped(bearings(view.rays(view.lens.outline()))[0] - yaw)
        arcs.append(((yaw + around.min()) % (2 * pi), np.ptp(around)))
    starts, lengths = np.array(sorted(arcs)).T
    reached = np.maximum.accumulate(np.maximum(starts + lengths, (starts + lengths).max() - 2 * pi))
    gaps = np.append(starts[1:], starts[0] + 2 * pi) - reached
    if gaps.max() <= 0:
        return 0.0, 2 * pi
    return float(reached[gaps.argmax()] + gaps.max() / 2 - pi), float(2 * pi - gaps.max())


def _poles(view: View) -> list[float]:
    """The latitudes of those that it shows."""
    depths = view.depth(view.pixels(np.array([[0.0, -1, 0], [0, 1, 0]])))
    return [latitude for latitude, depth in zip((pi / 2, -pi / 2), depths, strict=True) if depth > 0]


def canvas_for(views: Sequence[View], projection: str | None) -> Canvas:
    """At the views' own resolution, cut to what they cover. They are centred on the direction ahead."""
    rays = np.concatenate([view.rays(view.lens.outline()) for view in views])
    across, up = bearings(rays)
    up = np.append(up, [latitude for view in views for latitude in _poles(view)])
    closed = longitudes(views)[1] == 2 * pi
    wide, steep = pi if closed else np.abs(across).max(), np.abs(up).max()
    if projection is None:
        is_low = steep < _LOW and not closed
        projection = "rectilinear" if max(wide, steep) < _FLAT else "cylindrical" if is_low else "equirectangular"
    if projection != "equirectangular" and max(steep, wide if projection == "rectilinear" else 0) > _STEEPEST:
        raise InputError(
            f"The positions span {degrees(2 * wide):.0f}° × {degrees(np.ptp(up)):.0f}°, which a {projection} canvas "
            "cannot show. Use --projection equirectangular."
        )
    # At its centre, a distorted picture is 1 − a − b − c times the ideal size.
    focal = float(np.median([view.lens.focal * (1 - sum(view.lens.distortion)) for view in views]))
    if projection == "rectilinear":
        x, y = (rays[:, :2] / rays[:, 2:] * focal).T
        width = 2 * ceil(np.abs(x).max())
        span = degrees(2 * np.arctan(width / 2 / focal))
    else:
        width, span = 4 * round(pi * focal / 2), 360.0  # half of it is an even height
        x = (np.array([-pi, pi]) if closed else across) * width / (2 * pi)
        y = -(np.tan(up) if projection == "cylindrical" else up) * width / (2 * pi)
    height = width // 2 if projection == "equirectangular" else 2 * ceil(np.abs(y).max())
    x, y = x + width / 2, y + height / 2
    crop = Box(floor(y.min()), floor(x.min()), ceil(y.max()), ceil(x.max()))
    return Canvas(projection, (height, width), span, crop.intersect(Box.of((height, width))))


def refuse_absurd(canvas: Canvas, views: Sequence[View], remedy: str) -> None:
    recorded = sum(prod(view.lens.shape) for view in views)
    if prod(canvas.shape) > max(_MOST_STRETCH * recorded, _SMALL):
        raise InputError(
            f"The {canvas.projection} canvas would be {canvas.shape[1]:,} × {canvas.shape[0]:,} pixels, "
            f"{prod(canvas.shape) / recorded:,.0f} times what the positions hold. {remedy}"
        )
