"""A scene as the lens projects it, with a balloon that drifts across it and a camera that shakes.

The scene repeats in mirror image without end, so that any window of an image of any size can be rendered alone.
"""

from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from tilehdr.align.homography import enlargement, translation
from tilehdr.box import Box
from tilehdr.errors import InputError
from tilehdr.sensor.layout import Layout
from tilehdr.simulate.camera import CAMERA_FROM_SRGB

FINE = 2  # samples of the projected scene for each pixel, so that bilinear interpolation is enough
LENS = 0.75  # the σ of its blur, in pixels
GORES = np.array([(0.9, 0.08, 0.05), (0.95, 0.7, 0.1), (0.9, 0.88, 0.8), (0.05, 0.3, 0.7)], np.float32)
SWING = 8  # frames for a radian of the balloon's path, to and fro


def load_scene(path: str | Path) -> np.ndarray:
    """Read an EXR photograph as linear RGB, scaled so that only its brightest specks exceed 1."""
    import OpenImageIO

    image = OpenImageIO.ImageBuf(str(path))
    pixels = image.get_pixels(OpenImageIO.FLOAT)
    if image.has_error or pixels is None or pixels.shape[2] < 3:
        raise InputError(f"{path} is not an RGB image. Give an EXR file. {image.geterror()}".strip())
    rgb = np.nan_to_num(pixels[..., :3], posinf=0).clip(min=0)
    return np.minimum(rgb / np.quantile(rgb.max(axis=2), 0.999), 2).astype(np.float32)


