"""The tiles of a region of a picture, in one level and the next few."""

from collections.abc import Iterator

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE

Tile = tuple[int, Box, np.ndarray]  # its level, its place in that level, and its light


class RegionPyramid:
    """Takes the blocks of a region in its first level, and keeps them at half size if further levels are wanted."""

    def __init__(self, region: Box, level: int, stop: int) -> None:
        self._region, self._level, self._stop = region, level, stop
        self.half: np.ndarray | None = None  # the region in the level after the last that was given

    def add(self, block: Box, light: np.ndarray) -> Iterator[Tile]:
        for tile in block.tiles(TILE):
            yield self._level, tile, light[tile.relative_to(block).slices]
        if self._level + 1 < self._stop:
            if self.half is None:
                self.half = np.empty((*self._region.shrink(2).shape, light.shape[2]), np.float32)
            self.half[block.relative_to(self._region).shrink(2).slices] = _halved(light)

    def descend(self, stop: int) -> Iterator[Tile]:
        """Once every block is added, the tiles of the further levels before `stop`."""
        while self.half is not None and self._level + 1 < stop:
            light, self.half = self.half, None
            self._region, self._level = self._region.shrink(2), self._level + 1
            yield from self.add(self._region, light)


def _halved(light: np.ndarray) -> np.ndarray:
    height, width = light.shape[:2]
    if height % 2 or width % 2:
        light = np.pad(light, ((0, height % 2), (0, width % 2), (0, 0)), "edge")
    return cv2.resize(light, Box.of(light.shape).shrink(2).shape[::-1], interpolation=cv2.INTER_AREA)
