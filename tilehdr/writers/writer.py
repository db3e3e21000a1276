"""What a format is to an export: a way to encode one tile, anywhere and in any order, and a way to finish.

A tile of a picture is linear float32 RGB, then alpha if the result has a coverage, with the colours multiplied by it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import BinaryIO

import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.develop.balance import Neutral
from tilehdr.develop.blocks import TILE
from tilehdr.develop.colour import encode
from tilehdr.develop.tone import Tone
from tilehdr.sensor.radiance import Radiance
from tilehdr.writers.request import Request


class Rendition(Enum):
    """What tiles are cut from. Outputs of the same one share it."""

    DISPLAY = "display"
    LINEAR = "linear"
    UNDEVELOPED = "undeveloped"


@dataclass(frozen=True)
class Source:
    """What a file is joined from."""

    tiles: Callable[[int], Iterator[tuple[Box, bytes]]]  # what `encode` gave for a level, row by row
    shrunk: Callable[[int], Radiance]  # the result, reduced to one of the writer's `shrinks`
    workers: int
    # These stand in for what would be measured on this image, so that a series of pictures match.
    neutral: Neutral | None
    tone: Tone | None


class Writer:
    tile = TILE, TILE  # the height and the width; of a picture, always these
    shrinks: tuple[int, ...] = ()  # the sides of the small copies of the result that it needs
    levels = range(1)  # that it takes tiles of; each is half the size of the one before

    def __init__(self, request: Request) -> None:
        self.request = request

    @property
    def rendition(self) -> Rendition:
        return Rendition.LINEAR if self.request.is_linear else Rendition.DISPLAY

    def shape(self, level: int) -> tuple[int, int]:
        full = self.request.radiance.shape if self.rendition is Rendition.UNDEVELOPED else self.request.full_shape
        return Box.of(full).shrink(1 << level).shape

    def grid(self, level: int) -> Grid:
        return Grid.over(Box.of(self.shape(level)), *self.tile)

    def pyramid(self, smallest: int = TILE) -> range:
        """The levels down to the first in which no side is above `smallest`."""
        return range(((max(self.shape(0)) - 1) // smallest).bit_length() + 1)

    def samples(self, light: np.ndarray) -> np.ndarray:
        """RGB or RGBA as it is stored. Floats stay multiplied by alpha, as compositors expect; integers do not."""
        dtype = self.request.dtype
        if not self.request.has_alpha:
            return encode(light[..., :3], dtype)
        if self.request.is_linear:
            return encode(light[..., :4], dtype)
        alpha, light = np.ascontiguousarray(light[..., 3]), light[..., :4]
        if alpha.min() == 1:
            return encode(light, dtype)  # The curve takes 1 to the top code.
        if ((alpha > 0) & (alpha < 1)).any():
            light = light / np.maximum(alpha, 1e-12)[..., None]
        samples = encode(light, dtype)
        samples[..., 3] = np.rint(np.minimum(alpha, 1) * np.iinfo(dtype).max)
        return samples


class FileWriter(Writer):
    def encode(self, level: int, tile: Box, light: np.ndarray) -> bytes:
        raise NotImplementedError

    def join(self, source: Source, file: BinaryIO) -> None:
        raise NotImplementedError


class FolderWriter(Writer):
    """Its tiles are files of the output as they are."""

    def keys(self, level: int, tile: Box) -> list[str]:
        """The names of a tile's files."""
        raise NotImplementedError

    def encode(self, level: int, tile: Box, light: np.ndarray) -> list[bytes]:
        raise NotImplementedError

    def all_keys(self, part: int = 0, parts: int = 1) -> Iterator[str]:
        """Those of every tile, or one of several equal shares of them."""
        for level in self.levels:
            grid = self.grid(level)
            for index in range(part, len(grid), parts):
                yield from self.keys(level, grid[index])

    def description(self) -> dict[str, bytes]:
        """All its other files, by which readers open it."""
        raise NotImplementedError


def padded(samples: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """A tile at the picture's edge, filled with zeros to a whole one."""
    if samples.shape[:2] == shape:
        return samples
    return np.pad(samples, [(0, shape[0] - samples.shape[0]), (0, shape[1] - samples.shape[1]), (0, 0)][: samples.ndim])
