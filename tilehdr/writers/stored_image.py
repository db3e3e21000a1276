"""An image that the parts of one step leave, in pieces, for later steps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from tilehdr.box import Box, Grid
from tilehdr.develop.blocks import run_ahead
from tilehdr.storage.destination import REQUESTS
from tilehdr.storage.pieces import Piece, Pieces

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class StoredImage:
    """float32 in square pieces, which slices by rows and columns. Part P of the step makes pieces P, P + parts..."""

    pieces: Pieces
    step: str
    parts: int
    name: str
    shape: tuple[int, ...]
    side: int
    dtype = np.dtype("<f4")

    @property
    def grid(self) -> Grid:
        return Grid.over(Box.of(self.shape), self.side, self.side)

    def write(self, index: int, values: np.ndarray) -> None:
        self.pieces.write(self._piece(index), values.astype(self.dtype, copy=False).tobytes())

    def read(self, tile: Box) -> np.ndarray:
        """The piece at a box of the grid."""
        index = tile.top // self.side * -(-self.shape[1] // self.side) + tile.left // self.side
        return np.frombuffer(self.pieces.read(self._piece(index)), self.dtype).reshape(tile.shape + self.shape[2:])

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        box = Box(key[0].start, key[1].start, key[0].stop, key[1].stop)
        window = np.empty(box.shape + self.shape[2:], np.float32)
        tiles = box.shrink(self.side).scale(self.side).intersect(Box.of(self.shape)).tiles(self.side)
        for tile, values in requested(self.read, tiles, self.pieces.is_remote):
            part = tile.intersect(box)
            window[part.relative_to(box).slices] = values[part.relative_to(tile).slices]
        return window

    def whole(self) -> np.ndarray:
        return self[Box.of(self.shape).slices]

    def _piece(self, index: int) -> Piece:
        return Piece(self.step, index % self.parts, f"{self.name}-{index}")


def requested(
    request: Callable[[_Item], _Result], items: Iterable[_Item], is_remote: bool
) -> Iterator[tuple[_Item, _Result]]:
    """Each item with its result. Requests to a server overlap, with each other and with the caller's work."""
    return run_ahead(request, items, REQUESTS // 2) if is_remote else ((item, request(item)) for item in items)
