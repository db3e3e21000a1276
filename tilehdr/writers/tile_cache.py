"""Keeping recently decoded tiles, since blocks overlap and every picture reads its source twice."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import TILE
from tilehdr.formats.windows import Windows

_LEAST_BYTES = 100 * 2**20
_TILES_A_THREAD = 20  # three rows across a part, with its margins


class _Tile:
    """Read once, however many threads ask at the same moment."""

    def __init__(self, image: Any, box: Box) -> None:
        self._image, self._box, self._lock = image, box, threading.Lock()
        self._values: np.ndarray | None = None

    def values(self) -> np.ndarray:
        with self._lock:
            if self._values is None:
                self._values = np.asarray(self._image[self._box.slices])
            return self._values


def cached_tiles(channels: int, workers: int) -> int:
    """How many tiles of light are kept."""
    return max(_LEAST_BYTES // (4 * TILE * TILE * channels), _TILES_A_THREAD * workers)


def cached(image: Any, tiles: int, side: int = TILE) -> Any:
    """The same image, read from its source in whole tiles."""
    if image is None or isinstance(image, np.ndarray):
        return image
    shape, dtype = tuple(image.shape), np.dtype(image.dtype)

    @lru_cache(tiles)
    def tile_at(box: Box) -> _Tile:
        return _Tile(image, box)

    def read(box: Box) -> np.ndarray:
        window = np.empty(box.shape + shape[2:], dtype)
        for tile in box.shrink(side).scale(side).intersect(Box.of(shape)).tiles(side):
            part = tile.intersect(box)
            window[part.relative_to(box).slices] = tile_at(tile).values()[part.relative_to(tile).slices]
        return window

    return Windows(shape, dtype, read)
