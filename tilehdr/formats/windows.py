"""Images that are read a rectangle at a time, behind the slicing of an array."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilehdr.box import Box
from tilehdr.sensor.layout import Layout


@dataclass(frozen=True)
class Windows:
    """Slices like a (y, x) or (y, x, channel) array, and reads only the rows and columns asked for."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        axes = [] if key is Ellipsis else list(key) if isinstance(key, tuple) else [key]
        rows, columns, *channels = axes + [slice(None)] * (2 - len(axes))
        top, bottom, down = rows.indices(self.shape[0])
        left, right, across = columns.indices(self.shape[1])
        box = Box(top, left, max(top, bottom), max(left, right))
        window = np.empty(box.shape + self.shape[2:], self.dtype) if box.empty else self.read(box)
        return window[(slice(None, None, down), slice(None, None, across), *channels)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)


def shifted(box: Box, origin: tuple[int, int]) -> Box:
    """A frame's box in the coordinates of the stored image."""
    return Box(box.top + origin[0], box.left + origin[1], box.bottom + origin[0], box.right + origin[1])


def per_pixel(levels: Sequence[float], layout: Layout, box: Box) -> np.ndarray:
    """One number for each plane, as float32 that broadcasts over the window at `box`."""
    values = np.array(levels, np.float32)
    if values.min() == values.max():
        return values[0]
    return tiled(values.reshape(layout.period, layout.period), box) if layout.is_mosaic else values


def tiled(cell: np.ndarray, box: Box) -> np.ndarray:
    """The window at `box` of a plane covered with copies of `cell`."""
    rows, columns = np.arange(box.top, box.bottom), np.arange(box.left, box.right)
    return cell.take(columns % cell.shape[1], 1).take(rows % cell.shape[0], 0)
