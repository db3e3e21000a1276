"""A Deep Zoom folder, with a page that pans and zooms in it without a server or a network."""

from functools import cached_property
from importlib.resources import files
from string import Template

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.develop.colour import encode
from tilehdr.writers.jpeg import encode_jpeg, profile_segment
from tilehdr.writers.request import Request
from tilehdr.writers.writer import FolderWriter

_DESCRIPTOR = """<?xml version="1.0" encoding="UTF-8"?>
<Image xmlns="http://schemas.microsoft.com/deepzoom/2008" Format="jpg" Overlap="0" TileSize="{tile}">
  <Size Width="{width}" Height="{height}"/>
</Image>
"""


class DeepZoomWriter(FolderWriter):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.levels = self.pyramid(smallest=1)

    @cached_property
    def _profile(self) -> bytes:
        return profile_segment(self.request)

    def keys(self, level: int, tile: Box) -> list[str]:
        # Deep Zoom counts levels from the single pixel up.
        return [f"image_files/{self.levels[-1] - level}/{tile.left // TILE}_{tile.top // TILE}.jpg"]

    def encode(self, level: int, tile: Box, light: np.ndarray) -> list[bytes]:
        return [encode_jpeg(encode(light[..., :3], np.uint8), self.request.look.quality, self._profile)]

    def description(self) -> dict[str, bytes]:
        height, width = self.shape(0)
        size, pages = {"tile": TILE, "height": height, "width": width}, files("tilehdr.writers") / "viewer"
        return {
            **{name: (pages / name).read_bytes() for name in ("openseadragon.min.js", "openseadragon-LICENSE.txt")},
            "image.dzi": _DESCRIPTOR.format(**size).encode(),
            "index.html": Template((pages / "deep_zoom.html").read_text("utf-8")).substitute(size).encode(),
        }
