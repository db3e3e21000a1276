"""A merged result, as developing and writing see it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilehdr.sensor.frame import Camera
from tilehdr.sensor.layout import Layout
from tilehdr.sensor.model import SensorModel


@dataclass(frozen=True)
class Sphere:
    """Where a panorama lies in the image of the whole sphere, in its own pixels, as GPano XMP states it."""

    full_width: int  # of 360°
    full_height: int
    left: int = 0
    top: int = 0
    projection: str = "equirectangular"  # or "cylindrical"


@dataclass(frozen=True)
class Radiance:
    """Linear light in the reference frame's geometry: 0 is black, 1 the white of the shortest exposure."""

    # float32, shaped as `layout` says; NumPy, zarr or anything else that slices. Noise may dip below 0.
    pixels: Any
    layout: Layout
    camera: Camera
    clip: tuple[float, ...]  # for each plane, the light from which every frame is saturated
    brightness: float  # light times this is as bright as the reference frame
    # The shortest exposure's settings, which give the scale its unit.
    seconds: float | None = None
    iso: float | None = None
    f_number: float | None = None
    wrap: bool = False  # the left and right edges meet
    noise_floor: float = 0.0  # the light that is as strong as its noise, before denoising; 0 when unknown
    # (y, x) of bool or uint8 that slices as `pixels` does, and is 0 where no frame reaches. None if all is covered.
    coverage: Any = None
    sphere: Sphere | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]

    @property
    def channel_planes(self) -> list[list[int]]:
        """For each of the camera's channels, the planes that record it."""
        return [self.layout.planes_of(colour) for colour in self.camera.channels]


def noise_floor(models: Iterable[SensorModel]) -> float:
    """The light at which these frames, averaged by inverse variance, have a signal-to-noise ratio of 1."""
    curves = [np.mean([model.gain / model.units, model.read_variance / model.units**2], axis=1) for model in models]
    gain, read_variance = 1 / np.sum(1 / np.maximum(curves, 1e-30), axis=0)
    return float(gain / 2 + np.sqrt(gain**2 / 4 + read_variance))
