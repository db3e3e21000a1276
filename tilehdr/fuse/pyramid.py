"""Reducing and expanding (plane, y, x) images on a grid of cells that is anchored to the image.

Every sum has a fixed order, so that no pixel depends on where its tile starts. OpenCV does not promise that.
"""

import functools

import numpy as np

from tilehdr.box import Box


def mirrored(image: np.ndarray, box: Box, area: Box) -> np.ndarray:
    """A contiguous `area` of an image that lies at `box`, mirrored past its edges."""
    inside = area.intersect(box)
    if inside == area:
        return np.ascontiguousarray(image[:, *area.relative_to(box).slices])
    around = Box(*map(min, area[:2], box[:2]), *map(max, area[2:], box[2:]))
    return mirrored(np.pad(image, ((0, 0), *box.padding_to(around)), "symmetric"), around, area)


def reduce(image: np.ndarray, factor: int) -> np.ndarray:
    """The mean of each cell of `factor` pixels a side, in an image of whole cells."""
    rows = functools.reduce(np.add, (image[:, first::factor] for first in range(factor)))
    return functools.reduce(np.add, (rows[:, :, first::factor] for first in range(factor))) / np.float32(factor**2)


def smooth(image: np.ndarray) -> np.ndarray:
    """Blur by 1, 3, 1 each way. The result lacks the outermost pixels."""
    rows = image[:, :-2] + np.float32(3) * image[:, 1:-1] + image[:, 2:]
    return (rows[:, :, :-2] + np.float32(3) * rows[:, :, 1:-1] + rows[:, :, 2:]) / np.float32(25)


def expand(image: np.ndarray, cells: Box, factor: int, area: Box) -> np.ndarray:
    """Interpolate bilinearly between the centres of `cells`, which must reach a cell beyond the pixels of `area`."""
    for axis in (2, 1):
        wanted, held = area.slices[axis - 1], cells.slices[axis - 1]
        before, rest = np.divmod(2 * np.arange(wanted.start, wanted.stop) + 1 - factor, 2 * factor)
        steps = np.diff(image, axis=axis).take(before - held.start, axis)
        steps *= (rest / (2 * factor)).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        image = image.take(before - held.start, axis)
        image += steps
    return image
