"""Keeping recently decoded tiles, since blocks overlap and every picture reads its source twice."""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.formats.windows import Windows

CACHE_BYTES = 100 * 2**20


class _Tile:
    """Read once, however many threads ask at the same moment."""

    def __init__(self, pixels: Any, box: Box) -> None:
        self._pixels, self._box, self._lock = pixels, box, threading.Lock()
        self._values: np.ndarray | None = None

    def values(self) -> np.ndarray:
        with self._lock:
            if self._values is None:
                self._values = np.asarray(self._pixels[self._box.slices], np.float32)
            return self._values


def cached(pixels: Any) -> Any:
    """The same image, read from its source in whole tiles."""
    if isinstance(pixels, np.ndarray):
        return pixels
    shape = tuple(pixels.shape)

    @lru_cache(CACHE_BYTES // (4 * TILE * TILE * math.prod(shape[2:])))
    def tile_at(box: Box) -> _Tile:
        return _Tile(pixels, box)

    def read(box: Box) -> np.ndarray:
        window = np.empty(box.shape + shape[2:], np.float32)
        for tile in box.shrink(TILE).scale(TILE).intersect(Box.of(shape)).tiles(TILE):
            part = tile.intersect(box)
            window[part.relative_to(box).slices] = tile_at(tile).values()[part.relative_to(tile).slices]
        return window

    return Windows(shape, np.dtype(np.float32), read)
