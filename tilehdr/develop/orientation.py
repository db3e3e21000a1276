"""From the sensor's rows and columns to the upright picture, by EXIF orientation."""

import cv2
import numpy as np

from tilehdr.box import Box

# Whether rows are reversed, columns are reversed, and then the two are swapped.
_STEPS = {
    1: (False, False, False),
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}


def _steps(orientation: int) -> tuple[bool, bool, bool]:
    return _STEPS.get(orientation, _STEPS[1])  # cameras write 0 or 9 for "unknown"


def upright_shape(shape: tuple[int, ...], orientation: int) -> tuple[int, int]:
    return (shape[1], shape[0]) if _steps(orientation)[2] else (shape[0], shape[1])


def stored_box(box: Box, shape: tuple[int, int], orientation: int) -> Box:
    """Where a box of the upright picture lies in the stored image, whose shape is `shape`."""
    reverse_rows, reverse_columns, swap = _steps(orientation)
    top, left, bottom, right = (box.left, box.top, box.right, box.bottom) if swap else box
    if reverse_rows:
        top, bottom = shape[0] - bottom, shape[0] - top
    if reverse_columns:
        left, right = shape[1] - right, shape[1] - left
    return Box(top, left, bottom, right)


def turn_upright(image: np.ndarray, orientation: int) -> np.ndarray:
    reverse_rows, reverse_columns, swap = _steps(orientation)
    if reverse_rows:
        image = cv2.flip(image, 0)
    if reverse_columns:
        image = cv2.flip(image, 1)
    return cv2.transpose(image) if swap else image
