"""A merged result, as developing and writing see it."""

from dataclasses import dataclass
from typing import Any

from tilehdr.sensor.frame import Camera
from tilehdr.sensor.layout import Layout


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

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]

    @property
    def channel_planes(self) -> list[list[int]]:
        """For each of the camera's channels, the planes that record it."""
        return [self.layout.planes_of(colour) for colour in self.camera.channels]
