"""Reading any window of a result, even one that reaches past its edges."""

from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.sensor.radiance import Radiance


def read_window(radiance: Radiance, box: Box) -> np.ndarray:
    """Return a float32 copy of `box`, with 0 where there is no data.

    Past its edges the image is mirrored, or wrapped, in a way that keeps the mosaic's pattern.
    """
    window = np.array(_read(radiance, radiance.pixels, box), np.float32)
    finite = np.isfinite(window)
    if not finite.all():
        window[~finite] = 0
    if (covered := read_coverage(radiance, box)) is not None:
        window[~covered] = 0
    return window


def read_coverage(radiance: Radiance, box: Box) -> np.ndarray | None:
    """Which pixels of that same window some frame reaches. None if all are."""
    if radiance.coverage is None:
        return None
    covered = _read(radiance, radiance.coverage, box) != 0
    return None if covered.all() else covered


def read_cells(cells: Any, box: Box, turn: float | None) -> np.ndarray:
    """A box of a reduced image, mirrored past its edges. If its ends meet after `turn` cells, columns wrap."""
    (height, width), places = cells.shape[:2], np.arange(box.left, box.right)
    rows = _mirrored(np.arange(box.top, box.bottom), height, 1)
    if turn is None or (box.left >= 0 and box.right <= turn):
        return _gather(cells, rows, _mirrored(places, width, 1), 1)
    before = (places % turn).astype(int)
    share = (places % turn - before).astype(np.float32).reshape(-1, *[1] * (len(cells.shape) - 2))
    return (1 - share) * _gather(cells, rows, before, 1) + share * _gather(cells, rows, (before + 1) % width, 1)


def _read(radiance: Radiance, image: Any, box: Box) -> np.ndarray:
    (height, width), period = radiance.shape, radiance.layout.period
    if box.intersect(Box.of(radiance.shape)) == box:
        return np.asarray(image[box.slices])
    rows = _mirrored(np.arange(box.top, box.bottom), height, period)
    columns = (_wrapped if radiance.wrap else _mirrored)(np.arange(box.left, box.right), width, period)
    return _gather(image, rows, columns, period)


def _gather(image: Any, rows: np.ndarray, columns: np.ndarray, period: int) -> np.ndarray:
    """Columns from the two ends of a wrapped image are read apart."""
    top, pieces = int(rows.min()), []
    for run in np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > 2 * period) + 1):
        left = int(run.min())
        around = np.asarray(image[top : int(rows.max()) + 1, left : int(run.max()) + 1])
        # Slices, where columns follow each other, are many times as fast as `take`.
        straight = np.split(run - left, np.flatnonzero(np.diff(run) != 1) + 1)
        pieces += [around[:, each[0] : each[-1] + 1] for each in straight]
    return np.concatenate(pieces, axis=1).take(rows - top, axis=0)


def _mirrored(index: np.ndarray, size: int, period: int) -> np.ndarray:
    """The pixel at the same site of its cell that is nearest to the mirror image."""
    folded = size - 1 - np.abs(index % max(2 * size - 2, 1) - (size - 1))
    nearest = folded + (index - folded + period // 2) % period - period // 2
    nearest += period * (nearest < 0) - period * (nearest >= size)
    return nearest.clip(0, size - 1)


def _wrapped(index: np.ndarray, size: int, period: int) -> np.ndarray:
    return np.where((index >= 0) & (index < size), index, index % max(size - size % period, 1))
