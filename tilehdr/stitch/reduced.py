"""Small copies of pictures, on which all that needs a wide view is worked out.

Each stays in its own picture's pixels, where a pole and the edge of a 360° canvas are places like any other.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from tilehdr.box import Box
from tilehdr.stitch.view import View, interpolated, mesh, rescaled

_STEP = 4  # cells between the nodes of a map


@dataclass(frozen=True)
class Reduced:
    view: View
    scale: np.ndarray  # cells to a pixel of the picture, along x and y
    image: np.ndarray  # float32

    @property
    def box(self) -> Box:
        return Box.of(self.image.shape)

    @property
    def cells(self) -> np.ndarray:
        """The x and y of each."""
        return np.moveaxis(np.indices(self.box.shape, np.float32)[::-1], 0, 2)

    @cached_property
    def rays(self) -> np.ndarray:
        return self.view.rays(rescaled(mesh(self.box, _STEP), 1 / self.scale)).astype(np.float32)

    def locate(self, other: "Reduced") -> np.ndarray:
        """Where each of these cells lies among the other's."""
        return interpolated(rescaled(other.view.pixels(self.rays), other.scale), self.box.shape, _STEP)


def sample(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Its edge goes on outside."""
    return cv2.remap(image, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def sample_mask(mask: np.ndarray, places: np.ndarray) -> np.ndarray:
    """False outside."""
    return cv2.remap(mask.astype(np.uint8), places, None, cv2.INTER_NEAREST) > 0


def smoothed(image: np.ndarray, sigma: float) -> np.ndarray:
    """Nearly a Gaussian blur, in a time that does not grow with σ."""
    side = 2 * round(1.2 * sigma) + 1
    return cv2.blur(cv2.blur(image, (side, side)), (side, side))
