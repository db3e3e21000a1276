"""Edge-directed interpolation of a Bayer mosaic.

Colour differences are estimated along rows and along columns, and each pixel takes them from the sides on which they
vary least, after Pekkucuksen and Altunbasak, "Gradient based threshold free color filter array interpolation", 2010.
"""

import cv2
import numpy as np

from tilehdr.jit import inlined, kernel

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

    own = np.zeros_like(mosaic)
    _green_less_own(along_rows, along_columns, row_trust, column_trust, parity, own)
    opposite = np.zeros_like(mosaic)
    _green_less_opposite(own, parity, opposite)
    colours = np.zeros((3, *mosaic.shape), np.float32)
    _assemble(mosaic, own, opposite, row_trust, column_trust, parity, red_row, colours)
    return colours


def _trust(slope: np.ndarray, horizontal: np.ndarray, vertical: np.ndarray) -> np.ndarray:
    variation = cv2.sepFilter2D(np.abs(slope, out=slope), -1, horizontal, vertical, delta=_FLAT)
    return np.reciprocal(variation, out=variation)


@inlined
def _sides(row_trust: np.ndarray, column_trust: np.ndarray, y: int, x: int) -> tuple[float, float, float, float]:
    """How smooth colour is to the west, east, north and south."""
    return row_trust[y, x - 2], row_trust[y, x + 2], column_trust[y - 2, x], column_trust[y + 2, x]


@kernel
def _green_less_own(
    rows: np.ndarray, columns: np.ndarray, row_trust: np.ndarray, column_trust: np.ndarray, parity: int, out: np.ndarray
) -> None:
    """At red and blue sites, green less the site's own colour."""
    for y in range(2, out.shape[0] - 2):
        for x in range(2 + (y + parity) % 2, out.shape[1] - 2, 2):
            west, east, north, south = _sides(row_trust, column_trust, y, x)
            west, east, north, south = west * west, east * east, north * north, south * south
            total = (
                west * (rows[y, x] - rows[y, x - 1])
                + east * (rows[y, x] - rows[y, x + 1])
                + north * (columns[y, x] - columns[y - 1, x])
                + south * (columns[y, x] - columns[y + 1, x])
            )
            out[y, x] = np.float32(0.5) * total / (west + east + north + south)


@kernel
def _green_less_opposite(own: np.ndarray, parity: int, out: np.ndarray) -> None:
    """Green less blue at red sites, and green less red at blue ones, from the diagonals."""
    for y in range(3, out.shape[0] - 3):
        for x in range(3 + (y + parity + 1) % 2, out.shape[1] - 3, 2):
            near = own[y - 1, x - 1] + own[y - 1, x + 1] + own[y + 1, x - 1] + own[y + 1, x + 1]
            beside = own[y - 1, x - 3] + own[y - 1, x + 3] + own[y + 1, x - 3] + own[y + 1, x + 3]
            beyond = own[y - 3, x - 1] + own[y - 3, x + 1] + own[y + 3, x - 1] + own[y + 3, x + 1]
            out[y, x] = (np.float32(10) * near - beside - beyond) * np.float32(1 / 32)


@kernel
def _assemble(
    mosaic: np.ndarray,
    own: np.ndarray,
    opposite: np.ndarray,
    row_trust: np.ndarray,
    column_trust: np.ndarray,
    parity: int,
    red_row: int,
    out: np.ndarray,
) -> None:
    for y in range(2, mosaic.shape[0] - 2):
        here = 0 if y % 2 == red_row else 2  # the colour that shares this row with green
        for x in range(2 + (y + parity) % 2, mosaic.shape[1] - 2, 2):
            green = mosaic[y, x] + own[y, x]
            out[here, y, x] = mosaic[y, x]
            out[1, y, x] = green
            out[2 - here, y, x] = green - opposite[y, x]
        for x in range(2 + (y + parity + 1) % 2, mosaic.shape[1] - 2, 2):
            west, east, north, south = _sides(row_trust, column_trust, y, x)
            share = np.float32(1) / (west + east + north + south)
            first = (
                west * own[y, x - 1] + east * own[y, x + 1] + north * opposite[y - 1, x] + south * opposite[y + 1, x]
            )
            other = (
                west * opposite[y, x - 1] + east * opposite[y, x + 1] + north * own[y - 1, x] + south * own[y + 1, x]
            )
            out[here, y, x] = mosaic[y, x] - share * first
            out[1, y, x] = mosaic[y, x]
            out[2 - here, y, x] = mosaic[y, x] - share * other
