"""Edge-directed interpolation of a Bayer mosaic.

Colour differences are estimated along rows and along columns, and each pixel takes them from the sides on which they
vary least, after Pekkucuksen and Altunbasak, "Gradient based threshold free color filter array interpolation", 2010.
"""

import cv2
import numpy as np

from tilehdr.jit import inlined, kernel
from tilehdr.simd import pointer

# Hamilton and Adams: the other colour of this row, interpolated, less this pixel's own.
_DIFFERENCE = np.array([-0.25, 0.5, -0.5, 0.5, -0.25], np.float32)
_SLOPE = np.array([-1, 0, 1], np.float32)
_ALONG = np.ones(5, np.float32)
_ACROSS = np.array([1, 2, 1], np.float32)
_FLAT = 1e-4  # variation below this is rounding, and prefers no direction


def interpolate_bayer(mosaic: np.ndarray, pattern: str) -> np.ndarray:
    """Return (3, y, x) of a float32 mosaic that starts on a cell. The outer 12 pixels are not valid."""
    red_row, red_column = divmod(pattern.index("R"), 2)
    parity = (red_row + red_column) % 2  # of row + column, where the sample is not green

    along_rows = cv2.filter2D(mosaic, -1, _DIFFERENCE[None])
    along_columns = cv2.filter2D(mosaic, -1, _DIFFERENCE[:, None])
    # The sign alternates from pixel to pixel, so the two neighbours that _SLOPE compares share theirs.
    row_trust = _trust(cv2.filter2D(along_rows, -1, _SLOPE[None]), _ALONG, _ACROSS)
    column_trust = _trust(cv2.filter2D(along_columns, -1, _SLOPE[:, None]), _ACROSS, _ALONG)

    own, opposite = np.zeros_like(mosaic), np.zeros_like(mosaic)
    _green_less_own(along_rows, along_columns, row_trust, column_trust, own)
    _green_less_opposite(own, opposite)
    colours = np.zeros((3, *mosaic.shape), np.float32)
    _assemble(np.ascontiguousarray(mosaic), own, opposite, row_trust, column_trust, parity, red_row, colours)
    return colours


def _trust(slope: np.ndarray, horizontal: np.ndarray, vertical: np.ndarray) -> np.ndarray:
    variation = cv2.sepFilter2D(np.abs(slope, out=slope), -1, horizontal, vertical, delta=_FLAT)
    return np.reciprocal(variation, out=variation)


# The kernels compute every pixel, which vectors do faster than every other one. They take each image as one long row.


@inlined
def _sides(row_trust: np.ndarray, column_trust: np.ndarray, at: int) -> tuple[float, float, float, float]:
    """How smooth colour is to the west, east, north and south."""
    along, down, width = pointer(row_trust), pointer(column_trust), row_trust.shape[1]
    return along[at - 2], along[at + 2], down[at - 2 * width], down[at + 2 * width]


@kernel
def _green_less_own(
    along_rows: np.ndarray, along_columns: np.ndarray, row_trust: np.ndarray, column_trust: np.ndarray, out: np.ndarray
) -> None:
    """At red and blue sites, green less the site's own colour."""
    rows, columns, result, width = pointer(along_rows), pointer(along_columns), pointer(out), out.shape[1]
    for at in range(2 * width, out.size - 2 * width):
        west, east, north, south = _sides(row_trust, column_trust, at)
        west, east, north, south = west * west, east * east, north * north, south * south
        total = (
            west * (rows[at] - rows[at - 1])
            + east * (rows[at] - rows[at + 1])
            + north * (columns[at] - columns[at - width])
            + south * (columns[at] - columns[at + width])
        )
        result[at] = np.float32(0.5) * total / (west + east + north + south)


@kernel
def _green_less_opposite(differences: np.ndarray, out: np.ndarray) -> None:
    """Green less blue at red sites, and green less red at blue ones, from the diagonals."""
    own, result, width = pointer(differences), pointer(out), out.shape[1]
    for at in range(3 * width + 1, out.size - 3 * width - 1):
        up, down, top, bottom = at - width, at + width, at - 3 * width, at + 3 * width
        near = own[up - 1] + own[up + 1] + own[down - 1] + own[down + 1]
        beside = own[up - 3] + own[up + 3] + own[down - 3] + own[down + 3]
        beyond = own[top - 1] + own[top + 1] + own[bottom - 1] + own[bottom + 1]
        result[at] = (np.float32(10) * near - beside - beyond) * np.float32(1 / 32)


@kernel
def _assemble(
    mosaic: np.ndarray,
    less_own: np.ndarray,
    less_opposite: np.ndarray,
    row_trust: np.ndarray,
    column_trust: np.ndarray,
    parity: int,
    red_row: int,
    out: np.ndarray,
) -> None:
    (height, width), samples, own, opposite = mosaic.shape, pointer(mosaic), pointer(less_own), pointer(less_opposite)
    for y in range(2, height - 2):
        here = 0 if y % 2 == red_row else 2  # the colour that shares this row with green
        firsts, greens, others = pointer(out[here, y]), pointer(out[1, y]), pointer(out[2 - here, y])
        for x in range(width):
            at, is_green = y * width + x, (x + y + parity) & 1 != 0
            west, east, north, south = _sides(row_trust, column_trust, at)
            up, down, share = at - width, at + width, np.float32(1) / (west + east + north + south)
            first = west * own[at - 1] + east * own[at + 1] + north * opposite[up] + south * opposite[down]
            other = west * opposite[at - 1] + east * opposite[at + 1] + north * own[up] + south * own[down]
            sample, green = samples[at], samples[at] + own[at]
            across = green - opposite[at]
            firsts[x] = sample - share * first if is_green else sample
            greens[x] = sample if is_green else green
            others[x] = sample - share * other if is_green else across
