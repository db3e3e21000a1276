"""A small copy of a frame: the mean and the maximum of each cell."""

import numpy as np

from tilehdr.jit import kernel

MOST_CELLS = 400_000


def overview_factor(plane_shape: tuple[int, int]) -> int:
    """The side of a cell in plane pixels: the smallest power of two that keeps the overview small."""
    factor = 1
    while -(-plane_shape[0] // factor) * -(-plane_shape[1] // factor) > MOST_CELLS:
        factor *= 2
    return factor


def shrink(planes: np.ndarray, factor: int) -> np.ndarray:
    """Return (mean or maximum, plane, y, x) in sensor values. A cell that lacks any of its pixels is NaN."""
    count, height, width = planes.shape
    overview = np.empty((2, count, -(-height // factor), -(-width // factor)), np.float32)
    values = np.ascontiguousarray(planes, np.uint16 if planes.dtype == np.uint16 else np.float32)
    sums, peaks = np.empty((2, width), np.float32)
    for plane in range(count):
        _shrink_plane(values[plane], factor, sums, peaks, overview[0, plane], overview[1, plane])
    return overview


@kernel
def _shrink_plane(
    plane: np.ndarray, factor: int, sums: np.ndarray, peaks: np.ndarray, means: np.ndarray, maxima: np.ndarray
) -> None:
    height, width = plane.shape
    for row in range(means.shape[0]):
        top, bottom = row * factor, min(row * factor + factor, height)
        # Down the columns first, which is vector code.
        for x in range(width):
            sums[x] = peaks[x] = np.float32(plane[top, x])
        for y in range(top + 1, bottom):
            for x in range(width):
                value = np.float32(plane[y, x])
                sums[x] += value
                peaks[x] = max(peaks[x], value)
        for column in range(means.shape[1]):
            left, right = column * factor, min(column * factor + factor, width)
            total, peak = np.float32(0), peaks[left]
            for x in range(np.uint32(left), np.uint32(right)):
                total += sums[x]
                peak = max(peak, peaks[x])
            whole = abs(total) < np.inf
            means[row, column] = total / np.float32((bottom - top) * (right - left)) if whole else np.nan
            maxima[row, column] = peak if whole else np.nan
