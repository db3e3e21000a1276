"""The curve and the primaries of developed layers."""

from collections.abc import Sequence
from functools import lru_cache

import imagecodecs
import numpy as np

from tilehdr.errors import InputError
from tilehdr.formats.dng_tags import XYZ_TO_SRGB
from tilehdr.sensor.chromaticity import adaptation
from tilehdr.sensor.frame import Camera

_CODES = 2**16  # a curve is a table over this many evenly spaced values
_D65 = np.array([0.95047, 1.0, 1.08883])

# By their numbers in ITU-T H.273. Still pictures that name a curve of video are shown as sRGB.
TRANSFERS = {4: "2.2", 5: "2.8", 8: "linear", 16: "pq", 18: "hlg"} | dict.fromkeys((1, 6, 13, 14, 15), "srgb")
PRIMARIES = {
    1: (0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329),
    5: (0.64, 0.33, 0.29, 0.6, 0.15, 0.06, 0.3127, 0.329),
    6: (0.63, 0.34, 0.31, 0.595, 0.155, 0.07, 0.3127, 0.329),
    9: (0.708, 0.292, 0.17, 0.797, 0.131, 0.046, 0.3127, 0.329),
    11: (0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.314, 0.351),
    12: (0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329),
}
DIFFUSE_WHITES = {"pq": 203 / 10_000, "hlg": 0.265}  # the light of white paper, by ITU-R BT.2408

SRGB_CAMERA = Camera(xyz_to_camera=XYZ_TO_SRGB, neutral=(1.0, 1.0, 1.0))


def _camera(primaries: np.ndarray) -> Camera:
    """Pixels whose full red, green and blue are the XYZ columns of `primaries`, with their white taken as D65."""
    adapt = adaptation(primaries.sum(axis=1), _D65)
    return Camera(xyz_to_camera=tuple(map(tuple, np.linalg.inv(adapt @ primaries).tolist())), neutral=(1.0, 1.0, 1.0))


def camera_of_chromaticities(xy: Sequence[float]) -> Camera:
    """From x and y of red, green, blue and white."""
    if not (np.abs(xy).max() < 10 and xy[7] > 0.01):
        raise ValueError("the primaries that it states make no sense")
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


def to_srgb(light: np.ndarray) -> np.ndarray:
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * np.abs(light) ** (1 / 2.4) - 0.055)


@lru_cache(4)
def curve(encoding: str, profile: bytes = b"") -> np.ndarray:
    """Linear light from 0 to 1, for each of _CODES values."""
    coded = np.linspace(0, 1, _CODES)
    if encoding == "profile":
        light = _to_xyz(profile, np.repeat(coded[:, None], 3, axis=1))[:, 1]
        light = light / light[-1]
    elif encoding == "srgb":
        light = np.where(coded <= 0.04045, coded / 12.92, ((coded + 0.055) / 1.055) ** 2.4)
    elif encoding == "bt709":
        light = np.where(coded < 0.081, coded / 4.5, ((coded + 0.099) / 1.099) ** (1 / 0.45))
    elif encoding == "pq":
        root = coded ** (32 / 2523)
        light = (np.maximum(root - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * root)) ** (8192 / 1305)
    elif encoding == "hlg":
        light = np.where(coded < 0.5, coded**2 / 3, (np.exp((coded - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    else:
        light = coded ** (1 if encoding == "linear" else float(encoding))
    return light.astype(np.float32)
