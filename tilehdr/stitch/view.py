"""Which direction each pixel of a picture shows, in Hugin's model.

Rays are (right, down, ahead). Pixels are (x, y), with 0 at the centre of the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import atan, atan2, hypot, pi

import cv2
import numpy as np

from tilehdr.box import Box

_WIDEST = {False: 1.55, True: pi - 0.1}  # radians from the axis at which a ray has a pixel: rectilinear, fisheye


@dataclass(frozen=True)
class Lens:
    shape: tuple[int, int]
    focal: float  # pixels
    # An ideal radius r, which is 1 at half the shorter side, is recorded at r(ar³ + br² + cr + 1 − a − b − c).
    distortion: tuple[float, float, float] = (0.0, 0.0, 0.0)
    shift: tuple[float, float] = (0.0, 0.0)  # of the axis from the middle, in pixels
    fisheye: bool = False  # the ideal radius grows as the angle, and not as its tangent

    @property
    def centre(self) -> np.ndarray:
        return (np.array(self.shape[::-1]) - 1) / 2 + self.shift

    @property
    def diagonal(self) -> float:
        return hypot(*self.shape)

    @property
    def field_of_view(self) -> float:
        """Radians across the width, as Hugin counts them: before distortion."""
        half = self.shape[1] / 2 / self.focal
        return 2 * (half if self.fisheye else atan(half))

    @cached_property
    def reach(self) -> float:
        """Radians from the axis to the farthest corner."""
        return float(np.arccos(self.rays(self.outline(2))[:, 2].min()))

    @cached_property
    def radii(self) -> tuple[np.ndarray, np.ndarray]:
        """Ideal radii in pixels, and where they are recorded. Where the polynomial would turn back, this goes on."""
        (a, b, c), unit = self.distortion, min(self.shape) / 2
        ideal = np.linspace(0, self.diagonal + 2 * hypot(*self.shift), 1025)
        steps = np.diff(ideal * np.polyval([a, b, c, 1 - a - b - c], ideal / unit))
        recorded = np.cumsum([0, *np.maximum(steps, ideal[1] / 10)])
        return np.append(ideal, 1e4 * ideal[-1]), np.append(recorded, 1e4 * recorded[-1])

    def pixels(self, rays: np.ndarray) -> np.ndarray:
        """NaN for a ray from behind."""
        across = np.maximum(np.hypot(rays[..., 0], rays[..., 1]), 1e-12)
        angle = np.arctan2(across, rays[..., 2])
        angle[angle > _WIDEST[self.fisheye]] = np.nan
        radius = np.interp(self.focal * (angle if self.fisheye else np.tan(angle)), *self.radii)
        return rays[..., :2] * (radius / across)[..., None] + self.centre

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        offsets = pixels - self.centre
        radius = np.maximum(np.hypot(offsets[..., 0], offsets[..., 1]), 1e-9)[..., None]
        ideal = np.interp(radius, *self.radii[::-1]) / self.focal
        angle = np.minimum(ideal, pi) if self.fisheye else np.arctan(ideal)
        return np.concatenate([offsets * (np.sin(angle) / radius), np.cos(angle)], axis=-1)

    def outline(self, count: int = 65) -> np.ndarray:
        """Points around the picture's edge: `count` on each side."""
        along, same = np.linspace(0, 1, count), np.ones(count)
        sides = [(along, 0 * same), (same, along), (1 - along, same), (0 * same, 1 - along)]
        return np.concatenate(sides, axis=1).T * self.shape[::-1] - 0.5

    def resized(self, shape: tuple[int, int], scale: float) -> "Lens":
        shift = (self.shift[0] * scale, self.shift[1] * scale)
        return replace(self, shape=shape, focal=self.focal * scale, shift=shift)