class Scene:
    """Time counts frames. At time 0 the camera is at rest.

    `shake` is the camera's greatest shift in pixels, `roll` its greatest turn in degrees, and `speed` the balloon's
    in pixels a frame; without speed there is no balloon.
    """

    def __init__(
        self, scene: np.ndarray, shape: tuple[int, int], shake: float, roll: float, speed: float, seed: int
    ) -> None:
        self.shape, self.shake, self.roll, self.speed, self.seed = shape, shake, roll, speed, seed
        # The roots of the light are enlarged, since light itself would ring beside the sun.
        roots = cv2.resize(np.sqrt(scene, dtype=np.float32), None, fx=FINE, fy=FINE, interpolation=cv2.INTER_CUBIC)
        self._backdrop = _project(np.square(roots))
        self._at = lru_cache(maxsize=1)(self._compose)

    def view(self, time: int, box: Box, layout: Layout, shift: complex = 0) -> np.ndarray:
        """The light in a window, as an image of this layout. The window starts on a cell, and is moved by x + iy."""
        height, width = layout.plane_shape(box.shape)
        source, origin = self._source(self._at(time), time, box.grow(layout.period + int(np.ceil(abs(shift)))))
        origin = origin @ translation(shift.real, shift.imag)
        planes = []
        for site, colour in enumerate(layout.colours):
            row, column = divmod(site, layout.period) if layout.is_mosaic else (0, 0)
            sites = np.array([[layout.period, 0, box.left + column], [0, layout.period, box.top + row], [0, 0, 1]])
            planes.append(_sample(source["RGB".index(colour.replace("Y", "G"))], origin @ sites, height, width))
        return layout.join(np.stack(planes), box.shape)

    def subject(self, time: int, seen_at: int, box: Box) -> np.ndarray:
        """Where the balloon of one time lies in a window of the frame of another."""
        coverage = np.zeros((1, *self._backdrop.shape[1:]), np.float32)
        if self.speed:
            part, _, alpha = self._balloon(time)
            coverage[0][part.slices] = alpha
        source, origin = self._source(coverage, seen_at, box)
        return _sample(source[0], origin @ translation(box.left, box.top), *box.shape) > 0.01

    def pose(self, time: int) -> np.ndarray:
        """The homography from a frame's pixels (x, y) to those of the frame at time 0."""
        if not time:
            return np.eye(3)
        x, y, turn, *tilt = np.random.default_rng([self.seed, 1, time % 2**32]).uniform(-1, 1, 5)
        height, width = self.shape
        angle = np.radians(self.roll * turn)
        pose = translation(self.shake * x, self.shake * y)
        pose[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        pose[2, :2] = np.array(tilt) * self.shake / max(self.shape) ** 2
        return translation(width / 2, height / 2) @ pose @ translation(-width / 2, -height / 2)

    def _source(self, planes: np.ndarray, time: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The part of the endless scene that a window sees, and the homography from the frame's pixels into it."""
        to_scene = enlargement(FINE) @ self.pose(time)
        corners = np.array([[(x, y) for x in (box.left, box.right) for y in (box.top, box.bottom)]], float)
        seen = cv2.perspectiveTransform(corners, to_scene)[0]
        (left, top), (right, bottom) = np.floor(seen.min(axis=0)).astype(int) - 2, seen.max(axis=0).astype(int) + 3
        rows, columns = _mirrored(top, bottom, planes.shape[1]), _mirrored(left, right, planes.shape[2])
        return np.block([[planes[:, y, x] for x in columns] for y in rows]), translation(-left, -top) @ to_scene

    def _compose(self, time: int) -> np.ndarray:
        if not self.speed:
            return self._backdrop
        part, colour, alpha = self._balloon(time)
        planes = self._backdrop.copy()
        planes[:, *part.slices] = planes[:, *part.slices] * (1 - alpha) + colour
        return planes

    def _balloon(self, time: int) -> tuple[Box, np.ndarray, np.ndarray]:
        """Its box in the projected scene, its light times its coverage, and its coverage."""
        height, width = (
            min(size, FINE * seen) for size, seen in zip(self._backdrop.shape[1:], self.shape, strict=True)
        )
        radius = min(height, width) / 9
        across, down, climb = np.random.default_rng([self.seed, 2]).uniform((0.5, 0.2, -0.5), (0.62, 0.3, 0.5))
        travel = FINE * self.speed * SWING * np.sin(time / SWING)
        centre = complex(across * width, down * height) + travel * np.exp(1j * climb)
        part = Box(int(centre.imag), int(centre.real), int(centre.imag), int(centre.real))
        part = part.grow(int(2 * radius) + 8).intersect(Box.of(self._backdrop.shape[1:]))
        if part.empty:
            return Box(0, 0, 1, 1), np.zeros((3, 1, 1), np.float32), np.zeros((1, 1), np.float32)
        y, x = np.mgrid[part.slices]
        place = (x + 1j * y - centre) / radius * np.exp(0.1j * np.sin(time / SWING))
        paint, alpha = _draw_balloon(place.real, place.imag, radius)
        brightness = float(np.median(self._backdrop[1, : height // 2 : 7, :width:7]))
        return part, _project(brightness * paint * alpha[..., None]), _blur(alpha)


def _draw_balloon(x: np.ndarray, y: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Colour and coverage at positions given in radii from the middle of the envelope."""
    half_width = np.sqrt(np.maximum(1 - y**2, 1e-4))
    half_width = np.where(y > 0.6, np.maximum(0.8 - 0.85 * (y - 0.6), 0.01), half_width)
    envelope = np.minimum(np.where(y > 0.6, half_width - abs(x), 1 - np.hypot(x, y)), 1.3 - y)
    basket = np.minimum(0.13 - abs(x), 0.1 - abs(y - 1.62))
    ropes = np.minimum(0.012 - abs(abs(x) - 0.2 + 0.35 * (y - 1.3)), 0.13 - abs(y - 1.41))
    longitude = np.arcsin(np.clip(x / half_width, -1, 1))
    gore = 4 * longitude + 8
    band = np.floor(2.5 * y + abs(gore % 2 - 1) / 2 + 4)
    shading = (0.55 + 0.4 * np.sin(longitude + 0.5)) * (0.75 + 0.25 * abs(np.sin(np.pi * gore)) ** 0.5)
    paint = np.where((y < 1.3)[..., None], GORES[band.astype(int) % len(GORES)] * shading[..., None], (0.1, 0.05, 0.02))
    coverage = np.clip(np.maximum.reduce([envelope, basket, ropes]) * radius + 0.5, 0, 1)
    return paint.astype(np.float32), coverage.astype(np.float32)


def _project(rgb: np.ndarray) -> np.ndarray:
    """Linear sRGB to the camera's (colour, y, x), through the lens."""
    return np.stack([_blur(plane) for plane in cv2.split(cv2.transform(rgb, CAMERA_FROM_SRGB))])


def _blur(plane: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(plane, (0, 0), FINE * LENS, borderType=cv2.BORDER_REFLECT)


def _sample(plane: np.ndarray, homography: np.ndarray, height: int, width: int) -> np.ndarray:
    return cv2.warpPerspective(plane, homography, (width, height), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)


def _mirrored(start: int, stop: int, size: int) -> list[slice]:
    """Slices of an axis that together give `start` to `stop` of its endless mirrored repetition."""
    slices = []
    for copy in range(start // size, (stop - 1) // size + 1):
        first, last = max(start - copy * size, 0), min(stop - copy * size, size)
        slices.append(slice(-1 - first, -1 - last, -1) if copy % 2 else slice(first, last))
    return slices
