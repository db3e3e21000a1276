"""Photograph a whole sphere: the card of a panorama, with its truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cache
from math import radians, tan
from pathlib import Path

import cv2
import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.parallel import for_each
from tilehdr.simulate.camera import CAMERA_FROM_SRGB, Sensor
from tilehdr.simulate.files import NOON, write_raw_dng
from tilehdr.simulate.landscape import landscape
from tilehdr.simulate.shoot import SHORTEST_SECONDS
from tilehdr.stitch.view import Lens, View, bearings, interpolated, mesh, rotation_of

Pose = tuple[float, float, float]  # yaw, pitch and roll, in degrees
# Changes the scene: from rays, their light and the number of the position, to the light instead.
Retouch = Callable[[np.ndarray, np.ndarray, int], np.ndarray]


def grid_poses(columns: int, rows: int, across: float, down: float, seed: int = 0) -> list[Pose]:
    """Row by row from the top left, in steps of so many degrees, each off by up to a thirtieth of a step."""
    rng = np.random.default_rng(seed)
    ideal = [
        (across * (x - (columns - 1) / 2), down * ((rows - 1) / 2 - y), 0) for y in range(rows) for x in range(columns)
    ]
    return list(map(tuple, (ideal + rng.uniform(-1, 1, (len(ideal), 3)) * (across / 30, down / 30, 0.7)).tolist()))


@cache
def _backdrop(seed: int) -> np.ndarray:
    """The demo's landscape by longitude and latitude, soft, and of one colour at each pole."""
    half = cv2.GaussianBlur(landscape((500, 750), seed), (0, 0), 2)
    whole = np.hstack([half, half[:, ::-1]])
    polar = (np.abs(np.linspace(-5, 5, len(whole), dtype=np.float32)) - 3.8).clip(0, 1)[:, None, None]
    return 0.3 * (whole * (1 - polar) + whole.mean(axis=1, keepdims=True) * polar)


@cache
def _textures(seed: int) -> list[np.ndarray]:
    """Noise at all scales above a few pixels, which tiles. The sides share no factor, so their sum does not repeat."""
    textures = []
    for side in (1024, 1125, 1183):
        frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
        spectrum = np.fft.rfft2(np.random.default_rng([seed, side]).standard_normal((side, side)))
        noise = np.fft.irfft2(spectrum * np.exp(-((frequency / 0.14) ** 2)) / (frequency + 0.02), (side, side))
        textures.append((0.16 * noise / noise.std()).astype(np.float32))
    return textures


@dataclass(frozen=True)
class PanoramaShoot:
    """A camera that turns about its pupil. Light is linear sRGB, and 1 at the white of the shortest exposure."""

    poses: Sequence[Pose]
    shape: tuple[int, int] = (300, 400)
    fov: float = 50.0  # degrees across the width
    barrel: float = -0.01  # Hugin's b
    vignetting: float = 0.3  # the share of the light that the corners lose
    evs: Sequence[float] = (-3, 0, 3)
    sensor: Sensor = field(default_factory=lambda: Sensor.of("low"))
    retouch: Retouch | None = None
    seed: int = 0

    @property
    def lens(self) -> Lens:
        return Lens(self.shape, self.shape[1] / 2 / tan(radians(self.fov / 2)), (0.0, self.barrel, 0.0))

    @property
    def views(self) -> list[View]:
        return [View(index, self.lens, rotation_of(*map(radians, pose))) for index, pose in enumerate(self.poses)]

    def truth(self, rays: np.ndarray, position: int = -1) -> np.ndarray:
        """The light from (y, x, 3) of directions."""
        rays, backdrop = rays.astype(np.float32), _backdrop(self.seed)
        across, up = bearings(rays)
        x, y = across / np.float32(2 * np.pi) * backdrop.shape[1], (0.5 - up / np.float32(np.pi)) * (len(backdrop) - 1)
        light = cv2.remap(backdrop, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        relief = np.zeros(x.shape, np.float32)
        for axis, texture in enumerate(_textures(self.seed)):
            x, y = (rays[..., (axis + other) % 3] * np.float32(self.lens.focal) for other in (0, 1))
            x, y = (each - len(texture) * np.floor(each / len(texture)) for each in (x, y))
            relief += cv2.remap(texture, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        light *= np.exp(relief)[..., None]
        return self.retouch(rays, light, position) if self.retouch else light

    def seen(self, position: int) -> np.ndarray:
        """What reaches the sensor."""
        view, light = self.views[position], np.empty((*self.shape, 3), np.float32)
        for box in Grid.over(Box.of(self.shape), 256, 512):
            nodes = mesh(box, 4)
            squared = np.sum((nodes - view.lens.centre) ** 2, axis=2) / (view.lens.diagonal / 2) ** 2
            dense = interpolated(np.dstack([view.rays(nodes), 1 - self.vignetting * squared]), box.shape, 4)
            light[box.slices] = self.truth(dense[..., :3], position) * dense[..., 3:]
        return light

    def write(self, folder: Path, workers: int = 1) -> list[list[Path]]:
        """Write IMG_0000.dng and so on, with a Bayer pattern, and return those of each position."""
        folder.mkdir(parents=True, exist_ok=True)

        def photograph(position: int) -> list[Path]:
            colours, paths = cv2.transform(self.seen(position), CAMERA_FROM_SRGB), []
            light = np.empty(self.shape, np.float32)
            for site, colour in enumerate(self.sensor.layout.colours):
                sites = np.s_[site // 2 :: 2, site % 2 :: 2]
                light[sites] = colours[*sites, "RGB".index(colour)]
            for index, ev in enumerate(self.evs):
                exposure, rng = 2.0 ** (ev - min(self.evs)), np.random.default_rng([self.seed, position, index])
                paths.append(folder / f"IMG_{position * len(self.evs) + index:04}.dng")
                raw, taken = self.sensor.expose(light * exposure, rng, True), timedelta(seconds=12 * position + index)
                write_raw_dng(paths[-1], raw, self.sensor, SHORTEST_SECONDS * exposure, taken=NOON + taken)
            return paths

        return for_each(photograph, range(len(self.poses)), workers)
