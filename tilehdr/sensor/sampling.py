"""The windows that calibration reads at full resolution."""

from math import isqrt, sqrt

from tilehdr.box import Box
from tilehdr.sensor.layout import Layout

MOST_VALUES = 1_000_000  # of one frame
WINDOWS = 36


def sample_boxes(shape: tuple[int, ...], layout: Layout) -> list[Box]:
    """Windows spread evenly over an image, in image pixels. Each starts on a cell. A small image is read whole."""
    height, width = (max(size // layout.period, 1) for size in shape[:2])
    if height * width * layout.planes <= MOST_VALUES:
        return [Box.of(shape)]
    side = isqrt(MOST_VALUES // (WINDOWS * layout.planes)) // 8 * 8
    rows = max(min(round(sqrt(WINDOWS * height / width)), height // side, WINDOWS), 1)
    columns = max(min(WINDOWS // rows, width // side), 1)
    return [
        Box(top, left, top + side, left + side).scale(layout.period).intersect(Box.of(shape))
        for top in _starts(height, rows, side)
        for left in _starts(width, columns, side)
    ]


def _starts(size: int, count: int, side: int) -> list[int]:
    return [max((2 * index + 1) * size // (2 * count) - side // 2, 0) for index in range(count)]
