"""How an image's samples split into planes of one colour each."""

from dataclasses import dataclass
from math import isqrt

import numpy as np

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
UNKNOWN = "?"  # the colour of each site of a mosaic whose file states no pattern, until the user gives one


@dataclass(frozen=True)
class Layout:
    """The colour of each plane, one letter each.

    A mosaic is a (y, x) array, and its planes are the sites of its repeating cell, row by row: "GRBG", "GMYC", or
    36 letters for X-Trans. Otherwise the planes are channels: "RGB" is a (y, x, 3) array and "Y", grey, is (y, x).
    """

    colours: str

    @property
    def planes(self) -> int:
        return len(self.colours)

    @property
    def is_mosaic(self) -> bool:
        return self.planes >= 4

    @property
    def is_bayer(self) -> bool:
        return self.colours in BAYER_PATTERNS

    @property
    def period(self) -> int:
        """Image pixels along the side of one plane pixel."""
        return isqrt(self.planes) if self.is_mosaic else 1

    @property
    def distinct_colours(self) -> str:
        """Each colour once, in the order of its first plane."""
        return "".join(dict.fromkeys(self.colours))

    def planes_of(self, colour: str) -> list[int]:
        return [plane for plane, own in enumerate(self.colours) if own == colour]

    def plane_shape(self, shape: tuple[int, ...]) -> tuple[int, int]:
        return -(-shape[0] // self.period), -(-shape[1] // self.period)

    def image_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the array that holds an image of this height and width."""
        return (shape[0], shape[1], 3) if self.planes == 3 else (shape[0], shape[1])

    def complete(self, image: np.ndarray) -> np.ndarray:
        """Fill the last row and column of cells, where they are partial, from the cells before them."""
        for axis in (0, 1):
            size = image.shape[axis]
            if missing := -size % self.period:
                index = np.arange(size + missing)
                index[size:] = np.maximum(index[size:] - self.period, 0)
                image = image.take(index, axis)
        return image

    def split(self, image: np.ndarray) -> np.ndarray:
        """Return (plane, y, x) of an image, or of a window that starts on a cell."""
        if self.planes == 3:
            return np.ascontiguousarray(np.moveaxis(image, 2, 0))
        image, period = self.complete(image), self.period
        return np.stack([image[y::period, x::period] for y in range(period) for x in range(period)])

    def join(self, planes: np.ndarray, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Undo `split`, and cut the image to `shape` if one is given."""
        if self.planes == 3:
            image = np.ascontiguousarray(np.stack(list(planes), axis=2))  # twice as fast as a copy with moved axes
        else:
            period = self.period
            image = np.empty((planes.shape[1] * period, planes.shape[2] * period), planes.dtype)
            for site, plane in enumerate(planes):
                image[site // period :: period, site % period :: period] = plane
        return image if shape is None else image[: shape[0], : shape[1]]
