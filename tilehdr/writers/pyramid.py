"""Every level of a picture's pyramid, tile by tile. Smaller levels wait in scratch files, not in memory."""

import tempfile
import threading
from collections.abc import Callable, Generator
from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import BinaryIO, TypeVar

import cv2
import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.develop.blocks import BLOCK, TILE, blocks, in_order, part_of
from tilehdr.develop.colour import encode
from tilehdr.develop.resize import Picture
from tilehdr.writers.export import Export

_Result = TypeVar("_Result")
_HALF_BLOCK = (BLOCK[0] // 2, BLOCK[1] // 2)
_PIXEL_BYTES = 6  # three half floats


def level_shapes(shape: tuple[int, int], smallest: int = TILE) -> list[tuple[int, int]]:
    """The shape, halved again and again until no side is above `smallest`."""
    shapes = [shape]
    while max(shapes[-1]) > smallest:
        shapes.append(Box.of(shapes[-1]).shrink(2).shape)
    return shapes


def pyramid_tiles(
    export: Export, shapes: list[tuple[int, int]], scratch: Path, store: Callable[[int, Box, np.ndarray], _Result]
) -> Generator[_Result, None, None]:
    """Call `store(level, tile, samples)` on worker threads; yield its results level by level, row by row."""

    def work(level: int, source: Picture, half: _HalfSize | None, block: Box) -> list[_Result]:
        light = source.render(block)
        if half:
            half.add(block, light)
        samples = encode(light, export.dtype)
        return [store(level, tile, samples[tile.relative_to(block).slices]) for tile in block.tiles(TILE)]

    areas = [0, *accumulate(height * width for height, width in shapes)]
    source = export.picture
    with ExitStack() as files:
        for level, shape in enumerate(shapes):
            half = None
            if level + 1 < len(shapes):
                half = _HalfSize(shapes[level + 1], files.enter_context(tempfile.TemporaryFile(dir=scratch)))
            progress = part_of(export.progress, areas[level] / areas[-1], areas[level + 1] / areas[-1])
            for _, results in in_order(partial(work, level, source, half), blocks(shape), export.workers, progress):
                yield from results
            source = half or source


class _HalfSize:
    """A picture at half size in a file of half floats, which has a slot for each block of the full size."""

    def __init__(self, shape: tuple[int, int], file: BinaryIO) -> None:
        self.shape, self._file, self._lock = shape, file, threading.Lock()
        self._slot = min(_HALF_BLOCK[0], shape[0]) * min(_HALF_BLOCK[1], shape[1]) * _PIXEL_BYTES

    def add(self, block: Box, light: np.ndarray) -> None:
        even = cv2.copyMakeBorder(light, 0, light.shape[0] % 2, 0, light.shape[1] % 2, cv2.BORDER_REPLICATE)
        half = encode(cv2.resize(even, block.shrink(2).shape[::-1], interpolation=cv2.INTER_AREA), np.float16)
        with self._lock:
            self._seek(block.shrink(2))
            self._file.write(half.data)

    def render(self, box: Box) -> np.ndarray:
        """`box` is one of this level's blocks."""
        light = np.empty((*box.shape, 3), np.float32)
        for part in Grid.over(box, *_HALF_BLOCK):
            with self._lock:
                self._seek(part)
                data = self._file.read(part.shape[0] * part.shape[1] * _PIXEL_BYTES)
            light[part.relative_to(box).slices] = np.frombuffer(data, np.float16).reshape(*part.shape, 3)
        return light

    def _seek(self, part: Box) -> None:
        across = -(-self.shape[1] // _HALF_BLOCK[1])
        self._file.seek((part.top // _HALF_BLOCK[0] * across + part.left // _HALF_BLOCK[1]) * self._slot)
