"""A plain image as its file holds it, before anyone has said whether it is a mosaic or a developed layer."""

from dataclasses import dataclass
from typing import Any

from tilehdr.sensor.frame import Frame


@dataclass(frozen=True)
class Stored:
    frame: Frame  # with the stored size and type, and a layout of "Y" or "RGB" unless the file names a pattern
    pixels: Any  # slices as (y, x), or as (y, x, sample) with the colours first; valid while the file is open
    alpha: int | None = None  # which sample
    premultiplied: bool = False
    profile: bytes = b""  # ICC
    position: tuple[int, int] | None = None  # of the top left corner, on the panorama
    canvas: tuple[int, int] | None = None  # the panorama's height and width
