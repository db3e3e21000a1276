"""The curve and the primaries of developed layers.

develop.colour has similar matrices, but loads Numba, which the decoders' helper processes do without.
"""

from collections.abc import Sequence
from functools import lru_cache

import imagecodecs
import numpy as np

from tilehdr.errors import InputError
from tilehdr.formats.dng_tags import XYZ_TO_SRGB
from tilehdr.sensor.frame import Camera

_CODES = 2**16  # a curve is a table over this many evenly spaced values
_D65 = np.array([0.95047, 1.0, 1.08883])
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])

SRGB_CAMERA = Camera(xyz_to_camera=XYZ_TO_SRGB, neutral=(1.0, 1.0, 1.0))


def _camera(primaries: np.ndarray) -> Camera:
    """Pixels whose full red, green and blue are the XYZ columns of `primaries`, with their white taken as D65."""
    adapt = np.linalg.inv(_BRADFORD) @ np.diag(_BRADFORD @ _D65 / (_BRADFORD @ primaries.sum(axis=1))) @ _BRADFORD
    return Camera(xyz_to_camera=tuple(map(tuple, np.linalg.inv(adapt @ primaries).tolist())), neutral=(1.0, 1.0, 1.0))


def camera_of_chromaticities(xy: Sequence[float]) -> Camera:
    """From x and y of red, green, blue and white."""
    xyz = np.array([(x, y, 1 - x - y) for x, y in np.reshape(xy, (4, 2))]).T
    return _camera(xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3] / xyz[1, 3]))


def _is_grey(profile: bytes) -> bool:
    return profile[16:20] == b"GRAY"


def _to_xyz(profile: bytes, colours: np.ndarray) -> np.ndarray:
    grey = _is_grey(profile)
    values = np.ascontiguousarray(colours[None, :, 1] if grey else colours[None], np.float32)
    return imagecodecs.cms_transform(
        values,
        profile,
        imagecodecs.cms_profile("xyz"),
        colorspace="gray" if grey else "rgb",
        outcolorspace="xyz",
        outdtype=np.float32,
        intent=1,  # relative colorimetric
    )[0]


def camera_of_profile(source: str, profile: bytes) -> Camera:
    """The primaries of an ICC profile, which must be a curve followed by a matrix."""
    probes = np.array([*np.eye(3), *np.eye(3) / 2, (0.5, 0.5, 0.5)])  # each primary in full, each at half, and grey
    try:
        xyz = _to_xyz(profile, probes)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{source}: its colour profile cannot be read. Give the curve with --gamma.") from error
    if _is_grey(profile):
        return Camera()
    primaries, halves, grey = xyz[:3], xyz[3:6], xyz[6]
    spans_colours = np.abs(xyz).max() < 10 and np.linalg.matrix_rank(primaries) == 3
    if not spans_colours or not np.allclose(halves, primaries * grey[1], atol=0.01):
        raise InputError(
            f"{source}: its colour profile is more than one curve and a matrix, so the layer cannot be made linear. "
            "Export it in sRGB, Adobe RGB or a linear space."
        )
    return _camera(primaries.T.astype(float))


def encoding_of_profile(source: str, profile: bytes) -> str:
    camera_of_profile(source, profile)  # refuses what is no curve and matrix
    return "linear" if np.allclose(curve("profile", profile), curve("linear"), atol=1e-3) else "profile"


@lru_cache(4)
def curve(encoding: str, profile: bytes = b"") -> np.ndarray:
    """Linear light from 0 to 1, for each of _CODES values."""
    coded = np.linspace(0, 1, _CODES)
    if encoding == "profile":
        light = _to_xyz(profile, np.repeat(coded[:, None], 3, axis=1))[:, 1]
        light = light / light[-1]
    elif encoding == "srgb":
        light = np.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
    else:
        light = coded ** (1 if encoding == "linear" else float(encoding))
    return light.astype(np.float32)
