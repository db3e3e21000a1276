"""Formats that store whole rows, at full size or reduced. Their tiles wait uncompressed until they are joined."""

from collections.abc import Iterator

import numpy as np

from tilehdr.box import Box
from tilehdr.develop.blocks import ROWS, joined
from tilehdr.develop.resize import area_sums
from tilehdr.writers.request import Request
from tilehdr.writers.writer import FileWriter, Source

_LEAST_REDUCTION = 4  # from a level of the pyramid, at which its means are as good as those of the full size


class BandWriter(FileWriter):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._is_reduced = request.picture_shape != request.full_shape
        reduction = max(request.full_shape) // max(request.picture_shape) // _LEAST_REDUCTION
        level = max(reduction.bit_length() - 1, 0)
        self.levels = range(level, level + 1)

    def encode(self, level: int, tile: Box, light: np.ndarray) -> bytes:
        if not self._is_reduced:
            return self.samples(light).tobytes()
        rows, columns = (self._borders(axis) for axis in (0, 1))
        reached, sums = area_sums(light, rows - tile.top, columns - tile.left)
        return np.array(reached, "<i4").tobytes() + sums.astype("<f4", copy=False).tobytes()

    def bands(self, source: Source) -> Iterator[np.ndarray]:
        """The samples, from the top, in bands of ROWS, which threads can compress apart."""
        if self._is_reduced:
            reduced = map(self.samples, self._reduced(source))
            return (band[top : top + ROWS] for band in reduced for top in range(0, len(band), ROWS))
        tiles = (
            (box, np.frombuffer(data, self.request.dtype).reshape(*box.shape, -1)) for box, data in source.tiles(0)
        )
        return joined(tiles, self.shape(0)[1])

    def _borders(self, axis: int) -> np.ndarray:
        """Of the picture's pixels, in those of its level."""
        full, side = self.request.full_shape[axis], self.request.picture_shape[axis]
        return np.arange(side + 1) * full / side / 2**self.levels.start

    def _reduced(self, source: Source) -> Iterator[np.ndarray]:
        width, top, band = self.request.picture_shape[1], 0, None
        for box, data in source.tiles(self.levels.start):
            reached = Box(*np.frombuffer(data, "<i4", 4).tolist())
            sums = np.frombuffer(data, "<f4", offset=16).reshape(*reached.shape, -1)
            if box.left == 0:
                earlier = np.zeros((0, width, sums.shape[2]), np.float32) if band is None else band
                if finished := (reached.top - top) // ROWS * ROWS:
                    yield earlier[:finished]
                top += finished
                band = np.pad(earlier[finished:], ((0, reached.bottom - top - len(earlier) + finished), (0, 0), (0, 0)))
            assert band is not None
            band[reached.top - top : reached.bottom - top, reached.left : reached.right] += sums
        assert band is not None
        yield band