@dataclass(frozen=True)
class View:
    """A position's picture, and where it points. Polygons are (corner, 2) of pixels."""

    position: int
    lens: Lens
    rotation: np.ndarray  # takes the camera's rays to the world's
    excluded: tuple[np.ndarray, ...] = ()  # never shown
    included: tuple[np.ndarray, ...] = ()  # shown in preference to other views
    crop: np.ndarray | None = None  # nothing outside it is shown

    @property
    def axis(self) -> np.ndarray:
        return self.rotation[:, 2]

    @property
    def is_masked(self) -> bool:
        return bool(self.excluded) or self.crop is not None

    def rays(self, pixels: np.ndarray) -> np.ndarray:
        return self.lens.rays(pixels) @ self.rotation.T

    def pixels(self, rays: np.ndarray) -> np.ndarray:
        return self.lens.pixels(rays @ self.rotation)

    def depth(self, pixels: np.ndarray) -> np.ndarray:
        """How far inside the picture's edge each pixel is: negative outside, and NaN stays."""
        (height, width), x, y = self.lens.shape, pixels[..., 0], pixels[..., 1]
        return np.minimum(np.minimum(x, width - 1 - x), np.minimum(y, height - 1 - y)) + 0.5

    def shown(self, box: Box, scale: np.ndarray) -> np.ndarray:
        """1 where no mask hides the picture, within a box of a copy that is `scale` times its size."""
        kept = np.ones(box.shape, np.uint8) if self.crop is None else filled((self.crop,), box, scale)
        return kept & ~filled(self.excluded, box, scale)


def filled(polygons: tuple[np.ndarray, ...], box: Box, scale: np.ndarray) -> np.ndarray:
    mask = np.zeros(box.shape, np.uint8)
    for polygon in polygons:
        cv2.fillPoly(mask, [np.rint(rescaled(polygon, scale) - (box.left, box.top)).astype(np.int32)], 1)
    return mask


def rescaled(pixels: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """The same places in a copy that is `scale` times the size."""
    return (pixels + 0.5) * scale - 0.5


def rotation_of(yaw: float, pitch: float, roll: float) -> np.ndarray:
    """From radians to the right, upwards and clockwise."""
    turns = [cv2.Rodrigues(np.array(axis, float))[0] for axis in ((0, yaw, 0), (pitch, 0, 0), (0, 0, roll))]
    return turns[0] @ turns[1] @ turns[2]


def angles_of(rotation: np.ndarray) -> tuple[float, float, float]:
    """Yaw, pitch and roll. The roll is what the others leave, so that it holds at the poles too."""
    yaw, pitch = map(float, bearings(rotation[:, 2]))
    rest = rotation_of(yaw, pitch, 0).T @ rotation
    return yaw, pitch, atan2(rest[1, 0], rest[0, 0])


def bearings(rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude."""
    right, down, ahead = np.moveaxis(rays, -1, 0)
    return np.arctan2(right, ahead), np.arctan2(-down, np.hypot(right, ahead))


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of unit rays."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1))


def wrapped(angle: np.ndarray) -> np.ndarray:
    """Within half a turn of 0."""
    return (angle + pi) % (2 * pi) - pi


def mesh(box: Box, step: int) -> np.ndarray:
    """Pixels `step` apart that reach beyond a box. A smooth map need only be computed at these."""
    height, width = Box.of(box.shape).shrink(step).shape
    y, x = np.mgrid[-1 : height + 1, -1 : width + 1]
    return rescaled(np.dstack([x, y]), step) + np.array([box.left, box.top])


def interpolated(nodes: np.ndarray, shape: tuple[int, int], step: int) -> np.ndarray:
    """A value for each pixel of a box, from those at its `mesh`. NaN becomes a place far outside any picture."""
    dense = cv2.resize(nodes.astype(np.float32), None, fx=step, fy=step, interpolation=cv2.INTER_LINEAR)
    return cv2.patchNaNs(dense, -3e4)[step : step + shape[0], step : step + shape[1]]


def overlapping(views: Sequence[View], share: float = 0.0) -> dict[tuple[int, int], float]:
    """The pairs that have more than `share` of either picture in common, with that share."""
    axes, reaches = np.array([view.axis for view in views]), np.array([view.lens.reach for view in views])
    near = np.arccos((axes @ axes.T).clip(-1, 1)) < reaches[:, None] + reaches
    rays = [view.rays(samples(view.lens)) for view in views]

    def inside(one: int, other: int) -> float:
        return float(np.mean(views[other].depth(views[other].pixels(rays[one])) > 0))

    shares = {(a, b): max(inside(a, b), inside(b, a)) for a, b in np.argwhere(np.triu(near, 1)).tolist()}
    return {pair: common for pair, common in shares.items() if common > share}


def samples(lens: Lens, count: int = 17) -> np.ndarray:
    """Pixels spread evenly over a picture, to its edges."""
    return np.dstack(np.meshgrid(*(np.linspace(0, side - 1, count) for side in lens.shape[::-1]))).reshape(-1, 2)
