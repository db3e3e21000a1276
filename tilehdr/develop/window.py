"""Reading any window of a result, even one that reaches past its edges."""

import numpy as np

from tilehdr.box import Box
from tilehdr.sensor.radiance import Radiance


def read_window(radiance: Radiance, box: Box) -> np.ndarray:
    """Return a float32 copy of `box`, with 0 where there is no data.

    Past its edges the image is mirrored, or wrapped, in a way that keeps the mosaic's pattern.
    """
    (height, width), period = radiance.shape, radiance.layout.period
    if box.intersect(Box.of(radiance.shape)) == box:
        window = np.array(radiance.pixels[box.slices], np.float32)
    else:
        rows = _mirrored(np.arange(box.top, box.bottom), height, period)
        columns = (_wrapped if radiance.wrap else _mirrored)(np.arange(box.left, box.right), width, period)
        # Columns from the two ends of a wrapped image are read apart.
        runs = np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > 2 * period) + 1)
        window = np.concatenate([_gather(radiance, rows, run) for run in runs], axis=1, dtype=np.float32)
    finite = np.isfinite(window)
    if not finite.all():
        window[~finite] = 0
    return window


def _gather(radiance: Radiance, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    top, left = int(rows.min()), int(columns.min())
    around = np.asarray(radiance.pixels[top : int(rows.max()) + 1, left : int(columns.max()) + 1])
    return around.take(rows - top, axis=0).take(columns - left, axis=1)


def _mirrored(index: np.ndarray, size: int, period: int) -> np.ndarray:
    """The pixel at the same site of its cell that is nearest to the mirror image."""
    folded = size - 1 - np.abs(index % max(2 * size - 2, 1) - (size - 1))
    nearest = folded + (index - folded + period // 2) % period - period // 2
    nearest += period * (nearest < 0) - period * (nearest >= size)
    return nearest.clip(0, size - 1)


def _wrapped(index: np.ndarray, size: int, period: int) -> np.ndarray:
    return np.where((index >= 0) & (index < size), index, index % max(size - size % period, 1))
