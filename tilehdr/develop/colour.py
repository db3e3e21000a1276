"""Colour spaces, the matrix from a camera's colours into them, and the transfer curve of display files."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tilehdr.jit import kernel
from tilehdr.sensor.chromaticity import D65, adaptation, xyz_of
from tilehdr.sensor.frame import Camera

_ACES_WHITE = (0.32168, 0.33767)
_LAST_STEP = 65535  # of the table of sRGB codes
# The sRGB that each kind of filter passes, for cameras that state no matrix.
_FILTERS = {
    "R": (1, 0, 0),
    "G": (0, 1, 0),
    "B": (0, 0, 1),
    "C": (0, 1, 1),
    "M": (1, 0, 1),
    "Y": (1, 1, 0),
    "W": (1, 1, 1),
}


@dataclass(frozen=True)
class Space:
    """An RGB space, by the CIE xy of its primaries and its white."""

    title: str
    primaries: tuple[tuple[float, float], ...]
    white: tuple[float, float] = D65

    @property
    def to_xyz(self) -> np.ndarray:
        """Linear RGB to XYZ, adapted so that RGB white is D65."""
        primaries = np.array([xyz_of(*primary) for primary in self.primaries]).T
        white = xyz_of(*self.white)
        return adaptation(white, xyz_of(*D65)) @ primaries * np.linalg.solve(primaries, white)


SPACES = {
    "srgb": Space("sRGB", ((0.64, 0.33), (0.30, 0.60), (0.15, 0.06))),
    "p3": Space("Display P3", ((0.68, 0.32), (0.265, 0.69), (0.15, 0.06))),
    "rec2020": Space("Rec. 2020", ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046))),
    "acescg": Space("ACEScg", ((0.713, 0.293), (0.165, 0.830), (0.128, 0.044)), _ACES_WHITE),
    "aces2065": Space("ACES2065-1", ((0.7347, 0.2653), (0.0, 1.0), (0.0001, -0.077)), _ACES_WHITE),
}


def xyz_to_camera(camera: Camera) -> np.ndarray:
    """The camera's matrix. Without one, its filters are taken to be those of sRGB."""
    if camera.xyz_to_camera is not None:
        return np.array(camera.xyz_to_camera)
    return np.array([_FILTERS[colour] for colour in camera.channels]) @ np.linalg.inv(SPACES["srgb"].to_xyz)


def camera_to_rgb(camera: Camera, space: str) -> np.ndarray:
    """The matrix from white-balanced camera colours to linear RGB. It takes white to white.

    Parameters
    ----------
    camera
        Gives the matrix from XYZ, (channel, 3).
    space
        A key of `SPACES`.

    Returns
    -------
    (3, channel).
    """
    if len(camera.channels) == 1:
        return np.ones((3, 1))
    rgb_to_camera = xyz_to_camera(camera) @ SPACES[space].to_xyz
    return np.linalg.pinv(rgb_to_camera / rgb_to_camera.sum(axis=1, keepdims=True))


def encode(light: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
    """Store linear light: through the sRGB curve in an integer type, or as it is in a floating-point one."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        limit = np.finfo(dtype).max
        return np.ascontiguousarray(light.clip(-limit, limit), dtype)
    codes = np.empty(light.shape, np.uint16)
    _look_up(np.ascontiguousarray(light, np.float32).reshape(-1), _codes(np.iinfo(dtype).max), codes.reshape(-1))
    return codes.astype(dtype, copy=False)


@cache
def _codes(top: int) -> np.ndarray:
    """The sRGB code of each square root of light. Steps in the root are nearly even steps in the code."""
    light = np.linspace(0, 1, _LAST_STEP + 1) ** 2
    coded = np.where(light <= 0.0031308, light * 12.92, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.rint(coded * top).astype(np.uint16)


@kernel
def _look_up(light: np.ndarray, codes: np.ndarray, out: np.ndarray) -> None:
    """Two loops, so that the first can use vectors. NaN becomes black."""
    for index in range(light.size):
        value = light[index] if light[index] > 0 else np.float32(0)
        out[index] = np.int32(np.sqrt(min(value, np.float32(1))) * np.float32(_LAST_STEP) + np.float32(0.5))
    for index in range(light.size):
        out[index] = codes[out[index]]
